"""How each column of a table becomes one variable of a model, and back."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchtt.bases import Basis, Categorical, Spline
from torchtt.tabular.values import TEMPORAL, from_numbers, to_labels, to_numbers

Intervals = list[tuple[float, float]]
"""Disjoint intervals (low, high] of a model's variable."""
OTHER = "(other)"


@dataclass
class Column(ABC):
    name: Any
    kind: str
    dtype: str

    @abstractmethod
    def encode(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The model's values, NaN where nothing is known, and a term to add to each row's log-density.

        The term is -inf for a value that the model has never seen.
        """

    @abstractmethod
    def decode(self, codes: np.ndarray, rng: np.random.Generator) -> pd.Series: ...

    def draws(self, codes: np.ndarray, rng: np.random.Generator) -> pd.Series:
        """Like :meth:`decode`, for values that should pass for the column's own."""
        return self.decode(codes, rng)

    @abstractmethod
    def basis(self, sample: np.ndarray) -> Basis | None:
        """None leaves a continuous variable's basis to the learner."""

    @abstractmethod
    def note(self) -> str: ...

    def typed(self, value: Any) -> pd.Series:
        """One value, perhaps given as text, in the column's dtype."""
        return pd.Series([value])

    def label(self, code: float) -> str:
        """The text for a place on the model's axis."""
        return ""

    def spread(self, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The values to train on."""
        return codes

    def intervals(self, condition: Any) -> Intervals:
        raise ValueError(f"the column {self.name!r} is {self.kind}, so the model says nothing about its values")


@dataclass
class Unmodelled(Column):
    """An identifier, whose samples are fresh labels, or a column that had no values in training."""

    def encode(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(values)), np.zeros(len(values))

    def decode(self, codes: np.ndarray, rng: np.random.Generator) -> pd.Series:
        if self.kind == "empty":
            return pd.Series(index=range(len(codes)), dtype=self.dtype)
        numbers = pd.Series(np.arange(len(codes)))
        numeric = pd.api.types.is_numeric_dtype(pd.api.types.pandas_dtype(self.dtype))
        return numbers if numeric else f"{self.name}-" + numbers.astype(str)

    def basis(self, sample: np.ndarray) -> Basis:
        return Categorical(1)

    def note(self) -> str:
        return "not modelled"


@dataclass
class Levels(Column):
    """A column with a list of values: categories, booleans, or a few repeated numbers or dates in their order.

    The ``rare`` values share one more code, within which they are equally likely.
    """

    levels: list[Any]
    rare: list[Any] = field(default_factory=list)
    categories: list[Any] | None = None
    """Those of a pandas categorical dtype, with ``ordered``."""
    ordered: bool = False

    @property
    def numeric(self) -> bool:
        return self.kind not in ("categorical", "boolean")

    def _places(self, values: pd.Series) -> np.ndarray:
        """Each value's place in levels and rare values; NaN if it is missing, and -1 if it is new."""
        keys = to_numbers(values, self.kind) if self.numeric else to_labels(values, self.kind)
        places, distinct = pd.factorize(keys)
        known = {label: place for place, label in enumerate(self.levels + self.rare)}
        # A file may hold as a number what training held as text, or the reverse.
        known = {str(label): place for label, place in known.items()} | known
        found = [known.get(label, known.get(str(label), -1)) for label in distinct.tolist()]
        return np.array([*found, math.nan], dtype=float)[places]

    def typed(self, value: Any) -> pd.Series:
        return self._typed([(self.levels + self.rare)[int(self._places(pd.Series([value]))[0])]])

    def label(self, code: float) -> str:
        labels = self.labels()
        return str(labels[int(code)]) if 0 <= code < len(labels) else ""

    def encode(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        codes = self._places(values)
        terms = np.where(codes == -1, -math.inf, -math.log(len(self.rare) or 1) * (codes >= len(self.levels)))
        return np.where(codes == -1, math.nan, np.minimum(codes, len(self.levels))), terms

    def decode(self, codes: np.ndarray, rng: np.random.Generator) -> pd.Series:
        places = codes.astype(int) + (codes == len(self.levels)) * rng.integers(len(self.rare) or 1, size=len(codes))
        return self._typed(self.levels + self.rare).take(places).reset_index(drop=True)

    def _typed(self, labels: list[Any]) -> pd.Series:
        if self.numeric:
            return from_numbers(np.array(labels), self.kind, self.dtype)
        if self.categories is not None:
            return pd.Series(pd.Categorical(labels, self.categories, self.ordered))
        return pd.Series(labels, dtype=object).astype(self.dtype)

    def labels(self) -> list[Any]:
        """One for each code."""
        return self._typed(self.levels).tolist() + [OTHER] * bool(self.rare)

    def basis(self, sample: np.ndarray) -> Basis:
        return Categorical(len(self.levels) + bool(self.rare))

    def intervals(self, condition: Any) -> Intervals:
        if isinstance(condition, tuple):
            if not self.numeric:
                raise ValueError(f"{self.name!r} is {self.kind} and has no ranges; give a value or a list of values")
            low, high = _bounds(self, condition)
            codes = [code for code, level in enumerate(self.levels) if low <= level <= high]
        else:
            found, terms = self.encode(pd.Series(_listed(condition), dtype=object, name=self.name))
            if (found == len(self.levels)).any() or (np.isnan(found).any() and not self.numeric):
                raise ValueError(f"{self.name!r} has no separate category {condition!r}; it has {self.labels()[:20]}")
            codes = sorted(set(found[terms == 0].tolist()))
        return _merged([(code - 1, code) for code in codes])

    def note(self) -> str:
        if len(self.levels) == 1 and not self.rare:
            return f"constant: {self.labels()[0]}"
        return f"{len(self.levels)} values" + (f", and {len(self.rare)} rare ones pooled" if self.rare else "")


@dataclass
class Numbers(Column):
    """Reals as they are. Whole numbers, dates and times as counts of ``step`` from ``origin``.

    ``atoms`` have a mass of their own, and results stay within ``lower`` and ``upper``; all three are in the
    model's units.
    """

    origin: int = 0
    step: int = 0
    """0 for reals."""
    atoms: list[float] = field(default_factory=list)
    lower: float = -sys.float_info.max
    upper: float = sys.float_info.max
    decimals: int | None = None
    """For reals that were recorded to a fixed number of them."""

    @property
    def _cell(self) -> float:
        """The width, in the model's units, of the interval that one value stands for."""
        return 1.0 if self.step else 0.0 if self.decimals is None else 10.0**-self.decimals

    def units(self, numbers: pd.Series) -> np.ndarray:
        if not self.step:
            return numbers.to_numpy(float, na_value=math.nan)
        # Subtracting first keeps the last digits of values beyond 2**53, unless it would overflow.
        values = numbers.to_numpy(float, na_value=math.nan)
        near = np.abs(values - self.origin) < 2.0**62
        offsets = (numbers.where(near, self.origin) - self.origin).to_numpy(float)
        return np.where(near, offsets, values - self.origin) / self.step

    def encode(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        return self.units(to_numbers(values, self.kind)), np.zeros(len(values))

    def typed(self, value: Any) -> pd.Series:
        numbers = to_numbers(pd.Series([value], name=self.name), self.kind)
        return from_numbers(np.array(numbers.tolist()), "real" if numbers.iloc[0] % 1 else self.kind, self.dtype)

    def label(self, code: float) -> str:
        number = code * (self.step or 1) + self.origin
        if self.kind in TEMPORAL:
            return str(self.decode(np.array([code]), np.random.default_rng(0)).iloc[0]).removesuffix(" 00:00:00")
        return f"{number:.10g}"

    def spread(self, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each value is spread over its cell, so that the density at a whole number is its probability."""
        if not self._cell:
            return codes
        return np.where(np.isin(codes, self.atoms), codes, codes + self._cell * rng.uniform(-0.5, 0.5, len(codes)))

    def draws(self, codes: np.ndarray, rng: np.random.Generator) -> pd.Series:
        # Adding 0 turns -0.0 into 0.0.
        return self.decode(codes if self.decimals is None else codes.round(self.decimals) + 0.0, rng)

    def values_within(self, low: float, high: float) -> tuple[float, float]:
        """The first and last value that the column can take in a range."""
        if self.step:
            return np.ceil(low), np.floor(high)
        if self.decimals is None:
            return low, high
        # The margin is for bounds such as 0.07, which is 7.000000000000001 hundredths, or came through float32.
        scale, margin = 10.0**self.decimals, 0.01
        return float(np.ceil(low * scale - margin)) / scale, float(np.floor(high * scale + margin)) / scale

    def decode(self, codes: np.ndarray, rng: np.random.Generator) -> pd.Series:
        codes = codes.clip(self.lower, self.upper)
        numbers = codes.round().astype(np.int64) * self.step + self.origin if self.step else codes
        return from_numbers(numbers, self.kind, self.dtype)

    def basis(self, sample: np.ndarray) -> Basis | None:
        smooth = sample[~np.isin(sample, self.atoms) & ~np.isnan(sample)]
        intervals = min(32, max(2, round(2 * len(smooth) ** 0.25)))
        return Spline.from_data(smooth, intervals, self.atoms) if self.atoms else None

    def intervals(self, condition: Any) -> Intervals:
        found = []
        for bounds in [condition] if isinstance(condition, tuple) else [(value, value) for value in _listed(condition)]:
            low, high = (
                bound if math.isinf(bound) else float(self.units(pd.Series([bound]))[0])
                for bound in _bounds(self, bounds)
            )
            low, high = self.values_within(low, high)
            if max(low, self.lower) <= min(high, self.upper):
                # Mass beyond a limit is reported at the limit.
                low, high = -math.inf if low <= self.lower else low, math.inf if high >= self.upper else high
                found.append((min(low - self._cell / 2, math.nextafter(low, -math.inf)), high + self._cell / 2))
        return _merged(sorted(set(found)))

    def note(self) -> str:
        shown = ", ".join(map(str, self.decode(np.array(self.atoms[:3]), np.random.default_rng(0)).tolist()))
        more = f" and {len(self.atoms) - 3} more" if len(self.atoms) > 3 else ""
        notes = [] if self.decimals is None else [f"rounded to {self._cell:.{self.decimals}f}"]
        return "; ".join(notes + [f"own mass at {shown}{more}"] * bool(self.atoms))


def _listed(condition: Any) -> list[Any]:
    return list(condition) if pd.api.types.is_list_like(condition) else [condition]


def _bounds(column: Column, condition: tuple[Any, ...]) -> list[Any]:
    if len(condition) != 2:
        raise ValueError(f"the range for {column.name!r} must be a pair (low, high); use a list for several values")
    kind = column.kind if column.kind in TEMPORAL else "real"
    return [
        side * math.inf
        if pd.isna(bound) or bound == side * math.inf
        else to_numbers(pd.Series([bound], name=column.name), kind).iloc[0]
        for side, bound in zip((-1, 1), condition, strict=True)
    ]


def _merged(intervals: Intervals) -> Intervals:
    merged: Intervals = []
    for low, high in intervals:
        merged.append((merged.pop()[0] if merged and merged[-1][1] == low else low, high))
    return merged


FAMILIES = {family.__name__: family for family in (Unmodelled, Levels, Numbers)}
