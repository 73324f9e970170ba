"""The least x at which a distribution function reaches a level, for many rows at once.

Both searches keep a bracket of two floats and count the floats between them. Halving that count meets any scale and
any point mass exactly, in 64 steps.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Cdf = Callable[[Tensor], Tensor]

_BITS = 64
# Non-negative floats are ordered as their bit patterns, so a float64 has a position among 2**64 whole numbers.
_LARGEST_FLOAT_POSITION = 0x7FEFFFFFFFFFFFFF
# A cumulative probability is this close to its level, relatively, when only rounding is left.
_ROUNDING = 2e-15
# Every so many steps is a bisection, which bounds the work where secants make no headway, as at a point mass.
_STEPS_TO_A_BISECTION = 3
# Once only this share of the rows is unsettled, the others are dropped.
_SHARE_WORTH_SELECTING = 0.25


def bisect(cdf: Cdf, level: Tensor) -> Tensor:
    """The quantiles (n,) of any law."""
    high = torch.full_like(level, _LARGEST_FLOAT_POSITION, dtype=torch.int64)
    low = -high
    for _ in range(_BITS):
        middle = _middle(low, high)
        reached = cdf(_float_at(middle)) >= level
        low = torch.where(reached, low, middle)
        high = torch.where(reached, middle, high)
    return _float_at(high)


def by_secants(cdf_of: Callable[[Tensor | None], Cdf], level: Tensor, guesses: Tensor) -> Tensor:
    """The quantiles (n,) of a law whose density is positive everywhere, by the Illinois method.

    Args:
        cdf_of: The distribution function of the numbered rows, or of all for None.
        level: One for each row.
        guesses: The points (k, n) to try first, which should lie around the quantile.
    """
    high = torch.full_like(level, _LARGEST_FLOAT_POSITION, dtype=torch.int64)
    low = -high
    # How far the distribution function falls short of the level at low, and exceeds it at high.
    lack, excess = level, 1 - level
    last_reached = torch.zeros_like(level, dtype=torch.bool)
    result = torch.empty_like(level)
    rows = torch.arange(len(level), device=level.device)
    cdf = cdf_of(None)
    for step in range(len(guesses) + _STEPS_TO_A_BISECTION * _BITS):
        if step < len(guesses):
            wanted = _position_of(guesses[step, rows])
        else:
            wanted = _position_of(_float_at(low).lerp(_float_at(high), lack / (lack + excess)))
        is_inside = (low < wanted) & (wanted < high)
        bisects = step >= len(guesses) and step % _STEPS_TO_A_BISECTION == 0
        tried = torch.where(is_inside & (not bisects), wanted, _middle(low, high))

        miss = cdf(_float_at(tried)) - level
        reached = miss >= 0
        # An end that stays twice in a row has its miss halved, or the secants would creep up from one side.
        damping = torch.where(reached == last_reached, 0.5, 1.0)
        lack = torch.where(reached, lack * damping, -miss)
        excess = torch.where(reached, miss, excess * damping)
        last_reached = reached
        is_hit = (miss.abs() <= _ROUNDING * level) & (low < high - 1)
        low = torch.where(is_hit, tried - 1, torch.where(reached, low, tried))
        high = torch.where(reached | is_hit, tried, high)

        result[rows] = _float_at(high)
        unsettled = low < high - 1
        if not unsettled.any():
            break
        if unsettled.sum() <= _SHARE_WORTH_SELECTING * len(rows):
            state = (rows, level, low, high, lack, excess, last_reached)
            rows, level, low, high, lack, excess, last_reached = (part[unsettled] for part in state)
            cdf = cdf_of(rows)
    return result


def _middle(low: Tensor, high: Tensor) -> Tensor:
    """The mean rounded down, without the overflow of a sum."""
    return (low >> 1) + (high >> 1) + (low & high & 1)


def _float_at(position: Tensor) -> Tensor:
    """The float that lies so many floats above 0, or below it."""
    return position.abs().view(torch.float64) * position.sign()


def _position_of(x: Tensor) -> Tensor:
    """The inverse of `_float_at`. What is not finite becomes 0."""
    x = x.nan_to_num(0.0, 0.0, 0.0)
    return x.abs().view(torch.int64) * x.sign().long()
