"""Sums, products and dense forms of networks given as a tree and a list of cores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtt._support.limits import require_memory
from torchtt.network.canonical import keep_within
from torchtt.tree import DimensionTree

Cores = Sequence[Tensor]


def align(tree: DimensionTree, cores: Cores, target: DimensionTree) -> list[Tensor]:
    """The same cores for an equal tree whose children are listed in another order."""
    if tree.children == target.children:
        return list(cores)
    source = [tree.index(variables) for variables in target.nodes]
    aligned = []
    for node, children in enumerate(target.children):
        core = cores[source[node]]
        axes = [tree.children[source[node]].index(source[child]) for child in children]
        aligned.append(core if core.ndim == 2 else core.permute(*axes, -1))
    return aligned


def densify(tree: DimensionTree, cores: Cores) -> tuple[DimensionTree, list[Tensor]]:
    """An equal network without factorised nodes: each becomes a chain of dense binary nodes."""
    nested: list[Any] = list(range(tree.d))
    made: dict[frozenset[int], Tensor] = dict(zip(tree.nodes, cores, strict=True))
    for node in tree.inner:
        children, core = tree.children[node], cores[node]
        if core.ndim > 2:
            nested.append(tuple(nested[child] for child in children))
            continue
        require_memory(len(core) ** 3 * len(children), "the dense form of a factorised node", "use lower ranks")
        identity = torch.eye(len(core), dtype=core.dtype, device=core.device)
        chain, variables = nested[children[0]], tree.nodes[children[0]]
        for child in children[1:]:
            chain, variables = (chain, nested[child]), variables | tree.nodes[child]
            made[variables] = identity[:, :, None] * (core if child == children[-1] else identity)
        nested.append(chain)
    result = DimensionTree(nested[-1])
    return result, [made[variables] for variables in result.nodes]


def add(tree: DimensionTree, first: Cores, second: Cores) -> list[Tensor]:
    """Dense cores of the sum; ranks add."""
    cores = []
    for node, (a, b) in enumerate(zip(first, second, strict=True)):
        shared = [(axis == 0 and node < tree.d) or (axis == a.ndim - 1 and node == tree.root) for axis in range(a.ndim)]
        core = a.new_zeros([m if same else m + n for m, n, same in zip(a.shape, b.shape, shared, strict=True)])
        core[tuple(slice(size) for size in a.shape)] += a
        core[tuple(slice(-size, None) for size in b.shape)] += b
        cores.append(core)
    return cores


def multiply(tree: DimensionTree, first: Cores, second: Cores) -> list[Tensor]:
    """Dense cores of the entrywise product; ranks multiply."""
    size = sum(a.numel() * b.numel() for a, b in zip(first, second, strict=True))
    require_memory(size, "the product of these networks", "truncate them first")
    return [
        (a[:, :, None] * b[:, None]).flatten(1) if node < tree.d else torch.kron(a.contiguous(), b.contiguous())
        for node, (a, b) in enumerate(zip(first, second, strict=True))
    ]


def inner(tree: DimensionTree, first: Cores, second: Cores) -> Tensor:
    """The sum of the entrywise product of two networks with the same kind of core at each node."""
    grams: dict[int, Tensor] = {}
    log_scale = first[0].new_zeros(())
    for node, (a, b) in enumerate(zip(first, second, strict=True)):
        below = [grams.pop(child) for child in tree.children[node]]
        for gram in [torch.stack(below).prod(0)] if below and a.ndim == 2 else below:
            b = torch.tensordot(b, gram, ([0], [1]))
        gram = a.flatten(0, -2).T @ (b.movedim(0, -1) if below else b).flatten(0, -2)
        scale = gram.detach().abs().max().clamp_min(torch.finfo(gram.dtype).tiny)
        grams[node], log_scale = gram / scale, log_scale + scale.log()
    return grams[tree.root][0, 0] * log_scale.exp()


def to_dense(tree: DimensionTree, cores: Cores) -> Tensor:
    """The full table of dense cores."""
    sizes = [len(core) for core in cores[: tree.d]]
    require_memory(math.prod(sizes), "the dense table", "take a marginal over fewer variables, or use the queries")
    tables = dict(enumerate(cores[: tree.d]))
    for node in tree.inner:
        table = cores[node]
        for child in tree.children[node]:
            table = torch.tensordot(table, tables.pop(child), ([0], [1]))
        tables[node] = table.flatten(1).T
    table = tables[tree.root].reshape([sizes[variable] for variable in tree.order])
    return table.permute([tree.order.index(variable) for variable in range(tree.d)])


def from_dense(tree: DimensionTree, table: Tensor, tolerance: float) -> list[Tensor]:
    """Cores within a relative error, by truncated SVDs from the leaves up."""
    choose = keep_within(tolerance / math.sqrt(len(tree)))
    axes, cores = list(range(tree.d)), []
    for node in range(len(tree)):
        group = list(tree.children[node] or [node])
        rest = [axis for axis in axes if axis not in group]
        table = table.permute([axes.index(axis) for axis in group + rest])
        near, far = table.shape[: len(group)], table.shape[len(group) :]
        frame = matrix = table.reshape(math.prod(near), -1)
        if node != tree.root:
            left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
            frame = left[:, : choose(values)]
            table, axes = (frame.T @ matrix).reshape(-1, *far), [node, *rest]
        cores.append(frame.reshape(*near, -1))
    return cores
