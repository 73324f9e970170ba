"""Trigonometric polynomials."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtt.bases.base import set_fields, whole_number
from torchtt.bases.orthonormal import IntervalBasis


@dataclass(frozen=True)
class Fourier(IntervalBasis):
    """1, then a cosine and a sine of each frequency up to ``degree``, with period ``high - low``.

    Patterns grow by frequency.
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
        angles = torch.arange(1, self.degree + 1, dtype=x.dtype, device=x.device)[:, None] * (2 * torch.pi * unit)
        waves = torch.stack([angles.cos(), angles.sin()], 1).flatten(0, 1)
        return torch.cat([constant[None], waves * (2**0.5 * constant)])

    def edges(self) -> Tensor:
        return self._spread(torch.linspace(0, 1, max(64, 6 * self.degree) + 1, dtype=torch.float64, device="cpu"))
