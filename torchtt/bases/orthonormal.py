"""What the continuous orthonormal bases share: integrals by Gauss rules that are exact to rounding."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from torchtt.bases.base import LineBasis, Moments, gauss_rule, interval, scaled, settle
from torchtt.bases.clipped import CellTable, ClippedLaw
from torchtt.bases.features import DenseFeatures, Features
from torchtt.bases.law import Law


class OrthonormalBasis(LineBasis):
    """Functions that are orthonormal under the Lebesgue measure."""

    orthonormal = True

    @abstractmethod
    def edges(self) -> Tensor:
        """The edges of cells on which every function is a polynomial of degree 10, to rounding."""

    def quadrature_cells(self) -> tuple[Tensor, Tensor]:
        return self.edges(), torch.empty(0, dtype=torch.float64, device="cpu")

    def _integrate(self, low: Tensor, high: Tensor) -> Tensor:
        points, weights = gauss_rule(low, high)
        return (self.values(points.flatten()).unflatten(1, points.shape) * weights).sum(2)

    @property
    def _table(self) -> CellTable:
        return _cell_table(self)

    def features(self, x: Tensor, dtype: torch.dtype) -> Features:
        missing = x[0].isnan()
        if len(missing) and missing.all():
            integrals = scaled(self._table.running[:, -1:].to(x), x.new_zeros(len(missing)), dtype)
            return DenseFeatures(integrals.values.repeat(1, len(missing)), integrals.log_scale)
        values = self.values(x[0].nan_to_num(0.0))
        if missing.any():
            values = torch.where(missing, self._table.running[:, -1:].to(x), values)
        # On an interval the functions are all of one size, which float64 holds in any units.
        bounded = math.isfinite(self.support[0]) and dtype == torch.float64
        return DenseFeatures(values) if bounded else scaled(values, 0.0, dtype)

    def partial_integrals(self, x: Tensor) -> Tensor:
        cell, x = self._table.locate(x)
        return self._table.running.to(x)[:, cell] + self._integrate(self._table.edges.to(x)[cell], x)

    def moments(self) -> Moments:
        edges = self.edges()
        centre = (edges[:1] + edges[-1:]) / 2
        points, weights = (part.flatten() for part in gauss_rule(edges[:-1], edges[1:]))
        weighted, offsets = self.values(points) * weights, points - centre
        return Moments(centre, weighted.sum(1), (weighted @ offsets)[None], (weighted @ offsets**2)[None, None])

    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        return ClippedLaw(self._table, matrix, weights)


@lru_cache(maxsize=1024)
def _cell_table(basis: OrthonormalBasis) -> CellTable:
    # A table made under inference mode could not serve a later backward pass.
    with torch.inference_mode(False):
        return CellTable(basis.edges(), basis._integrate, basis.moments())


@dataclass(frozen=True)
class IntervalBasis(OrthonormalBasis):
    """Orthonormal functions on ``[low, high]``."""

    low: float
    high: float

    def __post_init__(self) -> None:
        low, high = interval(self.low, self.high)
        settle(self, low=low, high=high)

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _standard(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x mapped to [0, 1], and the constant function of norm 1, which is 0 outside the interval."""
        width = self.high - self.low
        return ((x - self.low) / width).clamp(0, 1), self.contains(x).to(x.dtype) * width**-0.5

    def _spread(self, unit_edges: Tensor) -> Tensor:
        low, high = unit_edges.new_tensor(self.support)
        return torch.lerp(low, high, unit_edges)


class ByDegree(OrthonormalBasis):
    """For a dataclass with one function for each degree up to its field ``degree``."""

    degree: int

    @property
    def size(self) -> int:
        return self.degree + 1

    @property
    def patterns(self) -> tuple[int, ...]:
        return tuple(range(1, self.size + 1))

    def leading(self, count: int) -> ByDegree:
        return replace(self, degree=min(count, self.size) - 1)  # type: ignore[type-var]


def recurrence(first: Tensor, t: Tensor, couplings: Sequence[float]) -> Tensor:
    """Solve ``t p[k] = b[k] p[k+1] + b[k-1] p[k-1]`` from ``p[0]``, for couplings b: -> (len(b) + 1, n).

    Each p[k] is carried with a factor that leaves one fused operation a degree.
    """
    tracked = torch.is_grad_enabled() and t.requires_grad
    table = None if tracked else t.new_empty(len(couplings) + 1, len(t))
    rows = [torch.zeros_like(t), first if table is None else table[0].copy_(first)]
    factors = [1.0, 1.0]
    for degree, coupling in enumerate(couplings):
        factors.append(-factors[-2] * (couplings[degree - 1] if degree else 1.0) / coupling)
        step = factors[-2] / (coupling * factors[-1])
        out = None if table is None else table[degree + 1]
        rows.append(torch.addcmul(rows[-2], t, rows[-1], value=step, out=out))
    scale = t.new_tensor(factors[1:])[:, None]
    return torch.stack(rows[1:]) * scale if table is None else table.mul_(scale)
