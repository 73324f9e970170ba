"""The fits' EM on a layer's density, with a step size that falls while the data keep their distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtt._support.float64 import Float64Buffers
from torchtt.bases.base import TABLE
from torchtt.layer.block_statistics import RunningBlockEM
from torchtt.layer.blocks import SharedBlock
from torchtt.layer.clusters import start_from_clusters
from torchtt.layer.model import LayerDensity
from torchtt.learn.group import Group
from torchtt.learn.likelihood.em import NetworkEM, Prepared
from torchtt.learn.likelihood.expectation import LEAST_PROBABILITY

# A layer that an optimiser has already fitted counts as this many batches.
_TRAINED_BATCHES = 20
# Two batches that surprise the statistics in exactly the same way shorten the memory by exp of this.
_FORGETTING = 1.0
# In standard deviations of its noise, the most that one statistic can add to a batch's surprise.
_MOST_SURPRISE = 4.0
# A component with less than this part of an equal share is dead. It takes over half of the largest one, if that has
# enough rows.
_DEAD_SHARE = 0.02
_FEWEST_ROWS_TO_SPLIT = 16
# A split gives each half this much more or less than half of each count.
_SPLIT_TILT = 0.25
_LEAST_WEIGHT, _TINY = 1e-12, 1e-30


class StepwiseEM(Float64Buffers):
    """Online EM: running sufficient statistics, moved towards each batch's by a step that adapts to drift.

    Args:
        model: The density that the statistics are for. Its blocks hold their own.
        momentum: The least weight of a new batch, or None to choose it from the data.

    Attributes:
        memory: The weight of all past rows against one new row. It is 0 before the first step.
        squared_weights: The sum of the past rows' squared weights, whose inverse is their effective number.
        counts: How often each entry of the cores is used, for one node after another.
        surprise: The direction in which the last batch differed from the statistics.

    References:
        Cappé and Moulines (2009), On-line expectation-maximization algorithm for latent data models.
    """

    memory: Tensor
    squared_weights: Tensor
    counts: Tensor
    surprise: Tensor

    def __init__(self, model: LayerDensity, momentum: float | None) -> None:
        super().__init__()
        self.momentum = momentum
        size = model.layout.complexity
        watched = size + sum(2 * block.size * len(block.columns) for block in _blocks(model))
        self.register_buffer("memory", torch.zeros((), **TABLE))
        self.register_buffer("squared_weights", torch.zeros((), **TABLE))
        self.register_buffer("counts", torch.zeros(size, **TABLE))
        self.register_buffer("surprise", torch.zeros(watched, **TABLE))
        self._passes: _Passes | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_passes": None}

    @property
    def rows(self) -> float:
        """The effective number of rows in the statistics."""
        return 1 / float(self.squared_weights) if self.memory > 0 else 0.0

    def _passes_through(self, model: LayerDensity) -> _Passes:
        if self._passes is None or not self._passes.suit(model):
            self._passes = _Passes(model)
        return self._passes

    # The start

    def start(self, model: LayerDensity, z: Tensor, is_trained: bool) -> None:
        """Start from what an optimiser has learned, or else from clusters of the first rows (d, n)."""
        if is_trained:
            model.rebase()
        else:
            model.shorten_steps(0)
            start_from_clusters(model, z)
        # A new model's guess counts as one row, which keeps the first covariances from being singular.
        self.expect_own(model, z, _TRAINED_BATCHES * z.shape[1] if is_trained else 1)

    def expect_own(self, model: LayerDensity, z: Tensor, rows: float) -> None:
        """Take on the statistics that the model expects of so many rows. Rows z (d, n) show the repeated values."""
        joints = model.joint_probabilities()
        self.counts.copy_(torch.cat([joint.flatten() for joint in joints]))
        for number, leaf in enumerate(model.leaf_list):
            if isinstance(leaf, SharedBlock) and leaf.statistics is not None:
                bound = leaf.bind()
                leaf.statistics.start(bound.laws.of_one_row(), joints[number].sum(1), bound.scores(leaf.own(z)))
        self.memory.fill_(rows)
        self.squared_weights.fill_(1 / rows)

    # A step

    def step(self, model: LayerDensity, z: Tensor, group: Group) -> None:
        """Learn from this process's standardised rows (d, n), which are checked already. Some process must have one."""
        passes = self._passes_through(model)
        averages = [self.counts, *(average for learner in passes.learners for average in learner.running.averages)]
        # A process without rows owes the others zeros.
        own = passes.expect(z) if z.shape[1] else [torch.zeros_like(average) for average in averages]
        sums = group.sum(own)
        rows = float(model.network.split(sums[0])[-1].sum())
        batch = [part.div_(rows) for part in sums]

        memory = float(self.memory) * self._retention(self._surprise(passes.learners, batch) * math.sqrt(rows), rows)
        weight = rows / (memory + rows)
        for average, new in zip(averages, batch, strict=True):
            average.lerp_(new, weight)
        self.memory.fill_(memory + rows)
        self.squared_weights.mul_((1 - weight) ** 2).add_(weight**2 / rows)

        if model.layout.origin != "adapted":
            self._revive(model)
        passes.maximise(averages, self.rows, rows)
        model.shorten_steps(1 - weight)

    def _surprise(self, learners: Sequence[RunningBlockEM], batch: list[Tensor]) -> Tensor:
        surprises = [(batch[0] - self.counts) / (batch[0] + self.counts).div(2).clamp_min(_TINY).sqrt()]
        for number, learner in enumerate(learners):
            surprises.append(learner.running.surprise(batch[1 + number * learner.statistics_count :]))
        return torch.cat(surprises)

    def _retention(self, surprise: Tensor, rows: float) -> float:
        """The share of the memory to keep.

        Batches from one distribution surprise well-fitted statistics independently. When two in a row do so in the
        same direction, the statistics lag behind, because the data drift or EM is still far from its optimum.
        """
        if self.momentum is not None:
            return min(1.0, rows * (1 / self.momentum - 1) / float(self.memory))
        direction = torch.nn.functional.normalize(surprise.clamp(-_MOST_SURPRISE, _MOST_SURPRISE), dim=0)
        agreement = float(direction @ self.surprise)
        self.surprise.copy_(direction)
        by_chance = len(direction) ** -0.5
        return math.exp(-_FORGETTING * max(0.0, agreement - by_chance))

    def _revive(self, model: LayerDensity) -> None:
        """Let each dead state of the root take over half of a large one. Those states are the components."""
        counts = model.network.split(self.counts)
        shares = counts[-1][:, 0]
        dead = (shares * len(shares) < _DEAD_SHARE).nonzero()[:, 0].tolist()
        largest = shares.argsort(descending=True, stable=True)[: len(shares) - len(dead)].tolist()
        for parent, child in zip(largest, dead, strict=False):
            share = float(shares[parent])
            if share * self.rows < _FEWEST_ROWS_TO_SPLIT or share * len(shares) < 1:
                break
            shares[parent] = shares[child] = share / 2
            for node in model.network.tree.children[-1]:
                _split_column(counts[node], parent, child)
            for block in _blocks(model):
                block.statistics.split(parent, child)  # type: ignore[union-attr]


