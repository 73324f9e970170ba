"""The leaf of a continuous variable under an orthonormal basis, as in a signed model."""

from __future__ import annotations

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

    @classmethod
    def suits(cls, basis: Basis) -> bool:
        return isinstance(basis, OrthonormalBasis) and type(basis).features is OrthonormalBasis.features

    def _remember(self, basis: Basis) -> None:
        assert isinstance(basis, OrthonormalBasis)
        super()._remember(basis)
        # They come from a cached table, which a compiler could not trace. Version 0.2 pickled them as a buffer.
        if hasattr(self, "integrals"):
            del self.integrals
        self.integrals: Tensor = basis.integrals()

    def features(self, x: Tensor, dtype: torch.dtype) -> Features:
        basis = self._basis_for_rows()
        assert isinstance(basis, OrthonormalBasis)
        return basis.features_given(self.integrals, x, dtype)

    def without_unused(self, matrix: Tensor) -> tuple[Leaf, Tensor]:
        used = matrix.any(1).nonzero()
        shorter = self.basis.leading(int(used[-1]) + 1 if len(used) else 1)
        if shorter.size == self.size:
            return self, matrix
        assert isinstance(shorter, OrthonormalBasis)
        return OrthonormalLeaf(shorter).placed(self.columns), matrix[: shorter.size]
