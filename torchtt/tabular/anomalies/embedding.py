"""Rows as points of a space in which every column has about the same weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

_LINEAR_REACH = 6.0
"""A number stays about as it is within so many robust deviations of its median, and grows as a logarithm beyond."""
_DEVIATIONS_IN_80_PERCENT = 2.56
_CATEGORY_BLUR = 0.1
"""The variance added to a category's coordinates. A wrong category then costs about 10 nats, as a rare one should."""
_MOST_CORNERS = 16
"""Up to this many categories, each gets an axis of its own."""
_MOST_CATEGORY_AXES = 1_024
"""For all columns of categories together; each still gets one."""
_CODE_AXES = 6
_FEWEST_COLUMNS_OF_ONE_UNIT = 64
_RANGES_OF_ONE_UNIT = 10
"""Columns pass for measurements in one unit if no range is more than so many times the median range."""
_LARGEST_NUMBER = 1e300
"""Differences of such numbers are still finite."""


@dataclass
class NumberAxes:
    """One axis for each column of numbers or dates. Every attribute has one entry for each.

    Attributes:
        places: The columns' positions in the table.
        medians: Their medians.
        reaches: The distance from the median beyond which a column is compressed.
        scales: The unit of each axis, after that compression.
        blurs: The variance that rounding to the column's own step adds.
    """

    places: np.ndarray
    medians: np.ndarray
    reaches: np.ndarray
    scales: np.ndarray
    blurs: np.ndarray

    @classmethod
    def fit(cls, cells: np.ndarray, places: np.ndarray) -> Self:
        """The axes of some columns of complete rows. A constant column gets one only if it shares the others' unit."""
        values = cells[:, places].clip(-_LARGEST_NUMBER, _LARGEST_NUMBER)
        in_one_unit = _share_a_unit(values)
        if not in_one_unit:
            varies = np.ptp(values, axis=0) > 0
            values, places = values[:, varies], places[varies]
        low, medians, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
        robust = np.where(high > low, (high - low) / _DEVIATIONS_IN_80_PERCENT, _deviations(values))
        if in_one_unit:
            scales = _shared_scales(values, medians)
            reaches = _LINEAR_REACH * np.maximum(robust, scales)
        else:
            reaches = _LINEAR_REACH * robust
            scales = reaches * _compressed(values, medians, reaches).std(0)
        differences = np.diff(np.sort(values, axis=0), axis=0)
        steps = np.where(differences > 0, differences, np.ptp(values, axis=0)).min(0)
        # A value stands for a uniform distribution over one step, but a rare flag must still stand out.
        blurs = np.minimum((steps / scales) ** 2 / 12, 1.0)
        return cls(places, medians, reaches, scales, blurs)

    def coordinates(self, cells: np.ndarray) -> np.ndarray:
        """The coordinates (n, axes) of rows (n, columns). A missing cell gives NaN."""
        values = cells[:, self.places].clip(-_LARGEST_NUMBER, _LARGEST_NUMBER)
        return _compressed(values, self.medians, self.reaches) * (self.reaches / self.scales)


def _compressed(values: np.ndarray, medians: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.arcsinh(((values - medians) / reaches).clip(-_LARGEST_NUMBER, _LARGEST_NUMBER))


def _deviations(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, even where squares would overflow or vanish."""
    ranges = np.ptp(values, axis=0)
    return ranges * ((values - values[0]) / np.where(ranges > 0, ranges, 1.0)).std(0)


def _share_a_unit(values: np.ndarray) -> bool:
    """Whether the columns look like the features of a network, the pixels of an image or the bands of a spectrum."""
    ranges = np.ptp(values, axis=0)
    ranges = ranges[ranges > 0]
    return len(ranges) >= _FEWEST_COLUMNS_OF_ONE_UNIT and ranges.max() <= _RANGES_OF_ONE_UNIT * np.median(ranges)


def _shared_scales(values: np.ndarray, medians: np.ndarray) -> np.ndarray:
    """One scale for all, since standardising would blow up the noise of features that are seldom active."""
    deviations = _deviations(values)
    shared = np.hypot.reduce(deviations) / np.sqrt(len(deviations))
    seldom_active = (values == medians).mean(0) > 0.5
    # A column that always varies, but far less than the others, has a unit of its own.
    return np.where(seldom_active, shared, np.minimum(shared, _RANGES_OF_ONE_UNIT * deviations))


@dataclass
class CategoryAxes:
    """A few axes for one column of categories.

    Attributes:
        place: The column's position in the table.
        points: The coordinates (categories, axes) of each category's code.
    """

    place: int
    points: np.ndarray

    @classmethod
    def fit(cls, place: int, size: int, most_axes: int, rng: np.random.Generator) -> Self:
        """The axes of a column whose codes are below `size`: one-hot if they are few, and else random."""
        if size == 2:
            return cls(place, np.array([[0.0], [np.sqrt(2)]]))
        if size <= min(_MOST_CORNERS, most_axes):
            return cls(place, np.eye(size))
        # Random directions lie about as far apart as corners do.
        directions = rng.normal(size=(size, _CODE_AXES))
        return cls(place, (directions / np.linalg.norm(directions, axis=1, keepdims=True))[:, :most_axes])

    def coordinates(self, cells: np.ndarray) -> np.ndarray:
        """The coordinates (n, axes) of rows (n, columns). A missing cell gives NaN."""
        codes = cells[:, self.place]
        known = ~np.isnan(codes)
        result = np.full((len(cells), self.points.shape[1]), np.nan)
        result[known] = self.points[codes[known].astype(int)]
        return result


@dataclass
class Embedding:
    """The axes of a table's columns: first the numbers', and then the categories'."""

    numbers: NumberAxes
    categories: list[CategoryAxes]

    @classmethod
    def fit(cls, cells: np.ndarray, sizes: Sequence[int], rng: np.random.Generator) -> Self:
        """Learn the axes.

        Args:
            cells: Rows (n, columns) of numbers and of categories' codes. A column with a missing cell gets no axis.
            sizes: Each column's number of categories, or 0 for numbers.
            rng: The source of the directions of many-valued categories.
        """
        varying = np.flatnonzero(cells.max(0) > cells.min(0)).tolist()
        is_complete_number = (np.array(sizes) == 0) & ~np.isnan(cells).any(0)
        numbers = NumberAxes.fit(cells, np.flatnonzero(is_complete_number))
        places = [place for place in varying if sizes[place]]
        most_axes = max(1, _MOST_CATEGORY_AXES // max(1, len(places)))
        return cls(numbers, [CategoryAxes.fit(place, sizes[place], most_axes, rng) for place in places])

    @property
    def owners(self) -> np.ndarray:
        """The position in the table of each axis's column."""
        repeated = [np.full(axes.points.shape[1], axes.place) for axes in self.categories]
        return np.concatenate([self.numbers.places, *repeated])

    @property
    def places(self) -> np.ndarray:
        """The positions in the table of the columns that have axes."""
        return np.unique(self.owners)

    @property
    def blurs(self) -> np.ndarray:
        """For each axis, the variance below which differences mean nothing."""
        category_axes = len(self.owners) - len(self.numbers.places)
        return np.concatenate([self.numbers.blurs, np.full(category_axes, _CATEGORY_BLUR)])

    def coordinates(self, cells: np.ndarray) -> np.ndarray:
        """The coordinates (n, axes) of rows (n, columns). A missing cell gives NaN on its column's axes."""
        categories = [axes.coordinates(cells) for axes in self.categories]
        return np.column_stack([self.numbers.coordinates(cells), *categories])
