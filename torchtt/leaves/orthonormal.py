"""The leaf of a continuous variable under an orthonormal basis, as in a signed model."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchtt.bases.base import Basis
from torchtt.bases.features import Features
from torchtt.bases.orthonormal import OrthonormalBasis
from torchtt.leaves.base import Leaf
from torchtt.leaves.basis import BasisLeaf


class OrthonormalLeaf(BasisLeaf):
    """The leaf of a `Legendre`, `Hermite`, `Fourier` or `Wavelet` basis.

    Args:
        basis: The functions.
    """

    basis: OrthonormalBasis
    integrals: Tensor

    def __init__(self, basis: OrthonormalBasis) -> None:
        super().__init__(basis)
        # They come from a cached table, which a compiler could not trace.
        self.register_buffer("integrals", basis.integrals(), persistent=False)

    @classmethod
    def suits(cls, basis: Basis) -> bool:
        return isinstance(basis, OrthonormalBasis) and type(basis).features is OrthonormalBasis.features

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.integrals = self.basis.integrals().to(next(self.buffers()).device)

    def features(self, x: Tensor, dtype: torch.dtype) -> Features:
        return self.basis.features_given(self.integrals, x, dtype)

    def without_unused(self, matrix: Tensor) -> tuple[Leaf, Tensor]:
        used = matrix.any(1).nonzero()
        shorter = self.basis.leading(int(used[-1]) + 1 if len(used) else 1)
        if shorter.size == self.size:
            return self, matrix
        assert isinstance(shorter, OrthonormalBasis)
        return OrthonormalLeaf(shorter).placed(self.columns), matrix[: shorter.size]
