"""`DensityLayer.adapt` where a tree should win: on linked regimes, and on binary sets with shuffled columns.

python -m experiments.adaptation DATA [--only PART ...]
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from experiments import common, datasets
from experiments.layer import Pairs, as_pairs, gaussian_mixture, scored, spline_flow, trained_score
from experiments.regimes import linked_regimes
from torchtt import DensityLayer, fit_likelihood
from torchtt.bases import Categorical

BINARY_SETS = ("nltcs", "plants", "jester", "accidents", "dna")
CONTEXT = 8

Table = Iterator[list[Any]]


def with_a_context(splits: dict[str, np.ndarray], seed: int) -> Pairs:
    """Each row moved by a linear function of standard normal contexts, which leaves the true likelihood as it is."""
    rng, width = np.random.default_rng([seed, 1]), splits["train"].shape[1]
    effects = rng.normal(0, 0.5, (CONTEXT, width))
    contexts = {name: rng.normal(size=(len(rows), CONTEXT)) for name, rows in splits.items()}
    moved = {name: np.hstack([rows + contexts[name] @ effects, contexts[name]]) for name, rows in splits.items()}
    return as_pairs(moved, list(range(width)))


def peer_scored(kind: Callable[[int, int], nn.Module], rows: Pairs, seed: int) -> str:
    """As `scored`, in the units of the rows, for a head that is trained on standardised targets.

    A layer finds its own units. zuko's heads do not, and the flow's splines end at ±5.
    """
    deviation, mean = torch.std_mean(rows["train"][1], dim=0)
    standardised = {name: (inputs, (targets - mean) / deviation) for name, (inputs, targets) in rows.items()}
    score, seconds = common.timed(trained_score, kind, standardised, seed, has_body=False)
    return f"{score - deviation.log().sum():.3f}, {seconds:.0f} s"


def regimes(seed: int) -> Table:
    for links, width, has_context in ((16, 1, False), (16, 1, True), (8, 4, False)):
        splits, truth = linked_regimes(links, width, seed)
        rows = with_a_context(splits, seed) if has_context else as_pairs(splits, list(range(links * width)))
        run, layer = partial(scored, rows=rows, seed=seed, has_body=False), partial(DensityLayer, seed=seed)
        own = [run(layer), run(layer, adapts=True), "" if has_context else run(layer, adapts=True, by_update=True)]
        peer_kinds = [partial(spline_flow, hidden=128), gaussian_mixture]
        peers = [peer_scored(kind, rows, seed) for kind in peer_kinds]
        yield [f"{links} × {width}{' with a context' * has_context}", f"{truth:.3f}", *own, *peers]


def binary(data: Path, seed: int) -> Table:
    for name in BINARY_SETS:
        splits = datasets.binary(data, name)
        order = np.random.default_rng(seed).permutation(splits["train"].shape[1])
        rows = as_pairs(splits, order.tolist())
        bases = [Categorical(2)] * len(order)
        model, seconds = common.timed(fit_likelihood, rows["train"][1], bases, seed=seed)
        with torch.no_grad():
            fit = f"{model.log_prob(rows['test'][1]).mean():.3f}, {seconds:.0f} s"
        run = partial(scored, lambda *_, bases=bases: DensityLayer(bases, seed=seed), rows, seed, adapts=True)
        yield [name, fit, run(), run(by_update=True)]


def main() -> None:
    options = common.arguments(__doc__, ["regimes", "binary"], data=True)
    adapted = ["adapted, then gradients", "adapted, then update"]
    tables = {
        "regimes": (["links × width", "truth", "layer", *adapted, "NSF", "GMM"], regimes(options.seed)),
        "binary": (["data", "fit_likelihood", *adapted], binary(options.data, options.seed)),
    }
    for part in options.only:
        common.print_table(*tables[part])


if __name__ == "__main__":
    main()
