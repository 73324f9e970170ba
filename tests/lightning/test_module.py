import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins import MixedPrecision
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from tests.lightning.trainers import FITS, trainer
from tests.released.write_format1 import METHODS, rows
from tests.support import chain_rows, close, table_of
from torchtt import DimensionTree, TreeDensity, bases, fit_l2, fit_likelihood
from torchtt.lightning import DensityDataModule, DensityModule

pytestmark = pytest.mark.filterwarnings("ignore::Warning:pytorch_lightning")
X = chain_rows(1000, 4)[0]
RELEASED = Path(__file__).parents[1] / "released" / "format1"
CATEGORIES = [bases.Categorical(3)] * 4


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


def test_early_stopping_waits_although_val_risk_is_a_true_risk(tmp_path):
    logged = []

    class Noting(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            logged.append(trainer.callback_metrics["val_risk"].item())

    module, callback = DensityModule("em", components=2, max_steps=3), EarlyStopping("val_risk", patience=1)
    trainer(tmp_path, callbacks=[callback, Noting()]).fit(module, datamodule=DensityDataModule(X))
    assert module.learner.done and callback.stopped_epoch == 0
    risks = [np.inf if record.validation_risk is None else record.validation_risk for record in module.model.history]
    assert logged == np.minimum.accumulate(risks).tolist() and logged[-1] == logged[-2]


@pytest.mark.parametrize("components", [1, 2])
def test_early_stopping_waits_while_the_curve_restarts(tmp_path, components):
    module = DensityModule("em", components=components, max_steps=8)
    stopper = trainer(tmp_path, enable_checkpointing=False, callbacks=[EarlyStopping("val_risk", 1, patience=1)])
    stopper.fit(module, datamodule=DensityDataModule(X))
    stages = [record.stage for record in fit_likelihood(X, components=components, max_steps=8).history]
    assert stopper.global_step == (stages.count("search") + 2 if components == 1 else len(stages))
    assert stages.count("search") > 6 and len(module.model.terms()) == components


@pytest.mark.parametrize("every", [1, 2])
def test_other_stops_stand_while_early_stopping_waits(tmp_path, every):
    class Fifth(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop |= trainer.global_step == 5

    callbacks = [EarlyStopping("val_risk", min_delta=1, patience=1), Fifth()]
    stopper = trainer(tmp_path, enable_checkpointing=False, callbacks=callbacks, check_val_every_n_epoch=every)
    stopper.fit(DensityModule("em", components=2), datamodule=DensityDataModule(X))
    assert stopper.global_step == 5 and not stopper.min_epochs


@pytest.mark.parametrize(
    ("method", "options", "validation", "saving"),
    [
        ("em", {"components": 3}, None, {"monitor": "val_risk"}),
        ("em", {"components": 2}, X[:99], {"monitor": "val_risk", "save_top_k": 2}),
        ("em", {"memory": 250_000, "passes": 2}, 0, {"monitor": "val_risk"}),
        ("l2", {}, None, {"monitor": "val_risk", "every_n_epochs": 50}),
        ("l2", {}, X[:99], {"every_n_train_steps": 50}),
    ],
)
def test_the_best_checkpoint_is_the_finished_model(tmp_path, method, options, validation, saving):
    module, checkpoints = DensityModule(method, max_steps=2, **options), ModelCheckpoint(save_last=True, **saving)
    trainer(tmp_path, callbacks=[checkpoints]).fit(module, datamodule=DensityDataModule(X, validation=validation))
    for path in (checkpoints.best_model_path, checkpoints.last_model_path):
        loaded = DensityModule.load_from_checkpoint(path)
        assert module.learner.done and loaded.model.history == module.model.history
        close(table_of(loaded.model), table_of(module.model), 0)
    assert len(list(Path(checkpoints.dirpath).iterdir())) == 1 + saving.get("save_top_k", 1)
    if "monitor" in saving:
        assert checkpoints.best_model_score == module.val_risk == checkpoints.best_k_models[checkpoints.best_model_path]


def test_val_risk_is_that_of_the_whole_model_while_a_block_trains(tmp_path):
    tied = np.random.default_rng(0).normal(size=(1000, 2)) @ [[1, 1], [0, 0.01]]
    x = np.c_[tied, X[:, :2]]
    module = DensityModule("em", [None, None, *CATEGORIES[:2]], max_steps=1)
    trainer(tmp_path).fit(module, DensityDataModule(x[:700], validation=x[700:]))
    assert isinstance(module.model.bases[0], bases.GaussianBlock)
    assert module.val_risk == pytest.approx(-module(x[700:]).mean().item(), abs=0.1)


def test_a_checkpoint_callback_that_keeps_an_earlier_fit_warns(tmp_path):
    checkpoints = ModelCheckpoint(tmp_path, monitor="val_risk")
    trainer(tmp_path, callbacks=[checkpoints]).fit(DensityModule(), datamodule=DensityDataModule(X[:, :2]))
    with pytest.warns(UserWarning, match="holds an earlier fit"):
        trainer(tmp_path, callbacks=[checkpoints]).fit(DensityModule(), datamodule=DensityDataModule(X))


@pytest.mark.parametrize("method", ["l2", "em"])
def test_a_further_fit_on_the_same_rows_ends_as_an_unbroken_one(tmp_path, method):
    options = {"seed": np.int64(1), "max_rank": np.int32(4), "max_steps": np.uint8(3)}
    module, data = DensityModule(method, **options), DensityDataModule(X)
    trainer(tmp_path, max_epochs=1).fit(module, datamodule=data)
    (fitter := trainer(tmp_path, max_epochs=1)).fit(module, datamodule=data)
    fitter.save_checkpoint(tmp_path / "two.ckpt", weights_only=True)
    loaded = DensityModule.load_from_checkpoint(tmp_path / "two.ckpt")
    assert len(loaded.model.history) == 2
    for _ in range(2):
        trainer(tmp_path).fit(loaded, datamodule=data)
        close(table_of(loaded.model), table_of(FITS[method](X, **options)), 0)


@pytest.mark.parametrize("method", ["l2", "em"])
def test_a_further_fit_on_other_rows_goes_on_from_the_model(tmp_path, method):
    first, second = np.random.default_rng(0).normal(size=(2, 1000, 3)).cumsum(2)
    module, fresh = (DensityModule(method, ranks=3, max_steps=4) for _ in range(2))
    trainer(tmp_path).fit(module, datamodule=DensityDataModule(first))
    before = module.model
    for each in (module, fresh):
        trainer(tmp_path, max_epochs=1).fit(each, datamodule=DensityDataModule(second, validation=first[:300]))
    assert module.model.history[:-1] == before.history and module.model.tree == before.tree
    assert module.val_risk < fresh.val_risk
    with pytest.raises(ValueError, match="3 variables but the rows have 2"):
        trainer(tmp_path).fit(module, datamodule=DensityDataModule(second[:, :2]))
    assert len(module.model.history) == len(before.history) + 1


def test_a_further_fit_that_cannot_go_on_says_so(tmp_path):
    module, fitter = DensityModule("em", ranks=2), trainer(tmp_path, max_epochs=2)
    fitter.fit(module, datamodule=DensityDataModule(X))
    fitter.save_checkpoint(path := tmp_path / "two.ckpt")
    with pytest.raises(ValueError, match="covers only 0 to 2"):
        trainer(tmp_path).fit(module, datamodule=DensityDataModule(X + 1))
    with pytest.raises(ValueError, match="other rows"):
        trainer(tmp_path).fit(DensityModule("em", ranks=2), datamodule=DensityDataModule(X[1:]), ckpt_path=path)
    changed = DensityModule.load_from_checkpoint(path, ranks=3)
    with pytest.warns(UserWarning, match="starts afresh"):
        trainer(tmp_path, max_epochs=1).fit(changed, datamodule=DensityDataModule(X))
    assert max(changed.model.ranks.values()) == 3

    damaged = bytearray(path.read_bytes())
    damaged[200] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged"):
        DensityModule.load_from_checkpoint(path)


def test_state_dicts_copies_and_pickles_keep_the_model(tmp_path):
    module, other = DensityModule(), DensityModule()
    trainer(tmp_path).fit(module, datamodule=DensityDataModule(X))
    other.load_state_dict({"clock": torch.zeros(())})
    torch.save(module.state_dict(), tmp_path / "state")
    other.load_state_dict(torch.load(tmp_path / "state", weights_only=True))
    for twin in (other, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        close(twin(X), module(X), 0)
        assert twin.model.diagnostics == module.model.diagnostics != {}


@pytest.mark.parametrize("method", METHODS)
def test_checkpoints_of_version_1(tmp_path, method):
    x, expected = rows(), torch.load(RELEASED / "expected.pt")
    for stage, resumes in [("finished", False), ("unfinished", True)]:
        path = RELEASED / f"{method}.{stage}.ckpt"
        module = DensityModule.load_from_checkpoint(path)
        close(module(x[:8]), expected[path.name])
        history = module.model.history
        trainer(tmp_path, max_epochs=5).fit(module, DensityDataModule(x), ckpt_path=path if resumes else None)
        assert module.model.history[: len(history)] == history and module.learner.steps == len(history) + 2 * resumes


@pytest.mark.parametrize("method", ["l2", "em", "gradient"])
def test_no_precision_changes_a_fit(tmp_path, method):
    x, options = torch.tensor(rows()), {"max_steps": 1, "dtype": torch.float32}
    expected = FITS[method](x[:250], validation=x[250:], **options).log_prob(x)
    settings = [{"precision": name} for name in ("bf16-mixed", "bf16-true", "16-true", "64-true")]
    settings.append({"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))})
    for setting in settings if method == "l2" else settings[:2]:
        module, fitter = DensityModule(method, **options), trainer(tmp_path, **setting)
        fitter.fit(module, DataLoader(x[:250], 100), DataLoader(x[250:], 100))
        close(module(x), expected, 0)
        assert fitter.predict(module, DataLoader(x, batch_size=300))[0].dtype == torch.float32


@pytest.mark.parametrize("method", ["l2", "em"])
def test_the_default_dtype_does_not_change_a_fit(method):
    expected = FITS[method](rows(), max_steps=2).log_prob(rows())
    torch.set_default_dtype(torch.float64)
    try:
        found = FITS[method](rows(), max_steps=2).log_prob(rows())
    finally:
        torch.set_default_dtype(torch.float32)
    close(found, expected, 0)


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
    module, fitter = Encoded(), trainer(tmp_path, max_epochs=10, enable_checkpointing=True)
    before = module.training_step(x)
    fitter.fit(module, DataLoader(x, 32))
    assert (module.shift < -1).all() and module.training_step(x) < before - 3
    close(Encoded.load_from_checkpoint(fitter.checkpoint_callback.best_model_path).prior(x), module.prior(x))
