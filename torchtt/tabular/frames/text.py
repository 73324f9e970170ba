"""Codecs for numbers and dates that are held as text. Results are spelled as the column was."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchtt.files.parsers import GAPS, PARSERS, UNITS, clock_text, kind_of, parse_numbers, plain_numbers
from torchtt.learn.data import MAX_CATEGORIES
from torchtt.tabular.frames.codecs import Codec, is_text
from torchtt.tabular.values import to_labels

_PLAIN_NUMBER = r"-?(?:(?:0|[1-9]\d{0,17})(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
"""A leading zero, a leading plus or more digits than 64 bits hold mark a code, such as a postcode."""
_ISO_DATE = re.compile(
    r"\d{4}-\d\d-\d\d(?:(?P<separator>[ T])(?P<clock>\d\d:\d\d(?::\d\d(?:\.\d+)?)?)"
    r"(?P<zone> ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?"
)
_FIRST_CELLS = 20
"""So many cells are tried before a whole column is parsed, since most text is neither numbers nor dates."""
_MOST_SECTION_NUMBERS = 100
_EXACT_IN_A_FLOAT = 2**53


def without_gap_markers(values: pd.Series) -> pd.Series:
    """Trimmed text, in which blanks and such markers as NA and ? are gaps."""
    text = values.astype("string").str.strip()
    return text.mask(text.str.lower().isin(GAPS))


@dataclass
class NumberText(Codec):
    """Numbers such as "12", "3.50", "1.234,5" or "$1,200".

    Attributes:
        dtype: The column's dtype.
        comma: Whether the decimal mark is a comma.
        decimals: The number of decimals, if every cell has the same.
        group: The mark between thousands, if there is one.
        prefix: A unit before the digits.
        suffix: A unit after them.
    """

    dtype: Any
    comma: bool = False
    decimals: int | None = None
    group: str = ""
    prefix: str = ""
    suffix: str = ""

    @classmethod
    def of(cls, values: pd.Series) -> NumberText | None:
        """The codec of a column of text, or None unless all of it is numbers in one spelling."""
        if any(kind_of(str(cell).strip()) not in ("number", "gap") for cell in values.dropna().head(_FIRST_CELLS)):
            return None
        cells = without_gap_markers(values).dropna().drop_duplicates()
        if cells.empty:
            return None
        if cells.str.fullmatch(_PLAIN_NUMBER).all():
            codec = cls(values.dtype, decimals=_shared_decimals(cells, "."))
            return None if codec._are_codes(cells) else codec
        for comma in (False, True):
            codec = cls._spelled_like(cells, comma, values.dtype)
            if codec.covers(cells):
                return codec
        return None

    def _are_codes(self, cells: pd.Series) -> bool:
        """Whether distinct cells of plain digits name things, and do not measure them."""
        if len(cells) <= _MOST_SECTION_NUMBERS:
            # "1.1" beside "1.10" are two sections or versions.
            return bool(self._numbers(cells[cells.str.contains(r"\..*[1-9]")]).duplicated().any())
        # No measurement takes every whole number of so long a range, but a key does.
        is_long_run = len(cells) > MAX_CATEGORIES and self.decimals == 0
        return is_long_run and np.ptp(self._numbers(cells)) + 1 == len(cells)

    @classmethod
    def _spelled_like(cls, cells: pd.Series, comma: bool, dtype: Any) -> NumberText:
        mark, other_mark = (",", ".") if comma else (".", ",")
        longest = cells.iloc[int(cells.str.len().argmax())]
        prefix = re.search(rf"^-?([{UNITS}] ?)", longest)
        suffix = re.search(rf" ?[{UNITS}]$", longest)
        groups = cells.str.extract(rf"\d([{other_mark} '’])\d{{3}}")[0].dropna()
        return cls(
            dtype,
            comma,
            _shared_decimals(cells, mark),
            group="".join(groups.head(1)),
            prefix=prefix[1] if prefix else "",
            suffix=suffix[0] if suffix else "",
        )

    def covers(self, values: pd.Series) -> bool:
        cells = without_gap_markers(values).dropna()
        if not (self.comma or self.group or self.prefix or self.suffix):
            return bool(cells.str.fullmatch(_PLAIN_NUMBER).all())
        # Anything but plain digits counts as a number only if it can be written again to the letter.
        numbers = self._numbers(cells)
        return bool(numbers.notna().all()) and [self._spell(number) for number in numbers] == cells.tolist()

    def to_plain(self, values: pd.Series) -> pd.Series:
        if values.dtype.kind != "O":
            return values
        if not is_text(values):
            values = values.astype(object).map(self._spell_if_number, na_action="ignore")
        cells = without_gap_markers(values)
        numbers = self._numbers(cells)
        misfits = cells.notna() & numbers.isna()
        if misfits.any():
            raise ValueError(
                f"the column {values.name!r} must hold finite numbers, but has {cells[misfits].iloc[0]!r}; "
                "correct it, mark it as missing, or change the column's type"
            )
        return numbers

    def _numbers(self, cells: pd.Series) -> pd.Series:
        text = pa.array(cells, pa.string(), from_pandas=True)
        numbers = parse_numbers(text, self.comma).to_pandas()
        if numbers.abs().max() >= _EXACT_IN_A_FLOAT and cells.dropna().str.fullmatch(r"-?\d{1,18}").all():
            numbers = plain_numbers(text, self.comma).cast("i8").to_pandas(types_mapper=lambda _: pd.Int64Dtype())
        return numbers.set_axis(cells.index).rename(cells.name)

    def from_plain(self, values: pd.Series) -> pd.Series:
        return values.astype(object).map(self._spell, na_action="ignore").astype(self.dtype)

    def _spell_if_number(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        return str(value).replace(".", ",") if self.comma else str(value)

    def _spell(self, number: float) -> str:
        if self.decimals:
            digits = f"{abs(number):,.{self.decimals}f}"
        elif self.decimals == 0 or (number % 1 == 0 and abs(number) < _EXACT_IN_A_FLOAT):
            digits = f"{abs(round(number)):,}"
        else:
            digits = f"{abs(number):,}"
        digits = digits.translate({ord(","): self.group, ord("."): "," if self.comma else "."})
        sign = "-" if number < 0 else ""
        return f"{sign}{self.prefix}{digits}{self.suffix}"


def _shared_decimals(cells: pd.Series, mark: str) -> int | None:
    counts = cells.str.extract(rf"[{mark}](\d+)")[0].str.len().fillna(0)
    if counts.nunique() > 1 or cells.str.contains("[eE]").any():
        return None
    return int(counts.iloc[0])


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
        if any(kind_of(str(cell).strip()) not in ("date", "gap") for cell in values.dropna().head(_FIRST_CELLS)):
            return None
        cells = without_gap_markers(values).dropna()
        if cells.empty or not _are_dates(cells):
            return None
        parts = cells.str.extract(_ISO_DATE)
        clock_length = int(parts["clock"].str.len().fillna(0).max())
        return cls(values.dtype, _commonest(parts["separator"]), clock_length, _commonest(parts["zone"]))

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


def _commonest(parts: pd.Series) -> str:
    return "".join(parts.mode().head(1))


def _instants(cells: pd.Series) -> pd.Series:
    """ISO text as moments in UTC, with gaps for what does not fit. Text without a zone counts as UTC."""
    return pd.to_datetime(cells.str.replace(" ?UTC$", "Z", regex=True), errors="coerce", utc=True, format="ISO8601")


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
        return cls(values.dtype, _commonest(cells[truths]) or "true", _commonest(cells[~truths]) or "false")

    def to_plain(self, values: pd.Series) -> pd.Series:
        return to_labels(values, "boolean").astype("boolean")

    def from_plain(self, values: pd.Series) -> pd.Series:
        return values.astype(object).map({True: self.true, False: self.false}).astype(self.dtype)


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
