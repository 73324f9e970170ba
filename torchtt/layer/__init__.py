"""Densities as layers of a deep network."""

from torchtt.layer.conditional import ConditionalDensity

__all__ = ["ConditionalDensity"]
