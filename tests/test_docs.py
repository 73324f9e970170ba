"""Every code block of the manual and every example in a docstring runs."""

import doctest
import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchtt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    module.name for module in pkgutil.walk_packages(torchtt.__path__, "torchtt.") if "__main__" not in module.name
]


@pytest.mark.filterwarnings("ignore::Warning:pytorch_lightning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text, namespace = page.read_text(), {"__name__": "page"}
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            assert language in ("python", "sh"), "a block that is not run would go stale"
            if language == "python":
                exec(compile(code, str(page), "exec"), namespace)
            else:
                environment = os.environ | {"PATH": path, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
                subprocess.run(["bash", "-e", "-c", code], check=True, env=environment, timeout=200)


def test_docstring_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    names = [*torchtt.__all__, *torchtt.bases.__all__, *torchtt.models.__all__, *torchtt.learn.__all__]
    names += [*torchtt.learn.L2Options.__dataclass_fields__, *torchtt.learn.LikelihoodOptions.__dataclass_fields__]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", reference)] == []
