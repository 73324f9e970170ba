"""Column types from the counts of their values, gathered over one frame or many."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from torchtt.learn.data import MAX_CATEGORIES
from torchtt.tabular.columns import Column, Levels, Numbers, Unmodelled
from torchtt.tabular.patterns.keys import never_repeats
from torchtt.tabular.quantities import numeric_column
from torchtt.tabular.values import KINDS, OBJECTS, plain, to_labels, to_numbers

MAX_COLUMNS = 2_000
_MOST_LEVELS = 1_000
_MOST_LEVELS_WITH_SINGLES = 100


@dataclass
class Inferred:
    """What the counts of a table's values say.

    Attributes:
        columns: The table's columns.
        rows: Its number of rows.
        keys: For the place of each column that may be a running key, what the column would be as one.
    """

    columns: list[Column]
    rows: int
    keys: dict[int, Unmodelled]


def infer_columns(
    frames: Iterable[pd.DataFrame],
    declared: Mapping[Any, str],
    atoms: bool,
    numeric: Callable[..., Column] = numeric_column,
) -> Inferred:
    """The columns of a table that comes in pieces.

    Args:
        frames: The pieces.
        declared: The types that the user gave, by name.
        atoms: Whether the density can give a value a mass of its own.
        numeric: Makes a column of numbers, dates or times.
    """
    tallies: list[_ValueCounts] = []
    rows = 0
    for frame in frames:
        if not tallies:
            _check(frame, declared)
            tallies = [_ValueCounts(name, declared.get(name)) for name in frame.columns]
        for tally in tallies:
            tally.add(frame[tally.name])
        rows += len(frame)
    columns = [tally.column(atoms, numeric) for tally in tallies]
    keys = {place: tally.as_identifier() for place, tally in enumerate(tallies) if tally.may_be_a_key(columns[place])}
    return Inferred(columns, rows, keys)


def _check(frame: pd.DataFrame, declared: Mapping[Any, str]) -> None:
    if frame.shape[1] > MAX_COLUMNS:
        raise ValueError(f"the table has {frame.shape[1]:,} columns and the limit is {MAX_COLUMNS:,}; keep fewer")
    for name, kind in declared.items():
        if name not in frame.columns:
            raise ValueError(f"a type is given for {name!r}, but the columns are {list(frame.columns)[:30]}")
        if kind not in KINDS:
            raise ValueError(f"the type of {name!r} must be one of {', '.join(KINDS)}; got {kind!r}")


def _natural_kind(values: pd.Series) -> str:
    """Of a column without missing values; "real" may still turn out to be "integer"."""
    found = types.infer_dtype(values)
    kinds = {
        "boolean": ["boolean"],
        "real": ["integer", "floating", "mixed-integer-float", "decimal"],
        "datetime": ["datetime64", "datetime", "date"],
        "time": ["timedelta64", "timedelta", "time"],
    }
    return next((kind for kind, names in kinds.items() if found in names), "categorical")


class _ValueCounts:
    """A column's distinct values with their counts. Past the limit on categories only its extremes are followed."""

    def __init__(self, name: Any, declared: str | None) -> None:
        self.name, self.declared, self.kind = name, declared, declared
        self.counts = pd.Series([], dtype=float)
        self.dtype: Any = float
        self.whole = True
        self.held = ""
        """What pandas calls the values of an object column."""
        self.next_key = 0

    def add(self, values: pd.Series) -> None:
        """Count one piece of the column."""
        self.dtype, values = values.dtype, values.dropna()
        if len(values) and values.dtype.kind in "iuf" and 0 <= float(values.max()) < 2**62:
            self.next_key = max(self.next_key, int(values.max()) + 1)
        if not len(values) or self.kind == "identifier":
            return
        self.held = types.infer_dtype(values) if types.is_object_dtype(values) else ""
        self.kind = self.kind or _natural_kind(values)
        numeric = self.kind not in ("categorical", "boolean")
        keys = to_numbers(values, self.kind) if numeric else to_labels(values, self.kind)
        self.whole = self.whole and numeric and bool((keys % 1 == 0).all()) and keys.abs().max() < 2**62
        if len(self.counts) > MAX_CATEGORIES:
            keys = keys[(keys < self.counts.index.min()) | (keys > self.counts.index.max())] if numeric else keys[:0]
            keys = keys.sort_values().iloc[[0, -1]] if len(keys) else keys
        if len(keys):
            counts = keys.value_counts()
            if len(self.counts):
                counts = pd.concat([self.counts, counts]).groupby(level=0, sort=False).sum()
            self.counts = counts

    def as_identifier(self) -> Unmodelled:
        return Unmodelled(plain(self.name), "identifier", str(self.dtype), self.next_key)

    def may_be_a_key(self, column: Column) -> bool:
        if self.declared or column.kind != "integer" or not isinstance(column, Numbers) or column.notation:
            return False
        counts = self.counts.sort_index()
        return self.next_key > 0 and never_repeats(counts.index.to_numpy(np.int64), counts.to_numpy())

    def column(self, atoms: bool, numeric: Callable[..., Column]) -> Column:
        """The column that the counts describe, taking whole numbers for a quantity."""
        name, dtype = plain(self.name), str(self.dtype)
        if self.kind == "identifier":
            return self.as_identifier()
        if not len(self.counts):
            return Unmodelled(name, "empty", dtype)
        if self.kind in ("categorical", "boolean"):
            return self._categories(name, dtype)
        if self.declared == "integer" and not self.whole:
            raise ValueError(f"the column {name!r} is declared integer but has fractions; declare it real")
        kind = self.declared or ("integer" if self.kind == "real" and self.whole else self.kind)
        dtype = self.held if OBJECTS.get(self.held) == ("real" if kind == "integer" else kind) else dtype
        counts = self.counts.sort_index()
        values = counts.index.to_numpy(float if kind == "real" else np.int64)
        return numeric(name, str(kind), dtype, values, counts.to_numpy(float), atoms, self.declared == "real")

    def _categories(self, name: Any, dtype: str) -> Column:
        counts = dict(zip(self.counts.index.tolist(), self.counts.tolist(), strict=True))
        if self.declared is None and len(counts) > max(20, 0.9 * sum(counts.values())):
            return Unmodelled(name, "identifier", dtype)
        if len(counts) > MAX_CATEGORIES:
            raise ValueError(
                f"the column {name!r} has more than {MAX_CATEGORIES:,} categories, which is the limit; "
                "group them, drop the column, or declare it an identifier"
            )
        frequent = sorted(counts, key=lambda label: (-counts[label], str(label)))
        kept = len(frequent)
        if kept > _MOST_LEVELS_WITH_SINGLES:
            kept = min(sum(count > 1 for count in counts.values()), _MOST_LEVELS)
        column = Levels(name, str(self.kind), dtype, sorted(frequent[:kept], key=_order), frequent[kept:])
        if isinstance(self.dtype, pd.CategoricalDtype):
            column.categories, column.ordered = (list(map(plain, self.dtype.categories)), bool(self.dtype.ordered))
            column.levels.sort(key=column.categories.index)
        return column


def _order(label: Any) -> tuple[bool, Any]:
    return isinstance(label, str), label
