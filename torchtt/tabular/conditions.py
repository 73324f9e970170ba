"""Conditions on columns: drawing rows that meet them, and their probability."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchtt.bases import Law
from torchtt.tabular.answers import ask_conditional, cumulative
from torchtt.tabular.columns import Intervals, Levels
from torchtt.tabular.joint import Joint
from torchtt.tabular.schema import Schema

_MOST_BOXES = 100_000
_BATCH_ROWS = (500, 50_000)
# Conditions that this many proposals never meet are taken to be impossible.
_HOPELESS_ROWS = 5_000
_DRAWS_FOR_A_PROBABILITY = 20_000
# Below this, a difference of two cumulative probabilities is rounding noise.
_LEAST_MASS = 1e-14


@dataclass
class Conditions:
    """What is given about a row.

    Attributes:
        given: The conditions as the user wrote them.
        cells: One row of cells, with those that are given a single value and NaN elsewhere.
        sets: For each column that is given a range or a list, the intervals of its variable.
    """

    given: Mapping[Any, Any]
    cells: np.ndarray
    sets: dict[int, Intervals] = field(default_factory=dict)

    @classmethod
    def read(cls, given: Mapping[Any, Any], schema: Schema, joint: Joint) -> Conditions:
        """Conditions from `{column: value, list or range}`.

        Raises:
            ValueError: If a column is unknown, a value was never seen, or the values break a relation.
        """
        conditions = cls(given, np.full(len(joint.columns), math.nan))
        for name, value in given.items():
            place = schema.index(name)
            column = schema.columns[place]
            if pd.api.types.is_list_like(value):
                conditions.sets[place] = column.intervals(value)
                continue
            cells, new = column.read(pd.Series([value], dtype=object, name=name))
            if new[0]:
                known = f"values such as {column.labels()[:20]}" if isinstance(column, Levels) else column.note()
                raise ValueError(f"cannot condition on {name} = {value!r}, which has probability zero; it has {known}")
            conditions.cells[place] = cells[0]
        settled = conditions.cells[None].copy()
        joint.graph.propagate(settled)
        for relation in joint.graph:
            if relation.breaks(settled[:, relation.members])[0]:
                raise conditions.impossible(f"they break the relation {relation.in_words()!r}")
        return conditions

    @property
    def places(self) -> set[int]:
        """The columns that have a condition."""
        return {*np.flatnonzero(~np.isnan(self.cells)).tolist(), *self.sets}

    def impossible(self, reason: str = "no row meets them all") -> ValueError:
        """The error for conditions that cannot be met."""
        return ValueError(
            f"the conditions {dict(self.given)} have probability zero: {reason}; widen them, or leave one out"
        )


def draw_given(joint: Joint, conditions: Conditions, n: int, rng: np.random.Generator) -> np.ndarray:
    """The cells of n rows that meet the conditions.

    Each column with a range or a list is drawn from its conditional distribution, truncated to that set. A row is
    then kept in proportion to the probabilities of its sets, so even rare conditions cost little.
    """
    if not conditions.places or not n:
        return joint.draw(np.tile(conditions.cells, (n, 1)), rng)[0]
    if not all(conditions.sets.values()):
        raise conditions.impossible("a range or a list holds no value that its column can take")
    kept, proposed, bound = np.empty((0, len(joint.columns))), 0, 0.0
    while len(kept) < n:
        size = int(np.clip((n - len(kept)) * (proposed + 1) / (len(kept) + 1), *_BATCH_ROWS))
        if not proposed and len(conditions.sets) < 2:
            size = min(n, size)
        cells, weights = _propose(joint, conditions, size, rng)
        bound = max(bound, weights.max())
        cells, broken = joint.draw(cells[rng.random(size) * bound < weights], rng)
        kept, proposed = np.concatenate([kept, cells[~broken & _meets(joint, conditions.sets, cells)]]), proposed + size
        if not len(kept) and proposed >= _HOPELESS_ROWS:
            raise conditions.impossible()
    return kept[:n]


def _propose(joint: Joint, conditions: Conditions, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows in which every column with a condition has a value, and each row's weight."""
    cells, weights = np.tile(conditions.cells, (n, 1)), np.ones(n)
    for place, intervals in conditions.sets.items():
        joint.graph.propagate(cells)
        rows = np.isnan(cells[:, place])
        drawn = ask_conditional(
            joint.density, joint.variables(cells[rows]), place, partial(_truncated, intervals=intervals, rng=rng)
        )
        cells[rows, place] = joint.columns[place].drawn_cells(drawn[:, 0], rng)
        weights[rows] *= np.where(drawn[:, 1] > _LEAST_MASS, drawn[:, 1], 0)
    joint.graph.propagate(cells)
    for relation in joint.graph:
        weights[relation.breaks(cells[:, relation.members])] = 0
    for place in set(range(len(joint.columns))) - conditions.places if conditions.sets else ():
        weights *= np.isnan(cells[:, place]) | joint.columns[place].is_plausible(cells[:, place])
    return cells, weights * _meets(joint, conditions.sets, cells)


