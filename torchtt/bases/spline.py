"""Quadratic B-splines as densities, with tails and point masses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtt.bases.base import BasisLaw, LineBasis, Moments, interval, scaled, settle, whole_number
from torchtt.bases.features import Features
from torchtt.bases.knots import quantile_knots
from torchtt.bases.law import Law, pick, shares, uniform

# A tail holds (1 + distance / width) ** -3 of its mass beyond a distance: heavy, with a finite variance.
_TAIL_POWER = 3
_FEWEST_ROWS_IN_AN_INTERVAL = 8


@dataclass(frozen=True)
class Spline(LineBasis):
    """Densities that cover the whole line: a left tail, quadratic B-splines on ``[low, high]``, a right tail.

    ``knots`` gives the inner knots, or the number of evenly spaced ones. Each value in ``atoms`` adds a point
    mass; at such a value the "density" is its probability.

    >>> Spline(0, 1, knots=0)([0.0, 2.0]).round(decimals=4).tolist()
    [[0.0, 3.0, 0.0, 0.0, 0.0], [0.0, 0.0, 0.0, 0.0, 0.1875]]
    """

    low: float
    high: float
    knots: int | Sequence[float] = 15
    atoms: Sequence[float] = ()
    nonnegative = True

    def __post_init__(self) -> None:
        low, high = interval(self.low, self.high)
        inner = torch.as_tensor(self.knots, dtype=torch.float64, device="cpu")
        if inner.ndim == 0:
            inner = torch.linspace(
                low, high, whole_number("knots", self.knots, 0) + 2, dtype=torch.float64, device="cpu"
            )[1:-1]
        atoms = tuple(sorted({float(atom) for atom in self.atoms}))
        settle(self, low=low, high=high, knots=tuple(inner.tolist()), atoms=atoms)
        if not (self._breaks(inner).diff() > 0).all() or not all(map(math.isfinite, atoms)):
            raise ValueError("a Spline's knots must increase strictly between low and high, and atoms be finite")

    @classmethod
    def from_data(cls, column: Any, intervals: int = 16, atoms: Sequence[float] = ()) -> Spline:
        """A basis with knots at the column's quantiles, and a few more towards each end. NaNs are ignored."""
        column = torch.as_tensor(column, dtype=torch.float64, device="cpu").flatten()
        column = column[column.isfinite() & ~torch.isin(column, column.new_tensor(atoms))]
        ends = 3.0 ** -torch.arange(1, 6, dtype=torch.float64, device="cpu") / whole_number("intervals", intervals, 1)
        ends = ends[ends * len(column) >= _FEWEST_ROWS_IN_AN_INTERVAL]
        levels = torch.cat([torch.linspace(0, 1, intervals + 1, dtype=torch.float64, device="cpu"), ends, 1 - ends])
        low, *inner, high = quantile_knots(column, levels)[0].tolist()
        return cls(low, high, inner, atoms)

    @property
    def size(self) -> int:
        return self._smooth + len(self.atoms)

    @property
    def _smooth(self) -> int:
        return len(self.knots) + 5  # type: ignore[arg-type]

    def _breaks(self, like: Tensor, repeats: int = 1) -> Tensor:
        return like.new_tensor([*[self.low] * repeats, *self.knots, *[self.high] * repeats])  # type: ignore[misc]

    def _pieces(self, x: Tensor, integrated: bool) -> tuple[Tensor, Tensor]:
        """The numbers of the three B-splines that reach each x, and their values or partial integrals: (3, n)."""
        padded = self._breaks(x, 3)
        x = x.clamp(self.low, self.high)
        cell = torch.searchsorted(padded[3:-3], x.contiguous(), right=True)
        places = cell + torch.arange(6, device=x.device)[:, None]
        first, a, b, c, e, last = padded[places]
        falling = (c - x) / (c - a) * ((c - x) / (c - b))
        rising = (x - b) / (e - b) * ((x - b) / (c - b))
        spans = torch.stack([c - first, e - a, last - b])
        if not integrated:
            return places[1:4], 3 * torch.stack([falling, (1 - falling - rising).clamp_min(0), rising]) / spans
        left, right = (c - x) * falling, (x - b) * rising
        return places[1:4], torch.stack([spans[0] - left, (x - a) + (x - b) + (x - c) + left - right, right]) / spans

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the tail's mass beyond x, and the log of its width."""
        widths = self._breaks(x).diff()
        width = torch.where(x < self.low, widths[0], widths[-1])
        distance = (x - x.clamp(self.low, self.high)).abs()
        return _TAIL_POWER * (width.log() - (distance + width).log()), width.log()

    def _scaled_values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        numbers, pieces = self._pieces(x, integrated=False)
        at_atom = x == x.new_tensor(self.atoms)[:, None]
        smooth = ~at_atom.any(0)
        left, right = (x < self.low) & smooth, (x > self.high) & smooth
        values = x.new_zeros(self._smooth, len(x)).scatter(0, numbers, pieces * (smooth & ~left & ~right))
        values = torch.cat([left[None], values[1:-1], right[None], at_atom])
        log_beyond, log_width = self._tails(x)
        log_density = math.log(_TAIL_POWER) - log_width + log_beyond * (1 + 1 / _TAIL_POWER)
        return values, torch.where(left | right, log_density, 0)

    def values(self, x: Tensor) -> Tensor:
        values, log_scale = self._scaled_values(x)
        return values * log_scale.exp()

    def features(self, x: Tensor, dtype: torch.dtype) -> Features:
        missing = x[0].isnan()
        values, log_scale = self._scaled_values(torch.where(missing, self.low, x[0]))
        return scaled(torch.where(missing, 1, values), log_scale, dtype)

    def partial_integrals(self, x: Tensor) -> Tensor:
        numbers, pieces = self._pieces(x, integrated=True)
        passed = (torch.arange(self._smooth, device=x.device)[:, None] < numbers[0]).to(x.dtype)
        beyond = self._tails(x.nan_to_num())[0].exp()
        left, right = torch.where(x < self.low, beyond, 1), torch.where(x > self.high, 1 - beyond, 0)
        middle = passed.scatter(0, numbers, pieces)[1:-1]
        return torch.cat([left[None], middle, right[None], x >= x.new_tensor(self.atoms)[:, None]])

    def quadrature_cells(self) -> tuple[Tensor, Tensor]:
        growth = 2.0 ** torch.arange(1, 24, dtype=torch.float64, device="cpu") - 1
        breaks = self._breaks(growth)
        left, right = self.low - breaks.diff()[0] * growth.flip(0), self.high + breaks.diff()[-1] * growth
        return torch.cat([left, breaks, right]), growth.new_tensor(self.atoms)

    def moments(self) -> Moments:
        atoms = self.quadrature_cells()[1]
        breaks = self._breaks(atoms)
        centre = breaks.median()[None]
        # A B-spline is the law of a uniformly weighted average of its four knots.
        knots = self._breaks(atoms, 3).unfold(0, 4, 1) - centre
        reach = breaks.diff()[[0, -1], None] / (_TAIL_POWER - 1)
        ends = self.low - centre - reach[0], self.high - centre + reach[1]
        spread = reach.square() * _TAIL_POWER / (_TAIL_POWER - 2)
        means = torch.cat([ends[0], knots.mean(1), ends[1], atoms - centre])
        variances = torch.cat([spread[0], knots.var(1, correction=0) / 5, spread[1], 0 * atoms])
        return Moments(centre, torch.ones_like(means), means[None], (variances + means.square())[None, None])

    def draw(self, functions: Tensor, generator: torch.Generator | None) -> Tensor:
        """One value from each of the numbered densities."""
        spacings = -uniform(functions.expand(4, -1), generator).log()
        knots = self._breaks(spacings, 3).unfold(0, 4, 1)[(functions - 1).clamp(0, self._smooth - 3)].T
        x = knots[0] + ((knots - knots[0]) * spacings).sum(0) / spacings.sum(0)
        widths, distance = self._breaks(x).diff(), (spacings[0] / _TAIL_POWER).expm1()
        x = torch.where(functions == 0, self.low - widths[0] * distance, x)
        x = torch.where(functions == self._smooth - 1, self.high + widths[-1] * distance, x)
        atoms = x.new_tensor([0.0] * self._smooth + list(self.atoms))
        return torch.where(functions >= self._smooth, atoms[functions], x).nan_to_num()

    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        return SplineLaw(self, shares(matrix @ weights))


class SplineLaw(BasisLaw):
    _basis: Spline

    @torch.no_grad()
    def sample(self, generator: torch.Generator | None = None) -> Tensor:
        return self._basis.draw(pick(self._probabilities, uniform(self._zeros, generator)), generator)
