"""Densities as layers of a deep network."""

from torchtt.layer.conditional import ConditionalDensity
from torchtt.layer.density_layer import DensityLayer
from torchtt.layer.distribution import LayerDistribution

__all__ = ["ConditionalDensity", "DensityLayer", "LayerDistribution"]
