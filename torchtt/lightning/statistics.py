"""The numbers behind the monitor's pictures: how a density uses its states, and its marginals beside some rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtt.bases import Basis
from torchtt.density import Density, TreeDensity

# More panels would be too small to read. They are spread evenly over the variables.
_MOST_VARIABLES = 12
_BINS = 30
_MOST_CATEGORIES = 64
# So many draws show roughly where the model's mass lies, which is all that the range of a panel needs.
_DRAWS_FOR_THE_RANGE = 64
# A panel leaves out this share of the rows at each end, so that one outlier does not squeeze the rest.
_TAIL = 0.005
# It adds this share of its range at each end, to show mass that the model puts beside the rows.
_MARGIN = 0.15


class StateUse(NamedTuple):
    """The states on one edge, or the laws of a leaf of several variables."""

    variables: list[int]
    """The variables below the edge."""
    shares: np.ndarray
    """Each state's probability, from the largest down. In a signed model, the singular values over their sum."""

    @classmethod
    def of(cls, variables: Iterable[int], weights: Tensor) -> StateUse:
        """From weights in any order and on any scale."""
        ordered = np.sort(weights.double().cpu().numpy())[::-1]
        return cls(sorted(variables), ordered / ordered.sum())

    @property
    def effective(self) -> float:
        """The number of equally likely states that have the same entropy."""
        shares = self.shares[self.shares > 0]
        return float(np.exp(-shares @ np.log(shares)))


class Marginal(NamedTuple):
    """One variable's probability of each bin, under the model and among the rows."""

    variable: int
    edges: np.ndarray
    model: np.ndarray
    rows: np.ndarray | None

    @property
    def distance(self) -> float | None:
        """The total variation between the two, where all that lies outside the bins counts as one more bin."""
        if self.rows is None:
            return None
        gaps = self.model - self.rows
        return float(np.abs(gaps).sum() + abs(gaps.sum())) / 2


@torch.no_grad()
def state_use(model: Density) -> list[StateUse]:
    """The use of each edge that has more than one state. For a mixture, in its first component."""
    first: TreeDensity = model.terms()[0][1]
    tree = first.network.tree
    if first.nonnegative:
        by_node = _state_probabilities(first)
    else:
        values = first.network.singular_values()
        by_node = {node: values[leaves] for node, leaves in enumerate(tree.nodes)}
    uses = []
    for node, weights in sorted(by_node.items()):
        if len(weights) > 1:
            leaves = tree.nodes[node] if node >= 0 else [~node]
            uses.append(StateUse.of((variable for leaf in leaves for variable in first.columns[leaf]), weights))
    return uses


def _state_probabilities(model: TreeDensity) -> dict[int, Tensor]:
    """The law of each node's state, from the root down. That of a wide leaf's functions has the key ``~leaf``."""
    tree, cores = model.network.tree, model.network.cores()
    laws = {tree.root: cores[tree.root].new_ones(1)}
    for node in reversed(range(len(tree))):
        joint = cores[node] @ laws[node]
        if node < tree.d and len(model.columns[node]) > 1:
            laws[~node] = joint
        for axis, child in enumerate(tree.children[node]):
            is_factorised = joint.ndim == 1
            laws[child] = joint if is_factorised else joint.movedim(axis, 0).flatten(1).sum(1)
    return laws


@torch.no_grad()
def marginals(model: Density, rows: Tensor | None, weights: Tensor | None, draws: Tensor | None) -> list[Marginal]:
    """The marginals of a few variables. They are exact, unless the model is given by its ``draws``."""
    chosen = np.unique(np.linspace(0, model.d - 1, _MOST_VARIABLES).round().astype(int)).tolist()
    if draws is None and len(chosen) < model.d:
        model = model.marginal(chosen)
        bases = list(model.bases)
    else:
        bases = [model.bases[variable] for variable in chosen]
    seen = np.empty((len(chosen), 0)) if rows is None else _columns(rows[:, chosen])
    row_weights = np.ones(seen.shape[1]) if weights is None else weights.cpu().numpy()

    # The rows set a panel's range. Where there are none, the model does.
    spread = seen
    if draws is not None:
        spread = np.hstack([seen, _columns(draws[:, chosen])])
    elif not np.isfinite(seen).any(1).all():
        spread = np.hstack([seen, _columns(model.sample(_DRAWS_FOR_THE_RANGE, seed=0))])
    edges = list(map(_edges, bases, spread))

    if draws is None:
        masses = _exact_masses(model, edges)
    else:
        drawn = _columns(draws[:, chosen])
        masses = [np.histogram(values, own)[0] / len(values) for values, own in zip(drawn, edges, strict=True)]
    histograms = [_histogram(values, row_weights, own) for values, own in zip(seen, edges, strict=True)]
    return list(map(Marginal, chosen, edges, masses, histograms))


def _columns(rows: Tensor) -> np.ndarray:
    return rows.double().cpu().numpy().T


def _edges(basis: Basis, values: np.ndarray) -> np.ndarray:
    """A bin for each category, or equal bins that cover the values with a margin."""
    if basis.discrete:
        return np.arange(min(basis.support[1] + 1, _MOST_CATEGORIES) + 1) - 0.5
    finite = values[np.isfinite(values)]
    if not len(finite):
        raise ValueError("its draws are not finite")
    low, high = np.quantile(finite, [_TAIL, 1 - _TAIL])
    margin = _MARGIN * (high - low) or 0.5
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _exact_masses(model: Density, edges: list[np.ndarray]) -> list[np.ndarray]:
    """One query serves all variables: each point bounds one variable, and leaves the others open."""
    counts = [len(own) for own in edges]
    points = np.full((sum(counts), model.d), np.nan)
    points[np.arange(len(points)), np.repeat(np.arange(model.d), counts)] = np.concatenate(edges)
    levels = model.cdf(torch.from_numpy(points)).double().cpu().numpy()
    return [np.diff(own) for own in np.split(levels, np.cumsum(counts)[:-1])]


def _histogram(values: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray | None:
    observed = ~np.isnan(values)
    if not observed.any():
        return None
    return np.histogram(values[observed], edges, weights=weights[observed])[0] / weights[observed].sum()
