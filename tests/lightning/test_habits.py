"""What Lightning's users do without reading the manual: loaders, data modules, validate, test and predict."""

import warnings

import lightning.pytorch as unified
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

from tests.lightning.trainers import FITS, trainer
from tests.support import chain_rows, close, table_of
from torchtt import fit_l2
from torchtt.lightning import DensityDataModule, DensityModule, DensityMonitor

pytestmark = pytest.mark.filterwarnings("ignore::Warning:pytorch_lightning", "ignore::Warning:lightning")
ROWS = torch.tensor(chain_rows(700, 3)[0])
X, HELD_OUT = ROWS[:500], ROWS[500:]
LABELS = torch.arange(500) % 4


class Stream(IterableDataset):
    def __iter__(self):
        return iter(X)


@pytest.mark.parametrize(
    ("loader", "options"),
    [
        (DataLoader(X, 64, shuffle=True, drop_last=True), {}),
        (DataLoader(TensorDataset(X), 64), {}),
        (DataLoader(TensorDataset(X, LABELS, LABELS), 64), {"pairs": "labels"}),
        (DataLoader([{"x": row, "id": "a"} for row in X], 64), {}),
        (DataLoader(Stream(), 64), {}),
    ],
)
def test_a_loader_gives_the_model_of_its_rows(tmp_path, loader, options):
    module, fitter = DensityModule(**options), trainer(tmp_path, check_val_every_n_epoch=2, num_sanity_val_steps=0)
    fitter.fit(module, loader, DataLoader(HELD_OUT, 64))
    expected = fit_l2(X, validation=HELD_OUT)
    assert module.model.history == expected.history and fitter.current_epoch == len(expected.history)
    close(table_of(module.model), table_of(expected), 0)
    assert fitter.limit_train_batches == 1.0 and isinstance(fitter.limit_train_batches, float)


def test_samplers_and_limits_choose_the_rows(tmp_path):
    for loader, settings, rows in [
        (DataLoader(X, 64, sampler=SubsetRandomSampler(range(90))), {}, 90),
        (DataLoader(X, 50), {"limit_train_batches": 0.3}, 150),
        (DataLoader(X, 50), {"fast_dev_run": True}, 50),
    ]:
        trainer(tmp_path, **settings).fit(module := DensityModule(), loader)
        assert module.learner.data.rows == rows
    with pytest.raises(ValueError, match="one loader"):
        trainer(tmp_path).fit(DensityModule(), [DataLoader(X), DataLoader(X)])


@pytest.mark.parametrize("package", [pl, unified])
@pytest.mark.parametrize("method", ["l2", "em"])
def test_a_users_data_module_in_either_package(tmp_path, package, method):
    class Shifted(package.LightningDataModule):
        def setup(self, stage):
            self.x, self.held_out = X + 7, HELD_OUT + 7

        def train_dataloader(self):
            return DataLoader(self.x, 64, shuffle=True)

        def val_dataloader(self):
            return DataLoader(self.held_out, batch_size=64)

        test_dataloader = predict_dataloader = val_dataloader

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch - 3

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch - 4

    checkpoints = package.callbacks.ModelCheckpoint(monitor="val_risk")
    logger = package.loggers.TensorBoardLogger(tmp_path)
    settings = {"package": package, "callbacks": [checkpoints, DensityMonitor()], "logger": logger}
    trainer(tmp_path, max_epochs=2, **settings).fit(DensityModule(method, max_steps=3), Shifted())
    module, fitter = DensityModule(method, max_steps=3), trainer(tmp_path, **settings)
    fitter.fit(module, Shifted(), ckpt_path=checkpoints.best_model_path)
    model = FITS[method](X, validation=HELD_OUT, max_steps=3)
    assert module.model.history == model.history

    table = table_of(model)
    values = table[tuple(HELD_OUT.T)]
    risk = float(-values.log().mean() if method == "em" else table.square().sum() - 2 * values.mean())
    assert fitter.validate(module, Shifted(), verbose=False) == [{"val_risk": pytest.approx(risk)}]
    assert fitter.test(ckpt_path="best", datamodule=Shifted(), verbose=False) == [{"test_risk": pytest.approx(risk)}]
    predictions = fitter.predict(module, Shifted())
    assert [tuple(part.shape) for part in predictions] == [(64,), (64,), (64,), (8,)]
    close(torch.cat(predictions), model.log_prob(HELD_OUT))


@pytest.mark.parametrize("package", [pl, unified])
def test_the_own_data_module_validates_tests_and_predicts(tmp_path, package):
    np.save(tmp_path / "test.npy", HELD_OUT)
    data = DensityDataModule(X.numpy(), validation=[X[:9], X[9:50]], test=tmp_path / "test.npy")
    module, fitter = DensityModule("em", ranks=2, max_steps=2), trainer(tmp_path, package)
    with pytest.raises(ValueError, match="no model yet"):
        fitter.test(module, data)
    fitter.fit(module, data)
    close(fitter.validate(module, data, verbose=False)[0]["val_risk"], -module(X[:50]).mean())
    close(fitter.test(module, data, verbose=False)[0]["test_risk"], -module(HELD_OUT).mean())
    close(fitter.predict(module, data)[0], module(HELD_OUT))
    for evaluate in (fitter.validate, fitter.test):
        with pytest.raises(ValueError, match="no rows to"):
            evaluate(module, DensityDataModule(X))

    weights = torch.linspace(0, 1, 500)
    loaders = [DataLoader(TensorDataset(X, weights), 64), DataLoader(HELD_OUT, 64)]
    found = fitter.test(module, loaders, verbose=False)[-1]
    close(found["test_risk/loader_0"], -module(X) @ weights.double() / weights.double().sum())
    close(found["test_risk/loader_1"], -module(HELD_OUT).mean())
    close(torch.cat(fitter.predict(module, DataLoader(TensorDataset(X, -LABELS), batch_size=64))), module(X))


@pytest.mark.filterwarnings("error:.*(validation_step|Total length|logging interval)")
@pytest.mark.parametrize("data", [DensityDataModule(X), DataLoader(X, 64)])
def test_without_a_validation_loader_a_share_is_held_out_and_nothing_warns(tmp_path, data):
    trainer(tmp_path, logger=pl.loggers.CSVLogger(tmp_path)).fit(module := DensityModule(validation=0.4), data)
    assert module.model.history == fit_l2(X, validation=0.4).history


@pytest.mark.parametrize("labels", [LABELS, LABELS + 1, LABELS.float(), LABELS > 1])
def test_labels_are_still_weights_but_warn_until_the_caller_says_which(labels):
    batches = [(X[:99], labels[:99]), (X[99:], labels[99:])]
    with pytest.warns(UserWarning, match="looks like labels"):
        guessed = fit_l2(batches)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for same in (fit_l2(batches, pairs="weights"), fit_l2(X, weights=labels)):
            close(table_of(guessed), table_of(same), 0)
        close(table_of(fit_l2(batches, pairs="labels")), table_of(fit_l2(X)), 0)
        fit_l2([(X, torch.linspace(0, 2, 500))])


@pytest.mark.parametrize("batch", [(X, -LABELS), (X, ["cat"] * 500), (X, torch.eye(4)[LABELS]), (X, LABELS, LABELS)])
def test_labels_that_cannot_be_weights_name_the_remedy(batch):
    with pytest.raises(ValueError, match='pairs="labels"'):
        fit_l2([batch])
