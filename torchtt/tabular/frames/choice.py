"""Which codec a column gets."""

from __future__ import annotations

import datetime as dt
import uuid
import warnings

import pandas as pd
from pandas.api import types

from torchtt.tabular.frames.backing import standard_zone
from torchtt.tabular.frames.codecs import Bytes, Codec, Labels, Periods, SerialDates, UUIDs
from torchtt.tabular.frames.moments import DateText, Zoned
from torchtt.tabular.frames.number_text import NumberText
from torchtt.tabular.frames.text import ClockText, TruthText, without_gap_markers

TEXT = "text"
"""The declared type of a column that is not read as numbers, and is categories or an identifier by its counts."""
_LABEL_KINDS = ("categorical", "identifier", "boolean", TEXT)
_HELD_BY_THE_MODEL = {
    *("empty", "string", "boolean", "integer", "floating", "mixed-integer-float", "decimal"),
    *("datetime64", "datetime", "date", "timedelta64", "timedelta", "time"),
}
"""pandas' names for the values that the column types take as they are."""
_MOSTLY_NUMBERS = 0.9
_FEWEST_NUMBERS_TO_WARN = 20


def choose_codec(values: pd.Series, declared: str | None) -> Codec:
    """The codec for a column's unwrapped training values, given the type that the user declared, if any."""
    if isinstance(values.dtype, pd.IntervalDtype):
        return Labels.of(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _for_categories(values, declared)
    present = values.dropna()
    held = types.infer_dtype(present)
    if held == "bytes":
        return Bytes()
    if held == "string" and declared == "boolean":
        return TruthText.of(values)
    if held == "string" and declared == "time":
        return ClockText(values.dtype)
    if declared in _LABEL_KINDS and held in ("string", "boolean", "integer", "floating", "empty"):
        return Codec()
    if declared in _LABEL_KINDS:
        return Labels.of(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        return Periods(values.dtype)
    if held == "period":
        return Periods(pd.PeriodDtype(present.iloc[0].freq))
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return Zoned(values.dt.tz)
    if held == "datetime" and (zone := _first_zone(present)):
        return Zoned(standard_zone(zone), as_objects=True)
    if held in ("string", "mixed", "mixed-integer") and (codec := _for_text(values, declared)):
        return codec
    if declared == "datetime":
        return SerialDates()
    if held in _HELD_BY_THE_MODEL or declared is not None:
        return Codec()
    if all(isinstance(value, uuid.UUID) for value in present):
        return UUIDs()
    return Labels.of(values)


def _for_categories(values: pd.Series, declared: str | None) -> Codec:
    if declared is None or declared in _LABEL_KINDS:
        return Labels.of(values)
    return choose_codec(values.astype(object).infer_objects(), declared)


def _for_text(values: pd.Series, declared: str | None) -> Codec | None:
    if declared in (None, "datetime") and (dates := DateText.of(values)):
        return dates
    if declared in (None, "real", "integer") and (numbers := NumberText.of(values)):
        return numbers
    if declared is None:
        _warn_of_words_among_numbers(values)
    return None


def _first_zone(moments: pd.Series) -> dt.tzinfo | None:
    return next((moment.tzinfo for moment in moments if moment.tzinfo), None)


def _warn_of_words_among_numbers(values: pd.Series) -> None:
    cells = without_gap_markers(values.head(10_000)).dropna().drop_duplicates()
    words = cells[~cells.str.fullmatch(r"[-+]?[\d.,]+")]
    if len(cells) >= _FEWEST_NUMBERS_TO_WARN and 0 < len(words) <= (1 - _MOSTLY_NUMBERS) * len(cells):
        warnings.warn(
            f"the column {values.name!r} is read as text, since {words.iloc[0]!r} is no number; "
            "mark such cells as missing, or declare the column categorical",
            stacklevel=2,
        )
