"""A column that is looked up from one or two others, such as a city's country or a wind speed's category."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from torchtt.tabular.columns import Numbers
from torchtt.tabular.relations.base import Relation, SearchRows, complete_rows

MOST_EXCEPTIONS = 0.01
# A class that a measurement nearly separates is no rule, so bands are held to more.
_MOST_EXCEPTIONS_OF_BANDS = 0.003
_MOST_BANDS = 64
_FEWEST_ROWS_A_KEY = 3
# When new keys are rarer than this, drawing one is more likely the density's mistake.
_RARE_NEW_KEYS = 0.02
_SCREENED_PAIRS = 256
_MOST_COLUMNS_IN_PAIRS = 40


@dataclass
class FunctionalDependency(Relation):
    """The target is listed for each key, a combination of the sources' values. A new key settles nothing.

    Attributes:
        table: One row of cells for each key, with the target's last.
        closed: Whether the table seems to hold all keys that occur.

    References:
        Kivinen and Mannila (1995), Approximate inference of functional dependencies from relations.
    """

    table: list[list[float]]
    closed: bool

    @classmethod
    def fit(cls, rows: SearchRows, members: list[int], cells: np.ndarray) -> FunctionalDependency:
        """List the most frequent target of each key in the cells."""
        entries, counts = count_rows(complete_rows(cells[:, members]))
        entries = entries[np.argsort(-counts, kind="stable")]
        table = entries[~_as_keys(entries[:, :-1]).duplicated()]
        # The share of keys seen once estimates the chance that the next is new. Keys without a target are new too.
        unlisted = (counts == 1).sum() + len(complete_rows(cells[:, members[:-1]])) - counts.sum()
        closed = len(members) > 2 and unlisted < _RARE_NEW_KEYS * counts.sum()
        return cls(members, rows.of(members), table.tolist(), bool(closed))

    @cached_property
    def _entries(self) -> np.ndarray:
        return np.array(self.table, dtype=float).reshape(-1, len(self.members))

    def in_words(self) -> str:
        return f"{self.names[-1]} follows from {' and '.join(self.names[:-1])}"

    def implied(self, own: np.ndarray, position: int) -> np.ndarray:
        keys = _as_keys(np.delete(self._entries, position, axis=1))
        single = ~keys.duplicated(keep=False)
        if position < len(self.members) - 1 and not single.all():
            # Where other targets have several keys, a new key may well share this one.
            return np.full(len(own), np.nan)
        found = keys.get_indexer(_as_keys(np.delete(own, position, axis=1)))
        return np.append(self._entries[:, position], np.nan)[found]

    def is_unheard_of(self, own: np.ndarray) -> np.ndarray:
        return self.closed & np.isnan(self.implied(own, len(self.members) - 1))

    def repair(self, own: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move to the nearest entry that agrees with the fixed cells. Categories are all equally near."""
        ordered = np.array([column.numeric for column in self.columns])
        repaired = own.copy()
        for row, free in zip(repaired, movable, strict=True):
            fitting = self._entries[((self._entries == row) | free).all(1)]
            if len(fitting):
                distances = np.where(ordered, np.abs(fitting - row), fitting != row).sum(1)
                row[:] = rng.choice(fitting[distances == distances.min()])
        return repaired


