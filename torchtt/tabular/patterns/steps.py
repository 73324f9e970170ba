"""The fixed step of a column of reals, such as 0.01, 0.25 or a twelfth."""

from __future__ import annotations

import numpy as np

_MOST_DECIMALS = 8
# Fewer values share a step by chance.
FEWEST_VALUES_FOR_A_STEP = 10
_MOST_STEPS = 10**6
_MOST_PARTS_OF_THE_LEAST_GAP = 12


def find_decimals(values: np.ndarray, dtype: str) -> int | None:
    """The fewest decimals that write every value exactly, if that takes clearly fewer digits than the dtype has."""
    kind = np.float32 if "32" in dtype else np.float64
    for decimals in range(1, _MOST_DECIMALS + 1):
        if np.abs(values).max() >= 10.0 ** (np.finfo(kind).precision - 1 - decimals):
            break
        if (values.round(decimals).astype(kind) == values.astype(kind)).all():
            return decimals
    return None


def find_spacing(values: np.ndarray, decimals: int | None) -> tuple[float, float] | None:
    """The step between sorted distinct values and one point of their grid, if that says more than their decimals."""
    if len(values) < FEWEST_VALUES_FOR_A_STEP:
        return None
    if decimals is None:
        return _any_spacing(values, 0.0)
    whole = (values * 10**decimals).round().astype(np.int64)
    step = int(np.gcd.reduce(np.diff(whole)))
    if step > 1:
        return step / 10**decimals, int(whole[0]) % step / 10**decimals
    return _any_spacing(values, 0.5 / 10**decimals)


def _any_spacing(values: np.ndarray, rounding: float) -> tuple[float, float] | None:
    """A grid that passes within `rounding` of every value. Its step divides the least gap between two values."""
    gaps = np.diff(values)
    for parts in range(1, _MOST_PARTS_OF_THE_LEAST_GAP + 1):
        guess = gaps.min() / parts
        if guess <= 20 * rounding or values[-1] - values[0] > _MOST_STEPS * guess:
            return None
        steps = np.cumsum([0, *(gaps / guess).round()])
        spacing = (values[-1] - values[0]) / steps[-1]
        # A step is most often a whole part of 1, and then it can be had without any error.
        for step, anchor in ((1 / max(1, round(1 / spacing)), 0.0), (spacing, values[0])):
            errors = values - anchor - ((values - anchor) / step).round() * step
            if step < 1.5 * spacing and step > spacing / 1.5 and np.abs(errors).max() <= rounding + 1e-7 * step:
                return float(step), float(anchor)
    return None
