"""How a column's values become the numbers, dates or labels that a model takes, and back."""

from __future__ import annotations

import contextlib
import dataclasses
import uuid
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandas.api import types

from torchtt.tabular.frames import literals
from torchtt.tabular.frames.backing import CAST_ERRORS

_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
_SPREADSHEET_DAYS = (61, 2_958_466)
"""From 1 March 1900, after the leap day that spreadsheets invent, to the end of the year 9999."""
_MILLISECONDS_A_DAY = 86_400_000


@dataclass
class Codec:
    """Leaves the values as they are. A subclass converts them; its fields are all that is stored of it."""

    by_name: ClassVar[dict[str, type[Codec]]] = {}

    def __init_subclass__(cls) -> None:
        Codec.by_name[cls.__name__] = cls

    def to_plain(self, values: pd.Series) -> pd.Series:
        """Unwrapped values as the model takes them. A value that does not fit stays, for the model to refuse."""
        return values

    def from_plain(self, values: pd.Series) -> pd.Series:
        """The model's values as the column had them. Gaps stay gaps."""
        return values

    def covers(self, values: pd.Series) -> bool:
        """Whether further training values fit this codec as it is."""
        return True

    def to_json(self) -> list[Any]:
        """The class's name, followed by its fields."""
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return [type(self).__name__, *map(literals.to_json, fields)]

    @staticmethod
    def from_json(stored: list[Any]) -> Codec:
        """The inverse of `to_json`."""
        name, *fields = stored
        return Codec.by_name[name](*map(literals.from_json, fields))


Codec.by_name["Codec"] = Codec


@dataclass
class Labels(Codec):
    """Categories of any class, such as intervals or tuples. The model knows each by its text.

    Attributes:
        labels: The distinct values. Those of a categorical dtype are in its order.
        dtype: The column's dtype.
    """

    labels: list[Any]
    dtype: Any

    @classmethod
    def of(cls, values: pd.Series) -> Labels:
        """The codec of a column's categories, or of the values that it has."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls(values.cat.categories.tolist(), values.dtype)
        return cls(_distinct(values)[1], values.dtype)

    def to_plain(self, values: pd.Series) -> pd.Series:
        codes, distinct = _distinct(values)
        # Equal values may differ in their text, as 1 and 1.0 do at the ends of an interval.
        known = {label: plain_label(label) for label in self.labels if types.is_hashable(label)}
        keys = [
            known[label] if types.is_hashable(label) and label in known else plain_label(label) for label in distinct
        ]
        plain = _take(keys, codes).set_axis(values.index).rename(values.name)
        if not isinstance(self.dtype, pd.CategoricalDtype):
            return plain
        categories = dict.fromkeys([*map(plain_label, self.labels), *keys])
        return plain.astype(pd.CategoricalDtype(list(categories), self.dtype.ordered))

    def from_plain(self, values: pd.Series) -> pd.Series:
        codes, keys = _distinct(values)
        by_key = {plain_label(label): label for label in self.labels}
        restored = _take([by_key.get(key, key) for key in keys], codes).set_axis(values.index)
        if all(key in by_key for key in keys):
            with contextlib.suppress(*CAST_ERRORS):
                return restored.astype(self.dtype)
        # An identifier's fresh labels are not among the dtype's categories.
        if isinstance(self.dtype, pd.CategoricalDtype):
            return restored.astype("category")
        return restored

    def covers(self, values: pd.Series) -> bool:
        known = set(map(plain_label, self.labels))
        return all(plain_label(label) in known for label in Labels.of(values).labels)

    def forget(self) -> None:
        """Drop the labels of a column that is not modelled, which would otherwise be stored with the model."""
        self.labels = []
        if isinstance(self.dtype, pd.CategoricalDtype):
            self.dtype = pd.CategoricalDtype([])


@dataclass
class Bytes(Codec):
    """Byte strings, as text with one character for each byte."""

    def to_plain(self, values: pd.Series) -> pd.Series:
        return values.map(lambda value: value.decode("latin-1") if isinstance(value, bytes) else value)

    def from_plain(self, values: pd.Series) -> pd.Series:
        return values.astype(object).map(lambda text: text.encode("latin-1", "replace"), na_action="ignore")


@dataclass
class UUIDs(Codec):
    """UUIDs, as their text. An identifier's fresh label becomes a UUID of its own."""

    def to_plain(self, values: pd.Series) -> pd.Series:
        return values.map(str, na_action="ignore")

    def from_plain(self, values: pd.Series) -> pd.Series:
        return values.astype(object).map(self._uuid, na_action="ignore")

    @staticmethod
    def _uuid(text: str) -> uuid.UUID:
        try:
            return uuid.UUID(text)
        except ValueError:
            return uuid.uuid5(uuid.NAMESPACE_OID, text)


