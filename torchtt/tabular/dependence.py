"""A quick test of whether something about the rows depends on any of a table's columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import xlogy
from scipy.stats import chi2

from torchtt.tabular.columns import Column

_BINS = 12
_MOST_ROWS = 5_000
# The chance of finding any dependence in a table that has none.
_FALSE_ALARMS = 0.002


def coarse_codes(cells: np.ndarray, numeric: bool) -> np.ndarray:
    """A small code for each cell: its quantile's bin or its category's rank, and one more code for a gap."""
    known = pd.Series(cells).dropna()
    if numeric:
        found = (known.rank(method="min") - 1) * _BINS // max(1, len(known))
    else:
        found = known.map(known.value_counts().rank(method="first", ascending=False)) % _BINS
    return found.reindex(range(len(cells)), fill_value=_BINS).to_numpy(np.int8)


def find_dependences(columns: Sequence[Column], cells: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Whether each event depends on each column, by a G-test with Bonferroni's correction.

    Args:
        columns: The table's columns.
        cells: Their cells (n, columns), in random order.
        events: Whether each of some events happens in each row, of shape (n, events).

    Returns:
        An array of shape (events, columns).

    References:
        Wilks (1935), The likelihood test of independence in contingency tables.
    """
    cells, events = cells[:_MOST_ROWS], events[:_MOST_ROWS].astype(np.float32)
    if not events.shape[1]:
        return np.zeros((0, len(columns)), dtype=bool)
    codes = np.stack([coarse_codes(cells[:, place], column.numeric) for place, column in enumerate(columns)], axis=1)
    statistic = -_log_likelihood(events.sum(0)[:, None], len(events))
    freedom = np.full(len(columns), -1)
    for code in range(_BINS + 1):
        inside = (codes == code).astype(np.float32)
        statistic = statistic + _log_likelihood(events.T @ inside, inside.sum(0))
        freedom += inside.any(0)
    return 2 * statistic > chi2.isf(_FALSE_ALARMS / statistic.size, np.maximum(freedom, 1))


def _log_likelihood(happened: np.ndarray, rows: np.ndarray | int) -> np.ndarray:
    """That of counts of an event under their own rates."""
    rates = happened.astype(float) / np.maximum(rows, 1)
    return xlogy(happened, rates) + xlogy(rows - happened, 1 - rates)
