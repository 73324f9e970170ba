"""The speed of the folded contraction, beside a spline flow, on deep trees, and with torch's threads."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
import zuko

import torchtt
from experiments import datasets
from experiments.common import arguments, print_table, timed, use_threads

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


@torch.no_grad()
def deep_trees(folder: Path, seed: int) -> Iterator[list[str]]:
    """Queries of fitted models: one row's log-density, 256 draws, and all rows' log-densities."""
    for name in ("dna", "accidents"):
        splits = datasets.binary(folder, name)
        model = torchtt.fit_likelihood(splits["train"], validation=splits["valid"], seed=seed, progress=False)
        x = torch.from_numpy(splits["train"])
        queries = partial(model.log_prob, x[:1]), partial(model.sample, BATCH, seed), partial(model.log_prob, x)
        yield [name, *(f"{1000 * seconds:.2f}" for seconds in least_seconds(*queries, repeats=3))]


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
        header = ["data", "one row, ms", "256 draws, ms", "all training rows, ms"]
        print_table(header, deep_trees(options.data, options.seed))
    if "threads" in options.only:
        print_table(["fit", "seconds on one thread", "on all", "ratio"], threads(options.data, options.seed))
