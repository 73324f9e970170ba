"""A column that is a sum or a product of others, up to rounding."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from torchtt.tabular.columns import Column, Levels, Numbers
from torchtt.tabular.patterns.notations import NOTATIONS
from torchtt.tabular.relations.base import Relation
from torchtt.tabular.values import TEMPORAL

_FLOAT64_ERROR = 1e-13
_FLOAT32_ERROR = 1e-6
# A source that rounding leaves this uncertain, as a share of its spread, still counts as settled.
_NEGLIGIBLE = 0.005
_SHORT_LIST = 32


@dataclass
class Formula(Relation):
    """The target's quantity is calculated from the sources' and rounded to the target's resolution.

    Attributes:
        coefficients: One number for each source.
        constant: The term or factor that has no source.
        spreads: Each member's standard deviation. The source that varies most makes up for a known target.
        loose: Whether the sources were rounded after the calculation too, so that the target may be further off.
    """

    coefficients: list[float]
    constant: float
    spreads: list[float]
    loose: bool = False

    repairs_fairly = True

    @abstractmethod
    def _calculate(self, sources: np.ndarray) -> np.ndarray:
        """The target's quantities from the sources' (n, sources)."""

    @abstractmethod
    def _solve(self, quantities: np.ndarray, position: int) -> np.ndarray:
        """One source's quantities from the other members'."""

    @abstractmethod
    def _slopes(self, sources: np.ndarray) -> np.ndarray:
        """The size of the target's derivative by each source, of shape (n, sources)."""

    @abstractmethod
    def _rounding(self, slopes: np.ndarray) -> np.ndarray:
        """How far a loose formula's target may be off."""

    def _quantities(self, own: np.ndarray) -> np.ndarray:
        return np.stack([column.quantities(cells) for column, cells in zip(self.columns, own.T, strict=True)], axis=1)

    def _tolerance(self, quantities: np.ndarray) -> np.ndarray:
        slopes = self._slopes(quantities[:, :-1])
        single = self.loose or any("32" in column.dtype and column.kind == "real" for column in self.columns)
        real = np.array([column.kind == "real" for column in self.columns[:-1]])
        errors = np.where(real & single, _FLOAT32_ERROR, _FLOAT64_ERROR)
        arithmetic = np.nan_to_num(slopes * np.abs(quantities[:, :-1])) @ errors
        return arithmetic + (self._rounding(slopes) if self.loose else 0.500001 * self.columns[-1].resolution)

    def misses(self, own: np.ndarray) -> np.ndarray:
        """By how much each row's target exceeds the formula's value."""
        quantities = self._quantities(own)
        with np.errstate(all="ignore"):
            return quantities[:, -1] - self._calculate(quantities[:, :-1])

    def breaks(self, own: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            misses = np.abs(self.misses(own))
            return np.isfinite(misses) & (misses > self._tolerance(self._quantities(own)))

    def is_unheard_of(self, own: np.ndarray) -> np.ndarray:
        return ~np.isfinite(self.misses(own))

    def _cells(self, quantities: np.ndarray, position: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            if position == len(self.sources):
                values = self._calculate(quantities[:, :-1])
            else:
                values = self._solve(quantities, position)
        return self.columns[position].nearest_cells(np.where(np.isfinite(values), values, np.nan))

    def implied(self, own: np.ndarray, position: int) -> np.ndarray:
        quantities = self._quantities(own)
        cells = self._cells(quantities, position)
        if position == len(self.sources):
            return cells
        column = self.columns[position]
        quantities[:, position] = column.quantities(cells)
        with np.errstate(all="ignore"):
            doubt = self._tolerance(quantities) / self._slopes(quantities[:, :-1])[:, position]
        return np.where(doubt <= max(1.6 * column.resolution, _NEGLIGIBLE * self.spreads[position]), cells, np.nan)

    def _is_plausible(self, own: np.ndarray, position: int) -> np.ndarray:
        return self.columns[position].is_plausible(own[:, position]) & ~self.breaks(own)

    def rules_out(self, own: np.ndarray) -> np.ndarray:
        settled, ruled_out = Relation.settle(self, own), self.breaks(own)
        for position in range(len(self.sources)):
            solved = np.isnan(own[:, position]) & ~np.isnan(settled[:, position])
            ruled_out |= solved & ~self._is_plausible(settled, position)
        return ruled_out

    def settle(self, own: np.ndarray) -> np.ndarray:
        """Two unknown sources are settled too if one has a short list of values, of which only one fits."""
        settled, unknown = super().settle(own), np.isnan(own)
        two_sources = (unknown.sum(1) == 2) & ~unknown[:, -1]
        for position, column in enumerate(self.columns[:-1]):
            rows = np.flatnonzero(two_sources & np.isnan(settled[:, position]))
            if not (len(rows) and isinstance(column, Levels) and len(column.levels) <= _SHORT_LIST):
                continue
            tried = own[rows].repeat(len(column.levels), axis=0)
            tried[:, position] = np.tile(np.arange(len(column.levels)), len(rows))
            fitting = ~self.rules_out(tried).reshape(len(rows), -1)
            only = fitting & (fitting.sum(1, keepdims=True) == 1)
            settled[rows[only.any(1)]] = super().settle(tried[only.ravel()])
        return settled

    def repair(self, own: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Solve for one source: one that comes out plausible if there is any, and among those the widest."""
        quantities = self._quantities(own)
        with np.errstate(all="ignore"):
            widths = np.nan_to_num(self._slopes(quantities[:, :-1]) * self.spreads[:-1])
        ranks = widths.argsort(1).argsort(1)
        repaired, merits = own.copy(), np.full(len(own), -1)
        for position, column in enumerate(self.columns[:-1]):
            tried = own.copy()
            tried[:, position] = self._cells(quantities, position)
            # A number that is not in a list has no place in the table, whereas one beyond a range has.
            usable = movable[:, position] & ~np.isnan(column.variable(tried[:, position]))
            soundness = self._is_plausible(tried, position).astype(int) + ~self.breaks(tried)
            merit = np.where(usable, soundness * len(self.members) + ranks[:, position], -1)
            repaired[merit > merits] = tried[merit > merits]
            merits = np.maximum(merits, merit)
        return repaired

    def _in_words(self, expression: str) -> str:
        notes = ["up to rounding"] * self.loose
        in_days = any(column.kind in TEMPORAL for column in self.columns)
        if in_days and not all(column.kind in TEMPORAL for column in self.columns):
            notes.append("with times in days")
        if clock_period(self.columns[-1]):
            notes.append("on the clock")
        return ", ".join([f"{self.names[-1]} = {expression}", *notes])


@dataclass
class Sum(Formula):
    """target = constant + Σ coefficient · source. A target that is a clock time wraps around at midnight.

    Attributes:
        centres: For a clock time, the middle of the day-long range into which each member is wrapped.
    """

    centres: list[float] | None = None

    def _wrapped(self, values: np.ndarray, centre: float, coefficient: float = 1.0) -> np.ndarray:
        period = clock_period(self.columns[-1]) / abs(coefficient)
        return values - period * np.floor((values - centre) / period + 0.5)

    def _calculate(self, sources: np.ndarray) -> np.ndarray:
        total = self.constant + sources @ np.array(self.coefficients)
        return self._wrapped(total, self.centres[-1]) if self.centres else total

    def misses(self, own: np.ndarray) -> np.ndarray:
        return self._wrapped(super().misses(own), 0) if self.centres else super().misses(own)

    def _solve(self, quantities: np.ndarray, position: int) -> np.ndarray:
        others = np.delete(quantities[:, :-1], position, axis=1) @ np.delete(self.coefficients, position)
        coefficient = self.coefficients[position]
        values = (quantities[:, -1] - self.constant - others) / coefficient
        return self._wrapped(values, self.centres[position], coefficient) if self.centres else values

    def direction(self, position: int) -> int:
        moved = -1 if position == len(self.sources) else self.coefficients[position]
        return int(np.sign(-self.coefficients[-1] / moved))

    def _slopes(self, sources: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.abs(self.coefficients), sources.shape)

    def _rounding(self, slopes: np.ndarray) -> np.ndarray:
        # Whole numbers may be rounded amounts where they are added up. Elsewhere they are exact counts.
        added = len(self.sources) > 1 and all(abs(coefficient) == 1 for coefficient in self.coefficients)
        steps = [column.resolution * (added or column.kind == "real") for column in self.columns[:-1]]
        return 0.55 * self.columns[-1].resolution + 0.5 * slopes @ steps

    def in_words(self) -> str:
        terms = [
            (factor, _times(abs(factor), name)) for factor, name in zip(self.coefficients, self.names, strict=False)
        ]
        if self.constant:
            terms.append((self.constant, _number(abs(self.constant))))
        terms.sort(key=lambda term: term[0] < 0)
        expression = " ".join(f"{'-' if factor < 0 else '+'} {text}" for factor, text in terms)
        return self._in_words(expression.removeprefix("+ "))


@dataclass
class Monomial(Formula):
    """target = constant · Π source ** coefficient."""

    def _calculate(self, sources: np.ndarray) -> np.ndarray:
        return self.constant * (sources ** np.array(self.coefficients)).prod(1)

    def _solve(self, quantities: np.ndarray, position: int) -> np.ndarray:
        sources = quantities[:, :-1].copy()
        sources[:, position] = 1
        return (quantities[:, -1] / self._calculate(sources)) ** (1 / self.coefficients[position])

    def _slopes(self, sources: np.ndarray) -> np.ndarray:
        return np.abs(self._calculate(sources)[:, None] * self.coefficients / sources)

    def _rounding(self, slopes: np.ndarray) -> np.ndarray:
        steps = [column.resolution * (column.kind == "real") for column in self.columns[:-1]]
        # A whole step allows for a target that was cut off rather than rounded.
        return self.columns[-1].resolution + 0.5 * np.nan_to_num(slopes) @ steps

    def in_words(self) -> str:
        above: list[str] = []
        below: list[str] = []
        for power, name in zip(self.coefficients, self.names, strict=False):
            factor = name if abs(power) == 1 else f"{name} ** {_number(abs(power))}"
            (above if power > 0 else below).append(factor)
        return self._in_words(" / ".join([_times(self.constant, " * ".join(above) or "1"), *below]))


def clock_period(column: Column) -> float:
    """The length of a day in the quantities of a column of clock times, and 0 for other columns."""
    if isinstance(column, Numbers) and column.notation:
        return NOTATIONS[column.notation].period
    return float(column.dtype == "time")


def _number(value: float) -> str:
    return f"{value:.10g}"


def _times(factor: float, text: str) -> str:
    if factor == 1:
        return text
    if 0 < factor < 1 and factor == 1 / round(1 / factor) and factor != round(factor, 4):
        return f"{text} / {round(1 / factor)}"
    return f"{_number(factor)} * {text}"


Product = Monomial
"""The name in released pickles."""
