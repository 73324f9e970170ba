"""One sheet of an xlsx workbook as a grid of cells."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from torchtt.files.cells import HEAD_ROWS, Block, Row, block_of_rows, tidy
from torchtt.files.options import ReadOptions, TableError, check_width, excerpt, warn
from torchtt.files.parsers import clock_text


class Sheet:
    """A sheet, held in memory. Its cells become text, so that it reads as its CSV export would."""

    separator: str | None = None

    def __init__(self, path: Path, options: ReadOptions) -> None:
        with _opened(path, results=True) as workbook:
            sheet = _choose_sheet(workbook, options.sheet)
            rows, unsaved = _read_rows(sheet, options)
        if unsaved:
            _refuse_formulas(path, sheet.title, unsaved)
        width = max((len(row.cells) for row in rows), default=0)
        margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
        marks = [row.marked for row in rows]
        self._rows = [
            row._replace(
                cells=(row.cells + [""] * (width - len(row.cells)))[margin:],
                marked=row.marked and len(row.cells) == width and not all(marks[index : index + 20]),
            )
            for index, row in enumerate(rows)
        ]
        self.head = self._rows[:HEAD_ROWS]

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        """The rows from a line on, as one block."""
        yield block_of_rows([row for row in self._rows if row.line >= first_line], width)


@contextmanager
def _opened(path: Path, *, results: bool) -> Iterator[Any]:
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which are not read.
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=results)) as workbook:
                yield workbook
    except TableError:
        raise
    except (LookupError, OSError, RuntimeError, SyntaxError, TypeError, ValueError) as error:
        raise TableError(
            f"This archive is not a whole xlsx workbook ({error}). Unpack it, or save it as xlsx or CSV."
        ) from error


def _choose_sheet(workbook: Any, wanted: str | int | None) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    if wanted is not None:
        positions = {str(index): sheet for index, sheet in enumerate(sheets.values())}
        choices = positions if isinstance(wanted, int) else positions | sheets
        if str(wanted) not in choices:
            raise TableError(f"There is no sheet {wanted!r}. Set the option sheet to one of {list(sheets)}.")
        return choices[str(wanted)]
    widths = {name: _widest_row(sheet) for name, sheet in sheets.items() if sheet.sheet_state == "visible"}
    # Beside a sheet with several columns, one with a single column is a cover or a note.
    tables = [name for name in widths if widths[name] > 1] or [name for name in widths if widths[name]]
    if len(tables) > 1:
        raise TableError(f"The workbook has several sheets. Set the option sheet to one of {tables}.")
    if sum(map(bool, widths.values())) > 1:
        warn(f"The sheet {excerpt(tables[0])} was read. For another one, set the option sheet.")
    return sheets[tables[0]] if tables else workbook.worksheets[0]


def _widest_row(sheet: Any) -> int:
    filled = (sum(value is not None for value in row) for row in sheet.values)
    return max(islice(filter(None, filled), HEAD_ROWS), default=0)


def _read_rows(sheet: Any, options: ReadOptions) -> tuple[list[Row], set[str]]:
    """The filled rows, and the cells that are stored without a value."""
    rows: list[Row] = []
    unsaved: set[str] = set()
    for line, stored in enumerate(sheet.iter_rows(), 1):
        if options.leaves_out(line):
            continue
        cells = [_text(cell, options.decimal or ".") for cell in stored]
        while cells and not cells[-1]:
            cells.pop()
        check_width(len(cells))
        if cells:
            marked = all(isinstance(cell.value, str) for cell in stored[: len(cells)])
            rows.append(Row(line, cells, marked=marked))
        valueless = (cell for cell in stored if cell.value is None and cell.data_type == "n")
        unsaved.update(cell.coordinate for cell in valueless if hasattr(cell, "coordinate"))
    return rows, unsaved


def _refuse_formulas(path: Path, title: str, unsaved: set[str]) -> None:
    """A formula that no spreadsheet has computed would pass for a missing value."""
    with _opened(path, results=False) as workbook:
        workbook[title].reset_dimensions()
        for row in workbook[title].iter_rows():
            for cell in row:
                if cell.data_type == "f" and cell.coordinate in unsaved:
                    raise TableError(
                        f"Cell {cell.coordinate} holds a formula, {excerpt(str(cell.value))}, without its "
                        "result. Open the workbook in a spreadsheet and save it again."
                    )


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, timedelta):
        return clock_text(value)
    if type(value) is int and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # A code, shown with its leading zeros.
    return "" if value is None else tidy(str(value)).strip()
