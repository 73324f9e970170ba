"""Order between two columns, such as a start that is never after its end."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import shortest_path

from torchtt.tabular.columns import Column, Numbers
from torchtt.tabular.relations.base import FEWEST_TELLING_ROWS, Relation, SearchRows, complete_rows
from torchtt.tabular.values import TEMPORAL

# Among correlated measurements an order often holds in most rows by accident, but two dates are ordered for a reason.
_MOST_EXCEPTIONS = 0.001
_MOST_EXCEPTIONS_OF_A_BOUND = 0.02
# An order that unrelated rows break less often than this says little more than the columns' ranges.
_LEAST_SHARE_BY_CHANCE = 0.05
_SCREENED_ROWS = 128
_MOST_CANDIDATES = 2_000
_MOST_ORDERS = 100


@dataclass
class Order(Relation):
    """The first member is at most the second or, if `strict`, less than it."""

    strict: bool = False

    computes = False

    def in_words(self) -> str:
        first, second = self.names
        if is_a_moment(self.columns[0]):
            return f"{first} is {'always before' if self.strict else 'never after'} {second}"
        return f"{first} is {'always below' if self.strict else 'never above'} {second}"

    def differences(self, own: np.ndarray) -> np.ndarray:
        """By how much the second member's quantities exceed the first's."""
        return self.columns[1].quantities(own[:, 1]) - self.columns[0].quantities(own[:, 0])

    def implied(self, own: np.ndarray, position: int) -> np.ndarray:
        return np.full(len(own), np.nan)

    def breaks(self, own: np.ndarray) -> np.ndarray:
        return self.differences(own) <= 0 if self.strict else self.differences(own) < 0

    def reflect(self, own: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A copy of drawn rows that break the order, with one movable member mirrored at the other.

        A smooth density spills over the bound what belongs just inside it. Drawing those rows again would thin out
        the rows near the bound, whereas mirroring gives them back.

        References:
            Schuster (1985), Incorporating support constraints into nonparametric estimators of densities.
        """
        reflected = own.copy()
        moved = np.where(movable.all(1), rng.integers(2, size=len(own)), movable[:, 1])
        excess = -self.differences(own)
        for position, direction in ((0, -1), (1, 1)):
            column, rows = self.columns[position], moved == position
            bound = self.columns[1 - position].quantities(own[rows, 1 - position])
            cells = column.nearest_cells(bound + direction * (excess[rows] - column.resolution).clip(0))
            # Read as a position on the column's axis, the new value falls on a round number as often as any.
            reflected[rows, position] = column.drawn_cells(cells, rng) if isinstance(column, Numbers) else cells
        return self.repair(reflected, np.eye(2, dtype=bool)[moved], rng)

    def repair(self, own: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        repaired = own.copy()
        for position, direction in ((1, 1), (0, -1)):
            column = self.columns[position]
            bound = self.columns[1 - position].quantities(own[:, 1 - position])
            # The nearest value on the column's grid may lie on the wrong side; the next one does not.
            for margin in (0, column.resolution or 1e-9 * np.abs(bound)):
                rows = movable[:, position] & self.breaks(repaired)
                repaired[rows, position] = column.nearest_cells(bound + direction * margin)[rows]
        return repaired


def is_a_moment(column: Column) -> bool:
    """Whether a column holds dates or clock times."""
    return column.kind == "datetime" or column.dtype == "time" or bool(isinstance(column, Numbers) and column.notation)


def scale_of(column: Column) -> str:
    """A name for what a numeric column measures. Only columns of one scale can be compared."""
    if isinstance(column, Numbers) and column.notation:
        return "datetime" if column.notation == "YYYYMMDD" else column.notation
    return column.kind if column.kind in TEMPORAL else "number"


def find_orders(rows: SearchRows, places: list[int]) -> list[Order]:
    """The orders that held-out rows confirm, without those that follow from the others. The most telling come first."""
    counts = rows.count_values()
    scales: dict[str, list[int]] = {}
    for place in places:
        if rows.columns[place].numeric and counts[place] > 2:
            scales.setdefault(scale_of(rows.columns[place]), []).append(place)
    orders = []
    for scale, comparable in scales.items():
        allowed = _MOST_EXCEPTIONS_OF_A_BOUND if scale == "datetime" else _MOST_EXCEPTIONS
        for members in _candidates(rows, comparable, allowed):
            order = Order(members, rows.of(members))
            if all(_holds(order, cells, allowed) for cells in (rows.searched, rows.held_out)):
                orders.append(order)
    return list(_within_budget(_reduced(orders)[:_MOST_ORDERS], rows.cells))


def _within_budget(orders: list[Order], cells: np.ndarray) -> Iterator[Order]:
    """The orders of dates, and the first of the others that few rows break between them.

    Among hundreds of correlated measurements, many pairs are nearly ordered by accident. Each has few exceptions,
    but together they would make many normal rows anomalies.
    """
    broken = np.zeros(len(cells), dtype=bool)
    for order in orders:
        if scale_of(order.columns[0]) != "datetime":
            together = broken | order.breaks(cells[:, order.members])
            if together.mean() > _MOST_EXCEPTIONS_OF_A_BOUND:
                continue
            broken = together
        yield order


def _candidates(rows: SearchRows, places: list[int], allowed: float) -> Iterator[list[int]]:
    """Pairs that are ordered within the first rows, but not across them."""
    quantities = rows.quantities(places)[: min(_SCREENED_ROWS, len(rows.searched))]
    within, across = np.zeros((2, len(places), len(places)), dtype=np.uint8)
    for row, other in zip(quantities, np.roll(quantities, 1, axis=0), strict=True):
        within += row[:, None] > row
        across += row[:, None] > other
    pairs = np.argwhere((within <= 3 + 2 * allowed * len(quantities)) & (across > 2 * within.astype(int) + 1))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    for first, second in pairs[np.argsort(-across[tuple(pairs.T)].astype(int), kind="stable")[:_MOST_CANDIDATES]]:
        yield [places[first], places[second]]


def _holds(order: Order, cells: np.ndarray, allowed: float) -> bool:
    own = complete_rows(cells[:, order.members])
    broken = order.breaks(own).sum()
    by_chance = order.breaks(np.column_stack([own[:, 0], np.roll(own[:, 1], 1)])).sum()
    telling = by_chance >= max(FEWEST_TELLING_ROWS + 10 * broken, _LEAST_SHARE_BY_CHANCE * len(own))
    # Rows that pile up at equality show a true bound, which may then have a few more exceptions.
    equal = (order.differences(own) == 0).sum()
    allowed = max(allowed * len(own), _MOST_EXCEPTIONS_OF_A_BOUND * equal)
    # Two columns that are nearly always equal are a matter for a formula.
    return bool(telling and broken <= allowed and equal + broken < 0.98 * len(own))


def _reduced(orders: list[Order]) -> list[Order]:
    """Without a <= c where a <= b and b <= c are there too."""
    if not orders:
        return []
    places, links = np.unique([order.members for order in orders], return_inverse=True)
    links = links.reshape(-1, 2)
    direct = np.zeros((len(places), len(places)), dtype=np.float32)
    direct[tuple(links.T)] = 1
    distances = shortest_path(direct, unweighted=True)
    indirect = direct @ (np.isfinite(distances) & (distances > 0))
    return [order for order, link in zip(orders, links, strict=True) if not indirect[tuple(link)]]
