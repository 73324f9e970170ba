"""MkDocs hooks that add the README, the API reference and the navigation, so that no list of pages is kept by hand."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import torchtt

ROOT = Path(__file__).parents[2]
# The pages that live outside docs/, and their names in the site.
OUTER_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
REFERENCE = "reference"
LINK = re.compile(r"\[(?P<text>[^\]\n]*)\]\((?!https?:)(?P<path>[^)#\s]+)(?P<anchor>#[^)]*)?\)")


def public_names() -> dict[str, dict[str, Any]]:
    """The classes and functions in the ``__all__`` of torchtt and of its top-level modules, by module and name.

    An object that several modules export is listed under the first, and torchtt itself comes first.
    """
    submodules = [found.name for found in pkgutil.iter_modules(torchtt.__path__) if not found.name.startswith("_")]
    public: dict[str, dict[str, Any]] = {}
    seen = set()
    for module_name in ["torchtt", *(f"torchtt.{name}" for name in submodules)]:
        module = importlib.import_module(module_name)
        for name in getattr(module, "__all__", []):
            value = getattr(module, name)
            if (inspect.isclass(value) or inspect.isroutine(value)) and value not in seen:
                seen.add(value)
                public.setdefault(module_name, {})[name] = value
    return public


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that docs/ does not hold, and order them all."""
    manual = _manual_navigation([file.src_uri for file in files.documentation_pages()])
    generated = {name: (ROOT / path).read_text(encoding="utf-8") for path, name in OUTER_PAGES.items()}

    reference = []
    for module, members in public_names().items():
        overview = f"{REFERENCE}/{module}/index.md"
        generated[overview] = _module_page(module, members)
        section = [{"Overview": overview}]
        for name, value in members.items():
            path = f"{REFERENCE}/{module}/{_file_name(name, value)}"
            generated[path] = _object_page(module, name, value)
            section.append({name: path})
        reference.append({module: section})

    for path, text in generated.items():
        files.append(File.generated(config, path, content=text))
    config.nav = [{"Home": "index.md"}, {"Manual": [*manual, "contributing.md"]}, {"Reference": reference}]
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Turn the links that work in the repository into ones that work in the site."""
    folder = posixpath.dirname(page.file.src_uri)
    source_folder = "" if page.file.src_uri in OUTER_PAGES.values() else f"docs/{folder}"

    def relink(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(source_folder, link["path"]))
        in_site = OUTER_PAGES.get(target, target.removeprefix("docs/"))
        if in_site == target and (ROOT / target).exists():
            return link["text"]  # a source file, which the site does not hold
        return f"[{link['text']}]({posixpath.relpath(in_site, folder or '.')}{link['anchor'] or ''})"

    return LINK.sub(relink, markdown)


def _manual_navigation(pages: list[str]) -> list[Any]:
    """The pages in the order of the README's table, and then the others. A folder follows the page of its name."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| \[[^\]]*\]\(docs/([^)#]+)\)", readme, re.MULTILINE)
    topics: dict[str, list[str]] = {}
    for page in dict.fromkeys([*listed, *sorted(pages)]):
        topic = page.split("/")[0].removesuffix(".md")
        topics.setdefault(topic, []).append(page)

    navigation: list[Any] = []
    for topic, group in topics.items():
        if len(group) == 1:
            navigation.append(group[0])
        else:
            navigation.append({topic.capitalize(): group})
    return navigation


def _file_name(name: str, value: Any) -> str:
    # A class and a function may differ only by case, which some file systems ignore.
    kind = "class" if inspect.isclass(value) else "function"
    return f"{kind}-{name}.md"


def _module_page(module: str, members: dict[str, Any]) -> str:
    lines = [f"# {module}", "", inspect.getdoc(importlib.import_module(module)) or "", ""]
    lines += ["| name | summary |", "| --- | --- |"]
    for name, value in members.items():
        first_paragraph = (inspect.getdoc(value) or "").split("\n\n")[0]
        summary = " ".join(first_paragraph.split()).replace("|", r"\|")
        lines.append(f"| [`{name}`]({_file_name(name, value)}) | {summary} |")
    return "\n".join(lines)


def _object_page(module: str, name: str, value: Any) -> str:
    return f"`from {module} import {name}`\n\n::: {value.__module__}.{value.__qualname__}\n"