class _Passes:
    """The fits' expectation and maximisation on a layer's density, with counts in the order of its nodes."""

    def __init__(self, model: LayerDensity) -> None:
        self.model, self.like = model, model.network.vector()
        self.em = NetworkEM(model, model.blank(), self.like.dtype)
        self.learners: list[RunningBlockEM] = list(self.em.learners.values())  # type: ignore[arg-type]
        self.order = self.em.flat.joined(model.network.split(torch.arange(len(self.like), device=self.like.device)))
        self.inverse_order = self.order.argsort()

    def suit(self, model: LayerDensity) -> bool:
        """Whether they are for this model, on its present device and in its present dtype."""
        dtype = torch.promote_types(model.dtype, torch.float32)
        return model is self.model and (model.device, dtype) == (self.like.device, self.like.dtype)

    def expect(self, z: Tensor) -> list[Tensor]:
        """The float64 sums of some rows."""
        self.em.cores = self.model.probabilities()[self.order].clamp_min(LEAST_PROBABILITY)
        prepared = Prepared()
        upward = self.em.upward(z, prepared, 1.0)
        weights = torch.ones_like(z[0])
        for learner in self.learners:
            weights = weights.minimum(learner.trust)
        counts, *others = self.em.statistics(upward, prepared, weights)
        return [counts[self.inverse_order].double(), *others]

    def maximise(self, averages: list[Tensor], count: float, batch_rows: float) -> None:
        """Fit the model in place to averages that stand for ``count`` rows."""
        for learner in self.learners:
            learner.batch_rows = batch_rows
        self.em.maximise([averages[0][self.order], *averages[1:]], count, {})
        network, cores = self.model.network, self.em.cores[self.inverse_order]
        # Smoothing would give the root's dead states rows of their own, and they would never be revived.
        shares = network.split(averages[0])[-1]
        network.split(cores)[-1].copy_((shares / shares.sum()).clamp_min(_LEAST_WEIGHT))
        network.set_logits(cores.log())


def _blocks(model: LayerDensity) -> list[SharedBlock]:
    return [leaf for leaf in model.leaf_list if isinstance(leaf, SharedBlock)]


def _split_column(counts: Tensor, parent: int, child: int) -> None:
    """In the order of their counts, the entries go by turns mostly to one half and mostly to the other."""
    whole = counts[:, parent].clone()
    turns = whole.argsort(descending=True, stable=True).argsort() % 2
    counts[:, parent] = whole * (0.5 + _SPLIT_TILT * (1 - 2 * turns))
    counts[:, child] = whole - counts[:, parent]
