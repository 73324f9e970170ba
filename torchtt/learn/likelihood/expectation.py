"""EM's expectation step in one network: messages go up, and posteriors of the hidden states come down.

It differs from the contraction of the queries in ways that only non-negative cores allow. The small discrete leaves of
a node are evaluated by one product, of their indicators with the logs of their cores. A child's share of a posterior is
a quotient, so no products of its siblings are kept. And a discrete leaf's counts are sums of its parent's posterior.

References:
    Pearl (1988), Probabilistic reasoning in intelligent systems, for the two passes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchtt.bases import Categorical, Ordinal
from torchtt.bases.features import Features
from torchtt.density import TreeDensity
from torchtt.learn.likelihood.flat_cores import LEAST_PROBABILITY, FlatCores, kind_of

# Up to this many values, a product with indicators is faster than indexing.
_MOST_INDICATORS = 32


class _SmallLeaves(NamedTuple):
    """Discrete siblings of few values, whose cores follow each other in the vector and so form one matrix."""

    first: int
    indicators: slice
    """Where their indicators are, among those of all small leaves."""


class _Family(NamedTuple):
    """An inner node's children, by the way in which they are evaluated."""

    small: list[_SmallLeaves]
    indexed: dict[int, int]
    """The discrete leaves of many values, each with its place among all such leaves."""
    others: list[int]
    """The children that send a message."""
    is_dense: bool


