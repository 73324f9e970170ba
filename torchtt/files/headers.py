"""Find the table in a grid's first rows: titles above it, its header, and where its data start."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from torchtt.files.cells import Row, ragged_error, usual_width
from torchtt.files.options import ReadOptions, TableError, check_width, excerpt, warn
from torchtt.files.parsers import kind_of

_TITLE_ROWS = 50
_SAMPLE_ROWS = 20


class Layout(NamedTuple):
    """The header's cells (None if there is no header), the first line of data, and the cells in a row."""

    header: list[str] | None
    first_line: int
    width: int


def find_layout(rows: list[Row], options: ReadOptions) -> Layout:
    """Work out the layout from the filled rows at the top."""
    if not rows:
        raise TableError("There is no table: the file is empty, or all its lines were skipped.")
    check_width(max(len(row.cells) for row in rows))
    head = _Head(rows, options)
    first, *body = head.rows[head.count_titles() if options.skip_rows is None else 0 :]
    if not (head.has_header(first, body) if options.header is None else options.header):
        return Layout(None, first.line, head.width)
    if len(first.cells) != head.width:
        raise ragged_error(first, head.width)
    if options.header is None and len(body) > 1 and head.continues_header(first, body[0]):
        raise TableError(
            f"Lines {first.line} and {body[0].line} both look like column names or units. "
            "Leave one out with the option drop_lines."
        )
    return Layout(first.cells, first.line + 1 + first.extra_lines, head.width)


def unique_names(cells: Sequence[str]) -> list[str]:
    """Column names from a header: blank ones are named by position, repeated ones gain .1, .2, ..."""
    names: dict[str, None] = {}
    written, repeats = set(cells), Counter[str]()
    for index, cell in enumerate(cells):
        name = stem = cell or f"unnamed_{index}"
        while name in names or (name != cell and name in written):
            repeats[stem] += 1
            name = f"{stem}.{repeats[stem]}"
        names[name] = None
    return list(names)


def column_names(header: Sequence[str] | None, width: int, options: ReadOptions) -> list[str]:
    """The header's names, spelled as the caller expects them; without a header, the caller's or positions."""
    expected = options.columns
    if header is None:
        if expected is not None and len(expected) != width:
            raise TableError(
                f"The file has no header and {width} columns, where {len(expected)} are expected: "
                f"{excerpt(', '.join(expected))}. Add a header, or set the option header."
            )
        return list(expected or map(str, range(width)))
    written = set(header)
    spelling = {name.strip().casefold(): name for name in expected or () if name not in written}
    exact = set(expected or ())
    return unique_names([cell if cell in exact else spelling.get(cell.casefold(), cell) for cell in header])


