"""Write the fixtures in ``format1/``. Run it with commit 7e98a2e first on the path, and never with later code.

git archive 7e98a2e --prefix=released/ | tar -x
PYTHONPATH=released python tests/released/write_format1.py tests/released/format1
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch

import torchtt
from torchtt import ConditionalDensity, Mixture, TreeDensity, bases
from torchtt.learn import L2Learner, LikelihoodLearner
from torchtt.lightning import DensityDataModule, DensityModule

METHODS = {"l2": {"max_rank": 3}, "em": {"max_rank": 4, "components": 2}, "gradient": {"ranks": 2}}


def rows():
    return np.random.default_rng(0).normal(size=(300, 3)).cumsum(1)


def layer(seed):
    chosen = [bases.Spline(-2, 3, knots=4), bases.Categorical(3), bases.Spline(0, 1, [0.2, 0.5], atoms=[0.0])]
    return TreeDensity.random(chosen, ranks=3, seed=seed)


def head(seed):
    return ConditionalDensity(layer(seed), context_features=4, seed=seed)


def with_block(seed):
    generator = torch.Generator().manual_seed(seed)
    means, factors = torch.randn(3, 2, generator=generator), 0.3 * torch.randn(3, 2, 2, generator=generator)
    block = bases.GaussianBlock([([-2, 0, 3], [-3, 0, 3]), ([0, 0.4, 1], [-2, 0, 1])], means, factors)
    return TreeDensity.random([block, bases.Categorical(3), block], tree=((0, 2), 1), ranks=2, seed=seed)


def mixture(seed):
    return Mixture([layer(seed), with_block(seed)], [1 + seed, 2])


MODULES = {"layer": layer, "head": head, "block": with_block, "mixture": mixture}


def write_state_dicts(folder):
    x = torch.tensor([[0.3, 1, 0.4], [-2.5, 0, 0.0], [1.0, 2, 1.7], [0.1, torch.nan, torch.nan]])
    context = torch.linspace(-1, 1, 16).view(4, 4)
    for name, make in MODULES.items():
        module = make(seed=1)
        density = module(context, validate_args=False) if name == "head" else module
        saved = {"state_dict": module.state_dict(), "x": x, "context": context}
        torch.save(saved | {"log_prob": density.log_prob(x).detach()}, folder / f"{name}.state_dict.pt")
    torch.save({name: make(seed=1) for name, make in MODULES.items()}, folder / "whole_modules.pt")


def write_checkpoints(folder):
    """Each Lightning checkpoint and each fit's own checkpoint, with the log-densities of its best model."""
    x, expected = rows(), {}
    for method, options in METHODS.items():
        for stage, epochs in (("unfinished", 3), ("finished", -1)):
            module = DensityModule(method, max_steps=8, **options)
            quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
            with tempfile.TemporaryDirectory() as scratch:
                trainer = pl.Trainer(accelerator="cpu", max_epochs=epochs, default_root_dir=scratch, **quiet)
                trainer.fit(module, datamodule=DensityDataModule(x))
                trainer.save_checkpoint(folder / f"{method}.{stage}.ckpt")
            expected[f"{method}.{stage}.ckpt"] = module.model.log_prob(x[:8]).detach()
        if method == "l2":
            learner = L2Learner(x, max_steps=8, **options)
        else:
            learner = LikelihoodLearner(x, method=method, max_steps=8, **options)
        for _ in range(3):
            learner.step()
        torch.save(learner.state_dict(), folder / f"{method}.unfinished.fit")
        expected[f"{method}.unfinished.fit"] = learner.model().log_prob(x[:8]).detach()
    torch.save(expected, folder / "expected.pt")


if __name__ == "__main__":
    assert not hasattr(torchtt, "DensityLayer"), "this is not the release"
    write_state_dicts(Path(sys.argv[1]))
    write_checkpoints(Path(sys.argv[1]))
