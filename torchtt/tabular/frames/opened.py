"""A table that was given to a fitted estimator, on both sides of the boundary."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from torchtt.tabular.frames.containers import Container, open_table
from torchtt.tabular.frames.format import FrameFormat


@dataclass
class OpenedTable:
    """The input of one query, and the ways to answer in its terms.

    Attributes:
        frame: The input as a pandas frame, with its own names, index and dtypes.
        container: What held it.
        plain: The same columns in the same order, as the model takes them.
        trained: The format of the training table.
    """

    frame: pd.DataFrame
    container: Container
    plain: pd.DataFrame
    trained: FrameFormat

    @classmethod
    def of(cls, table: Any, trained: FrameFormat) -> Self:
        """Match a table's columns to the training table's: by name if both have names, and else by position.

        Raises:
            ValueError: If a name is unknown, or columns without names differ in number.
        """
        frame, container = open_table(table)
        if container.has_names and trained.container.has_names:
            return cls(frame, container, trained.to_plain(frame), trained)
        if frame.shape[1] != len(trained.columns):
            raise ValueError(
                f"X has {frame.shape[1]} features, but TableDensity is expecting {len(trained.columns)} features "
                "as input"
            )
        return cls(frame, container, trained.to_plain(frame.set_axis(trained.names, axis=1)), trained)

    def fingerprint(self) -> int:
        """A number that follows from the cells and the index alone, and is the same in every process."""
        in_fixed_order = self.plain[sorted(self.plain.columns, key=str)]
        # pandas cannot hash long doubles.
        in_fixed_order = in_fixed_order.astype(dict.fromkeys(in_fixed_order.select_dtypes(np.longdouble), float))
        labels = pd.Series(self.frame.index.to_flat_index().map(str))
        digest = hashlib.sha256()
        for part in (in_fixed_order, labels):
            digest.update(pd.util.hash_pandas_object(part, index=False).to_numpy().tobytes())
        return int.from_bytes(digest.digest()[:8])

    def filled(self, fillings: Mapping[Any, pd.Series]) -> pd.DataFrame:
        """A copy of `frame` with the model's values, which are given by plain name, in each column's gaps."""
        frame = self.frame.copy()
        for place, name in enumerate(self.plain.columns):
            if name in fillings:
                gaps = self.plain[name].isna().to_numpy()
                values = self.trained.by_plain_name[name].filled(frame.iloc[:, place], gaps, fillings[name])
                frame.isetitem(place, values)
        return frame

    def like_input(self, cells: pd.DataFrame) -> Any:
        """One value for each cell, given by plain name, as a table with the input's kind, names and index."""
        ordered = cells[list(self.plain.columns)]
        return self.container.table(ordered.set_axis(self.frame.columns, axis=1).set_axis(self.frame.index))

    def answers(self, answers: pd.DataFrame) -> Any:
        """A frame with one row for each of the input's, in the input's kind and with its index."""
        return self.container.answers(answers.set_axis(self.frame.index))
