"""Exponential tilts: how a context reweights a non-negative network, row by row.

As in a conditional random field, the context adds a logit to each function of each leaf, and to the states of some
nodes. One more contraction then normalises the product exactly.

References:
    Lafferty, McCallum and Pereira (2001), Conditional random fields.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class TiltLayout:
    """Where the logits of each leaf and node start among all the logits.

    Attributes:
        functions: For every leaf, those of its functions.
        states: For some nodes, those of the states on the edge above.
        shapes: The shapes of the cores.
    """

    functions: Sequence[int]
    states: Mapping[int, int]
    shapes: Sequence[Sequence[int]]


@dataclass(frozen=True)
class Tilts:
    """The logits (T, n) of n rows, and their layout. Factors have a largest entry of 1 in each row."""

    logits: Tensor
    layout: TiltLayout

    def _relative(self, places: Tensor, dtype: torch.dtype) -> Tensor:
        logits = self.logits.index_select(0, places.flatten()).view(*places.shape, -1)
        # The product of two factors stays a normal number, so no context is too large.
        floor = math.log(torch.finfo(dtype).tiny) / 2
        return (logits - logits.detach().amax(1, keepdim=True)).clamp_min(floor).to(dtype)

    def on_functions(self, leaves: Sequence[int], dtype: torch.dtype) -> Tensor:
        """The factors (G, N, n) on the functions of leaves of one size."""
        starts = torch.tensor([self.layout.functions[leaf] for leaf in leaves], device=self.logits.device)
        offsets = torch.arange(self.layout.shapes[leaves[0]][0], device=starts.device)
        return self._relative(starts[:, None] + offsets, dtype).exp()

    def logs_on_states(self, nodes: Sequence[int], rank: int, dtype: torch.dtype) -> Tensor:
        """The logs (G, rank, n) of the factors on some nodes' states. Where there are none, the first logit repeats."""
        device = self.logits.device
        starts = torch.tensor([self.layout.states.get(node, 0) for node in nodes], device=device)
        counts = [self.layout.shapes[node][-1] if node in self.layout.states else 0 for node in nodes]
        offsets = torch.arange(rank, device=device)
        return self._relative(
            starts[:, None] + offsets * (offsets < torch.tensor(counts, device=device)[:, None]), dtype
        )

    def on_states(self, nodes: Sequence[int], dtype: torch.dtype) -> Tensor | None:
        """The factors (G, r, n) on the states of nodes of one rank, or None if none of them has any."""
        if not any(node in self.layout.states for node in nodes):
            return None
        return self.logs_on_states(nodes, self.layout.shapes[nodes[0]][-1], dtype).exp()
