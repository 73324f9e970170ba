"""Densities as layers of a deep network."""

from torchtt._support.moved import MOVED_MODULES
from torchtt.density import DensityDistribution
from torchtt.layer.adaptation import Adaptation
from torchtt.layer.conditional import ConditionalDensity
from torchtt.layer.density_layer import DensityLayer

LayerDistribution = DensityDistribution

__all__ = ["Adaptation", "ConditionalDensity", "DensityLayer", "LayerDistribution"]

# A pickle of a whole layer of format 2 names classes in these modules.
for _name in ("components", "listed", "narrow_laws", "online", "parameters", "running", "shared_laws", "wide_laws"):
    MOVED_MODULES[f"{__name__}.{_name}"] = f"{__name__}.format2"
