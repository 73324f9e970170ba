"""A column of numbers, dates or times from the counts of its values: its grid, limits, point masses and patterns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy.stats import poisson

from torchtt.tabular.columns import Column, Levels, Numbers
from torchtt.tabular.patterns.axis import MonotoneMap, to_axis
from torchtt.tabular.patterns.cycles import calendar_cycles, digit_cycles
from torchtt.tabular.patterns.heaps import find_heaps
from torchtt.tabular.patterns.notations import NOTATIONS, find_notation
from torchtt.tabular.patterns.steps import FEWEST_VALUES_FOR_A_STEP, find_decimals, find_spacing
from torchtt.tabular.patterns.tails import find_heavy_tails
from torchtt.tabular.values import DAY, OBJECTS, TEMPORAL, to_wall_clock, zone_of

_MOST_LEVELS = 32
# Values without a grid have no cells to widen, so a longer list of them stays a list.
_MOST_LEVELS_WITHOUT_A_GRID = 1_000
_MOST_ATOMS = 100
_FEW_ATOMS = 3
_DOMINANT_SHARE = 0.25
# Beyond this many steps, floats no longer tell a narrow cell from its neighbours.
_MOST_STEPS_ON_AN_AXIS = 2.0**40


def numeric_column(
    name: Any, kind: str, dtype: str, values: np.ndarray, counts: np.ndarray, atoms: bool, smooth: bool
) -> Column:
    """The column for sorted distinct numbers.

    Args:
        name: The column's name.
        kind: "real", "integer", "datetime" or "time".
        dtype: The name of its dtype.
        values: The numbers, as `to_numbers` gives them.
        counts: The number of rows at each.
        atoms: Whether a value may get a mass of its own.
        smooth: Whether the user declared the column real, which forbids lists and grids.

    References:
        Good (1953), The population frequencies of species and the estimation of population parameters, for the chance
        of a new value.
    """
    # The share of values seen once estimates the chance that the next one is new.
    listable = (counts == 1).sum() <= 0.01 * counts.sum() and not smooth
    if len(values) == 1 or (listable and len(values) <= _MOST_LEVELS and counts.mean() >= 5):
        return Levels(name, kind, dtype, values.tolist())
    column = Numbers(name, kind, dtype)
    if kind != "real":
        _set_step(column, values, counts)
    elif not smooth:
        column.decimals = find_decimals(values, dtype)
        column.spacing, column.anchor = find_spacing(values, column.decimals) or (None, 0.0)
    if not column.width and listable and len(values) <= _MOST_LEVELS_WITHOUT_A_GRID and np.median(counts) >= 6:
        return Levels(name, kind, dtype, values.tolist())

    cells, merged = np.unique(column.cells_of(pd.Series(values)), return_inverse=True)
    counts = np.bincount(merged, counts)
    if atoms:
        column.atoms = _atoms(column, cells, counts)
    set_limits(column, values, cells)
    ordinary = ~np.isin(cells, column.atoms)
    if ordinary.sum() > 1:
        column.axis = _axis(column, column.steps(cells[ordinary]), counts[ordinary])
    return column


def _set_step(column: Numbers, values: np.ndarray, counts: np.ndarray) -> None:
    """Choose what the cells of whole numbers count, and their step and origin."""
    zone = zone_of(column.dtype)
    # Months that recur are kept by their counts, and then their dates can still be compared with others.
    if column.kind == "integer" or (column.kind == "datetime" and zone is None and counts.mean() < 5):
        column.notation = find_notation(values, dates=column.kind == "datetime")
    if column.notation:
        values = NOTATIONS[column.notation].count(values).astype(np.int64)
    elif zone is not None:
        shown = to_wall_clock(values, zone)
        order = np.argsort(shown)
        step = _common_step(shown)
        cycles = calendar_cycles(shown[order] // step, counts[order], step, int(shown[0]) % step, dated=True)
        column.local = step >= DAY or bool(cycles)
        values = shown if column.local else values
    column.step = _common_step(values) if column.kind in TEMPORAL or len(values) >= FEWEST_VALUES_FOR_A_STEP else 1
    first = int(values[0])
    column.origin = first if abs(first) > 2**40 else first % column.step


def _common_step(values: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(values))) or 1


def set_limits(column: Numbers, values: np.ndarray, cells: np.ndarray) -> None:
    """Give a column the least and the greatest cell of its results."""
    limits = _limits(column, values)
    lower, upper = column.cells_within(*((limit - column.origin) / (column.step or 1) for limit in limits))
    # A mass at an end is a cap.
    column.lower = float(cells[0] if cells[0] in column.atoms else lower)
    column.upper = float(cells[-1] if cells[-1] in column.atoms else upper)


def _limits(column: Numbers, values: np.ndarray) -> tuple[Any, Any]:
    """What the dtype or the notation can hold, narrowed to the sign that all values share."""
    if column.notation:
        notation = NOTATIONS[column.notation]
        return notation.limits(notation.count(values))
    if column.dtype == "time":
        return 0, DAY - 1
    if column.kind == "datetime":
        reach = 9 * 10**15 if "ns" in column.dtype else 6 * 10**16
        return min(-reach, int(values[0])), max(reach, int(values[-1]))
    held = types.pandas_dtype(object if column.dtype in OBJECTS else column.dtype)
    number = getattr(held, "numpy_dtype", held)
    high = 2**62 if column.step else 1e300
    low = -high
    if isinstance(number, np.dtype) and number.kind in "iuf":
        info: Any = np.finfo(number) if number.kind == "f" else np.iinfo(number)
        low, high = max(low, float(info.min)), min(high, float(info.max))
    if values[0] >= 0:
        low = min(values[0], 1) if column.step else values[0] / 2
    if values[-1] <= 0:
        high = max(values[-1], -1) if column.step else values[-1] / 2
    return low, high


def _atoms(column: Numbers, cells: np.ndarray, counts: np.ndarray) -> list[float]:
    """The cells that get a mass of their own. Many heaps on a grid are left to the axis, which keeps their order."""
    places = spikes(cells, counts, bool(column.step))
    if not len(places) or _may_be_chance(counts, places[0]):
        return []
    if column.width and len(places) > _FEW_ATOMS and counts[places[0]] < _DOMINANT_SHARE * counts.sum():
        places = places[np.isin(places, [0, len(cells) - 1]) & (counts[places] >= 0.01 * counts.sum())]
    return cells[places].tolist()


def spikes(cells: np.ndarray, counts: np.ndarray, whole: bool) -> np.ndarray:
    """The places of values far more frequent than their neighbours, with the most frequent first.

    Small ones count only in a column that has a large one.
    """
    total = counts.sum()
    places = np.flatnonzero(counts >= max(8, total / 2000))
    around = places[:, None] + np.array([-2, -1, 1, 2])
    inside = (around >= 0) & (around < len(cells))
    around = around.clip(0, len(cells) - 1)
    near = inside & (np.abs(cells[around] - cells[places, None]) <= 2) if whole else inside
    neighbours = (counts[around] * near).sum(1) / np.maximum(inside.sum(1), 1)
    places = places[counts[places] > 3 * neighbours + 5]
    if counts[places].max(initial=0) < 0.01 * total:
        return places[:0]
    return places[np.argsort(-counts[places], kind="stable")[:_MOST_ATOMS]]


def _may_be_chance(counts: np.ndarray, place: int) -> bool:
    """Among many values, one has a few more rows than its neighbours by chance."""
    usual = np.median(counts[max(0, place - 10) : place + 11])
    return len(counts) > 20 and len(counts) * poisson.sf(counts[place] - 1, usual + 0.5) > 0.01


def _axis(column: Numbers, steps: np.ndarray, counts: np.ndarray) -> list[MonotoneMap]:
    """The maps for the column's patterns: cycles first, then single values, then the tails."""
    axis: list[MonotoneMap] = []
    if column.width and np.abs(steps).max() < _MOST_STEPS_ON_AN_AXIS:
        steps = steps.round()
        axis += _cycles(column, steps, counts)
        axis += find_heaps(steps, counts, axis)
    elif column.kind == "datetime":
        axis += _cycles(column, steps, counts)
    if column.kind != "datetime" and not column.notation:
        axis += find_heavy_tails(to_axis(axis, steps), counts)
    return axis


def _cycles(column: Numbers, steps: np.ndarray, counts: np.ndarray) -> list[MonotoneMap]:
    if column.kind in TEMPORAL and not column.notation:
        return calendar_cycles(steps, counts, column.step, column.origin, column.kind == "datetime")
    if not column.notation:
        return digit_cycles(steps)
    unit = NOTATIONS[column.notation].unit
    return calendar_cycles(steps, counts, column.step * unit, column.origin * unit, unit == DAY) if unit else []
