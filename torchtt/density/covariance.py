"""The covariance matrix of one network."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtt.density.evaluator import in_chunks
from torchtt.density.tree_evaluator import TreeEvaluator
from torchtt.leaves import Leaf
from torchtt.network.contraction import one_by_one

# Its square is still a normal float64 number.
_LEAST_SPREAD = 1e-150


class _StateMoments(NamedTuple):
    """The moments of each of a leaf's r states, about the model's mean."""

    mass: Tensor  # (r,)
    first: Tensor  # (k, r)
    second: Tensor  # (k, k, r)


def _state_moments(leaf: Leaf, core: Tensor, mean: Tensor) -> _StateMoments:
    centre, *moments = (part.to(core) for part in leaf.moments())
    mass, first, second = (part @ core for part in moments)
    offset = (mean[leaf.columns] - centre)[:, None]
    centred = first - offset * mass
    return _StateMoments(mass, centred, second - offset[:, None] * centred - first[:, None] * offset)


def covariance(source: TreeEvaluator) -> Tensor:
    """In float64. Row i comes from the density tilted by 1 + (x_i - mean_i) / sd_i, whose means are its covariances."""
    evaluator = TreeEvaluator(source.wiring, [weight.double() for weight in source.weights], source.nonnegative)
    leaves, d = evaluator.leaves, sum(len(leaf.columns) for leaf in evaluator.leaves)
    blank = evaluator.weights[0].new_full((d, 1), math.nan)
    mean, variance = (part[:, 0] for part in evaluator.mean_and_variance(blank))
    spread = variance.detach().abs().sqrt().clamp_min(_LEAST_SPREAD)
    moments = [_state_moments(leaf, evaluator.core(number), mean) for number, leaf in enumerate(leaves)]

    def rows_of(variables: Tensor) -> Tensor:
        is_tilted = [variables == variables.new_tensor(leaf.columns)[:, None] for leaf in leaves]

        def message(leaf: int, _: Tensor) -> Tensor:
            return moments[leaf].mass[:, None] + moments[leaf].first.T @ (is_tilted[leaf] / spread[variables])

        contraction = evaluator.contraction(len(variables))
        contraction.signed = True  # a tilted density has either sign
        value = contraction.up(one_by_one(message), keep=True).value
        result = value.new_zeros(d, len(variables))
        for leaf, downward in contraction.down_to_leaves(torch.ones_like(value)):
            flags = is_tilted[leaf]
            within = torch.einsum("ijr,in,rn->jn", moments[leaf].second, flags.double(), downward)
            across = moments[leaf].first @ downward * spread[variables]
            result[leaves[leaf].columns] = torch.where(flags.any(0), within, across) / value
        return result

    matrix = in_chunks(rows_of, evaluator.kept_chunk, torch.arange(d, device=mean.device))
    return (matrix + matrix.T) / 2
