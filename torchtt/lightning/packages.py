"""Base classes that work under the ``Trainer`` of ``pytorch_lightning`` and under that of ``lightning.pytorch``.

The two packages are copies of each other, and each trainer refuses the other's classes. So when both are installed,
a class here derives from both, and each inherited method comes from the package of the trainer that is in use.
"""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pytorch_lightning
from pytorch_lightning.utilities.rank_zero import rank_zero_module


def _installed() -> list[ModuleType]:
    # Both packages print through the logger of the one imported last. This import must not make that choice.
    logger = rank_zero_module.log
    try:
        return [pytorch_lightning, importlib.import_module("lightning.pytorch")]
    except ImportError:
        return [pytorch_lightning]
    finally:
        rank_zero_module.log = logger


_PACKAGES = _installed()
TENSORBOARD_LOGGERS = tuple(package.loggers.TensorBoardLogger for package in _PACKAGES)
SWA_CALLBACKS = tuple(package.callbacks.StochasticWeightAveraging for package in _PACKAGES)


class _TrainersMethod:
    """A method of which each package has its own copy.

    A trainer skips a hook whose code is its own package's default, so the other package's copy would not do.
    """

    def __init__(self, default: Callable[..., Any], unified: Callable[..., Any]) -> None:
        self.default, self.unified = default, unified

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        # A module keeps its trainer as _trainer, and a data module as trainer.
        attributes = getattr(instance, "__dict__", {})
        trainer = attributes.get("_trainer") or attributes.get("trainer")
        method = self.unified if isinstance(trainer, _PACKAGES[-1].Trainer) else self.default
        return method.__get__(instance, owner)


def _joined(name: str) -> type:
    """A class that derives from the class of this name in each installed package."""
    parents = tuple(getattr(package, name) for package in _PACKAGES)
    namespace: dict[str, Any] = {"__module__": __name__}
    for attribute in dir(parents[0]):
        default, unified = (inspect.getattr_static(parent, attribute, None) for parent in (parents[0], parents[-1]))
        is_copied = inspect.isfunction(default) and inspect.isfunction(unified) and default is not unified
        # Special methods call super(), and so must run once in each package.
        if is_copied and not attribute.startswith("__"):
            namespace[attribute] = _TrainersMethod(default, unified)
    return type(name, parents, namespace)


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
else:
    Callback = _joined("Callback")
    LightningDataModule = _joined("LightningDataModule")
    LightningModule = _joined("LightningModule")

__all__ = ["SWA_CALLBACKS", "TENSORBOARD_LOGGERS", "Callback", "LightningDataModule", "LightningModule"]
