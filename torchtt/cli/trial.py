"""One fit of ``torchtt run`` under a Lightning trainer: its folder, its signals and its errors."""

from __future__ import annotations

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchtt.density.storage import save
from torchtt.learn.checkpoints import read_checkpoint, write_checkpoint
from torchtt.lightning import DensityDataModule, DensityModule

MODEL = "model.safetensors"
_CHECKPOINT = "latest"
_TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "max_epochs": -1,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "log_every_n_steps": 1,
}


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as an exception that the trainer handles as it does Ctrl-C."""


class _StopOnSigterm(pl.Callback):
    """Lightning's own handler waits for the step to end, and with two devices it garbles the learner's exchanges."""

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # The trainer puts the earlier handler back when it ends. Only the main thread may set one.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._stop)

    def _stop(self, *_: Any) -> None:
        raise _Terminated


class _AtomicCheckpoints(TorchCheckpointIO):
    """A signal must not leave half a file in place of the only checkpoint."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_checkpoint(path, checkpoint)


def train(module: DensityModule, data: DensityDataModule, folder: Path, settings: Mapping[str, Any]) -> pl.Trainer:
    """Fit the module, going on from the folder's checkpoint if there is one.

    A signal leaves the best model so far in the folder. Ctrl-C then raises ``KeyboardInterrupt``, and SIGTERM exits
    with 143. Lightning itself would exit with 1 and with 0.
    """
    for package in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch"):
        logging.getLogger(package).setLevel(logging.WARNING)
    latest = folder / f"{_CHECKPOINT}.ckpt"
    resumes = latest.exists()
    if resumes:
        read_checkpoint(latest, "state_dict")
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        trainer = _trainer(folder, settings)
        try:
            trainer.fit(module, datamodule=data, ckpt_path=latest if resumes else None)
        except MisconfigurationException as error:
            raise _bad_setting(error) from None
        except SystemExit as stop:
            _keep_unfinished(module, trainer, folder)
            signal.signal(signal.SIGINT, on_ctrl_c)  # Lightning has switched it off
            if trainer.received_sigterm or isinstance(stop.__context__, _Terminated):
                raise SystemExit(128 + signal.SIGTERM) from None
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    return trainer


def _trainer(folder: Path, settings: Mapping[str, Any]) -> pl.Trainer:
    logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    callbacks = [ModelCheckpoint(folder, _CHECKPOINT, enable_version_counter=False), _StopOnSigterm()]
    settings = {**_TRAINER_DEFAULTS, **settings}
    try:
        return pl.Trainer(logger=logger, callbacks=callbacks, plugins=[_AtomicCheckpoints()], **settings)
    except Exception as error:  # the trainer refuses settings with errors of many kinds
        raise _bad_setting(error) from None


def _bad_setting(error: Exception) -> ValueError:
    return ValueError(f"bad trainer setting: {' '.join(str(error).split())}")


def _keep_unfinished(module: DensityModule, trainer: pl.Trainer, folder: Path) -> None:
    if trainer.is_global_zero and module.learner is not None and module.learner.steps:
        save(module.model, folder / MODEL)
        print(
            f"torchtt: stopped after {module.learner.steps} steps; {folder / MODEL} holds the best model so far, "
            "and the same command goes on",
            file=sys.stderr,
        )
