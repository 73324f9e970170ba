"""Classical models as tree densities, built exactly and without their full table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtt._support.limits import require_memory
from torchtt.bases import Categorical
from torchtt.density.base import Density
from torchtt.density.inputs import as_numbers
from torchtt.density.mixture import Mixture
from torchtt.density.tree_density import TreeDensity
from torchtt.network import TreeTensor
from torchtt.tree import DimensionTree, as_tree

_ROUNDING = 1e-13


class _Factor(NamedTuple):
    variables: tuple[int, ...]
    table: Tensor


def independent(marginals: Sequence[Any], tree: Any = None) -> TreeDensity:
    """The product of its marginals, each a vector of probabilities or a one-variable :class:`TreeDensity`."""
    bases, leaves, nonnegative = [], [], True
    for variable, marginal in enumerate(marginals):
        if isinstance(marginal, TreeDensity) and marginal.d == 1:
            bases.append(marginal.bases[0])
            leaves.append(marginal.network.cores()[0].double())
            nonnegative &= marginal.nonnegative
        else:
            leaves.append(_probabilities(marginal, 1, f"marginals[{variable}]")[:, None])
            bases.append(Categorical(len(leaves[-1])))
    tree = DimensionTree.balanced(len(bases)) if tree is None else as_tree(tree, len(bases))
    cores = leaves + [leaves[0].new_ones(1, 1) for _ in tree.inner]
    return TreeDensity(TreeTensor(tree, cores, nonnegative), bases)


def mixture(components: Sequence[Density], weights: Any = None) -> Mixture:
    """The weighted sum of densities over the same variables; equal weights by default."""
    return Mixture(components, weights)


def markov_chain(initial: Any, transitions: Sequence[Any], tree: Any = None) -> TreeDensity:
    """A chain with ``transitions[k][i, j] = P(X_{k+1} = j | X_k = i)``, by default on the linear tree.

    >>> chain = markov_chain([0.5, 0.5], [[[0.9, 0.1], [0.2, 0.8]]] * 2)
    >>> round(chain.prob([0, 1, 1]).item(), 6)
    0.04
    """
    factors = [_Factor((0,), _probabilities(initial, 1, "initial"))]
    factors += [_Factor((k, k + 1), _probabilities(step, 2, f"transitions[{k}]")) for k, step in enumerate(transitions)]
    return _build(factors, DimensionTree.linear(len(factors)), tree)


def graphical_model(cliques: Mapping[tuple[int, ...], Any], tree: Any = None) -> TreeDensity:
    """The normalised product of non-negative tables, each with one axis for each variable of its key.

    By default the tree follows the graph.
    """
    factors = []
    for key, table in cliques.items():
        variables = tuple(map(int, key)) if isinstance(key, tuple) else (int(key),)
        if not variables or len(set(variables)) < len(variables):
            raise ValueError(f"the clique {key} must name at least one variable, and each only once")
        factors.append(_Factor(variables, _table(table, len(variables), f"the table of {key}")))
    named = sorted({variable for factor in factors for variable in factor.variables})
    if not named or named != list(range(len(named))):
        raise ValueError(f"the cliques must cover the variables 0..d-1 with no gap, but they name {named}")
    return _build(factors, _graph_tree(factors, len(named)), tree)


def _table(values: Any, axes: int, name: str) -> Tensor:
    table = as_numbers(values, name).detach().double()
    if table.ndim != axes or not table.any() or not (table.isfinite() & (table >= 0)).all():
        raise ValueError(f"{name} must have {axes} axes of finite numbers, none negative and not all 0")
    return table


def _probabilities(values: Any, axes: int, name: str) -> Tensor:
    table = _table(values, axes, name)
    sums = table.sum(-1, keepdim=True)
    if (sums - 1).abs().max() > 1e-4:
        raise ValueError(f"{name} must sum to 1 along its last axis; divide it by its sums")
    return table / sums


def _graph_tree(factors: list[_Factor], d: int) -> DimensionTree:
    """Join, again and again, the two linked parts whose union has the fewest variables linked to the outside."""
    neighbours: list[set[int]] = [set() for _ in range(d)]
    for factor in factors:
        for variable in factor.variables:
            neighbours[variable].update(factor.variables)
    nested: dict[int, Any] = {variable: variable for variable in range(d)}
    boundary = {variable: {variable} for variable in range(d)}
    owner = list(range(d))

    def joint_boundary(pair: tuple[int, int]) -> set[int]:
        members = boundary[pair[0]] | boundary[pair[1]]
        return {variable for variable in members if any(owner[other] not in pair for other in neighbours[variable])}

    while pairs := sorted(
        {
            (part, owner[other])
            for part in nested
            for v in boundary[part]
            for other in neighbours[v]
            if owner[other] > part
        }
    ):
        first, second = pair = min(pairs, key=lambda pair: len(joint_boundary(pair)))
        boundary[first], nested[first] = joint_boundary(pair), (nested[first], nested.pop(second))
        owner = [first if part == second else part for part in owner]
    return DimensionTree(DimensionTree.balanced(len(nested)).nested(list(nested.values())))


def _build(factors: list[_Factor], own_tree: DimensionTree, tree: Any) -> TreeDensity:
    """A node's states are the joint values of its variables that still share a factor with the outside."""
    sizes: dict[int, int] = {}
    for variables, table in factors:
        for variable, size in zip(variables, table.shape, strict=True):
            if sizes.setdefault(variable, size) != size:
                raise ValueError(f"variable {variable} has {sizes[variable]} values in one table and {size} in another")
    touching = [[factor for factor in factors if variable in factor.variables] for variable in range(own_tree.d)]
    like, cores = factors[0].table, []
    exposed: list[list[int]] = []
    for node, members in enumerate(own_tree.nodes):
        children = own_tree.children[node]
        inputs = [exposed[child] for child in children] or [[node]]
        axes = [variable for group in inputs for variable in group]
        exposed.append([v for v in axes if any(not members.issuperset(factor.variables) for factor in touching[v])])
        shape, states = [sizes[v] for v in axes], math.prod(sizes[v] for v in exposed[-1])
        require_memory(math.prod(shape) * states, "a node of this model", "use smaller cliques or a sparser graph")
        weight = like.new_ones(math.prod(shape))
        grid = torch.unravel_index(torch.arange(len(weight), device=like.device), shape or [1])
        values = dict(zip(axes, grid, strict=False))
        state = torch.zeros_like(weight, dtype=torch.long)
        for variable in exposed[-1]:
            state = state * sizes[variable] + values[variable]
        for variables, table in (factor for v in axes for factor in touching[v] if factor.variables[0] == v):
            if members.issuperset(variables) and not any(own_tree.nodes[c].issuperset(variables) for c in children):
                weight = weight * (table / table.max())[tuple(values[variable] for variable in variables)]
        core = like.new_zeros(len(weight), states).scatter_(1, state[:, None], weight[:, None])
        cores.append(core.view(*(math.prod(sizes[v] for v in group) for group in inputs), states))
    bases = [Categorical(sizes[variable]) for variable in range(own_tree.d)]
    model = TreeDensity(TreeTensor(own_tree, cores), bases)
    if not model.evaluator().value(model.blank())[0] > 0:
        raise ValueError("the product of the tables is 0 everywhere; they contradict each other")
    model.scale_to(0.0)
    compressed = model.with_tree(own_tree if tree is None else tree, _ROUNDING)
    # Compression turns exact zeros into rounding errors, so it must gain something.
    return compressed if compressed.tree != own_tree or compressed.complexity < model.complexity else model
