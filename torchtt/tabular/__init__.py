"""Tables with names, text and gaps."""

from torchtt.tabular.files import read_chunks, read_table, write_table

__all__ = ["read_chunks", "read_table", "write_table"]
