"""Which cells of a row are missing, which the package calls its gaps.

Columns that are always empty together form a group. If the group's gaps depend on anything, a hidden flag joins the
density. Otherwise they are drawn by their share alone, and cost the fit nothing.

References:
    Rubin (1976), Inference and missing data.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchtt.tabular.columns import Column, Levels
from torchtt.tabular.dependence import find_dependences
from torchtt.tabular.relations.base import SearchRows

# Each flag is one more variable to fit, so only the groups with the most even shares get one.
_MOST_FLAGS = 200


@dataclass
class GapGroup:
    """Columns that are empty in the same rows.

    Attributes:
        places: The columns' places in the table.
        share: The share of the rows in which they are empty.
        flag: The place of the hidden column that is 1 in those rows, if there is one.
    """

    places: list[int]
    share: float
    flag: int | None = None


def find_gap_groups(rows: SearchRows, weights: np.ndarray | None) -> list[GapGroup]:
    """The groups of a table without hidden columns. Their flags are added to `rows`."""
    empty = np.isnan(rows.cells)
    by_pattern: dict[bytes, list[int]] = {}
    for place in np.flatnonzero(empty.any(0) & ~empty.all(0)).tolist():
        by_pattern.setdefault(empty[:, place].tobytes(), []).append(place)
    groups = [
        GapGroup(places, float(np.average(empty[:, places[0]], weights=weights))) for places in by_pattern.values()
    ]
    dependent = find_dependences(rows.columns, rows.cells, empty[:, [group.places[0] for group in groups]])
    informative = [group for group, own in zip(groups, dependent, strict=True) if np.delete(own, group.places).any()]
    for group in sorted(informative, key=lambda group: abs(group.share - 0.5))[:_MOST_FLAGS]:
        flag = Levels(f"{rows.columns[group.places[0]].name} is empty", "boolean", "bool", [False, True])
        group.flag = rows.add(flag, empty[:, group.places[0]])
    return groups


def given_gaps(groups: Sequence[GapGroup], columns: Sequence[Column], empty: Mapping[int, bool]) -> dict[int, bool]:
    """Whether each group is empty, by its number, for those that have a column of which this is given.

    Raises:
        ValueError: If a column is to be empty that never was, or never was without another that is to have a value.
    """
    numbers = {place: number for number, group in enumerate(groups) for place in group.places}
    states = {numbers[place]: False for place in empty if place in numbers and not empty[place]}
    for place in (place for place in empty if empty[place] and columns[place].kind != "empty"):
        if place not in numbers or not states.setdefault(numbers[place], True):
            raise ValueError(
                f"no training row with the other given values lacks {columns[place].name!r}, so that has probability "
                "zero; leave the column out of given to have it drawn"
            )
    return states


def draw_gaps(
    groups: Sequence[GapGroup], cells: np.ndarray, given: Mapping[int, bool], rng: np.random.Generator
) -> dict[int, np.ndarray]:
    """For each column that has gaps, the drawn rows in which it is empty. `given` is the result of `given_gaps`."""
    gaps: dict[int, np.ndarray] = {}
    for number, group in enumerate(groups):
        if group.flag is None:
            empty = rng.random(len(cells)) < given.get(number, group.share)
        else:
            empty = cells[:, group.flag] == 1
        gaps |= dict.fromkeys(group.places, empty)
    return gaps