@dataclass
class Bands(Relation):
    """The target is constant on ranges of one quantity. Between and beyond the known ranges nothing is settled.

    Attributes:
        lows: The first cell of each range, in rising order.
        highs: The last cell of each.
        values: The target's cell on each.
    """

    lows: list[float]
    highs: list[float]
    values: list[float]

    @classmethod
    def fit(cls, rows: SearchRows, members: list[int], cells: np.ndarray) -> Bands:
        """Join neighbouring keys that have the same target."""
        entries = np.array(sorted(FunctionalDependency.fit(rows, members, cells).table)).reshape(-1, 2)
        keys, values = entries.T
        firsts = np.diff(values, prepend=np.nan) != 0
        lasts = np.roll(firsts, -1)
        return cls(members, rows.of(members), keys[firsts].tolist(), keys[lasts].tolist(), values[firsts].tolist())

    def in_words(self) -> str:
        return f"{self.names[1]} follows from the range in which {self.names[0]} lies"

    def implied(self, own: np.ndarray, position: int) -> np.ndarray:
        if position == 0:
            return np.full(len(own), np.nan)
        band = np.searchsorted(self.lows, own[:, 0], side="right") - 1
        inside = (band >= 0) & (own[:, 0] <= np.take(self.highs, band))
        return np.where(inside, np.take(self.values, band), np.nan)

    def repair(self, own: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        nearest = np.clip(own[:, :1], self.lows, self.highs)
        distances = np.where(own[:, 1:] == self.values, np.abs(nearest - own[:, :1]), np.inf)
        moves = movable[:, 0] & np.isfinite(distances.min(1))
        repaired = own.copy()
        repaired[moves, 0] = nearest[moves, distances[moves].argmin(1)]
        return repaired


def count_rows(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in sorted order, and how often each occurs."""
    ordered = cells[np.lexsort(cells.T[::-1])]
    firsts = np.flatnonzero((np.diff(ordered, axis=0, prepend=np.nan) != 0).any(1))
    return ordered[firsts], np.diff(firsts, append=len(cells))


def _as_keys(cells: np.ndarray) -> pd.Index:
    return pd.Index(cells[:, 0]) if cells.shape[1] == 1 else pd.MultiIndex.from_arrays(list(cells.T))


class Screen:
    """A quick test of which columns may follow from a key: rows with one key must agree far more than others do."""

    def __init__(self, cells: np.ndarray, targets: Sequence[int]) -> None:
        self.targets = np.array(targets, dtype=int)
        # Single precision halves the memory to go through, and a false match only costs a closer look.
        self.cells = cells[:, self.targets].astype(np.float32)
        self.by_chance = self._disagreement(self.cells[1:], self.cells[:-1])[0]

    @staticmethod
    def _disagreement(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        differences = np.abs(first - second)
        compared = (differences >= 0).sum(0)
        return (differences > 0).sum(0) / np.maximum(compared, 1), compared

    def passing(self, keys: np.ndarray, neighbours: bool = False) -> list[int]:
        """The targets that agree on rows with equal keys or, with `neighbours`, on rows next in the keys' order."""
        order = np.argsort(keys, kind="stable")
        gaps = np.diff(keys[order])
        pairs = np.flatnonzero(gaps >= 0 if neighbours else gaps == 0)
        pairs = pairs[:: 1 + len(pairs) // _SCREENED_PAIRS]
        share, compared = self._disagreement(self.cells[order[pairs]], self.cells[order[pairs + 1]])
        return self.targets[(share <= 0.15 * self.by_chance) & (compared * self.by_chance >= 6)].tolist()


Lookup = FunctionalDependency
"""The name in released pickles."""


def find_lookups(rows: SearchRows, sources: list[int], targets: list[int]) -> Iterator[Relation]:
    """Lookups and bands from one source, confirmed on held-out rows. Sources with fewer values come first.

    Args:
        rows: The table.
        sources: The places of the columns to try as sources.
        targets: Those of the columns to explain. The caller may remove places from it as it accepts relations.
    """
    counts = rows.count_values()
    repeated = _are_repeated(rows, counts)
    screen = Screen(rows.searched, _repeated_targets(rows, counts, targets))
    for source in sorted(sources, key=lambda place: counts[place]):
        ordered = rows.columns[source].numeric
        if not (ordered or repeated[source]):
            continue
        for target in screen.passing(rows.searched[:, source], neighbours=ordered and not repeated[source]):
            if target == source or target not in targets:
                continue
            members = [source, target]
            if ordered and counts[target] <= _MOST_BANDS and (bands := _confirmed_bands(rows, members, counts)):
                yield bands
            elif repeated[source]:
                yield from _confirmed_lookup(rows, members)


def find_pair_lookups(rows: SearchRows, sources: list[int], targets: list[int]) -> Iterator[Relation]:
    """Lookups from two sources, among the columns with the fewest values. The arguments are `find_lookups`'."""
    counts = rows.count_values()
    repeated = _are_repeated(rows, counts)
    screen = Screen(rows.searched, _repeated_targets(rows, counts, targets))
    tried = sorted((source for source in sources if repeated[source]), key=lambda place: counts[place])
    codes = {source: _codes(rows.searched[:, source]) for source in tried[:_MOST_COLUMNS_IN_PAIRS]}

    @cache
    def nearly_explains(source: int, target: int) -> bool:
        """If one source does, a second would only memorise the exceptions."""
        return (
            FunctionalDependency.fit(rows, [source, target], rows.searched).share_broken(rows.searched)
            <= 5 * MOST_EXCEPTIONS
        )

    for first, second in sorted(itertools.combinations(codes, 2), key=lambda pair: counts[list(pair)].prod()):
        keys = codes[first] * counts[second] + codes[second]
        if len(np.unique(keys)) * _FEWEST_ROWS_A_KEY > len(keys):
            continue
        for target in screen.passing(keys):
            if target in (first, second) or target not in targets:
                continue
            if not (nearly_explains(first, target) or nearly_explains(second, target)):
                yield from _confirmed_lookup(rows, [first, second, target])


def _repeated_targets(rows: SearchRows, counts: np.ndarray, targets: list[int]) -> list[int]:
    return [target for target in targets if counts[target] * _FEWEST_ROWS_A_KEY <= len(rows.cells)]


def _are_repeated(rows: SearchRows, counts: np.ndarray) -> np.ndarray:
    """Whether each column's values recur. A measurement that recurs only with its whole row does not count."""
    distinct_rows = pd.util.hash_pandas_object(pd.DataFrame(rows.cells), index=False).nunique()
    measured = np.array([isinstance(column, Numbers) for column in rows.columns])
    return counts * _FEWEST_ROWS_A_KEY <= np.where(measured, distinct_rows, len(rows.cells))


def _codes(cells: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(cells), np.nan, pd.factorize(cells)[0])


def _confirmed_lookup(rows: SearchRows, members: list[int]) -> Iterator[Relation]:
    if FunctionalDependency.fit(rows, members, rows.searched).is_confirmed(rows.held_out, MOST_EXCEPTIONS):
        yield FunctionalDependency.fit(rows, members, rows.cells)


def _confirmed_bands(rows: SearchRows, members: list[int], counts: np.ndarray) -> Bands | None:
    bands = Bands.fit(rows, members, rows.cells)
    values, keys = counts[members[1]], counts[members[0]]
    if not 0 < len(bands.values) <= min(values + 1, keys / 2):
        return None
    first = Bands.fit(rows, members, rows.searched)
    return bands if first.values and first.is_confirmed(rows.held_out, _MOST_EXCEPTIONS_OF_BANDS) else None
