"""Run the code blocks of a Markdown page, as a reader would who types them in one after another."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_code_blocks(text, name, folder):
    """Run the ``python`` blocks in one namespace and the ``sh`` blocks in a shell, inside the folder."""
    (folder / "configs").symlink_to(ROOT / "configs")
    namespace = {"__name__": "page"}
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    with contextlib.chdir(folder), torch.random.fork_rng():
        torch.manual_seed(0)
        for language, code in CODE_BLOCK.findall(text):
            assert language in ("python", "sh"), "a block that is not run would go stale"
            if language == "python":
                exec(compile(code, name, "exec"), namespace)
            else:
                subprocess.run(["bash", "-e", "-c", code], check=True, env=environment, timeout=200)
