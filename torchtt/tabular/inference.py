"""Column types from the counts of their values, gathered over one frame or many."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from torchtt.learn.data import MAX_CATEGORIES
from torchtt.tabular.columns import Column, Levels, Numbers, Unmodelled
from torchtt.tabular.values import KINDS, OBJECTS, TEMPORAL, plain, to_labels, to_numbers

MAX_COLUMNS = 2_000
_MOST_LEVELS = 1_000
_MOST_LEVELS_WITH_SINGLES = 100
_MOST_NUMERIC_LEVELS = 32
_MOST_ATOMS = 100
_MOST_DECIMALS = 8
_MICROSECONDS_A_DAY = 86_400 * 10**6
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"


def infer_columns(frames: Iterable[pd.DataFrame], declared: Mapping[Any, str], atoms: bool) -> tuple[list[Column], int]:
    """The columns of a table that comes in pieces, and its number of rows."""
    tallies: list[_Tally] = []
    rows = 0
    for frame in frames:
        if not tallies:
            _check(frame, declared)
            tallies = [_Tally(name, declared.get(name)) for name in frame.columns]
        for tally in tallies:
            tally.add(frame[tally.name])
        rows += len(frame)
    return [tally.column(atoms) for tally in tallies], rows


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
    if found == "string" and values.head(20).str.fullmatch(_ISO_DATE).all():
        return "datetime" if pd.to_datetime(values, errors="coerce", format="ISO8601").notna().all() else "categorical"
    kinds = {
        "boolean": ["boolean"],
        "real": ["integer", "floating", "mixed-integer-float", "decimal"],
        "datetime": ["datetime64", "datetime", "date"],
        "time": ["timedelta64", "timedelta", "time"],
    }
    return next((kind for kind, names in kinds.items() if found in names), "categorical")


class _Tally:
    """A column's distinct values with their counts. Past the limit on categories only its extremes are followed."""

    def __init__(self, name: Any, declared: str | None) -> None:
        self.name, self.declared, self.kind = name, declared, declared
        self.counts = pd.Series([], dtype=float)
        self.dtype: Any = float
        self.whole = True
        self.held = ""
        """What pandas calls the values of an object column."""

    def add(self, values: pd.Series) -> None:
        self.dtype, values = values.dtype, values.dropna()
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
            self.counts = (
                pd.concat([self.counts, counts]).groupby(level=0, sort=False).sum() if len(self.counts) else counts
            )

    def column(self, atoms: bool) -> Column:
        name, dtype = plain(self.name), str(self.dtype)
        if self.kind == "identifier" or not len(self.counts):
            return Unmodelled(name, "identifier" if self.kind == "identifier" else "empty", dtype)
        if self.kind in ("categorical", "boolean"):
            return self._categories(name, dtype)
        if self.declared == "integer" and not self.whole:
            raise ValueError(f"the column {name!r} is declared integer but has fractions; declare it real")
        kind = self.declared or ("integer" if self.kind == "real" and self.whole else self.kind)
        dtype = self.held if OBJECTS.get(self.held) == ("real" if kind == "integer" else kind) else dtype
        counts = self.counts.sort_index()
        values = counts.index.to_numpy(float if kind == "real" else np.int64)
        return _numeric(name, str(kind), dtype, values, counts.to_numpy(float), atoms, self.declared == "real")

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
        kept = (
            len(frequent) if len(frequent) <= _MOST_LEVELS_WITH_SINGLES else sum(count > 1 for count in counts.values())
        )
        kept = min(kept, _MOST_LEVELS)
        column = Levels(name, str(self.kind), dtype, sorted(frequent[:kept], key=_order), frequent[kept:])
        if isinstance(self.dtype, pd.CategoricalDtype):
            column.categories, column.ordered = (list(map(plain, self.dtype.categories)), bool(self.dtype.ordered))
            column.levels.sort(key=column.categories.index)
        return column


def _order(label: Any) -> tuple[bool, Any]:
    return isinstance(label, str), label


