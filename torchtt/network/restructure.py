"""The same tensor on another tree."""

from __future__ import annotations

import math

from torch import Tensor

from torchtt.network.algebra import Cores, align
from torchtt.network.canonical import Canonical, ChooseRank, keep_within
from torchtt.tree import DimensionTree

# A change of tree truncates a few times for each variable, and `descend` a few times for each node. The tolerance
# is divided among that many steps.
_STEPS_PER_VARIABLE = 8
_STEPS_PER_NODE = 4


class TooCostly(Exception):
    """A change of tree would pass through a tensor larger than its limit."""


class _ErrorBudget:
    """A relative error that is spent on truncations.

    Each may use only a share of what is left, so that any number of them stays within the total.
    """

    def __init__(self, tolerance: float, expected_steps: int) -> None:
        self.remaining = tolerance
        self._expected_steps = expected_steps

    def choose(self, values: Tensor) -> int:
        rank = keep_within(self.remaining / self._expected_steps)(values)
        self.remaining -= float((values[rank:].norm() / values.norm()).nan_to_num())
        return rank


def regroup(form: Canonical, node: int, neighbour: int, group: list[int], choose: ChooseRank) -> None:
    """Merge two inner nodes and split them again, so that ``neighbour`` holds the two nodes of ``group``."""
    form.move(node)
    form.merge(neighbour)
    form.split(group, choose, neighbour)


def with_tree(
    tree: DimensionTree, cores: Cores, target: DimensionTree, tolerance: float, limit: float = math.inf
) -> list[Tensor]:
    """The same tensor on another tree, whose nodes are assembled from the leaves up.

    Args:
        tree: The present tree.
        cores: Its dense cores.
        target: The new tree.
        tolerance: The relative error that the change may cause.
        limit: The most entries that a tensor on the way may have.

    Returns:
        Dense cores on the target tree.

    Raises:
        TooCostly: If a tensor on the way would exceed the limit.
    """
    form = Canonical.from_cores(tree, cores)
    if tree.d == 1:
        return form.export(0)[1]
    form.binarise()
    budget = _ErrorBudget(tolerance, _STEPS_PER_VARIABLE * tree.d)

    assembled = list(range(tree.d))  # the form's node for each node of the target
    # A node with more than two children is assembled as a chain, whose links are merged at the end.
    chain_links = []
    for node in target.inner:
        first, second, *rest = (assembled[child] for child in target.children[node])
        top = _join(form, first, second, budget.choose, limit)
        for child in rest:
            below = top
            top = _join(form, below, child, budget.choose, limit)
            chain_links.append((top, below))
        assembled.append(top)
    for top, below in chain_links:
        form.move(top)
        form.merge(below)

    root = assembled[-1]
    form.move(root)
    form.compress(max(budget.remaining, 0.0))
    return align(*form.export(root), target)


def _join(form: Canonical, moving: int, fixed: int, choose: ChooseRank, limit: float) -> int:
    """Pass one subtree along the path to another until they have a common neighbour, and return that node."""
    path = form.path(moving, fixed)
    if len(path) == 2:
        return form.add_root(moving, fixed)
    for near, far, beyond in zip(path[1:], path[2:], path[3:], strict=False):
        if form.merged_size(near, far) > limit:
            raise TooCostly
        regroup(form, near, far, [moving, beyond], choose)
    return path[-2]


def descend(tree: DimensionTree, cores: Cores, tolerance: float) -> tuple[DimensionTree, list[Tensor]]:
    """A binary tree on which no regrouping of two neighbours lowers the complexity, and the cores on it."""
    form = Canonical.from_cores(tree, cores)
    form.binarise()
    choose = keep_within(tolerance / (_STEPS_PER_NODE * len(tree)))
    improved = True
    while improved:
        improved = False
        for node, neighbour in form.edges():
            if not form.is_inner_edge(node, neighbour):
                continue
            best = _best_grouping(form, node, neighbour, choose)
            if best is not form:
                form = best
                improved = True
    return form.rooted()


def _best_grouping(form: Canonical, node: int, neighbour: int, choose: ChooseRank) -> Canonical:
    """The smallest of the three ways to pair the four subtrees at an edge. A tie goes to the form itself."""
    form.move(node)
    first_subtree = form.others(node, neighbour)[0]
    candidates = [form]
    for partner in form.others(neighbour, node):
        candidate = form.copy()
        regroup(candidate, node, neighbour, [first_subtree, partner], choose)
        candidates.append(candidate)
    return min(candidates, key=lambda candidate: candidate.complexity)
