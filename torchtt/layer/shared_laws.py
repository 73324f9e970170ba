"""The laws of the real variables in a layer without a context."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from torchtt._support.draws import normals
from torchtt._support.tracing import is_traced
from torchtt.layer.real import RowLaws, of_chosen
from torchtt.layer.steps import GAIN, SMALL_GAIN, bounded, moved_factors, widened, zero_steps
from torchtt.leaves.normal import Conditioned, Laws
from torchtt.leaves.normal.laws import log_determinants
from torchtt.leaves.normal.statistics import first_scales
from torchtt.leaves.normal.traced import traced_log_densities

# The first means spread this far along each axis, and at most this far in all. Further apart, one takes every row.
_SPREAD_ALONG_AN_AXIS = 0.9
_SPREAD_IN_ALL = 2.0
# From this many variables on, the work on a batch is small beside that on the covariances.
WIDE = 192


def first_means(size: int, width: int, generator: torch.Generator) -> tuple[Tensor, float]:
    """Means (K, k) and one standard deviation, with which the components together are about standard."""
    spread = min(_SPREAD_ALONG_AN_AXIS, _SPREAD_IN_ALL / math.sqrt(width)) * math.sqrt(1 - 1 / size)
    return spread * normals((size, width), generator), math.sqrt(1 - spread**2)


class Tails(nn.Module):
    """The multipliers of each component's covariance, and their probabilities, which make its tails heavy.

    Args:
        size: The number K of components.
        count: The number S of multipliers of each.
    """

    scales: Tensor
    weights: Tensor

    def __init__(self, size: int, count: int) -> None:
        super().__init__()
        self.steps = zero_steps(2, size, count)
        scales = first_scales(count, self.steps.detach()).repeat(size, 1)
        self.register_buffer("scales", scales)
        self.register_buffer("weights", (-scales.log().square()).softmax(1))

    def forward(self) -> tuple[Tensor, Tensor]:
        """The logs of the multipliers and of their probabilities, each of shape (K, S)."""
        scale_steps, weight_steps = bounded(SMALL_GAIN * widened(self.steps))
        return widened(self.scales).log() + scale_steps, (widened(self.weights).log() + weight_steps).log_softmax(1)


class FreeLaws(nn.Module):
    """K laws with full covariances. `DensityLayer.update` sets the buffers, and an optimiser steps away from them.

    Args:
        size: The number K of components.
        width: The number k of variables.
        generator: The source of the first means.
    """

    means: Tensor
    factors: Tensor
    # `update` fits the multipliers exactly, so it can use more of them than gradients can.
    _SCALES = 8

    def __init__(self, size: int, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.mean_steps, self.factor_steps = zero_steps(size, width), zero_steps(size, width, width)
        self.tails = Tails(size, self._SCALES)
        means, deviation = first_means(size, width, generator)
        self.register_buffer("means", means.to(self.mean_steps.dtype))
        self.register_buffer("factors", torch.full_like(self.means, deviation).diag_embed())

    def forward(self) -> SharedLaws:
        """The laws at the present parameters."""
        factors = widened(self.factors)
        means = self.means + GAIN * factors.diagonal(dim1=1, dim2=2) * self.mean_steps
        # A layer that only `DensityLayer.update` has trained is spared several passes over its largest tensor.
        if torch.is_grad_enabled() or is_traced() or factors.is_meta or self.factor_steps.count_nonzero():
            factors = moved_factors(factors, self.factor_steps, GAIN)
        return SharedLaws(means, factors, *self.tails())

    def restart(self, means: Tensor, deviations: Tensor) -> None:
        """Start the steps from laws with these means (K, k), these standard deviations (k,) and no correlations."""
        self.means.copy_(means)
        self.factors.copy_(deviations.diag())

    def set_start(self, laws: Laws) -> None:
        """Replace the laws that the steps start from."""
        self.means.copy_(laws.means)
        self.factors.copy_(laws.factors)
        self.tails.scales.copy_(laws.scales)
        self.tails.weights.copy_(laws.weights)


def _solved_distances(means: Tensor, factors: Tensor, z: Tensor) -> Tensor:
    """The squared distances (K, n) of complete rows, in the dtype of the laws."""
    residuals = z.to(means.dtype) - means[:, :, None]
    return torch.linalg.solve_triangular(factors, residuals, upper=False).square().sum(1)


class _SolvedLaws(Laws):
    """Wide laws that serve one batch, which would repay neither float64 copies of the factors nor their inverses."""

    def distances(self, z: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        return _solved_distances(self.means, self.factors, z).to(dtype)


@dataclass
class SharedLaws(RowLaws):
    """Laws that are the same for all rows. Gaps are left to the algebra of a Gaussian block."""

    means: Tensor
    factors: Tensor
    log_scales: Tensor
    log_weights: Tensor

    def select(self, rows: slice) -> Self:
        return self

    def of_one_row(self) -> Laws:
        scales, weights = self.log_scales.double().exp(), self.log_weights.double().exp()
        return Laws(self.means.double(), self.factors.double(), scales, weights)

    def conditioned(self, z: Tensor) -> Conditioned:
        """The laws given some rows, at the precision of the parameters, which is enough for EM."""
        if len(z) < WIDE or z.isnan().any():
            return Conditioned(self.of_one_row(), z, dtype=self.factors.dtype)
        scales, weights = self.log_scales.double().exp(), self.log_weights.double().exp()
        return Conditioned(_SolvedLaws(self.means, self.factors, scales, weights), z)

    def distances(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if z.is_meta or not z.isnan().any():
            return _solved_distances(self.means, self.factors, z), log_determinants(self.factors)[:, None]
        given = Conditioned(self.of_one_row(), z)
        return given.distances, given.log_determinants

    def log_densities(self, z: Tensor) -> Tensor:
        if is_traced():
            return traced_log_densities(self.of_one_row(), z)
        return super().log_densities(z)

    def completed(self, z: Tensor | None) -> Tensor:
        if z is None:
            return self.means[:, :, None]
        return Conditioned(self.of_one_row(), z).completed()

    def predictions(self, z: Tensor | None, wanted: list[int]) -> tuple[Tensor, Tensor]:
        if z is None:
            factors = self.factors[:, wanted].double()
            return self.means[:, wanted, None].double(), (factors @ factors.mT)[..., None]
        return Conditioned(self.of_one_row(), z).predictions(wanted)

    def deviations(self, chosen: Tensor) -> Tensor:
        noise = torch.randn(self.means.shape[1], chosen.shape[0], dtype=self.means.dtype, device=chosen.device)
        return of_chosen(self.factors @ noise, chosen)
