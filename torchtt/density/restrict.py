"""Remove leaves from a network by contracting them with vectors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchtt.bases.law import TINY
from torchtt.tree import DimensionTree


def remove_leaves(
    tree: DimensionTree, cores: Sequence[Tensor], messages: Mapping[int, Tensor], normalise: bool
) -> dict[int, Tensor]:
    """The cores of the nodes that remain, by their old numbers, up to one positive factor.

    With ``normalise``, each non-negative core is divided by its column sums, which its parent then takes over.
    """
    remaining: dict[int, Tensor] = {}
    vectors = dict(messages)  # for a node that remains, the factor on its states
    holder: dict[int, int] = {}  # the remaining node whose last axis stands for a node's
    for node in range(len(tree)):
        if node in messages:
            continue
        core, children = cores[node], tree.children[node]
        factorised = core.ndim == 2
        for axis, child in reversed(list(enumerate(children))):
            vector = vectors.pop(child)
            if factorised:
                core = core * vector[:, None]
            elif child in holder:
                core = (core.movedim(axis, -1) * vector).movedim(-1, axis)
            else:
                core = torch.tensordot(core, vector, ([axis], [0]))
            core = core / core.abs().max().clamp_min(TINY)
        kept = [holder[child] for child in children if child in holder]
        if children and not kept:
            vectors[node] = core.sum(0) if factorised else core
            continue
        holder[node] = kept[0] if len(kept) == 1 else node
        core = remaining[kept[0]] @ core if len(kept) == 1 else core
        sums = core.flatten(0, -2).sum(0) if normalise else core.new_ones(core.shape[-1])
        remaining[holder[node]] = torch.where(sums > 0, core / sums, core.shape[-1] / core.numel())
        vectors[node] = sums
    return remaining
