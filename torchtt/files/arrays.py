"""Files that store their own types: Parquet and npy."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from torchtt.files.headers import column_names
from torchtt.files.options import ReadOptions, TableError, check_text_columns, check_width, excerpt

BLOCK_CELLS = 2**20


def parquet_frames(path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """At least one frame, and all with the same dtypes. A named index becomes a column."""
    with pyarrow.parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
        check_width(len(file.schema_arrow))
        fields = [field for field in file.schema_arrow if not field.name.startswith("__index_level_")]
        for field in fields:
            if pa.types.is_nested(field.type):
                raise TableError(f"Column {excerpt(field.name)} holds {field.type}. Keep one value a cell.")
        stored = [field.name for field in fields]
        if not stored or len(set(stored)) < len(stored):
            raise TableError("The file has no columns, or two with one name. Save it with distinct names.")
        names = _names(stored, len(stored), options)
        dtypes = _steady_dtypes(file, fields)
        for batch in _batches(file, stored):
            series = [_series(batch[name], dtypes.get(name)) for name in stored]
            yield _frame(names, series, options)


def npy_frames(path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """At least one frame, from a vector, a matrix or a vector of records. Nothing is unpickled."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, SyntaxError, TokenError) as error:
        raise TableError(
            f"The array is damaged or holds Python objects, which are not safe to load ({error}). "
            "Save numbers as npy, and mixed tables as CSV or Parquet."
        ) from error
    fields = array.dtype.names
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise TableError(f"The array has shape {array.shape}. Save it with shape (rows, columns).")
    check_width(len(fields) if fields else int(np.prod(array.shape[1:])))
    columns = [array[name] for name in fields] if fields else list(array.T) if array.ndim == 2 else [array]
    if any(column.ndim != 1 or column.dtype.kind not in "biufmMSU" for column in columns):
        raise TableError(f"The array holds {array.dtype}. Keep one real number, date or text a cell.")
    names = _names(fields, len(columns), options)
    step = _block_rows(len(columns))
    for start in range(0, max(len(array), 1), step):
        yield _frame(names, [_native(column[start : start + step]) for column in columns], options)


def _block_rows(width: int) -> int:
    return max(BLOCK_CELLS // width, 1)


def _names(stored: Sequence[str] | None, width: int, options: ReadOptions) -> list[str]:
    names = column_names(stored, width, options)
    check_text_columns(names, options)
    return names


def _frame(names: list[str], columns: list[pd.Series], options: ReadOptions) -> pd.DataFrame:
    frame = dict(zip(names, columns, strict=True))
    for name, column in frame.items():
        if options.missing:
            markers = pd.Series(options.missing)
            if pd.api.types.is_float_dtype(column):
                markers = pd.to_numeric(markers, errors="coerce").astype(column.dtype)
            elif pd.api.types.is_integer_dtype(column):
                column, markers = column.convert_dtypes(), pd.to_numeric(markers, errors="coerce")
            frame[name] = column = column.mask(column.isin(markers.dropna()))
        if name in options.text_columns:
            frame[name] = column.astype(str).where(column.notna())
    return pd.DataFrame(frame)


def _native(column: np.ndarray) -> pd.Series:
    return pd.Series(np.array(column, dtype=str if column.dtype.kind == "S" else column.dtype.newbyteorder("=")))


def _batches(file: pyarrow.parquet.ParquetFile, names: list[str]) -> Iterator[pa.RecordBatch | pa.Table]:
    if not file.metadata.num_rows:
        yield file.schema_arrow.empty_table()
    for group in range(file.num_row_groups):
        # Asked for all groups at once, Arrow reads far ahead of a slow consumer.
        yield from file.iter_batches(_block_rows(len(names)), [group], names, use_threads=False)


def _steady_dtypes(file: pyarrow.parquet.ParquetFile, fields: list[pa.Field]) -> dict[str, object]:
    """Dtypes for the columns whose own would depend on the gaps or the categories in a batch."""
    tests = (pa.types.is_integer, pa.types.is_boolean, pa.types.is_dictionary)
    unsteady = {field.name: field.type for field in fields if any(test(field.type) for test in tests)}
    categories: dict[str, dict[object, None]] = {}
    dtypes: dict[str, object] = {}
    for batch in _batches(file, list(unsteady)) if unsteady and file.metadata.num_rows else ():
        for name, kind in unsteady.items():
            if pa.types.is_dictionary(kind):
                categories.setdefault(name, {}).update(dict.fromkeys(batch[name].dictionary.to_pylist()))
            elif batch[name].null_count:
                dtypes[name] = pd.array(np.empty(0, kind.to_pandas_dtype())).dtype
    for name, seen in categories.items():
        dtypes[name] = pd.CategoricalDtype(list(seen), unsteady[name].ordered)
    return dtypes


def _series(values: pa.Array, dtype: Any) -> pd.Series:
    if isinstance(dtype, pd.CategoricalDtype):
        return values.to_pandas().cat.set_categories(dtype.categories)
    if pa.types.is_decimal(values.type) or pa.types.is_null(values.type):
        values = values.cast(pa.string()).cast("f8")
    elif pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("us"))
    elif pa.types.is_time(values.type):
        values = pc.cast(values, pa.time64("us"), safe=False).cast("i8").cast(pa.duration("us"))
    return values.to_pandas(types_mapper=lambda _: dtype)
