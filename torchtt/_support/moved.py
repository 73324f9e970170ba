"""Import paths of earlier releases. Each one gives the very module or object that has its job today."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED_MODULES = {
    "torchtt.atomic": "torchtt._support.atomic",
    "torchtt.draws": "torchtt._support.draws",
    "torchtt.limits": "torchtt._support.limits",
    "torchtt.products": "torchtt._support.products",
    "torchtt.learn.l2.leaves": "torchtt.learn.l2.design",
    "torchtt.bases.gaussian": "torchtt.leaves.gaussian",
    "torchtt.bases.normal": "torchtt.leaves.normal",
    "torchtt.learn.likelihood.warping": "torchtt.learn.likelihood.blocks.warping",
    "torchtt.commands": "torchtt.cli.commands",
    "torchtt.experiment": "torchtt.cli.experiment",
    "torchtt.density.conditional": "torchtt.layer.conditional",
    "torchtt.tabular.files": "torchtt.files",
    "torchtt.tabular.files.formulas": "torchtt.files.escaping",
    "torchtt.tabular.files.layout": "torchtt.files.headers",
    "torchtt.tabular.files.survey": "torchtt.files.column_readers",
    "torchtt.tabular.files.values": "torchtt.files.parsers",
    # A pickle of a whole layer of format 2 names classes in these modules.
    "torchtt.layer.components": "torchtt.layer.format2",
    "torchtt.layer.listed": "torchtt.layer.format2",
    "torchtt.layer.narrow_laws": "torchtt.layer.format2",
    "torchtt.layer.online": "torchtt.layer.format2",
    "torchtt.layer.parameters": "torchtt.layer.format2",
    "torchtt.layer.running": "torchtt.layer.format2",
    "torchtt.layer.shared_laws": "torchtt.layer.format2",
    "torchtt.layer.wide_laws": "torchtt.layer.format2",
}
"""Each released path and today's. A package's modules move with it, unless they are listed themselves."""


class _MovedModules(MetaPathFinder, Loader):
    """Imports a moved module on demand, so that an unused old path loads nothing."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, last = name.rpartition(".")
        if name in MOVED_MODULES:
            return ModuleSpec(name, self, loader_state=MOVED_MODULES[name])
        if package in MOVED_MODULES:
            return ModuleSpec(name, self, loader_state=f"{MOVED_MODULES[package]}.{last}")
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        # The import system hands out whatever stands in sys.modules once this returns.
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


def serve_moved_modules() -> None:
    """Let the paths in `MOVED_MODULES` be imported."""
    # It goes first, or a moved package's modules would be loaded a second time under their old names.
    sys.meta_path.insert(0, _MovedModules())


def moved_names(module: str, **homes: str) -> Callable[[str], Any]:
    """A module's ``__getattr__`` that serves its moved submodules, and each listed name from its new home."""

    def look_up(name: str) -> Any:
        if name in homes:
            return getattr(importlib.import_module(homes[name]), name)
        if f"{module}.{name}" in MOVED_MODULES:
            return importlib.import_module(f"{module}.{name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return look_up
