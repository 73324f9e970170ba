"""The folded contraction behind every query: one batched product for each step of a schedule.

A step of G nodes has a stack of matrices (G, a, r), where a counts the entries of the product of a node's children's
messages, and sends a stack of messages (G, r, n). The nodes' own ``forward`` computes the same, one node at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtt._support.products import project
from torchtt._support.tracing import is_traced
from torchtt.network.messages import outer, rescale, without_first, without_second
from torchtt.network.schedule import Schedule, Step

LeafMessages = Callable[[Step, Tensor], tuple[Tensor, Tensor | None]]
"""From a step of leaves and their matrices (G, N, r), their messages (G, r, n) and any log-scales (G, n)."""

EdgeFactors = Callable[[Step], Tensor | None]
"""From a step, factors (G, r, n) on its nodes' messages, if it has any."""


class Scaled(NamedTuple):
    """``value * exp(log_scale)``, each float64 and of shape (n,)."""

    value: Tensor
    log_scale: Tensor


class Product(NamedTuple):
    """The running product of a step's inputs after one more, and the scale that it was then divided by."""

    values: Tensor
    scale: Tensor | None


def stack_cores(schedule: Schedule, weights: Sequence[Tensor], logits: bool = False) -> list[Tensor]:
    """For each of the schedule's stacks, its nodes' cores as matrices. Logits become probabilities."""
    stacks = []
    for stack in schedule.stacks:
        members = [weights[node] for node in stack.nodes]
        matrices = members[0][None] if len(members) == 1 else torch.stack(members)
        if matrices.ndim > 3:
            matrices = matrices.flatten(1, -2)
        stacks.append(matrices.softmax(1) if logits else matrices)
    return stacks


def split_by_step(schedule: Schedule, stacks: Sequence[Tensor]) -> list[Tensor]:
    """Each step's part of the schedule's stacks."""
    parts: dict[int, Tensor] = {}
    for stack, matrices in zip(schedule.stacks, stacks, strict=True):
        parts.update(zip(stack.steps, split(matrices, stack.sizes), strict=True))
    return [parts[step] for step in range(len(schedule.steps))]


def one_by_one(message: Callable[[int, Tensor], Tensor]) -> LeafMessages:
    """The leaves' messages, from a function of one leaf's number and matrix."""

    def messages(step: Step, matrices: Tensor) -> tuple[Tensor, None]:
        return join([message(leaf, matrix)[None] for leaf, matrix in zip(step.nodes, matrices, strict=True)]), None

    return messages


def split(stack: Tensor, sizes: Sequence[int]) -> Sequence[Tensor]:
    """Cut a stack into pieces. Unlike slices, the pieces get their gradients back in one operation."""
    return (stack,) if len(sizes) == 1 else stack.split_with_sizes(sizes)


def join(pieces: Sequence[Tensor]) -> Tensor:
    """Pieces as one stack, without a copy if there is only one."""
    return pieces[0] if len(pieces) == 1 else torch.cat(list(pieces))