def _numeric(
    name: Any, kind: str, dtype: str, values: np.ndarray, counts: np.ndarray, atoms: bool, smooth: bool
) -> Column:
    """From sorted distinct values. ``smooth`` forbids reading a few repeated values as a list."""
    # The share of values seen once estimates the chance that the next one is new.
    complete = (counts == 1).sum() <= 0.01 * counts.sum() and counts.mean() >= 5
    if len(values) == 1 or (len(values) <= _MOST_NUMERIC_LEVELS and complete and not smooth):
        return Levels(name, kind, dtype, values.tolist())
    column = Numbers(name, kind, dtype)
    if kind != "real":
        column.step = int(np.gcd.reduce(np.diff(values))) if kind in TEMPORAL or len(values) >= 10 else 1
        column.origin = int(values[0]) if abs(int(values[0])) > 2**40 else int(values[0]) % column.step
    elif not smooth:
        column.decimals = _decimals(values, dtype)
    units = column.units(pd.Series(values))
    column.atoms = _spikes(units, counts, bool(column.step)) if atoms else []
    limits = _limits(kind, dtype, values, column.step)
    lower, upper = ((limit - column.origin) / (column.step or 1) for limit in limits)
    lower, upper = column.values_within(lower, upper)
    # A mass at an end is a cap.
    column.lower = float(units[0] if units[0] in column.atoms else lower)
    column.upper = float(units[-1] if units[-1] in column.atoms else upper)
    return column


def _decimals(values: np.ndarray, dtype: str) -> int | None:
    """The fewest that write every value exactly, if that takes clearly fewer digits than the dtype has."""
    kind = np.float32 if "32" in dtype else np.float64
    for decimals in range(1, _MOST_DECIMALS + 1):
        if np.abs(values).max() >= 10.0 ** (np.finfo(kind).precision - 1 - decimals):
            break
        if (values.round(decimals).astype(kind) == values.astype(kind)).all():
            return decimals
    return None


def _limits(kind: str, dtype: str, values: np.ndarray, step: int) -> tuple[Any, Any]:
    """What the dtype can hold, narrowed to the sign that all values share."""
    if dtype == "time":
        return 0, _MICROSECONDS_A_DAY - 1
    held = types.pandas_dtype(object if dtype in OBJECTS else dtype)
    number = getattr(held, "numpy_dtype", held)
    low, high = (-(2**62), 2**62) if step else (-1e300, 1e300)
    if kind == "datetime":
        reach = 9 * 10**15 if "ns" in dtype else 6 * 10**16
        return min(-reach, int(values[0])), max(reach, int(values[-1]))
    if isinstance(number, np.dtype) and number.kind in "iuf":
        info: Any = np.finfo(number) if number.kind == "f" else np.iinfo(number)
        low, high = max(low, float(info.min)), min(high, float(info.max))
    if values[0] >= 0:
        low = 0 if values[0] == 0 else 1 if step else values[0] / 2
    if values[-1] <= 0:
        high = 0 if values[-1] == 0 else -1 if step else values[-1] / 2
    return low, high


def _spikes(values: np.ndarray, counts: np.ndarray, on_grid: bool) -> list[float]:
    """Values far more frequent than their neighbours. Small ones count only in a column that has a large one."""
    total = counts.sum()
    places = np.flatnonzero(counts >= max(8, total / 2000))
    around = places[:, None] + np.array([-2, -1, 1, 2])
    inside = (around >= 0) & (around < len(values))
    around = around.clip(0, len(values) - 1)
    near = inside & (np.abs(values[around] - values[places, None]) <= 2) if on_grid else inside
    neighbours = (counts[around] * near).sum(1) / inside.sum(1)
    places = places[counts[places] > 3 * neighbours + 5]
    if counts[places].max(initial=0) < 0.01 * total:
        return []
    return values[places[np.argsort(-counts[places], kind="stable")[:_MOST_ATOMS]]].tolist()
