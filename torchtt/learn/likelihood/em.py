"""Expectation and maximisation for non-negative networks and their mixtures, in closed form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtt._support.products import correlate, project
from torchtt.bases.features import Features
from torchtt.density import Density, Mixture, TreeDensity
from torchtt.density.wiring import Wiring
from torchtt.learn.rows import Rows
from torchtt.leaves import LeafEM
from torchtt.network import TreeTensor
from torchtt.network.contraction import Contraction, join_steps, split_by_step, stack_cores
from torchtt.network.schedule import Step, fold

# The statistics' layout follows the schedule, so one schedule serves all batches: the one for this many rows.
_TYPICAL_BATCH = 1024
# An expectation keeps every message of its rows; this is 256 MiB of them in float32.
_NUMBERS_A_BATCH = 2**26
_FEWEST_ROWS_AT_ONCE, _MOST_ROWS_AT_ONCE = 16, 4096
# Smoothing changes by this factor at a time, between these numbers of pseudo-rows.
_NOTCH = 1.5
_LEAST_SMOOTHING, _MOST_SMOOTHING = 0.01, 300.0

Prepared = dict[int, Any]
"""For each step of leaves, what it needs of a batch that does not change with the parameters."""


class NetworkEM:
    """EM on one network of fixed structure.

    Its statistics are a list: the expected counts of each stack of cores, and then those of each fitted leaf.

    Attributes:
        schedule: The contraction's steps. ``schedule.stacks`` says which nodes each stack holds.
        stacks: The present cores as matrices. Those of one shape are stacked, so that one operation updates all.
        fitted_leaves: For each leaf whose own parameters EM moves, by its number, the state of those.
    """

    def __init__(self, model: TreeDensity, sample: Tensor, dtype: torch.dtype) -> None:
        self.model, self.dtype = model, dtype
        self.tree, self.shapes = model.network.tree, model.network.shapes
        self.wiring = Wiring(self.tree, self.shapes, model.leaf_list)
        self.fitted_leaves: dict[int, LeafEM] = {}
        keys = []
        for number, leaf in enumerate(self.wiring.leaves):
            if (fitted := leaf.start_em(leaf.own(sample), dtype)) is not None:
                self.fitted_leaves[number] = fitted
            keys.append(leaf.fold_key if fitted is None else None)
        self.schedule = fold(self.tree, self.shapes, keys).schedule(_TYPICAL_BATCH)
        self.stacks = [stack.to(dtype) for stack in stack_cores(self.schedule, model.network.weights(), logits=True)]
        self.statistics_count = len(self.stacks) + sum(leaf.statistics_count for leaf in self.fitted_leaves.values())

    def prepare(self, x: Tensor) -> Prepared:
        """What the leaves need of a batch (d, n)."""
        prepared: Prepared = {}
        for step in self.schedule.steps:
            first = step.nodes[0]
            if first in self.fitted_leaves:
                prepared[first] = self.fitted_leaves[first].prepare(self.wiring.leaves[first].own(x))
            elif not step.inputs:
                prepared[first] = self.wiring.features(step, x, self.dtype)
        return prepared

    def maximise(self, statistics: Sequence[Tensor], count: float, smoothing: Sequence[float]) -> None:
        """Set the parameters from statistics whose weights sum to 1 over ``count`` rows."""
        start = len(self.stacks)
        self.stacks = [_smoothed(statistics[k] * count, smoothing[k]).to(self.dtype) for k in range(start)]
        for leaf in self.fitted_leaves.values():
            leaf.maximise(statistics[start : start + leaf.statistics_count], count)
            start += leaf.statistics_count

    def by_node(self, stacks: Sequence[Tensor]) -> list[Tensor]:
        """Stacks of cores or of their counts, as one tensor for each node in the shape of its core."""
        found: dict[int, Tensor] = {}
        for stack, matrices in zip(self.schedule.stacks, stacks, strict=False):
            found.update(zip(stack.nodes, matrices.unflatten(1, self.shapes[stack.nodes[0]][:-1]), strict=True))
        return [found[node] for node in range(len(self.tree))]

    def build(self) -> TreeDensity:
        """A float64 model with the present parameters. It shares the leaves that EM does not move."""
        leaves = list(self.wiring.leaves)
        for number, fitted in self.fitted_leaves.items():
            leaves[number] = fitted.leaf().placed(leaves[number].columns)
        cores = self.by_node([stack.double() for stack in self.stacks])
        return TreeDensity.from_leaves(TreeTensor(self.tree, cores, nonnegative=True), leaves, self.model.tree)


class _Expectation:
    """One network's upward pass over a batch, from which `statistics` goes down."""

    def __init__(self, em: NetworkEM, prepared: Prepared, power: float) -> None:
        self.em, self.prepared = em, prepared
        self.matrices = split_by_step(em.schedule, em.stacks)
        self.features: dict[int, Features] = dict(prepared)
        for number, step in enumerate(em.schedule.steps):
            leaf = step.nodes[0]
            if leaf in em.fitted_leaves:
                self.features[leaf] = em.fitted_leaves[leaf].features(prepared[leaf], power).as_stack()
                if power != 1:
                    tempered = self.matrices[number] ** power
                    self.matrices[number] = tempered / tempered.sum(1, keepdim=True)
        self.contraction = Contraction(em.schedule, self.matrices, signed=False)
        value, log_scale = self.contraction.up(self._leaf_messages, keep=True)
        self.value = value.clamp_min(torch.finfo(em.dtype).tiny)
        self.log_likelihood = self.value.log() + log_scale

    def _leaf_messages(self, step: Step, matrices: Tensor) -> tuple[Tensor, Tensor | None]:
        features = self.features[step.nodes[0]]
        return features.project(matrices), features.log_scale

    def statistics(self, weights: Tensor) -> list[Tensor]:
        """A core's expected counts are the core times the derivative of the weighted log-likelihood by it."""
        steps, fitted = self.em.schedule.steps, self.em.fitted_leaves
        derivatives: dict[int, Tensor] = {}
        of_leaves: dict[int, list[Tensor]] = {}
        for number, product, downward in self.contraction.down(weights / self.value):
            if product is not None:
                derivatives[number] = correlate(product, downward)
                continue
            leaf = steps[number].nodes[0]
            derivatives[number] = self.features[leaf].sums(downward)
            if leaf in fitted:
                responsibilities = self._responsibilities(self.features[leaf], self.matrices[number], downward)
                of_leaves[leaf] = fitted[leaf].statistics(self.prepared[leaf], responsibilities)
        stacks = join_steps(self.em.schedule, self.matrices) if fitted else self.em.stacks
        joined = join_steps(self.em.schedule, [derivatives[number] for number in range(len(steps))])
        counts = [stack * derivative for stack, derivative in zip(stacks, joined, strict=True)]
        return counts + [statistic for leaf in fitted for statistic in of_leaves[leaf]]

    @staticmethod
    def _responsibilities(features: Features, matrices: Tensor, downward: Tensor) -> Tensor:
        """The weight (N, n) that each row gives to each of one leaf's densities, in the memory order of its values."""
        values = features.dense_values()[0]
        if values.is_contiguous():
            return project(matrices[0].T, downward[0]).mul_(values)
        return (downward[0].T @ matrices[0].T).T.mul_(values)


