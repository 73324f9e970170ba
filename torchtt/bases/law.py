"""The law of one variable, for each of n rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

TINY = torch.finfo(torch.float64).tiny
_EDGE = 2.0**-53


class Law(ABC):
    """One distribution on the line for each row. Arguments are numbers or of shape (n,); results are (n,)."""

    def __init__(self, like: Tensor) -> None:
        self._zeros = torch.zeros(like.shape[-1], dtype=torch.float64, device=like.device)

    @abstractmethod
    def _prob(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _cdf(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def mean(self) -> Tensor: ...

    def prob(self, x: Any) -> Tensor:
        """The density at x, or the probability of x where it is a category or a point mass."""
        return self._prob(self._rows(x))

    def cdf(self, x: Any) -> Tensor:
        return self._cdf(self._rows(x))

    def quantile(self, level: Any) -> Tensor:
        """The least x with ``cdf(x) >= level``. It has gradients, by implicit differentiation."""
        level = self._rows(level)
        if ((level < 0) | (level > 1)).any():
            raise ValueError("a quantile's level must lie between 0 and 1")
        # The ends would be infinite, or lost in the rounding of the total mass.
        level = level.clamp(_EDGE, 1 - 64 * _EDGE)
        with torch.no_grad():
            x = self._invert(level)
        if torch.is_grad_enabled() and (gap := level - self._cdf(x)).requires_grad:
            slope = self._prob(x).detach()
            smooth = (slope > 0) & (gap.detach().abs() < 1e-9)
            x = x + torch.where(smooth, gap - gap.detach(), 0) / torch.where(smooth, slope, 1)
        return x

    @torch.no_grad()
    def sample(self, generator: torch.Generator | None = None) -> Tensor:
        return self.quantile(uniform(self._zeros, generator))

    def _invert(self, level: Tensor) -> Tensor:
        # Floats are ordered as their bit patterns, so 64 halvings hit any scale and any point mass exactly.
        largest = int(torch.tensor(torch.finfo(torch.float64).max, dtype=torch.float64, device="cpu").view(torch.int64))
        high = torch.full_like(level, largest, dtype=torch.int64)
        low = -high
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            reached = self._cdf(_float_at(middle)) >= level
            low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
        return _float_at(high)

    def _rows(self, value: Any) -> Tensor:
        value = torch.as_tensor(value, dtype=torch.float64, device=self._zeros.device)
        if value.isnan().any() or value.shape not in ((), (1,), self._zeros.shape):
            raise ValueError(f"expected a number or {len(self._zeros)} numbers, one a row, and no NaN")
        return value + self._zeros


class MixedLaw(Law):
    """A mixture of laws with weights of shape (components, n) that sum to 1."""

    def __init__(self, laws: Sequence[Law], weights: Tensor) -> None:
        super().__init__(weights)
        self._laws, self._weights = laws, weights

    def _mix(self, values: list[Tensor]) -> Tensor:
        return (torch.stack(values) * self._weights).sum(0)

    def _prob(self, x: Tensor) -> Tensor:
        return self._mix([law._prob(x) for law in self._laws])

    def _cdf(self, x: Tensor) -> Tensor:
        return self._mix([law._cdf(x) for law in self._laws])

    def mean(self) -> Tensor:
        return self._mix([law.mean() for law in self._laws])


def _float_at(position: Tensor) -> Tensor:
    return position.abs().view(torch.float64) * position.sign()


def uniform(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Uniform draws strictly inside (0, 1), shaped like the argument."""
    draws = torch.rand(like.shape, dtype=torch.float64, device=like.device, generator=generator)
    return draws.clamp_min(_EDGE)


def shares(masses: Tensor, total: Tensor | None = None) -> Tensor:
    """Columns of signed masses as probabilities: divided by their total, clipped at 0 and scaled to sum to 1."""
    total = masses.sum(0) if total is None else total
    clipped = torch.where(total < 0, -masses, masses).clamp_min(0)
    return clipped / clipped.sum(0).clamp_min(TINY)


def pick(probabilities: Tensor, level: Tensor) -> Tensor:
    """For each column, the first index at which the running sum reaches the level."""
    running = probabilities.cumsum(0)
    return (running < level * running[-1]).sum(0)
