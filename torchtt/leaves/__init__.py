"""The modules at the foot of a network, one kind a file. Each owns everything about its variables."""

from torchtt.leaves.base import Leaf, LeafEM

__all__ = ["Leaf", "LeafEM"]
