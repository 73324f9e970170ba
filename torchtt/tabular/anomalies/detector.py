"""The anomaly score of a table's rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchtt.tabular.anomalies.calibration import Calibration, HeldOutRows
from torchtt.tabular.anomalies.embedding import CategoryAxes, Embedding, NumberAxes
from torchtt.tabular.anomalies.mixture import SmoothedMixture
from torchtt.tabular.anomalies.novelty import Novelty
from torchtt.tabular.columns import Levels
from torchtt.tabular.model import TableModel
from torchtt.tabular.schema import Schema
from torchtt.tabular.values import to_numbers

UNMODELLED = ("identifier", "empty")
"""The kinds of column about whose values the model says nothing."""

_FEWEST_ROWS = 20
"""With fewer training rows, nothing can be held out."""
_MOST_ROWS = 10_000
_MOST_CALIBRATION_ROWS = 3_000
_DRAWS = 3_000
_FOLDS = 5
_BLUR_BY_WIDTH = 0.3
"""A covariance's sampling error grows with the ratio of axes to rows, and the blur is this many times that ratio."""
_HIDDEN_SHARES = (0.1, 0.25, 0.5, 0.75, 0.9)
_PATTERNS_IN_A_FOLD = 12
_TYPICAL_LARGE_WEIGHT = 0.95


