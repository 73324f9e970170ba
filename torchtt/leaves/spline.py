"""The leaf of a continuous variable under a spline basis."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchtt.bases.base import Basis
from torchtt.bases.bsplines import BSplines
from torchtt.bases.features import DenseFeatures
from torchtt.bases.spline import Spline
from torchtt.leaves.basis import BasisLeaf


class SplineLeaf(BasisLeaf):
    """The leaf of a `Spline` basis. Those with equally many knots and atoms are evaluated together.

    Args:
        basis: The spline.

    Attributes:
        breaks: A float64 buffer with ``low``, the knots and ``high``.
        atoms: A float64 buffer with the places of the point masses, if there are any.
    """

    basis: Spline

    @classmethod
    def suits(cls, basis: Basis) -> bool:
        # A subclass may have changed the functions.
        return type(basis) is Spline

    def _numbers(self, basis: Basis) -> dict[str, Any]:
        assert isinstance(basis, Spline)
        if basis.atoms:
            return {"breaks": basis.breaks, "atoms": basis.atoms}
        return {"breaks": basis.breaks}

    def _basis_from(self, numbers: dict[str, Any]) -> Spline:
        low, *knots, high = numbers["breaks"]
        return Spline(low, high, knots, numbers.get("atoms", ()))

    @property
    def fold_key(self) -> Hashable:
        return "spline", self.size, len(self.basis.atoms)

    @staticmethod
    def _splines(leaves: Sequence[SplineLeaf]) -> BSplines:
        # A module finds its buffers as attributes ten times as slowly, which would show in one row's time.
        buffers: list[Any] = [leaf._buffers for leaf in leaves]
        breaks = torch.stack([own["breaks"] for own in buffers])
        if "atoms" not in buffers[0]:
            return BSplines(breaks, breaks[:, :0])
        return BSplines(breaks, torch.stack([own["atoms"] for own in buffers]))

    def features(self, x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        return self._splines([self]).features(x, dtype).first()

    @classmethod
    def features_together(cls, leaves: Sequence[Self], x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        return cls._splines(leaves).features(x[:, 0], dtype)

    @classmethod
    def draw_together(
        cls, leaves: Sequence[Self], functions: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return torch.where(x.isnan(), cls._splines(leaves).draw(functions, generator)[:, None], x)
