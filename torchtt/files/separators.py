"""Split lines into rows, and find the separator that does so best."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from torchtt.files.cells import Row, usual_width
from torchtt.files.options import ReadOptions, TableError, check_width
from torchtt.files.parsers import kind_of

# In order of preference: commas and spaces also occur inside values, the others hardly do.
_SEPARATORS = "\t;|,"


def split_rows(lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[Row]:
    """Trimmed rows, blank ones too. Lines are consumed only as far as each row reaches."""
    pending: list[str] = []

    def remembered() -> Iterator[str]:
        for line in lines:
            pending.append(line.replace("\t", " ").strip() + "\n" if separator == " " else line)
            yield pending[-1]

    try:
        for cells in csv.reader(remembered(), delimiter=separator, skipinitialspace=True):
            if len(pending) > 1:
                # Spaces after a closing quote are harmless; a quote left open would swallow rows.
                closed = pending if separator == " " else [re.sub('" +', '"', line) for line in pending]
                list(csv.reader(closed, delimiter=separator, skipinitialspace=True, strict=True))
            yield Row(first_line, [cell.strip() for cell in cells], len(pending) - 1)
            first_line += len(pending)
            pending.clear()
    except csv.Error:
        raise TableError(
            f"Line {first_line} has a quote that is not closed, or a cell of over {csv.field_size_limit():,} "
            "characters. Correct it, or leave it out with the option drop_lines."
        ) from None


def head_rows(lines: list[str], separator: str) -> list[Row]:
    """The filled rows of a file's first lines, up to any that is cut off or damaged."""
    rows = []
    with suppress(TableError):
        for row in split_rows(lines, separator):
            if any(row.cells):
                rows.append(row)
    return rows


def detect_separator(lines: list[str], options: ReadOptions) -> str:
    """The separator that gives most rows the same width. A single column counts as comma-separated."""
    for separator in _SEPARATORS:
        if lines and '"' not in lines[-1]:
            check_width(lines[-1].count(separator) + 1)
    whole = [line.strip() for line in lines if line.strip()]
    candidates = _SEPARATORS.replace(",", "") if _one_column_of_commas(whole, options) else _SEPARATORS
    tables = {separator: [row.cells for row in head_rows(lines, separator)] for separator in candidates}
    best = max(candidates, key=lambda separator: _regularity(tables[separator]))
    spaced = [row.cells for row in head_rows(lines, " ")]
    if _regularity(tables[best]) < 0.3:
        return " " if _is_spaced(spaced, whole) else "," if "," in candidates else ";"
    # Decimal commas between spaces, or columns lined up with several tabs, also give regular rows.
    if best in ",\t" and _regularity(spaced) >= _regularity(tables[best]) and _all_numbers(spaced):
        uneven_tabs = best == "\t" and _regularity(tables[best]) < _regularity(spaced)
        if uneven_tabs or (best == "," and not _all_numbers(tables[best], r"[^ ]*")):
            return " "
    return best


def _regularity(rows: list[list[str]]) -> float:
    """The share of rows that have the commonest width above 1."""
    width = usual_width(row for row in rows if len(row) > 1)
    return sum(len(row) == width for row in rows) / max(len(rows), 1)


def _all_numbers(rows: list[list[str]], shape: str = r".*[^,]") -> bool:
    return (
        all(kind_of(cell) in ("number", "gap") and re.fullmatch(shape, cell) for row in rows[-3:][1:] for cell in row)
        and len(rows) > 1
    )


def _one_column_of_commas(lines: list[str], options: ReadOptions) -> bool:
    """Whether lines such as 12,5 under a single name are single numbers."""
    numbers = lines[1:]
    if not numbers or not all(re.fullmatch(r"-?\d+(,\d+)?|\?|NA", line) for line in numbers):
        return False
    if options.decimal is not None:
        return options.decimal == ","
    if "," not in lines[0] and kind_of(lines[0]) == "text" and any("," in line for line in numbers):
        raise TableError(
            "The file may be one column with decimal commas, or two columns under a title. "
            "Set the option decimal to ',' or '.'."
        )
    return False


def _is_spaced(rows: list[list[str]], lines: list[str]) -> bool:
    """Whether spaces part columns, rather than the words or the date and time of a single one."""
    if _regularity(rows) < 0.5 or kind_of(lines[-1]) in ("date", "clock"):
        return False
    values = sum(kind_of(cell) != "text" for cell in rows[-1])
    if _regularity(rows) == 1:
        return values > 0 or len(rows[-1]) > 2
    return values > len(rows[-1]) / 2 or (values > 0 and len(rows[0]) > 1)
