"""Identifiers and empty columns, about whose values the density says nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchtt.bases import Basis, Categorical
from torchtt.tabular.columns.base import Column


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
