"""The learners under a stock Lightning ``Trainer``, and TensorBoard logs for any module that holds a density."""

from torchtt.lightning.data import DensityDataModule
from torchtt.lightning.module import DensityModule
from torchtt.lightning.monitor import DensityMonitor

__all__ = ["DensityDataModule", "DensityModule", "DensityMonitor"]
