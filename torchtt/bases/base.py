"""The interface between a leaf and its functions. Rows run along the last axis of every tensor here."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtt.bases.features import DenseFeatures, Features
from torchtt.bases.law import Law

_GAUSS_POINTS = 12


class Moments(NamedTuple):
    """The integrals of 1, x - centre and its outer square against each function, over k variables."""

    centre: Tensor  # (k,)
    mass: Tensor  # (N,)
    first: Tensor  # (k, N)
    second: Tensor  # (k, k, N)


class Basis(ABC):
    """N functions of the k variables of one leaf; k is 1 except in a :class:`GaussianBlock`."""

    orthonormal: ClassVar[bool] = False
    nonnegative: ClassVar[bool] = False
    """Whether every function is a probability density."""
    discrete: ClassVar[bool] = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number N of functions."""

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @abstractmethod
    def features(self, x: Tensor, dtype: torch.dtype) -> Features:
        """The functions at float64 rows x of shape (k, n), integrated over the entries that are NaN."""

    @abstractmethod
    def box(self, low: Tensor, high: Tensor) -> Tensor:
        """The integrals over ``low < x <= high``: (k, n) twice -> (N, n)."""

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        """For each row, the law of one variable given the leaf's others in x.

        The row's function has the coefficients ``matrix @ weights``, of shapes (N, r) and (r, n).
        """

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments as JSON values or tensors."""


class LineBasis(Basis):
    """Functions of one variable. Calling the basis gives their values, of shape ``(..., N)``."""

    @abstractmethod
    def values(self, x: Tensor) -> Tensor:
        """(n,) -> (N, n), for x without NaN; 0 outside the support."""

    @abstractmethod
    def partial_integrals(self, x: Tensor) -> Tensor:
        """The integrals up to and including x: (n,) -> (N, n)."""

    @abstractmethod
    def quadrature_cells(self) -> tuple[Tensor, Tensor]:
        """The edges of cells on which the functions are polynomials to rounding, and the point masses."""

    @property
    def patterns(self) -> tuple[int, ...]:
        """The sizes of the natural nested subspaces, each spanned by the leading functions."""
        return (self.size,)

    def leading(self, count: int) -> LineBasis:
        """The basis of the smallest pattern that holds the first ``count`` functions."""
        return self

    def contains(self, x: Tensor) -> Tensor:
        low, high = self.support
        return (x >= low) & (x <= high)

    def __call__(self, x: Any) -> Tensor:
        x = x if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64, device="cpu")
        values = self.values(x.double().reshape(-1)).T.reshape(*x.shape, self.size)
        return values.to(x.dtype) if x.is_floating_point() else values

    def box(self, low: Tensor, high: Tensor) -> Tensor:
        return self.partial_integrals(torch.maximum(low[0], high[0])) - self.partial_integrals(low[0])

    def gram(self, other: LineBasis) -> Tensor:
        """The integrals of the products of this basis's functions with the other's: (N, N')."""
        edges, atoms = (
            torch.cat(pair).unique() for pair in zip(self.quadrature_cells(), other.quadrature_cells(), strict=True)
        )
        points, weights = gauss_rule(edges[:-1], edges[1:])
        points, weights = torch.cat([points.flatten(), atoms]), torch.cat([weights.flatten(), atoms**0])
        return (self.values(points) * weights) @ other.values(points).T

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # type: ignore[attr-defined]


class BasisLaw(Law):
    """A mixture of a basis's own densities, with probabilities of shape (N, n)."""

    def __init__(self, basis: LineBasis, probabilities: Tensor) -> None:
        super().__init__(probabilities)
        self._basis, self._probabilities = basis, probabilities

    def _prob(self, x: Tensor) -> Tensor:
        return (self._probabilities * self._basis.values(x)).sum(0)

    def _cdf(self, x: Tensor) -> Tensor:
        return (self._probabilities * self._basis.partial_integrals(x)).sum(0)

    def mean(self) -> Tensor:
        centre, _, first, _ = (part.to(self._probabilities) for part in self._basis.moments())
        return centre + first[0] @ self._probabilities


def scaled(values: Tensor, log_scale: Tensor | float, dtype: torch.dtype) -> DenseFeatures:
    """Float64 values brought near 1, so that no unit of measurement overflows a narrower dtype."""
    peak = values.detach().abs().amax(0).clamp_min(torch.finfo(values.dtype).tiny)
    return DenseFeatures((values / peak).to(dtype), peak.log() + log_scale)


@cache
def _legendre_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)


def gauss_rule(low: Tensor, high: Tensor, count: int = _GAUSS_POINTS) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre points and weights on each interval: (m,) twice -> (m, count) twice."""
    points, weights = (low.new_tensor(array) for array in _legendre_rule(count))
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (points + 1), half * weights


def whole_number(name: str, value: Any, least: int) -> int:
    if not hasattr(value, "__index__") or operator.index(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return operator.index(value)


def interval(low: Any, high: Any) -> tuple[float, float]:
    low, high = float(low), float(high)
    if not 0 < high - low < math.inf:
        raise ValueError(f"a basis needs finite bounds with low < high, got low={low} and high={high}")
    return low, high


def settle(basis: LineBasis, **fields: Any) -> None:
    """Store a frozen basis's checked arguments as plain Python values."""
    for name, value in fields.items():
        object.__setattr__(basis, name, value)
