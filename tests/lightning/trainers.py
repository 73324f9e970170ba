"""Quiet trainers, and the fit function that each method of a DensityModule must agree with."""

from functools import partial

import pytorch_lightning as pl

from torchtt import fit_l2, fit_likelihood

FITS = {"l2": fit_l2, "em": fit_likelihood, "gradient": partial(fit_likelihood, method="gradient")}


def trainer(folder, package=pl, **options):
    quiet = {
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": "callbacks" in options,
    }
    defaults = {"accelerator": "cpu", "logger": False, "default_root_dir": folder, "max_epochs": 500}
    return package.Trainer(**{**quiet, **defaults, **options})
