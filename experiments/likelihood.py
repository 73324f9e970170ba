"""fit_likelihood with its defaults, beside cirkit on binary data and four peers on continuous tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import norm

import torchtt
from experiments import datasets
from experiments.common import arguments, median_seconds, print_table, timed, with_peak_memory
from experiments.peers import run_peer

BINARY = ["nltcs", "plants", "jester", "dna", "accidents"]
CONTINUOUS = ["MAGIC", "housing"]


@torch.no_grad()
def fitted(splits: dict[str, np.ndarray], components: int, seed: int) -> tuple[torchtt.Density, float, float]:
    """The model, its mean test log-likelihood and its seconds. Like the peers, it never trains on validation rows."""
    options = {"validation": splits["valid"], "components": components, "seed": seed, "progress": False}
    model, seconds = timed(torchtt.fit_likelihood, splits["train"], **options)
    return model, float(model.log_prob(splits["test"]).mean()), seconds


def binary(folder: Path, names: list[str], seed: int) -> Iterator[list[Any]]:
    for name in names:
        splits = datasets.binary(folder, name)
        peer = run_peer("cirkit", "fit", seed=seed, **splits)
        yield [
            name,
            "cirkit",
            f"{peer['log_likelihood']:.3f}",
            f"{peer['seconds']:.1f}",
            f"{peer['rows_a_second']:,.0f}",
        ]
        for components in (1, 8):
            model, score, seconds = fitted(splits, components, seed)
            with torch.no_grad():
                speed = len(splits["train"]) / median_seconds(model.log_prob, splits["train"], repeats=3)
            yield [name, f"torchtt, {components}", f"{score:.3f}", f"{seconds:.1f}", f"{speed:,.0f}"]


def continuous(folder: Path, names: list[str], seed: int) -> Iterator[list[Any]]:
    for name in names:
        splits = datasets.normal_scores(folder, name, seed)
        baseline = norm.logpdf(splits["test"]).sum(1).mean()
        results = run_peer("tables", "densities", **splits)
        results |= {f"torchtt, {components}": fitted(splits, components, seed)[1:] for components in (1, 8)}
        for method, (score, seconds) in results.items():
            yield [name, method, f"{score - baseline:.2f}", f"{seconds:.0f}"]


def wide(seed: int, d: int = 1000, n: int = 10_000) -> list[Any]:
    """Noisy copies of the states of a hidden binary tree, whose likelihood is unknown but above the independent one."""
    rng = np.random.default_rng(seed)
    hidden = [rng.random(n + 2000) < 0.5]
    for _ in range(d // 4):
        hidden.append(hidden[rng.integers(len(hidden))] ^ (rng.random(n + 2000) < 0.15))
    x = np.stack([hidden[rng.integers(len(hidden))] ^ (rng.random(n + 2000) < 0.1) for _ in range(d)], 1)
    model, seconds = timed(torchtt.fit_likelihood, x[:n], seed=seed, progress=False)
    with torch.no_grad():
        return [f"{float(model.log_prob(x[n:]).mean()):.1f}", f"{-d * np.log(2):.1f}", f"{seconds:.0f}"]


if __name__ == "__main__":
    options = arguments(__doc__, [*BINARY, *CONTINUOUS, "wide"], data=True)
    if names := [name for name in BINARY if name in options.only]:
        header = ["data", "model, components", "test log-likelihood", "seconds to fit", "log_prob, rows a second"]
        print_table(header, binary(options.data, names, options.seed))
    if names := [name for name in CONTINUOUS if name in options.only]:
        header = ["data", "model, components", "nats over independent normals", "seconds to fit"]
        print_table(header, continuous(options.data, names, options.seed))
    if "wide" in options.only:
        cells, peak = with_peak_memory(wide, options.seed)
        header = ["1,000 variables: test log-likelihood", "that of fair coins", "seconds", "peak GiB"]
        print_table(header, [[*cells, f"{peak:.2f}"]])
