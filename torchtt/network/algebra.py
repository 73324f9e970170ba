"""Sums, products and dense forms of networks given as a tree and a list of cores.

The cores follow the tree's numbering, and each one's last axis points to its parent. An inner core with only two
axes is factorised: it is applied to the entrywise product of its children's messages.
"""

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


def complexity(cores: Cores) -> int:
    """The number of entries in all the cores."""
    return sum(core.numel() for core in cores)


def ranks_of(cores: Cores) -> list[int]:
    """The rank of each node."""
    return [core.shape[-1] for core in cores]


def align(tree: DimensionTree, cores: Cores, target: DimensionTree) -> list[Tensor]:
    """The same cores for an equal tree whose children are listed in another order."""
    if tree.children == target.children:
        return list(cores)
    old_number = [tree.index(variables) for variables in target.nodes]
    aligned = []
    for node, children in enumerate(target.children):
        core = cores[old_number[node]]
        if core.ndim > 2:
            old_children = tree.children[old_number[node]]
            axes = [old_children.index(old_number[child]) for child in children]
            core = core.permute(*axes, -1)
        aligned.append(core)
    return aligned


def densify(tree: DimensionTree, cores: Cores) -> tuple[DimensionTree, list[Tensor]]:
    """An equal network without factorised nodes: each becomes a chain of dense binary nodes."""
    subtrees: list[Any] = list(range(tree.d))
    core_of: dict[frozenset[int], Tensor] = dict(zip(tree.nodes, cores, strict=True))
    for node in tree.inner:
        children, core = tree.children[node], cores[node]
        if core.ndim > 2:
            subtrees.append(tuple(subtrees[child] for child in children))
            continue
        require_memory(len(core) ** 3 * len(children), "the dense form of a factorised node", "use lower ranks")
        # Each link of the chain multiplies two messages entry by entry, and the last one also applies the matrix.
        identity = torch.eye(len(core), dtype=core.dtype, device=core.device)
        matrices = [identity] * (len(children) - 2) + [core]
        chain = subtrees[children[0]]
        variables = tree.nodes[children[0]]
        for child, matrix in zip(children[1:], matrices, strict=True):
            chain = (chain, subtrees[child])
            variables = variables | tree.nodes[child]
            core_of[variables] = identity[:, :, None] * matrix
        subtrees.append(chain)
    dense_tree = DimensionTree(subtrees[-1])
    return dense_tree, [core_of[variables] for variables in dense_tree.nodes]


def add(tree: DimensionTree, first: Cores, second: Cores) -> list[Tensor]:
    """Dense cores of the sum. Each holds the two given cores as diagonal blocks, so ranks add."""
    cores = []
    for node, (a, b) in enumerate(zip(first, second, strict=True)):
        shape = [m + n for m, n in zip(a.shape, b.shape, strict=True)]
        # The two terms share a leaf's basis functions, and the root's single state.
        if node < tree.d:
            shape[0] = len(a)
        if node == tree.root:
            shape[-1] = 1
        core = a.new_zeros(shape)
        core[tuple(slice(size) for size in a.shape)] += a
        core[tuple(slice(-size, None) for size in b.shape)] += b
        cores.append(core)
    return cores


def multiply(tree: DimensionTree, first: Cores, second: Cores) -> list[Tensor]:
    """Dense cores of the entrywise product. Ranks multiply."""
    pairs = list(zip(first, second, strict=True))
    size = sum(a.numel() * b.numel() for a, b in pairs)
    require_memory(size, "the product of these networks", "truncate them first")
    leaf_cores = [(a[:, :, None] * b[:, None]).flatten(1) for a, b in pairs[: tree.d]]
    inner_cores = [torch.kron(a.contiguous(), b.contiguous()) for a, b in pairs[tree.d :]]
    return leaf_cores + inner_cores


def inner(tree: DimensionTree, first: Cores, second: Cores) -> Tensor:
    """The sum of the entrywise product of two networks with the same kind of core at each node."""
    # A node's Gram matrix holds the inner products of the first network's states with the second's.
    grams: dict[int, Tensor] = {}
    log_scale = first[0].new_zeros(())
    for node, (a, b) in enumerate(zip(first, second, strict=True)):
        if node >= tree.d:
            below = [grams.pop(child) for child in tree.children[node]]
            if a.ndim == 2:
                below = [torch.stack(below).prod(0)]
            # Each product consumes the first axis and appends a new one, so the parent's axis ends up first.
            for gram in below:
                b = torch.tensordot(b, gram, ([0], [1]))
            b = b.movedim(0, -1)
        gram = a.flatten(0, -2).T @ b.flatten(0, -2)
        scale = gram.detach().abs().max().clamp_min(torch.finfo(gram.dtype).tiny)
        grams[node] = gram / scale
        log_scale = log_scale + scale.log()
    return grams[tree.root][0, 0] * log_scale.exp()


def to_dense(tree: DimensionTree, cores: Cores) -> Tensor:
    """The full table of dense cores, with one axis for each variable."""
    sizes = [len(core) for core in cores[: tree.d]]
    require_memory(math.prod(sizes), "the dense table", "take a marginal over fewer variables, or use the queries")
    # A node's table has a row for each joint value of its variables, and a column for each of its states.
    tables = dict(enumerate(cores[: tree.d]))
    for node in tree.inner:
        table = cores[node]
        for child in tree.children[node]:
            table = torch.tensordot(table, tables.pop(child), ([0], [1]))
        tables[node] = table.flatten(1).T
    table = tables[tree.root].reshape([sizes[variable] for variable in tree.order])
    return table.permute([tree.order.index(variable) for variable in range(tree.d)])


def from_dense(tree: DimensionTree, table: Tensor, tolerance: float) -> list[Tensor]:
    """Cores within a relative error of a full table, by truncated SVDs from the leaves up."""
    choose = keep_within(tolerance / math.sqrt(len(tree)))
    axes = list(range(tree.d))  # the node that each axis of the remaining table stands for
    cores = []
    for node in range(len(tree)):
        own_axes = list(tree.children[node] or [node])
        other_axes = [axis for axis in axes if axis not in own_axes]
        table = table.permute([axes.index(axis) for axis in own_axes + other_axes])
        own_shape = table.shape[: len(own_axes)]
        other_shape = table.shape[len(own_axes) :]
        matrix = table.reshape(math.prod(own_shape), -1)
        if node == tree.root:
            cores.append(matrix.reshape(*own_shape, 1))
        else:
            left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
            frame = left[:, : choose(values)]
            cores.append(frame.reshape(*own_shape, -1))
            table = (frame.T @ matrix).reshape(-1, *other_shape)
            axes = [node, *other_axes]
    return cores
