"""Local changes of tree, judged with the data."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtt.learn.l2.sweep import Sweeper

# A rival must win by this share of the incumbent's noise, so that chance alone rarely changes the tree.
_MARGIN = 0.2
_LARGEST_PAIR = 2**16


def regroup(sweeper: Sweeper, most: int) -> bool:
    """Visit each edge between inner nodes of a binary tree, and pair its four subtrees in the best of three ways."""
    form, changed = sweeper.form, False
    for node, neighbour in form.edges():
        if min(node, neighbour) < form.d or neighbour not in form.links[node]:
            continue
        for step in form.path(form.centre, node)[1:]:
            sweeper.shift(step, len)
        near, far = form.others(node, neighbour), form.others(neighbour, node)
        shape = [form.rank(node, other) for other in near] + [form.rank(neighbour, other) for other in far]
        if torch.Size(shape).numel() > _LARGEST_PAIR:
            continue
        mean, variance, _ = sweeper.estimate(node, near, far)
        mean, variance = mean.reshape(shape), variance.reshape(shape)
        trials = [_best_split(mean.movedim(axis, 1), variance.movedim(axis, 1), most) for axis in (1, 2, 3)]
        winner = min((1, 2), key=lambda trial: trials[trial][0])
        if trials[winner][0] < trials[0][0] - _MARGIN * trials[0][1]:
            form.merge(neighbour)
            form.cores[node] = mean
            form.split([near[0], far[winner - 1]], lambda _, rank=trials[winner][2]: rank, neighbour)  # type: ignore[misc]
            sweeper.send(neighbour, node)
            changed = True
    return changed


def _best_split(mean: Tensor, variance: Tensor, most: int) -> tuple[float, float, int]:
    """For the first two axes against the last two: the least estimated risk, its noise, and its rank."""
    mean, variance = (tensor.flatten(2).flatten(0, 1) for tensor in (mean, variance))
    left, values, right = torch.linalg.svd(mean, full_matrices=False)
    rows, columns = left.square().cumsum(1), right.T.square().cumsum(1)
    # The variance that falls in the tangent space of the matrices of each rank.
    noise = variance.sum(1) @ rows + variance.sum(0) @ columns - (rows * (variance @ columns)).sum(0)
    risks = (2 * noise - values.square().cumsum(0))[:most]
    best = int(risks.argmin())
    return float(risks[best]), float(noise[best]), best + 1
