"""AdaptStructure: its sample, its schedule, and a training that goes on rightly across an adaptation."""

import copy
import os
from types import SimpleNamespace
from unittest import mock

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.test_monitor import events_of
from tests.lightning.trainers import trainer
from tests.support import close
from torchtt import DensityLayer
from torchtt.bases import Categorical
from torchtt.lightning import AdaptStructure, DensityMonitor
from torchtt.lightning.recent import RecentRows

pytestmark = pytest.mark.filterwarnings("ignore::Warning:pytorch_lightning", "error:DensityMonitor", "error:AdaptStr")
BRIEF = {"verbose": False, "max_steps": 2}
CPU = torch.device("cpu")


def pairs(n=384):
    """Contexts, and six labels of which each of the last three nearly copies one of the first three."""
    generator = torch.Generator().manual_seed(0)
    first = torch.randint(4, (n, 3), generator=generator)
    second = torch.where(torch.rand(n, 3, generator=generator) < 0.97, first, 0)
    return TensorDataset(torch.randn(n, 2, generator=generator), torch.cat([first, second], 1).float())


def loader():
    return DataLoader(pairs(), 96)


class Tagger(pl.LightningModule):
    """Its head takes a context only on request, since it then adapts several times as slowly."""

    def __init__(self, context=0):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.body = nn.Linear(2, 2)
        self.head = DensityLayer([Categorical(4)] * 6, context=context, components=2, seed=0)

    def loss(self, inputs, labels):
        features = self.body(inputs)
        distribution = self.head(features) if self.head.context else self.head()
        return 0.01 * features.square().mean() - distribution.log_prob(labels).mean()

    def training_step(self, batch):
        return self.loss(*batch)

    def configure_optimizers(self):
        groups = [{"params": self.body.parameters()}, {"params": self.head.parameters(), "lr": 0.02}]
        optimiser = torch.optim.Adam(groups, 0.01)
        return [optimiser], [torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.5)]


def has_learned_the_pairs(module):
    """Independent labels would lose 8.3 nats, and the truth 4.5."""
    return module.eval().loss(*pairs().tensors) < 5.5


def test_the_sample_is_the_latest_rows_of_at_most_one_epoch():
    numbers = torch.arange(12.0).view(4, 3, 1)
    for limit, expected in [(4, [2, 3, 4, 5]), (2, [4, 5]), (99, [6, 7, 8, 9, 10, 11, 0, 1, 2, 3, 4, 5])]:
        sample, twin = RecentRows(limit, 1, 1), RecentRows(limit, 1, 1)
        for step in range(10):
            for _ in range(2):
                sample.add(*divmod(step, 4), numbers[step % 4], -numbers[step % 4].bfloat16())
        twin.load_state_dict(sample.state_dict())
        rows, contexts = twin.sample(CPU)
        assert rows[:, 0].tolist() == expected == (-contexts[:, 0]).tolist()
        assert len(sample.state_dict()["values"]) < limit + 3


def test_the_sample_keeps_digits_and_missing_values_but_no_overflowed_context():
    sample, rows = RecentRows(9, 1, 1), torch.tensor([[1e9 + 0.5], [torch.nan], [0]], dtype=torch.float64)
    sample.add(0, 0, rows, torch.tensor([[0], [1], [torch.inf]]))
    sample.load_state_dict(sample.state_dict())
    torch.testing.assert_close(sample.sample(CPU)[0], rows[:2], rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("schedule", "steps"),
    [
        ({}, [2, 4, 8]),
        ({"after_epochs": [3, 5]}, [6]),
        ({"every_n_epochs": 2, "after_epochs": 1}, [2, 4, 8]),
        ({"every_n_steps": 3}, [3, 6, 9]),
    ],
)
def test_the_schedule_and_what_adapt_is_given(tmp_path, monkeypatch, capsys, schedule, steps):
    class Validated(Tagger):
        def training_step(self, batch):
            self.head(batch[0]).log_prob(batch[1])
            return self.body(batch[0]).sum()

        def validation_step(self, batch):
            self.head(batch[0] + 99).log_prob(batch[1])

    def adapt(layer, x, context, optimizer, **options):
        calls.append(fitter.global_step)
        assert layer is module.head and optimizer == fitter.optimizers and options == {"max_rank": 3}
        assert sorted(torch.cat([context, x], 1).tolist()) == sorted(torch.cat(pairs(8).tensors, 1).tolist())
        return SimpleNamespace(changed=False, before=-1.0, after=-2.0)

    monkeypatch.setattr(DensityLayer, "adapt", adapt)
    monkeypatch.setattr("torchtt.lightning.adaptation.FEWEST_ROWS", 8)
    module, calls, callback = Validated(context=2), [], AdaptStructure(**schedule, max_rank=3)
    module.teacher = copy.deepcopy(module.head).eval()
    fitter = trainer(
        tmp_path, max_epochs=5, callbacks=[callback], accumulate_grad_batches=2, enable_checkpointing=False
    )
    fitter.fit(module, DataLoader(pairs(8), 2), DataLoader(pairs(2), 2))
    assert calls == steps == [step for step, _, _ in callback.reports]
    assert f"head, step {steps[0]}: " in capsys.readouterr().out


