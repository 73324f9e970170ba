"""The paper's stochastic search for a tree of lower complexity (its section 4.4)."""

from __future__ import annotations

import math
import random
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchtt.network.algebra import Cores, complexity, ranks_of
from torchtt.network.restructure import TooCostly, with_tree
from torchtt.tree import DimensionTree

# A proposal that passes through a tensor this many times the size of the network is given up.
_LARGEST_DETOUR = 30
# The paper's law for the number of swaps has no bound. With its exponent of 2, this one cuts off 3% of the mass.
_MOST_SWAPS = 20


@dataclass(frozen=True)
class TreeSearch:
    """The paper's search: propose a few swaps of nodes, and accept the new tree if its complexity is no higher.

    Pass one as ``search`` to `fit_l2` or to `TreeTensor.optimize_tree`.

    Args:
        iterations: The number of proposals.
        gamma1: A proposal makes k swaps with a probability proportional to ``k ** -gamma1``.
        gamma2: A swap's first node is drawn in proportion to its parent's rank to this power.
        gamma3: Its second node is drawn in proportion to ``size ** -gamma3``, where size counts the entries of the
            tensor that the swap contracts.

    Example:
        >>> import torchtt
        >>> network = torchtt.TreeTensor.random(DimensionTree.linear(4), sizes=[3] * 4, ranks=2)
        >>> shuffled = network.with_tree(((0, 2), (1, 3)))
        >>> shuffled.complexity, shuffled.optimize_tree(search=TreeSearch(iterations=10)).complexity
        (72, 44)
    """

    iterations: int = 100
    gamma1: float = 2.0
    gamma2: float = 2.0
    gamma3: float = 2.0

    def run(
        self, tree: DimensionTree, cores: Cores, tolerance: float, rng: random.Random
    ) -> tuple[DimensionTree, list[Tensor]]:
        """Search from a given network.

        Args:
            tree: The tree to start from.
            cores: Its dense cores.
            tolerance: The relative error that each accepted proposal may cause.
            rng: The source of the proposals.

        Returns:
            The best tree found, and the cores on it.
        """
        cores = list(cores)
        if tree.d <= 2:  # there is only one tree
            return tree, cores
        tried = {tree}
        for _ in range(self.iterations):
            proposal = self.propose(tree, ranks_of(cores), rng)
            if proposal in tried:
                continue
            tried.add(proposal)
            try:
                moved = with_tree(tree, cores, proposal, tolerance, _LARGEST_DETOUR * complexity(cores))
            except TooCostly:
                continue
            if complexity(moved) <= complexity(cores):
                tree, cores = proposal, moved
        return tree, cores

    def propose(self, tree: DimensionTree, ranks: list[int], rng: random.Random) -> DimensionTree:
        """Draw one proposal.

        Args:
            tree: The present tree.
            ranks: The rank of each of its nodes.
            rng: The source of the draws.

        Returns:
            The tree after a random number of swaps.
        """
        known_ranks = dict(zip(tree.nodes, ranks, strict=True))
        counts = range(1, _MOST_SWAPS + 1)
        (swaps,) = rng.choices(counts, [count**-self.gamma1 for count in counts])
        for _ in range(swaps):
            first = _draw({node: self.gamma2 * math.log(ranks[tree.parent[node]]) for node in range(tree.root)}, rng)
            log_costs = _log_costs(tree, ranks, first)
            if not log_costs:
                continue
            second = _draw({node: -self.gamma3 * log_cost for node, log_cost in log_costs.items()}, rng)
            tree = tree.swap(tree.nodes[first], tree.nodes[second])
            # The rank of a node that the swaps made is unknown until they are carried out.
            ranks = [known_ranks.get(variables, max(ranks)) for variables in tree.nodes]
        return tree


def _log_costs(tree: DimensionTree, ranks: list[int], first: int) -> dict[int, float]:
    """For each node that can swap with the first, the log-size of the cores between them once contracted."""
    log_ranks = np.log(ranks)
    log_sizes = {node: log_ranks[node] + log_ranks[list(tree.children[node])].sum() for node in tree.inner}

    # The log-size of the contraction of all cores from the first node's parent to each inner node. A further core
    # adds its own axes, and the edge that joins it vanishes from both sides. The ancestors come first.
    node = tree.parent[first]
    contracted = {node: log_sizes[node]}
    while node != tree.root:
        parent = tree.parent[node]
        contracted[parent] = contracted[node] + log_sizes[parent] - 2 * log_ranks[node]
        node = parent

    costs = {}
    for node in reversed(range(tree.root)):
        parent = tree.parent[node]
        is_ancestor = node in contracted
        is_descendant = parent not in contracted
        if node == first or is_ancestor or is_descendant:
            continue
        if parent != tree.parent[first]:  # a swap of siblings changes nothing
            costs[node] = contracted[parent]
        if node >= tree.d:
            contracted[node] = contracted[parent] + log_sizes[node] - 2 * log_ranks[node]
    return costs


def _draw(log_weights: dict[int, float], rng: random.Random) -> int:
    peak = max(log_weights.values())
    weights = [math.exp(log_weight - peak) for log_weight in log_weights.values()]
    return rng.choices(list(log_weights), weights)[0]