class _Head:
    """The first rows, and the kind of value that each column holds further down."""

    def __init__(self, rows: list[Row], options: ReadOptions) -> None:
        wide = [row.cells for row in rows if len(row.cells) > 1]
        self.width = usual_width(wide) if len(wide) >= 0.3 * len(rows) else 1
        self._gaps = set(options.missing or ())
        self._expected = {name.strip().casefold() for name in options.columns or ()}
        body = [row.cells for row in rows[max(len(rows) // 2, 1) :] if len(row.cells) == self.width]
        self._sample = body[-_SAMPLE_ROWS:]
        self._typed: dict[int, str] = {}
        for index, cells in enumerate(zip(*self._sample, strict=True)):
            kinds = Counter(kind for kind in map(self._kind, cells) if kind not in ("gap", "text"))
            if kinds and kinds.total() >= sum(self._kind(cell) == "text" for cell in cells):
                self._typed[index] = kinds.most_common(1)[0][0]
        self.rows = [self._aligned(row) for row in rows]

    def count_titles(self) -> int:
        """The number of rows above the table."""
        rows = self.rows[:_TITLE_ROWS]
        for index, row in enumerate(rows):
            if not self._is_full(row):
                continue
            if self._is_data(row):
                break
            earlier = [above for above in rows[:index] if self._is_full(above)]
            if earlier and self._follows_blank(index) and self._is_clearly_names(row):
                warn(
                    f"The lines above line {row.line} were taken for a title. "
                    "If they belong to the table, set the option skip_rows."
                )
                return index
        first_full = next((index for index, row in enumerate(rows) if self._is_full(row)), 0)
        if self._is_names(rows[first_full]) or self._is_expected(rows[first_full]):
            return first_full
        return next((index for index in range(len(rows) - 1) if not self._is_title(index)), len(rows) - 1)

    def has_header(self, first: Row, body: list[Row]) -> bool:
        """Whether the table's first row holds names."""
        if first.marked or self._is_expected(first) or self._is_names(first):
            return True
        if len(first.cells) != self.width:
            raise ragged_error(first, self.width)
        kinds = [self._kind(cell) for cell in first.cells]
        if set(kinds) - {"text", "gap"}:
            return bool(body) and self._values_are_names(first, kinds)
        if len(self._expected) == self.width or self._typed:
            return False
        # Only words: a name does not come back in its own column, whereas a category does.
        filled = [index for index, cell in enumerate(first.cells) if cell]
        returning = sum(self._returns(first.cells[index], index, body) for index in filled)
        if 0 < returning < len(filled) / 2:
            raise _unclear_header(first)
        return not returning

    def continues_header(self, header: Row, row: Row) -> bool:
        """Whether the row below the header holds units, or the names that the header only groups."""
        if self._is_clearly_names(row) or (self._is_names(row) and not all(header.cells[:-1])):
            return True
        if len(row.cells) != self.width or not self._typed or self._is_data(row):
            return False
        dashes_only = all(cell in ("", "-") for cell in row.cells)
        return dashes_only and not any("-" in cells for cells in self._sample)

    def _is_clearly_names(self, row: Row) -> bool:
        """Whether a row has words above more columns of values than one slip would explain."""
        return self._is_names(row) and self._words(row) >= min(2, self.width)

    def _values_are_names(self, first: Row, kinds: list[str]) -> bool:
        """Whether numbers in the first row are years or positions that name their columns."""
        places = [index for index, kind in enumerate(kinds) if kind not in ("text", "gap")]
        cells = [first.cells[index] for index in places]
        below = [row[index] for row in self._sample for index in places]
        words = self._words(first) > 0 or any(
            self._kind(row[index]) == "text" for row in self._sample for index in places if index not in self._typed
        )
        years = re.compile(r"(19|20)\d\d")
        if all(map(years.fullmatch, cells)) and cells == sorted(set(cells)):
            if words or (len(cells) > 1 and not any(map(years.fullmatch, below))):
                return True
        elif cells == [str(index) for index in range(len(cells))] and len(cells) >= self.width - 1:
            fractions = sum("." in cell or "," in cell for cell in below) > len(below) / 2
            after_index = not first.cells[0]
            signs = (fractions, after_index, len(cells) > 2)
            if (words and len(cells) >= min(self.width, 2)) or (sum(signs) > 1 and len(cells) > 1):
                return True
            if (fractions and len(cells) == self.width > 1) or len(cells) > 5:
                raise _unclear_header(first)
        if self._words(first) > len(cells):
            return True
        if self._words(first):
            raise _unclear_header(first)
        return False

    def _aligned(self, row: Row) -> Row:
        """Undo what sets a header off from its rows: a comment sign, or a separator at the end of either."""
        cells = row.cells
        if not self._sample or any(self._kind(cell) not in ("text", "gap") for cell in cells):
            return row
        if cells[0] == "#" and len(cells) == self.width + 1:
            cells = cells[1:]
        if len(cells) == self.width + 1 and not cells[-1]:
            cells = cells[:-1]
        elif len(cells) == self.width - 1 and not any(below[-1] for below in self._sample):
            cells = [*cells, ""]
        return row._replace(cells=cells)

    def _kind(self, cell: str) -> str:
        return "gap" if cell in self._gaps else kind_of(cell)

    def _words(self, row: Row) -> int:
        return sum(self._kind(row.cells[index]) == "text" for index in self._typed)

    def _is_full(self, row: Row) -> bool:
        filled = sum(map(bool, row.cells))
        usual = max((sum(map(bool, cells)) for cells in self._sample[-3:]), default=self.width)
        return len(row.cells) == self.width and filled > usual / 2

    def _is_data(self, row: Row) -> bool:
        return any(self._kind(row.cells[index]) == kind for index, kind in self._typed.items())

    def _is_names(self, row: Row) -> bool:
        return len(row.cells) == self.width and self._words(row) > 0 and not self._is_data(row)

    def _is_expected(self, row: Row) -> bool:
        known = [cell for cell in row.cells if cell.casefold() in self._expected and kind_of(cell) == "text"]
        return len(known) >= min(len(row.cells), len(self._expected)) / 2 and bool(known)

    def _follows_blank(self, index: int) -> bool:
        above = self.rows[index - 1]
        return self.rows[index].line > above.line + above.extra_lines + 1

    def _is_title(self, index: int) -> bool:
        """Whether a row is a title although no clear header follows it."""
        row, later = self.rows[index], self.rows[index + 1 :]
        cells = row.cells
        if cells[0].startswith("#") and len(cells) != self.width:
            return self._kind(cells[0]) == "text"
        if self.width == 1 or self._kind(cells[0]) != "text" or self._returns(cells[0], 0, later):
            return False
        if any(cells[1:]):
            return len(cells) != self.width and self._follows_blank(index + 1)
        if len(cells) == 1 or self._follows_blank(index + 1):
            return True
        return not self._is_full(row) and (0 in self._typed or (not self._typed and self.width > 2))

    def _returns(self, cell: str, index: int, body: list[Row]) -> bool:
        return any(row.cells[index : index + 1] == [cell] for row in body)


def _unclear_header(row: Row) -> TableError:
    return TableError(
        f"Line {row.line} may hold column names or data: {excerpt(' | '.join(row.cells))}. Set the option header."
    )
