"""Piecewise polynomial multiwavelets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from torchtt.bases.base import gauss_rule, set_fields, whole_number
from torchtt.bases.legendre import polynomials
from torchtt.bases.orthonormal import IntervalBasis

_MAX_DEGREE = 8
_MAX_LEVELS = 10


@dataclass(frozen=True)
class Wavelet(IntervalBasis):
    """Polynomials of ``degree`` on ``2**levels`` equal cells, from coarse to fine. Degree 0 is Haar's basis.

    Patterns grow by level.
    """

    degree: int = 0
    levels: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, degree=whole_number("degree", self.degree, 0), levels=whole_number("levels", self.levels, 0))
        if self.degree > _MAX_DEGREE or self.levels > _MAX_LEVELS:
            raise ValueError(f"Wavelet takes degree <= {_MAX_DEGREE} and levels <= {_MAX_LEVELS}, got {self}")

    @property
    def size(self) -> int:
        return (self.degree + 1) << self.levels

    @property
    def patterns(self) -> tuple[int, ...]:
        return tuple((self.degree + 1) << level for level in range(self.levels + 1))

    def leading(self, count: int) -> Wavelet:
        return replace(self, levels=sum(size < count for size in self.patterns[:-1]))

    def values(self, x: Tensor) -> Tensor:
        unit, constant = self._standard(x)
        mothers = x.new_tensor(_mothers(self.degree))
        blocks = [polynomials(unit, constant, self.degree)]
        for level in range(self.levels):
            cell, halves = _on_halves(unit, constant, 1 << level, self.degree)
            here = cell == torch.arange(1 << level, device=x.device)[:, None, None]
            blocks.append((here * (mothers @ halves)).flatten(0, 1))
        return torch.cat(blocks)

    def edges(self) -> Tensor:
        return self._spread(torch.linspace(0, 1, max(64, 1 << self.levels) + 1, dtype=torch.float64, device="cpu"))


def _on_halves(unit: Tensor, factor: Tensor, cells: int, degree: int) -> tuple[Tensor, Tensor]:
    """Each point's cell, and the orthonormal polynomials of that cell's left half, then of its right half."""
    half = (unit * 2 * cells).floor().clamp_max(2 * cells - 1)
    local = polynomials(unit * 2 * cells - half, factor * (2 * cells) ** 0.5, degree)
    return half.long() // 2, torch.cat([local * (half % 2 == 0), local * (half % 2 == 1)])


@cache
def _mothers(degree: int) -> list[list[float]]:
    """The mother wavelets' coefficients on two halves: Gram-Schmidt on the next polynomials' projections."""
    edges = torch.tensor([0, 0.5, 1], dtype=torch.float64, device="cpu")
    points, weights = (part.flatten() for part in gauss_rule(edges[:-1], edges[1:], 2 * degree + 2))
    halves = _on_halves(points, torch.ones_like(points), 1, degree)[1]
    q, r = torch.linalg.qr(halves @ polynomials(points, weights, 2 * degree + 1).T)
    # Saved models rely on these signs, which QR alone leaves open.
    return (q * r.diagonal().sign()).T[degree + 1 :].tolist()
