"""Linked regimes: groups of real variables whose normal components follow a hidden chain, beside the true density."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import Covariance, multivariate_normal

import torchtt
from experiments.common import arguments, print_table, timed

STATES = 4
STAY = 0.8
ROWS = {"train": 12_000, "valid": 2000, "test": 2000}


class Regimes(NamedTuple):
    """The rows of each split, and the true mean log-likelihood of the test rows."""

    splits: dict[str, np.ndarray]
    truth: float


def linked_regimes(links: int, width: int, seed: int) -> Regimes:
    """Each link of the chain emits ``width`` variables from its state's normal law. The columns are shuffled."""
    rng, count = np.random.default_rng(seed), sum(ROWS.values())
    sticky = np.where(np.eye(STATES), STAY, (1 - STAY) / (STATES - 1))
    states, columns = rng.integers(STATES, size=count), []
    belief, log_likelihoods = np.full((count, STATES), 1 / STATES), np.zeros(count)
    for _ in range(links):
        transitions = sticky[:, rng.permutation(STATES)]
        states = (rng.random((count, 1)) > transitions[states].cumsum(1)[:, :-1]).sum(1)
        means = rng.normal(0, 2, (STATES, width))
        factors = np.tril(rng.normal(0, 0.5, (STATES, width, width)), -1)
        factors += np.eye(width) * rng.uniform(0.15, 0.5, (STATES, width, 1))
        emitted = means[states] + np.einsum("nij,nj->ni", factors[states], rng.normal(size=(count, width)))
        columns.append(emitted)
        # The forward algorithm.
        laws = [
            multivariate_normal(mean, Covariance.from_cholesky(factor))
            for mean, factor in zip(means, factors, strict=True)
        ]
        belief = belief @ transitions * np.stack([law.pdf(emitted) for law in laws], 1)
        log_likelihoods += np.log(belief.sum(1))
        belief /= belief.sum(1, keepdims=True)
    x = np.hstack(columns)[:, rng.permutation(links * width)]
    parts = np.split(x, np.cumsum(list(ROWS.values()))[:-1])
    return Regimes(dict(zip(ROWS, parts, strict=True)), log_likelihoods[-ROWS["test"] :].mean())


def fitted(splits: dict[str, np.ndarray], seed: int) -> Any:
    return torchtt.fit_likelihood(splits["train"], validation=splits["valid"], seed=seed, progress=False)


def adapted(splits: dict[str, np.ndarray], seed: int) -> Any:
    layer = torchtt.DensityLayer(splits["train"].shape[1], seed=seed)
    layer.adapt(splits["train"], seed=seed)
    return layer()


@torch.no_grad()
def fits(shapes: list[str], seeds: range) -> Iterator[list[Any]]:
    for shape, (name, fit) in itertools.product(shapes, {"fit_likelihood": fitted, "adapt": adapted}.items()):
        links, width = map(int, shape.split("x"))
        gaps, times = [], []
        for seed in seeds:
            splits, truth = linked_regimes(links, width, seed)
            model, seconds = timed(fit, splits, seed)
            gaps.append(truth - float(model.log_prob(splits["test"]).mean()))
            times.append(seconds)
        yield [shape, name, f"{np.mean(gaps):.2f}", f"{max(gaps):.2f}", f"{np.mean(times):.1f}", f"{max(times):.1f}"]


if __name__ == "__main__":
    options = arguments(__doc__, shapes="16x1,8x4,6x3", trials=10)
    header = ["links × width", "by", "nats below the truth", "at most", "seconds", "at most"]
    print_table(header, fits(options.shapes.split(","), range(options.seed, options.seed + options.trials)))
