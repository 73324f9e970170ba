"""The arithmetic of quadratic B-splines with tails and point masses, for G variables at once."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtt.bases.features import DenseFeatures
from torchtt.bases.law import uniform

TAIL_POWER = 3
"""A tail holds (1 + distance / width) ** -3 of its mass beyond a distance: heavy, but with a finite variance."""


class _Cells(NamedTuple):
    """Where points lie. Three B-splines reach each; every field has shape (G, n)."""

    number: Tensor
    inside: Tensor  # the point, moved between the first and the last break
    knots: tuple[Tensor, ...]  # the cell's own two, with two more on each side
    falling: Tensor  # the first B-spline's share of the three, which sum to 1
    rising: Tensor  # the last one's


class BSplines:
    """For each variable, N densities: a left tail, the B-splines, a right tail, and then the point masses.

    Args:
        breaks: The increasing edges of the cells, ends included, in float64 and of shape (G, cells + 1).
        atoms: The places of the point masses, of shape (G, atoms).

    Attributes:
        smooth_count: The number of densities that are not point masses.
    """

    def __init__(self, breaks: Tensor, atoms: Tensor) -> None:
        self.breaks, self.atoms = breaks, atoms
        self.low, self.high = breaks[:, :1], breaks[:, -1:]
        self.knots = torch.cat([self.low, self.low, breaks, self.high, self.high], 1)
        self.smooth_count = breaks.shape[1] + 3
        self.left_width = breaks[:, 1:2] - self.low
        self.right_width = self.high - breaks[:, -2:-1]

    def _windows(self, starts: Tensor, length: int) -> Tensor:
        """The knots from each start (G, n) on: (G, length, n)."""
        places = starts[:, None] + torch.arange(length, device=starts.device)[:, None]
        return self.knots[:, None].expand(-1, length, -1).gather(2, places)

    def _locate(self, x: Tensor) -> _Cells:
        # Unlike a clamp, this passes a whole gradient at the ends and is cheap to differentiate.
        inside = torch.where(x < self.low, self.low, torch.where(x > self.high, self.high, x))
        number = torch.searchsorted(self.breaks[:, 1:-1].contiguous(), inside.detach().contiguous(), right=True)
        knots = self._windows(number, 6).unbind(1)
        _, before, start, end, after, _ = knots
        to_end, from_start, width = end - inside, inside - start, end - start
        # Two ratios each, since a product of two widths could overflow.
        falling = to_end / (end - before) * (to_end / width)
        rising = from_start / (after - start) * (from_start / width)
        return _Cells(number, inside, knots, falling, rising)

    @staticmethod
    def _spans(cells: _Cells) -> Tensor:
        """The widths of the three B-splines that reach each point: (G, 3, n)."""
        first, before, start, end, after, last = cells.knots
        return torch.stack([end - first, after - before, last - start], 1)

    def _tails(self, x: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
        """The log of (1 + distance / width) into the nearer tail, and the log of that tail's width."""
        width = torch.where(x < self.low, self.left_width, self.right_width)
        log_width = width.log()
        return ((x - inside).abs() + width).log() - log_width, log_width

    def features(self, x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        """The densities at points (G, n), and their integrals where those are NaN: values (G, N, n)."""
        missing = x.isnan()
        x = torch.where(missing, self.low, x)
        cells = self._locate(x)
        middle = (1 - cells.falling - cells.rising).clamp_min(0)
        local = torch.stack([cells.falling, middle, cells.rising], 1) / self._spans(cells)
        peak = local.detach().amax(1)
        local = (local / peak[:, None]).to(dtype)

        # Beyond an end the three values are (1, 0, 0) or (0, 0, 1), so a shift by one puts the 1 on the tail.
        shift = (x > self.high).long() - (x < self.low).long()
        places = (cells.number + shift)[:, None] + torch.arange(1, 4, device=x.device)[:, None]
        log_reach, log_width = self._tails(x, cells.inside)
        log_tail = math.log(TAIL_POWER) - log_width - (TAIL_POWER + 1) * log_reach
        log_scale = torch.where(shift == 0, peak.log() + math.log(3), log_tail)

        integrals = missing.to(dtype)[:, None]
        unscaled = missing
        values = integrals.expand(-1, self.smooth_count, -1)
        if self.atoms.shape[1]:
            at_atom = (x[:, None] == self.atoms[..., None]) | missing[:, None]
            unscaled = at_atom.any(1)
            values = torch.cat([values, at_atom.to(dtype)], 1)
        values = values.scatter_add(1, places, local * ~unscaled[:, None])
        return DenseFeatures(values, torch.where(unscaled, 0, log_scale))

    def partial_integrals(self, x: Tensor) -> Tensor:
        """The densities' integrals up to and including points (G, n): (G, N, n)."""
        cells = self._locate(x)
        _, before, start, end, _, _ = cells.knots
        spans = self._spans(cells)
        still_to_come = (end - cells.inside) * cells.falling
        gathered = (cells.inside - start) * cells.rising
        reach = (cells.inside - before) + (cells.inside - start) + (cells.inside - end)
        local = torch.stack([spans[:, 0] - still_to_come, reach + still_to_come - gathered, gathered], 1) / spans

        numbers = torch.arange(self.smooth_count - 2, device=x.device)[:, None]
        passed = (numbers < cells.number[:, None]).to(x.dtype)
        middle = passed.scatter(1, cells.number[:, None] + numbers[:3], local)
        beyond = (-TAIL_POWER * self._tails(x.nan_to_num(), cells.inside)[0]).exp()
        left = torch.where(x < self.low, beyond, 1)
        right = torch.where(x > self.high, 1 - beyond, 0)
        return torch.cat([left[:, None], middle, right[:, None], x[:, None] >= self.atoms[..., None]], 1)

    def draw(self, functions: Tensor, generator: torch.Generator | None) -> Tensor:
        """One value from each of the numbered densities (G, n)."""
        # A B-spline is the law of an average of its four knots, with uniformly distributed weights.
        spacings = -uniform(functions[:, None].expand(-1, 4, -1), generator).log()
        knots = self._windows((functions - 1).clamp(0, self.smooth_count - 3), 4)
        x = knots[:, 0] + ((knots - knots[:, :1]) * spacings).sum(1) / spacings.sum(1)
        distance = (spacings[:, 0] / TAIL_POWER).expm1()
        x = torch.where(functions == 0, self.low - self.left_width * distance, x)
        x = torch.where(functions == self.smooth_count - 1, self.high + self.right_width * distance, x)
        if self.atoms.shape[1]:
            atoms = self.atoms.gather(1, (functions - self.smooth_count).clamp_min(0))
            x = torch.where(functions >= self.smooth_count, atoms, x)
        return x.nan_to_num()
