"""A layer's Gaussian blocks: leaves whose parameters are steps from what EM has set, or outputs of the context."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchtt._support.draws import normals
from torchtt._support.hooks import refresh_weights
from torchtt._support.tracing import is_traced
from torchtt.bases import Law
from torchtt.bases.base import TABLE, Moments
from torchtt.bases.features import DenseFeatures
from torchtt.bases.warp import Warps
from torchtt.layer.block_statistics import BlockStatistics, RunningBlockEM
from torchtt.layer.steps import GAIN, SMALL_GAIN, bounded, moved_factors, unbounded, widened, zero_steps
from torchtt.layer.structure import LeafPlan
from torchtt.leaves import GaussianBlock, Leaf, LeafEM
from torchtt.leaves.normal.by_row import RowLaws
from torchtt.leaves.normal.laws import Laws
from torchtt.leaves.normal.narrow import NarrowLaws
from torchtt.leaves.normal.shared import SharedLaws
from torchtt.leaves.normal.statistics import first_scales
from torchtt.leaves.normal.wide import WideLaws
from torchtt.leaves.normal_components import NormalComponents

# The first means spread this far along each axis, and at most this far in all. Further apart, one takes every row.
_SPREAD_ALONG_AN_AXIS = 0.9
_SPREAD_IN_ALL = 2.0
# A loading of 0 has no gradient.
_FIRST_COUPLINGS = 0.1
# Correlations are many and each is weakly determined, so the context moves them more slowly, which overfits less.
_COUPLING_GAIN = 0.2
# The number of directions in which the context can add variance to each component of a wide block.
_DIRECTIONS = 2
_LEAST_WEIGHT = 1e-12

_Tails = tuple[Tensor, Tensor]
"""The logs (N, S) of the scales, and of their probabilities."""


class Tails(nn.Module):
    """The multipliers of each component's covariance, and their probabilities, which make its tails heavy.

    Args:
        size: The number N of components.
        count: The number S of multipliers of each.
    """

    scales: Tensor
    weights: Tensor

    def __init__(self, size: int, count: int) -> None:
        super().__init__()
        self.steps = zero_steps(2, size, count)
        scales = first_scales(count, self.steps.detach()).repeat(size, 1)
        self.register_buffer("scales", scales)
        self.register_buffer("weights", (-scales.log().square()).softmax(1))


class LayerBlock(Leaf):
    """What a layer's blocks share. By itself a block is its components at a neutral context.

    Args:
        plan: Its variables, scales and knots.
        size: The number N of components.
        gain: The factor on its steps.
    """

    warp_knots: Tensor
    warp_scores: Tensor

    def __init__(self, plan: LeafPlan, size: int, gain: float) -> None:
        super().__init__(len(plan.columns))
        self.plan, self._size, self.gain = plan, size, gain
        self.tails = Tails(size, plan.scales)
        if plan.knots:
            knots = torch.linspace(-1, 1, plan.knots, **TABLE).repeat(len(plan.columns), 1)
            self.register_buffer("warp_knots", knots)
            self.register_buffer("warp_scores", knots.clone())

    @property
    def size(self) -> int:
        return self._size

    @property
    def fold_key(self) -> Hashable:
        return self.plan.kind, len(self.columns), self.size, self.plan.scales, self.plan.knots

    def context_start(self) -> Tensor:
        """The values (P,) at a neutral context of all that a context sets."""
        return self.tails.scales.new_empty(0)

    def context_gains(self) -> Tensor:
        """How fast the context is to move each of those, with shape (P,)."""
        return self.context_start()

    @classmethod
    @abstractmethod
    def _keep_laws(cls, blocks: Sequence[Self], tails: list[_Tails]) -> Callable[[Tensor | None], list[RowLaws]]:
        """A function from what the context sets (G P, n) to the components of G blocks, with these tails."""

    @classmethod
    def keep_together(cls, blocks: Sequence[Self]) -> Callable[[Tensor | None], list[NormalComponents]]:
        """G blocks with one `fold_key` at their present parameters, as a function of what the context sets (G P, n).

        None stands for a neutral context.
        """
        for block in blocks:
            refresh_weights(block)
        tails = [block.tails for block in blocks]
        steps = bounded(SMALL_GAIN * blocks[0].gain / GAIN * _stacked([own.steps for own in tails]))
        log_scales = _stacked([own.scales for own in tails]).log() + steps[:, 0]
        log_weights = (_stacked([own.weights for own in tails]).log() + steps[:, 1]).log_softmax(2)
        laws_for = cls._keep_laws(blocks, list(zip(_unstacked(log_scales), _unstacked(log_weights), strict=True)))
        parts = [(block.columns, block._warps(), block.fold_key) for block in blocks]

        def bind(outputs: Tensor | None) -> list[NormalComponents]:
            pairs = zip(parts, laws_for(outputs), strict=True)
            return [NormalComponents(columns, laws, warps, key) for (columns, warps, key), laws in pairs]

        return bind

    def bind(self) -> NormalComponents:
        return self.keep_together([self])(None)[0]

    def _warps(self) -> Warps | None:
        return Warps(self.warp_knots.clone(), self.warp_scores.clone()) if self.plan.knots else None

    def start_from(self, laws: Laws, warps: Warps | None = None) -> None:
        """Replace the components that the steps start from, and perhaps the warps."""
        self.tails.scales.copy_(laws.scales)
        self.tails.weights.copy_(laws.weights.clamp_min(_LEAST_WEIGHT))
        if warps is not None:
            # A warp with fewer knots repeats its last one.
            places = torch.arange(self.plan.knots, device=warps.knots.device).clamp_max(warps.knots.shape[1] - 1)
            self.warp_knots.copy_(warps.knots[:, places])
            self.warp_scores.copy_(warps.scores[:, places])

    # By itself, it answers as the equal `GaussianBlock` does.

    def _plain(self) -> GaussianBlock:
        return GaussianBlock.from_laws(self.bind().laws.of_one_row(), self._warps()).to(self.tails.scales.dtype)

    def detached(self) -> Any:
        return self._plain()

    def as_normal_mixture(self) -> NormalComponents:
        bound = self.bind()
        laws = bound.laws.of_one_row()
        shared = SharedLaws(laws.means, laws.factors, bound.laws.log_scales, bound.laws.log_weights)
        return NormalComponents(self.columns, shared, bound.warps)

    def features(self, x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        return self.as_normal_mixture().features(x, dtype)

    @classmethod
    def features_together(cls, leaves: Sequence[Self], x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        return NormalComponents.features_together([leaf.as_normal_mixture() for leaf in leaves], x, dtype)

    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        return self.as_normal_mixture().law(matrix, weights, x, position)

    def box(self, low: Tensor, high: Tensor) -> Tensor:
        return self._plain().box(low, high)

    def moments(self) -> Moments:
        return self._plain().moments()

    def restricted(self, evidence: Tensor, kept: list[int]) -> Leaf:
        return self._plain().restricted(evidence, kept)

    def arguments(self) -> dict[str, Any]:
        raise ValueError("a layer's own density lacks its units and its context; store layer.density() instead")


class SharedBlock(LayerBlock):
    """Components that are the same for all rows. EM sets the buffers, and an optimiser steps away from them.

    Attributes:
        statistics: The running sums of `DensityLayer.update`, in a layer without a context.
    """

    means: Tensor
    factors: Tensor

    def __init__(self, plan: LeafPlan, size: int, gain: float, generator: torch.Generator, has_context: bool) -> None:
        super().__init__(plan, size, gain)
        width = len(plan.columns)
        self.mean_steps, self.factor_steps = zero_steps(size, width), zero_steps(size, width, width)
        means, deviation = _first_means(size, width, generator)
        self.register_buffer("means", means.to(self.mean_steps.dtype))
        self.register_buffer("factors", torch.full_like(self.means, deviation).diag_embed())
        self.statistics = None if has_context else BlockStatistics(size, width, plan.scales)

    @classmethod
    def _keep_laws(cls, blocks: Sequence[Self], tails: list[_Tails]) -> Callable[[Tensor | None], list[RowLaws]]:
        gain, factors = blocks[0].gain, _stacked([block.factors for block in blocks])
        deviations = gain * factors.diagonal(dim1=2, dim2=3)
        means = _stacked([block.means for block in blocks]) + deviations * _stacked([own.mean_steps for own in blocks])
        steps = _stacked([block.factor_steps for block in blocks])
        # A layer that only `DensityLayer.update` has trained is spared several passes over its largest tensor.
        if torch.is_grad_enabled() or is_traced() or factors.is_meta or steps.count_nonzero():
            factors = moved_factors(factors, steps, gain)
        else:
            factors = factors.clone()
        parts = zip(_unstacked(means), _unstacked(factors), tails, strict=True)
        laws: list[RowLaws] = [SharedLaws(own_means, own_factors, *own) for own_means, own_factors, own in parts]
        return lambda _: laws

    def start_from(self, laws: Laws, warps: Warps | None = None) -> None:
        super().start_from(laws, warps)
        self.means.copy_(laws.means)
        self.factors.copy_(laws.factors)

    def start_em(self, sample: Tensor, dtype: torch.dtype) -> LeafEM | None:
        return None if self.statistics is None else RunningBlockEM(self, self.statistics, dtype)


class ConditionalBlock(LayerBlock):
    """Components whose means, standard deviations and correlations the context sets for each row.

    Attributes:
        start: Those at a neutral context, one after another.
        factor_steps: In a wide block, the steps of the one full matrix that all its covariances build on.
    """

    start: Tensor

    def __init__(self, plan: LeafPlan, size: int, gain: float, generator: torch.Generator) -> None:
        super().__init__(plan, size, gain)
        width = len(plan.columns)
        self.factor_steps = zero_steps(width, width) if plan.kind == "wide" else None
        self._heights = [width, width, width * _DIRECTIONS if plan.kind == "wide" else width * (width - 1) // 2]
        means, deviation = _first_means(size, width, generator)
        couplings = normals((self._heights[2], size), generator) * _FIRST_COUPLINGS / math.sqrt(width)
        start = torch.cat([means.T, torch.full_like(means.T, math.log(deviation)), couplings])
        self.register_buffer("start", start.flatten().to(self.tails.steps.dtype))

    def context_start(self) -> Tensor:
        return self.start

    def context_gains(self) -> Tensor:
        means, log_deviations, couplings = self.start.view(-1, self.size).split(self._heights)
        # A fitted component's mean moves in its own standard deviations.
        of_means = log_deviations.exp() if self.gain < GAIN else torch.ones_like(means)
        return torch.cat([of_means, torch.ones_like(means), torch.full_like(couplings, _COUPLING_GAIN)]).flatten()

    @classmethod
    def _keep_laws(cls, blocks: Sequence[Self], tails: list[_Tails]) -> Callable[[Tensor | None], list[RowLaws]]:
        first, factors = blocks[0], [block._shared_factor() for block in blocks]

        def laws_for(outputs: Tensor | None) -> list[RowLaws]:
            if outputs is None:
                outputs = widened(torch.cat([block.start for block in blocks]))[:, None]
            means, log_deviations, couplings = outputs.unflatten(0, (len(blocks), -1, first.size)).split(
                first._heights, 1
            )
            by_row = zip(*map(_unstacked, (means, bounded(log_deviations), couplings)), strict=True)
            return [_row_laws(parts, factor, own) for parts, factor, own in zip(by_row, factors, tails, strict=True)]

        return laws_for

    def _shared_factor(self) -> Tensor | None:
        if self.factor_steps is None:
            return None
        steps = widened(self.factor_steps)
        return moved_factors(torch.eye(len(steps), dtype=steps.dtype, device=steps.device), steps, SMALL_GAIN)

    def start_from(self, laws: Laws, warps: Warps | None = None) -> None:
        super().start_from(laws, warps)
        deviations = laws.factors.diagonal(dim1=1, dim2=2)
        later, earlier = torch.tril_indices(laws.width, laws.width, -1, device=deviations.device)
        couplings = (deviations[:, :, None] * laws.whitening)[:, later, earlier]
        self.start.copy_(torch.cat([laws.means, unbounded(deviations.log()), couplings], 1).T.flatten())


def _row_laws(by_row: Sequence[Tensor], factor: Tensor | None, tails: _Tails) -> RowLaws:
    means, log_deviations, couplings = by_row
    if factor is None:
        return NarrowLaws(means, log_deviations, couplings, *tails)
    return WideLaws(means, log_deviations, couplings.unflatten(0, (len(means), _DIRECTIONS)), factor, *tails)


def _first_means(size: int, width: int, generator: torch.Generator) -> tuple[Tensor, float]:
    """Means (N, k) and one standard deviation, with which the components together are about standard."""
    spread = min(_SPREAD_ALONG_AN_AXIS, _SPREAD_IN_ALL / math.sqrt(width)) * math.sqrt(1 - 1 / size)
    return spread * normals((size, width), generator), math.sqrt(1 - spread**2)


def _stacked(tensors: list[Tensor]) -> Tensor:
    """In float32 at least. One tensor is not copied."""
    return widened(tensors[0][None] if len(tensors) == 1 else torch.stack(tensors))


def _unstacked(stack: Tensor) -> Sequence[Tensor]:
    """The inverse of `_stacked`. The gradient of one tensor is not copied either."""
    return [stack.squeeze(0)] if len(stack) == 1 else stack.unbind()
