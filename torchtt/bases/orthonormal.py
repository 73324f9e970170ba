"""What the continuous orthonormal bases share: integrals by Gauss rules that are exact to rounding."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from torchtt._support.tracing import is_traced
from torchtt.bases.base import TABLE, LineBasis, Moments, gauss_rule, interval, scaled, set_fields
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
        return self.edges(), torch.empty(0, **TABLE)

    def _integrate(self, low: Tensor, high: Tensor) -> Tensor:
        points, weights = gauss_rule(low, high)
        return (self.values(points.flatten()).unflatten(1, points.shape) * weights).sum(2)

    @property
    def _table(self) -> CellTable:
        return _cell_table(self)

    def integrals(self) -> Tensor:
        """The functions' integrals over the whole line, of shape (N, 1)."""
        return self._table.running[:, -1:].clone()

    def features(self, x: Tensor, dtype: torch.dtype) -> Features:
        return self.features_given(self.integrals(), x, dtype)

    def features_given(self, integrals: Tensor, x: Tensor, dtype: torch.dtype) -> Features:
        """`features`, for a caller who holds the result of `integrals`.

        Args:
            integrals: What stands for the functions where x is NaN.
            x: Float64 rows of shape (1, n).
            dtype: The dtype of the result's values.
        """
        missing, integrals = x[0].isnan(), integrals.to(x)
        if not is_traced() and missing.all():
            values = integrals.repeat(1, len(missing))
        else:
            values = self.values(x[0].nan_to_num(0.0))
            if is_traced() or missing.any():
                values = torch.where(missing, integrals, values)
        # On an interval the functions are all of one size, which float64 holds in any units. Their integrals are not.
        if dtype == torch.float64 and math.isfinite(self.support[0]) and not is_traced() and not missing.any():
            return DenseFeatures(values)
        return scaled(values, 0.0, dtype)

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
        set_fields(self, low=low, high=high)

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
    # Writing into one table saves a copy, but no derivative can follow that.
    tracked = is_traced() or (torch.is_grad_enabled() and t.requires_grad)
    table = None if tracked else t.new_empty(len(couplings) + 1, len(t))
    rows = [torch.zeros_like(t), first]
    factors = [1.0, 1.0]
    earlier_coupling = 1.0
    for degree, coupling in enumerate(couplings, start=1):
        factors.append(-factors[-2] * earlier_coupling / coupling)
        step = factors[-2] / (coupling * factors[-1])
        if table is None:
            rows.append(torch.addcmul(rows[-2], t, rows[-1], value=step))
        else:
            rows.append(torch.addcmul(rows[-2], t, rows[-1], value=step, out=table[degree]))
        earlier_coupling = coupling
    scale = t.new_tensor(factors[1:])[:, None]
    if table is None:
        return torch.stack(rows[1:]) * scale
    table[0] = first
    return table.mul_(scale)