class Plan:
    """What the passes through one network share.

    Args:
        model: The network.

    Attributes:
        flat: The layout of its cores.
        other_leaves: The leaves whose features a pass must be given.
        numbers_a_row: About how many numbers a pass holds for each row.
        spare_memory: That of the last pass. The next one takes it over, since fresh pages cost as much as the sums.
    """

    def __init__(self, model: TreeDensity) -> None:
        self.tree, self.shapes = model.network.tree, model.network.shapes
        self._leaves = model.leaf_list
        kinds = [*map(kind_of, self._leaves), *(kind_of(None) for _ in self.tree.inner)]
        # A subclass of a basis may have changed its functions.
        types = [type(leaf.as_basis()) for leaf in self._leaves]
        self._discrete = {number for number, own in enumerate(types) if own in (Categorical, Ordinal)}
        siblings = [parent if node in self._discrete else -1 for node, parent in enumerate(self.tree.parent)]
        self.flat = FlatCores(self.shapes, kinds, siblings)
        self._indicators: list[tuple[int, int]] = []
        self._indexed: list[tuple[int, int]] = []
        self.families = {node: self._family(node, kinds) for node in self.tree.inner}
        senders = [self.tree.root, *(child for family in self.families.values() for child in family.others)]
        self.other_leaves = sorted(node for node in senders if node < self.tree.d)
        self._indicator_table, self._indexed_table = (
            torch.tensor(pairs, dtype=torch.long, device=model.device).view(-1, 2).T
            for pairs in (self._indicators, self._indexed)
        )
        # Indexing copies whole rows of a core, and is several times as fast if a row's states lie side by side.
        self.states_adjoin = 2 * len(self._indexed) > self.tree.d
        self.kept_a_row = sum(sum(self.flat.shapes[node]) for node in self.families)
        leaves_a_row = sum(height + 2 * width for height, width in (self.flat.shapes[n] for n in self.other_leaves))
        self.numbers_a_row = self.kept_a_row + leaves_a_row + len(self._indicators) + 2 * len(self._indexed)
        self.spare_memory: Tensor | None = None

    def _family(self, node: int, kinds: list[str]) -> _Family:
        children, leaves = self.tree.children[node], self._leaves
        if len(self.shapes[node]) > 2:
            return _Family([], {}, list(children), is_dense=True)
        family = _Family([], {}, [child for child in children if child not in self._discrete], is_dense=False)
        discrete = sorted(self._discrete.intersection(children), key=self.flat.starts.__getitem__)
        for (_, size), alike in itertools.groupby(discrete, lambda leaf: (kinds[leaf], leaves[leaf].size)):
            numbers = list(alike)
            variables = [leaves[number].columns[0] for number in numbers]
            if size <= _MOST_INDICATORS:
                start = len(self._indicators)
                self._indicators += itertools.product(variables, range(size))
                family.small.append(_SmallLeaves(numbers[0], slice(start, len(self._indicators))))
            else:
                family.indexed.update(zip(numbers, itertools.count(len(self._indexed))))
                self._indexed += [(variable, size) for variable in variables]
        return family

    def indicators(self, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """For each value of each small leaf, which rows have it, and which lack the variable (None if none does)."""
        variables, values = self._indicator_table
        own = (x.to(dtype) if len(variables) else x).index_select(0, variables).to(dtype)
        missing = own.isnan().to(dtype) if own.sum().isnan() else None
        return own.eq_(values.to(dtype)[:, None]), missing

    def codes(self, x: Tensor) -> tuple[Tensor, bool]:
        """The values of the indexed leaves, and whether all are plain.

        As in `IndexedFeatures`, a leaf's size stands for a missing value, and the next number for an impossible one.
        """
        variables, sizes = self._indexed_table
        own, sizes = x.index_select(0, variables), sizes[:, None]
        if not own.is_floating_point() and (own.amax(1, keepdim=True) < sizes).all():
            return own.long(), True
        plain = (own >= 0) & (own < sizes) & (own == own.floor())
        return torch.where(plain, own, sizes + ~own.isnan()).long(), bool(plain.all())


class NetworkPass:
    """The upward pass over a batch, from which `counts` goes down.

    Args:
        plan: That of the network.
        cores: The vector of its cores, none of whose entries is below `LEAST_PROBABILITY`.
        x: The rows, of shape (d, n), as float64 or uint8.
        features: Those of the plan's other leaves.

    Attributes:
        log_likelihood: Each row's, in float64.
    """

    def __init__(self, plan: Plan, cores: Tensor, x: Tensor, features: Mapping[int, Features]) -> None:
        self.plan, self.cores, self.features = plan, cores, features
        self._rows = x.shape[1]
        self._indicators, self._missing = plan.indicators(x, cores.dtype)
        self._codes, self._codes_are_plain = plan.codes(x)
        self._memory, self._used = self._claim_memory(), 0
        self._matrices = {node: plan.flat.matrix(cores, node) for node in (*features, *plan.families)}
        self._products: dict[int, Tensor] = {}
        self._scales: list[Tensor] = []
        self._log_scales: list[Tensor] = []
        self._ratios: dict[int, Tensor] = {}

        self._messages = {
            leaf: own.project(self._matrices[leaf]).clamp_min_(LEAST_PROBABILITY) for leaf, own in features.items()
        }
        for node, family in plan.families.items():
            height, width = plan.flat.shapes[node]
            product = self._dense_product(family) if family.is_dense else self._product(family, self._kept(height))
            self._products[node] = product
            self._messages[node] = torch.mm(self._matrices[node].T, product, out=self._kept(width))

        logs = torch.stack([*self._scales, self._messages[plan.tree.root][0]]).log_()
        self.log_likelihood = logs.sum(0, dtype=torch.float64)
        if self._log_scales:
            self.log_likelihood += torch.stack(self._log_scales).sum(0, dtype=torch.float64)
        for own in features.values():
            if own.log_scale is not None:
                self.log_likelihood += own.log_scale

    def _claim_memory(self) -> Tensor:
        spare, self.plan.spare_memory = self.plan.spare_memory, None
        needed = self.plan.kept_a_row * self._rows
        if spare is not None and len(spare) >= needed and spare.dtype == self.cores.dtype:
            return spare
        del spare
        return self.cores.new_empty(needed)

    def _strides(self, states: int) -> tuple[int, int]:
        return (1, states) if self.plan.states_adjoin else (self._rows, 1)

    def _kept(self, states: int) -> Tensor:
        """Room for a matrix (states, n) that the downward pass needs."""
        start, self._used = self._used, self._used + states * self._rows
        return self._memory.as_strided((states, self._rows), self._strides(states), start)

    def _product(self, family: _Family, out: Tensor) -> Tensor:
        """The likelihood of everything below a node for each of its states, up to a factor for each row."""
        messages = self._incoming(family)
        if family.small:
            product, unscaled = self._small_product(family, out), 0
        else:
            product, unscaled = torch.mul(next(messages), next(messages), out=out), 2
        for message in messages:
            # Two messages cannot underflow, but three can.
            if unscaled == 2:
                product, unscaled = self._rescaled(product), 0
            product.mul_(message)
            unscaled += 1
        return self._rescaled(product) if unscaled else product

    def _incoming(self, family: _Family) -> Iterator[Tensor]:
        yield from (self._messages[child] for child in family.others)
        for leaf, place in family.indexed.items():
            table = self.plan.flat.matrix(self.cores, leaf)
            if not self._codes_are_plain:
                table = torch.cat([table, torch.ones_like(table[:1]), torch.full_like(table[:1], LEAST_PROBABILITY)])
            yield table.index_select(0, self._codes[place]).T

    def _small_product(self, family: _Family, out: Tensor) -> Tensor:
        for number, leaves in enumerate(family.small):
            log_cores = self._small_cores(self.cores, leaves).log()
            out.addmm_(log_cores.T, self._indicators[leaves.indicators], beta=min(number, 1))
        self._log_scales.append(out.amax(0))
        return out.sub_(self._log_scales[-1]).clamp_min_(2 * math.log(LEAST_PROBABILITY)).exp_()

    def _dense_product(self, family: _Family) -> Tensor:
        product, *messages = self._incoming(family)
        for message in messages:
            product = self._rescaled((product[:, None] * message).flatten(0, 1))
        return product

    def _rescaled(self, product: Tensor) -> Tensor:
        self._scales.append(product.sum(0))
        return product.div_(self._scales[-1])

    def _small_cores(self, vector: Tensor, leaves: _SmallLeaves) -> Tensor:
        return self.plan.flat.matrix(vector, leaves.first, leaves.indicators.stop - leaves.indicators.start)

    def counts(self, weights: Tensor) -> Tensor:
        """The expected counts of the cores' entries, as a vector. It uses up the pass, so call it once."""
        flat, root = self.plan.flat, self.plan.tree.root
        counts = torch.empty_like(self.cores)
        # A node's ratio is the posterior of its parent's states over its own message.
        ratios = self._ratios = {root: weights.to(counts.dtype) / self._messages[root]}
        for node, family in reversed(self.plan.families.items()):
            ratio, product, core = ratios.pop(node), self._products.pop(node), self._matrices[node]
            torch.mm(product, ratio.T, out=flat.matrix(counts, node)).mul_(core)
            posterior = torch.mm(core, ratio, out=torch.empty_like(product)).mul_(product)
            for leaves in family.small:
                self._count_small(counts, leaves, posterior)
            for leaf, place in family.indexed.items():
                self._count_indexed(counts, leaf, self._codes[place], posterior)
            for axis, child in enumerate(family.others):
                own = self._of_child(node, axis, posterior) if family.is_dense else posterior
                message = self._messages.pop(child)
                ratios[child] = torch.div(own, message, out=message)
        for leaf, features in self.features.items():
            torch.mul(features.sums(ratios[leaf]), self._matrices[leaf], out=flat.matrix(counts, leaf))
        self.plan.spare_memory = self._memory
        return counts

    def _count_small(self, counts: Tensor, leaves: _SmallLeaves, posterior: Tensor) -> None:
        own = torch.mm(self._indicators[leaves.indicators], posterior.T, out=self._small_cores(counts, leaves))
        if self._missing is not None:
            own.addcmul_(self._missing[leaves.indicators] @ posterior.T, self._small_cores(self.cores, leaves))

    def _count_indexed(self, counts: Tensor, leaf: int, codes: Tensor, posterior: Tensor) -> None:
        own = self.plan.flat.matrix(counts, leaf)
        if self._codes_are_plain:
            own.zero_().index_add_(0, codes, posterior.T)
            return
        sums = own.new_zeros(len(own) + 2, len(posterior)).index_add_(0, codes, posterior.T)
        torch.addcmul(sums[:-2], sums[-2], self.plan.flat.matrix(self.cores, leaf), out=own)

    def _of_child(self, node: int, axis: int, posterior: Tensor) -> Tensor:
        """Sum a dense node's posterior over the states of all its children but one."""
        ranks = self.plan.shapes[node][:-1]
        return posterior.reshape(math.prod(ranks[:axis]), ranks[axis], -1, posterior.shape[1]).sum((0, 2))

    def responsibilities(self, leaf: int) -> Tensor:
        """After `counts`, the weight (N, n) that each row gives to each function of one of the other leaves."""
        return (self._matrices[leaf] @ self._ratios[leaf]).mul_(self.features[leaf].dense_values())
