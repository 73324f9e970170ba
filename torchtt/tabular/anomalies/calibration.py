"""From a row's energy to a p-value: the probability that a normal row that lacks the same cells has a higher one."""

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
class HeldOutRows:
    """Held-out rows with about the same number of missing cells.

    Attributes:
        energies: Their energies, of shape (n,).
        missing: Whether each cell (n, columns) is missing.
    """

    energies: np.ndarray
    missing: np.ndarray

    @property
    def missing_count(self) -> float:
        """The mean number of missing cells in a row."""
        return float(self.missing.sum(1).mean())


@dataclass
class Calibration:
    """Cross-conformal p-values, which rank an energy among those of held-out rows.

    The ranks are measured for several numbers of missing cells. Which cells those are matters too, so the effect of
    each column is measured alone, and the effects of a row's missing cells add up.

    Attributes:
        gap_counts: The mean number of missing cells in each set of held-out rows, in increasing order.
        tails: Decreasing probabilities of a higher energy.
        thresholds: The energy (sets, tails) at which each is reached.
        gap_effects: How lacking each column changes the median energy and the logs of its spreads below and above,
            beyond what lacking an average column does. The shape is (columns, 3).

    References:
        Vovk (2015), Cross-conformal predictors.
    """

    gap_counts: np.ndarray
    tails: np.ndarray
    thresholds: np.ndarray
    gap_effects: np.ndarray

    @classmethod
    def fit(cls, sets: Sequence[HeldOutRows], without_column: np.ndarray) -> Self:
        """Summarise the energies of held-out rows.

        Args:
            sets: The same rows with more and more cells missing.
            without_column: The energies (columns, m) of rows that lack each column in turn.
        """
        low, median, high = np.quantile(without_column, _SPREAD_LEVELS, axis=1)
        shapes = np.column_stack([median, np.log(median - low + _LEAST_SPREAD), np.log(high - median + _LEAST_SPREAD)])
        gap_effects = shapes - shapes.mean(0)

        n = len(sets[0].energies)
        ranks = np.concatenate([np.linspace(1, n, _RANKS), np.geomspace(1, n, _RANKS)])
        ranks = np.unique(ranks.round().astype(int))[::-1]
        sets = sorted(sets, key=lambda rows: rows.missing_count)
        thresholds = []
        for rows in sets:
            effects = rows.missing @ gap_effects
            evened = _evened(rows.energies, effects, np.median(rows.energies - effects[:, 0]))
            thresholds.append(np.sort(evened)[n - ranks])
        return cls(np.array([rows.missing_count for rows in sets]), ranks / (n + 1), np.stack(thresholds), gap_effects)

    def p_values(self, energies: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """For each row, the probability that a normal row without the same cells (n, columns) has a higher energy."""
        counts = missing.sum(1)
        result = np.empty(len(energies))
        for count in np.unique(counts):
            rows = counts == count
            result[rows] = self._tail(energies[rows], self._thresholds_at(count), missing[rows] @ self.gap_effects)
        return result

    def _thresholds_at(self, gap_count: float) -> np.ndarray:
        level = np.interp(gap_count, self.gap_counts, np.arange(len(self.gap_counts)))
        below, above = self.thresholds[int(np.floor(level))], self.thresholds[int(np.ceil(level))]
        return below + (level % 1) * (above - below)

    def _tail(self, energies: np.ndarray, thresholds: np.ndarray, effects: np.ndarray) -> np.ndarray:
        median = np.interp(0.5, self.tails[::-1], thresholds[::-1])
        energies = _evened(energies, effects, median)
        # Beyond the oddest held-out row nothing is known but the order. The tail falls so slowly there that one minus
        # it still tells any two rows apart in float64.
        excess = np.maximum(energies - thresholds[-1], 0) / (thresholds[-1] - median + _LEAST_SPREAD)
        return np.interp(energies, thresholds, self.tails) / (1 + np.log1p(excess)) ** _TAIL_POWER


def _evened(energies: np.ndarray, effects: np.ndarray, median: float) -> np.ndarray:
    """The energies that rows would have if they lacked average cells rather than theirs, with these effects (n, 3)."""
    shifts, log_lower_factors, log_upper_factors = effects.T
    offsets = energies - shifts - median
    log_factors = np.where(offsets < 0, log_lower_factors, log_upper_factors)
    return median + offsets / np.exp(np.clip(log_factors, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))
