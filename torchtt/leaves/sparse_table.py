"""A conditional probability table that costs memory and time by the pairs that were seen."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtt.bases.law import uniform


class SparseTable(NamedTuple):
    """P(child | parent) = the pair's own probability, if it has one, + ``spill[parent] * backoff[child]``.

    Attributes:
        keys: The pairs that have a probability of their own, as ``parent * children + child``, in increasing order.
        own: Those probabilities, in float64.
        spill: For each value of the parent, the probability that its own pairs leave over.
        backoff: The law by which that probability is spread over the child's values.

    Example:
        >>> parts = [0, 3], [0.5, 0.75], [0.5, 0.25], [0.5, 0.5]
        >>> SparseTable(*map(torch.tensor, parts)).dense().tolist()
        [[0.75, 0.125], [0.25, 0.875]]
    """

    keys: Tensor
    own: Tensor
    spill: Tensor
    backoff: Tensor

    def at(self, parents: Tensor, children: Tensor) -> Tensor:
        """The probabilities of n pairs, given as two integer tensors of shape (n,).

        Args:
            parents: The parent's value in each pair.
            children: The child's value in each pair.
        """
        smooth = self.spill[parents] * self.backoff[children]
        if not len(self.keys):
            return smooth
        wanted = parents * len(self.backoff) + children
        places = torch.searchsorted(self.keys, wanted).clamp_max(len(self.keys) - 1)
        return smooth + self.own[places] * (self.keys[places] == wanted)

    def to_parent(self, likelihoods: Tensor) -> Tensor:
        """The expectations of n functions of the child, for each value of the parent: (children, n) -> (parents, n).

        Args:
            likelihoods: One function of the child's value in each column.
        """
        return torch.sparse.mm(self._matrix(), likelihoods) + self.spill[:, None] * (self.backoff @ likelihoods)

    def to_child(self, laws: Tensor) -> Tensor:
        """The laws of the child that follow from n laws of the parent: (parents, n) -> (children, n).

        Args:
            laws: One law of the parent in each column.
        """
        return torch.sparse.mm(self._matrix().t(), laws) + self.backoff[:, None] * (self.spill @ laws)

    def dense(self) -> Tensor:
        """The whole table, of shape (children, parents)."""
        return self._matrix().to_dense().T + self.backoff[:, None] * self.spill

    def draw(self, parents: Tensor, generator: torch.Generator | None) -> Tensor:
        """One value of the child for each of n values of the parent.

        Args:
            parents: Integers of shape (n,).
            generator: The source of randomness; None stands for torch's global one.
        """
        level = uniform(parents, generator)
        spill = self.spill[parents]
        spilled = torch.searchsorted(self.backoff.cumsum(0), level / spill).clamp_max(len(self.backoff) - 1)
        if not len(self.keys):
            return spilled
        # A parent's pairs are neighbours, so one running sum serves all parents.
        running = torch.cat([self.own.new_zeros(1), self.own.cumsum(0)])
        first = torch.searchsorted(self.keys, parents * len(self.backoff))
        end = torch.searchsorted(self.keys, (parents + 1) * len(self.backoff))
        places = torch.searchsorted(running, running[first] + level - spill) - 1
        places = places.maximum(first).minimum(end - 1)
        return torch.where((level <= spill) | (first == end), spilled, self.keys[places] % len(self.backoff))

    def _matrix(self) -> Tensor:
        pairs = torch.stack([self.keys // len(self.backoff), self.keys % len(self.backoff)])
        shape = len(self.spill), len(self.backoff)
        return torch.sparse_coo_tensor(
            pairs, self.own, shape, device=pairs.device, is_coalesced=True, check_invariants=False
        )
