"""Heavy tails, which a density's last, wide piece would fill evenly and so inflate the mean."""

from __future__ import annotations

import numpy as np

from torchtt.tabular.patterns.axis import MonotoneMap, Stretch

_TAIL_SHARE = 0.1
# A tail is heavy if its last value lies this many times as far from the median as its first,
_LEAST_REACH = 6.0
# and if that one value makes up this share of all the distances from the median.
_LEAST_WEIGHT = 0.035
# The tail takes this share of the length that the axis has between it and the median.
_LENGTH = 0.3
# Beyond the last value, the length that holds ten rows of the tail reaches this share further.
_OVERSHOOT = 0.2


def find_heavy_tails(positions: np.ndarray, counts: np.ndarray) -> list[MonotoneMap]:
    """A map that leaves the middle of a column as it is and spaces the rows of each heavy tail evenly, or none.

    Args:
        positions: The sorted distinct values.
        counts: The number of rows at each.
    """
    median = positions[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
    left_sources, left_targets, left_slope = _evened(median - positions, counts)
    right_sources, right_targets, right_slope = _evened(positions[::-1] - median, counts[::-1])
    if not len(left_sources) + len(right_sources):
        return []
    sources = median + np.concatenate([-left_sources, [0], right_sources[::-1]])
    targets = median + np.concatenate([-left_targets, [0], right_targets[::-1]])
    return [Stretch("heavy tail", sources.tolist(), targets.tolist(), (left_slope, right_slope))]


def _evened(distances: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """One tail's points and outer slope, from falling distances to the median. A light tail has no points."""
    passed = counts.cumsum()
    tail_rows = max(_TAIL_SHARE * passed[-1], 2)
    ranks = np.geomspace(1, tail_rows, 2 + int(2 * np.log(tail_rows)))
    points = np.unique(np.searchsorted(passed, ranks.round()))
    end, start = distances[points[[0, -1]]]
    if start <= 0 or end < _LEAST_REACH * start or end < _LEAST_WEIGHT * (counts @ np.abs(distances)):
        return np.empty(0), np.empty(0), 1.0
    length_a_row = _LENGTH * start / passed[points[-1]]
    targets = start + length_a_row * (passed[points[-1]] - passed[points])
    return distances[points], targets, float(10 * length_a_row / (_OVERSHOOT * end))
