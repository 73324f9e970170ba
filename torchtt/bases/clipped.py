"""The law of a signed series, clipped at 0 cell by cell."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtt._support.products import project
from torchtt.bases.base import Moments
from torchtt.bases.law import TINY, Law

LEAST_CELLS = 64
"""A basis has at least this many cells, so that clipping follows even a series of low degree closely."""

# On a cell, a basis function is a polynomial of degree 10 to rounding, so its integral has this degree.
_DEGREE = 11
# Cells come in groups of this many, so that finding one takes two short running sums instead of a long one.
_GROUP_SIZE = 8
# A quantile is bracketed to 1/128 of its cell. From there a few secant steps do the work of dozens of halvings.
_HALVINGS = 7
_SECANT_STEPS = 4


class CellTable:
    """Each function's integral within each cell, as a polynomial in s, which runs over the cell from -1 to 1.

    Args:
        edges: The edges of the cells, in increasing order.
        integrate: Maps m lower and m upper bounds to the integrals of the N functions, of shape (N, m).
        moments: The functions' moments.

    Attributes:
        masses: The integral over each cell, of shape (N, cells).
        running: The integral up to each edge, of shape (N, cells + 1).
        polynomials: The coefficients from the constant upwards, of shape (N, cells, degree + 1).
    """

    def __init__(self, edges: Tensor, integrate: Callable[[Tensor, Tensor], Tensor], moments: Moments) -> None:
        self.edges = edges
        self.moments = moments
        # Interpolation is stable at Chebyshev's points, the last of which is the end of the cell.
        points = -torch.linspace(0, torch.pi, _DEGREE + 1, dtype=edges.dtype, device=edges.device).cos()
        starts = edges[:-1, None].expand(-1, len(points))
        ends = starts + edges.diff()[:, None] * (points + 1) / 2
        integrals = integrate(starts.flatten(), ends.flatten()).unflatten(1, starts.shape)
        self.masses = integrals[..., -1].contiguous()
        self.running = pad(self.masses.cumsum(1), (1, 0))
        powers = torch.linalg.vander(points)
        self.polynomials = torch.linalg.solve(powers.T, integrals.flatten(0, 1), left=False).view_as(integrals)

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The cell of each x, and x moved inside the table."""
        edges = self.edges.to(x)
        cell = torch.searchsorted(edges[1:-1], x.contiguous(), right=True)
        return cell, x.clamp(edges[0], edges[-1])


class _TablePlace(NamedTuple):
    """Where points lie in a table."""

    cell: Tensor
    s: Tensor
    """The position within the cell, from -1 to 1."""
    slope: Tensor
    """ds/dx, which is 0 outside the table."""


