"""What ``experiments.speed`` times in a process of its own. It uses only names that the release has too."""

import pickle
import resource
import sys
import time
import timeit
from pathlib import Path

import numpy as np
import torch

import torchtt


def fit(splits: dict[str, np.ndarray], path: Path, seed: int) -> tuple[float, float]:
    """Save a fitted model. Returns the fit's seconds, and the peak GiB once it has scored its rows too."""
    start = time.process_time()
    model = torchtt.fit_likelihood(splits["train"], validation=splits["valid"], seed=seed, progress=False)
    seconds = time.process_time() - start
    with torch.no_grad():
        model.log_prob(splits["train"])
    torchtt.save(model, path)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


@torch.no_grad()
def queries(path: Path, rows: np.ndarray) -> list[float]:
    """The least seconds of one row's log-density, of 256 draws, and of all rows' log-densities."""
    model, x = torchtt.load(path), torch.from_numpy(rows)
    calls = [(lambda: model.log_prob(x[:1]), 100), (lambda: model.sample(256, 0), 10), (lambda: model.log_prob(x), 5)]
    return [min(timeit.repeat(call, timer=time.process_time, number=1, repeat=repeats)) for call, repeats in calls]


if __name__ == "__main__":
    task = {"fit": fit, "queries": queries}[sys.argv[1]]
    pickle.dump(task(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
