"""A layer's network. Each node holds its tensor, and an optimiser moves them all through one vector of steps.

An optimiser's time goes by the number of parameters, so a parameter for each of hundreds of nodes would cost several
times the rest of a step.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtt._support.hooks import any_hooks, refresh_weights
from torchtt.bases.features import Features
from torchtt.layer.steps import widened, zero_steps
from torchtt.layer.structure import Structure
from torchtt.network import TreeTensor
from torchtt.network.messages import Message, apply_core
from torchtt.network.nodes import DenseNode, as_core, leaf_message


class SteppedNode(DenseNode):
    """A node whose logits are those that EM has set, plus its part of the network's steps.

    Args:
        node: The node that it replaces.
        network: The one that it belongs to.
        number: Its number there.

    Attributes:
        logits: What `DensityLayer.update` and `DensityLayer.adapt` set, as a flat buffer.
    """

    logits: Tensor

    def __init__(self, node: DenseNode, network: SteppedNetwork, number: int) -> None:
        nn.Module.__init__(self)
        self.nonnegative, self.find_variables = True, node.find_variables
        # Inside a tuple, the network does not become a submodule of its own node.
        self._place = (network, number)
        self.register_buffer("logits", node.weight.detach().flatten())

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """The node's present logits."""
        network, number = self._place
        return self.logits.view(network.shapes[number]) + network.steps_of(number)

    def current_weight(self) -> Tensor:
        return self.weight

    def reset_parameters(self) -> None:
        """A node has no parameter of its own; `DensityLayer.reset_parameters` resets its logits."""

    def forward(self, *children: Any, weight: Tensor | None = None) -> Any:
        """The node's message, from its children's.

        Args:
            *children: One `Message` for each child, or the features that the node's leaf returned.
            weight: The logits that a distribution has kept, in place of the present ones.
        """
        core = as_core(self.weight if weight is None else weight, logits=True)
        if not children:
            return core
        return leaf_message(core, children[0]) if len(children) == 1 else apply_core(core, children)


class SteppedNetwork(TreeTensor):
    """A non-negative network of `SteppedNode` modules.

    Args:
        structure: Its tree and shapes.
        cores: The probabilities to start from.
        has_context: Whether a context tilts it. Without one, the root's steps are a parameter of their own.

    Attributes:
        root_steps: What an optimiser adds to the root's logits, or None.
        steps: The same for all other nodes that are not fixed, one after another, or None.
    """

    def __init__(self, structure: Structure, cores: Sequence[Tensor], has_context: bool) -> None:
        super().__init__(structure.tree, cores, nonnegative=True)
        self._shapes, self.gain = [torch.Size(shape) for shape in structure.shapes], structure.gain
        self._sizes = [math.prod(shape) for shape in structure.shapes]
        self.nodes = nn.ModuleList(SteppedNode(node, self, number) for number, node in enumerate(self._nodes))
        self._moving = [node for node in range(len(self.tree)) if node not in structure.fixed]
        self._moving_entries = np.flatnonzero(
            np.repeat([node not in structure.fixed for node in range(len(self.tree))], self._sizes)
        )
        own_count = 0 if has_context else self._sizes[-1]
        self.root_steps = zero_steps(own_count) if own_count else None
        count = len(self._moving_entries) - own_count
        # Format 2 held the steps as a table, and so does the state of its optimiser.
        shape = (count // structure.components, structure.components) if structure.origin == "format 2" else (count,)
        self.steps = zero_steps(*shape) if count else None

    @property
    def shapes(self) -> list[torch.Size]:
        return self._shapes

    def first_weight(self) -> Tensor:
        return self._nodes[0].logits  # type: ignore[return-value]

    def must_be_called(self) -> bool:
        return any_hooks([self, *self.nodes])

    def _all_steps(self) -> Tensor | None:
        refresh_weights(self)
        parts = [steps.flatten() for steps in (self.steps, self.root_steps) if steps is not None]
        return None if not parts else parts[0] if len(parts) == 1 else torch.cat(parts)

    def steps_of(self, node: int) -> Tensor | float:
        """What an optimiser has added to one node's logits."""
        if node not in self._moving or (steps := self._all_steps()) is None:
            return 0.0
        start = sum(self._sizes[earlier] for earlier in self._moving if earlier < node)
        return self.gain * steps[start : start + self._sizes[node]].view(self._shapes[node])

    def vector(self) -> Tensor:
        """The present logits of all nodes, one after another, in float32 at least. It shares nothing with them."""
        logits, steps = widened(torch.cat([node.logits for node in self.nodes])), self._all_steps()  # type: ignore[misc]
        if steps is None:
            return logits
        if len(steps) == len(logits):
            return logits.add(widened(steps), alpha=self.gain)
        places = torch.from_numpy(self._moving_entries).to(logits.device)
        return logits.index_add(0, places, self.gain * widened(steps))

    def split(self, vector: Tensor) -> list[Tensor]:
        """Each node's part of a vector, in the node's shape."""
        return [part.view(shape) for part, shape in zip(vector.split(self._sizes), self._shapes, strict=True)]

    def weights(self) -> list[Tensor]:
        return self.split(self.vector().to(self.first_weight().dtype))

    def cores(self) -> list[Tensor]:
        return [as_core(weight, logits=True) for weight in self.weights()]

    def set_logits(self, vector: Tensor) -> None:
        """Replace the logits that the steps start from, except in the fixed nodes."""
        nodes, parts = self._nodes, vector.split(self._sizes)
        for node in self._moving:
            nodes[node].logits.copy_(parts[node])  # type: ignore[operator]

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget what an optimiser did."""
        for steps in self.parameters():
            steps.zero_()

    def forward(
        self,
        features: Sequence[Features],
        weights: Sequence[Tensor] | None = None,
        factors: Mapping[int, Tensor] | None = None,
    ) -> Message:
        """Call every node with its children's messages.

        Args:
            features: For each leaf, what it returned.
            weights: The logits that a distribution has kept, in place of the present ones.
            factors: What a context multiplies the messages of some nodes by.
        """
        weights = self.weights() if weights is None else weights
        messages: dict[int, Message] = {}
        for number, node in enumerate(self.nodes):
            below: list[Any] = [messages.pop(child) for child in self.tree.children[number]] or [features[number]]
            values, log_scale = node(*below, weight=weights[number])
            messages[number] = Message(values * factors[number] if factors and number in factors else values, log_scale)
        return messages[self.tree.root]
