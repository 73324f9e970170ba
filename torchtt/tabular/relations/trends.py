"""A column that nearly follows from several others, such as a price from a weight and three grades.

A density's hidden states blur such a dependence. So the density gets the column's residual as a hidden column,
and the column is computed from that. No row can break a trend.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchtt.tabular.columns import Column, Levels, Numbers
from torchtt.tabular.relations.base import Relation


@dataclass
class Trend(Relation):
    """link(target) = Σ effect(source) + Π width(source) · residual, where the residual is the last source.

    The target is taken on its own axis, so that it keeps its pattern.

    Attributes:
        knots: For each source but the residual, some of its cells in rising order.
        effects: Its effect at each of them. In between the effect is interpolated.
        log_widths: Likewise the logarithm of its factor on the residual.
        scale: The link is asinh(position / scale), which is a logarithm for large values; 0 for no link.
        marks: For each point mass of the target, the residual that stands for it.
        solvable: Whether each source has a strong enough effect to be found from the target.
        span: The least and the greatest cell of the target that should be drawn.

    References:
        Rigby and Stasinopoulos (2005), Generalized additive models for location, scale and shape.
    """

    knots: list[list[float]]
    effects: list[list[float]]
    log_widths: list[list[float]]
    scale: float
    marks: list[float]
    solvable: list[bool]
    span: list[float]

    repairs_fairly = True

    @property
    def _column(self) -> Numbers:
        return as_numbers(self.columns[-1])

    def in_words(self) -> str:
        return f"{self.names[-1]} nearly follows from {', '.join(self.names[:-2])}"

    def _effects(self, own: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(*each) for each in zip(own.T, self.knots, self.effects, strict=False)], axis=1)

    def _widths(self, own: np.ndarray) -> np.ndarray:
        return np.exp(np.sum([np.interp(*each) for each in zip(own.T, self.knots, self.log_widths, strict=False)], 0))

    def _residuals(self, own: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The residuals of rows whose targets lie at some positions on their axis."""
        residuals = (link(positions, self.scale) - self._effects(own).sum(1)) / self._widths(own)
        for atom, mark in zip(self._column.atoms, self.marks, strict=True):
            residuals[(own[:, -1] == atom) & ~np.isnan(residuals)] = mark
        return residuals

    def training_residuals(self, own: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The residuals to train on, with each target spread over its stretch of the axis."""
        return self._residuals(own, self._column.spread(own[:, -1], rng))

    def implied(self, own: np.ndarray, position: int) -> np.ndarray:
        column = self._column
        if position == len(self.sources) - 1:
            return self._residuals(own, column.variable(own[:, -1]))
        if position < len(self.sources):
            return self._solved(own, position)
        linked = self._effects(own).sum(1) + self._widths(own) * own[:, -2]
        positions = self.scale * np.sinh(linked.clip(-200, 200)) if self.scale else linked
        cells = column.rounded(column.unbent(positions))
        for atom, mark in zip(column.atoms, self.marks, strict=True):
            cells[(own[:, -2] == mark) & ~np.isnan(cells)] = atom
        return cells.clip(column.lower, column.upper) if isinstance(self.columns[-1], Levels) else cells

    def _solved(self, own: np.ndarray, position: int) -> np.ndarray:
        if not self.solvable[position]:
            return np.full(len(own), np.nan)
        others = np.delete(self._effects(own), position, axis=1).sum(1)
        wanted = link(self._column.variable(own[:, -1]), self.scale) - others
        order = np.argsort(self.effects[position])
        effects, knots = np.take(self.effects[position], order), np.take(self.knots[position], order)
        # The width depends on the source too, but little, so it is taken where the residual would be 0.
        centred = own.copy()
        centred[:, position] = np.interp(wanted, effects, knots)
        cells = np.interp(wanted - self._widths(centred) * own[:, -2], effects, knots)
        return self.columns[position].nearest_cells(self.columns[position].quantities(cells))

    def breaks(self, own: np.ndarray) -> np.ndarray:
        """Whether a drawn residual disagrees with a known target."""
        low, high = (self._residuals(own, edge) for edge in self._column.edges(own[:, -1]))
        margin = 1e-6 * (np.abs(low) + np.abs(self._effects(own)).sum(1) / self._widths(own))
        return ((own[:, -2] < low - margin) | (own[:, -2] > high + margin)) & ~np.isin(own[:, -1], self._column.atoms)

    def is_unheard_of(self, own: np.ndarray) -> np.ndarray:
        return (own[:, -1] < self.span[0]) | (own[:, -1] > self.span[1])

    def repair(self, own: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        repaired = own.copy()
        waiting = ~np.isin(own[:, -2], self.marks)
        for position in np.flatnonzero(self.solvable).tolist():
            rows = waiting & movable[:, position]
            repaired[rows, position] = self._solved(own[rows], position)
            waiting &= ~rows
        repaired[:, -2] = self.implied(repaired, len(self.sources) - 1)
        return repaired

    def direction(self, position: int) -> int:
        # The marks lie below all other residuals, which is the right order only for a mass at the lower end.
        if any(atom > self._column.lower for atom in self._column.atoms):
            return 0
        if position == len(self.sources):
            return 1
        return -int(np.sign(self.effects[position][-1] - self.effects[position][0])) * self.solvable[position]

    def log_share(self, own: np.ndarray) -> np.ndarray:
        column, cells = self._column, own[:, -1]
        slopes = -np.log(np.hypot(column.variable(cells), self.scale)) if self.scale else 0
        return np.where(np.isin(cells, column.atoms), 0, column.log_share(cells) + slopes - np.log(self._widths(own)))


def as_numbers(column: Column) -> Numbers:
    """A column of numbers as it is, and a list of numbers as the count of its places."""
    if isinstance(column, Levels):
        return Numbers(column.name, "integer", "int64", step=1, lower=0, upper=len(column.levels) - 1)
    assert isinstance(column, Numbers)
    return column


def link(positions: np.ndarray, scale: float) -> np.ndarray:
    """The scale on which a trend's effects add up."""
    return np.arcsinh(positions / scale) if scale else positions
