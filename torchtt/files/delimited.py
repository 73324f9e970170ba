"""Text files as a grid of cells, read a block at a time."""

import re
from collections.abc import Iterator
from itertools import chain
from operator import length_hint
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchtt.files.cells import HEAD_ROWS, Block, Row, block_of_rows, tidy, without_blank_rows
from torchtt.files.decoding import detect_encoding, open_text
from torchtt.files.escaping import unguard
from torchtt.files.options import ReadOptions, TableError
from torchtt.files.parsers import has, kind_of
from torchtt.files.separators import detect_separator, head_rows, split_rows

BLOCK_CHARACTERS = 2**22
_HEAD_CHARACTERS = 2**20
_LINE_CHARACTERS = 2**23


class DelimitedText:
    """A text file whose cells are parted by one character, or by runs of spaces."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._options = path, options
        self._encoding = options.encoding or detect_encoding(path)
        lines = self._first_lines()
        if re.match(r'\s*(<\?xml|<!doctype|<html|\[?\s*\{\s*"[^"]*":)', "".join(lines[:3]), re.IGNORECASE):
            raise TableError("This is JSON, XML or a web page. Save the table as CSV, Parquet or xlsx.")
        declared = re.fullmatch(r'"?sep=([ -~\t])"?\W*', lines[0]) if lines else None
        if declared:
            lines[0] = "\n"
        self._separator = options.separator or (declared[1] if declared else detect_separator(lines, options))
        self.separator: str | None = self._separator
        rows = head_rows(lines, self._separator)
        if len(rows) < 2 and len(lines) < HEAD_ROWS:
            list(split_rows(lines, self._separator))  # Raises if an open quote hid the other rows.
        self.head = [self._described(row, lines) for row in rows]

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        """The rows from a line on. Arrow splits regular blocks; the others go row by row."""
        with open_text(self._path, self._encoding) as file:
            for _ in range(first_line - 1):
                _read_line(file)
            # Each column of a block has a fixed cost, so wide tables get larger blocks.
            line, size = first_line, BLOCK_CHARACTERS * (1 + width // 1000)
            while text := file.read(size):
                text = tidy(text + _read_line(file)).removesuffix("\n").rstrip("\x1a") + "\n"
                count = text.count("\n")
                if any(line <= dropped < line + count for dropped in self._options.drop_lines):
                    text = "".join(self._kept(_lines_of(text), line))
                columns = self._split_regular(text, width)
                if columns is not None and len(columns[0]) == count:
                    block = without_blank_rows(Block(columns, np.arange(line, line + count)))
                    line += count
                else:
                    block, line = self._split_irregular(text, file, line, width)
                yield (Block([unguard(cells) for cells in block.columns], block.lines) if "'" in text else block)

    def _first_lines(self) -> list[str]:
        lines: list[str] = []
        filled = size = 0
        with open_text(self._path, self._encoding) as file:
            while filled < HEAD_ROWS and (size < _HEAD_CHARACTERS or filled < 3) and (text := _read_line(file)):
                lines.append("\n" if self._options.leaves_out(len(lines) + 1) else tidy(text))
                filled += bool(lines[-1].strip())
                size += len(lines[-1])
        return lines

    def _described(self, row: Row, lines: list[str]) -> Row:
        """Note whether a row is quoted for no other reason than to mark it as text."""
        cells = row.cells
        if any(cell.startswith("'") for cell in cells):
            cells = unguard(pa.array(cells)).to_pylist()
        quoted = self._separator.join(f'"{cell}"' for cell in row.cells)
        if lines[row.line - 1].strip() != quoted or any(self._separator in cell for cell in cells):
            return row._replace(cells=cells)
        below = re.sub(r'"[^"]*"', "", "".join(lines[row.line : row.line + 5])).replace("\n", self._separator)
        bare = [cell.strip() for cell in below.split(self._separator) if cell.strip()]
        marked = bool(bare) and not all(kind_of(cell) in ("gap", "text") for cell in cells)
        marked |= any(kind_of(cell) != "gap" for cell in bare)
        return row._replace(cells=cells, marked=marked)

    def _kept(self, lines: Iterator[str], first_line: int) -> Iterator[str]:
        for number, line in enumerate(lines, first_line):
            yield "\n" if self._options.leaves_out(number) else line

    def _split_regular(self, text: str, width: int) -> list[pa.Array] | None:
        """Split a block at once, or give None if it has ragged rows or unusual quoting."""
        if self._separator == " ":
            return None if '"' in text else _split_at_spaces(text, width)
        separator = f"\\x{ord(self._separator):02x}"
        cell = rf'"([^"\n]|"")*"|[^"\n{separator}]*'
        if '"' in text and not has(pa.array([text]), rf"^(({cell})[\n{separator}])*$"):
            return None
        names, data = [str(index) for index in range(width)], text.encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=self._separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        return [pc.utf8_trim_whitespace(column.combine_chunks()) for column in table.columns]

    def _split_irregular(self, text: str, file: IO[str], line: int, width: int) -> tuple[Block, int]:
        """Split a block row by row, reading on if its last cell does. Also give the next line's number."""
        end, taken = line + text.count("\n"), 0

        def overflow() -> Iterator[str]:
            nonlocal taken
            while more := _read_line(file):
                taken += 1
                yield tidy(more)

        rows, lines = [], _lines_of(text)
        for row in split_rows(chain(lines, overflow()), self._separator, line):
            if any(row.cells):
                rows.append(row)
            if not length_hint(lines):
                break
        return block_of_rows(rows, width), end + taken


def _lines_of(text: str) -> Iterator[str]:
    # str.splitlines would also break at form feeds and other characters that may stand in a cell.
    return iter([line + "\n" for line in text.split("\n")[:-1]])


def _read_line(file: IO[str]) -> str:
    line = file.readline(_LINE_CHARACTERS)
    if len(line) == _LINE_CHARACTERS:
        raise TableError(f"A line has over {_LINE_CHARACTERS:,} characters. Save the table with one row a line.")
    return line


def _split_at_spaces(text: str, width: int) -> list[pa.Array] | None:
    lines = pc.split_pattern(pa.array([text[:-1]]), "\n").flatten()
    rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    if pc.equal(pc.list_value_length(rows), width).false_count:
        return None
    return [pc.list_element(rows, index) for index in range(width)]
