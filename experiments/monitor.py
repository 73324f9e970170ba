"""The share of the training time that DensityMonitor takes with its defaults, and logs to look at in TensorBoard."""

import logging
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchtt
from experiments.common import arguments, print_table, timed
from torchtt import problems
from torchtt.lightning import DensityDataModule, DensityModule, DensityMonitor

PIXELS, HIDDEN = 64, 256
Case = tuple[pl.LightningModule, Any]


class VAE(pl.LightningModule):
    """A variational autoencoder of 8 x 8 digits whose prior is learned."""

    def __init__(self, prior: nn.Module, codes: int) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(PIXELS, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 2 * codes))
        self.decoder = nn.Sequential(nn.Linear(codes, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, PIXELS))
        self.prior = prior

    def training_step(self, x: Tensor) -> Tensor:
        mean, log_deviation = self.encoder(x).chunk(2, -1)
        posterior = torch.distributions.Normal(mean, log_deviation.exp())
        z = posterior.rsample()
        law = self.prior if isinstance(self.prior, torchtt.Density) else self.prior()
        error = 50 * (self.decoder(z) - x).square().sum(-1)
        loss = (error + posterior.log_prob(z).sum(-1) - law.log_prob(z)).mean()
        self.log("loss", loss)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([{"params": self.prior.parameters(), "lr": 0.02}, {"params": self._networks()}], 2e-3)

    def _networks(self) -> list[nn.Parameter]:
        return [*self.encoder.parameters(), *self.decoder.parameters()]


def vae(codes: int, layer: bool = False) -> Case:
    if layer:
        prior: nn.Module = torchtt.DensityLayer(codes)
    else:
        prior = torchtt.TreeDensity.random([torchtt.bases.Spline(-4, 4)] * codes)
    digits = torch.tensor(load_digits().data / 16, dtype=torch.float32)
    return VAE(prior, codes), DataLoader(digits, batch_size=128, shuffle=True)


def fit(problem: str, rows: int, method: str, **options: Any) -> Case:
    return DensityModule(method, **options), DensityDataModule(problems.make(problem, 0).sample(rows, 0))


CASES: dict[str, Callable[[], Case]] = {
    "vae-8": lambda: vae(8),
    "vae-64": lambda: vae(64),
    "vae-layer": lambda: vae(16, layer=True),
    "l2": lambda: fit("groups", 100_000, "l2"),
    "em": lambda: fit("graphical", 30_000, "em"),
    "mixture": lambda: fit("band", 10_000, "em", components=4),
}


def measure(names: list[str], folder: Path, steps: int) -> Iterator[list[Any]]:
    for name in names:
        module, data = CASES[name]()
        monitor, logger = DensityMonitor(), TensorBoardLogger(folder, name, default_hp_metric=False)
        quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = pl.Trainer(accelerator="cpu", max_steps=steps, logger=logger, callbacks=[monitor], **quiet)
        start = time.perf_counter()
        seconds = timed(trainer.fit, module, data)[1]
        # The monitor reads the wall clock, so its share is taken of the wall time too.
        share = monitor.seconds / (time.perf_counter() - start)
        yield [name, trainer.global_step, f"{seconds:.1f}", f"{share:.1%}"]


def main() -> None:
    options = arguments(__doc__, list(CASES), steps=800, logs="")
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    torch.manual_seed(options.seed)
    with tempfile.TemporaryDirectory() as scratch:
        rows = measure(options.only, Path(options.logs or scratch), options.steps)
        print_table(["case", "steps", "seconds", "monitor's share"], rows)


if __name__ == "__main__":
    main()
