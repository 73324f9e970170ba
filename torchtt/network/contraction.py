"""The one contraction behind every query and EM.

A message has shape (r, n): rows run along the last axis, which keeps small ranks vectorised. Cores are listed
by node number. An inner core with two axes is factorised, and any other is dense.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchtt._support.products import project
from torchtt.tree import DimensionTree

# The exponent range of float64 is eight times that of float32, so it can go several products without rescaling.
_UNSCALED_FACTORS = 4

Products = list[tuple[Tensor, Tensor | None]]
"""A node's running products of its children's messages, each with the scale it was divided by."""


def outer(first: Tensor, second: Tensor) -> Tensor:
    """Row by row outer products: (a, n), (b, n) -> (a b, n)."""
    return (first[:, None] * second).flatten(0, 1)


def as_matrix(core: Tensor) -> Tensor:
    return core if core.ndim == 2 else core.flatten(0, -2)


@dataclass
class Contraction:
    """A network applied to one message a leaf. Products are rescaled row by row, so no depth underflows."""

    tree: DimensionTree
    cores: Sequence[Tensor]
    signed: bool = True
    rescale: bool = True
    messages: dict[int, Tensor] = field(default_factory=dict, init=False)
    _products: dict[int, Products] = field(default_factory=dict, init=False)
    _factors: dict[int, int] = field(default_factory=dict, init=False)

    def up(self, leaf_message: Callable[[int], Tensor], keep: bool = False) -> tuple[Tensor, Tensor]:
        """The network's value as ``value * exp(log_scale)``, each of shape (n,).

        ``keep`` holds on to the messages for :meth:`down` or :meth:`walk`.
        """
        messages, scales = self.messages, []
        for node in self.tree.inner:
            for child in self.tree.children[node]:
                if child < self.tree.d:
                    messages[child] = leaf_message(child)
            inputs = [messages[child] if keep else messages.pop(child) for child in self.tree.children[node]]
            messages[node], products = self._apply(node, inputs)
            scales += [scale for _, scale in products if scale is not None]
            if keep:
                self._products[node] = products
        if self.tree.d == 1:
            messages[0] = leaf_message(0)
        value = messages[self.tree.root][0]
        return value, torch.stack(scales).log().sum(0) if scales else torch.zeros_like(value)

    def down(self, seed: Tensor) -> Iterator[tuple[int, Tensor | None, Tensor]]:
        """From the root down: each node, the product of its children's messages, and its downward message.

        The downward message is the derivative of ``seed * value`` by the node's upward message.
        """
        downward = {self.tree.root: seed[None]}
        for node in reversed(self.tree.inner):
            first, *others = self.tree.children[node]
            products = self._products.pop(node)
            yield node, products[-1][0], downward[node]
            pulled = project(as_matrix(self.cores[node]).T, downward.pop(node))
            for position in reversed(range(len(others))):
                before = products[position - 1][0] if position else self.messages[first]
                if (scale := products[position][1]) is not None:
                    pulled = pulled / scale
                downward[others[position]] = self._absorb(node, pulled, before)
                pulled = self._absorb(node, pulled, self.messages[others[position]], last=True)
            downward[first] = pulled
            for child in self.tree.children[node]:
                if child < self.tree.d:
                    yield child, None, downward.pop(child)
        if self.tree.d == 1:
            yield 0, None, downward[0]

    def walk(self, visit: Callable[[int, Tensor], Tensor]) -> None:
        """Visit the leaves from left to right with their downward messages, up to a positive factor a row.

        ``visit`` returns the leaf's new message, which the later leaves then see.
        """
        stack = [iter([(self.tree.root, torch.ones_like(self.messages[self.tree.root]))])]
        while stack:
            step = next(stack[-1], None)
            if step is None:
                stack.pop()
            elif step[0] < self.tree.d:
                self.messages[step[0]] = visit(*step)
            else:
                stack.append(self._enter(*step))

    def _enter(self, node: int, downward: Tensor) -> Iterator[tuple[int, Tensor]]:
        children = self.tree.children[node]
        later = [self.messages[children[-1]]]
        for child in reversed(children[1:-1]):
            later.append(self._rescaled(self._combine(node, self.messages[child], later[-1]))[0])
        pulled = as_matrix(self.cores[node]) @ downward
        for child in children[:-1]:
            yield child, self._rescaled(self._absorb(node, pulled, later.pop(), last=True))[0]
            pulled = self._rescaled(self._absorb(node, pulled, self.messages[child]))[0]
        yield children[-1], pulled
        self.messages[node] = self._apply(node, [self.messages.pop(child) for child in children])[0]

    def _apply(self, node: int, inputs: list[Tensor]) -> tuple[Tensor, Products]:
        product, products = inputs[0], Products()
        factors, *more = (self._factors.get(child, 1) for child in self.tree.children[node])
        most = _UNSCALED_FACTORS if product.dtype == torch.float64 and node != self.tree.root else 1
        for message, count in zip(inputs[1:], more, strict=True):
            product, factors = self._combine(node, product, message), factors + count
            if self.rescale and factors > most:
                products.append(self._rescaled(product))
                factors = 1
            else:
                products.append((product, None))
        self._factors[node] = factors
        return project(as_matrix(self.cores[node]), product), products

    def _combine(self, node: int, first: Tensor, second: Tensor) -> Tensor:
        return first * second if self.cores[node].ndim == 2 else outer(first, second)

    def _absorb(self, node: int, pulled: Tensor, message: Tensor, last: bool = False) -> Tensor:
        """Undo :meth:`_combine`: contract the first or the last factor of ``pulled`` with a message."""
        if self.cores[node].ndim == 2:
            return pulled * message
        if last:
            return (pulled.unflatten(0, (-1, len(message))) * message).sum(1)
        return (pulled.unflatten(0, (len(message), -1)) * message[:, None]).sum(0)

    def _rescaled(self, product: Tensor) -> tuple[Tensor, Tensor]:
        """Scale a fresh product in place; the scale is a constant for autograd, which is exact."""
        plain = product.detach()
        scale = (plain.abs() if self.signed else plain).amax(0).clamp_min(torch.finfo(product.dtype).tiny)
        return product.div_(scale), scale
