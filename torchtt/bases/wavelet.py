"""Piecewise polynomial multiwavelets."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtt.bases.base import TABLE, gauss_rule, set_fields, whole_number
from torchtt.bases.clipped import LEAST_CELLS
from torchtt.bases.legendre import polynomials
from torchtt.bases.orthonormal import IntervalBasis

# The tables of integrals are exact only for pieces of low degree.
_MAX_DEGREE = 8
# Those tables have an entry for each function and cell, so each level makes them four times as large.
_MAX_LEVELS = 10


@dataclass(frozen=True)
class Wavelet(IntervalBasis):
    """Orthonormal multiwavelets on ``[low, high]``, for a density with jumps or sharp peaks.

    They span the piecewise polynomials on ``2**levels`` equal cells, and run from coarse to fine. Outside the interval
    they are 0. `fit_l2` chooses how many levels to use.

    Args:
        low: The lower end of the interval.
        high: Its upper end.
        degree: The degree of the pieces, at most 8. Degree 0 gives Haar's basis.
        levels: How often the interval is halved, at most 10. The basis has ``(degree + 1) * 2**levels`` functions.

    Raises:
        ValueError: If the bounds are not finite with ``low < high``, or the degree or the levels are out of range.

    Example:
        >>> Wavelet(0, 1, levels=1)([0.25, 0.75]).round(decimals=6).tolist()
        [[1.0, -1.0], [1.0, 1.0]]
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
        return (self.degree + 1) * 2**self.levels

    @property
    def patterns(self) -> tuple[int, ...]:
        return tuple((self.degree + 1) * 2**level for level in range(self.levels + 1))

    def leading(self, count: int) -> Wavelet:
        return replace(self, levels=sum(size < count for size in self.patterns[:-1]))

    def values(self, x: Tensor) -> Tensor:
        unit, constant = self._standard(x)
        mothers = x.new_tensor(_MOTHER_WAVELETS[self.degree])
        functions = [polynomials(unit, constant, self.degree)]
        for level in range(self.levels):
            cell, on_halves = _on_halves(unit, constant, 2**level, self.degree)
            in_cell = cell == torch.arange(2**level, device=x.device)[:, None, None]
            functions.append((in_cell * (mothers @ on_halves)).flatten(0, 1))
        return torch.cat(functions)

    def edges(self) -> Tensor:
        cells = max(LEAST_CELLS, 2**self.levels)
        return self._spread(torch.linspace(0, 1, cells + 1, **TABLE))


def _on_halves(unit: Tensor, factor: Tensor, cells: int, degree: int) -> tuple[Tensor, Tensor]:
    """Each point's cell, and the orthonormal polynomials of that cell's left half, then of its right half."""
    halves = 2 * cells
    half = (unit * halves).floor().clamp_max(halves - 1)
    local = polynomials(unit * halves - half, factor * halves**0.5, degree)
    is_left = half % 2 == 0
    return half.long() // 2, torch.cat([local * is_left, local * ~is_left])


def _mother_wavelets(degree: int) -> list[list[float]]:
    """The mother wavelets' coefficients on two halves: Gram-Schmidt on the projections of the next polynomials."""
    edges = torch.tensor([0, 0.5, 1], **TABLE)
    points, weights = (part.flatten() for part in gauss_rule(edges[:-1], edges[1:], 2 * degree + 2))
    _, on_halves = _on_halves(points, torch.ones_like(points), 1, degree)
    projections = on_halves @ polynomials(points, weights, 2 * degree + 1).T
    orthonormal, triangle = torch.linalg.qr(projections)
    # Saved models rely on these signs, which QR alone leaves open.
    orthonormal = orthonormal * triangle.diagonal().sign()
    return orthonormal.T[degree + 1 :].tolist()


# They are plain numbers from the start, since a cache would be filled with stand-ins under torch.export.
_MOTHER_WAVELETS = [_mother_wavelets(degree) for degree in range(_MAX_DEGREE + 1)]
