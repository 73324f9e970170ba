"""Write tables so that they read back the same and run nothing in a spreadsheet."""

import codecs
import csv
import gzip
import io
import math
import os
import sys
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import chain
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from torchtt._support.atomic import replacing
from torchtt.files.escaping import guard
from torchtt.files.options import TableError, check_width, excerpt
from torchtt.files.parsers import clock_text, kind_of

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", "": ","}
_ROWS_ONLY: dict[str, Any] = {"header": False, "index": False, "lineterminator": "\n"}
_ROWS_AT_ONCE = 10_000
_SHEET_ROWS = 1_048_576
_CELL_CHARACTERS = 32_767


def write_table(table: pd.DataFrame | Iterable[pd.DataFrame], path: str | os.PathLike[str] | None = None) -> None:
    """Write a frame, or frames with the same columns one after another, without the index.

    Text is UTF-8. Only Parquet keeps dtypes exactly. From the other formats, text such as "12" or "NA" needs the
    reader's `text_columns` or `missing` to come back as text, and spaces around it are lost.

    Args:
        table: A pandas frame, or an iterable of them.
        path: A file whose extension picks the format: .csv, .tsv (either may add .gz), .parquet or .xlsx. A failed
            write leaves the earlier file whole. With no path, CSV goes to standard output.

    Raises:
        TableError: The extension is unknown, or the format cannot hold the table.
    """
    frames = _alike([table] if isinstance(table, pd.DataFrame) else table)
    if path is None:
        _write_text(frames, _standard_output(), ",")
        return
    path = Path(path).expanduser()
    compressed = path.suffix.lower() == ".gz"
    extension = (path.with_suffix("") if compressed else path).suffix.lower()
    if extension not in _SEPARATORS and (compressed or extension not in (".parquet", ".xlsx")):
        raise TableError(f"Cannot write {path}: end its name in .csv, .tsv, .csv.gz, .parquet or .xlsx.")
    with replacing(path) as temporary:
        if extension == ".parquet":
            _write_parquet(frames, temporary)
        elif extension == ".xlsx":
            _write_workbook(frames, temporary)
        else:
            with temporary.open("wb") as raw:
                # An empty name keeps the temporary one out of the gzip header.
                packed = gzip.GzipFile("", "wb", 6, raw, mtime=0) if compressed else raw
                with io.TextIOWrapper(packed, "utf-8", newline="") as file:
                    _write_text(frames, file, _SEPARATORS[extension])


def _standard_output() -> IO[str]:
    """Standard output in UTF-8, since the locale's encoding may lack some of the table's characters."""
    if not hasattr(sys.stdout, "buffer"):
        return sys.stdout
    sys.stdout.flush()
    return cast(IO[str], codecs.getwriter("utf-8")(sys.stdout.buffer))


def _alike(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The frames with text for names, checked to have the same columns."""
    first = None
    for frame in frames:
        names = list(map(str, frame.columns))
        check_width(len(names))
        if not names or len(set(names)) < len(names):
            raise TableError("The table has no columns, or two with one name. Give them distinct names.")
        if names != (first := first or names):
            raise TableError(f"All frames must have the same columns, but {names} follows {first}.")
        yield frame.set_axis(names, axis="columns").reset_index(drop=True)
    if first is None:
        raise TableError("There is no frame to write. Give at least one, if only an empty one.")


def _write_text(frames: Iterator[pd.DataFrame], file: IO[str], separator: str) -> None:
    first = next(frames)
    names = _for_text(pd.Series(first.columns)).tolist()
    # Quotes mark as a header those names that could pass for data.
    unclear = any(kind_of(name) != "text" or (first[name].head(200) == name).any() for name in first.columns)
    quoting = csv.QUOTE_ALL if unclear or _could_split(pd.Series(names), len(names)) else csv.QUOTE_MINIMAL
    file.write(pd.DataFrame([names]).to_csv(sep=separator, quoting=quoting, **_ROWS_ONLY))
    for frame in chain([first], frames):
        cells = pd.DataFrame({name: _for_text(column) for name, column in frame.items()})
        if (empty := frame.isna().all(axis="columns")).any():
            cells = cells.astype(object)
            cells.loc[empty] = "NA"  # Bare separators would read as a blank row.
        lone_text = len(names) == 1 and frame.dtypes.iloc[0].kind == "O"
        quoting = csv.QUOTE_ALL if lone_text and _could_split(cells.iloc[:, 0], 1) else csv.QUOTE_MINIMAL
        for start in range(0, len(cells), _ROWS_AT_ONCE):
            rows = cells.iloc[start : start + _ROWS_AT_ONCE]
            file.write(rows.to_csv(sep=separator, quoting=quoting, **_ROWS_ONLY))
    file.flush()


def _could_split(cells: pd.Series, width: int) -> bool:
    """Whether a reader that has to guess the separator could cut these cells in two."""
    return bool(cells.str.contains("[\t;|,]" if width > 1 else "[\t;|, ]").any())


def _for_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufM":
        return column
    if column.dtype.kind == "m":
        return column.map(clock_text, na_action="ignore")
    text = pa.array(column.astype(str).where(column.notna()), pa.string(), from_pandas=True)
    # The csv module leaves a bare carriage return unquoted, where it would start a new row.
    return guard(pc.replace_substring_regex(text, "\r\n?", "\n")).to_pandas()


def _write_parquet(frames: Iterator[pd.DataFrame], path: Path) -> None:
    try:
        first = pa.Table.from_pandas(next(frames), preserve_index=False)
        schema = pa.schema(map(_roomy, first.schema), first.schema.metadata)
        with pyarrow.parquet.ParquetWriter(path, schema) as writer:
            writer.write_table(first.cast(schema))
            for frame in frames:
                writer.write_table(pa.Table.from_pandas(frame, preserve_index=False).cast(schema))
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError) as error:
        raise TableError(f"Parquet needs one type a column ({error}). Convert it, or write CSV.") from error


def _roomy(field: pa.Field) -> pa.Field:
    """A type that later frames fit, with their further categories or their first text."""
    if pa.types.is_dictionary(field.type):
        return field.with_type(pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered))
    return field.with_type(pa.string()) if pa.types.is_null(field.type) else field


def _write_workbook(frames: Iterator[pd.DataFrame], path: Path) -> None:
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("table")
    count = 1
    try:
        for index, frame in enumerate(frames):
            if (count := count + len(frame)) > _SHEET_ROWS:
                raise TableError(f"A sheet holds {_SHEET_ROWS:,} rows at most. Write CSV or Parquet.")
            if not index:
                sheet.append([_cell(sheet, name) for name in frame.columns])
            for row in frame.itertuples(index=False, name=None):
                cells = [_cell(sheet, value) for value in row]
                sheet.append(cells if any(cell is not None for cell in cells) else ["NA"] * len(cells))
    finally:
        workbook.save(path)  # Also after a failure: only this removes openpyxl's own temporary file.


def _cell(sheet: Any, value: Any) -> Any:
    if pd.isna(value):
        return None
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, bool | timedelta) or (isinstance(value, datetime) and value.tzinfo is None):
        return value
    text = str(value)
    if len(text) > _CELL_CHARACTERS or ILLEGAL_CHARACTERS_RE.search(text):
        raise TableError(f"{excerpt(text)} is too long for a cell or has control characters. Write CSV.")
    cell = WriteOnlyCell(sheet, text)
    # Given as text, a number keeps all its digits; and text is never taken for a formula.
    exact = math.isfinite(value) if isinstance(value, float) else isinstance(value, int) and abs(value) < 1e15
    cell.data_type = "n" if exact else "s"
    return cell
