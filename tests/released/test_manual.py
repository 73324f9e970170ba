"""The examples of the first release's manual still run. See write_interface.py.

The suite runs them on fewer rows and steps. To run them exactly as they were printed, which takes minutes:

    TORCHTT_FULL_EXAMPLES=1 pytest tests/released/test_manual.py
"""

import os
import re
import shlex
from pathlib import Path

import pytest

from tests.code_blocks import run_code_blocks

PAGES = sorted(Path(__file__).with_name("manual").glob("*.txt"))
# For each page, the patterns to replace. Every assertion stays.
SAVINGS = {
    "getting-started": {"10_000": "2000", "ranks=8": "ranks=8, max_steps=2"},
    "layers": {r"range\(400\)": "range(80)", r"range\(200\)": "range(60)"},
    "lightning": {r"\[2000\]": "[200] --options.max_steps 1", "max_rank=8": "max_rank=8, max_steps=2"},
    "queries": {"3000": "500", "20_000": "2000"},
    "readme": {"5000": "200", "random_state=0": "components=1, random_state=0"},
    "scale": {"100_000": "30_000"},
    "tables": {"random_state=0": "components=1, random_state=0", "--type": "--components 1 --type"},
}


def in_this_process(shell_block):
    """A shell block's torchtt commands as Python, which saves starting an interpreter for each. The rest is dropped."""
    commands = [shlex.split(line)[1:] for line in shell_block[1].splitlines() if line.startswith("torchtt ")]
    calls = "".join(f"assert main({command}) == 0\n" for command in commands)
    return f"```python\nfrom torchtt.cli import main\n{calls}```"


def cheapened(page):
    text = page.read_text()
    for pattern, replacement in SAVINGS.get(page.stem, {}).items():
        text = re.sub(pattern, replacement, text)
    assert re.findall("assert .*", text) == re.findall("assert .*", page.read_text())
    return re.sub(r"^```sh\n(.*?)^```", in_this_process, text, flags=re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore::Warning:pytorch_lightning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, tmp_path):
    text = page.read_text() if os.environ.get("TORCHTT_FULL_EXAMPLES") else cheapened(page)
    run_code_blocks(text, page.name, tmp_path)
