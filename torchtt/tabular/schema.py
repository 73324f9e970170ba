"""All columns of a table together: frames to cells, and back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtt.density import Density
from torchtt.tabular.columns import Column, Levels, Numbers, column_from_json
from torchtt.tabular.values import plain


@dataclass
class Schema:
    """A table's columns.

    Attributes:
        columns: The columns, in the order of the training table.
        rows: The number of training rows.
    """

    columns: Sequence[Column]
    rows: int

    @classmethod
    def of_model(cls, model: Density) -> Schema:
        """For a model that was fitted to an array: its variables, named by their numbers."""
        columns: list[Column] = []
        for variable, basis in enumerate(model.bases):
            if basis.discrete:
                columns.append(Levels(str(variable), "integer", "int64", list(range(basis.size))))
            else:
                columns.append(Numbers(str(variable), "real", "float64"))
        return cls(columns, 0)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Schema:
        """The inverse of `to_json`."""
        return cls([column_from_json(*column) for column in stored["columns"]], stored["rows"])

    def to_json(self) -> dict[str, Any]:
        """The schema as JSON values."""
        return {"columns": [column.to_json() for column in self.columns], "rows": self.rows}

    @property
    def names(self) -> list[Any]:
        """The columns' names."""
        return [column.name for column in self.columns]

    def __iter__(self) -> Iterator[Column]:
        return iter(self.columns)

    def index(self, name: Any) -> int:
        """The place of a column.

        Raises:
            ValueError: If there is no column of that name.
        """
        if plain(name) not in self.names:
            raise ValueError(f"unknown column {name!r}; the columns are {self.names[:30]}")
        return self.names.index(plain(name))

    def read(self, frame: pd.DataFrame, complete: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A frame's cells (n, columns), NaN for what is absent, and whether each value is new to its column.

        Raises:
            ValueError: If the frame has an unknown column, or lacks one although it must be `complete`.
        """
        cells = np.full((len(frame), len(self.columns)), math.nan)
        new = np.zeros(cells.shape, dtype=bool)
        places = {name: place for place, name in enumerate(self.names)}
        given = list(map(plain, frame.columns))
        if complete and (absent := [name for name in self.names if name not in set(given)]):
            raise ValueError(
                f"the table lacks the columns {absent[:10]}; add them, filled with NaN if they are unknown"
            )
        for position, name in enumerate(given):
            place = places[name] if name in places else self.index(name)
            cells[:, place], new[:, place] = self.columns[place].read(frame.iloc[:, position])
            if len(frame) >= 10 and new[:, place].mean() > 0.5:
                example = plain(frame.iloc[int(new[:, place].argmax()), position])
                warnings.warn(f"most values of {name!r}, such as {example!r}, were not seen in training", stacklevel=3)
        return cells, new

    def encode(self, frame: pd.DataFrame, complete: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The columns' variables (n, columns), and each cell's extra log-density term, which is -inf if it is new."""
        cells, new = self.read(frame, complete)
        return to_variables(self.columns, cells), np.where(new, -math.inf, log_shares(self.columns, cells))

    def summary(self) -> pd.DataFrame:
        """Each column's type, dtype and note."""
        cells = [(column.kind, column.dtype, column.note()) for column in self]
        return pd.DataFrame(cells, pd.Index(self.names, name="column"), ["type", "dtype", "note"])


def to_variables(columns: Sequence[Column], cells: np.ndarray) -> np.ndarray:
    """Cells (n, columns) as rows of the density."""
    return np.stack([column.variable(own) for column, own in zip(columns, cells.T, strict=True)], axis=1)


def log_shares(columns: Sequence[Column], cells: np.ndarray) -> np.ndarray:
    """What each cell adds to the log-density of its row's variables."""
    return np.stack([column.log_share(own) for column, own in zip(columns, cells.T, strict=True)], axis=1)
