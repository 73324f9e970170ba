"""The search for all relations of a table, from the most telling kind to the least."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchtt.tabular.columns import Levels, Unmodelled
from torchtt.tabular.dependence import find_dependences
from torchtt.tabular.gaps import GapGroup
from torchtt.tabular.inference import infer_columns
from torchtt.tabular.relations.base import Relation, SearchRows
from torchtt.tabular.relations.combinations import combine, find_combinations
from torchtt.tabular.relations.copies import Copy, find_copies
from torchtt.tabular.relations.dates import PARTS, DatePart, find_date_parts, own_zone, parts_of, read_part
from torchtt.tabular.relations.formula_search import find_formulas, make_formula
from torchtt.tabular.relations.formulas import Formula, Sum, clock_period
from torchtt.tabular.relations.graph import Graph
from torchtt.tabular.relations.lookups import find_lookups, find_pair_lookups
from torchtt.tabular.relations.orders import Order, find_orders, scale_of
from torchtt.tabular.relations.trend_search import TrendSearch
from torchtt.tabular.values import DAY, TEMPORAL

_FEWEST_ROWS = 40
# A difference is modelled in place of its end if it varies less than this share of the end's own spread.
_NARROW_DIFFERENCE = 0.3
_MOST_HIDDEN_PARTS = 20
_FORMULA_ROUNDS = 3
# Where a source is empty for a reason, its drawn value means nothing, so the target must seldom have one there.
_MOST_SOURCELESS = 0.02


class RelationSearch:
    """Finds relations, and adds the hidden columns that they need to `rows`.

    Args:
        rows: The table, with the flags of its gaps.
        width: The number of the table's own columns.
        gaps: The groups of its gaps.
        atoms: Whether the density can give a value a mass of its own.
        trends: Whether to look for trends and frequent equality, which Gaussian blocks would learn again.
    """

    def __init__(self, rows: SearchRows, width: int, gaps: Sequence[GapGroup], atoms: bool, trends: bool) -> None:
        self.rows, self.atoms, self.trends, self.graph = rows, atoms, trends, Graph()
        varies = rows.count_values() > 1
        self.places = [place for place in range(width) if varies[place]]
        self.places = [place for place in self.places if _can_be_related(rows, place)]
        self.flags = [group.flag for group in gaps if group.flag is not None]
        self.informative_gaps = {place for group in gaps if group.flag is not None for place in group.places}

    def run(self, declared: Sequence[Relation], automatic: bool) -> Graph:
        """The declared relations and, if `automatic`, those that are found."""
        for relation in declared:
            if not self.graph.add(relation):
                raise ValueError(
                    f"with {relation.in_words()!r}, the column {relation.names[-1]!r} would be computed twice or "
                    "from itself; solve that relation for another column"
                )
        automatic = automatic and len(self.rows.cells) >= _FEWEST_ROWS
        if automatic:
            self._find_functions()
            self._find_orders()
        for order in [relation for relation in self.graph if isinstance(relation, Order)]:
            self._add_difference(order)
        if automatic:
            self._add_hidden_parts()
            combinations = self._add_combinations()
            if self.trends:
                self._add_copies()
                self._add_trends(combinations)
        for relation in self.graph:
            relation.exceptions = relation.share_broken(self.rows.cells)
        return self.graph

    def _may_explain(self, sources: list[int], target: int) -> bool:
        """Whether a column can be computed from some others: once, not from itself, and not from informative gaps."""
        if target in self.graph.computing or target in self.graph.ancestors(sources):
            return False
        gappy = [source for source in sources if source in self.informative_gaps]
        cells = self.rows.cells
        return not gappy or (np.isnan(cells[:, gappy]).any(1) & ~np.isnan(cells[:, target])).mean() <= _MOST_SOURCELESS

    def _accept(self, relation: Relation) -> bool:
        return self._may_explain(relation.sources, relation.target) and self.graph.add(relation)

    def _find_formulas(self) -> None:
        """A total hides the formulas among its parts, so the search is repeated without the last results."""
        places = self.places
        for _ in range(_FORMULA_ROUNDS):
            found: list[Formula] = []
            for ways in find_formulas(self.rows, places):
                found += itertools.islice(filter(self._accept, ways), 1)
            if not found:
                return
            results = {way.target for way in found} - {source for way in found for source in way.sources}
            places = [place for place in places if place not in results]

    def _find_functions(self) -> None:
        # A clock time beside its hour and minute is best computed from them, since a date may fix the hour.
        parts = list(find_date_parts(self.rows, self.places))
        for part in parts:
            if not clock_period(part.columns[0]):
                self._accept(part)
        self._find_formulas()
        for part in parts:
            self._accept(part)
        targets = [place for place in self.places + self.flags if place not in self.graph.computing]
        for find in (find_lookups, find_pair_lookups):
            for lookup in find(self.rows, self.places, targets):
                if self._accept(lookup):
                    targets.remove(lookup.target)

    def _find_orders(self) -> None:
        for order in find_orders(self.rows, self.places):
            first, second = order.members
            declared = any(relation.members == order.members for relation in self.graph)
            derived = [member in self.graph.computing for member in order.members]
            related = first in self.graph.ancestors([second]) or second in self.graph.ancestors([first])
            computed = related or (all(derived) and self.graph.ties_any(order.members))
            if not (declared or computed):
                self.graph.add(order)

    def _add_difference(self, order: Order) -> None:
        """Model a start and a duration rather than a start and an end, where the two are close."""
        differences = order.differences(self.rows.cells[:, order.members])
        end = order.columns[1]
        spread = np.nanstd(end.quantities(self.rows.cells[:, order.target]))
        close = np.nanstd(differences) < _NARROW_DIFFERENCE * spread or scale_of(end) == "datetime"
        if not close or order.target in self.graph.computing or order.target in self.graph.ancestors(order.sources):
            return
        # The exceptions are left out, so that the difference keeps its sign.
        values = pd.Series(np.where(differences >= 0, differences, np.nan))
        if end.kind in TEMPORAL:
            values = pd.to_timedelta((values * DAY).round(-1), unit="us")
        elif end.resolution:
            values = values.round(10)
        name = f"{order.names[1]} - {order.names[0]}"
        column = infer_columns([values.to_frame(name)], {}, self.atoms).columns[0]
        members = [order.members[0], self.rows.add(column, column.read(values)[0]), order.target]
        self.graph.add(make_formula(Sum, self.rows, members, [1.0, 1.0], 0.0))

    def _add_copies(self) -> None:
        for first, second in find_copies(self.rows, self.places):
            for source, target in ((first, second), (second, first)):
                if self._may_explain([source], target):
                    self.graph.add(Copy.with_flag(self.rows, source, target))
                    break

    def _add_combinations(self) -> list[int]:
        """Add the hidden columns of combinations, and return their places."""
        hidden = []
        for places in find_combinations(self.rows, [each for each in self.places if each not in self.graph.computing]):
            if self.informative_gaps.isdisjoint(places):
                for relation in combine(self.rows, places):
                    self.graph.add(relation)
                hidden.append(len(self.rows.columns) - 1)
        return hidden

    def _add_trends(self, combinations: list[int]) -> None:
        search = TrendSearch(self.rows, self.places + combinations)
        for trend in search.find(lambda source, target: self._may_explain([source], target)):
            self.graph.add(trend)

    def _add_hidden_parts(self) -> None:
        """Give the density the weekday and the hour of a date where other columns depend on them."""
        present = {(*relation.sources, relation.part) for relation in self.graph if isinstance(relation, DatePart)}
        dates = [place for place in self.places if self.rows.columns[place].kind == "datetime"]
        wanted = [(place, part) for place in dates for part in ("weekday", "hour") if (place, part) not in present]
        others = [place for place in self.places + self.flags if not self.graph.ancestors([place]) & set(dates)]
        for place, part in wanted[:_MOST_HIDDEN_PARTS] if others else []:
            date, cells, count = self.rows.columns[place], self.rows.cells, PARTS[part].count
            # Over a few cycles only, the date itself says as much as its part.
            cycles = np.nanstd(date.quantities(cells[:, place])) * DAY / (count * PARTS[part].unit)
            if part not in parts_of(date) or cycles < 1:
                continue
            values = read_part(date, cells[:, place], part, own_zone(date))
            known = ~np.isnan(values)
            if find_dependences(
                self.rows.of(others), cells[known][:, others], values[known, None] == np.arange(count)
            ).any():
                column = Levels(f"{part} of {date.name}", "integer", "int64", list(range(count)))
                self.graph.add(DatePart([place, self.rows.add(column, values)], [date, column], part, own_zone(date)))


def _can_be_related(rows: SearchRows, place: int) -> bool:
    """Whether a column is modelled, and floats can hold its quantities and their squares."""
    column = rows.columns[place]
    if not column.numeric:
        return not isinstance(column, Unmodelled)
    largest = np.nanmax(np.abs(column.quantities(rows.cells[:, place])))
    return bool(largest < 2.0**53 if column.resolution else 1e-100 < largest < 1e100)
