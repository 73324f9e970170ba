"""Columns out of Arrow or sparse storage into pandas' ordinary dtypes, and back. The values stay the same."""

from __future__ import annotations

import datetime as dt
import decimal
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchtt.tabular.frames.literals import zone_name

CAST_ERRORS = (TypeError, ValueError, OverflowError, NotImplementedError)
"""What pandas and Arrow raise when a dtype cannot hold a value."""

_MODELLED_AS_REALS = 2**62
"""From here on, the column types take whole numbers for reals."""
_NULLABLE_DTYPES = {
    pa.bool_(): pd.BooleanDtype(),
    **{pa.type_for_alias(f"int{bits}"): pd.api.types.pandas_dtype(f"Int{bits}") for bits in (8, 16, 32, 64)},
    **{pa.type_for_alias(f"uint{bits}"): pd.api.types.pandas_dtype(f"UInt{bits}") for bits in (8, 16, 32, 64)},
}


def unwrap(values: pd.Series) -> pd.Series:
    """The same values in an ordinary dtype, and in a zone that is known by its name or its offset."""
    if isinstance(values.dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if isinstance(values.dtype, pd.ArrowDtype):
        values = _from_arrow(pa.array(values.array)).set_axis(values.index).rename(values.name)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.dt.tz_convert(standard_zone(values.dt.tz))
    return values


def wrap(values: pd.Series, dtype: Any) -> pd.Series:
    """Unwrapped values in a column's own storage. If that cannot hold them, they stay as they are."""
    try:
        if isinstance(dtype, pd.ArrowDtype):
            array = pd.arrays.ArrowExtensionArray(_to_arrow(values, dtype.pyarrow_dtype))
            return pd.Series(array, values.index, name=values.name)
        if isinstance(dtype, pd.SparseDtype) and dtype.subtype in (values.dtype, object):
            return values.astype(dtype.subtype).astype(dtype)
        if str(dtype).lower() == "uint64" and values.dtype.kind == "f" and values.max() >= _MODELLED_AS_REALS:
            return values.clip(0, np.nextafter(2.0**64, 0)).round().astype(dtype)
        if isinstance(values.dtype, pd.StringDtype) and (
            isinstance(dtype, pd.StringDtype) or dtype == np.dtype(object)
        ):
            return values.astype(dtype)
        if isinstance(dtype, pd.DatetimeTZDtype) and isinstance(values.dtype, pd.DatetimeTZDtype):
            return values.dt.tz_convert(dtype.tz)
    except CAST_ERRORS:
        pass
    return values


def standard_zone(zone: dt.tzinfo) -> dt.tzinfo:
    """The same zone from the standard library. One that has neither a name nor a fixed offset becomes UTC."""
    name = zone_name(zone)
    if name is None:
        return dt.timezone(zone.utcoffset(None) or dt.timedelta(0))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        return dt.UTC


def _from_arrow(array: pa.Array | pa.ChunkedArray) -> pd.Series:
    kind = array.type
    if pa.types.is_null(kind):
        return pd.Series(np.full(len(array), np.nan))
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return pd.Series(array.to_pylist(), dtype=object)
    if pa.types.is_time(kind):
        # Python's times end at microseconds.
        array = array.cast(pa.time64("us"), safe=False)
    return array.to_pandas(types_mapper=_NULLABLE_DTYPES.get, date_as_object=False)


def _to_arrow(values: pd.Series, kind: pa.DataType) -> pa.Array:
    if values.isna().all():
        return pa.nulls(len(values), kind)
    if pa.types.is_dictionary(kind):
        labels = values.astype("category").array
        codes = pa.array(labels.codes, mask=labels.codes < 0).cast(kind.index_type)
        categories = _to_arrow(pd.Series(labels.categories), kind.value_type)
        return pa.DictionaryArray.from_arrays(codes, categories, ordered=kind.ordered)
    if pa.types.is_decimal(kind):
        values = values.map(lambda number: _within(kind, number), na_action="ignore")
    if values.dtype == object and not pa.types.is_temporal(kind):
        return pa.array(values, kind, from_pandas=True)
    return pa.array(values, from_pandas=True).cast(kind)


def _within(kind: pa.DataType, number: Any) -> decimal.Decimal:
    """The nearest number that a decimal type holds."""
    with decimal.localcontext(prec=kind.precision):
        largest = decimal.Decimal(10**kind.precision - 1).scaleb(-kind.scale)
        held = max(-largest, min(decimal.Decimal(str(number)), largest))
        return held.quantize(decimal.Decimal(1).scaleb(-kind.scale))
