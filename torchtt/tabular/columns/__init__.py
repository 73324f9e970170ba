"""How each column of a table becomes one variable of a density, and back.

A value takes three forms. The table holds it in its own dtype. Its *cell* is one float that loses nothing: the place
of a category, a count of steps, or the real number itself. The density's *variable* differs from the cell where rare
categories are pooled, or where the column has a pattern. Relations between columns work on cells.
"""

from __future__ import annotations

from typing import Any

from torchtt.tabular.columns.base import Column, Intervals
from torchtt.tabular.columns.levels import OTHER, Levels
from torchtt.tabular.columns.numbers import Numbers
from torchtt.tabular.columns.unmodelled import Unmodelled
from torchtt.tabular.patterns.axis import axis_from_json

__all__ = ["OTHER", "Column", "Intervals", "Levels", "Numbers", "Unmodelled", "column_from_json"]

_FAMILIES = {family.__name__: family for family in (Unmodelled, Levels, Numbers)}


def column_from_json(family: str, stored: dict[str, Any]) -> Column:
    """The inverse of `Column.to_json`."""
    if "axis" in stored:
        stored = stored | {"axis": axis_from_json(stored["axis"])}
    return _FAMILIES[family](**stored)
