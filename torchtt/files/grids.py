"""Turn a grid of text cells into frames with names and types."""

import re
from collections.abc import Iterator

import pandas as pd
import pyarrow.compute as pc

from torchtt.files.cells import Block, Grid, block_of_rows
from torchtt.files.column_readers import ColumnReader
from torchtt.files.headers import Layout, column_names, find_layout
from torchtt.files.options import ReadOptions, TableError, check_text_columns, excerpt
from torchtt.files.parsers import kind_of

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totaal|totale|итого|合计|合計):?", re.IGNORECASE)


def grid_frames(grid: Grid, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """At least one frame, and all with the same dtypes.

    Text and real columns are settled by the first block. Others are followed to the end of the file
    first, since one late cell can turn whole numbers into reals or tell the day from the month.
    """
    layout = find_layout(grid.head, options)
    names = _names(grid, layout, options)
    check_text_columns(names, options)
    columns = [ColumnReader(name, options) for name in names]
    for block in _data_blocks(grid, layout, options):
        for column, cells in zip(columns, block.columns, strict=True):
            if not column.settled:
                column.observe(cells, block.lines)
        if all(column.settled for column in columns):
            break
    for column in columns:
        column.decide(columns, grid.separator)
    kept = _real_columns(columns, layout, options)
    for block in _data_blocks(grid, layout, options):
        series = {names[index]: columns[index].convert(block.columns[index], block.lines) for index in kept}
        yield pd.DataFrame(series)


def _names(grid: Grid, layout: Layout, options: ReadOptions) -> list[str]:
    one_more = options.columns is not None and len(options.columns) == layout.width - 1
    if layout.header is None and one_more and not any(row.cells[layout.width - 1 :] > [""] for row in grid.head):
        return [*column_names(None, layout.width - 1, options), f"unnamed_{layout.width - 1}"]
    return column_names(layout.header, layout.width, options)


def _real_columns(columns: list[ColumnReader], layout: Layout, options: ReadOptions) -> list[int]:
    """Leave out the columns with neither name nor content, which margins and last separators make."""
    if layout.header is not None:
        return [index for index, cell in enumerate(layout.header) if cell or not columns[index].blank]
    last = max((index for index, column in enumerate(columns) if not column.blank), default=0)
    return list(range(max(last + 1, len(options.columns or ()))))


def _data_blocks(grid: Grid, layout: Layout, options: ReadOptions) -> Iterator[Block]:
    """At least one block. Each is held back until the next comes, to tell which holds the last row."""
    held = block_of_rows([], layout.width)
    for block in grid.blocks(layout.first_line, layout.width):
        if len(block.lines):
            if len(held.lines):
                yield held
            held = block
    if options.totals is None and (label := _totals_label(held)):
        raise TableError(
            f"Line {held.lines[-1]}, {excerpt(label)}, looks like a row of totals. "
            "Set the option totals: true leaves it out, false keeps it."
        )
    yield Block([cells[:-1] for cells in held.columns], held.lines[:-1]) if options.totals else held


def _totals_label(block: Block) -> str | None:
    if len(block.lines) < 2:
        return None
    last = [cells[-1].as_py() for cells in block.columns]
    words = [index for index, cell in enumerate(last) if kind_of(cell) == "text"]
    if len(words) != 1 or not _TOTAL.fullmatch(label := last[words[0]]) or "number" not in map(kind_of, last):
        return None
    return label if pc.equal(block.columns[words[0]], label).true_count == 1 else None
