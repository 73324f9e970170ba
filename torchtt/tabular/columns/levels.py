"""A column with a list of values."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchtt.bases import Basis, Categorical
from torchtt.tabular.columns.base import Column, Intervals, as_list, merged, numbers_in_a_quantity, range_ends
from torchtt.tabular.patterns.axis import MonotoneMap, Stretch
from torchtt.tabular.patterns.steps import find_decimals
from torchtt.tabular.values import DAY, TEMPORAL, from_numbers, to_labels, to_numbers

OTHER = "(other)"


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

    def _scale(self) -> MonotoneMap:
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
        return self._step / numbers_in_a_quantity(self.kind)

    def quantities(self, cells: np.ndarray) -> np.ndarray:
        return self._numbers(cells) / numbers_in_a_quantity(self.kind)

    def nearest_cells(self, quantities: np.ndarray) -> np.ndarray:
        numbers, step = quantities * numbers_in_a_quantity(self.kind), self._step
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
            low, high = range_ends(self, condition)
            codes = [code for code, level in enumerate(self.levels) if low <= level <= high]
        else:
            found = self.variable(self.read(pd.Series(as_list(condition), dtype=object, name=self.name))[0])
            if (found == len(self.levels)).any() or (np.isnan(found).any() and not self.numeric):
                raise ValueError(f"{self.name!r} has no separate category {condition!r}; it has {self.labels()[:20]}")
            codes = np.unique(found[~np.isnan(found)]).tolist()
        return merged([(code - 1, code) for code in codes])

    def note(self) -> str:
        if len(self.levels) == 1 and not self.rare:
            return f"constant: {self.labels()[0]}"
        if self.rare:
            return f"{len(self.levels)} values, and {len(self.rare)} rare ones pooled"
        return f"{len(self.levels)} values"
