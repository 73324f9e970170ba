"""What a caller can say about a file, and what the reader says back."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

MAX_COLUMNS = 10_000


class TableError(ValueError):
    """A file is damaged or ambiguous, or a table does not fit its format."""


class TableWarning(UserWarning):
    """The reader made a choice that is worth a look."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options of `read_table` and `read_chunks`. None means "find it out from the file".

    Args:
        encoding: The text encoding, such as cp1252.
        separator: The character between cells. "tab" is a tab; "space" is any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        header: Whether the table's first row holds the column names.
        skip_rows: The number of lines above the table. No title is then looked for.
        drop_lines: Lines to leave out, counted from 1 as in an editor.
        totals: Whether the last row holds totals, and so is left out.
        sheet: The name of a workbook's sheet, or its position from 0.
        missing: The markers of a missing value, in place of ?, NA and the like: [] keeps NA as text. Columns that
            are not text keep the usual markers too.
        day_first: Whether 01/02/2024 is 1 February, with any separator.
        text_columns: Columns that stay text, whatever they hold.
        columns: The names that the caller expects. A header may have them in any order or letter case, and a file
            without one takes them in order. With `text_columns`, they settle files too short to speak for themselves.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    drop_lines: Sequence[int] = ()
    totals: bool | None = None
    sheet: str | int | None = None
    missing: Sequence[str] | None = None
    day_first: bool | None = None
    text_columns: Sequence[str] = ()
    columns: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name in ("missing", "text_columns", "columns"):
            if (given := getattr(self, name)) is not None:
                items = [given] if isinstance(given, str | int | float) else given
                object.__setattr__(self, name, tuple(map(str, items)))
        separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator or "", self.separator)
        object.__setattr__(self, "separator", separator)
        if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n'):
            raise TableError(f"separator must be one ASCII character, 'tab' or 'space', not {separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise TableError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        for name in ("header", "totals", "day_first"):
            if not isinstance(getattr(self, name), bool | None):
                raise TableError(f"{name} must be True, False or None, not {getattr(self, name)!r}.")
        if self.skip_rows is not None and not (isinstance(self.skip_rows, int) and self.skip_rows >= 0):
            raise TableError(f"skip_rows must be a number of lines, 0 or more, not {self.skip_rows!r}.")
        if not isinstance(self.drop_lines, Sequence) or not all(
            isinstance(line, int) and line > 0 for line in self.drop_lines
        ):
            raise TableError(f"drop_lines must list line numbers from 1, not {self.drop_lines!r}.")
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except LookupError:
            raise TableError(f"Unknown encoding {self.encoding!r}. Try utf-8, utf-16 or cp1252.") from None

    def leaves_out(self, line: int) -> bool:
        """Whether the caller asked not to read this line.

        Args:
            line: The line's number, counted from 1.
        """
        return line <= (self.skip_rows or 0) or line in self.drop_lines


def check_width(count: int) -> None:
    """Refuse a table with too many columns."""
    if count > MAX_COLUMNS:
        raise TableError(
            f"The table has {count:,} columns and the limit is {MAX_COLUMNS:,}. "
            "Keep fewer columns, or transpose it if its samples run across."
        )


def check_text_columns(names: Sequence[str], options: ReadOptions) -> None:
    """Refuse a misspelt name in `text_columns`. An expected column may be absent."""
    if unknown := set(options.text_columns) - set(names) - set(options.columns or ()):
        raise TableError(
            f"text_columns names {excerpt(min(unknown))}, but the columns are {excerpt(', '.join(names))}."
        )


def warn(message: str) -> None:
    """Tell the user of a choice made for them."""
    warnings.warn(message, TableWarning, stacklevel=2)


def excerpt(text: str) -> str:
    """A file's text for a message: short, quoted, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