class EM:
    """EM on a model's components together. Statistics are the components' lists joined, and then their shares.

    Attributes:
        parts: The EM of each component.
        shares: The components' present weights.
        most_rows: About how many rows one expectation has room for.
    """

    def __init__(self, model: Density, sample: Tensor, dtype: torch.dtype) -> None:
        self.parts = [NetworkEM(part, sample, dtype) for _, part in model.terms()]
        self.shares = torch.stack([share for share, _ in model.terms()])
        width = sum(max(shape[:-1].numel() + 2 * shape[-1], 16) for part in self.parts for shape in part.shapes)
        self.most_rows = _NUMBERS_A_BATCH / width
        self._blank = model.blank()

    def prepare(self, x: Tensor) -> list[Prepared]:
        """What each component needs of a batch (d, n)."""
        return [part.prepare(x) for part in self.parts]

    def expect(self, prepared: Sequence[Prepared], weights: Tensor, power: float = 1.0) -> list[Tensor]:
        """A batch's weighted statistics, then the sum of its weighted log-likelihoods.

        A ``power`` below 1 tempers the fitted leaves, so that their densities overlap more and overfit less.
        """
        passes = [_Expectation(part, own, power) for part, own in zip(self.parts, prepared, strict=True)]
        joint = torch.stack([part.log_likelihood for part in passes]) + self.shares.log()[:, None]
        posterior = joint.softmax(0) * weights
        statistics = [found for part, share in zip(passes, posterior, strict=True) for found in part.statistics(share)]
        return [*statistics, posterior.sum(1), joint.logsumexp(0) @ weights]

    def terms(
        self, rows: Rows, cache: dict[int, list[Prepared]] | None = None, power: float = 1.0
    ) -> Iterator[list[Tensor]]:
        """For each run of the rows, `expect` and then the total weight. ``cache`` keeps the prepared runs."""
        at_once = max(_FEWEST_ROWS_AT_ONCE, min(_MOST_ROWS_AT_ONCE, int(self.most_rows)))
        pieces = max(1, round(len(rows) / at_once))
        runs = zip(rows.x.tensor_split(pieces, 1), rows.weights.tensor_split(pieces), strict=True)
        for index, (x, weights) in enumerate(runs):
            if not len(weights):
                # A process without rows still owes the others a sum of zeros.
                x, weights = self._blank, weights.new_zeros(1)
            prepared = (cache or {}).get(index) or self.prepare(x)
            if cache is not None:
                cache[index] = prepared
            yield [*self.expect(prepared, weights, power), weights.sum()]

    def own_statistics(self) -> list[Tensor]:
        """Those that the model itself expects, which are those of a row with nothing observed."""
        return self.expect(self.prepare(self._blank), self._blank.new_ones(1))[:-1]

    def _places(self) -> Iterator[tuple[NetworkEM, slice]]:
        """Each component, and where its statistics lie in the list."""
        start = 0
        for part in self.parts:
            yield part, slice(start, start + part.statistics_count)
            start += part.statistics_count

    def maximise(self, statistics: Sequence[Tensor], count: float, smoothing: Sequence[float]) -> None:
        """Set all parameters. ``smoothing`` gives, for each statistic that is a stack, its states' pseudo-rows."""
        self.shares = (statistics[-1] + 1e-12) / statistics[-1].sum()
        for part, places in self._places():
            part.maximise(statistics[places], count, smoothing[places])

    def retuned(
        self, statistics: Sequence[Tensor], held_out: Sequence[Tensor], count: float, smoothing: Sequence[float]
    ) -> list[float]:
        """Move each stack's smoothing one notch in the direction that makes the held-out counts more likely."""
        tuned = list(smoothing)
        for part, places in self._places():
            for place in range(places.start, places.start + len(part.stacks)):
                less = max(_LEAST_SMOOTHING, min(_MOST_SMOOTHING, smoothing[place] / _NOTCH))
                more = max(_LEAST_SMOOTHING, min(_MOST_SMOOTHING, smoothing[place] * _NOTCH))
                ratio = _smoothed(statistics[place] * count, more) / _smoothed(statistics[place] * count, less)
                gain = float((held_out[place] * ratio.log()).sum())
                # Where smoothing makes no difference, rounding must not decide.
                if abs(gain) >= 1e-9:
                    tuned[place] = more if gain > 0 else less
        return tuned

    def model(self) -> Density:
        """A model with the present parameters."""
        parts = [part.build() for part in self.parts]
        return parts[0] if len(parts) == 1 else Mixture(parts, self.shares)


def _smoothed(counts: Tensor, rows: float) -> Tensor:
    """Conditional probabilities from a stack of expected counts, with ``rows`` pseudo-rows in each column.

    The pseudo-rows follow the geometric mean of the column and the node's marginal. That pulls the states
    together, yet leaves near 0 what a state rules out.
    """
    marginal, totals = counts.sum(2, keepdim=True), counts.sum(1, keepdim=True) + 1e-6
    # What no row has shown, such as a tail, gets half a row; many such things share two rows.
    unseen = (0.5 - marginal).clamp_min(0)
    unseen = unseen / (unseen.sum(1, keepdim=True) / 2).clamp_min(1)
    counts = counts + unseen * (totals / totals.sum(2, keepdim=True))
    prior = ((marginal + unseen) * (counts + 1e-4)).sqrt()
    smoothed = counts + prior * (rows / prior.sum(1, keepdim=True))
    return smoothed / smoothed.sum(1, keepdim=True)
