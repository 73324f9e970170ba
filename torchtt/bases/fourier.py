"""Trigonometric polynomials."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtt.bases.base import TABLE, set_fields, whole_number
from torchtt.bases.clipped import LEAST_CELLS
from torchtt.bases.orthonormal import IntervalBasis

# On a sixth of its period, a wave is a polynomial of degree 10 to rounding.
_CELLS_PER_PERIOD = 6


@dataclass(frozen=True)
class Fourier(IntervalBasis):
    """Orthonormal trigonometric polynomials on ``[low, high]``, for a periodic variable such as an angle.

    The functions are a constant, and then a cosine and a sine of each frequency. Outside the interval they are 0.
    `fit_l2` chooses how many frequencies to use.

    Args:
        low: The start of one period.
        high: Its end.
        degree: The highest frequency. The basis has ``2 * degree + 1`` functions.

    Raises:
        ValueError: If the bounds are not finite with ``low < high``, or the degree is negative.

    Example:
        >>> Fourier(0, 1, degree=1)(0.25).round(decimals=3).tolist()
        [1.0, 0.0, 1.414]
    """

    degree: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, degree=whole_number("degree", self.degree, 0))

    @property
    def size(self) -> int:
        return 2 * self.degree + 1

    @property
    def patterns(self) -> tuple[int, ...]:
        return tuple(range(1, self.size + 1, 2))

    def leading(self, count: int) -> Fourier:
        return replace(self, degree=min(count // 2, self.degree))

    def values(self, x: Tensor) -> Tensor:
        unit, constant = self._standard(x)
        frequencies = torch.arange(1, self.degree + 1, dtype=x.dtype, device=x.device)
        angles = frequencies[:, None] * (2 * torch.pi * unit)
        waves = torch.stack([angles.cos(), angles.sin()], 1).flatten(0, 1)
        return torch.cat([constant[None], waves * (2**0.5 * constant)])

    def edges(self) -> Tensor:
        cells = max(LEAST_CELLS, _CELLS_PER_PERIOD * self.degree)
        return self._spread(torch.linspace(0, 1, cells + 1, **TABLE))
