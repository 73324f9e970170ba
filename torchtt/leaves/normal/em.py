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
from torchtt.leaves.normal.dense import DenseExpectation
from torchtt.leaves.normal.rows import Expectation, Parameters, ScoredRows, variance_floor
from torchtt.leaves.normal.statistics import Shrinkage, Statistics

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
    _latest: tuple[ScoredRows, Expectation | DenseExpectation] | None = None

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

    def _expectation(self, rows: ScoredRows) -> Expectation | DenseExpectation:
        """The statistics of a batch follow its features, and need the same factorisations."""
        if self._latest is None or self._latest[0] is not rows:
            if DenseExpectation.suits(self.parameters, rows):
                self._latest = (rows, DenseExpectation(self.parameters, rows))
            else:
                self._latest = (rows, Expectation(self.parameters, rows, self.dtype))
        return self._latest[1]

    def features(self, prepared: ScoredRows, power: float) -> DenseFeatures:
        values, log_scale = self._expectation(prepared).scaled_values()
        log_scale = log_scale + prepared.log_jacobian
        if power != 1:
            values, log_scale = values.pow(power), power * log_scale
        return DenseFeatures(values.to(self.dtype), log_scale)

    def statistics(self, prepared: ScoredRows, responsibilities: Tensor) -> list[Tensor]:
        *sums, outcomes = self._expectation(prepared).sums(responsibilities)
        if not prepared.patterns.counts.any():
            # EM starts from a row with nothing observed. It has no distances, so its sums would forget the scales.
            return [*Statistics.expected(self.parameters.laws, responsibilities.sum(1).double()), outcomes]
        return [*sums, outcomes]

    def maximise(self, statistics: Sequence[Tensor], count: float) -> None:
        self.parameters = Parameters.fitted(statistics, count, self.shrinkage, self.floor, self.atoms.owners)
        self._latest = None

    def leaf(self) -> Leaf:
        return self.make_leaf(self.parameters, self.warps, self.atoms, self.shrinkage)
