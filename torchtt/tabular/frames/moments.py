"""Codecs for dates that are held as ISO text or have a time zone."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtt.tabular.frames.codecs import Codec, is_text
from torchtt.tabular.frames.text import commonest, look_like, without_gap_markers

_ISO_DATE = re.compile(
    r"\d{4}-\d\d-\d\d(?:(?P<separator>[ T])(?P<clock>\d\d:\d\d(?::\d\d(?:\.\d+)?)?)"
    r"(?P<zone> ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?"
)


@dataclass
class DateText(Codec):
    """Dates in ISO 8601, such as "2024-01-31" or "2024-01-31T13:45:00+01:00".

    Attributes:
        dtype: The column's dtype.
        separator: The character between the date and the time; empty if there is no time.
        clock_length: The number of characters of the time, which tells how finely it is written.
        zone: The commonest zone, as it is written. Results are in it. It is empty if the column names none.
    """

    dtype: Any
    separator: str
    clock_length: int
    zone: str

    @classmethod
    def of(cls, values: pd.Series) -> DateText | None:
        """The codec of a column of text, or None unless all of it is ISO dates."""
        if not look_like(values, "date"):
            return None
        cells = without_gap_markers(values).dropna()
        if cells.empty or not _are_dates(cells):
            return None
        parts = cells.str.extract(_ISO_DATE)
        clock_length = int(parts["clock"].str.len().fillna(0).max())
        return cls(values.dtype, commonest(parts["separator"]), clock_length, commonest(parts["zone"]))

    @property
    def _offset(self) -> dt.tzinfo | None:
        return pd.Timestamp(f"2000-01-01 00:00{self.zone}").tzinfo

    def covers(self, values: pd.Series) -> bool:
        if without_gap_markers(values).isna().all():
            return True
        other = DateText.of(values)
        return other is not None and other.clock_length <= self.clock_length and (bool(self.zone) or not other.zone)

    def to_plain(self, values: pd.Series) -> pd.Series:
        if is_text(values):
            values = without_gap_markers(values)
        return in_zone(values, self._offset)

    def from_plain(self, values: pd.Series) -> pd.Series:
        wall_clock = values.dt.tz_localize(None).to_numpy("M8[us]")
        text = pd.Series(np.datetime_as_string(wall_clock), values.index, dtype=object)
        length = len("2024-01-31") + len(self.separator) + self.clock_length
        text = text.str.ljust(length, "0").str[:length].str.replace("T", self.separator)
        return (text + self.zone).where(values.notna()).astype(self.dtype)


def _are_dates(cells: pd.Series) -> bool:
    if not cells.str.fullmatch(_ISO_DATE.pattern).all():
        return False
    return bool(_instants(cells).notna().all())


def _instants(cells: pd.Series) -> pd.Series:
    """ISO text as moments in UTC, with gaps for what does not fit. Text without a zone counts as UTC."""
    return pd.to_datetime(cells.str.replace(" ?UTC$", "Z", regex=True), errors="coerce", utc=True, format="ISO8601")


@dataclass
class Zoned(Codec):
    """Moments in a time zone. A value that names no zone is on that zone's clock.

    Attributes:
        zone: The column's zone.
        as_objects: Whether the column holds Python objects, as it must if their zones differ.
    """

    zone: dt.tzinfo
    as_objects: bool = False

    def to_plain(self, values: pd.Series) -> pd.Series:
        return in_zone(values, self.zone)

    def from_plain(self, values: pd.Series) -> pd.Series:
        return values.astype(object) if self.as_objects else values


def in_zone(values: pd.Series, zone: dt.tzinfo | None) -> pd.Series:
    """Dates, as such or as ISO text, in one zone. With no zone, those that name one are moved to UTC's clock."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.dt.tz_convert(zone)
    if values.dtype.kind == "M":
        return _localized(values, zone)
    cells = values.astype(object).map(str, na_action="ignore").astype("string")
    moments = _instants(cells).dt.as_unit("us")
    # Numbers are no dates, although "2024" is valid ISO text.
    if values.dtype.kind != "O" or (moments.isna() & cells.notna()).any():
        return values
    names_zone = cells.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-][\d:]+)$").fillna(False).astype(bool)
    return moments.dt.tz_convert(zone).where(names_zone, _localized(moments.dt.tz_localize(None), zone))


def _localized(wall_clock: pd.Series, zone: dt.tzinfo | None) -> pd.Series:
    """An hour that comes twice is taken the first time, and one that is skipped moves forward."""
    return wall_clock.dt.tz_localize(zone, ambiguous=np.ones(len(wall_clock), bool), nonexistent="shift_forward")
