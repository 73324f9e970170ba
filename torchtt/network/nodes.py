"""The modules that hold a network's tensors."""

from __future__ import annotations

import torch
from torch import Tensor, nn

# Stands for log 0: its softmax is exactly 0, and unlike -inf it survives weight decay.
_LOG_ZERO = -1e4


class DenseNode(nn.Module):
    """A tensor with one axis for each child (a leaf: for its basis) and a last axis towards the parent.

    A non-negative node stores logits. Its core is their softmax over all axes but the last, so the network is
    a normalised density whatever an optimiser does to ``weight``.
    """

    def __init__(self, core: Tensor, nonnegative: bool = False) -> None:
        super().__init__()
        self.nonnegative = nonnegative
        weight = core.detach().log().clamp_min(_LOG_ZERO) if nonnegative else core.detach()
        self.weight = nn.Parameter(weight.clone(memory_format=torch.contiguous_format))

    def forward(self) -> Tensor:
        """The node's core."""
        if not self.nonnegative:
            return self.weight
        return self.weight.reshape(-1, self.weight.shape[-1]).softmax(0).view(self.weight.shape)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.weight.shape)}, nonnegative={self.nonnegative}"


class FactorisedNode(DenseNode):
    """One matrix, applied to the entrywise product of the children's messages: r² numbers at any arity."""
