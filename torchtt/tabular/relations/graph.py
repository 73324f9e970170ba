"""All relations of a table together: which column is computed from which, and in what order."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from torchtt.tabular.relations.base import Relation
from torchtt.tabular.relations.dates import DatePart


class Graph:
    """Relations among which no column is computed twice, or from itself.

    Args:
        relations: The first relations.
    """

    def __init__(self, relations: Iterable[Relation] = ()) -> None:
        self.relations: list[Relation] = []
        self.computing: dict[int, Relation] = {}
        """The relation that computes each derived column."""
        for relation in relations:
            self.add(relation)

    def __iter__(self) -> Iterator[Relation]:
        return iter(self.relations)

    def add(self, relation: Relation) -> bool:
        """Add a relation unless its target is computed already or is needed for its sources; say whether it was."""
        if relation.computes:
            if relation.target in self.computing or relation.target in self.ancestors(relation.sources):
                return False
            self.computing[relation.target] = relation
        self.relations.append(relation)
        return True

    def ancestors(self, places: Iterable[int]) -> set[int]:
        """Some columns, with all that they are computed from."""
        found, waiting = set(), list(places)
        while waiting:
            place = waiting.pop()
            if place not in found and place in self.computing:
                waiting += self.computing[place].sources
            found.add(place)
        return found

    def involving(self, place: int) -> list[Relation]:
        """The relations of which a column is a member."""
        return [relation for relation in self.relations if place in relation.members]

    def ties_any(self, places: Collection[int]) -> bool:
        """Whether two of some columns are ordered, or are computed from each other or from a common column."""
        if any(set(places) >= set(relation.members) for relation in self.relations):
            return True
        families = [self.ancestors([place]) for place in places]
        return sum(map(len, families)) > len(set().union(*families))

    def stages(self) -> list[list[Relation]]:
        """The computing relations in groups, each of which needs only the targets of earlier groups.

        Parts of dates come first, by themselves, so that everything else is drawn knowing them.
        """
        stages: list[list[Relation]] = []
        waiting = dict(self.computing)
        while waiting:
            ready = [relation for relation in waiting.values() if not waiting.keys() & relation.sources]
            stages.append([relation for relation in ready if isinstance(relation, DatePart)] or ready)
            for relation in stages[-1]:
                del waiting[relation.target]
        return stages

    def propagate(self, cells: np.ndarray, first: int = 0) -> None:
        """Fill in place each unknown cell that known ones settle, in the columns from the place `first` on."""
        changed = True
        while changed:
            changed = False
            for relation in self.relations:
                wanted = np.isnan(cells[:, relation.members]) & (np.array(relation.members) >= first)
                rows = np.flatnonzero(wanted.any(1))
                if len(rows):
                    own = cells[rows[:, None], relation.members]
                    settled = relation.settle(own)
                    cells[rows[:, None], relation.members] = np.where(wanted[rows], settled, own)
                    changed |= not np.isnan(settled[wanted[rows]]).all()
