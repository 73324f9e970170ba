"""Dates and clock times that are kept as integers, such as 20240131 and 1745, and dates that count months."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from torchtt.tabular.values import DAY, MINUTE, SECOND

_FEWEST_VALUES = 20
_YEARS = (1800, 2200)


@dataclass(frozen=True)
class Notation(ABC):
    """A way to write a count of days, months, minutes or seconds in decimal digits.

    Attributes:
        note: The notation in words.
        unit: The microseconds in one count, or 0 if they vary.
        period: The counts in a day for a clock, and else 0.
    """

    note: str
    unit: int
    period: int = 0

    @abstractmethod
    def count(self, written: np.ndarray) -> np.ndarray:
        """The counts of written numbers. One that is no date or time lies halfway between its valid neighbours."""

    @abstractmethod
    def write(self, counts: np.ndarray) -> np.ndarray:
        """Whole counts as written numbers."""

    @abstractmethod
    def limits(self, counts: np.ndarray) -> tuple[int, int]:
        """The least and the greatest count that a column with these counts can take."""

    def is_likely(self, written: np.ndarray) -> bool:
        """Whether distinct numbers that are all valid are unlikely to be so by chance."""
        return len(np.unique(written // 100)) > 1


class _Clock(Notation):
    def count(self, written: np.ndarray) -> np.ndarray:
        if self.unit == MINUTE:
            return _carried(written // 100 * 60, written % 100, 60)
        minutes = written // 100 % 100
        seconds = _carried(minutes * 60, written % 100, 60)
        return _carried(written // 10_000 * 3600, seconds, 3600)

    def write(self, counts: np.ndarray) -> np.ndarray:
        if self.unit == MINUTE:
            return counts // 60 * 100 + counts % 60
        return counts // 3600 * 10_000 + counts // 60 % 60 * 100 + counts % 60

    def limits(self, counts: np.ndarray) -> tuple[int, int]:
        # Midnight is written as 0 or as 2400.
        writes_24 = counts.max() == self.period
        return int(writes_24 and counts.min() > 0), self.period - int(not writes_24)

    def is_likely(self, written: np.ndarray) -> bool:
        hours = written // int(self.write(np.array(self.period // 24)))
        # Amounts that end in 00, 25 and 50 are valid times too, but they seldom end in 15, 30 or 45.
        telling = (hours > 0) & (self.count(written) * self.unit // MINUTE % 60 % 25 != 0)
        return bool(telling.sum() >= _FEWEST_VALUES / 2 and len(np.unique(hours[telling])) >= 4)


class _Months(Notation):
    def count(self, written: np.ndarray) -> np.ndarray:
        return _carried((written // 100 - 1970) * 12, written % 100 - 1, 12)

    def write(self, counts: np.ndarray) -> np.ndarray:
        return (counts // 12 + 1970) * 100 + counts % 12 + 1

    def limits(self, counts: np.ndarray) -> tuple[int, int]:
        return (_YEARS[0] - 1970) * 12, (_YEARS[1] - 1970) * 12


class _Days(Notation):
    def count(self, written: np.ndarray) -> np.ndarray:
        months = _MONTHS.count(written.clip(0, 1e8) // 100)
        first, following = (_first_day(np.ceil(np.nan_to_num(months)) + later) for later in (0, 1))
        return np.where(
            months % 1 == 0, _carried(first, written % 100 - 1, following - first), first - 0.5 + 0 * months
        )

    def write(self, counts: np.ndarray) -> np.ndarray:
        months = counts.astype("M8[D]").astype("M8[M]").astype(np.int64)
        return _MONTHS.write(months) * 100 + counts - _first_day(months) + 1

    def limits(self, counts: np.ndarray) -> tuple[int, int]:
        low, high = _first_day(np.array(_MONTHS.limits(counts)))
        return int(low), int(high)


@dataclass(frozen=True)
class _MonthlyDates(_Months):
    """Dates, written as microseconds, that lie `days_early` before the first of a month."""

    days_early: int = 0

    def count(self, written: np.ndarray) -> np.ndarray:
        days = written / DAY + self.days_early
        months = np.floor(np.nan_to_num(days)).astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)
        return months + 0.5 * np.sign(days - _first_day(months))

    def write(self, counts: np.ndarray) -> np.ndarray:
        return (_first_day(counts) - self.days_early) * DAY


def _carried(base: np.ndarray, digits: np.ndarray, size: int | np.ndarray) -> np.ndarray:
    """`base + digits`, where digits outside 0 to `size - 1` go half a count beyond that range."""
    return base + np.clip(digits, -0.5, size - 0.5)


def _first_day(months: np.ndarray) -> np.ndarray:
    return months.astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.int64)


_MONTHS = _Months("months written as YYYYMM", 0)
NOTATIONS: dict[str, Notation] = {
    "YYYYMMDD": _Days("dates written as YYYYMMDD", DAY),
    "YYYYMM": _MONTHS,
    "HHMM": _Clock("clock times written as HHMM", MINUTE, 1440),
    "HHMMSS": _Clock("clock times written as HHMMSS", SECOND, 86_400),
    "month starts": _MonthlyDates("first days of months", 0),
    "month ends": _MonthlyDates("last days of months", 0, days_early=1),
}


def find_notation(values: np.ndarray, dates: bool) -> str | None:
    """The name of the notation of all these distinct integers or `dates`, if they have one."""
    if len(values) < _FEWEST_VALUES:
        return None
    for name, notation in NOTATIONS.items():
        if dates != isinstance(notation, _MonthlyDates):
            continue
        counts = notation.count(values.astype(float))
        low, high = notation.limits(counts)
        if (counts % 1 == 0).all() and low <= counts[0] and counts[-1] <= high and notation.is_likely(values):
            return name
    return None
