"""The speed of the folded contraction, beside a spline flow and beside the release, and with torch's threads."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import zuko

import torchtt
from experiments import datasets
from experiments.common import arguments, print_table, timed, use_threads
from experiments.peers.run_release import unpacked_release

ROOT = Path(__file__).parents[1]
BATCH = 256
ROUNDS = 7


def least_seconds(*functions: Callable[[], Any], repeats: int) -> list[float]:
    """The least time of each function. They take turns, so that a slow spell of the machine falls on all."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(ROUNDS):
        for function, own in zip(functions, times, strict=True):
            own += [timed(function)[1] for _ in range(repeats)]
    return [min(own) for own in times]


def training_step(module: torch.nn.Module, log_prob: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor) -> Any:
    optimiser = torch.optim.Adam(module.parameters(), fused=True)

    def step() -> None:
        optimiser.zero_grad()
        log_prob(x.clone().requires_grad_()).mean().neg().backward()
        optimiser.step()

    return step


def layer(d: int, seed: int) -> list[str]:
    torch.manual_seed(seed)
    model = torchtt.TreeDensity.random([torchtt.bases.Spline(-4, 4, 16)] * d, ranks=16, seed=seed)
    flow, x = zuko.flows.NSF(d, transforms=3, hidden_features=(128, 128)), torch.randn(BATCH, d)
    steps = training_step(model, model.log_prob, x), training_step(flow, lambda rows: flow().log_prob(rows), x)
    results = [least_seconds(*steps, repeats=3)]
    with torch.no_grad():
        results.append(least_seconds(lambda: model.log_prob(x[:1]), lambda: flow().log_prob(x[:1]), repeats=20))
    cells = [str(d)]
    for ours, theirs in results:
        cells += [f"{1000 * ours:.2f}", f"{1000 * theirs:.2f}", f"{ours / theirs:.2f}"]
    return cells


def run_with(package: Path, task: str, *task_arguments: Any) -> Any:
    """Run a function of ``speed_tasks`` in a fresh process that imports torchtt from a folder."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    command = [sys.executable, Path(__file__).with_name("speed_tasks.py"), task]
    environment = os.environ | threads | {"PYTHONPATH": str(package)}
    return pickle.loads(subprocess.check_output(command, input=pickle.dumps(task_arguments), env=environment))


def beside_release(folder: Path, name: str, scratch: Path, seed: int) -> Iterator[list[str]]:
    """Each version fits its own model. Today's code also runs the release's, which shows the contraction alone."""
    splits = datasets.binary(folder, name)
    old_model, new_model = scratch / f"{name}.released", scratch / f"{name}.today"
    fits = [run_with(package, "fit", splits, path, seed) for package, path in ((scratch, old_model), (ROOT, new_model))]
    runs = {"the release": (scratch, old_model), "today, its model": (ROOT, old_model), "today": (ROOT, new_model)}
    turns = [[run_with(package, "queries", path, splits["train"]) for package, path in runs.values()] for _ in range(2)]
    least = np.min(turns, axis=0)
    for label, times, fit in zip(runs, least, (fits[0], None, fits[1]), strict=True):
        cells = [f"{1000 * own:.2f} ({released / own:.1f}×)" for own, released in zip(times, least[0], strict=True)]
        yield [name, label, *cells, *([f"{fit[0]:.1f}", f"{fit[1]:.2f}"] if fit else ["", ""])]


def deep_trees(folder: Path, seed: int) -> Iterator[list[str]]:
    with unpacked_release() as scratch:
        for name in ("dna", "accidents"):
            yield from beside_release(folder, name, scratch, seed)


def threads(folder: Path, seed: int) -> Iterator[list[str]]:
    """Run this on idle cores."""
    fits = {
        "plants, fit_likelihood": (torchtt.fit_likelihood, datasets.binary(folder, "plants")),
        "nltcs, fit_likelihood": (torchtt.fit_likelihood, datasets.binary(folder, "nltcs")),
        "housing, fit_l2": (torchtt.fit_l2, datasets.normal_scores(folder, "housing", seed)),
    }
    counts = 1, len(os.sched_getaffinity(0))
    torchtt.fit_likelihood(fits["nltcs, fit_likelihood"][1]["valid"], max_steps=1)  # loads what is loaded on first use
    for label, (fit, splits) in fits.items():
        seconds = []
        for count in counts:
            use_threads(count)
            seconds.append(timed(fit, splits["train"], validation=splits["valid"], seed=seed)[1])
        one, every = seconds
        yield [label, f"{one:.1f}", f"{every:.1f}", f"{every / one:.2f}"]


if __name__ == "__main__":
    options = arguments(__doc__, ["layer", "deep", "threads"], data=True)
    if "layer" in options.only:
        header = ["d", "step, ms", "the flow's", "ratio", "one row, ms", "the flow's", "ratio"]
        print_table(header, (layer(d, options.seed) for d in (16, 64, 256)))
    if "deep" in options.only:
        header = ["data", "code", "one row, ms", "256 draws, ms", "all training rows, ms", "fit, s", "peak GiB"]
        print_table(header, deep_trees(options.data, options.seed))
    if "threads" in options.only:
        print_table(["fit", "seconds on one thread", "on all", "ratio"], threads(options.data, options.seed))
