"""Alternating updates with cached messages (the paper's section 4.1).

With every other core orthonormal, the best core at the centre is the mean of the outer products of the messages
that reach it. The paper's Ψ is never built: its mean and the mean of its squares are one matrix product each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from torchtt._support.products import project
from torchtt.bases.features import DenseFeatures, Features
from torchtt.learn.l2.leaves import LONG_RUN, Leaves
from torchtt.learn.l2.sparsity import Estimate, sparsify
from torchtt.network.canonical import BASIS, Canonical, ChooseRank
from torchtt.network.contraction import outer


class Sweeper:
    """A network, and for each node but its centre the node's message (r, n) towards the centre."""

    def __init__(self, form: Canonical, leaves: Leaves, sparsity: str) -> None:
        self.form, self.leaves, self.rows, self.sparsity = form, leaves, leaves.rows, sparsity
        self.messages: dict[int, Tensor] = {}
        self.noise: dict[tuple[int, int], Tensor] = {}
        """For (node, neighbour), the noise that the node's last update put into each state of their edge."""
        self.risk = math.nan
        """The training risk after the last update."""

    def send_all(self) -> Sweeper:
        for near, far in reversed(self.form.edges()):
            self.send(far, near)
        return self

    def product(self, nodes: Sequence[int], run: slice) -> Tensor:
        return reduce(outer, [self.messages[node][:, run] for node in nodes])

    def send(self, node: int, neighbour: int) -> None:
        self.messages.pop(neighbour, None)
        self.messages[node] = self._message(node, neighbour)

    def _message(self, node: int, neighbour: int) -> Tensor:
        matrix, inputs = self.form.matrix(node, neighbour), self.form.others(node, neighbour)
        if node < self.form.d:
            return self.leaves.message(node, matrix)
        return self.rows.map(lambda run: project(matrix, self.product(inputs, run)), len(matrix))

    def shift(self, neighbour: int, choose: ChooseRank | None = None) -> None:
        node = self.form.centre
        self.form.shift(neighbour, choose)
        self.send(node, neighbour)

    def inputs(self, node: int, nodes: Sequence[int]) -> tuple[Callable[[slice], Features], int, float]:
        """The products of some of a node's inputs, which at a leaf are its active functions; their number and scale."""
        if BASIS not in nodes:
            width = math.prod(len(self.messages[other]) for other in nodes)
            return lambda run: DenseFeatures(self.product(nodes, run)), width, 1.0
        core = self.form.cores[node]
        nested = self.sparsity in ("working_set", "shrink")
        count = self.leaves.active(node, self.leaves.used(node, core)) if nested else len(core)
        return lambda run: self.leaves.features(node, count, run), count, self.leaves.scales[node]

    def estimate(self, node: int, first: Sequence[int], second: Sequence[int]) -> Estimate:
        """The mean outer product of two groups of messages, as a matrix.

        Under "shrink", no row moves it by more than the network's norm over the root of the row count. In many
        dimensions a few rows' terms are huge, and spare states would lock on to them.
        """
        features, width, scale = self.inputs(node, first)
        weights, squares = self.leaves.weights, self.leaves.squares
        # The product of the marginals has norm 1; a lower bound keeps the damping from feeding on itself.
        largest_pull = max(1.0, float(self.form.cores[self.form.centre].square().sum())) / self.rows.count

        def terms(run: slice) -> list[Tensor]:
            left = features(run)
            right = self.product(second, run) if second else torch.ones_like(weights[None, run])
            if self.sparsity == "none":
                mean = left.sums(right * weights[run])
                return [mean, torch.zeros_like(mean)]
            left_squared, right_squared = left.squared(), right.square()
            weight, square = weights[run], squares[run]
            if self.sparsity == "shrink" and second:
                pull = right_squared.sum(0) * (square / weight).square()
                pull = pull if BASIS in first else pull * left_squared.values.sum(0)  # type: ignore[union-attr]
                damping = (largest_pull / pull).nan_to_num(1.0).clamp_max(1)
                weight, square = weight * damping.sqrt(), square * damping
            return [left.sums(right * weight), left_squared.sums(right_squared.mul_(square))]

        mean, second_moment = self.rows.sum(terms, width, LONG_RUN if BASIS in first else 64)
        return Estimate.from_sums(mean * scale, second_moment * scale**2, self.rows.count)

    def _centre_estimate(self) -> Estimate:
        """With the centre's shape, except that a leaf's holds only its active functions."""
        node = self.form.centre
        links = self.form.links[node]
        half = (len(links) + 1) // 2
        mean, variance, count = self.estimate(node, links[:half], links[half:])
        shape = mean.shape if node < self.form.d else self.form.cores[node].shape
        return Estimate(mean.reshape(shape), variance.reshape(shape), count)

    def update(self) -> None:
        node, estimate = self.form.centre, self._centre_estimate()
        patterns = self.leaves.bases[node].patterns if node < self.form.d else None
        core, noise = sparsify(estimate, self.sparsity, patterns)
        self.risk = float((core * (core - 2 * estimate.mean)).sum())
        for neighbour in self.form.others(node, BASIS):
            self.noise[node, neighbour] = self.form.matrix(node, neighbour, noise).sum(0)
        shape = self.form.cores[node].shape
        self.form.cores[node] = padded(core, shape[0]).reshape(shape)

    def sweep(self, choose: Callable[[int, int], ChooseRank] | None = None) -> None:
        """Update every core once, depth first, and return to the centre.

        ``choose(node, neighbour)`` truncates each edge on the way back.
        """
        if self.form.d > 1 and math.isnan(self.risk):
            self.update()
        for node, neighbour, outward in self.form.tour():
            self.shift(neighbour, len if outward or choose is None else choose(node, neighbour))
            if outward:
                self.update()
        self.update()

    def values(self) -> Tensor:
        """The function at this process's rows, of shape (n,)."""
        node, core = self.form.centre, self.form.cores[self.form.centre]
        if self.form.d == 1:
            return self.leaves.message(node, core[:, None])[0]
        last = self.form.links[node][-1]
        return (self._message(node, last) * self.messages[last]).sum(0)


def padded(tensor: Tensor, size: int) -> Tensor:
    """With zeros added along the first axis."""
    return (
        tensor if len(tensor) == size else torch.cat([tensor, tensor.new_zeros(size - len(tensor), *tensor.shape[1:])])
    )
