"""A multi-label head that learns the tree of its labels under Lightning, beside sigmoids and a classifier chain.

python -m experiments.examples.labels --config configs/labels.yaml --data DATA
"""

import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from experiments import common, labels
from experiments.examples import training
from torchtt import DensityLayer
from torchtt.bases import Categorical
from torchtt.lightning import AdaptStructure, DensityMonitor


@dataclass
class Settings(training.Settings):
    """The settings of the three networks.

    Args:
        data: The folder of data sets; see docs/benchmarks.md.
        name: The set: yeast, scene, enron or bibtex.
        adapt_after: The epochs after which the layer adapts; by default 1, 2, 4, 8 and so on.
    """

    data: Path = Path("data")
    name: str = "yeast"
    adapt_after: list[int] | None = None


class Tagger(pl.LightningModule):
    """A network whose head is a `DensityLayer` or one of its peers."""

    def __init__(self, inputs: int, head: nn.Module, rate: float) -> None:
        super().__init__()
        self.body, self.head, self.rate = labels.body(inputs), head, rate

    def loss(self, inputs: Tensor, targets: Tensor) -> Tensor:
        features = self.body(inputs)
        if isinstance(self.head, DensityLayer):
            return -self.head(features).log_prob(targets).mean()
        return -self.head(features, targets).mean()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.loss(*batch)

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("loss/validation", self.loss(*batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), self.rate, weight_decay=labels.WEIGHT_DECAY)


def train(tagger: Tagger, name: str, splits: labels.Splits, settings: Settings, callbacks: list[pl.Callback]) -> None:
    """Leave the network as it was after the epoch that is best on the validation rows."""
    rows = DataLoader(TensorDataset(*splits["train"]), settings.batch_size, shuffle=True)
    validation = DataLoader([splits["valid"]], batch_size=None)
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor="loss/validation", save_weights_only=True)
        trainer = pl.Trainer(
            accelerator="cpu",
            max_epochs=settings.epochs,
            logger=TensorBoardLogger(settings.output, f"{settings.name}/{name}", default_hp_metric=False),
            callbacks=[*callbacks, best],
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(tagger, rows, validation)
        # The layer takes on the structure that it had in that epoch.
        tagger.load_state_dict(torch.load(best.best_model_path)["state_dict"])


def main() -> None:
    settings = training.read_settings(Settings)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    splits = labels.load(settings.data, settings.name, settings.seed)
    inputs, count = (part.shape[1] for part in splits["train"])
    # The files do not name their labels.
    names = [f"y{label}" for label in range(count)]
    heads = {
        "sigmoids": lambda: labels.Sigmoids(count),
        "chain": lambda: labels.Chain(count),
        "layer": lambda: DensityLayer([Categorical(2)] * count, labels.BODY_FEATURES),
    }
    results = []
    for name, make_head in heads.items():
        torch.manual_seed(settings.seed)
        tagger = Tagger(inputs, make_head(), settings.rate)
        callbacks = [AdaptStructure(settings.adapt_after), DensityMonitor(names=names)] if name == "layer" else []
        seconds = common.timed(train, tagger, name, splits, settings, callbacks)[1]
        with torch.no_grad():
            results.append([name, f"{tagger.eval().loss(*splits['test']):.3f}", f"{seconds:.0f}"])
    common.print_table(["head", f"test loss on {settings.name}", "seconds"], results)
    print(f"\nTo see the tree: tensorboard --logdir {settings.output}")


if __name__ == "__main__":
    main()
