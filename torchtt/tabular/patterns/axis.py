"""The axis on which a density sees a column that has a pattern.

A smooth density cannot prefer 1,000 to 1,001, or Friday to Saturday. So each value gets a stretch of an axis that is
as wide as the value is popular, and the density is smooth on that axis. The map only ever rises, which keeps ranges
and quantiles exact, and over longer distances it keeps the column's own scale.

Positions are counted in the column's steps. The value k stands for the cell from k - 1/2 to k + 1/2.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

# A part of a cycle with less than this share of the average weight counts as closed.
_CLOSED = 0.02


@dataclass
class MonotoneMap(ABC):
    """One strictly rising map of the line. An axis is a list of them, applied in turn."""

    note: str
    """The pattern in a few words."""

    @abstractmethod
    def forward(self, positions: np.ndarray) -> np.ndarray:
        """Positions nearer to the column's values, mapped towards the density's variable. NaN stays NaN."""

    @abstractmethod
    def backward(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `forward`."""

    def excludes(self, values: np.ndarray) -> np.ndarray:
        """Whether each value is of a kind that the column practically never takes."""
        return np.zeros(values.shape, dtype=bool)


@dataclass
class Stretch(MonotoneMap):
    """The broken line through the points (`sources`, `targets`), which goes on with the `slopes` beyond its ends."""

    sources: list[float]
    targets: list[float]
    slopes: Sequence[float] = (1.0, 1.0)

    def forward(self, positions: np.ndarray) -> np.ndarray:
        return _broken_line(positions, self.sources, self.targets, self.slopes)

    def backward(self, positions: np.ndarray) -> np.ndarray:
        return _broken_line(positions, self.targets, self.sources, [1 / slope for slope in self.slopes])


@dataclass
class Cycle(MonotoneMap):
    """Equal parts of a `period` that begins at `start`, each widened by its weight. The `weights` average 1."""

    period: float
    start: float
    weights: list[float]

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        even = np.linspace(0, self.period, len(self.weights) + 1)
        return even, np.cumsum([0, *self.weights]) * even[1]

    def _within_period(self, positions: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        phase = (positions - self.start) % self.period
        return positions - phase + np.interp(phase, sources, targets)

    def forward(self, positions: np.ndarray) -> np.ndarray:
        even, widened = self._edges()
        return self._within_period(positions, even, widened)

    def backward(self, positions: np.ndarray) -> np.ndarray:
        even, widened = self._edges()
        return self._within_period(positions, widened, even)

    def excludes(self, values: np.ndarray) -> np.ndarray:
        return self.forward(values + 0.5) - self.forward(values - 0.5) < _CLOSED


@dataclass
class RoundNumbers(MonotoneMap):
    """The multiples of `moduli[i]` divide the share `shares[i]` of the axis among them. The first modulus is 1."""

    moduli: list[int]
    shares: list[float]

    @property
    def share_of_tens(self) -> float:
        """The share of the values that were rounded to ten steps or more."""
        return sum(share for modulus, share in zip(self.moduli, self.shares, strict=True) if modulus >= 10)

    def _lower_edge(self, values: np.ndarray) -> np.ndarray:
        """Where the cell of each whole number begins. Each multiple's part is centred on the multiple."""
        edge = np.zeros(np.shape(values))
        for modulus, share in zip(self.moduli, self.shares, strict=True):
            edge += share * modulus * (np.ceil(values / modulus) - 0.5)
        return edge

    def forward(self, positions: np.ndarray) -> np.ndarray:
        values = np.floor(positions + 0.5)
        low, high = self._lower_edge(values), self._lower_edge(values + 1)
        return low + (positions + 0.5 - values) * (high - low)

    def backward(self, positions: np.ndarray) -> np.ndarray:
        # No value moves further than the largest modulus, so a binary search from there finds its cell.
        reach = 2 ** max(self.moduli).bit_length()
        values = np.floor(positions) - reach
        while reach >= 1:
            values = values + reach * (self._lower_edge(values + reach) <= positions)
            reach //= 2
        low, high = self._lower_edge(values), self._lower_edge(values + 1)
        # Far out, floats no longer tell a cell's edges apart.
        width = np.maximum(high - low, np.finfo(float).tiny)
        return values - 0.5 + (positions - low).clip(0, width) / width


_FAMILIES = {family.__name__: family for family in (Stretch, Cycle, RoundNumbers)}


def to_axis(axis: Sequence[MonotoneMap], positions: np.ndarray) -> np.ndarray:
    """Positions among a column's steps as positions on its axis."""
    for transform in axis:
        positions = transform.forward(positions)
    return positions


def from_axis(axis: Sequence[MonotoneMap], positions: np.ndarray) -> np.ndarray:
    """The inverse of `to_axis`."""
    for transform in reversed(axis):
        positions = transform.backward(positions)
    return positions


def axis_to_json(axis: Sequence[MonotoneMap]) -> list[tuple[str, dict[str, Any]]]:
    """Each map's family and fields."""
    return [(type(transform).__name__, asdict(transform)) for transform in axis]


def axis_from_json(stored: Sequence[tuple[str, Mapping[str, Any]]]) -> list[MonotoneMap]:
    """The inverse of `axis_to_json`."""
    return [_FAMILIES[family](**fields) for family, fields in stored]


def _broken_line(
    positions: np.ndarray, sources: Sequence[float], targets: Sequence[float], slopes: Sequence[float]
) -> np.ndarray:
    before = np.minimum(positions - sources[0], 0)
    after = np.maximum(positions - sources[-1], 0)
    return np.interp(positions, sources, targets) + slopes[0] * before + slopes[1] * after
