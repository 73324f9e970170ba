"""The basis functions at n rows, held so that the two products every algorithm needs are cheap."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt._support.products import correlate, project


@dataclass
class DenseFeatures:
    """``values * exp(log_scale)``, of shapes (N, n) and (n,)."""

    values: Tensor
    log_scale: Tensor | None = None

    def project(self, matrix: Tensor) -> Tensor:
        """The leaf's message: (N, r) -> (r, n), without the scale."""
        return project(matrix, self.values)

    def sums(self, weights: Tensor) -> Tensor:
        """Each function's weighted sums over the rows: (r, n) -> (N, r)."""
        return correlate(self.values, weights)

    def squared(self) -> DenseFeatures:
        return DenseFeatures(self.values.square())


@dataclass
class IndexedFeatures:
    """One-hot rows as codes. Code N means "not observed" and N + 1 "no such category"."""

    codes: Tensor
    size: int
    log_scale: None = None

    def project(self, matrix: Tensor) -> Tensor:
        total = matrix.sum(0, keepdim=True)
        return torch.cat([matrix, total, torch.zeros_like(total)])[self.codes].T

    def sums(self, weights: Tensor) -> Tensor:
        sums = weights.new_zeros(self.size + 2, len(weights)).index_add_(0, self.codes, weights.T)
        return sums[: self.size] + sums[self.size]

    def squared(self) -> IndexedFeatures:
        return self


Features = DenseFeatures | IndexedFeatures