def test_training_goes_on_with_the_new_parameters_and_the_monitor_shows_them(tmp_path):
    class Noting(pl.Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            if trainer.global_step == 4:
                self.adapted = [parameter.detach().clone() for parameter in module.head.parameters()]

    module, logger, noting = Tagger(context=2), TensorBoardLogger(tmp_path), Noting()
    callbacks = [DensityMonitor(100, names=list("abcdef")), AdaptStructure([1], **BRIEF), noting]
    fitter = trainer(tmp_path, max_epochs=2, callbacks=callbacks, logger=logger, precision="bf16-mixed")
    fitter.fit(module, loader())
    assert has_learned_the_pairs(module)
    assert not all(map(torch.equal, noting.adapted, module.head.parameters()))
    optimiser = fitter.optimizers[0]
    assert [group["lr"] for group in optimiser.param_groups] == [0.01 / 4, 0.02 / 4]
    assert list(map(id, optimiser.param_groups[1]["params"])) == list(map(id, module.head.parameters()))
    assert optimiser.state[module.body.weight]["step"] == 8

    events = events_of(logger)
    assert min(events.Tags()["images"] + events.Tags()["scalars"]) == "0_tree/head"
    for tag in ("0_tree/head", "head/tree"):
        first, second = events.Images(tag)
        assert (first.step, second.step) == (0, 4) and first.encoded_image_string != second.encoded_image_string
    ranks = [(event.step, event.value) for event in events.Scalars("head/rank/0")]
    assert ranks[1:] == [(step, module.head.ranks[frozenset({0})]) for step in (4, 7)]
    assert events.Scalars("head/adapt/after")[0].value > events.Scalars("head/adapt/before")[0].value + 1


def averaging():
    if not hasattr(pl.callbacks, "WeightAveraging"):
        return []
    return [pl.callbacks.WeightAveraging()]


def test_resuming_before_or_after_an_adaptation_ends_as_an_unbroken_training(tmp_path):
    def train(folder, checkpoint=None):
        saving = pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
        module, callbacks = Tagger(), [AdaptStructure([1], **BRIEF), *averaging(), saving]
        trainer(folder, max_epochs=3, callbacks=callbacks).fit(module, loader(), ckpt_path=checkpoint)
        return module

    unbroken = train(tmp_path)
    assert has_learned_the_pairs(unbroken)
    for epoch in (0, 1):
        resumed = train(tmp_path / str(epoch), tmp_path / f"epoch={epoch}.ckpt")
        torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    assert has_learned_the_pairs(Tagger.load_from_checkpoint(tmp_path / "epoch=2.ckpt"))


def test_an_average_starts_anew_with_the_new_structure(tmp_path):
    class Averaging(Tagger):
        def __init__(self):
            super().__init__()
            self.average, self.scores = AveragedModel(self.head, use_buffers=True), []

        def on_train_batch_end(self, *_):
            self.average.update_parameters(self.head)
            self.scores.append([parameter.detach().clone() for parameter in self.head.parameters()])

    module = Averaging()
    trainer(tmp_path, max_epochs=2, callbacks=[AdaptStructure([1], **BRIEF)]).fit(module, loader())
    for average, *steps in zip(module.average.module.parameters(), *module.scores[4:], strict=True):
        close(average, torch.stack(steps).mean(0), 1e-5)


def test_the_callback_for_stochastic_weight_averaging_ends_with_the_new_structure(tmp_path):
    module, swa = Tagger(), pl.callbacks.StochasticWeightAveraging(0.001, swa_epoch_start=1, device=None)
    trainer(tmp_path, max_epochs=2, callbacks=[AdaptStructure([1], **BRIEF), swa]).fit(module, loader())
    assert has_learned_the_pairs(module)


def test_a_compiled_layer_trains_under_both_callbacks_and_the_user_is_told(tmp_path):
    class Compiled(Tagger):
        loss = torch.compile(Tagger.loss, fullgraph=True, backend="eager")

    logger, callbacks = TensorBoardLogger(tmp_path), [DensityMonitor(), AdaptStructure(every_n_steps=1)]
    with pytest.warns(UserWarning, match="saw no rows of head"):
        trainer(tmp_path, max_steps=2, callbacks=callbacks, logger=logger).fit(Compiled(context=2), loader())
    assert len(events_of(logger).Images("head/tree")) == 1


class Saving(pl.Callback):
    def __init__(self, folder):
        self.folder = folder

    def on_train_end(self, trainer, module):
        torch.save(module.state_dict(), self.folder / f"{trainer.global_rank}.pt")


@pytest.mark.filterwarnings("ignore:.*fork")
@mock.patch.dict(os.environ, MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo")
def test_two_processes_get_one_structure_stay_equal_and_resume(tmp_path):
    def train(folder, checkpoint=None):
        saving = pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
        module, callbacks = Tagger(), [AdaptStructure([1], **BRIEF), saving, Saving(folder)]
        fitter = trainer(folder, max_epochs=2, callbacks=callbacks, devices=2, strategy="ddp_fork")
        fitter.fit(module, loader(), ckpt_path=checkpoint)
        assert has_learned_the_pairs(module)
        return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]

    first, *others = train(tmp_path) + train(tmp_path / "resumed", tmp_path / "epoch=0.ckpt")
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)


def test_bad_arguments(tmp_path):
    for options in ({"after_epochs": [0]}, {"every_n_steps": 0.5}, {"every_n_epochs": 0}, {"max_rows": 0}):
        with pytest.raises(ValueError, match="whole number"):
            AdaptStructure(**options)
    with pytest.raises(ValueError, match=r"DensityLayers are \['head'\]"):
        trainer(tmp_path, callbacks=[AdaptStructure(layers="body")]).fit(Tagger(), loader())
