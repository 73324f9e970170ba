"""EM for the normal laws of a Gaussian block. Their statistics are the weighted second moments of (1, z)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt.bases import normal
from torchtt.bases.features import DenseFeatures
from torchtt.bases.warp import Warp
from torchtt.leaves.base import LeafEM
from torchtt.leaves.gaussian import GaussianBlock, faint_exp

# Each covariance starts from this many rows' worth of the pooled one.
_POOLED_ROWS = 0.01
_LEAST_VARIANCE = 1e-6

Laws = tuple[Tensor, Tensor]


@dataclass
class BlockRows:
    """A batch's scores, grouped by which of them are observed: (positions, rows, monomials) for each group."""

    groups: list[tuple[list[int], Tensor | slice, Tensor]]
    log_jacobian: Tensor

    @classmethod
    def of(cls, block: GaussianBlock, x: Tensor, dtype: torch.dtype) -> BlockRows:
        scores, log_jacobian = block.scores(x)
        groups: list[tuple[list[int], Tensor | slice, Tensor]] = [
            (seen, slice(None) if len(rows) == x.shape[1] else rows, normal.monomials(scores[seen][:, rows]).to(dtype))
            for seen, rows in normal.by_pattern(~x.isnan())
        ]
        return cls(groups, log_jacobian)

    def features(self, laws: Laws, power: float, dtype: torch.dtype) -> DenseFeatures:
        """The densities raised to a power."""
        # Rows come first here, so that picking a group's rows moves whole lines of memory.
        log_values = self.log_jacobian.new_empty(len(self.log_jacobian), len(laws[0]), dtype=dtype)
        for seen, rows, monomials in self.groups:
            coefficients = (power * normal.log_density_coefficients(*normal.restricted(*laws, seen))).to(dtype)
            if isinstance(rows, slice):
                torch.mm(monomials.T, coefficients.T, out=log_values)
            else:
                log_values.index_copy_(0, rows, monomials.T @ coefficients.T)
        peak = log_values.amax(1)
        return DenseFeatures(faint_exp(log_values.sub_(peak[:, None])).T, peak + power * self.log_jacobian)

    def moments(self, laws: Laws, responsibilities: Tensor) -> Tensor:
        """Shape (N, k + 1, k + 1). A missing score counts with its law given the row's others."""
        size, k = laws[0].shape
        total = laws[0].new_zeros(size, k + 1, k + 1)
        for seen, rows, monomials in self.groups:
            shares = responsibilities.T if isinstance(rows, slice) else responsibilities.T.index_select(0, rows)
            observed = moment_matrices(monomials, shares)
            if len(seen) == k:
                total += observed
                continue
            predictor, residual = normal.regression(*laws, seen)
            lift = torch.nn.functional.pad(predictor, (0, 0, 1, 0))
            lift[:, 0, 0] = 1
            total += lift @ observed @ lift.mT
            total[:, 1:, 1:] += observed[:, :1, :1] * residual
        return total


def moment_matrices(monomials: Tensor, responsibilities: Tensor) -> Tensor:
    """Each law's sums of (1, z)(1, z)ᵀ, from responsibilities (n, N): shape (N, k + 1, k + 1)."""
    side = math.isqrt(2 * len(monomials))
    i, j = torch.triu_indices(side, side, device=monomials.device)
    sums = (monomials @ responsibilities).T.double()
    matrices = sums.new_empty(len(sums), side, side)
    matrices[:, i, j] = matrices[:, j, i] = sums
    return matrices


def variance_floor(warps: Sequence[Warp], sample: Tensor) -> Tensor:
    """For each variable, about the gap between its neighbouring values, so that no law can sit on one of them."""
    floors = []
    for warp, column in zip(warps, sample, strict=True):
        gaps = warp.forward(column[~column.isnan()].unique())[0].diff()
        floors.append(float(gaps.median()) ** 2 / 4 if len(gaps) else 1.0)
    return sample.new_tensor(floors).clamp_min(_LEAST_VARIANCE)


def fitted_laws(moments: Tensor, count: float, floor: Tensor) -> Laws:
    """The means and covariances from moments whose weights sum to 1 over ``count`` rows."""
    shares = moments[:, 0, :1]
    means = moments[:, 0, 1:] / shares.clamp_min(1e-30)
    scatter = moments[:, 1:, 1:] - shares[:, :, None] * means[:, :, None] * means[:, None]
    # Filling gaps feeds any asymmetry from rounding back with a gain above 1, until a covariance is none.
    scatter = (scatter + scatter.mT) / 2
    prior = _POOLED_ROWS / count
    covariances = (scatter + prior * scatter.sum(0) / shares.sum()) / (shares[:, :, None] + prior)
    # Sums in float32 leave errors in proportion to the squared mean, which must not make a variance negative.
    rounding = 2e-6 * (1 + means.square().sum(1, keepdim=True))
    return means, covariances + (floor + rounding).diag_embed()


class BlockEM(LeafEM):
    """A block's laws while EM runs."""

    def __init__(self, block: GaussianBlock, sample: Tensor, dtype: torch.dtype) -> None:
        self.block, self.dtype = block, dtype
        self.laws, self.floor = block.laws(), variance_floor(block.warps, sample)

    def prepare(self, x: Tensor) -> BlockRows:
        return BlockRows.of(self.block, x, self.dtype)

    def features(self, prepared: BlockRows, power: float) -> DenseFeatures:
        return prepared.features(self.laws, power, self.dtype)

    def statistics(self, prepared: BlockRows, responsibilities: Tensor) -> list[Tensor]:
        return [prepared.moments(self.laws, responsibilities)]

    def maximise(self, statistics: Sequence[Tensor], count: float) -> None:
        self.laws = fitted_laws(statistics[0], count, self.floor)

    def leaf(self) -> GaussianBlock:
        return GaussianBlock.from_covariances(self.block.warps, *self.laws)
