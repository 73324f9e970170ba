"""Tree tensor networks: node modules, their folded contraction, the paper's algebra and changes of tree."""

from torchtt.network.messages import Message
from torchtt.network.nodes import DenseNode, FactorisedNode
from torchtt.network.search import TreeSearch
from torchtt.network.tensor import TreeTensor

__all__ = ["DenseNode", "FactorisedNode", "Message", "TreeSearch", "TreeTensor"]
