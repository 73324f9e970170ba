"""The law of a signed series, clipped at 0 cell by cell."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchtt._support.products import project
from torchtt.bases.base import Moments
from torchtt.bases.law import TINY, Law

_DEGREE = 11
_GROUP = 8
_HALVINGS = 7
_SECANTS = 4


class CellTable:
    """Each function's integral within each cell, as a polynomial in s, which runs over the cell from -1 to 1."""

    def __init__(self, edges: Tensor, integrate: Callable[[Tensor, Tensor], Tensor], moments: Moments) -> None:
        self.edges, self.moments = edges, moments
        nodes = -torch.linspace(0, torch.pi, _DEGREE + 1, dtype=edges.dtype, device=edges.device).cos()
        starts = edges[:-1, None].expand(-1, len(nodes))
        ends = starts + edges.diff()[:, None] * (nodes + 1) / 2
        integrals = integrate(starts.flatten(), ends.flatten()).unflatten(1, starts.shape)
        self.masses = integrals[..., -1].contiguous()  # (N, cells)
        self.running = torch.nn.functional.pad(self.masses.cumsum(1), (1, 0))  # (N, cells + 1)
        powers = torch.linalg.vander(nodes)
        self.polynomials = torch.linalg.solve(powers.T, integrals.flatten(0, 1), left=False).view_as(integrals)

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The cell of each x, and x moved inside the table."""
        edges = self.edges.to(x)
        return torch.searchsorted(edges[1:-1], x.contiguous(), right=True), x.clamp(edges[0], edges[-1])


class ClippedLaw(Law):
    """Cells of negative mass get none. Where the series is a density, this is its exact law."""

    def __init__(self, table: CellTable, matrix: Tensor, weights: Tensor) -> None:
        super().__init__(weights)
        self._table, self._matrix = table, matrix
        masses = matrix.T @ table.masses.to(matrix)
        self._weights = weights * torch.where(masses.sum(1) @ weights < 0, -1, 1)
        # Cells come in groups, so that finding one takes two short running sums instead of a long one.
        masses = torch.nn.functional.pad(masses, (0, -masses.shape[1] % _GROUP))
        self._masses = project(masses, self._weights).clamp_min_(0)  # (cells, n)
        self._groups = _running(self._masses.unflatten(0, (-1, _GROUP)).sum(1))
        self._total = self._groups[-1].clamp_min(TINY)

    def _within(self, group: Tensor) -> Tensor:
        """The mass before each edge of one group a row: (_GROUP + 1, n)."""
        cells = group * _GROUP + torch.arange(_GROUP, device=group.device)[:, None]
        return _running(self._masses.gather(0, cells)) + self._groups.gather(0, group[None])

    def _polynomial(self, cell: Tensor) -> Tensor:
        """The integral within each row's cell: (degree + 1, n)."""
        pieces = torch.einsum("fr,fcp->rcp", self._matrix, self._table.polynomials.to(self._matrix))
        polynomial = pieces.new_zeros(len(cell), _DEGREE + 1)
        for piece, weight in zip(pieces.contiguous(), self._weights, strict=True):
            polynomial.addcmul_(piece.index_select(0, cell), weight[:, None])
        return polynomial.T.contiguous()

    def _place(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cell, inside = self._table.locate(x)
        edges = self._table.edges.to(x)
        half = edges.diff()[cell] / 2
        return cell, (inside - edges[cell]) / half - 1, (inside == x) / half

    def _cdf(self, x: Tensor) -> Tensor:
        cell, s, _ = self._place(x)
        before, mass = self._within(cell // _GROUP).gather(0, cell[None] % _GROUP), self._masses.gather(0, cell[None])
        return (before + _horner(self._polynomial(cell), s).clamp_min(0).minimum(mass))[0] / self._total

    def _prob(self, x: Tensor) -> Tensor:
        cell, s, stretch = self._place(x)
        mass, polynomial = self._masses.gather(0, cell[None])[0], self._polynomial(cell)
        slope = _horner(polynomial[1:] * torch.arange(1, _DEGREE + 1, device=x.device)[:, None], s)
        return slope.clamp_min(0) * (mass > 0) * stretch / self._total

    def _invert(self, level: Tensor) -> Tensor:
        target = level * self._groups[-1]
        group = _last_below(self._groups, target)
        running = self._within(group)
        place = _last_below(running, target)
        cell = (group * _GROUP + place).clamp_max(len(self._table.edges) - 2)
        polynomial = self._polynomial(cell)
        polynomial[0] -= target - running.gather(0, place[None])[0]
        s, step = torch.zeros_like(level), 1.0
        for _ in range(_HALVINGS):
            step /= 2
            s.sub_(_horner(polynomial, s).sign(), alpha=step)
        # The secant method, kept inside the last bracket, finishes much faster than more halvings.
        low, high = s - step, s + step
        earlier, s, earlier_gap = low, high, _horner(polynomial, low)
        for _ in range(_SECANTS):
            gap = _horner(polynomial, s)
            move = (gap * (s - earlier) / (gap - earlier_gap)).nan_to_num(0.0, 0.0, 0.0)
            earlier, earlier_gap, s = s, gap, (s - move).clamp(low, high)
        edges = self._table.edges.to(level)
        return torch.lerp(edges[cell], edges[cell + 1], (s + 1) / 2)

    def mean(self) -> Tensor:
        """The mean of the series itself, before clipping."""
        centre, mass, first, _ = (part.to(self._matrix) for part in self._table.moments)
        return centre + (first[0] @ self._matrix @ self._weights) / (mass @ self._matrix @ self._weights)


def _horner(polynomial: Tensor, s: Tensor) -> Tensor:
    *lower, result = polynomial.unbind()
    for coefficient in reversed(lower):
        result = torch.addcmul(coefficient, result, s)
    return result


def _running(masses: Tensor) -> Tensor:
    return torch.stack(list(itertools.accumulate(masses, initial=torch.zeros_like(masses[0]))))


def _last_below(running: Tensor, target: Tensor) -> Tensor:
    return (target - running[1:-1]).gt_(0).sum(0).long()
