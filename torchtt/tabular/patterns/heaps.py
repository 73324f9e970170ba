"""Single values that are more or less frequent than their neighbours: heaps, and long lists of repeated values."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from torchtt.tabular.patterns.axis import MonotoneMap, Stretch, to_axis

_WINDOW = 2
_LEAST_ROUGHNESS = 0.008
_MOST_REGIONS = 12
_FEWEST_ROWS_IN_A_REGION = 100
_LEAST_GAIN_IN_A_REGION = 3.0
_MOST_HEAPS = 5_000
_DISCOUNTS = (0.0, 0.4, 0.8, 1.2)
_CONCENTRATIONS = tuple(0.25 * 4.0**power for power in range(8))


def find_heaps(steps: np.ndarray, counts: np.ndarray, axis: Sequence[MonotoneMap]) -> list[MonotoneMap]:
    """A map that gives each repeated value a width by its count, or none if the counts are smooth.

    The column is cut into regions that keep their length. Within each, the repeated values share the length with a
    background for new values. A value that was seen once belongs to the background, so it is not stored.

    Args:
        steps: The sorted distinct values, as counts of the column's step.
        counts: The number of rows at each.
        axis: The cycles found so far, which shape the background.
    """
    if not _is_rough(steps, counts):
        return []
    lows, highs = to_axis(axis, steps - 0.5), to_axis(axis, steps + 0.5)
    fewest = max(2, np.sort(counts)[-_MOST_HEAPS:][0])
    regions = _regions(counts)
    borders = [lows[0], *((highs[region.start - 1] + lows[region.start]) / 2 for region in regions[1:]), highs[-1]]
    sources, targets, heaps = [np.array(borders)], [np.array(borders)], 0
    for region, (left, right) in zip(regions, itertools.pairwise(borders), strict=True):
        length = right - left
        own = _own_shares(counts[region], (highs - lows)[region] / length, fewest)
        background = 1 - own.sum()
        listed = own > 0
        passed = own.cumsum()[listed]
        for edges, shares in ((lows[region][listed], passed - own[listed]), (highs[region][listed], passed)):
            sources.append(edges)
            targets.append(left + background * (edges - left) + length * shares)
        heaps += listed.sum()
    if not heaps:
        return []
    points, first = np.unique(np.concatenate(sources), return_index=True)
    return [Stretch(f"{heaps:,} repeated values", points.tolist(), np.concatenate(targets)[first].tolist())]


def _is_rough(steps: np.ndarray, counts: np.ndarray) -> bool:
    """Whether rows share their value with others more often than they share a value next to it."""
    totals = np.concatenate([[0], counts.cumsum()])
    others = (
        totals[np.searchsorted(steps, steps + _WINDOW, "right")] - totals[np.searchsorted(steps, steps - _WINDOW)] - 1
    )
    # At the ends of the range, neighbours are missing for another reason.
    judged = (others > 0) & (steps >= steps[0] + _WINDOW) & (steps <= steps[-1] - _WINDOW)
    counts, others = counts[judged], others[judged]
    excess = counts @ ((counts - 1) / others - 1 / (2 * _WINDOW + 1))
    noise = 0.6 * np.sqrt((counts / others).sum())
    return bool(excess > max(4 * noise, _LEAST_ROUGHNESS * totals[-1]))


def _regions(counts: np.ndarray) -> list[slice]:
    """Runs of values with about equal numbers of rows, and shorter ones towards each end, where the density falls."""
    total = counts.sum()
    size = max(_FEWEST_ROWS_IN_A_REGION, total / _MOST_REGIONS)
    ends = size / 3.0 ** np.arange(1, 5)
    ends = ends[ends >= 10]
    rows = np.concatenate([np.linspace(0, total, max(1, round(total / size)) + 1)[1:-1], ends, total - ends])
    cuts = [0]
    for cut in np.unique(np.searchsorted(counts.cumsum(), rows)).tolist():
        # A region of very few values could not even out their counts.
        if min(cut - cuts[-1], len(counts) - cut) > 2 * _WINDOW:
            cuts.append(cut)
    return [slice(start, stop) for start, stop in itertools.pairwise([*cuts, len(counts)])]


def _own_shares(counts: np.ndarray, background: np.ndarray, fewest: float) -> np.ndarray:
    """Each value's own share of a region, by absolute discounting that is tuned by leaving out one row at a time.

    References:
        Ney, Essen and Kneser (1994), On structuring probabilistic dependences in stochastic language modelling.
    """

    def kept(rows: np.ndarray, discount: float) -> np.ndarray:
        return np.where(rows >= fewest, rows - discount, 0)

    def left_out_likelihood(setting: tuple[float, float]) -> float:
        discount, concentration = setting
        total = counts.sum() - 1 + concentration
        own = kept(counts - 1, discount)
        listed = kept(counts, discount).sum() - kept(counts, discount) + own
        return float(counts @ np.log((own + (total - listed) * background) / total))

    best = max(itertools.product(_DISCOUNTS, _CONCENTRATIONS), key=left_out_likelihood)
    if left_out_likelihood(best) < counts @ np.log(background) + _LEAST_GAIN_IN_A_REGION:
        return np.zeros(len(counts))
    return kept(counts, best[0]) / (counts.sum() + best[1])
