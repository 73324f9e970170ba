"""A grid of text cells, which is what text files and workbooks have in common."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchtt.files.options import TableError, excerpt

HEAD_ROWS = 200
_SPACES = "[\u00a0\u202f]"
_INVISIBLE = "[\x00\ufeff\u200b]"


class Row(NamedTuple):
    """A row, its first line, and the further lines that its cells run over.

    `marked` says that the file marks all its cells as text, unlike those below it.
    """

    line: int
    cells: list[str]
    extra_lines: int = 0
    marked: bool = False


class Block(NamedTuple):
    """Many rows: one array of cells a column, and each row's line number."""

    columns: list[pa.Array]
    lines: np.ndarray


class Grid(Protocol):
    """A source of trimmed cells, without blank rows, that can be read more than once."""

    separator: str | None
    head: list[Row]

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        """The rows from a line on. A row of another width is an error."""


def tidy(text: str) -> str:
    """Spell alike what looks alike: composed accents, plain spaces, no invisible padding."""
    if text.isascii():
        return text.replace("\0", "")
    return unicodedata.normalize("NFC", re.sub(_SPACES, " ", re.sub(_INVISIBLE, "", text)))


def usual_width(rows: Iterable[Sequence[str]]) -> int:
    """The commonest number of cells in a row; of equally common ones, the largest."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def ragged_error(row: Row, width: int) -> TableError:
    """The error for a row that does not have the table's width."""
    return TableError(
        f"Line {row.line} has {len(row.cells)} cells where the table has {width}: "
        f"{excerpt(' | '.join(row.cells))}. Correct it, leave it out with the option drop_lines, "
        "or set the option separator."
    )


def block_of_rows(rows: Sequence[Row], width: int) -> Block:
    """Turn rows into columns."""
    for row in rows:
        if len(row.cells) != width:
            raise ragged_error(row, width)
    columns = [pa.array([row.cells[index] for row in rows], pa.string()) for index in range(width)]
    return Block(columns, np.array([row.line for row in rows], dtype=np.int64))


def without_blank_rows(block: Block) -> Block:
    """The rows that have at least one character."""
    filled = np.zeros(len(block.lines), dtype=bool)
    for column in block.columns:
        filled |= pc.binary_length(column).to_numpy() > 0
        if filled.all():
            return block
    return Block([column.filter(filled) for column in block.columns], block.lines[filled])
