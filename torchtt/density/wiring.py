"""How a network's leaves meet the rows: which are evaluated together, and on how many rows at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtt.bases.features import Features
from torchtt.leaves.functions import LeafFunctions
from torchtt.network.contraction import LeafMessages
from torchtt.network.schedule import Step, fold
from torchtt.tree import DimensionTree

# One node's products for a chunk of rows should stay in a core's cache.
_NUMBERS_IN_CACHE = 2**16
# All messages that a downward pass needs should stay within 128 MiB.
_NUMBERS_KEPT = 2**24
_FEWEST_ROWS, _MOST_ROWS = 256, 16384
_FEWEST_ROWS_KEPT, _MOST_ROWS_KEPT = 64, 4096


class Wiring:
    """A tree, the shapes of its cores and its leaves: all that does not change with the parameters' values.

    Attributes:
        folding: The network's schedules.
        chunk: How many rows to evaluate at once.
        kept_chunk: The same for the computations that keep every message.
    """

    def __init__(
        self, tree: DimensionTree, shapes: Sequence[Sequence[int]], leaves: Sequence[LeafFunctions], signed: bool = True
    ) -> None:
        self.tree, self.shapes = tree, [tuple(shape) for shape in shapes]
        self.leaves: list[Any] = list(leaves)
        self.folding = fold(tree, shapes, [leaf.fold_key for leaf in leaves], signed)
        continuous = [leaf for leaf in leaves if not leaf.discrete]
        # A leaf's values are made once and read once, so they weigh less on the cache than a node's products.
        widest = max([self.folding.widest, *(leaf.size // 4 for leaf in continuous)])
        in_cache, most_kept = _NUMBERS_IN_CACHE // widest, _MOST_ROWS_KEPT
        if any(leaf.orthonormal for leaf in continuous):
            # Such a basis is evaluated degree by degree, which pays off only on long runs of rows.
            in_cache, most_kept = 4 * in_cache, 2 * most_kept
        self.chunk = min(_MOST_ROWS, max(_FEWEST_ROWS, in_cache))
        affordable = max(_FEWEST_ROWS_KEPT, _NUMBERS_KEPT // self.folding.total_width)
        self.kept_chunk = min(most_kept, self.chunk, affordable)

    def with_leaves(self, leaves: Sequence[LeafFunctions]) -> Wiring:
        """The same wiring over other leaves, which have the sizes and fold keys of these."""
        twin = object.__new__(Wiring)
        twin.tree, twin.shapes, twin.folding, twin.leaves = self.tree, self.shapes, self.folding, list(leaves)
        twin.chunk, twin.kept_chunk = self.chunk, self.kept_chunk
        return twin

    def leaves_of(self, step: Step) -> list[LeafFunctions]:
        """The leaves below a step's nodes."""
        return [self.leaves[node] for node in step.nodes]

    def features(self, nodes: Sequence[int], x: Tensor, dtype: torch.dtype) -> Features:
        """The stacked features of leaves with one fold key, at rows (d, n)."""
        leaves = [self.leaves[node] for node in nodes]
        return leaves[0].features_together(leaves, variables_of(leaves, x), dtype)


def leaf_messages(leaves: Sequence[LeafFunctions], x: Tensor, dtype: torch.dtype) -> LeafMessages:
    """The leaves' messages at rows (d, n), a step at a time. The first step of a family evaluates all its leaves."""
    waiting: dict[int, Features] = {}

    def messages(step: Step, matrices: Tensor) -> tuple[Tensor, Tensor | None]:
        if step.nodes[0] not in waiting:
            members = [leaves[node] for nodes in step.family for node in nodes]
            together = members[0].features_together(members, variables_of(members, x), dtype)
            parts = together.split([len(nodes) for nodes in step.family]) if len(step.family) > 1 else [together]
            for nodes, part in zip(step.family, parts, strict=True):
                waiting[nodes[0]] = part
        features = waiting.pop(step.nodes[0])
        return features.project(matrices), features.log_scale

    return messages


def columns_of(leaves: Sequence[LeafFunctions]) -> list[int]:
    """The variables of some leaves, leaf after leaf."""
    return [column for leaf in leaves for column in leaf.columns]


def variables_of(leaves: Sequence[LeafFunctions], x: Tensor) -> Tensor:
    """The variables (G, k, n) of G leaves of one width, out of all the model's (d, n)."""
    if len(leaves) == 1:
        return leaves[0].own(x)[None]
    columns = torch.tensor(columns_of(leaves), dtype=torch.long, device=x.device)
    return x.index_select(0, columns).unflatten(0, (len(leaves), -1))
