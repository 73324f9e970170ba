"""Warps under which a few normal laws fit a block's variables best.

Normal scores make each variable normal by itself, but they can bend the ties between variables. So each piece of
each warp is stretched by gradient steps on the likelihood of a small mixture, whose laws follow by EM.
"""

from __future__ import annotations

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchtt._support.draws import integers, normals
from torchtt.bases import normal
from torchtt.bases.warp import Warp
from torchtt.learn.likelihood.structure import seeded_block
from torchtt.leaves.gaussian import faint_exp
from torchtt.leaves.gaussian_fit import fitted_laws, moment_matrices, variance_floor

_FEWEST_ROWS = 200
_MOST_LAWS = 64
_ROWS_A_LAW = 100
_MOST_STEPS = 300
_ROWS_A_STEP = 8
_LARGEST_BATCH = 2048
_LARGEST_LOG_STRETCH = 3.0
_RATE = 0.05
# In nats for the whole sample, on the squared differences of neighbouring pieces' log-stretches.
_ROUGHNESS_COST = 5.0


def fitted_warps(sample: Tensor, generator: torch.Generator) -> list[Warp]:
    """One for each variable of a sample (k, n). With few complete rows they stay the normal scores."""
    warps = [Warp.from_data(column) for column in sample]
    complete = sample[:, ~sample.isnan().any(0)]
    count = complete.shape[1]
    if count < _FEWEST_ROWS:
        return warps
    block = seeded_block(complete, warps, min(_MOST_LAWS, count // _ROWS_A_LAW), generator)
    laws, floor, scores = block.laws(), variance_floor(warps, complete), block.scores(complete)[0].float()
    pieces = _Pieces(warps, scores)
    log_stretch = scores.new_zeros(pieces.starts.shape[:2])
    optimiser = torch.optim.Adam([log_stretch])
    moments, log_shares = None, scores.new_zeros(block.size, 1)
    steps, size = min(_MOST_STEPS, count // _ROWS_A_STEP), min(_LARGEST_BATCH, count)
    for step in range(steps):
        batch = scores[:, integers(count, size, generator).to(scores.device)]
        # Blurred by the gaps between values, repeated ones give a piece no reason to stretch.
        ramps, occupancy = pieces.at(batch + floor.sqrt().float()[:, None] * normals(batch.shape, generator).to(batch))
        z = (log_stretch.exp()[:, None] @ ramps)[:, 0]
        monomials, coefficients = normal.monomials(z), normal.log_density_coefficients(*laws).float()
        joint = coefficients @ monomials + log_shares
        responsibilities = faint_exp(joint - joint.amax(0))
        responsibilities /= size * responsibilities.sum(0)
        pull = _gradient(coefficients.T @ responsibilities, z)
        roughness = -log_stretch.diff(prepend=log_stretch[:, :1], append=log_stretch[:, -1:]).diff()
        gain = log_stretch.exp() * (ramps @ pull[..., None])[..., 0] + occupancy
        log_stretch.grad = 2 * _ROUGHNESS_COST / count * roughness - gain
        optimiser.param_groups[0]["lr"] = _RATE * math.cos(math.pi / 2 * step / steps) ** 2
        optimiser.step()
        log_stretch.clamp_(-_LARGEST_LOG_STRETCH, _LARGEST_LOG_STRETCH)
        found = moment_matrices(monomials, responsibilities.T)
        moments = found if moments is None else moments.lerp(found, 0.5)
        laws, log_shares = fitted_laws(moments, count, floor), moments[:, 0, :1].log().float()
    return [_stretched(*parts) for parts in zip(warps, log_stretch.double().exp(), strict=True)]


class _Pieces:
    """The warps' pieces in score space, padded with empty ones to shape (k, pieces, 1). The outer ones never end."""

    def __init__(self, warps: list[Warp], scores: Tensor) -> None:
        most = max(len(warp.scores) for warp in warps)
        bounds = [
            [*pairwise([-math.inf, *warp.scores[1:-1], math.inf]), *[(0.0, 0.0)] * (most - len(warp.scores))]
            for warp in warps
        ]
        self.starts, self.ends = scores.new_tensor(bounds).split(1, 2)
        self._means = scores[:, None].clamp(self.starts, self.ends).mean(2, keepdim=True)

    def at(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """How far into each piece the scores (k, n) reach, less the mean, and the share of them that end there."""
        clamped = scores[:, None].clamp(self.starts, self.ends)
        return clamped - self._means, (clamped == scores[:, None]).float().mean(2)


def _gradient(coefficients: Tensor, z: Tensor) -> Tensor:
    """Of each row's own combination of :func:`normal.monomials`, with respect to z (k, n)."""
    y = normal.with_one(z)
    i, j = torch.triu_indices(len(y), len(y), device=z.device)
    return torch.zeros_like(y).index_add_(0, i, coefficients * y[j]).index_add_(0, j, coefficients * y[i])[1:]


def _stretched(warp: Warp, stretch: Tensor) -> Warp:
    """Between the same ends, since the likelihood leaves the scores' centre and scale open."""
    rises = stretch.new_tensor(warp.scores).diff()
    climbed = torch.nn.functional.pad((rises * stretch[: len(rises)]).cumsum(0), (1, 0))
    return Warp(warp.knots, (warp.scores[0] + climbed * (rises.sum() / climbed[-1])).tolist())
