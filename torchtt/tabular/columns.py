"""How each column of a table becomes one variable of a density, and back.

A value takes three forms. The table holds it in its own dtype. Its *cell* is one float that loses nothing: the place
of a category, a count of steps, or the real number itself. The density's *variable* differs from the cell where rare
categories are pooled, or where the column has a pattern. Relations between columns work on cells.
"""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchtt.bases import Basis, Categorical
from torchtt.learn import Continuous
from torchtt.tabular.patterns.axis import Bend, Stretch, axis_from_json, axis_to_json, from_axis, to_axis
from torchtt.tabular.patterns.notations import NOTATIONS
from torchtt.tabular.patterns.steps import find_decimals
from torchtt.tabular.values import (
    DAY,
    TEMPORAL,
    from_numbers,
    from_wall_clock,
    to_labels,
    to_numbers,
    to_wall_clock,
    where_known,
    zone_of,
)

Intervals = list[tuple[float, float]]
"""Disjoint intervals (low, high] of a density's variable."""
OTHER = "(other)"


@dataclass
class Column(ABC):
    """One column of a table.

    Attributes:
        name: The column's name.
        kind: One of `values.KINDS`, or "empty".
        dtype: The name of the dtype in which results are returned.
    """

    name: Any
    kind: str
    dtype: str

    @abstractmethod
    def read(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The values' cells, NaN where nothing is known, and whether each is a value that the column cannot take."""

    @abstractmethod
    def write(self, cells: np.ndarray) -> pd.Series:
        """Cells without NaN as values in the column's dtype."""

    @abstractmethod
    def variable(self, cells: np.ndarray) -> np.ndarray:
        """The values of the density's variable that stand for the cells."""

    @abstractmethod
    def drawn_cells(self, variable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The cells that draws of the density's variable stand for."""

    @abstractmethod
    def basis(self) -> Basis | Continuous:
        """The variable's basis, or what the learner must know to choose one."""

    @abstractmethod
    def note(self) -> str:
        """What a user should know about how the column is modelled."""

    def encode(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The values' variable, and what to add to its log-density, which is -inf for a value that is new."""
        cells, new = self.read(values)
        return self.variable(cells), np.where(new, -math.inf, self.log_share(cells))

    def log_share(self, cells: np.ndarray) -> np.ndarray:
        """What to add to the log-density of the variable to get that of each cell; 0 for NaN."""
        return np.zeros(len(cells))

    def spread(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The values of the variable to train on."""
        return self.variable(cells)

    def is_plausible(self, cells: np.ndarray) -> np.ndarray:
        """Whether each cell, computed from other columns, could also have been drawn."""
        return np.ones(len(cells), dtype=bool)

    def typed(self, value: Any) -> pd.Series:
        """One value, perhaps given as text, in the column's dtype."""
        return pd.Series([value])

    def label(self, position: float) -> str:
        """The text for a value of the variable."""
        return ""

    def intervals(self, condition: Any) -> Intervals:
        """The variable's values that meet a condition: a value, a list of values, or a range (low, high)."""
        raise ValueError(f"the column {self.name!r} is {self.kind}, so the model says nothing about its values")

    @property
    def numeric(self) -> bool:
        """Whether the column holds quantities, which have a `resolution` and can take part in arithmetic."""
        return False

    @property
    def resolution(self) -> float:
        """The difference between neighbouring quantities, or 0 if the column is continuous."""
        raise NotImplementedError

    def quantities(self, cells: np.ndarray) -> np.ndarray:
        """The cells as numbers to calculate with. Dates and times count days."""
        raise NotImplementedError

    def nearest_cells(self, quantities: np.ndarray) -> np.ndarray:
        """The inverse of `quantities`, rounded to the column's resolution."""
        raise NotImplementedError

    def to_json(self) -> tuple[str, dict[str, Any]]:
        """The column's family and fields."""
        return type(self).__name__, {item.name: getattr(self, item.name) for item in fields(self)}


@dataclass
class Unmodelled(Column):
    """An identifier, whose samples are fresh, or a column that had no values in training.

    Attributes:
        next_key: The number of the next sampled row, for identifiers that are numbers.
    """

    next_key: int = 0

    def read(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        return np.where(values.isna(), math.nan, 0.0), np.zeros(len(values), dtype=bool)

    def write(self, cells: np.ndarray) -> pd.Series:
        if self.kind == "empty":
            return pd.Series(index=range(len(cells)), dtype=self.dtype)
        if not pd.api.types.is_numeric_dtype(pd.api.types.pandas_dtype(self.dtype)):
            return f"{self.name}-" + pd.Series(cells.astype(np.int64)).astype(str)
        keys = pd.Series(self.next_key + np.arange(len(cells)))
        self.next_key += len(cells)
        try:
            narrow = keys.astype(self.dtype)
        except (TypeError, ValueError):
            return keys
        # Keys that have outgrown their dtype must not wrap around.
        return narrow if narrow.tolist() == keys.tolist() else keys

    def variable(self, cells: np.ndarray) -> np.ndarray:
        return np.zeros(len(cells))

    def drawn_cells(self, variable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # Labels run on from a random number, so that calls with different seeds share none.
        return float(rng.integers(10**14, 9 * 10**14)) + np.arange(len(variable))

    def basis(self) -> Basis:
        return Categorical(1)

    def note(self) -> str:
        return f"not modelled; new keys start at {self.next_key}" if self.next_key else "not modelled"


@dataclass
class Levels(Column):
    """A column with a list of values: categories, booleans, or repeated numbers or dates in their order.

    A cell is a place in the list. A number that is not listed has a fractional place between its neighbours.

    Attributes:
        levels: The values that have a code of their own.
        rare: The values that share one more code, within which they are equally likely.
        categories: Those of a pandas categorical dtype.
        ordered: Whether that dtype is ordered.
    """

    levels: list[Any]
    rare: list[Any] = field(default_factory=list)
    categories: list[Any] | None = None
    ordered: bool = False

    @property
    def numeric(self) -> bool:
        return self.kind not in ("categorical", "boolean")

    def read(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        keys = to_numbers(values, self.kind) if self.numeric else to_labels(values, self.kind)
        places, distinct = pd.factorize(keys)
        known = {label: place for place, label in enumerate(self.levels + self.rare)}
        # A file may hold as a number what training held as text, or the reverse.
        known = {str(label): place for label, place in known.items()} | known
        found = [known.get(label, known.get(str(label), math.nan)) for label in distinct.tolist()]
        cells = np.array([*found, math.nan], dtype=float)[places]
        new = np.isnan(cells) & (places >= 0)
        if self.numeric and new.any():
            unlisted = self._places(keys[new].to_numpy(float))
            cells[new] = np.where(self.is_plausible(unlisted), math.nan, unlisted)
        return cells, new

    def write(self, cells: np.ndarray) -> pd.Series:
        listed = self.is_plausible(cells)
        places = np.where(listed, cells, 0).astype(int)
        if listed.all():
            return self._typed(self.levels + self.rare).take(places).reset_index(drop=True)
        numbers = self._numbers(cells)
        # Places between the listed ones carry a rounding error, which twelve digits hide.
        tidy = [float(f"{number:.12g}") for number in numbers] if self.kind == "real" else numbers.round()
        return self._typed(np.where(listed, np.array(self.levels)[places], tidy).tolist())

    def variable(self, cells: np.ndarray) -> np.ndarray:
        return np.where(self.is_plausible(cells), np.minimum(cells, len(self.levels)), math.nan)

    def drawn_cells(self, variable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return variable + (variable == len(self.levels)) * rng.integers(len(self.rare) or 1, size=len(variable))

    def log_share(self, cells: np.ndarray) -> np.ndarray:
        return -math.log(len(self.rare) or 1) * (cells >= len(self.levels))

    def is_plausible(self, cells: np.ndarray) -> np.ndarray:
        return (cells == cells.round()) & (cells >= 0) & (cells < len(self.levels) + len(self.rare))

    def _scale(self) -> Bend:
        """The map from places to numbers, which goes on evenly beyond the list."""
        return Stretch("", list(range(len(self.levels))), self.levels, (self._step or 1, self._step or 1))

    def _numbers(self, cells: np.ndarray) -> np.ndarray:
        return self._scale().forward(cells)

    def _places(self, numbers: np.ndarray) -> np.ndarray:
        return self._scale().backward(numbers)

    @property
    def _step(self) -> float:
        if self.kind in TEMPORAL:
            return float(np.gcd.reduce([DAY, *np.diff(self.levels)]))
        if self.kind == "integer":
            return 1.0
        decimals = find_decimals(np.array(self.levels, dtype=float), self.dtype)
        return 0.0 if decimals is None else 10.0**-decimals

    @property
    def resolution(self) -> float:
        return self._step / _numbers_a_quantity(self.kind)

    def quantities(self, cells: np.ndarray) -> np.ndarray:
        return self._numbers(cells) / _numbers_a_quantity(self.kind)

    def nearest_cells(self, quantities: np.ndarray) -> np.ndarray:
        numbers, step = quantities * _numbers_a_quantity(self.kind), self._step
        if step:
            numbers = self.levels[0] + ((numbers - self.levels[0]) / step).round() * step
        places = self._places(numbers)
        return np.where(np.abs(places - places.round()) < 1e-5, places.round(), places)

    def typed(self, value: Any) -> pd.Series:
        return self.write(self.read(pd.Series([value]))[0])

    def _typed(self, labels: list[Any]) -> pd.Series:
        if self.numeric:
            return from_numbers(np.array(labels), self.kind, self.dtype)
        if self.categories is not None:
            return pd.Series(pd.Categorical(labels, self.categories, self.ordered))
        return pd.Series(labels, dtype=object).astype(self.dtype)

    def labels(self) -> list[Any]:
        """One label for each value of the variable."""
        return self._typed(self.levels).tolist() + [OTHER] * bool(self.rare)

    def label(self, position: float) -> str:
        labels = self.labels()
        return str(labels[int(position)]) if 0 <= position < len(labels) else ""

    def basis(self) -> Basis:
        return Categorical(len(self.levels) + bool(self.rare))

    def intervals(self, condition: Any) -> Intervals:
        if isinstance(condition, tuple):
            if not self.numeric:
                raise ValueError(f"{self.name!r} is {self.kind} and has no ranges; give a value or a list of values")
            low, high = _bounds(self, condition)
            codes = [code for code, level in enumerate(self.levels) if low <= level <= high]
        else:
            found = self.variable(self.read(pd.Series(_listed(condition), dtype=object, name=self.name))[0])
            if (found == len(self.levels)).any() or (np.isnan(found).any() and not self.numeric):
                raise ValueError(f"{self.name!r} has no separate category {condition!r}; it has {self.labels()[:20]}")
            codes = np.unique(found[~np.isnan(found)]).tolist()
        return _merged([(code - 1, code) for code in codes])

    def note(self) -> str:
        if len(self.levels) == 1 and not self.rare:
            return f"constant: {self.labels()[0]}"
        if self.rare:
            return f"{len(self.levels)} values, and {len(self.rare)} rare ones pooled"
        return f"{len(self.levels)} values"


@dataclass
class Numbers(Column):
    """Reals, whose cells are themselves, or whole numbers, dates and times, whose cells count steps from an origin.

    Attributes:
        origin: The number whose cell is 0.
        step: The difference between neighbouring whole numbers, or 0 for reals.
        atoms: The cells that have a mass of their own.
        lower: The least cell of a result.
        upper: The greatest cell of a result.
        decimals: How many decimals reals were recorded to, if that is fixed.
        spacing: The step of reals that lie on a coarser grid than their decimals say.
        anchor: One point of that grid.
        notation: The name of the notation of integers that are dates or clock times. Cells count their days,
            months, minutes or seconds.
        local: Whether cells count the time that the clocks of the column's zone show, rather than UTC.
        axis: The bends that lead from cells to the variable. Without any, the two are equal.
    """

    origin: int = 0
    step: int = 0
    atoms: list[float] = field(default_factory=list)
    lower: float = -sys.float_info.max
    upper: float = sys.float_info.max
    decimals: int | None = None
    spacing: float | None = None
    anchor: float = 0.0
    notation: str | None = None
    local: bool = False
    axis: Sequence[Bend] = ()

    @property
    def numeric(self) -> bool:
        return True

    @property
    def width(self) -> float:
        """The difference between neighbouring cells, or 0 if the column is continuous."""
        if self.step:
            return 1.0
        if self.decimals is None:
            return self.spacing or 0.0
        return self.spacing or 10.0**-self.decimals

    def cells_of(self, numbers: pd.Series) -> np.ndarray:
        """The cells of what `to_numbers` returns. They are not rounded."""
        if self.notation:
            numbers = pd.Series(NOTATIONS[self.notation].count(numbers.to_numpy(float, na_value=math.nan)))
        elif self.local:
            shown = to_wall_clock(numbers.to_numpy(np.int64, na_value=0), zone_of(self.dtype))
            numbers = pd.Series(shown, numbers.index, "Int64").mask(numbers.isna())
        values = numbers.to_numpy(float, na_value=math.nan)
        if not self.step:
            return values
        # Subtracting first keeps the last digits of values beyond 2**53, unless it would overflow.
        near = np.abs(values - self.origin) < 2.0**62
        offsets = (numbers.where(near, self.origin) - self.origin).to_numpy(float)
        return np.where(near, offsets, values - self.origin) / self.step

    def read(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        cells = self.cells_of(to_numbers(values, self.kind))
        if not self.notation:
            return cells, np.zeros(len(cells), dtype=bool)
        counts = cells * self.step + self.origin
        return cells, np.abs(counts - counts.round()) > 0.25

    def write(self, cells: np.ndarray) -> pd.Series:
        numbers = cells.clip(self.lower, self.upper)
        if self.step:
            numbers = numbers.round().astype(np.int64) * self.step + self.origin
        if self.notation:
            numbers = NOTATIONS[self.notation].write(numbers)
        elif self.local:
            numbers = from_wall_clock(numbers, zone_of(self.dtype))
        return from_numbers(numbers, self.kind, self.dtype)

    def steps(self, cells: np.ndarray) -> np.ndarray:
        """The cells as counts of the column's width, on which its axis is laid out."""
        return (cells - self.anchor) / (self.width or 1)

    def _bent(self, cells: np.ndarray) -> np.ndarray:
        if not self.axis:
            return cells
        with np.errstate(over="ignore"):
            steps = self.steps(cells)
        bent = self.anchor + (self.width or 1) * where_known(partial(to_axis, self.axis), steps)
        return np.where(np.isinf(steps), cells, bent)

    def unbent(self, variable: np.ndarray) -> np.ndarray:
        """The cells at values of the variable, neither rounded nor kept within the limits."""
        if not self.axis:
            return variable
        return self.anchor + (self.width or 1) * from_axis(self.axis, self.steps(variable))

    def edges(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the stretch of the variable that each cell stands for."""
        return self._bent(cells - self.width / 2), self._bent(cells + self.width / 2)

    def variable(self, cells: np.ndarray) -> np.ndarray:
        if not self.axis:
            return cells
        low, high = self.edges(cells)
        return (low + high) / 2

    def log_share(self, cells: np.ndarray) -> np.ndarray:
        if not self.axis:
            return np.zeros(len(cells))
        # Far out, or on a continuous column, the slope is measured over a stretch that floats can resolve.
        half = np.maximum(self.width / 2, 1e-9 * np.abs(cells) + 1e-300)
        slopes = (self._bent(cells + half) - self._bent(cells - half)) / (2 * half)
        measured = (slopes > 0) & ~np.isin(cells, self.atoms)
        return np.log(np.where(measured, slopes, 1))

    def spread(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each value is spread over its stretch, so that the density at a whole number is its probability."""
        centres = self.variable(cells)
        if not self.width:
            return centres
        low, high = self.edges(cells)
        stretch = high - low if self.axis else self.width
        return np.where(np.isin(cells, self.atoms), centres, centres + stretch * rng.uniform(-0.5, 0.5, len(cells)))

    def rounded(self, cells: np.ndarray) -> np.ndarray:
        """The nearest cells on the column's grid."""
        if self.step:
            return cells.round()
        if self.spacing:
            cells = self.anchor + self.steps(cells).round() * self.spacing
        # Adding 0 turns -0.0 into 0.0.
        return cells if self.decimals is None else cells.round(self.decimals) + 0.0

    def cells_at(self, variable: np.ndarray) -> np.ndarray:
        """The cells within the limits at values of the variable, not rounded. Point masses are hit exactly."""
        cells = self.unbent(variable)
        if self.axis:
            for atom, position in zip(self.atoms, self.variable(np.array(self.atoms)), strict=True):
                cells = np.where(variable == position, atom, cells)
        return cells.clip(self.lower, self.upper)

    def drawn_cells(self, variable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.rounded(self.cells_at(variable))

    def is_plausible(self, cells: np.ndarray) -> np.ndarray:
        plausible = (cells >= self.lower) & (cells <= self.upper)
        for bend in self.axis:
            plausible &= ~bend.excludes(self.steps(cells))
        return plausible

    @property
    def counts_instants(self) -> bool:
        """Whether the quantities of a column with a time zone are in UTC. Whole local days are counted as days."""
        return zone_of(self.dtype) is not None and not (self.local and self.step >= DAY)

    @property
    def resolution(self) -> float:
        return self.step / _numbers_a_quantity(self.kind) or self.width

    def quantities(self, cells: np.ndarray) -> np.ndarray:
        numbers = cells * (self.step or 1) + self.origin
        if self.local and self.counts_instants:
            numbers = where_known(lambda shown: from_wall_clock(shown, zone_of(self.dtype)), numbers)
        return numbers / _numbers_a_quantity(self.kind)

    def nearest_cells(self, quantities: np.ndarray) -> np.ndarray:
        numbers = quantities * _numbers_a_quantity(self.kind)
        if self.local and self.counts_instants:
            numbers = where_known(lambda moments: to_wall_clock(moments.round(), zone_of(self.dtype)), numbers)
        return self.rounded((numbers - self.origin) / (self.step or 1))

    def typed(self, value: Any) -> pd.Series:
        numbers = to_numbers(pd.Series([value], name=self.name), self.kind)
        return from_numbers(np.array(numbers.tolist()), "real" if numbers.iloc[0] % 1 else self.kind, self.dtype)

    def label(self, position: float) -> str:
        cell = self.unbent(np.array([position], dtype=float))
        if self.kind in TEMPORAL or self.notation:
            return str(self.write(cell).iloc[0]).removesuffix(" 00:00:00")
        # On a bent axis, round positions are not round values.
        quantity = float(f"{self.quantities(cell)[0]:.3g}") if self.axis else self.quantities(cell)[0]
        return f"{quantity:.10g}"

    def cells_within(self, low: float, high: float) -> tuple[float, float]:
        """The first and the last cell of the column's grid in a range."""
        if not self.width:
            return low, high
        # The margin is for bounds such as 0.07, which is 7.000000000000001 hundredths, or came through float32.
        margin = 0.0 if self.step else 0.01
        with np.errstate(over="ignore", invalid="ignore"):
            steps = self.steps(np.array([low, high], dtype=float))
            ends = self.anchor + self.width * np.array([np.ceil(steps[0] - margin), np.floor(steps[1] + margin)])
            first, last = np.where(np.abs(steps) < 2.0**53, self.rounded(ends), [low, high])
        return float(first), float(last)

    def basis(self) -> Continuous:
        return Continuous(tuple(self.variable(np.array(self.atoms)).tolist()))

    def intervals(self, condition: Any) -> Intervals:
        ranges = [condition] if isinstance(condition, tuple) else [(value, value) for value in _listed(condition)]
        found = set()
        for bounds in ranges:
            low, high = self.cells_within(*map(self._bound_cell, _bounds(self, bounds)))
            if max(low, self.lower) > min(high, self.upper):
                continue
            # Mass beyond a limit is reported at the limit.
            ends = np.array([-math.inf if low <= self.lower else low, math.inf if high >= self.upper else high])
            lows, highs = self.edges(ends)
            found.add((float(lows[0]) if self.width else math.nextafter(lows[0], -math.inf), float(highs[1])))
        return _merged(sorted(found))

    def _bound_cell(self, bound: Any) -> float:
        return bound if math.isinf(bound) else float(self.cells_of(pd.Series([bound]))[0])

    def note(self) -> str:
        notes = []
        if self.notation:
            notes.append(NOTATIONS[self.notation].note)
        if self.spacing:
            notes.append(f"in steps of {self.spacing:.6g}")
        elif self.decimals is not None:
            notes.append(f"rounded to {self.width:.{self.decimals}f}")
        if self.local:
            notes.append("in local time")
        if self.atoms:
            shown = ", ".join(map(str, self.write(np.array(self.atoms[:3])).tolist()))
            more = f" and {len(self.atoms) - 3} more" if len(self.atoms) > 3 else ""
            notes.append(f"own mass at {shown}{more}")
        return "; ".join(notes + [bend.note for bend in self.axis])

    def to_json(self) -> tuple[str, dict[str, Any]]:
        family, stored = super().to_json()
        return family, stored | {"axis": axis_to_json(self.axis)}


_FAMILIES = {family.__name__: family for family in (Unmodelled, Levels, Numbers)}


def column_from_json(family: str, stored: dict[str, Any]) -> Column:
    """The inverse of `Column.to_json`."""
    if "axis" in stored:
        stored = stored | {"axis": axis_from_json(stored["axis"])}
    return _FAMILIES[family](**stored)


def _numbers_a_quantity(kind: str) -> int:
    return DAY if kind in TEMPORAL else 1


def _listed(condition: Any) -> list[Any]:
    return list(condition) if pd.api.types.is_list_like(condition) else [condition]


def _bounds(column: Column, condition: tuple[Any, ...]) -> list[Any]:
    """The ends of a range as numbers, with an infinity for an open end."""
    if len(condition) != 2:
        raise ValueError(f"the range for {column.name!r} must be a pair (low, high); use a list for several values")
    kind = column.kind if column.kind in TEMPORAL else "real"
    bounds = []
    for infinity, bound in zip((-math.inf, math.inf), condition, strict=True):
        if pd.isna(bound) or bound == infinity:
            bounds.append(infinity)
        else:
            bounds.append(to_numbers(pd.Series([bound], name=column.name), kind).iloc[0])
    return bounds


def _merged(intervals: Intervals) -> Intervals:
    """Sorted intervals, with those that touch joined."""
    merged: Intervals = []
    for low, high in intervals:
        if merged and merged[-1][1] == low:
            low = merged.pop()[0]
        merged.append((low, high))
    return merged
