"""What every relation between columns provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from torchtt.tabular.columns import Column

FEWEST_TELLING_ROWS = 15
"""Held-out rows must include this many that chance would have got wrong, or they confirm nothing."""


@dataclass
class Relation(ABC):
    """A rule that links the last of some columns, the target, to the others, its sources.

    The methods take `own`, the members' cells, of shape (n, members) and with NaN for what is unknown.

    Attributes:
        members: The places of the columns in the table, with the target's last.
        columns: Those columns.
        exceptions: The share of training rows that break the rule.
    """

    members: list[int]
    columns: list[Column] = field(repr=False)
    exceptions: float = field(default=0.0, kw_only=True)

    computes: ClassVar[bool] = True
    """Whether the target is computed from the sources, rather than only limited by them."""
    repairs_fairly: ClassVar[bool] = False
    """Whether a repaired row is as good as a new draw. Otherwise repair is the last resort."""

    @property
    def target(self) -> int:
        """The place of the column that follows from the others."""
        return self.members[-1]

    @property
    def sources(self) -> list[int]:
        """The places of the other members."""
        return self.members[:-1]

    @property
    def names(self) -> list[str]:
        """The members' names."""
        return [str(column.name) for column in self.columns]

    @abstractmethod
    def in_words(self) -> str:
        """The rule, for a person to read."""

    @abstractmethod
    def implied(self, own: np.ndarray, position: int) -> np.ndarray:
        """One member's cells from all the others', and NaN where they do not settle it."""

    @abstractmethod
    def repair(self, own: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A copy of complete rows that break the rule, with `movable` cells changed so that it holds if it can."""

    def breaks(self, own: np.ndarray) -> np.ndarray:
        """Whether each row is known to break the rule."""
        return np.abs(self.implied(own, len(self.members) - 1) - own[:, -1]) > 0

    def settle(self, own: np.ndarray) -> np.ndarray:
        """A copy of the rows with the unknown cells that the known ones settle."""
        unknown = np.isnan(own)
        lone = unknown & (unknown.sum(1, keepdims=True) == 1)
        settled = own.copy()
        for position in np.flatnonzero(lone.any(0)).tolist():
            settled[lone[:, position], position] = self.implied(own[lone[:, position]], position)
        return settled

    def rules_out(self, own: np.ndarray) -> np.ndarray:
        """Whether each row breaks the rule, or would for any plausible value of what it lacks."""
        return self.breaks(own)

    def is_unheard_of(self, own: np.ndarray) -> np.ndarray:
        """Whether each row's sources are a combination that should not be drawn."""
        return np.zeros(len(own), dtype=bool)

    def direction(self, position: int) -> int:
        """1 or -1 if a member rises or falls with the last source, the others being fixed, and is best found so."""
        return 0

    def log_share(self, own: np.ndarray) -> np.ndarray:
        """What a target that follows the rule adds to its row's log-density."""
        return np.full(len(own), np.log1p(-self.exceptions))

    def share_broken(self, cells: np.ndarray) -> float:
        """The share that breaks the rule among the table's rows that have all members."""
        own = complete_rows(cells[:, self.members])
        return float(self.breaks(own).mean()) if len(own) else 0.0

    def is_confirmed(self, cells: np.ndarray, most_exceptions: float) -> bool:
        """Whether held-out rows follow the rule, and would not if any one member were shuffled."""
        own = complete_rows(cells[:, self.members])
        broken = self.breaks(own).sum()
        if broken > most_exceptions * len(own):
            return False
        by_chance = [self._broken_by_chance(own, position) for position in range(len(self.members))]
        return by_chance[-1] >= FEWEST_TELLING_ROWS + 20 * broken and min(by_chance) > broken + 2

    def _broken_by_chance(self, own: np.ndarray, position: int) -> int:
        shuffled = own.copy()
        shuffled[:, position] = np.roll(own[:, position], 1)
        # Sources that were unheard of before the shuffle say nothing about chance.
        return int((self.breaks(shuffled) | self.is_unheard_of(shuffled)).sum() - self.is_unheard_of(own).sum())

    def to_json(self) -> tuple[str, dict[str, Any]]:
        """The relation's family and fields, without its columns."""
        stored = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "columns"}
        return type(self).__name__, stored


@dataclass
class SearchRows:
    """The rows in which relations are looked for.

    Attributes:
        columns: The table's columns, followed by the hidden ones that were added so far.
        cells: The rows' cells, of shape (n, columns), in random order.
    """

    columns: list[Column]
    cells: np.ndarray

    @property
    def searched(self) -> np.ndarray:
        """The first half of the rows, in which relations are found."""
        return self.cells[: len(self.cells) // 2]

    @property
    def held_out(self) -> np.ndarray:
        """The second half, on which they are checked."""
        return self.cells[len(self.cells) // 2 :]

    def of(self, members: list[int]) -> list[Column]:
        """The columns at some places."""
        return [self.columns[member] for member in members]

    def add(self, column: Column, cells: np.ndarray) -> int:
        """Append a hidden column, and return its place."""
        self.columns.append(column)
        self.cells = np.column_stack([self.cells, cells])
        return len(self.columns) - 1

    def count_values(self) -> np.ndarray:
        """Each column's number of distinct cells."""
        ordered = np.sort(self.cells, axis=0)
        return (np.diff(ordered, axis=0) > 0).sum(0) + ~np.isnan(ordered[0])

    def quantities(self, places: list[int]) -> np.ndarray:
        """The quantities of some numeric columns, of shape (n, places)."""
        return np.stack([self.columns[place].quantities(self.cells[:, place]) for place in places], axis=1)


def complete_rows(own: np.ndarray) -> np.ndarray:
    """The rows without NaN."""
    return own[~np.isnan(own).any(1)]
