"""What every kind of column provides, and the conditions that they share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from torchtt.bases import Basis
from torchtt.learn import Continuous
from torchtt.tabular.values import DAY, TEMPORAL, to_numbers

Intervals = list[tuple[float, float]]
"""Disjoint intervals (low, high] of a density's variable."""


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


def numbers_in_a_quantity(kind: str) -> int:
    """How many of a column's own numbers make a quantity of 1. Dates and times count days."""
    return DAY if kind in TEMPORAL else 1


def as_list(condition: Any) -> list[Any]:
    """The values of a condition that is one value or several."""
    return list(condition) if pd.api.types.is_list_like(condition) else [condition]


def range_ends(column: Column, condition: tuple[Any, ...]) -> list[Any]:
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


def merged(intervals: Intervals) -> Intervals:
    """Sorted intervals, with those that touch joined."""
    merged: Intervals = []
    for low, high in intervals:
        if merged and merged[-1][1] == low:
            low = merged.pop()[0]
        merged.append((low, high))
    return merged
