"""One fit of ``torchtt run`` under a Lightning trainer: its folder, its signals and its errors."""

from __future__ import annotations

import logging
import signal
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from torchtt.density.storage import save
from torchtt.learn.checkpoints import read_checkpoint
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
        except SIGTERMException:
            pass
        except SystemExit as stop:
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            _keep_unfinished(module, trainer, folder)
            signal.signal(signal.SIGINT, on_ctrl_c)  # Lightning has switched it off
            raise KeyboardInterrupt from None
    if trainer.received_sigterm:
        _keep_unfinished(module, trainer, folder)
        raise SystemExit(128 + signal.SIGTERM)
    return trainer


def _trainer(folder: Path, settings: Mapping[str, Any]) -> pl.Trainer:
    logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    checkpoints = ModelCheckpoint(folder, _CHECKPOINT, enable_version_counter=False)
    try:
        return pl.Trainer(logger=logger, callbacks=[checkpoints], **{**_TRAINER_DEFAULTS, **settings})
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