def _truncated(law: Law, intervals: Intervals, rng: np.random.Generator) -> list[torch.Tensor]:
    """For each row, a draw from its distribution truncated to some intervals, and the probability of those."""
    below, up_to = (np.stack([cumulative(law, end).numpy() for end in ends]) for ends in zip(*intervals, strict=True))
    masses = (up_to - below).clip(0)
    passed = masses.cumsum(0)
    drawn = (1 - rng.random(masses.shape[1])) * passed[-1]
    chosen = (passed < drawn).sum(0), np.arange(len(drawn))
    levels = (up_to[chosen] - (passed[chosen] - drawn)).clip(0, 1)
    return [law.quantile(torch.from_numpy(levels)), torch.from_numpy(passed[-1])]


def _meets(joint: Joint, sets: Mapping[int, Intervals], cells: np.ndarray) -> np.ndarray:
    meets = np.ones(len(cells), dtype=bool)
    for place, intervals in sets.items():
        # A value lies within one of the sorted intervals (low, high] if an odd number of ends are below it.
        values = joint.columns[place].variable(cells[:, place])
        meets &= (np.searchsorted(np.ravel(intervals), values) % 2 == 1) & ~np.isnan(values)
    return meets


def event_probability(joint: Joint, event: Mapping[int, Intervals], conditions: Conditions) -> float:
    """The probability that each column of the event lies in its intervals, given the conditions.

    It is exact unless a relation links two of the columns named. Then it is the share among many drawn rows.
    """
    if not event or not all(event.values()):
        return float(not event)
    settled = conditions.cells[None].copy()
    joint.graph.propagate(settled)
    if not np.isnan(settled[0, list(event)]).any():
        return float(_meets(joint, event, settled)[0])
    if joint.graph.ties_any(event.keys() | conditions.places):
        cells = draw_given(joint, conditions, _DRAWS_FOR_A_PROBABILITY, np.random.default_rng(0))
        return float(_meets(joint, event, cells).mean())
    evidence = joint.variables(conditions.cells[None])[0]
    whole = _mass(joint, conditions.sets, evidence) if conditions.sets else 1.0
    if whole <= 0:
        raise conditions.impossible()
    return min(1.0, _mass(joint, {**event, **conditions.sets}, evidence) / whole)


@torch.no_grad()
def _mass(joint: Joint, sets: Mapping[int, Intervals], evidence: np.ndarray) -> float:
    """The probability of a union of boxes given one row of evidence."""
    count = math.prod(map(len, sets.values()))
    if count > _MOST_BOXES:
        raise ValueError(f"the event is a union of {count:,} boxes and the limit is {_MOST_BOXES:,}; list fewer values")
    if not count:
        return 0.0
    part = joint.density.condition({place: value for place, value in enumerate(evidence) if place not in sets})
    boxes = np.array(list(itertools.product(*(sets[place] for place in sorted(sets)))), dtype=float)
    return float(part.probability(boxes[..., 0], boxes[..., 1]).sum().clamp(0, 1))
