"""EM's expectation step in one network: messages go up, and posteriors of the hidden states come down.

It differs from the contraction of the queries in two ways that only non-negative cores allow. All small categorical
leaves of a node are evaluated by one product, of their indicators with the logs of their cores. And a child's share of
a posterior is a quotient, so no products of its siblings are kept. Its cost does not depend on ranks being equal.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchtt.bases import Categorical
from torchtt.bases.features import Features
from torchtt.density import TreeDensity
from torchtt.learn.likelihood.flat_cores import FlatCores, kind_of

# Up to this many categories, a product with indicators is faster than indexing.
_MOST_INDICATORS = 32
# No probability counts as less, so that a product of two is a normal float32 number and no quotient is 0 / 0.
LEAST_PROBABILITY = 1e-18


class _Family(NamedTuple):
    """An inner node's children."""

    first_small: int
    """The first of its small categorical leaves, whose cores follow each other in the vector."""
    indicators: slice
    """Where their indicators are, among those of all small leaves."""
    others: list[int]
    is_dense: bool


class Plan:
    """What the passes through one network share.

    Args:
        model: The network.

    Attributes:
        flat: The layout of its cores.
        other_leaves: The leaves that are not small categorical ones, whose features a pass must be given.
    """

    def __init__(self, model: TreeDensity) -> None:
        self.tree, self.shapes = model.network.tree, model.network.shapes
        leaves = dict(enumerate(model.leaf_list))
        small = {
            number
            for number, leaf in leaves.items()
            if leaf.size <= _MOST_INDICATORS and leaf.as_basis() == Categorical(leaf.size)
        }
        self.families: dict[int, _Family] = {}
        order: list[int] = []
        indicators: list[tuple[int, int]] = []
        for node in self.tree.inner:
            is_dense = len(self.shapes[node]) > 2
            own = [child for child in self.tree.children[node] if child in small and not is_dense]
            others = [child for child in self.tree.children[node] if child not in own]
            start = len(indicators)
            indicators += [(leaves[leaf].columns[0], value) for leaf in own for value in range(leaves[leaf].size)]
            self.families[node] = _Family(next(iter(own), -1), slice(start, len(indicators)), others, is_dense)
            order += own
        self.other_leaves = sorted(set(leaves) - set(order))
        order += [*self.other_leaves, *self.tree.inner]
        kinds = [kind_of(leaves.get(node)) for node in range(len(self.tree))]
        self.flat = FlatCores(self.shapes, kinds, order, model.device)
        self._variables, self._values = torch.tensor(indicators, dtype=torch.long, device=model.device).view(-1, 2).T

    def indicators(self, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """For each value of each small leaf, which rows have it, and which have a gap there (None if none has)."""
        own = x.to(dtype).index_select(0, self._variables)
        gaps = own.isnan().to(dtype) if own.sum().isnan() else None
        return own.eq_(self._values.to(dtype)[:, None]), gaps


class Expectation:
    """The upward pass over a batch, from which `counts` goes down.

    Args:
        plan: That of the network.
        cores: The vector of its cores, none of whose entries is below `LEAST_PROBABILITY`.
        x: The rows, of shape (d, n).
        features: Those of the plan's other leaves.

    Attributes:
        log_likelihood: Each row's, in float64.
    """

    def __init__(self, plan: Plan, cores: Tensor, x: Tensor, features: Mapping[int, Features]) -> None:
        self.plan, self.cores, self.features = plan, cores, features
        self._indicators, self._gaps = plan.indicators(x, cores.dtype)
        self._log_cores = cores[: plan.flat.starts[(plan.other_leaves or plan.tree.inner)[0]]].log()
        self._matrices = {node: plan.flat.matrix(cores, node) for node in (*features, *plan.families)}
        self._products: dict[int, Tensor] = {}
        self._scales: list[Tensor] = []
        self._log_scales: list[Tensor] = []
        self._ratios: dict[int, Tensor] = {}

        self._messages = {
            leaf: own.project(self._matrices[leaf]).clamp_min_(LEAST_PROBABILITY) for leaf, own in features.items()
        }
        for node, family in plan.families.items():
            self._products[node] = self._product(family)
            self._messages[node] = self._matrices[node].T @ self._products[node]

        logs = torch.stack([*self._scales, self._messages[plan.tree.root][0]]).log()
        self.log_likelihood = torch.stack([*logs, *self._log_scales]).sum(0, dtype=torch.float64)
        for own in features.values():
            if own.log_scale is not None:
                self.log_likelihood += own.log_scale

    def _product(self, family: _Family) -> Tensor:
        """The likelihood of everything below a node for each of its states, scaled to a largest entry of 1."""
        messages = [self._messages[child] for child in family.others]
        if family.is_dense:
            product = messages[0]
            for message in messages[1:]:
                product = self._rescaled((product[:, None] * message).flatten(0, 1))
            return product
        if family.first_small < 0:
            product = self._rescaled(messages.pop() * messages.pop())
        else:
            logs = self._small_cores(self._log_cores, family).T @ self._indicators[family.indicators]
            self._log_scales.append(logs.amax(0))
            product = logs.sub_(self._log_scales[-1]).clamp_min_(2 * math.log(LEAST_PROBABILITY)).exp_()
        while messages:
            product.mul_(messages.pop())
            if len(messages) % 2 == 0:
                self._rescaled(product)
        return product

    def _rescaled(self, product: Tensor) -> Tensor:
        self._scales.append(product.amax(0))
        return product.div_(self._scales[-1])

    def _small_cores(self, vector: Tensor, family: _Family) -> Tensor:
        return self.plan.flat.matrix(vector, family.first_small, family.indicators.stop - family.indicators.start)

    def counts(self, weights: Tensor) -> Tensor:
        """The expected counts of the cores' entries, as a vector. It uses up the pass, so call it once."""
        flat, root = self.plan.flat, self.plan.tree.root
        counts = torch.empty_like(self.cores)
        # A node's ratio is the posterior of its parent's states over its own message.
        ratios = self._ratios = {root: weights.to(counts.dtype) / self._messages[root]}
        for node, family in reversed(self.plan.families.items()):
            ratio, product = ratios.pop(node), self._products.pop(node)
            torch.mm(product, ratio.T, out=flat.matrix(counts, node)).mul_(self._matrices[node])
            posterior = product.mul_(self._matrices[node] @ ratio)
            if family.first_small >= 0:
                self._count_small(counts, family, posterior)
            for axis, child in enumerate(family.others):
                own = self._of_child(node, axis, posterior) if family.is_dense else posterior
                ratios[child] = own / self._messages.pop(child)
        for leaf, features in self.features.items():
            torch.mul(features.sums(ratios[leaf]), self._matrices[leaf], out=flat.matrix(counts, leaf))
        return counts

    def _count_small(self, counts: Tensor, family: _Family, posterior: Tensor) -> None:
        own = torch.mm(self._indicators[family.indicators], posterior.T, out=self._small_cores(counts, family))
        if self._gaps is not None:
            own.addcmul_(self._gaps[family.indicators] @ posterior.T, self._small_cores(self.cores, family))

    def _of_child(self, node: int, axis: int, posterior: Tensor) -> Tensor:
        """Sum a dense node's posterior over the states of all its children but one."""
        ranks = self.plan.shapes[node][:-1]
        return posterior.reshape(math.prod(ranks[:axis]), ranks[axis], -1, posterior.shape[1]).sum((0, 2))

    def responsibilities(self, leaf: int) -> Tensor:
        """After `counts`, the weight (N, n) that each row gives to each function of one of the other leaves."""
        return (self._matrices[leaf] @ self._ratios[leaf]).mul_(self.features[leaf].dense_values())
