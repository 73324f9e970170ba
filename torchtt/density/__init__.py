"""Densities on tree tensor networks: queries, sampling, mixtures, the conditional layer and storage."""

from torchtt.density.base import Density
from torchtt.density.conditional import ConditionalDensity
from torchtt.density.mixture import Mixture
from torchtt.density.tree_density import TreeDensity

__all__ = ["ConditionalDensity", "Density", "Mixture", "TreeDensity"]
