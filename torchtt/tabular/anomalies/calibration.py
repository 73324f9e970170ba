"""From a row's oddness to the probability that a normal row with the same gaps is odder."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

_RANKS = 64
"""So many quantiles are kept evenly, and as many again crowd towards the oddest row."""
_SPREAD_LEVELS = (0.1, 0.5, 0.95)
_LEAST_SPREAD = 1e-3
_LARGEST_LOG_FACTOR = 2.0
_TAIL_POWER = 3


@dataclass
class Level:
    """Held-out rows with about the same number of gaps.

    Attributes:
        oddness: Their oddness, of shape (n,).
        gaps: Whether each cell (n, columns) is a gap.
        gap_count: The number of gaps in a row that they stand for.
    """

    oddness: np.ndarray
    gaps: np.ndarray
    gap_count: float


@dataclass
class Calibration:
    """The distribution of the oddness of held-out rows.

    It is measured for several numbers of gaps in random columns. Which columns those are matters too, so the effect
    of each one is measured alone, and a row's gaps add up their effects.

    Attributes:
        gap_counts: The mean number of gaps in a row at each level, in increasing order.
        tails: Decreasing probabilities of an odder row.
        thresholds: The oddness (levels, tails) at which each is reached.
        gap_effects: For each column, how a gap there changes the median oddness and the logs of its spreads below
            and above, beyond what an average gap does. The shape is (columns, 3).
    """

    gap_counts: np.ndarray
    tails: np.ndarray
    thresholds: np.ndarray
    gap_effects: np.ndarray

    @classmethod
    def fit(cls, levels: Sequence[Level], by_column: np.ndarray) -> Self:
        """Summarise the oddness of held-out rows.

        Args:
            levels: The same rows with more and more gaps.
            by_column: The oddness (columns, m) of rows with one gap, in each column in turn.
        """
        low, median, high = np.quantile(by_column, _SPREAD_LEVELS, axis=1)
        shapes = np.column_stack([median, np.log(median - low + _LEAST_SPREAD), np.log(high - median + _LEAST_SPREAD)])
        gap_effects = shapes - shapes.mean(0)

        n = len(levels[0].oddness)
        ranks = np.concatenate([np.linspace(1, n, _RANKS), np.geomspace(1, n, _RANKS)])
        ranks = np.unique(ranks.round().astype(int))[::-1]
        levels = sorted(levels, key=lambda level: level.gap_count)
        thresholds = []
        for level in levels:
            effects = level.gaps @ gap_effects
            evened = _evened(level.oddness, effects, np.median(level.oddness - effects[:, 0]))
            thresholds.append(np.sort(evened)[n - ranks])
        return cls(np.array([level.gap_count for level in levels]), ranks / (n + 1), np.stack(thresholds), gap_effects)

    def tail(self, oddness: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """For each row, the probability that a normal row with its gaps (n, columns) is odder."""
        counts = gaps.sum(1)
        result = np.empty(len(oddness))
        for count in np.unique(counts):
            rows = counts == count
            result[rows] = self._tail(oddness[rows], self._thresholds_at(count), gaps[rows] @ self.gap_effects)
        return result

    def _thresholds_at(self, gap_count: float) -> np.ndarray:
        level = np.interp(gap_count, self.gap_counts, np.arange(len(self.gap_counts)))
        below, above = self.thresholds[int(np.floor(level))], self.thresholds[int(np.ceil(level))]
        return below + (level % 1) * (above - below)

    def _tail(self, oddness: np.ndarray, thresholds: np.ndarray, effects: np.ndarray) -> np.ndarray:
        median = np.interp(0.5, self.tails[::-1], thresholds[::-1])
        oddness = _evened(oddness, effects, median)
        # Beyond the oddest held-out row nothing is known but the order. The tail falls so slowly there that one minus
        # it still tells any two rows apart in float64.
        excess = np.maximum(oddness - thresholds[-1], 0) / (thresholds[-1] - median + _LEAST_SPREAD)
        return np.interp(oddness, thresholds, self.tails) / (1 + np.log1p(excess)) ** _TAIL_POWER


def _evened(oddness: np.ndarray, effects: np.ndarray, median: float) -> np.ndarray:
    """The oddness that rows would have with average gaps in place of theirs, which have the given effects (n, 3)."""
    shifts, log_lower_factors, log_upper_factors = effects.T
    offsets = oddness - shifts - median
    log_factors = np.where(offsets < 0, log_lower_factors, log_upper_factors)
    return median + offsets / np.exp(np.clip(log_factors, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))
