"""The algebra of the laws in a Gaussian block: densities, gaps, integrals and EM. Rows run along the last axis."""

from torchtt.leaves.normal.gaps import Conditioned, masked_regression
from torchtt.leaves.normal.laws import Laws, scale_terms
from torchtt.leaves.normal.line import NormalMixtureLaw
from torchtt.leaves.normal.patterns import Patterns
from torchtt.leaves.normal.statistics import Shrinkage, Statistics

__all__ = [
    "Conditioned",
    "Laws",
    "NormalMixtureLaw",
    "Patterns",
    "Shrinkage",
    "Statistics",
    "masked_regression",
    "scale_terms",
]
