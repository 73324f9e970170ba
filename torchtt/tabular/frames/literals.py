"""Names, labels, indexes and dtypes as JSON values, and back. Nothing is pickled or evaluated."""

from __future__ import annotations

import base64
import datetime as dt
import warnings
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa


@dataclass(frozen=True)
class _Form:
    """How one class is stored: as its tag, followed by the parts from which `build` makes an equal value."""

    tag: str
    kind: Any
    parts: Callable[[Any], list[Any]]
    build: Callable[..., Any]


def to_json(value: Any) -> Any:
    """A value as JSON. One of a class that is not listed here is stored as its text, with a warning."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (str, int, float, bool):
        return value
    for form in _FORMS:
        if isinstance(value, form.kind):
            return [form.tag, *map(to_json, form.parts(value))]
    warnings.warn(
        f"a model file cannot hold objects of the class {type(value).__name__}, so they will load as text; "
        "pickle the estimator to keep them",
        stacklevel=2,
    )
    return str(value)


def from_json(stored: Any) -> Any:
    """The inverse of `to_json`."""
    if not isinstance(stored, list):
        return stored
    tag, *parts = stored
    return _FORMS_BY_TAG[tag].build(*map(from_json, parts))


def zone_name(zone: dt.tzinfo) -> str | None:
    """The name of a zone in the IANA database, whichever library made it; None for a fixed offset."""
    if isinstance(zone, dateutil.tz.tzfile):
        # dateutil offers the name only within the path of the file that it read.
        return getattr(zone, "key", None) or zone._filename.rpartition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name


def _timestamp_parts(moment: pd.Timestamp) -> list[Any]:
    return [int(moment.asm8.view(np.int64)), moment.unit, moment.tzinfo]


def _timestamp(count: int, unit: Any, zone: dt.tzinfo | None) -> pd.Timestamp:
    moment = pd.Timestamp(np.datetime64(count, unit))
    if zone is None:
        return moment
    return moment.tz_localize("UTC").tz_convert(zone)


def _index_parts(index: pd.Index) -> list[Any]:
    return [index.tolist(), index.dtype, index.name, getattr(index, "freqstr", None)]


def _index(values: list[Any], dtype: Any, name: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(values, dtype=dtype, name=name, tupleize_cols=False)
    if frequency and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index.freq = frequency
    return index


def _levels(index: pd.MultiIndex) -> list[pd.Index]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _string_dtype(storage: str, uses_nan: bool) -> Any:
    if not uses_nan:
        return pd.StringDtype(storage)
    try:
        return pd.StringDtype(storage, np.nan)
    except TypeError:
        # The file is from a newer pandas. This one holds such text as objects.
        return np.dtype(object)


def _arrow_schema(message: bytes) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(message))


def _as_text(value: Any) -> list[str]:
    return [str(value)]


def _no_parts(value: Any) -> list[Any]:
    return []


def _pytz_zone(name: str) -> dt.tzinfo:
    try:
        import pytz
    except ImportError:
        return zoneinfo.ZoneInfo(name)
    return pytz.timezone(name)


def _other_zone(name: str | None, offset: dt.timedelta) -> dt.tzinfo:
    if name is None:
        return dt.timezone(offset)
    return _pytz_zone(name)


# A subclass stands before its base class.
_FORMS = [
    _Form("list", list, list, lambda *items: list(items)),
    _Form("tuple", tuple, list, lambda *items: items),
    _Form("frozenset", frozenset, list, lambda *items: frozenset(items)),
    _Form("set", set, list, lambda *items: set(items)),
    _Form("dict", dict, lambda mapping: list(mapping.items()), lambda *items: dict(items)),
    _Form("array", np.ndarray, lambda array: [array.tolist(), array.dtype], np.array),
    _Form("bytes", bytes, lambda data: [base64.b64encode(data).decode()], base64.b64decode),
    _Form("complex", complex, lambda number: [number.real, number.imag], complex),
    _Form("Decimal", Decimal, _as_text, Decimal),
    _Form("Fraction", Fraction, _as_text, Fraction),
    _Form("UUID", UUID, _as_text, UUID),
    _Form("NA", type(pd.NA), _no_parts, lambda: pd.NA),
    _Form("NaT", type(pd.NaT), _no_parts, lambda: pd.NaT),
    _Form("Timestamp", pd.Timestamp, _timestamp_parts, _timestamp),
    _Form("datetime", dt.datetime, lambda moment: [pd.Timestamp(moment)], pd.Timestamp.to_pydatetime),
    _Form("date", dt.date, _as_text, dt.date.fromisoformat),
    _Form("time", dt.time, _as_text, dt.time.fromisoformat),
    _Form(
        "Timedelta",
        pd.Timedelta,
        lambda span: [int(span.asm8.view(np.int64)), span.unit],
        lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    ),
    _Form("timedelta", dt.timedelta, lambda span: [span.days, span.seconds, span.microseconds], dt.timedelta),
    _Form(
        "Period",
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    _Form("Interval", pd.Interval, lambda interval: [interval.left, interval.right, interval.closed], pd.Interval),
    _Form("ZoneInfo", zoneinfo.ZoneInfo, lambda zone: [zone.key], zoneinfo.ZoneInfo),
    _Form("dateutil.tzutc", dateutil.tz.tzutc, _no_parts, dateutil.tz.tzutc),
    _Form("dateutil.tzlocal", dateutil.tz.tzlocal, _no_parts, dateutil.tz.tzlocal),
    _Form("dateutil.tzfile", dateutil.tz.tzfile, lambda zone: [zone_name(zone)], dateutil.tz.gettz),
    _Form(
        "dateutil.tzoffset",
        dateutil.tz.tzoffset,
        lambda zone: [zone.tzname(None), zone.utcoffset(None)],
        dateutil.tz.tzoffset,
    ),
    _Form("tzinfo", dt.tzinfo, lambda zone: [zone_name(zone), zone.utcoffset(None)], _other_zone),
    _Form("MultiIndex", pd.MultiIndex, _levels, lambda *levels: pd.MultiIndex.from_arrays(levels)),
    _Form(
        "RangeIndex",
        pd.RangeIndex,
        lambda index: [index.start, index.stop, index.step, index.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    _Form("Index", pd.Index, _index_parts, _index),
    _Form("Schema", pa.Schema, lambda schema: [schema.serialize().to_pybytes()], _arrow_schema),
    _Form("dtype", np.dtype, _as_text, np.dtype),
    _Form(
        "CategoricalDtype", pd.CategoricalDtype, lambda dtype: [dtype.categories, dtype.ordered], pd.CategoricalDtype
    ),
    _Form("DatetimeTZDtype", pd.DatetimeTZDtype, lambda dtype: [dtype.unit, dtype.tz], pd.DatetimeTZDtype),
    _Form("IntervalDtype", pd.IntervalDtype, lambda dtype: [dtype.subtype, dtype.closed], pd.IntervalDtype),
    _Form("SparseDtype", pd.SparseDtype, lambda dtype: [dtype.subtype, dtype.fill_value], pd.SparseDtype),
    _Form("StringDtype", pd.StringDtype, lambda dtype: [dtype.storage, dtype.na_value is not pd.NA], _string_dtype),
    _Form(
        "ArrowDtype",
        pd.ArrowDtype,
        lambda dtype: [pa.schema([("", dtype.pyarrow_dtype)])],
        lambda schema: pd.ArrowDtype(schema.field(0).type),
    ),
    _Form("ExtensionDtype", pd.api.extensions.ExtensionDtype, _as_text, pd.api.types.pandas_dtype),
]
_FORMS_BY_TAG = {form.tag: form for form in _FORMS}
