"""Columns whose values occur in few combinations, such as a storm's name, year and month.

The combination becomes one hidden column, from which the columns are looked up. Combinations that were seen once
share a last value, "other", which settles nothing. So none of them is stored, and new ones stay possible.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchtt.tabular.columns import Levels
from torchtt.tabular.relations.base import Relation, SearchRows, complete_rows
from torchtt.tabular.relations.lookups import FunctionalDependency, count_rows

# A density's hidden states can carry dependences between columns with fewer values than this.
_MANY_CATEGORIES = 20
_MOST_COMBINATIONS = 1_000
_MOST_NEW = 0.06
_FEWEST_ROWS_A_COMBINATION = 5
# A column joins if the others tell this many nats about it, and this share of all there is to tell.
_LEAST_INFORMATION = 0.5
_LEAST_SHARE = 0.35
_MOST_SEEDS = 10
_MOST_ROWS = 10_000


@dataclass
class Combination(FunctionalDependency):
    """The target is the number of the sources' combination. It says what the hidden column is, and computes nothing."""

    computes = False

    def in_words(self) -> str:
        return f"{', '.join(self.names[:-1])} occur in {len(self.table):,} combinations"

    def implied(self, own: np.ndarray, position: int) -> np.ndarray:
        if position < len(self.sources):
            return np.full(len(own), np.nan)
        numbers = np.nan_to_num(super().implied(own, position), nan=len(self.table))
        return np.where(np.isnan(own[:, :-1]).any(1), np.nan, numbers)

    def breaks(self, own: np.ndarray) -> np.ndarray:
        return np.zeros(len(own), dtype=bool)


def combine(rows: SearchRows, places: list[int]) -> list[Relation]:
    """Add the hidden column of some columns' combinations to `rows`, and return the relations that link it to them."""
    entries, counts = count_rows(complete_rows(rows.cells[:, places]))
    table = np.column_stack([entries[counts > 1], np.arange((counts > 1).sum())])
    name = " & ".join(str(column.name) for column in rows.of(places))
    hidden = Levels(name, "categorical", "int64", list(range(len(table) + 1)))
    members = [*places, len(rows.columns)]
    combination = Combination(members, [*rows.of(places), hidden], table.tolist(), closed=False)
    number = rows.add(hidden, combination.implied(rows.cells[:, [*places, places[0]]], len(places)))
    lookups = [
        FunctionalDependency([number, place], rows.of([number, place]), table[:, [-1, position]].tolist(), closed=False)
        for position, place in enumerate(places)
    ]
    return [combination, *lookups]


def find_combinations(rows: SearchRows, places: list[int]) -> Iterator[list[int]]:
    """Disjoint sets of strongly dependent columns, each grown from a column with many categories."""
    counts = rows.count_values()
    cells = rows.cells[:_MOST_ROWS]
    codes = {place: pd.factorize(cells[:, place])[0] for place in places if counts[place] <= _MOST_COMBINATIONS}
    seeds = [place for place in codes if not rows.columns[place].numeric and counts[place] >= _MANY_CATEGORIES]
    for seed in sorted(seeds, key=lambda place: -counts[place])[:_MOST_SEEDS]:
        if seed not in codes:
            continue
        members, keys = [seed], codes[seed]
        while True:
            merits = {place: _merit(keys, own) for place, own in codes.items() if place not in members}
            best = max(merits, key=merits.__getitem__, default=None)
            if best is None or not merits[best]:
                break
            members.append(best)
            keys = _joined(keys, codes[best])
        if len(members) > 1:
            yield members
            codes = {place: own for place, own in codes.items() if place not in members}


def _joined(keys: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A code for each pair; -1 stands for a gap."""
    return pd.factorize(np.where((keys < 0) | (codes < 0), np.nan, keys * (codes.max() + 1) + codes))[0]


def _merit(keys: np.ndarray, codes: np.ndarray) -> float:
    """What the keys tell about a column, in nats on left-out rows; 0 if the column should not join them."""
    joined = _joined(keys, codes)
    known = joined >= 0
    pairs = np.bincount(joined[known])
    too_many = len(pairs) > min(_MOST_COMBINATIONS, known.sum() / _FEWEST_ROWS_A_COMBINATION)
    if known.mean() < 0.4 or too_many or (pairs == 1).sum() > _MOST_NEW * known.sum():
        return 0.0
    keys, codes = keys[known], codes[known]
    alone = np.bincount(codes)[codes] / len(codes)
    given_keys = (pairs[joined[known]] - 1 + alone) / np.bincount(keys)[keys]
    information = float(np.log(given_keys / alone).mean())
    return information * (information > max(_LEAST_INFORMATION, -_LEAST_SHARE * np.log(alone).mean()))
