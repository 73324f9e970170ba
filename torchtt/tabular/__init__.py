"""Tables with names, text and gaps."""

from torchtt.tabular.estimator import TableDensity
from torchtt.tabular.files import read_chunks, read_table, write_table

__all__ = ["TableDensity", "read_chunks", "read_table", "write_table"]
