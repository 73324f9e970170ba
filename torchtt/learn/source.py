"""Training rows as the caller holds them, read in checked chunks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtt.bases import Basis, LineBasis
from torchtt.density.inputs import as_numbers

_NUMBERS_A_CHUNK = 2**19


class Source:
    """An array (memory-mapped or not), or a re-iterable of batches, each ``x`` or ``(x, weights)``.

    Iterating yields float64 chunks of shapes (d, m) and (m,), without the rows of weight 0.
    """

    def __init__(self, x: Any, weights: Any, bases: Sequence[Basis] | None, allow_nan: bool, name: str = "x") -> None:
        if isinstance(x, Iterator):
            raise ValueError(f"{name} is an iterator, which can be read only once; pass a list or a DataLoader")
        self._batched = _holds_batches(x)
        if self._batched and weights is not None:
            raise ValueError("weights cannot be matched with batches; let each batch be a pair (x, weights)")
        self._x = x if self._batched or isinstance(x, np.ndarray | Tensor) else as_numbers(x, name)
        self._weights = (
            weights if weights is None or isinstance(weights, np.ndarray) else as_numbers(weights, "weights")
        )
        self._bases, self._allow_nan, self._name = bases, allow_nan, name
        self.d: int | None = None
        self.integer_typed = True
        self.passes = 0

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        self.passes += 1
        waiting: list[tuple[Tensor, Tensor]] = []
        numbers = 0
        # Small batches are joined first, since each chunk has a fixed cost.
        for x, weights in self._slices():
            waiting.append((x, weights))
            numbers += x.numel()
            if numbers >= _NUMBERS_A_CHUNK // 2:
                yield self._checked(waiting)
                waiting, numbers = [], 0
        if waiting:
            yield self._checked(waiting)

    def _slices(self) -> Iterator[tuple[Tensor, Tensor]]:
        for batch in self._x if self._batched else [(self._x, self._weights)]:
            x, weights = self._unpack(batch)
            step = max(1, _NUMBERS_A_CHUNK // x.shape[1])
            for start in range(0, max(1, len(x)), step):
                part = as_numbers(x[start : start + step], self._name).detach()
                self.integer_typed &= not part.is_floating_point()
                part = part.double()
                if weights is None:
                    yield part, part.new_ones(len(part))
                else:
                    yield part, as_numbers(weights[start : start + step], "weights").detach().to(part)

    def _unpack(self, batch: Any) -> tuple[Any, Any]:
        x, *rest = batch if isinstance(batch, tuple | list) else [batch]
        x = x if isinstance(x, np.ndarray | Tensor) else as_numbers(x, self._name)
        weights = rest[0] if rest else None
        if x.ndim != 2 or x.shape[1] == 0 or len(rest) > 1:
            raise ValueError(
                f"{self._name} must have shape (rows, variables), but has {tuple(x.shape)}; "
                "for one variable use x[:, None], and let each batch be x or (x, weights)"
            )
        if self.d not in (None, x.shape[1]):
            raise ValueError(f"{self._name} has batches of {self.d} and of {x.shape[1]} columns; they must agree")
        self.d = x.shape[1]
        if self._bases is not None and len(self._bases) != self.d:
            raise ValueError(
                f"{self._name} has {self.d} columns but there are {len(self._bases)} bases; give one a variable"
            )
        if weights is not None and tuple(np.shape(weights)) != (len(x),):
            raise ValueError(f"weights must have shape ({len(x)},), one a row, but has {tuple(np.shape(weights))}")
        return x, weights

    def _checked(self, parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        x, weights = (torch.cat(part) for part in zip(*parts, strict=True))
        if not ((weights >= 0) & (weights < math.inf)).all():
            raise ValueError("weights must be finite and not negative; give a row weight 0 to leave it out")
        if not weights.all():
            x, weights = x[weights > 0], weights[weights > 0]
        x = x.T.contiguous()
        if not x.sum().isfinite():
            self._refuse(x, x.isinf(), "is not finite; drop the row, or clip the value")
            if not self._allow_nan:
                self._refuse(
                    x, x.isnan(), "is NaN, and the L2 fit needs complete rows; drop them or use fit_likelihood"
                )
        if self._bases is not None:
            inside = [
                basis.contains(row) if isinstance(basis, LineBasis) else row.isfinite()
                for basis, row in zip(self._bases, x, strict=True)
            ]
            self._refuse(
                x, ~(torch.stack(inside) | x.isnan()), "lies outside its basis {}; widen the basis or drop the row"
            )
        return x, weights

    def _refuse(self, x: Tensor, wrong: Tensor, problem: str) -> None:
        if wrong.any():
            variable, row = wrong.nonzero()[0].tolist()
            problem = problem.format(self._bases[variable] if self._bases else "")
            raise ValueError(f"{self._name}: the value {float(x[variable, row])} of variable {variable} {problem}")


def _holds_batches(x: Any) -> bool:
    if hasattr(x, "__array__") or isinstance(x, str | bytes) or not isinstance(x, Iterable):
        return False
    if not isinstance(x, list | tuple):
        return True
    first = x[0] if x else None
    return getattr(first[0] if isinstance(first, list | tuple) and first else first, "ndim", 0) == 2