@dataclass
class Periods(Codec):
    """Periods, as their numbers in the calendar, so that months of any length are one step apart."""

    dtype: pd.PeriodDtype

    def to_plain(self, values: pd.Series) -> pd.Series:
        periods = values
        if values.dtype != self.dtype:
            periods = values.astype(object).map(lambda value: self._period(value, values.name)).astype(self.dtype)
        return pd.Series(periods.array.asi8, values.index, "Int64", values.name).mask(periods.isna())

    def _period(self, value: Any, name: Hashable) -> Any:
        if pd.isna(value):
            return pd.NaT
        try:
            return pd.Period(value, self.dtype.freq)
        except CAST_ERRORS:
            raise ValueError(
                f"the column {name!r} must hold values of {self.dtype}, but has {value!r}; "
                "correct it or mark it as missing"
            ) from None

    def from_plain(self, values: pd.Series) -> pd.Series:
        ordinals = values.round().astype("Int64").to_numpy(np.int64, na_value=pd.NaT.value)
        return pd.Series(pd.arrays.PeriodArray(ordinals, dtype=self.dtype), values.index)


@dataclass
class SerialDates(Codec):
    """A column declared to hold dates, whose numbers count days as spreadsheets do. Results are dates."""

    def to_plain(self, values: pd.Series) -> pd.Series:
        if values.dtype.kind in "Mmb":
            return values
        days = pd.to_numeric(values, errors="coerce").astype(float)
        serial = days.between(*_SPREADSHEET_DAYS, inclusive="left")
        if not serial.any():
            return values
        # A float cannot hold a time of day more finely than this.
        milliseconds = (days.where(serial) * _MILLISECONDS_A_DAY).round()
        dates = _SPREADSHEET_EPOCH.as_unit("ms").to_datetime64() + milliseconds.to_numpy().astype("m8[ms]")
        moments = pd.Series(dates, values.index, name=values.name).dt.as_unit("us")
        others = values.notna() & ~serial
        if not others.any():
            return moments
        return moments.astype(object).mask(others, values)


def plain_label(value: Any) -> str | int | float:
    """Text and numbers as they are, and anything else as its text."""
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if type(value) in (str, int, float, bool):
        return value
    return str(value)


def is_text(values: pd.Series) -> bool:
    """Whether every cell that is not a gap holds text."""
    return not isinstance(values.dtype, pd.CategoricalDtype) and types.infer_dtype(values) == "string"


def _distinct(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each cell's place among the distinct values, which is -1 for a gap, and those values."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        # Lists and dicts have no hash, so their text tells them apart.
        codes = pd.factorize(values.map(str, na_action="ignore"))[0]
        places, first_rows = np.unique(codes, return_index=True)
        distinct = values.iloc[first_rows[places >= 0]]
    return codes, distinct.tolist()


def _take(labels: list[Any], codes: np.ndarray) -> pd.Series:
    """The label of each code as an object, and a gap for -1."""
    return pd.Series([*labels, None], dtype=object).take(codes)
