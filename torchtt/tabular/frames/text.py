"""Reading cells of text, and the codecs for text that is declared to hold times or booleans."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from torchtt.files.parsers import GAPS, PARSERS, clock_text, kind_of
from torchtt.tabular.frames.codecs import Codec, is_text
from torchtt.tabular.values import to_labels

_FIRST_CELLS = 20
"""So many cells are tried before a whole column is parsed, since most text is neither numbers nor dates."""


def without_gap_markers(values: pd.Series) -> pd.Series:
    """Trimmed text, in which blanks and such markers as NA and ? are gaps."""
    text = values.astype("string").str.strip()
    return text.mask(text.str.lower().isin(GAPS))


def look_like(values: pd.Series, kind: str) -> bool:
    """Whether a column's first cells are all gaps or of one kind: "number" or "date"."""
    return all(kind_of(str(cell).strip()) in (kind, "gap") for cell in values.dropna().head(_FIRST_CELLS))


def commonest(cells: pd.Series) -> str:
    """The most frequent text, which is empty if there is none."""
    return "".join(cells.mode().head(1))


@dataclass
class ClockText(Codec):
    """Text such as "09:30:00" in a column that is declared to hold times."""

    dtype: Any

    def to_plain(self, values: pd.Series) -> pd.Series:
        if not is_text(values):
            return values
        cells = without_gap_markers(values)
        times = PARSERS["clock"](pa.array(cells, pa.string(), from_pandas=True), False).to_pandas()
        if times.count() < cells.count():
            return cells
        return times.set_axis(values.index).rename(values.name)

    def from_plain(self, values: pd.Series) -> pd.Series:
        if values.dtype.kind != "m":
            return values
        return values.map(clock_text, na_action="ignore").astype(self.dtype)


@dataclass
class TruthText(Codec):
    """Text such as "yes" and "no" in a column that is declared boolean. Results are its own two words."""

    dtype: Any
    true: str
    false: str

    @classmethod
    def of(cls, values: pd.Series) -> TruthText:
        """The codec with a column's commonest word for each truth value."""
        cells = values.dropna()
        truths = to_labels(cells, "boolean").astype(bool)
        return cls(values.dtype, commonest(cells[truths]) or "true", commonest(cells[~truths]) or "false")

    def to_plain(self, values: pd.Series) -> pd.Series:
        return to_labels(values, "boolean").astype("boolean")

    def from_plain(self, values: pd.Series) -> pd.Series:
        return values.astype(object).map({True: self.true, False: self.false}).astype(self.dtype)
