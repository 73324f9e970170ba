"""All columns of a table together: frames to a model's rows, and back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtt.density import Density
from torchtt.tabular.columns import FAMILIES, Column, Levels, Numbers
from torchtt.tabular.values import plain


@dataclass
class Schema:
    columns: Sequence[Column]
    rows: int
    """The number of training rows."""

    @classmethod
    def of_model(cls, model: Density) -> Schema:
        """For a model that was fitted to an array: its variables, named by their numbers."""
        columns = [
            Levels(str(v), "integer", "int64", list(range(basis.size)))
            if basis.discrete
            else Numbers(str(v), "real", "float64")
            for v, basis in enumerate(model.bases)
        ]
        return cls(columns, 0)

    @classmethod
    def from_json(cls, plain: Mapping[str, Any]) -> Schema:
        return cls([FAMILIES[family](**fields) for family, fields in plain["columns"]], plain["rows"])

    def to_json(self) -> dict[str, Any]:
        return {"columns": [(type(column).__name__, asdict(column)) for column in self.columns], "rows": self.rows}

    @property
    def names(self) -> list[Any]:
        return [column.name for column in self.columns]

    def __iter__(self) -> Iterator[Column]:
        return iter(self.columns)

    def index(self, name: Any) -> int:
        if plain(name) not in self.names:
            raise ValueError(f"unknown column {name!r}; the columns are {self.names[:30]}")
        return self.names.index(plain(name))

    def encode(self, frame: pd.DataFrame, complete: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The model's rows (n, d), NaN for what is absent or new, and each cell's extra log-density term."""
        x, terms = (np.full((len(frame), len(self.columns)), math.nan), np.zeros((len(frame), len(self.columns))))
        places = {name: place for place, name in enumerate(self.names)}
        given = list(map(plain, frame.columns))
        if complete and (absent := [name for name in self.names if name not in set(given)]):
            raise ValueError(
                f"the table lacks the columns {absent[:10]}; add them, filled with NaN if they are unknown"
            )
        for position, name in enumerate(given):
            place = places[name] if name in places else self.index(name)
            x[:, place], terms[:, place] = self.columns[place].encode(frame.iloc[:, position])
            new = np.isinf(terms[:, place])
            if len(frame) >= 10 and new.mean() > 0.5:
                example = frame.iloc[int(new.argmax()), position]
                warnings.warn(
                    f"most values of {name!r}, such as {plain(example)!r}, were not seen in training", stacklevel=3
                )
        return x, terms

    def training_rows(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.stack([column.spread(codes, rng) for column, codes in zip(self, x.T, strict=True)], 1)

    def decode(self, x: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        return pd.DataFrame({column.name: column.draws(codes, rng) for column, codes in zip(self, x.T, strict=True)})

    def evidence(self, given: Mapping[Any, Any]) -> np.ndarray:
        """One row of the model from values that it must know."""
        x, terms = self.encode(
            pd.DataFrame({name: pd.Series([value], dtype=object) for name, value in given.items()}, [0])
        )
        for column, term in zip(self, terms[0], strict=True):
            if isinstance(column, Levels) and math.isinf(term):
                raise ValueError(
                    f"cannot condition on {column.name} = {given[column.name]!r}, which has probability zero; "
                    f"the values seen in training include {column.labels()[:20]}"
                )
        return x[0]

    def summary(self) -> pd.DataFrame:
        cells = [(column.kind, column.dtype, column.note()) for column in self]
        return pd.DataFrame(cells, pd.Index(self.names, name="column"), ["type", "dtype", "note"])
