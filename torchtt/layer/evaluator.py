"""The evaluator of a layer's density. It differs from any other network's only in how it finds log-densities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtt._support.tracing import at_full_precision
from torchtt.bases.features import DenseFeatures
from torchtt.density.evaluator import logarithm
from torchtt.density.tilts import Tilts
from torchtt.density.tree_evaluator import TreeEvaluator
from torchtt.layer.model import LayerDensity
from torchtt.leaves.functions import LeafFunctions


class _Weights:
    """Each node's part of a vector of logits. Log-densities need none, so they are cut out only when asked for."""

    def __init__(self, model: LayerDensity, vector: Tensor) -> None:
        self._network, self._vector = model.network, vector
        self._parts: list[Tensor] = []

    def __getitem__(self, node: int) -> Tensor:
        self._parts = self._parts or self._network.split(self._vector)
        return self._parts[node]


class LayerEvaluator(TreeEvaluator):
    """A layer's density of standardised variables, for some rows.

    Args:
        model: The layer's density. Only its structure is read.
        vector: The logits of all its nodes.
        leaves: Its leaves, bound to the rows.
        tilts: What the rows' contexts do to it, if anything.
        is_hooked: Whether log-densities must come from calls to the modules, so that their hooks fire.
    """

    def __init__(
        self, model: LayerDensity, vector: Tensor, leaves: Sequence[LeafFunctions], tilts: Tilts | None, is_hooked: bool
    ) -> None:
        self._model, self._vector, self._is_hooked = model, vector, is_hooked
        weights: Any = _Weights(model, vector)
        super().__init__(model.wiring.with_leaves(leaves), weights, nonnegative=True, tilts=tilts)

    def _like(self) -> Tensor:
        return self._vector

    @at_full_precision
    def log_density(self, x: Tensor) -> Tensor:
        levels = self._model.levels
        if self._is_hooked:
            return self._model(x.T, self)
        if levels is None:
            return super().log_density(x)
        logits = levels.padded(self._vector)
        logs, log_scale = [], x.new_zeros(x.shape[1])
        for group in levels.groups:
            features = self.wiring.features(group.nodes, x, self.dtype)
            if features.log_scale is not None:
                log_scale = log_scale + features.log_scale.sum(0)
            if self.tilts is not None:
                # The masses pass through the same contraction, as further rows.
                factors = self.tilts.on_functions(group.nodes, self.dtype)
                features = DenseFeatures(torch.cat([features.dense_values() * factors, factors], 2))
            messages = features.project(levels.matrices(logits, group))
            is_impossible = (messages.detach()[..., : x.shape[1]].amax(1) == 0).any(0)
            log_scale = log_scale.masked_fill(is_impossible, -math.inf)
            logs.append((group.nodes, (messages + torch.finfo(self.dtype).tiny).log()))
        if self.tilts is None:
            return levels.log_value(logits, logs) + log_scale
        logs += [(nodes, values.repeat(1, 1, 2)) for nodes, values in self._logs_on_states()]
        log_values, log_masses = levels.log_value(logits, logs).view(2, -1)
        return log_values - log_masses + log_scale

    def _logs_on_states(self) -> list[tuple[tuple[int, ...], Tensor]]:
        assert self.tilts is not None and self._model.levels is not None
        nodes = tuple(self.tilts.layout.states)
        return [(nodes, self.tilts.logs_on_states(nodes, self._model.levels.rank, self.dtype))] if nodes else []

    def log_masses_at_root(self) -> Tensor:
        """The log of the mass (r, n) that the tilts leave each state of the root, up to a constant for each row."""
        levels = self._model.levels
        assert self.tilts is not None and levels is not None
        logits, logs = levels.padded(self._vector), self._logs_on_states()
        for group in levels.groups:
            masses = levels.matrices(logits, group).mT @ self.tilts.on_functions(group.nodes, self.dtype)
            logs.append((group.nodes, (masses + torch.finfo(self.dtype).tiny).log()))
        return levels.at_root(logits, logs)[1]

    def call_modules(self, model: LayerDensity, x: Tensor) -> Tensor:
        """`log_density`, by one call to every leaf and every node."""
        features = [leaf(x, self.dtype, bound) for leaf, bound in zip(model.leaves, self.leaves, strict=True)]
        if self.tilts is None:
            values, log_scale = model.network(features, self.weights)
            return logarithm((values[0].double(), log_scale))
        for leaf, own in enumerate(features):
            features[leaf] = DenseFeatures(
                own.dense_values() * self.tilts.on_functions([leaf], self.dtype)[0], own.log_scale
            )
        values, log_scale = model.network(features, self.weights, self.edge_factors())
        return logarithm((values[0].double(), log_scale)) - logarithm(self.value(torch.full_like(x, math.nan)))
