"""A fitted table: its columns and the density over them, with every query on plain pandas frames."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchtt.bases.base import whole_number
from torchtt.density import Density
from torchtt.tabular import answers
from torchtt.tabular.schema import Schema


@dataclass
class TableModel:
    """The joint distribution of a table's columns. Frames are matched to it by their column names.

    Attributes:
        schema: The table's columns.
        density: The density over the variables that stand for them.
    """

    schema: Schema
    density: Density

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], density: Density) -> Self:
        """The inverse of :meth:`to_stored`. Keys that it did not write are ignored."""
        schema = Schema.from_json(stored["schema"])
        if len(schema.columns) != density.d:
            raise ValueError("it has another number of columns than of variables")
        return cls(schema, density)

    def to_stored(self) -> dict[str, Any]:
        """Everything but the density, as JSON values."""
        return {"schema": self.schema.to_json()}

    def relations_in_words(self) -> list[str]:
        """One sentence for each relation between columns."""
        return []

    def summary(self) -> pd.DataFrame:
        """Each column's type, dtype and note."""
        return self.schema.summary()

    def encode(self, frame: pd.DataFrame, complete: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The density's rows (n, density.d), and whether each cell (n, columns) is new or breaks a relation."""
        x, terms = self.schema.encode(frame, complete)
        return x, np.isinf(terms)

    @torch.no_grad()
    def log_density(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's log-density over its observed cells. A new category counts as half a training row."""
        x, terms = self.schema.encode(frame, complete=True)
        unseen = math.log(0.5 / self.schema.rows) if self.schema.rows else -math.inf
        return self.density.log_prob(x).double().numpy() + np.where(np.isinf(terms), unseen, terms).sum(1)

    def sample(self, n: int, given: Mapping[Any, Any], gaps: bool, rng: np.random.Generator) -> pd.DataFrame:
        """n new rows that meet the conditions in ``given``, with empty cells if ``gaps``."""
        if gaps:
            raise NotImplementedError("gaps cannot be drawn yet")
        evidence = np.tile(self.schema.evidence(given), (whole_number("n", n, 0), 1))
        frame = self.schema.decode(self.density.impute(evidence, seed_from(rng)).double().numpy(), rng)
        for name, value in given.items():
            if not pd.isna(value):
                frame[name] = self.schema.columns[self.schema.index(name)].typed(value).repeat(n).array
        return frame

    def fill(self, frame: pd.DataFrame, strategy: str, rng: np.random.Generator) -> dict[Any, pd.Series]:
        """For each column with gaps that the model can fill, one value for each gap, from the top down."""
        x = self.schema.encode(frame)[0]
        drawn = self.density.impute(x, seed_from(rng)).double().numpy() if strategy == "draw" else None
        values = {}
        for name in frame.columns:
            variable, gaps = self.schema.index(name), frame[name].isna().to_numpy()
            column = self.schema.columns[variable]
            if not gaps.any() or column.kind in ("identifier", "empty"):
                continue
            if drawn is None:
                values[name] = self.point_estimates(frame[gaps], name, strategy == "median", rng)
            else:
                values[name] = column.draws(drawn[gaps, variable], rng)
        return values

    def _about(self, frame: pd.DataFrame, name: Any) -> tuple[Any, ...]:
        variable = self.schema.index(name)
        target = self.schema.columns[variable]
        x = self.schema.encode(frame.drop(columns=target.name, errors="ignore"))[0]
        return self.density, target, variable, x

    def point_estimates(self, frame: pd.DataFrame, name: Any, median: bool, rng: np.random.Generator) -> pd.Series:
        """A column's mean or median, or its most likely category, given each row's other cells."""
        density, column, variable, x = self._about(frame, name)
        return column.decode(answers.point_estimates(density, column, variable, x, median), rng)

    def probabilities(self, frame: pd.DataFrame, name: Any) -> pd.DataFrame:
        """The probabilities of a column's categories, or of ten ranges, given each row's other cells."""
        return answers.probabilities(*self._about(frame, name))

    def quantiles(self, frame: pd.DataFrame, name: Any, levels: Sequence[float]) -> pd.DataFrame:
        """Quantiles of a column given each row's other cells, one column for each level."""
        return answers.quantiles(*self._about(frame, name), levels=levels)  # type: ignore[misc]

    def probability(self, event: Mapping[Any, Any], given: Mapping[Any, Any]) -> float:
        """The probability that every column of ``event`` meets its condition, given those in ``given``."""
        return answers.event_probability(self.density, self.schema, event, given)


def seed_from(rng: np.random.Generator) -> int:
    """A seed for torch's draws."""
    return int(rng.integers(2**31))