@dataclass
class Detector:
    """Scores rows by the mean energy of several Gaussian mixtures, each calibrated on the rows that it did not see.

    Attributes:
        embedding: The space in which rows are compared.
        mixtures: One for each fold of the training rows. There is none if no column varies.
        calibration: The energies of held-out rows, if there are mixtures.
        novelty: The weight of new categories and broken relations.
        open_lists: Whether each column holds numbers whose list of values is evidently incomplete. A new number there
            is judged by its size alone.
    """

    embedding: Embedding
    mixtures: list[SmoothedMixture]
    calibration: Calibration | None
    novelty: Novelty
    open_lists: np.ndarray

    @classmethod
    def fit(cls, table: TableModel, rows: pd.DataFrame, rng: np.random.Generator) -> Self:
        """Learn from plain rows in random order, of which `table` is the model."""
        cells = _cells(table.schema, rows)
        complete = _filled(table, rows, cells, rng)
        embedding = Embedding.fit(complete, [_category_count(column) for column in table.schema], rng)
        once = _seen_once(table.schema, cells)
        has_axis = np.isin(np.arange(cells.shape[1]), embedding.numbers.places)
        open_lists = has_axis & (once.any(0) | (np.ptp(complete, axis=0) == 0))
        novelty = Novelty.fit(_unexpected(table, rows, open_lists) | (once & ~open_lists))
        if not len(embedding.owners):
            return cls(embedding, [], None, novelty, open_lists)

        points = embedding.coordinates(complete)
        blurs = embedding.blurs + _BLUR_BY_WIDTH * points.shape[1] / len(points)
        folds = np.arange(len(points)) % _FOLDS
        mixtures = [SmoothedMixture.fit(points[folds != fold], blurs, rng) for fold in range(_FOLDS)]
        first = slice(_MOST_CALIBRATION_ROWS)
        calibration = _calibrate(embedding, mixtures, cells[first], complete[first], rng)
        return cls(embedding, mixtures, calibration, novelty, open_lists)

    @classmethod
    def of_draws(cls, table: TableModel, rng: np.random.Generator) -> Self:
        """For a model whose training rows are gone, or were too few: its own draws stand in for them."""
        return cls.fit(table, table.sample(_DRAWS, {}, False, rng), rng)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_renamed(state))

    def scores(self, table: TableModel, rows: pd.DataFrame) -> np.ndarray:
        """For each plain row, the probability that a normal row is less odd."""
        unexpected = _unexpected(table, rows, self.open_lists)
        cells, tails = _cells(table.schema, rows), np.empty(len(rows))
        for start in range(0, len(cells), _MOST_ROWS):
            tails[start : start + _MOST_ROWS] = self._tails(cells[start : start + _MOST_ROWS])
        return (1 - self.novelty.joined(tails, unexpected)).clip(0, 1)

    def _tails(self, cells: np.ndarray) -> np.ndarray:
        if self.calibration is None:
            return np.ones(len(cells))
        points = self.embedding.coordinates(cells)
        energies = np.mean([mixture.energies(points) for mixture in self.mixtures], axis=0)
        tails = self.calibration.p_values(energies, np.isnan(cells[:, self.embedding.places]))
        # Nothing speaks against a row of which nothing is known.
        return np.where(np.isnan(points).all(1), 1.0, tails)

    def to_stored(self) -> dict[str, Any]:
        """The detector as JSON values and tensors."""
        return _with_arrays(dataclasses.asdict(self), np.ndarray, lambda array: torch.from_numpy(array.copy()))

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_stored`."""
        parts = _with_arrays(_renamed(stored), torch.Tensor, torch.Tensor.numpy)
        categories = [CategoryAxes(**axes) for axes in parts["embedding"]["categories"]]
        return cls(
            Embedding(NumberAxes(**parts["embedding"]["numbers"]), categories),
            [SmoothedMixture(**mixture) for mixture in parts["mixtures"]],
            parts["calibration"] and Calibration(**parts["calibration"]),
            Novelty(**parts["novelty"]),
            parts["open_lists"],
        )


class RowSample:
    """A uniform sample of bounded size, in random order, from frames that pass by."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._keys = np.empty(0)
        self.rows = pd.DataFrame()

    def add(self, frame: pd.DataFrame, weights: Any = None) -> None:
        """Offer a frame's rows. A row's chance is in proportion to its weight, up to a typical large weight."""
        keys = self._rng.random(len(frame))
        offered = np.arange(len(frame))
        if weights is not None:
            # A repeated row would be in the training and the held-out folds at once, so rows are thinned instead.
            weights = np.asarray(weights, dtype=float)
            large = np.quantile(weights[weights > 0], _TYPICAL_LARGE_WEIGHT)
            offered = np.flatnonzero(self._rng.random(len(frame)) * large < weights)
        offered = offered[np.argsort(keys[offered])[:_MOST_ROWS]]
        rows = frame.take(offered)
        if len(self.rows):
            rows = pd.concat([self.rows, rows])
        keys = np.concatenate([self._keys, keys[offered]])
        kept = np.argsort(keys)[:_MOST_ROWS]
        self._keys, self.rows = keys[kept], rows.take(kept).reset_index(drop=True)

    def watching(self, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """The same frames. The first pass that is read to its end gives the sample."""
        trial = RowSample(self._rng)
        for frame in frames:
            if not len(self.rows):
                trial.add(frame)
            yield frame
        if not len(self.rows):
            self.rows = trial.rows

    def detector(self, table: TableModel) -> Detector | None:
        """The detector of the sampled rows, of which `table` is the model; None if they are too few."""
        if len(self.rows) < _FEWEST_ROWS:
            return None
        return Detector.fit(table, self.rows, self._rng)


def _category_count(column: Any) -> int:
    """The number of a column's codes if they have no order, and else 0."""
    if isinstance(column, Levels) and not column.numeric:
        return len(column.levels) + bool(column.rare)
    return 0


def _cells(schema: Schema, rows: pd.DataFrame) -> np.ndarray:
    """Each cell's number, or its category's code. It is NaN if it is missing, a new category, or not modelled."""
    cells = np.full((len(rows), len(schema.columns)), np.nan)
    for name, values in rows.items():
        place = schema.index(name)
        column = schema.columns[place]
        if _category_count(column):
            cells[:, place] = column.encode(values)[0]
        elif column.kind not in UNMODELLED:
            cells[:, place] = to_numbers(values, column.kind).to_numpy(float, na_value=np.nan)
    return cells


def _filled(table: TableModel, rows: pd.DataFrame, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The cells with the missing ones drawn from the model."""
    complete = cells.copy()
    if rows.isna().any(axis=None):
        for name, values in table.fill(rows, "draw", rng).items():
            place = table.schema.index(name)
            complete[rows[name].isna().to_numpy(), place] = _cells(table.schema, values.to_frame(name))[:, place]
    return complete


def _unexpected(table: TableModel, rows: pd.DataFrame, open_lists: np.ndarray) -> np.ndarray:
    """Whether each cell breaks a relation, or is new to a list of values that was thought complete."""
    unexpected = table.encode(rows, complete=True)[1]
    if unexpected[:, open_lists].any():
        unexpected &= ~(table.schema.read(rows)[1] & open_lists)
    return unexpected


def _seen_once(schema: Schema, cells: np.ndarray) -> np.ndarray:
    """Whether each cell holds a listed value that no other row has. Such cells are as common as new ones will be."""
    once = np.zeros(cells.shape, dtype=bool)
    for place, column in enumerate(schema):
        if isinstance(column, Levels):
            values, counts = np.unique(cells[:, place], return_counts=True)
            singles = values[counts == 1]
            if column.rare and not column.numeric:
                # Nearly all the values in the pool were seen once.
                singles = np.append(singles, len(column.levels))
            once[:, place] = np.isin(cells[:, place], singles)
    return once


def _calibrate(
    embedding: Embedding,
    mixtures: list[SmoothedMixture],
    cells: np.ndarray,
    complete: np.ndarray,
    rng: np.random.Generator,
) -> Calibration:
    """Score rows by the mixture that did not see them: as they are, with more cells hidden, and filled in.

    Args:
        embedding: The space of the mixtures.
        mixtures: The mixture of each fold. Row i was held out of mixture i modulo their number.
        cells: The rows, with their own missing cells.
        complete: The same rows with those cells filled in.
        rng: The source of the hidden columns.
    """
    places, owners = embedding.places, embedding.owners

    def scored(rows: np.ndarray) -> HeldOutRows:
        points, energies = embedding.coordinates(rows), np.empty(len(rows))
        for fold, mixture in enumerate(mixtures):
            energies[fold::_FOLDS] = mixture.energies(points[fold::_FOLDS])
        return HeldOutRows(energies, np.isnan(rows[:, places]))

    hidden_counts = {min(round(share * len(places)), len(places) - 1) for share in _HIDDEN_SHARES}
    sets = [scored(_with_hidden_cells(cells, places, count, rng)) for count in sorted({0, *hidden_counts})]
    if sets[0].missing_count >= 1:
        sets.append(scored(complete))

    points = embedding.coordinates(complete)
    axes = [np.flatnonzero(owners == place) for place in places]
    without_column = [mixture.energies_without(points[fold::_FOLDS], axes) for fold, mixture in enumerate(mixtures)]
    return Calibration.fit(sets, np.concatenate(without_column, axis=1))


def _with_hidden_cells(cells: np.ndarray, places: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """A copy with `count` of the given columns hidden in each row. Rows share patterns, which makes them cheap."""
    cells, patterns = cells.copy(), _FOLDS * _PATTERNS_IN_A_FOLD
    for pattern in range(patterns):
        cells[pattern::patterns, rng.choice(places, count, replace=False)] = np.nan
    return cells


def _renamed(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Released files and pickles have another name for a detector's mixtures."""
    return {"mixtures" if name == "covers" else name: value for name, value in attributes.items()}


def _with_arrays(value: Any, kind: type, convert: Any) -> Any:
    """Nested dicts and lists, with every array of one kind converted."""
    if isinstance(value, Mapping):
        return {key: _with_arrays(item, kind, convert) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_arrays(item, kind, convert) for item in value]
    if isinstance(value, kind):
        return convert(value)
    return value
