"""The paper's stochastic search for a tree of lower complexity (its section 4.4)."""

from __future__ import annotations

import math
import random
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchtt.network.algebra import Cores
from torchtt.network.restructure import TooCostly, with_tree
from torchtt.tree import DimensionTree

# A proposal that passes through a tensor this many times the size of the network is given up.
_LARGEST_DETOUR = 30
_MOST_SWAPS = 20


@dataclass(frozen=True)
class TreeSearch:
    """Propose a few swaps of nodes, and accept the new tree if its complexity is no higher.

    A proposal makes k swaps with probability ∝ k^-gamma1. Each takes a first node with probability
    ∝ (its parent's rank)^gamma2, and a second ∝ (the size of the tensor that the swap contracts)^-gamma3.
    """

    iterations: int = 100
    gamma1: float = 2.0
    gamma2: float = 2.0
    gamma3: float = 2.0

    def run(
        self, tree: DimensionTree, cores: Cores, tolerance: float, rng: random.Random
    ) -> tuple[DimensionTree, list[Tensor]]:
        """The best tree found and its cores; each accepted proposal has a relative error of at most ``tolerance``."""
        cores, tried = list(cores), {tree}
        for _ in range(self.iterations if tree.d > 2 else 0):
            proposal = self.propose(tree, [core.shape[-1] for core in cores], rng)
            if proposal in tried:
                continue
            tried.add(proposal)
            complexity = sum(core.numel() for core in cores)
            try:
                moved = with_tree(tree, cores, proposal, tolerance, _LARGEST_DETOUR * complexity)
            except TooCostly:
                continue
            if sum(core.numel() for core in moved) <= complexity:
                tree, cores = proposal, moved
        return tree, cores

    def propose(self, tree: DimensionTree, ranks: list[int], rng: random.Random) -> DimensionTree:
        counts = range(1, _MOST_SWAPS + 1)
        known = dict(zip(tree.nodes, ranks, strict=True))
        for _ in range(rng.choices(counts, [count**-self.gamma1 for count in counts])[0]):
            first = _draw({node: self.gamma2 * math.log(ranks[tree.parent[node]]) for node in range(tree.root)}, rng)
            costs = _log_costs(tree, ranks, first)
            if not costs:
                continue
            second = _draw({node: -self.gamma3 * cost for node, cost in costs.items()}, rng)
            tree = tree.swap(tree.nodes[first], tree.nodes[second])
            # The rank of a node that the swaps made is unknown until they are carried out.
            ranks = [known.get(variables, max(ranks)) for variables in tree.nodes]
        return tree


def _log_costs(tree: DimensionTree, ranks: list[int], first: int) -> dict[int, float]:
    """For each node that can swap with the first, the log-size of the cores between them once contracted."""
    logs = np.log(ranks)
    sizes = {node: logs[node] + logs[list(tree.children[node])].sum() for node in tree.inner}
    reached, costs = {tree.parent[first]: sizes[tree.parent[first]]}, {}
    node = tree.parent[first]
    while node != tree.root:
        reached[tree.parent[node]] = reached[node] + sizes[tree.parent[node]] - 2 * logs[node]
        node = tree.parent[node]
    for node in reversed(range(tree.root)):
        parent = tree.parent[node]
        if node == first or node in reached or parent not in reached:
            continue
        if parent != tree.parent[first]:
            costs[node] = reached[parent]
        if node >= tree.d:
            reached[node] = reached[parent] + sizes[node] - 2 * logs[node]
    return costs


def _draw(log_weights: dict[int, float], rng: random.Random) -> int:
    peak = max(log_weights.values())
    return rng.choices(list(log_weights), [math.exp(value - peak) for value in log_weights.values()])[0]
