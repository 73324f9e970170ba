"""A column that often equals another exactly, as a garage is often built in the year of its house."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchtt.tabular.columns import Levels, Numbers
from torchtt.tabular.relations.base import FEWEST_TELLING_ROWS, Relation, SearchRows, complete_rows
from torchtt.tabular.relations.orders import scale_of

_LEAST_SHARE = 0.15
_SCREENED_ROWS = 64
_MOST_COPIES = 20


@dataclass
class Copy(Relation):
    """The members are a source, a hidden flag and the target, which equals the source where the flag is 1."""

    repairs_fairly = True

    @classmethod
    def with_flag(cls, rows: SearchRows, source: int, target: int) -> Copy:
        """The relation, whose flag is added to `rows`."""
        flag = Levels(f"{rows.columns[target].name} = {rows.columns[source].name}", "boolean", "bool", [False, True])
        copy = cls([source, len(rows.columns), target], [rows.columns[source], flag, rows.columns[target]])
        rows.add(flag, copy.implied(rows.cells[:, [source, source, target]], 1))
        return copy

    def in_words(self) -> str:
        return f"{self.names[2]} often equals {self.names[0]}"

    def implied(self, own: np.ndarray, position: int) -> np.ndarray:
        if position == 1:
            return 1 - np.sign(np.abs(self.columns[0].quantities(own[:, 0]) - self.columns[2].quantities(own[:, 2])))
        copied = self.columns[position].nearest_cells(self.columns[2 - position].quantities(own[:, 2 - position]))
        return np.where(own[:, 1] == 1, copied, np.nan)

    def breaks(self, own: np.ndarray) -> np.ndarray:
        return super().breaks(own) & (self.implied(own, 1) == 0)

    def repair(self, own: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        repaired = own.copy()
        repaired[:, 0] = np.where(movable[:, 0], self.implied(own, 0), own[:, 0])
        repaired[:, 1] = self.implied(repaired, 1)
        return repaired


def find_copies(rows: SearchRows, places: list[int]) -> Iterator[list[int]]:
    """Pairs of columns that are equal in many held-out rows, and seldom by chance. The most often equal come first."""
    places = [place for place in places if isinstance(rows.columns[place], Numbers)]
    if len(places) < 2:
        return
    quantities = rows.quantities(places)[:_SCREENED_ROWS]
    for position, column in enumerate(rows.of(places)):
        # Two columns that are both 0 are linked through their point masses already.
        quantities[np.isin(rows.cells[:_SCREENED_ROWS, places[position]], getattr(column, "atoms", ())), position] = (
            np.nan
        )
    equal = np.zeros((len(places), len(places)), dtype=np.int8)
    for row, other in zip(quantities, np.roll(quantities, 1, axis=0), strict=True):
        equal += row[:, None] == row
        equal -= row[:, None] == other
    pairs = np.argwhere(np.triu(equal, 1) > _LEAST_SHARE / 2 * len(quantities))
    for pair in pairs[np.argsort(-equal[tuple(pairs.T)], kind="stable")[:_MOST_COPIES]]:
        members = [places[position] for position in pair]
        if _are_often_equal(rows, members):
            yield members


def _are_often_equal(rows: SearchRows, members: list[int]) -> bool:
    """Whether equal values are also far more frequent than values one step apart."""
    first, second = rows.of(members)
    if scale_of(first) != scale_of(second):
        return False
    own = complete_rows(rows.quantities(members)[len(rows.searched) :])
    differences = np.abs(own[:, 0] - own[:, 1])
    equal, beside = (differences == 0).sum(), (differences <= 1.5 * max(first.resolution, second.resolution)).sum()
    by_chance = (own[:, 0] == np.roll(own[:, 1], 1)).sum()
    return bool(equal - by_chance >= max(FEWEST_TELLING_ROWS, _LEAST_SHARE * len(own)) and equal > 0.6 * beside)
