"""Knots at the quantiles of a column."""

from __future__ import annotations

import torch
from torch import Tensor

# Values closer than this share of the column's spread count as repeats of one value.
_RESOLUTION = 1e-6


def interval_around(value: float) -> tuple[float, float]:
    """The range of a constant column: a unit wide, or more where rounding would swallow that."""
    half_width = max(0.5, 1e-9 * abs(value))
    return value - half_width, value + half_width


def quantile_knots(column: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Strictly increasing values of a column without NaN near the given levels, and their own levels.

    Repeated values give one knot, so that no interval shrinks to nothing. There are always at least two.
    """
    ordered = column.double().cpu().sort().values
    if len(ordered) == 0:
        return ordered.new_tensor([-1.0, 1.0]), ordered.new_tensor([0.25, 0.75])
    distinct = ordered.unique_consecutive()
    spread = distinct[(3 * len(distinct)) // 4] - distinct[(len(distinct) - 1) // 4]
    knots = ordered[(levels * (len(ordered) - 1)).round().long()].unique()
    least_gap = torch.maximum(_RESOLUTION * spread, 2.0**-48 * knots[1:].abs())
    knots = torch.cat([knots[:1], knots[1:][knots.diff() > least_gap]])
    if len(knots) == 1:
        return knots.new_tensor(interval_around(float(knots))), knots.new_tensor([0.25, 0.75])
    midranks = torch.searchsorted(ordered, knots) + torch.searchsorted(ordered, knots, right=True)
    return knots, midranks.double() / (2 * len(ordered))
