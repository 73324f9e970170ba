"""Patterns that repeat along a column: weekdays, hours, minutes, last digits and round numbers.

Each is estimated on half of the values, and kept only if it predicts the other half clearly better than no pattern.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torchtt.tabular.patterns.axis import Cycle, MonotoneMap, RoundNumbers
from torchtt.tabular.values import DAY, HOUR, MINUTE

# A pattern must gain both of these on the held-out half, in nats.
_LEAST_GAIN = 8.0
_LEAST_GAIN_A_ROW = 0.01
# Rows credited to a part that was never seen, so that it stays possible.
_PSEUDO_ROWS = 0.05
_FIRST_MONDAY = 4 * DAY
_ROUND_NUMBERS = [1, 2, 5, 10, 25, 50, 100, 250, 500, *(digit * 10**power for power in range(3, 8) for digit in (1, 5))]
_EM_STEPS = 60

Estimate = Callable[[np.ndarray], np.ndarray]
"""From the number of rows in each part of a cycle to the parts' probabilities."""


def calendar_cycles(steps: np.ndarray, counts: np.ndarray, step: int, origin: int, dated: bool) -> list[MonotoneMap]:
    """The cycles of a column of times.

    Args:
        steps: The sorted distinct values, each `origin + steps * step` microseconds.
        counts: The number of rows at each.
        step: The column's resolution, in microseconds.
        origin: The time of step 0, in microseconds.
        dated: Whether the times are moments of the calendar, which have weekdays.
    """

    def cycle(note: str, period: int, part: int, estimates: list[Estimate]) -> list[MonotoneMap]:
        part = max(part, step)
        fits = not (part % step or period % part) and part < period and (period <= DAY or not DAY % part)
        if not fits or _central_span(steps, counts) * step < 2 * period:
            return []
        start = float(np.ceil((_FIRST_MONDAY - origin) % period / step)) - 0.5
        return _best_cycle(note, steps, counts, period // step, start, period // part, estimates)[0]

    cycles = cycle("minutes of the hour", HOUR, MINUTE, _SHRUNK)
    if not dated:
        return cycles
    if step >= DAY:
        return cycle("weekdays", 7 * DAY, DAY, _SHRUNK)
    weekly = cycle("weekdays and hours", 7 * DAY, HOUR, _WEEKLY)
    return cycles + (weekly or cycle("hours of the day", DAY, HOUR, _SHRUNK))


def digit_cycles(steps: np.ndarray) -> list[MonotoneMap]:
    """A preference for round numbers or for certain last digits, whichever explains the distinct values better.

    Each value counts once. Frequent values get their own widths later, so this pattern serves the rare and new ones.
    """
    steps = steps[steps != 0]
    if len(steps) < 20:
        return []
    ones = np.ones(len(steps))
    span = _central_span(steps, ones)
    candidates = [_round_numbers(steps, span)]
    if span >= 200:
        candidates.append(_best_cycle("last two digits", steps, ones, 100, -0.5, 100, _SHRUNK))
    return max(candidates, key=lambda candidate: candidate[1])[0]


def _central_span(steps: np.ndarray, counts: np.ndarray) -> float:
    """The width of the middle 80% of the rows. Over less than two periods, a trend would pass for a cycle."""
    low, high = steps[np.searchsorted(counts.cumsum(), np.array([0.1, 0.9]) * counts.sum())]
    return float(high - low)


def _is_worthwhile(gain: float, rows: float) -> bool:
    return gain > max(_LEAST_GAIN, _LEAST_GAIN_A_ROW * rows)


def _first_half(counts: np.ndarray) -> np.ndarray:
    """How many of the rows at each value fall into a random half."""
    return np.random.default_rng(0).binomial(counts.astype(np.int64), 0.5)


def _best_cycle(
    note: str, steps: np.ndarray, counts: np.ndarray, period: int, start: float, parts: int, estimates: list[Estimate]
) -> tuple[list[MonotoneMap], float]:
    """The cycle by the best of the estimates, and its gain on held-out rows; no cycle if that gain is small."""
    part = ((steps - start) % period * parts // period).astype(int)
    seen = np.bincount(part, counts, parts)
    first = np.bincount(part, _first_half(counts), parts)
    gains = [float((seen - first) @ np.log(parts * estimate(first))) for estimate in estimates]
    if not _is_worthwhile(max(gains), (seen - first).sum()):
        return [], 0.0
    weights = parts * estimates[int(np.argmax(gains))](seen)
    return [Cycle(note, period, start, weights.tolist())], max(gains)


def _shares(counts: np.ndarray, pseudo_rows: float | np.ndarray = _PSEUDO_ROWS) -> np.ndarray:
    return (counts + pseudo_rows) / (counts + pseudo_rows).sum()


def _open_or_closed(counts: np.ndarray) -> np.ndarray:
    """Equal shares for all parts that were seen."""
    return _shares((counts > 0) * counts.sum() / max(1, (counts > 0).sum()))


def _days_times_hours(counts: np.ndarray) -> np.ndarray:
    week = counts.reshape(7, -1)
    return np.outer(_shares(week.sum(1)), _shares(week.sum(0))).ravel()


def _each_hour_of_the_week(counts: np.ndarray) -> np.ndarray:
    return _shares(counts, _days_times_hours(counts) * len(counts) / 4)


_SHRUNK: list[Estimate] = [_shares, lambda counts: _shares(counts, 1.0), _open_or_closed]
_WEEKLY: list[Estimate] = [_days_times_hours, _each_hour_of_the_week, _open_or_closed]


def _round_numbers(steps: np.ndarray, span: float) -> tuple[list[MonotoneMap], float]:
    """A mixture in which each value was rounded to one of several moduli, and its gain on held-out values.

    References:
        Heitjan and Rubin (1990), Inference from coarse data via multiple imputation with application to age heaping.
    """
    moduli = np.array([modulus for modulus in _ROUND_NUMBERS if modulus <= max(1, span / 2)])
    # Rounding to m makes each multiple of m that many times as likely.
    ratios = (steps[:, None] % moduli == 0) * moduli
    first = _first_half(np.ones(len(steps))) > 0
    gain = float(np.log(ratios[~first] @ _mixture_shares(ratios[first])).sum())
    if not _is_worthwhile(gain, (~first).sum()):
        return [], 0.0
    return [RoundNumbers("round numbers", moduli.tolist(), _mixture_shares(ratios).tolist())], gain


def _mixture_shares(ratios: np.ndarray) -> np.ndarray:
    """The shares of a mixture's parts, by EM, from each part's likelihood (n, parts) at each value."""
    patterns, counts = np.unique(ratios, axis=0, return_counts=True)
    shares = np.full(ratios.shape[1], 1 / ratios.shape[1])
    for _ in range(_EM_STEPS):
        expected = shares * ((counts / (patterns @ shares)) @ patterns)
        # The values that are not round at all must stay possible.
        expected[0] += 0.5
        shares = expected / expected.sum()
    return shares
