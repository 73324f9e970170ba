"""Every code block of the manual and every example in a docstring runs."""

import doctest
import importlib
import pkgutil
import re

import pytest

import torchtt
from tests.code_blocks import ROOT, run_code_blocks

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    module.name for module in pkgutil.walk_packages(torchtt.__path__, "torchtt.") if "__main__" not in module.name
]


@pytest.mark.filterwarnings("ignore::Warning:pytorch_lightning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    run_code_blocks(text, page.name, tmp_path)


def test_docstring_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)
