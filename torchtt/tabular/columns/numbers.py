"""A column of reals, whole numbers, dates or times."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchtt.learn import Continuous
from torchtt.tabular.columns.base import Column, Intervals, as_list, merged, numbers_in_a_quantity, range_ends
from torchtt.tabular.patterns.axis import MonotoneMap, axis_to_json, from_axis, to_axis
from torchtt.tabular.patterns.notations import NOTATIONS
from torchtt.tabular.values import (
    DAY,
    TEMPORAL,
    from_numbers,
    from_wall_clock,
    to_numbers,
    to_wall_clock,
    where_known,
    zone_of,
)


@dataclass
class Numbers(Column):
    """Reals, whose cells are themselves, or whole numbers, dates and times, whose cells count steps from an origin.

    Attributes:
        origin: The number whose cell is 0.
        step: The difference between neighbouring whole numbers, or 0 for reals.
        atoms: The cells that have a mass of their own.
        lower: The least cell of a result.
        upper: The greatest cell of a result.
        decimals: How many decimals reals were recorded to, if that is fixed.
        spacing: The step of reals that lie on a coarser grid than their decimals say.
        anchor: One point of that grid.
        notation: The name of the notation of integers that are dates or clock times. Cells count their days,
            months, minutes or seconds.
        local: Whether cells count the time that the clocks of the column's zone show, rather than UTC.
        axis: The maps that lead from cells to the variable. Without any, the two are equal.
    """

    origin: int = 0
    step: int = 0
    atoms: list[float] = field(default_factory=list)
    lower: float = -sys.float_info.max
    upper: float = sys.float_info.max
    decimals: int | None = None
    spacing: float | None = None
    anchor: float = 0.0
    notation: str | None = None
    local: bool = False
    axis: Sequence[MonotoneMap] = ()

    @property
    def numeric(self) -> bool:
        return True

    @property
    def width(self) -> float:
        """The difference between neighbouring cells, or 0 if the column is continuous."""
        if self.step:
            return 1.0
        if self.decimals is None:
            return self.spacing or 0.0
        return self.spacing or 10.0**-self.decimals

    def cells_of(self, numbers: pd.Series) -> np.ndarray:
        """The cells of what `to_numbers` returns. They are not rounded."""
        if self.notation:
            numbers = pd.Series(NOTATIONS[self.notation].count(numbers.to_numpy(float, na_value=math.nan)))
        elif self.local:
            shown = to_wall_clock(numbers.to_numpy(np.int64, na_value=0), zone_of(self.dtype))
            numbers = pd.Series(shown, numbers.index, "Int64").mask(numbers.isna())
        values = numbers.to_numpy(float, na_value=math.nan)
        if not self.step:
            return values
        # Subtracting first keeps the last digits of values beyond 2**53, unless it would overflow.
        near = np.abs(values - self.origin) < 2.0**62
        offsets = (numbers.where(near, self.origin) - self.origin).to_numpy(float)
        return np.where(near, offsets, values - self.origin) / self.step

    def read(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        cells = self.cells_of(to_numbers(values, self.kind))
        if not self.notation:
            return cells, np.zeros(len(cells), dtype=bool)
        counts = cells * self.step + self.origin
        return cells, np.abs(counts - counts.round()) > 0.25

    def write(self, cells: np.ndarray) -> pd.Series:
        numbers = cells.clip(self.lower, self.upper)
        if self.step:
            numbers = numbers.round().astype(np.int64) * self.step + self.origin
        if self.notation:
            numbers = NOTATIONS[self.notation].write(numbers)
        elif self.local:
            numbers = from_wall_clock(numbers, zone_of(self.dtype))
        return from_numbers(numbers, self.kind, self.dtype)

    def steps(self, cells: np.ndarray) -> np.ndarray:
        """The cells as counts of the column's width, on which its axis is laid out."""
        return (cells - self.anchor) / (self.width or 1)

    def _bent(self, cells: np.ndarray) -> np.ndarray:
        if not self.axis:
            return cells
        with np.errstate(over="ignore"):
            steps = self.steps(cells)
        bent = self.anchor + (self.width or 1) * where_known(partial(to_axis, self.axis), steps)
        return np.where(np.isinf(steps), cells, bent)

    def unbent(self, variable: np.ndarray) -> np.ndarray:
        """The cells at values of the variable, neither rounded nor kept within the limits."""
        if not self.axis:
            return variable
        return self.anchor + (self.width or 1) * from_axis(self.axis, self.steps(variable))

    def edges(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the stretch of the variable that each cell stands for."""
        return self._bent(cells - self.width / 2), self._bent(cells + self.width / 2)

    def variable(self, cells: np.ndarray) -> np.ndarray:
        if not self.axis:
            return cells
        low, high = self.edges(cells)
        return (low + high) / 2

    def log_share(self, cells: np.ndarray) -> np.ndarray:
        if not self.axis:
            return np.zeros(len(cells))
        # Far out, or on a continuous column, the slope is measured over a stretch that floats can resolve.
        half = np.maximum(self.width / 2, 1e-9 * np.abs(cells) + 1e-300)
        slopes = (self._bent(cells + half) - self._bent(cells - half)) / (2 * half)
        measured = (slopes > 0) & ~np.isin(cells, self.atoms)
        return np.log(np.where(measured, slopes, 1))

    def spread(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each value is spread over its stretch, so that the density at a whole number is its probability."""
        centres = self.variable(cells)
        if not self.width:
            return centres
        low, high = self.edges(cells)
        stretch = high - low if self.axis else self.width
        return np.where(np.isin(cells, self.atoms), centres, centres + stretch * rng.uniform(-0.5, 0.5, len(cells)))

    def rounded(self, cells: np.ndarray) -> np.ndarray:
        """The nearest cells on the column's grid."""
        if self.step:
            return cells.round()
        if self.spacing:
            cells = self.anchor + self.steps(cells).round() * self.spacing
        # Adding 0 turns -0.0 into 0.0.
        return cells if self.decimals is None else cells.round(self.decimals) + 0.0

    def cells_at(self, variable: np.ndarray) -> np.ndarray:
        """The cells within the limits at values of the variable, not rounded. Point masses are hit exactly."""
        cells = self.unbent(variable)
        if self.axis:
            for atom, position in zip(self.atoms, self.variable(np.array(self.atoms)), strict=True):
                cells = np.where(variable == position, atom, cells)
        return cells.clip(self.lower, self.upper)

    def drawn_cells(self, variable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.rounded(self.cells_at(variable))

    def is_plausible(self, cells: np.ndarray) -> np.ndarray:
        plausible = (cells >= self.lower) & (cells <= self.upper)
        for transform in self.axis:
            plausible &= ~transform.excludes(self.steps(cells))
        return plausible

    @property
    def counts_instants(self) -> bool:
        """Whether the quantities of a column with a time zone are in UTC. Whole local days are counted as days."""
        return zone_of(self.dtype) is not None and not (self.local and self.step >= DAY)

    @property
    def resolution(self) -> float:
        return self.step / numbers_in_a_quantity(self.kind) or self.width

    def quantities(self, cells: np.ndarray) -> np.ndarray:
        numbers = cells * (self.step or 1) + self.origin
        if self.local and self.counts_instants:
            numbers = where_known(lambda shown: from_wall_clock(shown, zone_of(self.dtype)), numbers)
        return numbers / numbers_in_a_quantity(self.kind)

    def nearest_cells(self, quantities: np.ndarray) -> np.ndarray:
        numbers = quantities * numbers_in_a_quantity(self.kind)
        if self.local and self.counts_instants:
            numbers = where_known(lambda moments: to_wall_clock(moments.round(), zone_of(self.dtype)), numbers)
        return self.rounded((numbers - self.origin) / (self.step or 1))

    def typed(self, value: Any) -> pd.Series:
        numbers = to_numbers(pd.Series([value], name=self.name), self.kind)
        return from_numbers(np.array(numbers.tolist()), "real" if numbers.iloc[0] % 1 else self.kind, self.dtype)

    def label(self, position: float) -> str:
        cell = self.unbent(np.array([position], dtype=float))
        if self.kind in TEMPORAL or self.notation:
            return str(self.write(cell).iloc[0]).removesuffix(" 00:00:00")
        # On a transformed axis, round positions are not round values.
        quantity = float(f"{self.quantities(cell)[0]:.3g}") if self.axis else self.quantities(cell)[0]
        return f"{quantity:.10g}"

    def cells_within(self, low: float, high: float) -> tuple[float, float]:
        """The first and the last cell of the column's grid in a range."""
        if not self.width:
            return low, high
        # The margin is for bounds such as 0.07, which is 7.000000000000001 hundredths, or came through float32.
        margin = 0.0 if self.step else 0.01
        with np.errstate(over="ignore", invalid="ignore"):
            steps = self.steps(np.array([low, high], dtype=float))
            ends = self.anchor + self.width * np.array([np.ceil(steps[0] - margin), np.floor(steps[1] + margin)])
            first, last = np.where(np.abs(steps) < 2.0**53, self.rounded(ends), [low, high])
        return float(first), float(last)

    def basis(self) -> Continuous:
        return Continuous(tuple(self.variable(np.array(self.atoms)).tolist()))

    def intervals(self, condition: Any) -> Intervals:
        ranges = [condition] if isinstance(condition, tuple) else [(value, value) for value in as_list(condition)]
        found = set()
        for bounds in ranges:
            low, high = self.cells_within(*map(self._bound_cell, range_ends(self, bounds)))
            if max(low, self.lower) > min(high, self.upper):
                continue
            # Mass beyond a limit is reported at the limit.
            ends = np.array([-math.inf if low <= self.lower else low, math.inf if high >= self.upper else high])
            lows, highs = self.edges(ends)
            found.add((float(lows[0]) if self.width else math.nextafter(lows[0], -math.inf), float(highs[1])))
        return merged(sorted(found))

    def _bound_cell(self, bound: Any) -> float:
        return bound if math.isinf(bound) else float(self.cells_of(pd.Series([bound]))[0])

    def note(self) -> str:
        notes = []
        if self.notation:
            notes.append(NOTATIONS[self.notation].note)
        if self.spacing:
            notes.append(f"in steps of {self.spacing:.6g}")
        elif self.decimals is not None:
            notes.append(f"rounded to {self.width:.{self.decimals}f}")
        if self.local:
            notes.append("in local time")
        if self.atoms:
            shown = ", ".join(map(str, self.write(np.array(self.atoms[:3])).tolist()))
            more = f" and {len(self.atoms) - 3} more" if len(self.atoms) > 3 else ""
            notes.append(f"own mass at {shown}{more}")
        return "; ".join(notes + [transform.note for transform in self.axis])

    def to_json(self) -> tuple[str, dict[str, Any]]:
        family, stored = super().to_json()
        return family, stored | {"axis": axis_to_json(self.axis)}
