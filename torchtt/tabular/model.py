"""A fitted table: its columns, their relations and the density, with every query on plain pandas frames."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from torchtt.bases.base import whole_number
from torchtt.density import Density
from torchtt.tabular.answers import Question
from torchtt.tabular.columns import Column, Numbers, Unmodelled, column_from_json
from torchtt.tabular.conditions import Conditions, draw_given, event_probability
from torchtt.tabular.critic import Critic
from torchtt.tabular.gaps import GapGroup, draw_gaps, given_gaps
from torchtt.tabular.joint import Joint
from torchtt.tabular.relations.base import Relation
from torchtt.tabular.relations.combinations import Combination
from torchtt.tabular.relations.copies import Copy
from torchtt.tabular.relations.dates import DatePart
from torchtt.tabular.relations.formulas import Monomial, Sum
from torchtt.tabular.relations.graph import Graph
from torchtt.tabular.relations.lookups import Bands, FunctionalDependency
from torchtt.tabular.relations.orders import Order
from torchtt.tabular.relations.trends import Trend
from torchtt.tabular.schema import Schema

# The critic chooses at most this many rows at a time, so that its pool takes little memory.
_CHOSEN_AT_ONCE = 50_000
_RELATIONS: dict[str, type[Relation]] = {
    family.__name__: family
    for family in (Bands, Combination, Copy, DatePart, FunctionalDependency, Order, Monomial, Sum, Trend)
}
# Released files name two families otherwise.
_RELATIONS |= {"Lookup": FunctionalDependency, "Product": Monomial}


@dataclass
class TableModel:
    """The joint distribution of a table's columns. Frames are matched to it by their column names.

    Attributes:
        schema: The table's columns.
        density: The density, with one variable for each column and then one for each hidden column.
        hidden: Columns that the model added, such as a duration or a flag for gaps.
        graph: The relations between all these columns.
        gaps: The columns that had gaps in training, or None if that was not recorded.
        fingerprints: A few hashes of training rows, by which the report recognises the training table.
        critic: What thins the samples where they differ from real rows, if the fit found them to.
    """

    schema: Schema
    density: Density
    hidden: Sequence[Column] = ()
    graph: Graph = field(default_factory=Graph)
    gaps: Sequence[GapGroup] | None = None
    fingerprints: Sequence[int] = ()
    critic: Critic | None = None

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], density: Density) -> Self:
        """The inverse of `to_stored`. Keys that it did not write are ignored."""
        model = cls(Schema.from_json(stored["schema"]), density, fingerprints=stored.get("fingerprints", ()))
        model.hidden = [column_from_json(*column) for column in stored.get("hidden", ())]
        columns = model.joint.columns
        if len(columns) != density.d:
            raise ValueError("it has another number of columns than of variables")
        for family, own in stored.get("relations", ()):
            model.graph.add(_RELATIONS[family](columns=[columns[member] for member in own["members"]], **own))
        if stored.get("gaps") is not None:
            model.gaps = [GapGroup(**group) for group in stored["gaps"]]
        if stored.get("critic") is not None:
            model.critic = Critic.from_stored(stored["critic"])
        return model

    def to_stored(self) -> dict[str, Any]:
        """Everything but the density, as JSON values."""
        return {
            "schema": self.schema.to_json(),
            "hidden": [column.to_json() for column in self.hidden],
            "relations": [relation.to_json() for relation in self.graph],
            "gaps": None if self.gaps is None else [asdict(group) for group in self.gaps],
            "fingerprints": list(self.fingerprints),
            "critic": None if self.critic is None else self.critic.to_stored(),
        }

    @property
    def joint(self) -> Joint:
        """The same distribution, over rows of cells."""
        return Joint([*self.schema.columns, *self.hidden], self.density, self.graph)

    @property
    def _width(self) -> int:
        return len(self.schema.columns)

    def _visible_relations(self) -> list[Relation]:
        return [relation for relation in self.graph if max(relation.members) < self._width]

    def relations_in_words(self) -> list[str]:
        """One sentence for each relation between the table's own columns."""
        sentences = []
        for relation in self._visible_relations():
            exceptions = f" (except in {100 * relation.exceptions:.2g}% of rows)" if relation.exceptions else ""
            sentences.append(relation.in_words() + exceptions)
        return sentences

    def summary(self) -> pd.DataFrame:
        """Each column's type, dtype and note."""
        return self.schema.summary()

    def _read(self, frame: pd.DataFrame, complete: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A frame's cells with NaN for the hidden columns, and whether each of its own is new."""
        cells, new = self.schema.read(frame, complete)
        return self._with_hidden(cells), new

    def _with_hidden(self, cells: np.ndarray) -> np.ndarray:
        """A copy of the table's own cells, followed by NaN for each hidden column."""
        return np.pad(cells, [(0, 0), (0, len(self.hidden))], constant_values=math.nan)

    def encode(self, frame: pd.DataFrame, complete: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The density's rows (n, density.d), and whether each cell (n, columns) is new or breaks a relation."""
        cells, unexpected = self._read(frame, complete)
        self.graph.propagate(cells, first=self._width)
        for relation in self._visible_relations():
            unexpected[:, relation.members] |= relation.breaks(cells[:, relation.members])[:, None]
        return self.joint.variables(cells), unexpected

    def log_density(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's log-density over its observed cells. A new category counts as half a training row."""
        cells, new = self._read(frame, complete=True)
        self.graph.propagate(cells, first=self._width)
        joint = self.joint
        # A number that is not in its column's list is no surprise where a relation computes it.
        for target, relation in self.graph.computing.items():
            own = cells[:, relation.members]
            if target < self._width:
                new[:, target] &= np.isnan(own).any(1) | relation.breaks(own)
        unlisted = ~np.isnan(cells) & np.isnan(joint.variables(cells))
        surprises = new.sum(1) + unlisted[:, self._width :].sum(1)
        if not self.schema.rows:
            return np.where(surprises, -math.inf, joint.log_density(cells, 0.0))
        half_a_row = 0.5 / self.schema.rows
        return joint.log_density(cells, half_a_row) + surprises * math.log(half_a_row)

    def sample(
        self, n: int, given: Mapping[Any, Any], gaps: bool, rng: np.random.Generator, critic: bool = True
    ) -> pd.DataFrame:
        """n new rows that meet the conditions in `given`, with empty cells if `gaps`, and thinned if `critic`."""
        n = whole_number("n", n, 0)
        if gaps and self.gaps is None:
            raise ValueError("this model has no record of its table's gaps; fit it again to draw them")
        groups = self.gaps or ()
        conditions = Conditions.read(given, self.schema, self.joint)
        kept = conditions.places
        is_empty = {place: place not in kept for place in map(self.schema.index, given)} if gaps else {}
        states = given_gaps(groups, self.schema.columns, is_empty)
        for number, state in states.items():
            if groups[number].flag is not None:
                conditions.cells[groups[number].flag] = state

        if critic and self.critic is not None and n:
            cells, empty = self._chosen(self.critic, conditions, states, n, rng)
        else:
            cells, empty = self._drawn(conditions, states, n, rng)
        values = [column.write(own) for column, own in zip(self.schema, cells.T, strict=True)]
        for name, value in given.items():
            place = self.schema.index(name)
            if place in kept and place not in conditions.sets:
                values[place] = self.schema.columns[place].typed(value).repeat(n).reset_index(drop=True)
        if gaps:
            for group in groups:
                for place in group.places:
                    values[place] = values[place].mask(empty[:, place])
        return pd.DataFrame(dict(zip(self.schema.names, values, strict=True)))

    def _drawn(
        self, conditions: Conditions, states: Mapping[int, bool], n: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells (n, columns) of draws from the joint distribution, and whether each would be empty."""
        cells = draw_given(self.joint, conditions, n, rng)
        empty = np.zeros((n, self._width), dtype=bool)
        for place, rows in draw_gaps(self.gaps or (), cells, states, rng).items():
            empty[:, place] = rows
        return cells[:, : self._width], empty

    def _chosen(
        self, critic: Critic, conditions: Conditions, states: Mapping[int, bool], n: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for the draws that a critic chooses. It knows real rows with their gaps, so it sees these so too."""
        chosen_cells, chosen_gaps = [], []
        for start in range(0, n, _CHOSEN_AT_ONCE):
            wanted = min(_CHOSEN_AT_ONCE, n - start)
            cells, empty = self._drawn(conditions, states, critic.pool_size(wanted), rng)
            rows = critic.choose(self._features(np.where(empty, math.nan, cells)), wanted, rng)
            chosen_cells.append(cells[rows])
            chosen_gaps.append(empty[rows])
        return np.concatenate(chosen_cells), np.concatenate(chosen_gaps)

    def _features(self, cells: np.ndarray) -> np.ndarray:
        """What the critic sees of rows: their cells as they would be written, and the hidden columns of those."""
        features = self._with_hidden(cells)
        for place, column in enumerate(self.schema):
            if isinstance(column, Numbers):
                features[:, place] = column.rounded(features[:, place].clip(column.lower, column.upper))
            elif isinstance(column, Unmodelled):
                features[:, place] = 0
        self.graph.propagate(features, first=self._width)
        return features

    def fit_critic(self, cells: np.ndarray, weights: np.ndarray | None, draws: int, rng: np.random.Generator) -> None:
        """Learn to tell so many draws from the cells of some training rows, which may have weights."""
        drawn, empty = self._drawn(Conditions.read({}, self.schema, self.joint), {}, draws, rng)
        drawn[empty] = math.nan
        self.critic = Critic.fit(self._features(cells), self._features(drawn), weights, rng)

    def fill(self, frame: pd.DataFrame, strategy: str, rng: np.random.Generator) -> dict[Any, pd.Series]:
        """For each column with gaps that the model can fill, one value for each gap, from the top down."""
        cells = self._read(frame)[0]
        gaps = {self.schema.index(name): frame[name].isna().to_numpy() for name in frame.columns}
        gaps = {place: own for place, own in gaps.items() if own.any()}
        gaps = {place: own for place, own in gaps.items() if not isinstance(self.schema.columns[place], Unmodelled)}
        rows = np.any([np.zeros(len(frame), dtype=bool), *gaps.values()], axis=0)
        if strategy == "draw":
            cells[rows] = self.joint.draw(cells[rows], rng)[0]
        else:
            cells = self._estimated(cells, gaps, strategy == "median", rng)
        names = dict(zip(map(self.schema.index, frame.columns), frame.columns, strict=True))
        return {names[place]: self.schema.columns[place].write(cells[own, place]) for place, own in gaps.items()}

    def _estimated(
        self, cells: np.ndarray, gaps: Mapping[int, np.ndarray], median: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """The cells with a point estimate in each gap, moved so that the estimates of one row keep the relations."""
        graph = Graph(self._visible_relations())
        related = {member for relation in graph for member in relation.members}
        estimates = cells.copy()
        for place in sorted(related | gaps.keys()):
            rows = np.isnan(cells[:, place])
            if rows.any():
                estimates[rows, place] = Question(self.joint, cells[rows], place, self._width).point(median)
        for place in related:
            column = self.schema.columns[place]
            if column.numeric:
                estimates[:, place] = column.nearest_cells(column.quantities(estimates[:, place]))
        cells = cells.copy()
        graph.propagate(cells)
        return Joint(self.joint.columns, self.density, graph).complete(cells, lambda _: estimates, rng, force=True)

    def _question(self, frame: pd.DataFrame, name: Any) -> Question:
        place = self.schema.index(name)
        cells = self._read(frame.drop(columns=self.schema.columns[place].name, errors="ignore"))[0]
        return Question(self.joint, cells, place, self._width)

    def point_estimates(self, frame: pd.DataFrame, name: Any, median: bool, rng: np.random.Generator) -> pd.Series:
        """A column's mean or median, or its most likely category, given each row's other cells."""
        question = self._question(frame, name)
        return question.column.write(question.point(median))

    def probabilities(self, frame: pd.DataFrame, name: Any) -> pd.DataFrame:
        """The probabilities of a column's categories, or of ten ranges, given each row's other cells."""
        return self._question(frame, name).probabilities()

    def quantiles(self, frame: pd.DataFrame, name: Any, levels: Sequence[float]) -> pd.DataFrame:
        """Quantiles of a column given each row's other cells, one column for each level."""
        question = self._question(frame, name)
        cells = question.quantiles(levels)
        return pd.DataFrame({level: question.column.write(own) for level, own in zip(levels, cells.T, strict=True)})

    def probability(self, event: Mapping[Any, Any], given: Mapping[Any, Any]) -> float:
        """The probability that every column of `event` meets its condition, given those in `given`."""
        if both := [name for name in event if name in given]:
            raise ValueError(f"{both[0]!r} is both in the event and given; name it once")
        places = {self.schema.index(name): condition for name, condition in event.items()}
        sets = {place: self.schema.columns[place].intervals(condition) for place, condition in places.items()}
        return event_probability(self.joint, sets, Conditions.read(given, self.schema, self.joint))
