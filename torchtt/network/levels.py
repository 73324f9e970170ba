"""The value of a factorised, positive network in a few operations for each level of its tree.

A training step on a small batch is all overhead, and a learned tree has too many shapes and arities to fold well. So
here all ranks are padded to the largest, and children's messages are added as logs, in one operation for any arity.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtt.tree import DimensionTree

# Stands for log 0: its softmax is exactly 0.
_LOG_ZERO = -1e4
# A state this far below the likeliest cannot matter, and lower numbers would be subnormal and slow.
_FAINTEST = -60.0


class LeafGroup(NamedTuple):
    """Leaves that are evaluated together.

    Attributes:
        nodes: Their numbers.
        entries: Where the entries (G, N, R) of their padded cores lie in the vector of logits.
    """

    nodes: tuple[int, ...]
    entries: np.ndarray


class LevelPlan:
    """The plan of the contraction. It holds only whole numbers.

    Args:
        tree: The network's tree.
        shapes: Each core's shape, which has two axes. The cores' logits follow each other in one vector.
        leaf_keys: For each leaf, a value that it shares with those that can be evaluated with it, or None.

    Attributes:
        rank: The number R of states that every node is padded to.
        groups: The groups of leaves.
    """

    def __init__(self, tree: DimensionTree, shapes: Sequence[Sequence[int]], leaf_keys: Sequence[Hashable]) -> None:
        self.rank = max(shape[1] for shape in shapes)
        self._shapes = shapes
        self._starts = np.cumsum([0, *map(math.prod, shapes)]).tolist()

        inner = sorted(tree.inner, key=lambda node: -tree.depths[node])
        places = {node: place for place, node in enumerate(inner)}
        self._parents = [places.get(parent, 0) for parent in tree.parent]
        self._inner_entries = np.array([self._entries(node, self.rank) for node in inner], dtype=np.int64)
        self._sizes = np.bincount([tree.depths[node] for node in inner])[::-1].tolist() if inner else []
        # For each level but the root's, the places of its nodes' parents within the next.
        ends = np.cumsum(self._sizes, dtype=np.int64).tolist()
        self._next_places = [
            np.array([self._parents[node] - end for node in inner[end - size : end]])
            for size, end in zip(self._sizes[:-1], ends, strict=False)
        ]

        alike: dict[Hashable, list[int]] = defaultdict(list)
        for leaf, key in enumerate(leaf_keys):
            alike[("alone", leaf) if key is None else ("key", key)].append(leaf)
        self.groups = [
            LeafGroup(tuple(nodes), np.array([self._entries(node, shapes[node][0]) for node in nodes]))
            for nodes in alike.values()
        ]

    def _entries(self, node: int, height: int) -> np.ndarray:
        """A further column repeats the first, and a further row points past the vector, at the logit of 0."""
        own_height, width = self._shapes[node]
        rows, columns = np.arange(height)[:, None], np.arange(self.rank)
        entries = self._starts[node] + rows * width + columns * (columns < width)
        return np.where(rows < own_height, entries, self._starts[-1])

    @staticmethod
    def padded(logits: Tensor) -> Tensor:
        """The vector of all cores, in the form that the other methods take."""
        return torch.nn.functional.pad(logits, (0, 1), value=_LOG_ZERO)

    def matrices(self, logits: Tensor, group: LeafGroup) -> Tensor:
        """The padded cores (G, N, R) of a group of leaves."""
        return _at(logits, group.entries).softmax(1)

    def at_root(self, logits: Tensor, logs: Sequence[tuple[Sequence[int], Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
        """Contract all the nodes below the root. The tree must have inner nodes.

        Args:
            logits: The result of `padded`.
            logs: Pairs of some nodes and the logs (G, R, n) of factors on their messages. Every leaf must be there.

        Returns:
            The root's core (R,), the logs (R, n) of the product of its children's messages, and the float64 logs (n,)
            of a scale that those leave out.
        """
        cores = _at(logits, self._inner_entries).softmax(1)
        rows = logs[0][1].shape[2]
        totals = logits.new_zeros(len(cores), self.rank, rows)
        for nodes, values in logs:
            totals = totals.index_add(
                0, torch.tensor([self._parents[node] for node in nodes], device=logits.device), values
            )
        if len(self._sizes) == 1:
            return cores[0, :, 0], totals[0], logits.new_zeros(rows, dtype=torch.float64)

        by_level, cores_by_level = totals.split(self._sizes), cores.split(self._sizes)
        total, peaks = by_level[0], []
        for places, own_cores, above in zip(self._next_places, cores_by_level, by_level[1:], strict=False):
            peaks.append(total.detach().amax(1, keepdim=True))
            messages = torch.bmm(own_cores.mT, (total - peaks[-1]).clamp_min(_FAINTEST).exp())
            total = above.index_add(0, torch.from_numpy(places).to(logits.device), messages.log())
        return cores_by_level[-1][0, :, 0], total[0], torch.cat(peaks).sum((0, 1), dtype=torch.float64)

    def log_value(self, logits: Tensor, logs: Sequence[tuple[Sequence[int], Tensor]]) -> Tensor:
        """The log of the network's value, in float64. The arguments are those of `at_root`."""
        if not self._sizes:
            return logs[0][1][0, 0].double()
        core, total, log_scale = self.at_root(logits, logs)
        peak = total.detach().amax(0)
        return (core @ (total - peak).clamp_min(_FAINTEST).exp()).log() + (log_scale + peak)


def _at(vector: Tensor, entries: np.ndarray) -> Tensor:
    places = torch.from_numpy(entries).to(vector.device)
    return vector.index_select(0, places.flatten()).view(places.shape)
