"""The indicator functions of the values 0..size-1."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt.bases.base import BasisLaw, LineBasis, Moments, settle, whole_number
from torchtt.bases.features import DenseFeatures, Features, IndexedFeatures
from torchtt.bases.law import Law, pick, shares

# Up to this many categories, a product with one-hot rows is faster than indexing.
_ONE_HOT_LIMIT = 32


@dataclass(frozen=True)
class Categorical(LineBasis):
    """A variable with the values 0..categories-1, under the counting measure.

    >>> Categorical(3)([2, 7]).tolist()
    [[0.0, 0.0, 1.0], [0.0, 0.0, 0.0]]
    """

    categories: int
    orthonormal = True
    nonnegative = True
    discrete = True

    def __post_init__(self) -> None:
        settle(self, categories=whole_number("the number of categories", self.categories, 1))

    @property
    def size(self) -> int:
        return self.categories

    @property
    def support(self) -> tuple[float, float]:
        return 0, self.size - 1

    def _levels(self, like: Tensor) -> Tensor:
        return torch.arange(self.size, dtype=like.dtype, device=like.device)[:, None]

    def contains(self, x: Tensor) -> Tensor:
        return super().contains(x) & (x == x.floor())

    def values(self, x: Tensor) -> Tensor:
        return (x == self._levels(x)).to(x.dtype)

    def features(self, x: Tensor, dtype: torch.dtype) -> Features:
        x = x.detach()
        if self.size <= _ONE_HOT_LIMIT:
            return DenseFeatures((x - self._levels(x)).nan_to_num_(0.0).eq_(0).to(dtype))
        codes = torch.where(self.contains(x[0]), x[0], self.size + 1 - x[0].isnan().long())
        return IndexedFeatures(codes.long(), self.size)

    def partial_integrals(self, x: Tensor) -> Tensor:
        return (x >= self._levels(x)).to(x.dtype)

    def quadrature_cells(self) -> tuple[Tensor, Tensor]:
        return torch.empty(0, dtype=torch.float64, device="cpu"), torch.arange(
            self.size, dtype=torch.float64, device="cpu"
        )

    def moments(self) -> Moments:
        levels = self.quadrature_cells()[1]
        return Moments(levels[:1], torch.ones_like(levels), levels[None], levels.square()[None, None])

    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        return CategoricalLaw(self, shares(matrix @ weights))


class CategoricalLaw(BasisLaw):
    def _prob(self, x: Tensor) -> Tensor:
        known = self._basis.contains(x)
        return self._probabilities.gather(0, torch.where(known, x, 0).long()[None])[0] * known

    def _invert(self, level: Tensor) -> Tensor:
        return pick(self._probabilities, level).to(level.dtype)
