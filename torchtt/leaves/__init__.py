"""The modules at the foot of a network, one kind a file. Each owns everything about its variables.

A basis in ``bases`` becomes the kind of `BasisLeaf` that suits it. A `Leaf` of your own is listed there as it is.
"""

from torchtt.bases.base import Moments
from torchtt.bases.features import DenseFeatures
from torchtt.leaves.base import Leaf, LeafEM
from torchtt.leaves.basis import BasisLeaf
from torchtt.leaves.categorical import CategoricalLeaf
from torchtt.leaves.count_tree import CountTree
from torchtt.leaves.gaussian import GaussianBlock
from torchtt.leaves.orthonormal import OrthonormalLeaf
from torchtt.leaves.sparse_table import SparseTable
from torchtt.leaves.spline import SplineLeaf

__all__ = [
    "BasisLeaf",
    "CategoricalLeaf",
    "CountTree",
    "DenseFeatures",
    "GaussianBlock",
    "Leaf",
    "LeafEM",
    "Moments",
    "OrthonormalLeaf",
    "SparseTable",
    "SplineLeaf",
]
