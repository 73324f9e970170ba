"""Densities as layers of a deep network."""

from torchtt.density import DensityDistribution
from torchtt.layer.adaptation import AdaptationReport
from torchtt.layer.conditional import ConditionalDensity
from torchtt.layer.density_layer import DensityLayer

LayerDistribution = DensityDistribution

__all__ = ["AdaptationReport", "ConditionalDensity", "DensityLayer", "LayerDistribution"]
