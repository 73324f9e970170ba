"""The boundary between any data frame and the plain pandas frames that a table's model works on.

Three steps lead inward, and each has an inverse. `containers` turns an array or another library's table into a pandas
frame. `backing` takes a column out of Arrow or sparse storage. A codec, which `choice` picks, turns its values into
numbers, dates or labels. `FrameFormat` holds what the steps need to lead back out, and `literals` writes that as JSON.
"""

from torchtt.tabular.frames.containers import Container, open_table
from torchtt.tabular.frames.format import FrameFormat
from torchtt.tabular.frames.opened import OpenedTable

__all__ = ["Container", "FrameFormat", "OpenedTable", "open_table"]
