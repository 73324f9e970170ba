"""The learners under a stock Lightning ``Trainer``."""

from torchtt.lightning.module import DensityDataModule, DensityModule

__all__ = ["DensityDataModule", "DensityModule"]
