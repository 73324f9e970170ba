"""fit_likelihood with its defaults: beside cirkit on binary data, and four peers on tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import norm

import torchtt
from experiments import datasets
from experiments.common import arguments, print_table, timed, with_peak_memory
from experiments.peers import run_peer

BINARY = ["nltcs", "plants", "jester", "dna", "accidents", "nips"]
CONTINUOUS = ["MAGIC", "housing", "weather"]


class Fit(NamedTuple):
    """A model's mean test log-likelihood, the seconds of its fit, its stored values and its largest rank."""

    score: float
    seconds: float
    values: int
    rank: int


@torch.no_grad()
def fit(splits: dict[str, Any], **options: Any) -> Fit:
    """It never trains on validation rows."""
    model, seconds = timed(
        torchtt.fit_likelihood, splits["train"], validation=splits["valid"], progress=False, **options
    )
    return Fit(float(model.log_prob(splits["test"]).mean()), seconds, model.complexity, max(model.ranks.values()))


def binary(folder: Path, names: list[str], seed: int, peers: list[str], counts: list[int]) -> Iterator[list[Any]]:
    for name in names:
        splits = datasets.binary(folder, name)
        if "cirkit" in peers:
            peer = run_peer("cirkit", "fit", seed=seed, **splits)
            yield [name, "cirkit", f"{peer['log_likelihood']:.3f}", f"{peer['seconds']:.1f}", "", ""]
        bases = [torchtt.bases.Categorical(2)] * splits["train"].shape[1]
        # nips is fitted on its training file alone.
        own = splits | {"valid": None} if name == "nips" else splits
        for components in counts:
            score, seconds, values, rank = fit(own, bases=bases, components=components, seed=seed)
            yield [name, f"torchtt, {components}", f"{score:.3f}", f"{seconds:.1f}", f"{values:,}", rank]


def continuous(folder: Path, names: list[str], seed: int, peers: list[str], counts: list[int]) -> Iterator[list[Any]]:
    for name in names:
        splits = datasets.normal_scores(folder, name, seed)
        baseline = norm.logpdf(splits["test"]).sum(1).mean()
        results = run_peer("tables", "densities", **splits) if "tables" in peers else {}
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
    options = arguments(__doc__, [*BINARY, *CONTINUOUS, "wide"], data=True, peers="cirkit,tables", components="1,8")
    counts = [int(count) for count in options.components.split(",")]
    if names := [name for name in BINARY if name in options.only]:
        header = ["data", "model, components", "test log-likelihood", "seconds to fit", "values", "largest rank"]
        print_table(header, binary(options.data, names, options.seed, options.peers.split(","), counts))
    if names := [name for name in CONTINUOUS if name in options.only]:
        header = ["data", "model, components", "nats over independent normals", "seconds to fit"]
        print_table(header, continuous(options.data, names, options.seed, options.peers.split(","), counts))
    if "wide" in options.only:
        cells, peak = with_peak_memory(wide, options.seed)
        header = ["1,000 variables: test log-likelihood", "that of fair coins", "seconds", "peak GiB"]
        print_table(header, [[*cells, f"{peak:.2f}"]])
