"""Finding trends: additive regressions by forward selection, with the best explained column taken out first."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.stats import skew

from torchtt.tabular.columns import Column, Levels, Numbers
from torchtt.tabular.relations.base import SearchRows, complete_rows
from torchtt.tabular.relations.trends import Trend, as_numbers, link

# A trend must cut a column's mean deviation to this share on held-out rows.
_MOST_LEFT = 0.5
# Hidden states cannot tell the values of a long list apart, so there a weaker trend is worth having.
_MOST_LEFT_BY_A_LONG_LIST = 0.85
_MOST_TRENDS = 8
_MOST_SOURCES = 10
_MOST_COLUMNS = 150
_MOST_CATEGORIES = 1_001
_MOST_FEATURES = 1_600
_MOST_ROWS = 4_000
_FEWEST_ROWS = 200
_MOST_ATOMS = 3
_FEWEST_LEVELS = 20
_KNOTS = 48
_EXTREME_SHARE = 0.002
_LONG_LIST = 64
_HINGES = (0.15, 0.4, 0.6, 0.85)
# A further source must lower the squared error by this share, after allowing for its degrees of freedom.
_LEAST_GAIN = 0.03
_RIDGE = 1e-3
_ROBUST_ROUNDS = 3
# The width of a category with few rows is drawn towards the others', as if by this many more rows.
_WIDTH_RIDGE = 4.0
_WIDTH_GAIN = 0.02
# A source can be solved for if its own part of the sum is this many times as wide as the residual.
_SOLVABLE = 3.0


@dataclass
class _Predictor:
    """A column as regression features, tabulated at knots."""

    knots: np.ndarray
    table: Any
    """The features (knots, features): a dense array for a curve, and a sparse identity for a list."""

    @classmethod
    def of(cls, column: Column, cells: np.ndarray) -> _Predictor | None:
        """A curve for numbers, and one feature for each value of a list; None if the list is too long."""
        known = cells[~np.isnan(cells)]
        if not isinstance(column, Numbers):
            values = np.unique(known)
            return (
                cls(values, sparse.csr_array(sparse.identity(len(values)))) if len(values) <= _MOST_CATEGORIES else None
            )
        ends = np.geomspace(1 / len(known), 1 / _KNOTS, 8)
        knots = np.unique(np.quantile(known, [*np.linspace(0, 1, _KNOTS), *ends, *(1 - ends)], method="nearest"))
        linked = link(knots, _link_scale(known))
        hinges = [np.maximum(linked - at, 0) for at in np.quantile(link(known, _link_scale(known)), _HINGES)]
        table = np.stack([knots, linked, *hinges], axis=1)
        return cls(knots, (table - table.mean(0)) / (table.std(0) + 1e-300))

    def features(self, cells: np.ndarray) -> sparse.csr_array:
        """The features of some cells. A gap counts as the first value of a list, or as the median of a curve."""
        if sparse.issparse(self.table):
            return self.table[np.searchsorted(self.knots, np.nan_to_num(cells)).clip(max=len(self.knots) - 1)]
        cells = np.nan_to_num(cells, nan=np.median(self.knots))
        return sparse.csr_array(np.stack([np.interp(cells, self.knots, own) for own in self.table.T], axis=1))


def _link_scale(positions: np.ndarray) -> float:
    """For amounts that a logarithm makes less skewed, the size below which the link is linear; else 0."""
    positive = positions[positions > 0]
    if len(positive) < 0.5 * len(positions) or np.quantile(positions, 0.01) < 0 or positive.min() == positive.max():
        return 0.0
    scale = float(np.quantile(positive, 0.01)) / 2
    return scale if abs(skew(link(positive, scale))) < skew(positive) else 0.0


class TrendSearch:
    """The regressions of a table's numbers on its other columns.

    Args:
        rows: The table.
        places: The columns to use.
    """

    def __init__(self, rows: SearchRows, places: list[int]) -> None:
        self.rows = rows
        gaps = np.isnan(rows.searched)
        places = [place for place in places if gaps[:, place].mean() < 0.3]
        self.sources: dict[int, _Predictor] = {}
        self.blocks: dict[int, slice] = {}
        self.targets = [place for place in places if _may_have_a_trend(rows.columns[place])]
        if not self.targets or len(places) > _MOST_COLUMNS or len(rows.searched) < _FEWEST_ROWS:
            self.targets = []
            return
        width = 0
        for place in places:
            source = _Predictor.of(rows.columns[place], rows.cells[:, place])
            if source is not None and width + source.table.shape[1] <= _MOST_FEATURES:
                self.sources[place], self.blocks[place] = source, slice(width, width + source.table.shape[1])
                width = self.blocks[place].stop
        # Sources are chosen on the rows with the fewest gaps, and the chosen ones are then fitted properly.
        counts = gaps[:, self.targets].sum(1)
        # A few mistyped values would outweigh all the residuals of a tight trend.
        numbers = rows.searched[:, self.targets]
        low, high = np.nanquantile(numbers, [_EXTREME_SHARE, 1 - _EXTREME_SHARE], axis=0)
        ordinary = ~((numbers < low) | (numbers > high)).any(1)
        self.cells = rows.searched[ordinary & (counts <= np.quantile(counts, 0.3))][:_MOST_ROWS]
        parts = [source.features(self.cells[:, place]) for place, source in self.sources.items()]
        self.features = sparse.hstack(parts, format="csr")
        self.products = _products(self.features)

    def find(self, is_allowed: Callable[[int, int], bool]) -> Iterator[Trend]:
        """Trends that held-out rows confirm. Each one's residual is added to the rows.

        Args:
            is_allowed: Whether a source may explain a target, given the trends that were yielded so far.
        """
        plans = {target: self._select(target, is_allowed) for target in self.targets}
        found = 0
        while plans and found < _MOST_TRENDS:
            target = min(plans, key=lambda place: plans[place][0])
            if plans[target][0] > 1.3 * self._most_left(plans[target][1]):
                del plans[target]
                continue
            if not all(is_allowed(source, target) for source in plans[target][1]):
                plans[target] = self._select(target, is_allowed)
                continue
            target = self._better_last(target, plans, is_allowed)
            trend = self._fit(target, plans.pop(target)[1])
            if trend is not None:
                found += 1
                yield trend

    def _most_left(self, sources: list[int]) -> float:
        long = any(self.sources[source].table.shape[1] > _LONG_LIST for source in sources)
        return _MOST_LEFT_BY_A_LONG_LIST if long else _MOST_LEFT

    def _better_last(
        self, target: int, plans: dict[int, tuple[float, list[int]]], is_allowed: Callable[[int, int], bool]
    ) -> int:
        """Of a target and its tightest source, the one to compute from the other so that less is left of both."""
        rivals = [source for source in plans[target][1] if source in plans and plans[source][0] < _MOST_LEFT]
        if not rivals:
            return target
        rival = min(rivals, key=lambda place: plans[place][0])
        plans[rival] = self._select(rival, is_allowed)

        def left_of_both(last: int, first: int) -> float:
            return plans[last][0] * self._select(first, lambda source, to: source != last and is_allowed(source, to))[0]

        return rival if left_of_both(rival, target) < 0.95 * left_of_both(target, rival) else target

    def _linked(self, target: int, cells: np.ndarray) -> tuple[np.ndarray, float]:
        """A target's cells on the scale where effects add up, with NaN at its point masses; and the link's scale."""
        column = as_numbers(self.rows.columns[target])

        def positions(own: np.ndarray) -> np.ndarray:
            return np.where(np.isin(own, column.atoms), np.nan, column.spread(own, np.random.default_rng(0)))

        everywhere = positions(self.rows.cells[:_MOST_ROWS, target])
        scale = _link_scale(everywhere[~np.isnan(everywhere)])
        return link(positions(cells), scale), scale

    def _select(self, target: int, is_allowed: Callable[[int, int], bool]) -> tuple[float, list[int]]:
        """The share of a target's deviation that is left after the best few sources, and those sources."""
        values = self._linked(target, self.cells[:, target])[0]
        known = ~np.isnan(values)
        if known.sum() < _FEWEST_ROWS / 2 or not values[known].std():
            return 1.0, []
        values = (values[known] - values[known].mean()) / values[known].std()
        # The products of all features serve every target, less the few rows in which it has no value.
        features = self.features[known]
        sums = features.sum(0)
        gram = self.products - _products(self.features[~known]) - np.outer(sums, sums / known.sum())
        products = values @ features
        waiting = [source for source in self.sources if is_allowed(source, target)]
        chosen: list[int] = []
        directions = np.empty((len(gram), 0))
        error, freedom = float(len(values)), len(values)
        while waiting and len(chosen) < _MOST_SOURCES:
            options = {source: self._step(source, gram, directions, products) for source in waiting}
            costs = {source: (error - gain) / max(freedom - 2 * size, 1) for source, (gain, size) in options.items()}
            best = min(costs, key=costs.__getitem__)
            if costs[best] > (1 - _LEAST_GAIN) * error / freedom or costs[best] <= 0:
                break
            block, size = self.blocks[best], options[best][1]
            remaining = gram[:, block] - directions @ directions[block].T
            factor = linalg.cholesky(remaining[block] + _RIDGE * np.eye(size + 1), lower=True)
            added = linalg.solve_triangular(factor, remaining.T, lower=True).T
            explained = linalg.solve_triangular(factor, products[block], lower=True)
            gain = explained @ explained
            products = products - added @ explained
            directions = np.hstack([directions, added])
            error, freedom = error - gain, freedom - size
            chosen.append(best)
            # A source that says next to nothing after the first two is not asked again.
            waiting = [
                each for each in waiting if each != best and (len(chosen) < 3 or options[each][0] > 0.005 * error)
            ]
        return float(np.sqrt(error / max(freedom, 1))), chosen

    def _step(self, source: int, gram: np.ndarray, directions: np.ndarray, products: np.ndarray) -> tuple[float, int]:
        """The fall of the squared error if a source joins, and its degrees of freedom."""
        block = self.blocks[source]
        size = block.stop - block.start
        if size > _LONG_LIST:
            # The features of a long list hardly overlap, so their gains add up.
            return float((products[block] ** 2 / (self.products.diagonal()[block] + 0.1)).sum()), size - 1
        remaining = gram[block, block] - directions[block] @ directions[block].T + _RIDGE * np.eye(size)
        return float(products[block] @ np.linalg.solve(remaining, products[block])), size - 1

    def _fit(self, target: int, sources: list[int]) -> Trend | None:
        """The trend on all rows, if the one on the first half holds up on the second."""
        cells = self.rows.cells[: 4 * _MOST_ROWS]
        values, scale = self._linked(target, cells[:, target])
        complete = ~np.isnan(values) & ~np.isnan(cells[:, sources]).any(1)
        if complete.sum() < _FEWEST_ROWS or not sources:
            return None
        values, parts = values[complete], [self.sources[source].features(cells[complete, source]) for source in sources]
        design, half = sparse.hstack(parts, format="csr"), len(values) // 2
        first = _LocationScale.of(design[:half], values[:half])
        misses, log_widths = first.misses(design[half:], values[half:])
        if np.abs(misses).mean() > self._most_left(sources) * np.abs(values - np.median(values)).mean():
            return None
        fit = _LocationScale.of(design, values)
        # Under a Laplace distribution, this is what varying widths gain on the held-out rows.
        if np.log(np.abs(misses).mean() / np.abs(misses / np.exp(log_widths)).mean()) - log_widths.mean() < _WIDTH_GAIN:
            fit.log_widths[:] = 0
        return self._trend(target, sources, scale, fit, parts, values)

    def _trend(
        self,
        target: int,
        sources: list[int],
        scale: float,
        fit: _LocationScale,
        parts: list[sparse.csr_array],
        values: np.ndarray,
    ) -> Trend:
        """A fit as a relation, whose residual is added to the rows."""
        column = as_numbers(self.rows.columns[target])
        cuts = np.cumsum([part.shape[1] for part in parts])

        def tabulated(weights: np.ndarray) -> list[list[float]]:
            *pieces, constant = np.split(weights, cuts)
            tables = [self.sources[source].table @ piece for source, piece in zip(sources, pieces, strict=True)]
            return [(table + constant / len(tables)).tolist() for table in tables]

        effects = tabulated(fit.effects)
        misses, log_widths = fit.misses(sparse.hstack(parts), values)
        terms = np.stack(
            [part @ piece for part, piece in zip(parts, np.split(fit.effects, cuts), strict=False)], axis=1
        )
        solvable = [
            isinstance(self.rows.columns[source], Numbers) and _is_solvable(effects[position], terms, position, misses)
            for position, source in enumerate(sources)
        ]
        residuals = misses / np.exp(log_widths)
        marks = (residuals.min() - residuals.std() * np.arange(1, len(column.atoms) + 1)).tolist()
        hidden = Numbers(f"residual of {column.name}", "real", "float64", atoms=marks)
        members = [*sources, self.rows.add(hidden, np.full(len(self.rows.cells), np.nan)), target]
        # A column may pass its ends by as much as its last few values are apart.
        ordered = np.sort(complete_rows(self.rows.cells[:, [target]])[:, 0])
        span = (2 * ordered[[0, -1]] - ordered[[3, -4]]).tolist()
        knots = [self.sources[source].knots.tolist() for source in sources]
        widths = tabulated(fit.log_widths)
        return Trend(members, self.rows.of(members), knots, effects, widths, scale, marks, solvable, span)


