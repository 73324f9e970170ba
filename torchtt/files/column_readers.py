"""Decide each column's type from its cells, a block at a time, and convert blocks to that type."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchtt.files.options import ReadOptions, TableError, excerpt, warn
from torchtt.files.parsers import (
    GAPS,
    MISSING,
    PARSERS,
    UNITS,
    has,
    keep,
    kind_of,
    names_a_zone,
    parse_dates,
    plain_numbers,
)

_GAPS = pa.array(sorted(GAPS))
_SAMPLE = 50
# With this share of measurements or dates, the other cells are mistakes rather than categories.
_MOSTLY = 0.75


@dataclass
class _Reading:
    """How a column fares under one convention."""

    misfits: int = 0
    first_misfit: tuple[int, str] = (0, "")
    fractions: bool = False
    largest: float = 0.0


class ColumnReader:
    """One column: `observe` its blocks until it is `settled` or the file ends, `decide`, then `convert`."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        self.name = name
        self.kind = "text" if name in options.text_columns else "gap"
        self.blank = True
        self._options = options
        self._missing = pa.array(["", *(MISSING if options.missing is None else options.missing)])
        self._readings: dict[bool, _Reading] = {}
        self._convention = False
        self._count = 0
        self._gaps = self._codes = self._zoned = self._words = False
        self._units: set[str] = set()
        self._two_ways: str | None = None

    @property
    def settled(self) -> bool:
        """Whether later rows can no longer change the type."""
        if self.kind != "number":
            return self.kind == "text"
        return self.convention is not None and self._readings[self.convention].fractions

    @property
    def convention(self) -> bool | None:
        """The convention that alone fits every cell, if there is one."""
        fitting = [convention for convention, reading in self._readings.items() if not reading.misfits]
        return fitting[0] if len(fitting) == 1 else None

    def observe(self, cells: pa.Array, lines: np.ndarray) -> None:
        """Take in one block of cells and their line numbers."""
        self.blank = self.blank and not pc.max(pc.binary_length(cells)).as_py()
        values = self._without_gaps(cells)
        self._gaps |= values.null_count > 0
        if values.null_count == len(values):
            self._words |= pc.is_in(cells, self._missing).false_count > 0
            return
        if self.kind == "gap":
            self._choose_kind(values.drop_null())
        if self.kind == "text":
            return
        self._count += len(values) - values.null_count
        fewest = min(reading.misfits for reading in self._readings.values())
        self._readings = {key: reading for key, reading in self._readings.items() if reading.misfits == fewest}
        parsed = [self._try(convention, values, lines) for convention in self._readings]
        if len(parsed) == 2 and self._two_ways is None:
            differing = values.filter(pc.not_equal(*parsed))
            self._two_ways = differing[0].as_py() if len(differing) else None
        if self.kind == "date":
            self._zoned |= names_a_zone(values)
        elif self.kind == "number":
            self._codes |= has(values, r"^0\d+$")
            if has(values, f"[{UNITS}]"):
                self._units.update(unit for unit in UNITS if has(values, f"[{unit}]"))

    def decide(self, table: Sequence["ColumnReader"], separator: str | None) -> None:
        """Fix the type. The other columns and the separator speak where this one reads two ways."""
        if self.kind == "gap" and self._words:
            self.kind = "text"
        if self.kind not in PARSERS:
            return
        self._convention, reading = min(self._readings.items(), key=lambda item: item[1].misfits)
        whole = self.kind == "number" and not reading.fractions
        if len(self._units) > 1 or (whole and (self._codes or reading.largest >= 2.0**63)):
            self.kind = "text"
        elif reading.misfits:
            if not whole and self.kind != "boolean" and reading.misfits <= (1 - _MOSTLY) * self._count:
                raise self._misfit_error(*reading.first_misfit)
            line, cell = reading.first_misfit
            warn(
                f"Column {excerpt(self.name)} was read as text, since {excerpt(cell)} on line {line} is not "
                f"a {self.kind}. If that marks a gap, name it in the option missing.{self._order_hint(cell)}"
            )
            self.kind = "text"
        elif self._two_ways is not None and self.convention is None:
            shown = {other.convention for other in table if other.kind == self.kind} - {None}
            self._convention = self._settle(self._two_ways, shown, separator)

    def convert(self, cells: pa.Array, lines: np.ndarray) -> pd.Series:
        """One block as values of the decided type."""
        if self.kind == "gap":
            return pd.Series(np.full(len(cells), np.nan))
        if self.kind == "text":
            return keep(cells, pc.invert(pc.is_in(cells, self._missing))).to_pandas()
        values = self._without_gaps(cells)
        reading = self._readings[self._convention]
        if self.kind == "number" and not reading.fractions and (not self._gaps or reading.largest >= 2.0**53):
            integers = plain_numbers(values, self._convention).cast("i8")
            return integers.to_pandas(types_mapper=lambda _: pd.Int64Dtype() if self._gaps else None)
        parsed = self._parse(values, self._convention)
        if parsed.null_count > values.null_count:
            raise self._misfit_error(*_first_misfit(values, parsed, lines))
        series = parsed.to_pandas()
        if self.kind == "boolean" and self._gaps:
            return series.astype("boolean")
        return series.dt.tz_localize("UTC") if self._zoned else series

    def _parse(self, values: pa.Array, convention: bool) -> pa.Array:
        if self.kind == "date":
            return parse_dates(values, convention, declared=self._options.day_first is not None)
        return PARSERS[self.kind](values, convention)

    def _without_gaps(self, cells: pa.Array) -> pa.Array:
        gaps = pc.is_in(pc.ascii_lower(cells), _GAPS)
        if self._options.missing:
            gaps = pc.or_(gaps, pc.is_in(cells, self._missing))
        return keep(cells, pc.invert(gaps))

    def _choose_kind(self, values: pa.Array) -> None:
        sample = values.take(np.linspace(0, len(values) - 1, min(len(values), _SAMPLE), dtype=int))
        kind, count = Counter(map(kind_of, sample.to_pylist())).most_common(1)[0]
        self.kind = kind if count > len(sample) / 2 else "text"
        comma = None if self._options.decimal is None else self._options.decimal == ","
        given = {"number": comma, "date": self._options.day_first}.get(self.kind, False)
        self._readings = {key: _Reading() for key in ((False, True) if given is None else (given,))}

    def _try(self, convention: bool, values: pa.Array, lines: np.ndarray) -> pa.Array:
        reading, parsed = self._readings[convention], self._parse(values, convention)
        if parsed.null_count > values.null_count and not reading.misfits:
            reading.first_misfit = _first_misfit(values, parsed, lines)
        reading.misfits += parsed.null_count - values.null_count
        if self.kind == "number":
            reading.fractions |= has(keep(values, parsed.is_valid()), "[,eEiI]" if convention else "[.eEiI]")
            reading.largest = max(reading.largest, pc.max(pc.abs(parsed)).as_py() or 0.0)
        return parsed

    def _settle(self, cell: str, shown: set[bool | None], separator: str | None) -> bool:
        place = f"{excerpt(cell)} in column {excerpt(self.name)}"
        if self.kind == "number" and "." in cell and (True not in shown or separator in (",", None)):
            return False
        if len(shown) == 1:
            return True in shown
        if self.kind == "date":
            raise TableError(f"{place} may have the day or the month first. Set the option day_first.")
        if separator != ",":
            raise TableError(f"{place} may have a decimal mark or a thousands mark. Set the option decimal.")
        warn(f"{place} was read with a thousands comma. If it is a decimal comma, set the option decimal.")
        return False

    def _misfit_error(self, line: int, cell: str) -> TableError:
        return TableError(
            f"Line {line}: {excerpt(cell)} is not a {self.kind} like others in column {excerpt(self.name)}. "
            "Correct it, name it in the option missing, leave the line out with drop_lines, "
            f"or name the column in text_columns.{self._order_hint(cell)}"
        )

    def _order_hint(self, cell: str) -> str:
        """Advice for a date that would fit with its day and month the other way round."""
        if self.kind != "date":
            return ""
        for day_first in (False, True):
            if parse_dates(pa.array([cell]), day_first, declared=True).null_count == 0:
                return f" It is a date with day_first={day_first}."
        return ""


def _first_misfit(values: pa.Array, parsed: pa.Array, lines: np.ndarray) -> tuple[int, str]:
    row = pc.index(pc.and_(values.is_valid(), parsed.is_null()), True).as_py()
    return int(lines[row]), values[row].as_py()
