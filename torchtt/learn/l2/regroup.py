"""Local changes of tree, judged with the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtt.learn.l2.sweep import Sweeper
from torchtt.network.canonical import keep_all, keep_at_most

# A rival must win by this share of the present pairing's noise, so that chance alone rarely changes the tree.
_MARGIN = 0.2
# An edge is left alone if its two cores, once merged, have more entries than this: each costs one product for each row.
_LARGEST_PAIR = 2**16


class _Split(NamedTuple):
    """One way to pair four subtrees, at the rank of least estimated risk."""

    risk: float
    noise: float
    rank: int


def regroup(sweeper: Sweeper, most: int) -> bool:
    """Visit each edge between inner nodes of a binary tree, and pair its four subtrees in the best of three ways.

    Args:
        sweeper: The network, which is changed in place.
        most: The largest rank of a new edge.

    Returns:
        Whether the tree changed.
    """
    form = sweeper.form
    changed = False
    for node, neighbour in form.edges():
        if form.is_inner_edge(node, neighbour):
            for step in form.path(form.centre, node)[1:]:
                sweeper.shift(step, keep_all)
            changed |= _regroup_edge(sweeper, neighbour, most)
    return changed


def _regroup_edge(sweeper: Sweeper, neighbour: int, most: int) -> bool:
    """Pair anew the subtrees of the centre and its neighbour, if that is clearly better."""
    form = sweeper.form
    node = form.centre
    near = form.others(node, neighbour)
    far = form.others(neighbour, node)
    shape = [form.rank(node, other) for other in near] + [form.rank(neighbour, other) for other in far]
    if math.prod(shape) > _LARGEST_PAIR:
        return False

    estimate = sweeper.estimate(node, near, far).reshape(shape)
    # The first subtree can go with any of the other three. So far it goes with the second.
    splits = {
        partner: _best_split(estimate.mean.movedim(axis, 1), estimate.variance.movedim(axis, 1), most)
        for axis, partner in enumerate([near[1], *far], start=1)
    }
    present = splits[near[1]]
    rival = min(far, key=lambda partner: splits[partner].risk)
    if not splits[rival].risk < present.risk - _MARGIN * present.noise:
        return False

    form.merge(neighbour)
    form.cores[node] = estimate.mean
    form.split([near[0], rival], keep_at_most(splits[rival].rank), neighbour)
    sweeper.send(neighbour, node)
    return True


def _best_split(mean: Tensor, variance: Tensor, most: int) -> _Split:
    """The split of the first two axes from the last two."""
    mean = mean.flatten(2).flatten(0, 1)
    variance = variance.flatten(2).flatten(0, 1)
    left, values, right = torch.linalg.svd(mean, full_matrices=False)
    row_leverage = left.square().cumsum(1)
    column_leverage = right.T.square().cumsum(1)
    # The variance that falls in the tangent space of the matrices of each rank.
    counted_twice = (row_leverage * (variance @ column_leverage)).sum(0)
    noise = variance.sum(1) @ row_leverage + variance.sum(0) @ column_leverage - counted_twice
    risks = 2 * noise - values.square().cumsum(0)
    best = int(risks[:most].argmin())
    return _Split(risk=float(risks[best]), noise=float(noise[best]), rank=best + 1)
