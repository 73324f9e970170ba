"""Write ``format2/layers.pt``. Run it with commit 12c4980 first on the path, and never with later code.

git archive 12c4980 --prefix=released/ | tar -x
PYTHONPATH=released python tests/released/write_format2_layers.py tests/released/format2
"""

import copy
import sys
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from torchtt import DensityLayer
from torchtt.bases import Categorical, Spline

MIXED = [Categorical(3), 2, Spline(-2, 2, 3), None]
LABELS = [Categorical(2)] * 5 + [Categorical(3)]
# The features and the number of context features.
KINDS = {
    "real": (3, 0),
    "mixed": (MIXED, 0),
    "labels": (LABELS, 0),
    "one spline": ([Spline(-2, 2, 3)], 0),
    "narrow head": (3, 2),
    "wide head": (17, 2),
    "mixed head": (MIXED, 2),
    "labels head": (LABELS, 2),
    "one class head": ([Categorical(4)], 2),
}


def build(kind, seed):
    return DensityLayer(*KINDS[kind], components=3, hidden_features=[4], seed=seed)


def step(layer, optimiser, x, c):
    optimiser.zero_grad()
    (-layer(c).log_prob(x).mean()).backward()
    optimiser.step()


class Head(pl.LightningModule):
    def __init__(self, seed=0):
        super().__init__()
        self.head = build("mixed head", seed)

    def training_step(self, batch):
        return -self.head(batch[1]).log_prob(batch[0]).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


def fit(module, x, c, epochs, checkpoint=None):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
    trainer = pl.Trainer(accelerator="cpu", logger=False, max_epochs=epochs, **quiet)
    trainer.fit(module, DataLoader(TensorDataset(x, c), len(x)), ckpt_path=checkpoint)
    return trainer


def record(kind):
    """A trained layer, its optimiser, and its scores now, after two more steps, and after an update."""
    layer = build(kind, 0)
    c = 30 + 20 * torch.randn(40, 2) if layer.context else None
    source = build(kind, 1).eval()
    x = source(None if c is None else c / 20).expand((40,)).sample()
    is_real = torch.tensor(
        [basis.size == 3 and not basis.discrete for basis in source.density(c if c is None else c[0]).bases]
    )
    x = torch.where(is_real, 500 + 40 * x, x).masked_fill(torch.rand(x.shape) < 0.1, torch.nan)
    optimiser = torch.optim.Adam(layer.parameters(), 0.02)
    if c is None:
        layer.update(x)
    for _ in range(8):
        step(layer, optimiser, x, c)
    found = {"x": x, "c": c, "state_dict": layer.state_dict(), "optimiser": optimiser.state_dict(), "module": layer}
    found = copy.deepcopy(found) | {"log_prob": layer(c).log_prob(x).detach(), "mean": layer(c).mean.detach()}
    for _ in range(2):
        step(layer, optimiser, x, c)
    found["after steps"] = layer(c).log_prob(x).detach()
    if c is None:
        layer.update(x)
        found["after update"] = layer(c).log_prob(x).detach()
    return found


if __name__ == "__main__":
    assert not hasattr(DensityLayer, "adapt"), "this is not the release"
    torch.manual_seed(0)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    records = {kind: record(kind) for kind in KINDS}
    torch.save({kind: found.pop("module") for kind, found in records.items()}, folder / "whole_layers.pt")
    x, c = (records["mixed head"][name] for name in "xc")
    fit(Head(), x, c, 4).save_checkpoint(folder / "head.ckpt")
    fit(module := Head(), x, c, 6)
    records["lightning"] = {"x": x, "c": c, "log_prob": module.head(c).log_prob(x).detach()}
    torch.save(records, folder / "layers.pt")
