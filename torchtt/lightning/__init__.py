"""The learners under a stock Lightning ``Trainer``, and callbacks that adapt and show any module's densities."""

from torchtt.lightning.adaptation import AdaptStructure
from torchtt.lightning.data import DensityDataModule
from torchtt.lightning.module import DensityModule
from torchtt.lightning.monitor import DensityMonitor

__all__ = ["AdaptStructure", "DensityDataModule", "DensityModule", "DensityMonitor"]
