"""The basis functions at the rows, cached as far as the memory budget goes."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtt.bases import LineBasis
from torchtt.bases.features import DenseFeatures, Features
from torchtt.learn.rows import Rows

# A basis is evaluated degree by degree, so short runs of rows would spend their time in Python.
LONG_RUN = 8192


class Leaves:
    """``scales[v]`` multiplies the functions of variable v, so that products over many variables stay near 1."""

    def __init__(
        self, rows: Rows, bases: Sequence[LineBasis], scales: Sequence[float], dtype: torch.dtype, memory: int
    ) -> None:
        self.rows, self.bases, self.scales, self.dtype, self._memory = rows, bases, scales, dtype, memory
        self.weights, self.squares = rows.weights.to(dtype), rows.squares.to(dtype)
        self._cache: dict[int, Tensor] = {}

    def active(self, variable: int, used: int) -> int:
        """How many functions an update considers: those in use and a margin, through which the number can grow."""
        return self.bases[variable].leading(max(12, used + max(6, used // 3))).size

    def _evaluate(self, variable: int, count: int, run: slice) -> Features:
        basis, x = self.bases[variable], self.rows.x[variable, run]
        if basis.discrete:
            return basis.features(x[None], self.dtype)
        return DenseFeatures(basis.leading(count).values(x).to(self.dtype))

    def features(self, variable: int, count: int, run: slice) -> Features:
        """The first ``count`` functions, a pattern's size, without the scale."""
        if len(self._cache.get(variable, ())) < count:
            self._cache.pop(variable, None)
            stored = self.active(variable, count)
            fits = sum(map(len, self._cache.values())) + stored <= self._memory / (8 * len(self.rows) + 1)
            if not fits or not isinstance(self._evaluate(variable, 1, slice(0)), DenseFeatures):
                return self._evaluate(variable, count, run)
            self._cache[variable] = self.rows.map(
                lambda part: self._evaluate(variable, stored, part).values,  # type: ignore[union-attr]
                stored,
                LONG_RUN,
            )
        return DenseFeatures(self._cache[variable][:count, run])

    def used(self, variable: int, core: Tensor) -> int:
        """The size of the smallest pattern that holds a leaf's nonzero rows."""
        if len(self.bases[variable].patterns) == 1:
            return len(core)
        rows = core.reshape(len(core), -1).any(1).nonzero()
        return self.bases[variable].leading(int(rows[-1]) + 1 if len(rows) else 1).size

    def message(self, variable: int, matrix: Tensor) -> Tensor:
        count = self.used(variable, matrix)
        scaled = matrix[:count] * self.scales[variable]
        return self.rows.map(lambda run: self.features(variable, count, run).project(scaled), count, LONG_RUN)
