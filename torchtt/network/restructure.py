"""The same tensor on another tree."""

from __future__ import annotations

import math

from torch import Tensor

from torchtt.network.algebra import Cores, align
from torchtt.network.canonical import Canonical, ChooseRank, keep_within
from torchtt.tree import DimensionTree


class TooCostly(Exception):
    """A change of tree would pass through a tensor larger than its limit."""


def regroup(form: Canonical, node: int, neighbour: int, group: list[int], choose: ChooseRank) -> None:
    """Merge two inner nodes and split them again, so that ``neighbour`` holds the two nodes of ``group``."""
    form.move(node)
    form.merge(neighbour)
    form.split(group, choose, neighbour)


def with_tree(
    tree: DimensionTree, cores: Cores, target: DimensionTree, tolerance: float, limit: float = math.inf
) -> list[Tensor]:
    """Dense cores on the target tree, within a relative error.

    Each node of the target is assembled by passing one of its subtrees along the path to the other.
    """
    form = Canonical.from_cores(tree, cores)
    if tree.d == 1:
        return form.export(0)[1]
    form.binarise()
    remaining = tolerance

    def choose(values: Tensor) -> int:
        # Each step may use a small share of what is left, so that any number of them stays within the total.
        nonlocal remaining
        rank = keep_within(remaining / (8 * tree.d))(values)
        remaining -= float((values[rank:].norm() / values.norm()).nan_to_num())
        return rank

    tops, surplus = list(range(tree.d)), []
    for node in target.inner:
        top, *others = (tops[child] for child in target.children[node])
        for position, other in enumerate(others):
            between = form.path(top, other)[1:-1]
            for near, far, beyond in zip(between, between[1:], [*between[2:], other], strict=False):
                if form.cores[near].numel() * form.cores[far].numel() > limit * form.rank(near, far) ** 2:
                    raise TooCostly
                regroup(form, near, far, [top, beyond], choose)
            joint = between[-1] if between else form.add_root(top, other)
            if position:
                surplus.append((joint, top))
            top = joint
        tops.append(top)
    for joint, absorbed in surplus:
        form.move(joint)
        form.merge(absorbed)
    form.move(tops[-1])
    form.compress(max(remaining, 0.0))
    return align(*form.export(tops[-1]), target)


def descend(tree: DimensionTree, cores: Cores, tolerance: float) -> tuple[DimensionTree, list[Tensor]]:
    """A binary tree on which no regrouping of two neighbours lowers the complexity."""
    form = Canonical.from_cores(tree, cores)
    form.binarise()
    choose = keep_within(tolerance / (4 * len(tree)))
    improved = True
    while improved:
        improved = False
        for node, neighbour in form.edges():
            if min(node, neighbour) < form.d or neighbour not in form.links[node]:
                continue
            form.move(node)
            fixed = form.others(node, neighbour)[0]
            trials = [form]
            for partner in form.others(neighbour, node):
                trials.append(form.copy())
                regroup(trials[-1], node, neighbour, [fixed, partner], choose)
            form = min(trials, key=lambda trial: trial.complexity)
            improved |= form is not trials[0]
    return form.rooted()
