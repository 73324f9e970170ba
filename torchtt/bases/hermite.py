"""Hermite functions."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt.bases.base import set_fields, whole_number
from torchtt.bases.orthonormal import ByDegree, recurrence

# The first function underflows beyond 38 scales, and with it the recurrence for higher degrees.
_MAX_DEGREE = 400
_REACH = 40.0


@dataclass(frozen=True)
class Hermite(ByDegree):
    """Orthonormal functions on the whole line; the first is a multiple of the normal density N(loc, scale²).

    Patterns grow by degree.
    """

    loc: float = 0.0
    scale: float = 1.0
    degree: int = 30

    def __post_init__(self) -> None:
        set_fields(self, loc=float(self.loc), scale=float(self.scale), degree=whole_number("degree", self.degree, 0))
        if not (math.isfinite(self.loc) and 0 < self.scale < math.inf and self.degree <= _MAX_DEGREE):
            raise ValueError(f"Hermite needs a finite loc, a positive scale and degree <= {_MAX_DEGREE}: {self}")

    def values(self, x: Tensor) -> Tensor:
        t = ((x - self.loc) / self.scale).clamp(-_REACH, _REACH)
        first = (-t.square() / 2).exp() * (math.pi**-0.25 * self.scale**-0.5)
        return recurrence(first, t, [(k / 2) ** 0.5 for k in range(1, self.degree + 1)])

    def edges(self) -> Tensor:
        turning_point = (2 * self.degree + 1) ** 0.5
        reach = turning_point + 8
        cells = max(64, math.ceil(2 * reach * turning_point))
        return self.loc + self.scale * torch.linspace(-reach, reach, cells + 1, dtype=torch.float64, device="cpu")