class ClippedLaw(Law):
    """The law of a series in which cells of negative mass get none. Where the series is a density, it is exact.

    Args:
        table: The integrals of the basis functions.
        matrix: Of shape (N, r). The rows' series have the coefficients ``matrix @ weights``.
        weights: Of shape (r, n).
    """

    def __init__(self, table: CellTable, matrix: Tensor, weights: Tensor) -> None:
        super().__init__(weights)
        self._table = table
        self._matrix = matrix
        state_masses = matrix.T @ table.masses.to(matrix)
        # A conditional law is a ratio, so a series of negative mass stands for its negative.
        self._weights = weights * torch.where(state_masses.sum(1) @ weights < 0, -1, 1)
        state_masses = pad(state_masses, (0, -state_masses.shape[1] % _GROUP_SIZE))
        self._cell_masses = project(state_masses, self._weights).clamp_min_(0)  # (cells, n)
        self._mass_before_group = _running_sums(self._cell_masses.unflatten(0, (-1, _GROUP_SIZE)).sum(1))
        self._total = self._mass_before_group[-1].clamp_min(TINY)

    def _mass_before_cells(self, group: Tensor) -> Tensor:
        """The mass before each edge of each row's group of cells, of shape (group size + 1, n)."""
        cells = group * _GROUP_SIZE + torch.arange(_GROUP_SIZE, device=group.device)[:, None]
        return _running_sums(self._cell_masses.gather(0, cells)) + _entries(self._mass_before_group, group)

    def _polynomial(self, cell: Tensor) -> Tensor:
        """The integral within each row's cell, as coefficients of shape (degree + 1, n)."""
        by_state = torch.einsum("fr,fcp->rcp", self._matrix, self._table.polynomials.to(self._matrix))
        polynomial = by_state.new_zeros(len(cell), _DEGREE + 1)
        for by_cell, weight in zip(by_state.contiguous(), self._weights, strict=True):
            polynomial.addcmul_(by_cell.index_select(0, cell), weight[:, None])
        return polynomial.T.contiguous()

    def _place(self, x: Tensor) -> _TablePlace:
        cell, clamped = self._table.locate(x)
        edges = self._table.edges.to(x)
        half_width = edges.diff()[cell] / 2
        return _TablePlace(cell, s=(clamped - edges[cell]) / half_width - 1, slope=(clamped == x) / half_width)

    def _cdf(self, x: Tensor) -> Tensor:
        cell, s, _ = self._place(x)
        before = _entries(self._mass_before_cells(cell // _GROUP_SIZE), cell % _GROUP_SIZE)
        within = _horner(self._polynomial(cell), s).clamp_min(0).minimum(_entries(self._cell_masses, cell))
        return (before + within) / self._total

    def _prob(self, x: Tensor) -> Tensor:
        cell, s, slope = self._place(x)
        exponents = torch.arange(1, _DEGREE + 1, device=x.device)[:, None]
        derivative = _horner(self._polynomial(cell)[1:] * exponents, s)
        has_mass = _entries(self._cell_masses, cell) > 0
        return derivative.clamp_min(0) * has_mass * slope / self._total

    def _invert(self, level: Tensor) -> Tensor:
        target = level * self._mass_before_group[-1]
        group = _last_below(self._mass_before_group, target)
        mass_before = self._mass_before_cells(group)
        place_in_group = _last_below(mass_before, target)
        edges = self._table.edges.to(level)
        last_cell = len(edges) - 2  # the last group may be padded beyond it
        cell = (group * _GROUP_SIZE + place_in_group).clamp_max(last_cell)

        polynomial = self._polynomial(cell)
        polynomial[0] -= target - _entries(mass_before, place_in_group)
        return torch.lerp(edges[cell], edges[cell + 1], (_root(polynomial) + 1) / 2)

    def mean(self) -> Tensor:
        """The mean of the series itself, before clipping."""
        centre, masses, first_moments, _ = (part.to(self._matrix) for part in self._table.moments)
        mass = masses @ self._matrix @ self._weights
        return centre + (first_moments[0] @ self._matrix @ self._weights) / mass


def _root(polynomial: Tensor) -> Tensor:
    """For each column, a root between -1 and 1 of a polynomial that is negative at -1 and positive at 1."""
    s = torch.zeros_like(polynomial[0])
    step = 1.0
    for _ in range(_HALVINGS):
        step /= 2
        s.sub_(_horner(polynomial, s).sign(), alpha=step)

    low, high = s - step, s + step
    previous = low
    previous_value = _horner(polynomial, low)
    s = high
    for _ in range(_SECANT_STEPS):
        value = _horner(polynomial, s)
        move = value * (s - previous) / (value - previous_value)
        previous, previous_value = s, value
        # Once a column has converged, its move is 0 / 0.
        s = (s - move.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)).clamp(low, high)
    return s


def _horner(polynomial: Tensor, s: Tensor) -> Tensor:
    """Each column's polynomial at its own s. The coefficients run from the constant upwards."""
    *lower, result = polynomial.unbind()
    for coefficient in reversed(lower):
        result = torch.addcmul(coefficient, result, s)
    return result


def _entries(table: Tensor, index: Tensor) -> Tensor:
    """One entry of each column: ``table[index[j], j]``."""
    return table.gather(0, index[None])[0]


def _running_sums(masses: Tensor) -> Tensor:
    """The sums of the first 0, 1, 2, ... rows."""
    return torch.stack(list(itertools.accumulate(masses, initial=torch.zeros_like(masses[0]))))


def _last_below(running_sums: Tensor, target: Tensor) -> Tensor:
    """For each column, the last interval that starts below the target."""
    return (target - running_sums[1:-1]).gt_(0).sum(0).long()
