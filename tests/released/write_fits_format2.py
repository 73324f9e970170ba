"""Write the fits in ``fits2/``. Run it with commit 12c4980 first on the path, never with later code.

git archive 12c4980 --prefix=released/ | tar -x
PYTHONPATH=released python tests/released/write_fits_format2.py tests/released/fits2
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch

import torchtt
from torchtt.learn import LikelihoodLearner
from torchtt.lightning import DensityDataModule, DensityModule


def categories():
    rng = np.random.default_rng(0)
    is_shared = rng.random((300, 4)) < 0.7
    return np.where(is_shared, rng.integers(2, size=(300, 1)), rng.integers([2, 4, 3, 2], size=(300, 4)))


def reals():
    return np.random.default_rng(0).normal(size=(300, 3)).cumsum(1)


# For each fixture: the rows, the options, and the stage in which it stops after so many steps of that stage.
FITS = {
    "search": (categories, {}, "search", 4),
    "train": (categories, {}, "train", 2),
    "second_component": (categories, {"components": 2, "max_steps": 2}, "search", 12),
    "gradient": (categories, {"method": "gradient", "ranks": 2}, "train", 1),
    "splines": (reals, {"blocks": False, "max_steps": 4}, "search", 1),
    "blocks": (reals, {"max_steps": 8}, "blocks", 2),
    "done": (categories, {"max_steps": 1}, "done", 0),
}


def write(folder):
    expected = {}
    for name, (rows, options, stage, steps) in FITS.items():
        learner = LikelihoodLearner(rows(), **options)
        while learner.stage != stage or sum(record.stage == stage for record in learner.history) < steps:
            learner.step()
        torch.save(learner.state_dict(), folder / f"{name}.fit")
        expected[name] = learner.model().log_prob(rows()[:8]).detach()
    module = DensityModule("em")
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    with tempfile.TemporaryDirectory() as scratch:
        trainer = pl.Trainer(accelerator="cpu", max_epochs=5, default_root_dir=scratch, **quiet)
        trainer.fit(module, datamodule=DensityDataModule(categories()))
        trainer.save_checkpoint(folder / "search.ckpt")
    expected["lightning"] = module.model.log_prob(categories()[:8]).detach()
    torch.save(expected, folder / "expected.pt")


if __name__ == "__main__":
    assert hasattr(torchtt, "DensityLayer") and not hasattr(torchtt.bases, "Ordinal"), "this is not the release"
    write(Path(sys.argv[1]))
