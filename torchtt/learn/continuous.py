"""Continuous variables whose functions the likelihood learner chooses, and their point masses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# A point mass holds at least this share of a column and this many rows.
_LEAST_SHARE = 0.05
_FEWEST_ROWS = 5
# It also stands out: rounding repeats a value about as often as its neighbours, and as the column's usual value.
_TIMES_ITS_NEIGHBOURS = 4
_TIMES_THE_USUAL = 10


@dataclass(frozen=True)
class Continuous:
    """An entry of ``bases`` that lets `fit_likelihood` choose a spline or a Gaussian block, with given point masses.

    An entry of None does the same, but looks for the point masses in the data. At a point mass, the model's "density"
    is a probability.

    Args:
        atoms: The values that have point masses. With none, the variable has a density everywhere.

    Raises:
        ValueError: If a value is not finite.

    Example:
        >>> Continuous([1, 0])
        Continuous(atoms=(0.0, 1.0))
    """

    atoms: Sequence[float] = ()

    def __post_init__(self) -> None:
        atoms = tuple(sorted({float(atom) for atom in self.atoms}))
        if not all(map(math.isfinite, atoms)):
            raise ValueError(f"atoms must be finite, got {atoms}")
        object.__setattr__(self, "atoms", atoms)


def point_masses(column: Tensor) -> tuple[float, ...]:
    """The values that a column repeats far more often than rounding would explain. NaNs are ignored."""
    values, counts = column[~column.isnan()].unique(return_counts=True)
    frequent = counts >= max(_FEWEST_ROWS, _LEAST_SHARE * int(counts.sum()))
    if not frequent.any():
        return ()
    padded = torch.nn.functional.pad(counts, (1, 1))
    neighbours = padded[:-2].maximum(padded[2:])
    usual = counts.median() if len(counts) > 1 else 0
    standing_out = (counts >= _TIMES_ITS_NEIGHBOURS * neighbours) & (counts >= _TIMES_THE_USUAL * usual)
    return tuple(values[frequent & standing_out].tolist())
