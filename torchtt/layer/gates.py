"""A non-negative network whose leaves each row reweights."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtt._support.products import project
from torchtt._support.tracing import at_full_precision
from torchtt.bases import Law
from torchtt.density.evaluator import require_possible
from torchtt.density.tree_evaluator import TreeEvaluator
from torchtt.density.wiring import Wiring, columns_of, variables_of
from torchtt.network.contraction import LeafMessages
from torchtt.network.messages import rescale
from torchtt.network.schedule import Step
from torchtt.network.states import draw_entries, draw_states


def gate_starts(leaf_shapes: Sequence[Sequence[int]]) -> list[int]:
    """Where each leaf's gates start among all the gates, and then their total number."""
    return [0, *itertools.accumulate(functions + states for functions, states in leaf_shapes)]


class GatedEvaluator(TreeEvaluator):
    """Below the d variables, the rows hold logits: for each leaf, one for each function and then one for each state.

    Their softmaxes scale the rows and columns of the leaf's matrix. The result is not normalised.

    Args:
        wiring: The tree, and leaves of one variable each.
        weights: Each node's logits.
        starts: The result of `gate_starts`.
    """

    def __init__(self, wiring: Wiring, weights: Sequence[Tensor], starts: Sequence[int]) -> None:
        super().__init__(wiring, weights, nonnegative=True)
        self._starts = starts

    def _step_gates(self, step: Step, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gates of the functions (G, N, n) and of the states (G, r, n) of a step's leaves."""
        firsts = torch.tensor([self.tree.d + self._starts[leaf] for leaf in step.nodes], device=x.device)
        places = firsts[:, None] + torch.arange(sum(step.shape), device=x.device)
        logits = x.index_select(0, places.flatten()).unflatten(0, (len(step.nodes), -1))
        functions, states = logits.split(list(step.shape), 1)
        return functions.softmax(1), states.softmax(1)

    def _leaf_gates(self, leaf: int, own: Tensor) -> tuple[Tensor, Tensor]:
        functions, states = own[1:].split(list(self.weights[leaf].shape))
        return functions.softmax(0), states.softmax(0)

    def messages_at(self, x: Tensor) -> LeafMessages:
        def messages(step: Step, matrices: Tensor) -> tuple[Tensor, Tensor]:
            functions, states = self._step_gates(step, x)
            features = self.wiring.features(step, x, x.dtype)
            values = states * project(matrices.double(), functions * features.dense_values())
            log_scale = rescale(values, signed=False)[:, 0].log()
            if features.log_scale is not None:
                log_scale = log_scale + features.log_scale
            return values.to(self.dtype), log_scale

        return messages

    def own(self, leaf: int, x: Tensor) -> Tensor:
        gates = x[self.tree.d + self._starts[leaf] : self.tree.d + self._starts[leaf + 1]]
        return torch.cat([x[leaf : leaf + 1], gates])

    def leaf_message(self, leaf: int, own: Tensor) -> Tensor:
        functions, states = self._leaf_gates(leaf, own)
        features = self.leaves[leaf].features(own[:1], own.dtype)
        values = states * project(self.core(leaf).double(), functions * features.dense_values())
        rescale(values, signed=False)
        return values.to(self.dtype)

    def leaf_coefficients(self, leaf: int, own: Tensor, downward: Tensor) -> Tensor:
        functions, states = self._leaf_gates(leaf, own)
        return functions * super().leaf_coefficients(leaf, own, states * downward)

    def leaf_law(self, leaf: int, own: Tensor, downward: Tensor, position: int) -> Law:
        coefficients = self.leaf_coefficients(leaf, own, downward)
        return self.leaves[leaf].law(own.new_ones(len(coefficients)).diag(), coefficients, own[:1], 0)

    @at_full_precision
    def draw(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        contraction, scaled = self._observe(x, keep=True)
        require_possible(scaled, x[: self.tree.d])
        drawn = x[: self.tree.d].clone()
        for number, states in draw_states(contraction, x.shape[1], generator):
            step = contraction.schedule.steps[number]
            leaves = self.wiring.leaves_of(step)
            gates, _ = self._step_gates(step, x)
            functions = draw_entries(contraction.matrices[number], states, gates, generator)
            values = leaves[0].draw_together(leaves, functions, variables_of(leaves, x), generator)
            drawn[columns_of(leaves)] = values.flatten(0, 1)
        return drawn
