"""fit_likelihood with its defaults: beside cirkit and the release on binary data, and four peers on tables."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import norm

import torchtt
from experiments import datasets
from experiments.common import arguments, print_table, timed, with_peak_memory
from experiments.peers import run_peer
from experiments.peers.run_release import fit, fit_release

BINARY = ["nltcs", "plants", "jester", "dna", "accidents"]
CONTINUOUS = ["MAGIC", "housing"]


def binary(folder: Path, names: list[str], seed: int, peers: list[str], counts: list[int]) -> Iterator[list[Any]]:
    for name in names:
        splits = datasets.binary(folder, name)
        if "cirkit" in peers:
            peer = run_peer("cirkit", "fit", seed=seed, **splits)
            yield [name, "cirkit", f"{peer['log_likelihood']:.3f}", f"{peer['seconds']:.1f}", "", ""]
        versions = {"release": fit_release, "torchtt": fit} if "release" in peers else {"torchtt": fit}
        for components, label in itertools.product(counts, versions):
            score, seconds, values, rank = versions[label](splits, components=components, seed=seed)
            yield [name, f"{label}, {components}", f"{score:.3f}", f"{seconds:.1f}", f"{values:,}", rank]


def continuous(folder: Path, names: list[str], seed: int, counts: list[int]) -> Iterator[list[Any]]:
    for name in names:
        splits = datasets.normal_scores(folder, name, seed)
        baseline = norm.logpdf(splits["test"]).sum(1).mean()
        results = run_peer("tables", "densities", **splits)
        results |= {f"torchtt, {count}": fit(splits, components=count, seed=seed)[:2] for count in counts}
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
    options = arguments(__doc__, [*BINARY, *CONTINUOUS, "wide"], data=True, peers="cirkit,release", components="1,8")
    counts = [int(count) for count in options.components.split(",")]
    if names := [name for name in BINARY if name in options.only]:
        header = ["data", "model, components", "test log-likelihood", "seconds to fit", "values", "largest rank"]
        print_table(header, binary(options.data, names, options.seed, options.peers.split(","), counts))
    if names := [name for name in CONTINUOUS if name in options.only]:
        header = ["data", "model, components", "nats over independent normals", "seconds to fit"]
        print_table(header, continuous(options.data, names, options.seed, counts))
    if "wide" in options.only:
        cells, peak = with_peak_memory(wide, options.seed)
        header = ["1,000 variables: test log-likelihood", "that of fair coins", "seconds", "peak GiB"]
        print_table(header, [[*cells, f"{peak:.2f}"]])
