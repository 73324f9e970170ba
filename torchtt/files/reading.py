"""Read a file of any supported format, whole or in chunks."""

import gzip
import lzma
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from torchtt.files.arrays import npy_frames, parquet_frames
from torchtt.files.delimited import DelimitedText
from torchtt.files.grids import grid_frames
from torchtt.files.options import ReadOptions, TableError, excerpt
from torchtt.files.workbooks import Sheet

_DAMAGE = (EOFError, gzip.BadGzipFile, lzma.LZMAError, zlib.error, zipfile.BadZipFile, pa.ArrowException)


def read_table(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """Read a table from text (plain or compressed), Parquet, xlsx or npy.

    Args:
        path: The file or pipe. Its content, and not its name, tells the format.
        **options: Those of `ReadOptions`: encoding, separator, decimal, header, skip_rows, drop_lines, totals,
            sheet, missing, day_first, text_columns and columns. Most files need none.

    Returns:
        The table, with text for names and an index that counts from 0.

    Raises:
        TableError: The file is damaged or ambiguous. The message names the option that settles it.
    """
    return pd.concat(_frames(Path(path), ReadOptions(**options)), ignore_index=True)


def read_chunks(path: str | os.PathLike[str], rows: int = 100_000, **options: Any) -> Iterator[pd.DataFrame]:
    """Yield the result of `read_table` in pieces of `rows` rows, with its dtypes and its index.

    Memory does not grow with the file's length, except for xlsx. A table without rows gives one
    empty frame. Text and real columns get their type from the first few megabytes. A text file with any other column
    is read twice, since its last cell can still change a type. A pipe is first copied to a temporary file.

    Args:
        path: The file or pipe.
        rows: The number of rows in each piece but the last.
        **options: The same as for `read_table`.

    Returns:
        An iterator of frames.

    Raises:
        TableError: The file is damaged or ambiguous. A fault far down is raised when the reader reaches it.
    """
    if not isinstance(rows, Integral) or rows < 1:
        raise TableError(f"rows must be a whole number, 1 or more, not {rows!r}.")
    return _in_chunks(_frames(Path(path), ReadOptions(**options)), rows)


def _in_chunks(frames: Iterator[pd.DataFrame], rows: int) -> Iterator[pd.DataFrame]:
    waiting: list[pd.DataFrame] = []
    start = 0
    for frame in frames:
        waiting.append(frame)
        if sum(map(len, waiting)) >= rows:
            joined = _joined(waiting, start)
            whole = len(joined) - len(joined) % rows
            for offset in range(0, whole, rows):
                yield joined.iloc[offset : offset + rows].copy()
            waiting, start = [joined.iloc[whole:]], start + whole
    if not start or any(map(len, waiting)):
        yield _joined(waiting, start)


def _joined(frames: list[pd.DataFrame], start: int) -> pd.DataFrame:
    joined = pd.concat(frames)
    return joined.set_axis(pd.RangeIndex(start, start + len(joined)))


def _frames(path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    try:
        with _rereadable(path.expanduser()) as source:
            yield from _frames_by_format(source, options)
    except TableError as error:
        raise TableError(f"{path}: {error}") from error.__cause__
    except UnicodeError as error:
        raise TableError(f"{path}: {_undecodable(error)} Correct it, or set the option encoding.") from None
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) is not None:
            raise
        raise TableError(f"{path}: The file is damaged or cut short ({error}). Get a new copy.") from error


def _frames_by_format(path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError("This is an old or password-protected workbook. Save it as plain xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        return grid_frames(Sheet(path, options), options)
    parquet = start.startswith(b"PAR1") and not start[4:].decode("latin1").strip().isprintable()
    if not (parquet or start.startswith(b"\x93NUMPY")):
        return grid_frames(DelimitedText(path, options), options)
    if options.skip_rows or options.drop_lines or options.totals:
        raise TableError("skip_rows, drop_lines and totals are only for text and xlsx. Leave them out.")
    return parquet_frames(path, options) if parquet else npy_frames(path, options)


@contextmanager
def _rereadable(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy of a pipe, which can be read only once."""
    if not path.is_fifo():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "piped")
        with path.open("rb") as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        yield copy


def _undecodable(error: UnicodeError) -> str:
    if not isinstance(error, UnicodeDecodeError):
        return f"The text cannot be decoded ({error})."
    near = error.object[max(error.start - 20, 0) : error.end + 20].decode("utf-8", "replace")
    return f"The byte 0x{error.object[error.start]:02x} in {excerpt(near)} does not fit the encoding."