@dataclass
class _LocationScale:
    """The weights of the features, and then a constant, for a target's centre and for its residual's log-width."""

    effects: np.ndarray
    log_widths: np.ndarray

    @classmethod
    def of(cls, design: sparse.csr_array, values: np.ndarray) -> _LocationScale:
        """Ridge regressions, in which far outliers count little."""
        counts = np.ones(len(values))
        for _ in range(_ROBUST_ROUNDS):
            effects = _ridge(design, values, counts, 10 * _RIDGE)
            misses = np.abs(values - design @ effects[:-1] - effects[-1])
            counts = 1 / (1 + (misses / (6 * np.median(misses) + 1e-300)) ** 2)
        sizes = np.log(misses + 0.2 * np.median(misses) + 1e-300)
        return cls(effects, _ridge(design, sizes - sizes.mean(), np.ones(len(values)), _WIDTH_RIDGE))

    def misses(self, design: sparse.csr_array, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far some rows' values lie from their centres, and their log-widths."""
        return values - design @ self.effects[:-1] - self.effects[-1], design @ self.log_widths[:-1] + self.log_widths[
            -1
        ]


def _may_have_a_trend(column: Column) -> bool:
    if isinstance(column, Levels):
        return column.numeric and len(column.levels) >= _FEWEST_LEVELS
    return isinstance(column, Numbers) and len(column.atoms) <= _MOST_ATOMS


def _products(features: sparse.csr_array) -> np.ndarray:
    """The features' products with each other, summed over the rows."""
    if features.nnz > 0.05 * np.prod(features.shape):
        dense = features.toarray()
        return dense.T @ dense
    return (features.T @ features).toarray()


def _ridge(design: sparse.csr_array, values: np.ndarray, counts: np.ndarray, penalty: float) -> np.ndarray:
    """The weights and then the constant of a ridge regression in which each row has a count."""
    centres, centre = counts @ design / counts.sum(), counts @ values / counts.sum()
    gram = _products(design * np.sqrt(counts)[:, None]) - counts.sum() * np.outer(centres, centres)
    factor = linalg.cho_factor(gram + penalty * np.eye(len(gram)))
    weights = linalg.cho_solve(factor, (counts * (values - centre)) @ design)
    return np.append(weights, centre - centres @ weights)


def _is_solvable(effect: list[float], terms: np.ndarray, position: int, residuals: np.ndarray) -> bool:
    """Whether a source's effect only rises or only falls, and the other sources leave much of it open."""
    steps = np.diff(effect)
    others = np.column_stack([np.delete(terms, position, axis=1), np.ones(len(terms))])
    own = terms[:, position] - others @ np.linalg.lstsq(others, terms[:, position])[0]
    return bool(((steps > 0).all() or (steps < 0).all()) and np.abs(own).mean() > _SOLVABLE * np.abs(residuals).mean())
