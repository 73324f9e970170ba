"""Normal components that are the same for all rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchtt._support.tracing import is_traced
from torchtt.leaves.normal.by_row import RowLaws, noise_like, of_chosen
from torchtt.leaves.normal.gaps import Conditioned
from torchtt.leaves.normal.laws import Laws, log_determinants
from torchtt.leaves.normal.traced import conditioned, traced_distances

WIDE = 192
"""From this many variables on, the work on a batch is small beside that on the covariances."""


def _solved_distances(means: Tensor, factors: Tensor, z: Tensor) -> Tensor:
    """The squared distances (..., K, n) of complete rows (..., k, n), in the dtype of the laws."""
    residuals = z.to(means.dtype).unsqueeze(-3) - means[..., None]
    if factors.shape[-1] == 1:
        return (residuals / factors).square().squeeze(-2)
    return torch.linalg.solve_triangular(factors, residuals, upper=False).square().sum(-2)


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

    def select(self, rows: slice | Tensor) -> Self:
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
        if is_traced():
            return traced_distances(self.of_one_row(), z)
        if z.is_meta or not z.isnan().any():
            return _solved_distances(self.means, self.factors, z), log_determinants(self.factors)[:, None]
        given = Conditioned(self.of_one_row(), z)
        return given.distances, given.log_determinants

    @classmethod
    def distances_together(cls, group: Sequence[Self], z: Tensor) -> tuple[Tensor, Tensor]:
        # A gap in a block of one variable leaves nothing to condition on.
        if z.shape[1] > 1 and (is_traced() or z.is_meta or z.isnan().any()):
            return super().distances_together(group, z)
        means = torch.stack([laws.means for laws in group])
        factors = torch.stack([laws.factors for laws in group])
        distances = _solved_distances(means, factors, z.nan_to_num(0.0)) * ~z[:, :1].isnan()
        return distances, log_determinants(factors)[..., None]

    def completed(self, z: Tensor | None) -> Tensor:
        if z is None:
            return self.means[:, :, None]
        return conditioned(self.of_one_row(), z).completed()

    def predictions(self, z: Tensor | None, wanted: list[int]) -> tuple[Tensor, Tensor]:
        if z is None:
            factors = self.factors[:, wanted].double()
            return self.means[:, wanted, None].double(), (factors @ factors.mT)[..., None]
        return conditioned(self.of_one_row(), z).predictions(wanted)

    def deviations(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        size, width = self.means.shape
        noise = noise_like(self.means[0, :, None].expand(-1, len(chosen)), generator)
        if width <= size:
            return (self.factors[chosen] @ noise.T[:, :, None])[:, :, 0].T
        return of_chosen(self.factors @ noise, chosen)
