"""Which variables each leaf of a network reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchtt.bases import Basis, GaussianBlock
from torchtt.tree import DimensionTree


def leaf_columns(bases: Sequence[Basis]) -> list[list[int]]:
    """The variables of each leaf, by first variable: one each, except that a block's variables share a leaf."""
    groups: dict[Any, list[int]] = {}
    for variable, basis in enumerate(bases):
        if not isinstance(basis, Basis):
            raise TypeError(f"bases[{variable}] is {basis!r}; use the classes in torchtt.bases")
        groups.setdefault(basis if isinstance(basis, GaussianBlock) else variable, []).append(variable)
    for basis, variables in groups.items():
        if isinstance(basis, GaussianBlock) and len(basis.warps) != len(variables):
            raise ValueError(
                f"a block of {len(basis.warps)} variables is the basis of {variables}; list it once for each"
            )
    return list(groups.values())


def induced(tree: DimensionTree, labels: Sequence[int | None]) -> DimensionTree:
    """The tree with variable v renamed ``labels[v]``, and left out where that is None."""
    built: list[Any] = list(labels)
    for node in tree.inner:
        built.append(tuple(built[child] for child in tree.children[node] if built[child] is not None) or None)
    return DimensionTree(built[-1])


def leaf_tree(tree: DimensionTree, columns: Sequence[list[int]]) -> DimensionTree:
    """The tree of the network, in which each block is one leaf."""
    if len(columns) == tree.d:
        return tree
    for variables in columns:
        if frozenset(variables) not in tree.nodes:
            raise ValueError(
                f"the variables {variables} share a Gaussian block, so they must form a node of the tree; "
                "choose such a tree, or fit with blocks=False"
            )
    leaves = {variables[0]: leaf for leaf, variables in enumerate(columns)}
    return induced(tree, [leaves.get(variable) for variable in range(tree.d)])


def variable_tree(tree: DimensionTree, columns: Sequence[list[int]]) -> DimensionTree:
    """The inverse of :func:`leaf_tree`."""
    return DimensionTree(tree.nested(columns))
