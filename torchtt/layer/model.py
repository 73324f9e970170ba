"""A layer's density of standardised variables: a `TreeDensity` whose nodes and blocks are trained by steps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtt._support.hooks import any_hooks
from torchtt.bases import Basis, Categorical, Spline
from torchtt.density import TreeDensity
from torchtt.density.start import random_cores
from torchtt.density.wiring import Wiring
from torchtt.layer.blocks import ConditionalBlock, LayerBlock, SharedBlock
from torchtt.layer.nodes import SteppedNetwork
from torchtt.layer.structure import LeafPlan, Structure
from torchtt.leaves import CategoricalLeaf, Leaf
from torchtt.leaves.basis import as_leaf
from torchtt.leaves.functions import LeafFunctions
from torchtt.network.levels import LevelPlan


class LayerDensity(TreeDensity):
    """The density inside a `DensityLayer`, in standard units and at a neutral context.

    Args:
        layout: The tree, the ranks and the kinds of the leaves.
        bases: For each of the layer's variables its basis, or None if it is real.
        has_context: Whether the layer has one.
        generator: The source of the first values.

    Attributes:
        layout: As given.
        levels: The plan of the fast contraction, or None if a node is dense.
        block_groups: The numbers of the leaves that are blocks, in groups that are evaluated together.
    """

    network: SteppedNetwork

    def __init__(
        self, layout: Structure, bases: Sequence[Basis | None], has_context: bool, generator: torch.Generator
    ) -> None:
        leaves = [
            _make_leaf(plan, shape[0], layout.gain, bases, has_context, generator).placed(plan.columns)
            for plan, shape in zip(layout.leaves, layout.shapes, strict=False)
        ]
        cores = random_cores(layout.tree, layout.shapes, generator)
        cores[-1] = torch.full_like(cores[-1], 1 / cores[-1].numel())
        for node in layout.fixed:
            if node < len(cores) - 1 and layout.leaves[node].is_block:
                cores[node] = torch.eye(len(cores[node]), dtype=torch.float64, device="cpu")
        network = SteppedNetwork(layout, [core.to(torch.get_default_dtype()) for core in cores], has_context)
        by_variable = {column: leaf for leaf in leaves for column in leaf.columns}
        super().__init__(network, [by_variable[variable] for variable in range(len(by_variable))])
        self.layout = layout
        self.wiring = Wiring(network.tree, layout.shapes, leaves, signed=False)
        is_factorised = all(len(shape) == 2 for shape in layout.shapes)
        self.levels = (
            LevelPlan(network.tree, layout.shapes, [leaf.fold_key for leaf in leaves]) if is_factorised else None
        )
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for number, leaf in enumerate(leaves):
            if isinstance(leaf, LayerBlock):
                groups[leaf.fold_key].append(number)
        self.block_groups = list(groups.values())
        self._changeable = [
            number for number, leaf in enumerate(leaves) if not isinstance(leaf, LayerBlock | CategoricalLeaf)
        ]

    def forward(self, x: Any, evaluator: Any = None) -> Tensor:
        """The log-density of standardised points, by a call to every leaf and node.

        Args:
            x: Points of shape (n, d).
            evaluator: What a distribution has kept, in place of the present parameters.
        """
        return self.log_prob(x) if evaluator is None else evaluator.call_modules(self, x.T)

    def is_hooked(self) -> bool:
        """Whether a hook expects this module, a node or a leaf to be called."""
        return self.network.must_be_called() or any_hooks([self, *self.leaves])

    def changeable_leaves(self) -> list[Leaf]:
        """The leaves of bases that have numbers of their own, such as knots."""
        return [self.leaves[number] for number in self._changeable]  # type: ignore[misc]

    def bound_leaves(self) -> list[LeafFunctions]:
        """The leaves as a distribution holds them, except for the blocks, which may need the context first."""
        leaves: list[Any] = self.leaf_list
        for number in self._changeable:
            leaves[number] = leaves[number].bind()
        return leaves

    def probabilities(self) -> Tensor:
        """The cores of all nodes, one after another."""
        weights = self.network.split(self.network.vector())
        return torch.cat([weight.flatten(0, -2).softmax(0).flatten() for weight in weights])

    def joint_probabilities(self) -> list[Tensor]:
        """For each node, how often a row uses each entry of its core, in float64."""
        tree, joints = self.network.tree, self.network.split(self.probabilities().double())
        for node in reversed(tree.inner):
            for axis, child in enumerate(tree.children[node]):
                of_states = joints[node].movedim(0 if joints[node].ndim == 2 else axis, 0).flatten(1).sum(1)
                joints[child] = joints[child] * of_states
        return joints

    def start_from(self, fitted: TreeDensity) -> None:
        """Take on the numbers of a model that has this structure."""
        self.network.set_logits(torch.cat([weight.flatten() for weight in fitted.network.weights()]))
        for leaf, source in zip(self.leaf_list, fitted.leaf_list, strict=True):
            if isinstance(leaf, LayerBlock):
                block = source.as_normal_mixture()
                leaf.start_from(block.laws.of_one_row(), block.warps)
            else:
                leaf.load_state_dict(source.state_dict())

    def shorten_steps(self, factor: float) -> None:
        """Forget a share of what an optimiser did, as EM forgets that share of its statistics."""
        for steps in self.parameters():
            steps.mul_(factor)

    def rebase(self) -> None:
        """Move the buffers to where the steps lead, and the steps to 0. The density stays as it is."""
        self.network.set_logits(self.network.vector())
        for leaf in self.leaf_list:
            if isinstance(leaf, SharedBlock):
                leaf.start_from(leaf.bind().laws.of_one_row())
        self.shorten_steps(0)


def _make_leaf(
    plan: LeafPlan, size: int, gain: float, bases: Sequence[Basis | None], has_context: bool, generator: torch.Generator
) -> Leaf:
    match plan.kind:
        case "shared":
            return SharedBlock(plan, size, gain, generator, has_context)
        case "narrow" | "wide":
            return ConditionalBlock(plan, size, gain, generator)
        case "spline":
            return as_leaf(Spline(-1, 1, plan.knots))
        case "constant":
            return as_leaf(Categorical(1))
    basis = bases[plan.columns[0]]
    assert basis is not None
    return as_leaf(basis)
