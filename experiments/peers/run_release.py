"""fit_likelihood of the release, which puts one rank on every edge of a Chow-Liu tree.

The release is unpacked from this repository's history, and runs this file in a process of its own.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchtt

RELEASE = "7e98a2e"


class Fit(NamedTuple):
    """A model's mean test log-likelihood, the CPU seconds of its fit, its stored values and its largest rank."""

    score: float
    seconds: float
    values: int
    rank: int


@torch.no_grad()
def fit(splits: dict[str, np.ndarray], **options: Any) -> Fit:
    """Fit with the torchtt that this process has imported. It never trains on validation rows."""
    start = time.process_time()
    model = torchtt.fit_likelihood(splits["train"], validation=splits["valid"], progress=False, **options)
    seconds = time.process_time() - start
    return Fit(float(model.log_prob(splits["test"]).mean()), seconds, model.complexity, max(model.ranks.values()))


@contextmanager
def unpacked_release() -> Iterator[Path]:
    """A temporary folder from which the release's package can be imported."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "torchtt"], cwd=Path(__file__).parents[2])
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        yield Path(folder)


def fit_release(splits: dict[str, np.ndarray], **options: Any) -> Fit:
    """`fit` with the release, on as many threads as this process has."""
    with unpacked_release() as folder:
        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(torch.get_num_threads()))
        environment = os.environ | threads | {"PYTHONPATH": str(folder)}
        result = subprocess.check_output(
            [sys.executable, __file__], input=pickle.dumps((splits, options)), env=environment
        )
    return Fit(*pickle.loads(result))


if __name__ == "__main__":
    given_splits, given_options = pickle.load(sys.stdin.buffer)
    pickle.dump(tuple(fit(given_splits, **given_options)), sys.stdout.buffer)
