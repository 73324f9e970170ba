import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from tests.support import chain_rows, close, table_of
from torchtt import DimensionTree, TreeDensity, bases, fit_l2, fit_likelihood
from torchtt.lightning import DensityDataModule, DensityModule

pytestmark = pytest.mark.filterwarnings("ignore::Warning:pytorch_lightning")
X = chain_rows(1000, 4)[0]
CATEGORIES = [bases.Categorical(3)] * 4


def trainer(folder, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return pl.Trainer(**{"logger": False, "default_root_dir": folder, "max_epochs": 200, **quiet, **options})


@pytest.mark.parametrize("method", ["l2", "em", "gradient"])
def test_logs_checkpoints_and_resuming(tmp_path, method):
    options, data = {"max_steps": 3, "seed": 1}, DensityDataModule(X, names=["a", "b", r"$\oops$", "d"])
    direct = fit_l2(X, **options) if method == "l2" else fit_likelihood(X, method=method, **options)
    first, logger = DensityModule(method, CATEGORIES, **options), TensorBoardLogger(tmp_path)
    checkpoints = ModelCheckpoint(tmp_path, monitor="val_risk", save_last=True)
    trainer(tmp_path, max_epochs=2, logger=logger, callbacks=[checkpoints]).fit(first, datamodule=data)

    events = EventAccumulator(logger.log_dir).Reload()
    for tag, field in [("train_risk", "train_risk"), ("val_risk", "validation_risk"), ("complexity", "complexity")]:
        close(
            [event.value for event in events.Scalars(tag)],
            [getattr(record, field) for record in direct.history[:2]],
            1e-6,
        )
    assert [event.value for event in events.Scalars("rank/0")] == [record.rank_list[0] for record in direct.history[:2]]
    assert events.Images("tree")[0].width > 100

    loaded = DensityModule.load_from_checkpoint(checkpoints.last_model_path, weights_only=True)
    close(loaded(X[:5]), first.model.log_prob(X[:5]))
    resumed = trainer(tmp_path, enable_checkpointing=False)
    resumed.fit(loaded, datamodule=data, ckpt_path=checkpoints.last_model_path)
    assert resumed.global_step == len(direct.history) and loaded.model.history == direct.history
    close(table_of(loaded.model), table_of(direct), 0)


def test_early_stopping_and_plain_arguments(tmp_path):
    np.save(tmp_path / "x.npy", X)
    tree = DimensionTree.linear(4)
    module = DensityModule(tree=tree, ranks=dict.fromkeys(tree.nodes[:-1], 2), tolerance=0, dtype=torch.float32)
    stopper = trainer(tmp_path, callbacks=[EarlyStopping("val_risk", min_delta=1, patience=2)])
    stopper.fit(module, datamodule=DensityDataModule(tmp_path / "x.npy", validation=X[:50]))
    assert stopper.global_step == 3 and not module.learner.done
    assert DensityModule.load_from_checkpoint(stopper.checkpoint_callback.best_model_path).arguments == module.arguments


@pytest.mark.parametrize("components", [1, 2])
def test_early_stopping_waits_while_the_curve_restarts(tmp_path, components):
    module = DensityModule("em", components=components, max_steps=8)
    stopper = trainer(tmp_path, enable_checkpointing=False, callbacks=[EarlyStopping("val_risk", 1, patience=1)])
    stopper.fit(module, datamodule=DensityDataModule(X))
    stages = [record.stage for record in fit_likelihood(X, components=components, max_steps=8).history]
    assert stopper.global_step == (stages.count("search") + 1 if components == 1 else len(stages))
    assert stages.count("search") > 6 and len(module.model.terms()) == components


def test_a_density_inside_a_larger_module(tmp_path):
    class Encoded(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.shift = torch.nn.Parameter(torch.zeros(2))
            self.prior = TreeDensity.random([bases.Spline(-3, 3, 5)] * 2)

        def training_step(self, batch):
            return -self.prior(batch + self.shift).mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    x = 5 + 0.5 * torch.randn(256, 2, generator=torch.Generator().manual_seed(0))
    module, fitter = Encoded(), trainer(tmp_path, max_epochs=10)
    before = module.training_step(x)
    fitter.fit(module, DataLoader(x, 32))
    assert (module.shift < -1).all() and module.training_step(x) < before - 3
    close(Encoded.load_from_checkpoint(fitter.checkpoint_callback.best_model_path).prior(x), module.prior(x))
