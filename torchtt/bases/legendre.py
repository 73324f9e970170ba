"""Legendre polynomials."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt.bases.base import set_fields, whole_number
from torchtt.bases.orthonormal import ByDegree, IntervalBasis, recurrence


@dataclass(frozen=True)
class Legendre(IntervalBasis, ByDegree):
    """The orthonormal polynomials on ``[low, high]`` up to ``degree``. Patterns grow by degree.

    >>> Legendre(0, 4, degree=1)([2.0, 5.0]).abs().tolist()
    [[0.5, 0.0], [0.0, 0.0]]
    """

    degree: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, degree=whole_number("degree", self.degree, 0))

    def values(self, x: Tensor) -> Tensor:
        unit, constant = self._standard(x)
        return polynomials(unit, constant, self.degree)

    def edges(self) -> Tensor:
        # Polynomials oscillate fastest near the ends, so the cells crowd there.
        angles = torch.linspace(0, torch.pi, max(64, 3 * self.degree) + 1, dtype=torch.float64, device="cpu")
        return self._spread((1 - angles.cos()) / 2)


def polynomials(unit: Tensor, factor: Tensor, degree: int) -> Tensor:
    """The polynomials that are orthonormal on [0, 1], times a factor: (n,) twice -> (degree + 1, n)."""
    return recurrence(factor, 2 * unit - 1, [k / (4 * k * k - 1) ** 0.5 for k in range(1, degree + 1)])
