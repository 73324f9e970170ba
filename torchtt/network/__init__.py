"""Tree tensor networks: node modules, contraction, algebra and changes of tree."""

from torchtt.network.nodes import DenseNode, FactorisedNode
from torchtt.network.search import TreeSearch
from torchtt.network.tensor import TreeTensor

__all__ = ["DenseNode", "FactorisedNode", "TreeSearch", "TreeTensor"]
