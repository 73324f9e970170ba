"""Read tables as people save them, and write tables that are safe to open."""

from torchtt.files.options import MAX_COLUMNS, ReadOptions, TableError, TableWarning
from torchtt.files.reading import read_chunks, read_table
from torchtt.files.writing import write_table

__all__ = ["MAX_COLUMNS", "ReadOptions", "TableError", "TableWarning", "read_chunks", "read_table", "write_table"]
