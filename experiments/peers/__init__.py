"""Peers run in environments of their own, which ``make peers`` creates. Arrays travel in npz files."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

_HERE = Path(__file__).parent
_ENVIRONMENTS = _HERE.parent.parent / ".peers"


def run_peer(environment: str, task: str, **arrays: Any) -> dict[str, Any]:
    """Call the function ``task`` of ``run_<environment>.py`` with as many threads as torch has here."""
    python = _ENVIRONMENTS / environment / "bin" / "python"
    if not python.exists():
        raise FileNotFoundError(f"{python} does not exist; run `make peers` first")
    threads = dict.fromkeys(
        ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(torch.get_num_threads())
    )
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "arrays.npz"
        np.savez(exchange, **arrays)
        command = [python, _HERE / "worker.py", f"run_{environment}", task, exchange]
        subprocess.run(command, check=True, env=os.environ | threads, stdout=subprocess.DEVNULL)
        with np.load(exchange) as results:
            return {name: results[name][()] for name in results}