class Contraction:
    """A network applied to one message for each leaf. Products are rescaled row by row, so no depth underflows.

    Args:
        schedule: The steps.
        matrices: Each step's stack of matrices.
        signed: Whether messages may be negative.
        rescaled: False where the caller knows that products stay near 1.

    Attributes:
        inputs: After ``up(keep=True)``, the stacks of children's messages that each inner step used.
        products: After ``up(keep=True)``, each inner step's running products; the last is over all children.
    """

    def __init__(
        self, schedule: Schedule, matrices: Sequence[Tensor], signed: bool = True, rescaled: bool = True
    ) -> None:
        self.schedule, self.matrices = schedule, matrices
        self.signed, self.rescaled = signed, rescaled
        self.inputs: dict[int, list[Tensor]] = {}
        self.products: dict[int, list[Product]] = {}
        self._always_rescaled = rescaled and matrices[0].dtype != torch.float64
        self._in_place = False
        self._scales: list[Tensor] = []
        self._factors: dict[int, Tensor] = {}

    def up(self, leaf_messages: LeafMessages, keep: bool = False, factors: EdgeFactors | None = None) -> Scaled:
        """The network's value. ``keep`` holds on to what `down` needs."""
        pieces: dict[int, Tensor] = {}
        log_scales: list[Tensor] = []
        self._scales = []
        self._in_place = not (keep or torch.is_grad_enabled() or is_traced())
        for number, (step, matrices) in enumerate(zip(self.schedule.steps, self.matrices, strict=True)):
            if step.inputs:
                product = self._multiply(number, step, pieces, keep)
                messages = project(matrices, product)
            else:
                messages, log_scale = leaf_messages(step, matrices)
                if log_scale is not None:
                    log_scales.append(log_scale)
            if factors is not None and (own := factors(step)) is not None:
                self._factors[number] = own
                messages = messages * own
            pieces.update(zip(step.pieces, split(messages, step.sizes), strict=True))
        value = messages[0, 0].double()
        if self._scales:
            log_scales.append(join(self._scales).log().sum(0).double())
        return Scaled(value, join(log_scales).sum(0) if log_scales else torch.zeros_like(value))

    def _multiply(self, number: int, step: Step, pieces: dict[int, Tensor], keep: bool) -> Tensor:
        """The product of a step's inputs, which it takes out of the pieces."""
        inputs = [join([pieces.pop(piece) for piece in child.pieces]) for child in step.inputs]
        product = inputs[0]
        if keep:
            self.inputs[number], self.products[number] = inputs, [Product(product, None)]
        for index in range(1, len(inputs)):
            if len(step.shape) > 2:
                product = outer(product, inputs[index])
            elif self._in_place and index > 1:
                product.mul_(inputs[index])
            else:
                product = product * inputs[index]
            scale = None
            if self._always_rescaled or (self.rescaled and step.inputs[index].rescaled):
                scale = rescale(product, self.signed)
                self._scales.append(scale)
            if keep:
                self.products[number].append(Product(product, scale))
        return product

    def down(self, seed: Tensor) -> Iterator[tuple[int, Tensor | None, Tensor]]:
        """From the root down: each step's number, the product of its inputs, and its downward messages.

        A downward message is the derivative of ``seed * value`` by the node's upward message. Leaves have no product.
        """
        steps = self.schedule.steps
        pieces = {steps[-1].pieces[0]: seed.to(self.matrices[-1].dtype)[None, None]}
        for number in reversed(range(len(steps))):
            step = steps[number]
            downward = join([pieces.pop(piece) for piece in step.pieces])
            if number in self._factors:
                downward = downward * self._factors[number]
            if not step.inputs:
                yield number, None, downward
                continue
            yield number, self.products[number][-1].values, downward
            for child, messages in zip(step.inputs, self._send_down(number, downward), strict=True):
                pieces.update(zip(child.pieces, split(messages, child.sizes), strict=True))

    def down_to_leaves(self, seed: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Of `down`, each leaf's number and its downward message (r, n)."""
        for number, product, downward in self.down(seed):
            if product is None:
                yield from zip(self.schedule.steps[number].nodes, downward, strict=True)

    def _send_down(self, number: int, downward: Tensor) -> list[Tensor]:
        """The downward messages of a step's first, second, ... children. The products are undone from the last."""
        inputs, products = self.inputs.pop(number), self.products.pop(number)
        factorised = len(self.schedule.steps[number].shape) == 2
        weights = project(self.matrices[number].mT, downward)
        sent = []
        for index in reversed(range(1, len(inputs))):
            if (scale := products[index].scale) is not None:
                weights = weights / scale
            sent.append(without_first(weights, products[index - 1].values, factorised))
            weights = without_second(weights, inputs[index], factorised)
        return [weights, *reversed(sent)]
