"""Hermite functions."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt.bases.base import TABLE, set_fields, whole_number
from torchtt.bases.clipped import LEAST_CELLS
from torchtt.bases.orthonormal import ByDegree, recurrence

# The first function underflows beyond 38 scales, and with it the recurrence for higher degrees.
_MAX_DEGREE = 400
_REACH = 40.0
# This many scales beyond its turning point, a function has decayed to rounding.
_TAIL = 8


@dataclass(frozen=True)
class Hermite(ByDegree):
    """Orthonormal Hermite functions on the whole line, for a variable without bounds.

    The first function is a multiple of the normal density N(loc, scale²), and each other is that times a polynomial.
    `fit_l2` chooses how many degrees to use.

    Args:
        loc: The centre. The data's mean is a good choice.
        scale: The width. The data's standard deviation is a good choice.
        degree: The highest degree, at most 400. The basis has ``degree + 1`` functions.

    Raises:
        ValueError: If ``loc`` is not finite, ``scale`` is not positive, or the degree is out of range.

    Example:
        >>> Hermite(degree=1)(1.0).round(decimals=3).tolist()
        [0.456, 0.644]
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
        couplings = [(k / 2) ** 0.5 for k in range(1, self.degree + 1)]
        return recurrence(first, t, couplings)

    def edges(self) -> Tensor:
        # The last function oscillates up to its turning point, and that number also bounds its angular frequency.
        turning_point = (2 * self.degree + 1) ** 0.5
        reach = turning_point + _TAIL
        cells = max(LEAST_CELLS, math.ceil(2 * reach * turning_point))
        return self.loc + self.scale * torch.linspace(-reach, reach, cells + 1, **TABLE)
