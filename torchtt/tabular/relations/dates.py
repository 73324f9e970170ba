"""A column that is a part of a date or time: its year, month, weekday, hour and so on."""

from __future__ import annotations

import zoneinfo
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchtt.tabular.columns import Column, Numbers
from torchtt.tabular.patterns.notations import NOTATIONS
from torchtt.tabular.relations.base import Relation, SearchRows, complete_rows
from torchtt.tabular.relations.lookups import MOST_EXCEPTIONS, Screen
from torchtt.tabular.values import DAY, HOUR, MINUTE, from_wall_clock, to_wall_clock, where_known, zone_of

_ROWS_THAT_TELL_A_ZONE = 500


@dataclass(frozen=True)
class Part:
    """One field of a date.

    Attributes:
        read: The field's values at some moments.
        unit: The microseconds by which a moment moves when the field rises by one, or 0 if it moves by months.
        months: The months by which it moves.
        count: The number of values after which the field repeats, or 0 if it does not or that number varies.
    """

    read: Callable[[pd.DatetimeIndex], pd.Index]
    unit: int = 0
    months: int = 0
    count: int = 0


# A column is matched to the first part that explains it, so coarser parts come before those that imply them.
PARTS = {
    "year": Part(lambda moments: moments.year, months=12),
    "quarter": Part(lambda moments: moments.quarter - 1, months=3, count=4),
    "month": Part(lambda moments: moments.month - 1, months=1, count=12),
    "weekday": Part(lambda moments: moments.day_of_week, DAY, count=7),
    "day": Part(lambda moments: moments.day, DAY),
    "week": Part(lambda moments: pd.Index(moments.isocalendar().week.astype(int)), 7 * DAY),
    "day_of_year": Part(lambda moments: moments.day_of_year, DAY),
    "date": Part(lambda moments: pd.Index(moments.to_numpy().view(np.int64) // DAY), DAY),
    "hour": Part(lambda moments: moments.hour, HOUR, count=24),
    "minute": Part(lambda moments: moments.minute, MINUTE, count=60),
}
FINE_PARTS = ("weekday", "hour", "minute")
"""The parts that change too quickly along a column for a smooth density to link them to anything."""


@dataclass
class DatePart(Relation):
    """The target is a part of the source, or a name or number for that part.

    Attributes:
        part: A key of `PARTS`.
        zone: The time zone in which the part is read from a source in UTC.
        offset: What is added to the part to get the target's quantity.
        table: Instead of that, the target's cell for each value of a part that repeats; None where it is unknown.
    """

    part: str
    zone: str | None = None
    offset: float = 0.0
    table: list[float | None] | None = None

    repairs_fairly = True

    @classmethod
    def fit(
        cls, rows: SearchRows, members: list[int], part: str, zone: str | None, cells: np.ndarray
    ) -> Iterator[DatePart]:
        """The ways in which the target may stand for the part: as a number, and by a table."""
        own = complete_rows(cells[:, members])
        columns = rows.of(members)
        if not len(own):
            return
        values = read_part(columns[0], own[:, 0], part, zone)
        if columns[1].numeric:
            yield cls(members, columns, part, zone, float(np.median(columns[1].quantities(own[:, 1]) - values)))
        if PARTS[part].count:
            usual = pd.Series(own[:, 1]).groupby(values).agg(lambda group: group.mode().iloc[0])
            table = [float(usual[value]) if value in usual else None for value in range(PARTS[part].count)]
            yield cls(members, columns, part, zone, table=table)

    def in_words(self) -> str:
        verb = "is" if self.table is None else "follows from"
        foreign = self.zone is not None and zone_of(self.columns[0].dtype) is None
        where = f", read as UTC and shown in a zone like {self.zone}" if foreign else ""
        return f"{self.names[1]} {verb} the {self.part.replace('_', ' ')} of {self.names[0]}{where}"

    def implied(self, own: np.ndarray, position: int) -> np.ndarray:
        if position == 0:
            return np.full(len(own), np.nan)
        values = read_part(self.columns[0], own[:, 0], self.part, self.zone)
        if self.table is None:
            return self.columns[1].nearest_cells(values + self.offset)
        return where_known(lambda known: np.array(self.table, dtype=float)[known.astype(int)], values)

    def repair(self, own: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move the date by whole units of the part, which leaves its other fields as they are."""
        source, part = self.columns[0], PARTS[self.part]
        moves = self._wanted(own[:, 1], rng) - read_part(source, own[:, 0], self.part, self.zone)
        rows = movable[:, 0] & ~np.isnan(moves)
        shown = _wall_clock(source, own[rows, 0], self.zone)
        shown = _months_later(shown, moves[rows].astype(int) * part.months) + moves[rows].astype(int) * part.unit
        moments = shown if self.zone is None else from_wall_clock(shown, self.zone)
        repaired = own.copy()
        repaired[rows, 0] = source.nearest_cells(moments / microseconds_a_quantity(source))
        return repaired

    def _wanted(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A value of the part that gives each of the target's cells."""
        if self.table is None:
            return (self.columns[1].quantities(cells) - self.offset).round()
        fitting = cells[:, None] == np.array(self.table, dtype=float)
        return np.where(fitting.any(1), (fitting * rng.random(fitting.shape)).argmax(1), np.nan)


def microseconds_a_quantity(column: Column) -> int:
    """The length of one unit of a column of dates or clock times, and 0 for other columns."""
    if isinstance(column, Numbers) and column.notation:
        return NOTATIONS[column.notation].unit
    return DAY if column.kind in ("datetime", "time") else 0


def own_zone(column: Column) -> str | None:
    """The zone in which to read the parts of a column whose quantities are in UTC."""
    zone = zone_of(column.dtype)
    return None if zone is None or (isinstance(column, Numbers) and not column.counts_instants) else str(zone)


def parts_of(column: Column) -> list[str]:
    """The parts that vary in a column."""
    unit = microseconds_a_quantity(column)
    dated = column.kind == "datetime" or (isinstance(column, Numbers) and column.notation == "YYYYMMDD")
    if not unit or not column.numeric:
        return []
    within_day = [
        name for name in ("hour", "minute") if column.resolution * unit < 0.99 * PARTS[name].unit * PARTS[name].count
    ]
    return [name for name, part in PARTS.items() if dated and not 0 < part.unit < DAY] + within_day


def read_part(column: Column, cells: np.ndarray, part: str, zone: str | None) -> np.ndarray:
    """One part of each of a column's cells; NaN stays NaN."""

    def read(known: np.ndarray) -> pd.Index:
        return PARTS[part].read(pd.DatetimeIndex(_wall_clock(column, known, zone).view("M8[us]")))

    return where_known(read, cells)


def _wall_clock(column: Column, cells: np.ndarray, zone: str | None) -> np.ndarray:
    # Days as floats are exact to about a microsecond, and a moment just short of a full hour would misread.
    moments = (column.quantities(cells) * microseconds_a_quantity(column)).round(-1).astype(np.int64)
    return moments if zone is None else to_wall_clock(moments, zone)


def _months_later(moments: np.ndarray, months: np.ndarray) -> np.ndarray:
    """The same day and time in another month, or that month's last day."""
    month = moments.view("M8[us]").astype("M8[M]")
    first, start, end = ((month + later).astype("M8[us]").view(np.int64) for later in (0, months, months + 1))
    return np.minimum(start + moments - first, end - DAY + moments % DAY)


def find_date_parts(rows: SearchRows, places: list[int]) -> Iterator[DatePart]:
    """The columns that are parts of others, confirmed on held-out rows."""
    counts = rows.count_values()
    sources = [place for place in places if parts_of(rows.columns[place])]
    screen = Screen(rows.searched, places if sources else [])
    for source in sorted(sources, key=lambda place: -counts[place]):
        column = rows.columns[source]
        zone = own_zone(column) or _find_zone(rows, source, places)
        for part in parts_of(column):
            for target in screen.passing(read_part(column, rows.searched[:, source], part, zone)):
                if counts[target] < counts[source]:
                    ways = DatePart.fit(rows, [source, target], part, zone, rows.searched)
                    yield from (way for way in ways if way.is_confirmed(rows.held_out, MOST_EXCEPTIONS))


def _find_zone(rows: SearchRows, source: int, places: list[int]) -> str | None:
    """For moments without a zone, one that turns them from UTC into the hours that another column holds."""
    column = rows.columns[source]
    if column.kind != "datetime" or "hour" not in parts_of(column):
        return None
    for place in places:
        if rows.columns[place].kind != "integer":
            continue
        own = complete_rows(rows.searched[:_ROWS_THAT_TELL_A_ZONE, [source, place]])
        hours = rows.columns[place].quantities(own[:, 1])
        if not len(own) or hours.min() < 0 or hours.max() > 23:
            continue
        shifts = np.unique((hours - read_part(column, own[:, 0], "hour", None)) % 24)
        # A zone has at most a summer time and a winter time.
        if len(shifts) <= 2 < len(np.unique(hours)) and shifts.any():
            for zone in sorted(zoneinfo.available_timezones(), key=lambda name: ("/" not in name, name)):
                if (read_part(column, own[:, 0], "hour", zone) == hours).all():
                    return zone
    return None
