"""The released name of `DensityDistribution` among the layers."""

from torchtt.density import DensityDistribution as LayerDistribution

__all__ = ["LayerDistribution"]
