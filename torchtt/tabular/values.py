"""A column's values as plain numbers or labels, and numbers back in the column's dtype."""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

SECOND = 10**6
"""Dates and times count microseconds."""
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
TEMPORAL = ("datetime", "time")
KINDS = ("real", "integer", "categorical", "boolean", *TEMPORAL, "identifier")
OBJECTS = {"date": "datetime", "time": "time", "decimal": "real"}
"""Python classes that pandas holds as objects, with their kinds. A column of one has its name as dtype."""
_TRUTHS = {"true": True, "yes": True, "1": True, "1.0": True, "false": False, "no": False, "0": False, "0.0": False}


def to_numbers(values: pd.Series, kind: str) -> pd.Series:
    """A column as Float64, or as Int64 for integers and for dates and times, which count microseconds.

    Raises:
        ValueError: If a value is not of the kind, or is infinite.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    missing = values.isna().to_numpy()
    if missing.all():
        return pd.Series(np.nan, values.index)
    if kind in TEMPORAL and not types.is_numeric_dtype(values):
        numbers = _microseconds(values, kind)
    elif kind in TEMPORAL or values.dtype.kind in "mM":
        numbers = pd.Series(np.nan, values.index)
    else:
        numbers = pd.to_numeric(values, errors="coerce")
        if types.is_integer_dtype(numbers) and numbers.max() < 2**63:
            numbers = numbers.astype("Int64")
        else:
            numbers = pd.Series(numbers.to_numpy(float, na_value=np.nan), values.index)
    _refuse(values, ~np.isfinite(numbers.to_numpy(float, na_value=np.nan)) & ~missing, kind)
    return numbers


def _microseconds(values: pd.Series, kind: str) -> pd.Series:
    if kind == "datetime":
        moments = pd.to_datetime(values, errors="coerce", utc=True, format="ISO8601").dt.tz_localize(None)
    elif types.is_timedelta64_dtype(values):
        moments = pd.to_timedelta(values)
    else:
        moments = pd.to_timedelta(values.astype(str), errors="coerce")
    return pd.Series(moments.dt.as_unit("us").to_numpy().view(np.int64), values.index, "Int64").mask(moments.isna())


def to_labels(values: pd.Series, kind: str) -> pd.Series:
    """Values that can be hashed and written as JSON; anything else becomes its text."""
    if kind == "boolean" and not types.is_bool_dtype(values):
        truths = values.astype(str).str.strip().str.lower().map(_TRUTHS)
        _refuse(values, (truths.isna() & values.notna()).to_numpy(), kind)
        return truths
    values = values.astype(object) if isinstance(values.dtype, pd.CategoricalDtype) else values
    if values.dtype.kind in "biuf" or types.infer_dtype(values) == "string":
        return values
    return values.astype(object).map(plain, na_action="ignore").where(values.notna())


def plain(value: Any) -> Any:
    """A name or label as text or a Python number."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def _refuse(values: pd.Series, wrong: np.ndarray, kind: str) -> None:
    if wrong.any():
        wanted = {"datetime": "dates such as 2024-01-31", "time": "times such as 13:45:00", "boolean": "true or false"}
        raise ValueError(
            f"the column {values.name!r} must hold {wanted.get(kind, 'finite numbers')}, but has "
            f"{plain(values[wrong].iloc[0])!r}; correct it, mark it as missing, or change the column's type"
        )


def from_numbers(numbers: np.ndarray, kind: str, dtype: str) -> pd.Series:
    """The inverse of `to_numbers`, for numbers without gaps."""
    if dtype == "decimal":
        return pd.Series([Decimal(str(number)) for number in numbers.tolist()], dtype=object)
    if dtype in OBJECTS:
        return getattr(from_numbers(numbers, "datetime", "datetime64[us]").dt, dtype)
    if kind not in TEMPORAL:
        # A column of integers that was declared real has real results.
        fractional = kind == "real" and types.is_integer_dtype(types.pandas_dtype(dtype))
        return pd.Series(numbers) if fractional else pd.Series(numbers).astype(dtype)
    moments = pd.Series(numbers.astype(np.int64).view("M8[us]" if kind == "datetime" else "m8[us]"))
    zoned = isinstance(types.pandas_dtype(dtype), pd.DatetimeTZDtype)
    return (moments.dt.tz_localize("UTC") if zoned else moments).astype(dtype)


def zone_of(dtype: str) -> Any:
    """The time zone of a dtype of dates, or None."""
    return getattr(types.pandas_dtype(dtype), "tz", None) if dtype.startswith("datetime64") else None


def to_wall_clock(moments: np.ndarray, zone: Any) -> np.ndarray:
    """Microseconds in UTC as the microseconds that the zone's clocks show."""
    index = pd.DatetimeIndex(moments.astype(np.int64).view("M8[us]"), tz="UTC")
    return index.tz_convert(zone).tz_localize(None).to_numpy().view(np.int64)


def from_wall_clock(shown: np.ndarray, zone: Any) -> np.ndarray:
    """The inverse of `to_wall_clock`. A time that is shown twice is the first; one that is skipped moves forward."""
    index = pd.DatetimeIndex(shown.astype(np.int64).view("M8[us]"))
    zoned = index.tz_localize(zone, ambiguous=np.ones(len(index), dtype=bool), nonexistent="shift_forward")
    return zoned.tz_convert(None).as_unit("us").to_numpy().view(np.int64)


def where_known(function: Callable[[np.ndarray], Any], values: np.ndarray) -> np.ndarray:
    """A function's results at the finite values, and NaN at the others."""
    known = np.isfinite(values)
    results = np.full(values.shape, np.nan)
    results[known] = function(values[known])
    return results
