"""A Gaussian block's part in the network's EM."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtt.bases.features import DenseFeatures
from torchtt.bases.warp import Warps
from torchtt.leaves.base import Leaf, LeafEM
from torchtt.leaves.normal.atoms import Atoms
from torchtt.leaves.normal.laws import floored_exp
from torchtt.leaves.normal.rows import Expectation, Parameters, ScoredRows, variance_floor
from torchtt.leaves.normal.statistics import Shrinkage

MakeLeaf = Callable[[Parameters, Warps, Atoms, Shrinkage], Leaf]


@dataclasses.dataclass
class BlockEM(LeafEM):
    """A block's laws while the network's EM runs."""

    parameters: Parameters
    warps: Warps
    atoms: Atoms
    shrinkage: Shrinkage
    floor: Tensor
    dtype: torch.dtype
    make_leaf: MakeLeaf
    statistics_count: int = 5
    _latest: tuple[ScoredRows, Expectation] | None = None

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        warps: Warps,
        atoms: Atoms,
        shrinkage: Shrinkage,
        sample: Tensor,
        dtype: torch.dtype,
        make_leaf: MakeLeaf,
    ) -> BlockEM:
        """Start from a block's parts. The sample (k, m) sets the least variances."""
        floor = variance_floor(ScoredRows.of(sample, warps, atoms).scores)
        return cls(parameters, warps, atoms, shrinkage, floor, dtype, make_leaf)

    def prepare(self, x: Tensor) -> ScoredRows:
        return ScoredRows.of(x, self.warps, self.atoms)

    def _expectation(self, rows: ScoredRows) -> Expectation:
        """The statistics of a batch follow its features, and need the same factorisations."""
        if self._latest is None or self._latest[0] is not rows:
            self._latest = (rows, Expectation(self.parameters, rows, self.dtype))
        return self._latest[1]

    def features(self, prepared: ScoredRows, power: float) -> DenseFeatures:
        log_values = self._expectation(prepared).log_values
        peak = log_values.amax(0)
        return DenseFeatures(floored_exp((log_values - peak).mul_(power)), power * (peak + prepared.log_jacobian))

    def statistics(self, prepared: ScoredRows, responsibilities: Tensor) -> list[Tensor]:
        return self._expectation(prepared).sums(responsibilities)

    def maximise(self, statistics: Sequence[Tensor], count: float) -> None:
        self.parameters = Parameters.fitted(statistics, count, self.shrinkage, self.floor, self.atoms.owners)
        self._latest = None

    def leaf(self) -> Leaf:
        return self.make_leaf(self.parameters, self.warps, self.atoms, self.shrinkage)
