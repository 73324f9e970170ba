"""The shapes and the random cores from which a non-negative network starts."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtt._support.draws import normals
from torchtt._support.limits import require_memory
from torchtt.tree import DimensionTree, Ranks


def nonnegative_shapes(
    tree: DimensionTree, sizes: Sequence[int], ranks: Ranks, factorised: bool
) -> list[tuple[int, ...]]:
    """The cores' shapes. Ranks are not lowered, since spare states help a non-negative network.

    A node whose children differ in rank is dense.
    """
    shapes = []
    for shape in tree.shapes(tree.rank_list(ranks), sizes):
        children_agree = len(set(shape[:-1])) == 1
        shapes.append(shape[-2:] if factorised and children_agree else shape)
    require_memory(sum(map(math.prod, shapes)), "a network with these ranks", "lower the ranks or the tree's arity")
    return shapes


def random_cores(
    tree: DimensionTree, shapes: Sequence[tuple[int, ...]], generator: torch.Generator, stickiness: float = 0.9
) -> list[Tensor]:
    """Random normalised cores in which each state passes the share ``stickiness`` to the same state below it.

    Without that, dependence fades at every node of a deep tree and learning rarely finds it again.
    """
    cores = []
    for node, shape in enumerate(shapes):
        core = normals(shape, generator).flatten(0, -2).softmax(0).view(shape)
        if node >= tree.d:
            states = torch.arange(max(shape), device=core.device)
            diagonal = tuple(states % size for size in shape)
            matched = torch.zeros_like(core).index_put_(diagonal, core.new_ones(()))
            core = core.lerp(matched / matched.flatten(0, -2).sum(0), stickiness)
        cores.append(core)
    return cores
