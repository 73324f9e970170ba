"""DensityMonitor: what it finds, what it logs, and that it leaves the training alone."""

import copy
import io
import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from torch.utils.data import DataLoader

from tests.lightning.trainers import trainer
from tests.support import chain_rows, close, table_of
from torchtt import ConditionalDensity, DensityLayer, DimensionTree, Mixture, TreeDensity, fit_l2
from torchtt._support import watching
from torchtt.bases import Categorical, Spline
from torchtt.lightning import DensityDataModule, DensityModule, DensityMonitor, monitor, pictures
from torchtt.lightning.board import Board, logged_step
from torchtt.lightning.outline import Outliner
from torchtt.lightning.statistics import marginals, state_use
from torchtt.lightning.subjects import find_subjects
from torchtt.network import TreeTensor

pytestmark = pytest.mark.filterwarnings("ignore::Warning:pytorch_lightning", "error:DensityMonitor")
X = torch.randn(64, 2, generator=torch.Generator().manual_seed(0))
NAMES = ["prior", "viewed", "parts.mixture", "head", "layer", "given", "updated"]


def plane(seed=0):
    return TreeDensity.random([Spline(-3, 3, 5)] * 2, ranks=3, seed=seed)


class Several(pl.LightningModule):
    """Each density sees its own transform of the batch, and is asked in its own way."""

    def __init__(self):
        super().__init__()
        self.prior, self.viewed = plane(), plane()
        self.parts = torch.nn.ModuleDict({"mixture": Mixture([plane(1), plane(2)])})
        self.head = ConditionalDensity(plane(), context_features=2)
        self.layer, self.given, self.updated = DensityLayer(2), DensityLayer(2, context=2), DensityLayer(2)

    def training_step(self, x):
        total = self.prior.log_prob(x + 1) + self.viewed.distribution().log_prob(value=x + 2)
        total = total + self.parts["mixture"](x + torch.rand(())) + self.head(x).log_prob(x + 4)
        total = total + self.layer().log_prob(x + 5) + self.given(x).log_prob(x + 6)
        self.updated.update(x + 7)
        return -total.mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)


def events_of(logger):
    return EventAccumulator(logger.log_dir, {"images": 0, "scalars": 0, "histograms": 0}).Reload()


def test_each_density_is_found_with_the_rows_that_it_sees():
    module = Several()
    subjects = {subject.name: subject for subject in find_subjects(module)}
    assert list(subjects) == NAMES
    before = [set(vars(part)) for part in module.modules()]
    for subject in subjects.values():
        subject.watch()
    assert [set(vars(part)) for part in module.modules()] == before
    module.training_step(X)
    module.training_step(2 * X)
    for name, shift in [("prior", 1), ("viewed", 2), ("head", 4), ("layer", 5), ("given", 6), ("updated", 7)]:
        close(subjects[name].rows, X + shift)
    close(subjects["given"].contexts, X)


class Copying(pl.LightningModule):
    """Takes a frozen copy in its first step, and steps two optimisers."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.body, self.prior, self.copies = torch.nn.Linear(2, 2), plane(), []

    def training_step(self, x):
        self.copies = self.copies or [copy.deepcopy(self.prior), pickle.loads(pickle.dumps(self.prior))]
        loss = -self.prior.log_prob(self.body(x)).mean()
        self.log("loss", loss)
        self.manual_backward(loss)
        for optimiser in self.optimizers():
            optimiser.step()
            optimiser.zero_grad()

    def configure_optimizers(self):
        return [torch.optim.Adam(part.parameters(), 0.1) for part in (self.body, self.prior)]


def test_two_monitors_leave_copies_alone_and_log_at_the_steps_of_self_log(tmp_path):
    module, logger, callbacks = Copying(), TensorBoardLogger(tmp_path), [DensityMonitor(2), DensityMonitor(3)]
    trainer(tmp_path, max_epochs=1, logger=logger, callbacks=callbacks, log_every_n_steps=1).fit(
        module, DataLoader(X, 16)
    )
    for twin in module.copies:
        close(twin.log_prob(X), plane().log_prob(X), 0)
    events = events_of(logger)
    assert [event.step for event in events.Scalars("loss")] == [0, 1, 2, 3]
    assert {event.step for event in events.Scalars("prior/marginal_distance")} == {0, 2, 3}
    assert not watching.is_watched(module.prior)


def test_the_board_falls_back_on_public_routes(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    board = Board([logger])
    logger.experiment.close()
    board.scalars({"figure": 2.0}, 7)
    logger.experiment.close()
    board.picture("picture", Image.new("RGB", (3, 2)), 7)
    logger.experiment.close()
    events = events_of(logger)
    assert events.Scalars("figure")[0].value == 2 and events.Images("picture")[0].width == 3
    assert logged_step(SimpleNamespace(fit_loop=SimpleNamespace(epoch_loop=None), global_step=5)) == 5


@pytest.mark.parametrize("d", [15, 53, 159, 1200])
@pytest.mark.parametrize("shape", ["linear", "random", "flat"])
def test_an_outline_fits_its_card_and_accounts_for_every_variable(d, shape):
    makers = {"linear": DimensionTree.linear, "flat": lambda d: DimensionTree(tuple(range(d)))}
    tree = makers.get(shape, lambda d: DimensionTree.random(d, 0, arity=5))(d)
    names = [f"y{variable}" for variable in range(d)]
    entries = Outliner(tree, names, 14, lambda words, depth: len(words) <= 10 - depth // 2).entries()
    assert sum(len(entry.lines) for entry in entries) <= 14
    listed = left_out = 0
    for node, _, lines in entries:
        variables = [int(number) for number in re.findall(r"y(\d+)", " ".join(lines))]
        assert set(variables) <= tree.nodes[node]
        listed += len(variables)
        left_out += sum(map(int, re.findall(r"\+(\d+) more", " ".join(lines))))
    assert listed + left_out == d and (left_out == 0) == (d <= 53)
    if d == 53:
        assert pictures.draw_overview(tree, [2] * len(tree), names).size == (380, 215)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_reports_come_at_the_interval_and_change_nothing(tmp_path, precision):
    logger, results = TensorBoardLogger(tmp_path), []
    for callbacks in ([], [DensityMonitor(every_n_steps=3, names=["höhe", "$x$"])]):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            fitter = trainer(tmp_path, max_epochs=2, logger=logger, callbacks=callbacks, precision=precision)
            fitter.fit(module := Several(), DataLoader(X, 16, shuffle=True))
            results.append(module.state_dict() | {"generator": torch.get_rng_state()})
    torch.testing.assert_close(*results, rtol=0, atol=0)
    pickle.dumps(callbacks)

    events = events_of(logger)
    for name in NAMES:
        for figure in ("marginal_distance", "state_use/mean", "state_use/least", "rank/0"):
            assert [event.step for event in events.Scalars(f"{name}/{figure}")] == [0, 3, 6, 7]
        assert [len(events.Images(f"{name}/{picture}")) for picture in ("tree", "states", "marginals")] == [1, 4, 4]
    distances = [event.value for event in events.Scalars("head/marginal_distance")]
    assert distances[-1] < distances[0] and events.Scalars("prior/rank/1")[0].value == 3
    picture = np.array(Image.open(io.BytesIO(events.Images("prior/marginals")[0].encoded_image_string)))
    assert all((picture == colour).all(-1).sum() > 500 for colour in ([31, 111, 180], [196, 200, 205]))
    assert "custom_scalars__config__" in events.Tags()["tensors"]


def test_by_default_reports_keep_to_their_share_of_the_time(tmp_path, monkeypatch):
    """On a clock that only steps and reports move."""
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)

    class Slow(Several):
        def __init__(self):
            pl.LightningModule.__init__(self)
            self.prior = plane()

        def training_step(self, x):
            clock.now += 10

    def slow_marginals(*_):
        clock.now += 4

    monkeypatch.setattr(monitor, "time", clock)
    monkeypatch.setattr(monitor._Watch, "_log_marginals", slow_marginals)
    callback, logger = DensityMonitor(), CSVLogger(tmp_path)
    trainer(tmp_path, max_epochs=1, logger=logger, callbacks=[callback], log_every_n_steps=2).fit(Slow(), DataLoader(X))
    assert 0.02 < callback.seconds / clock.now < 0.04
    assert "prior/state_use/mean" in (tmp_path / "lightning_logs" / "version_0" / "metrics.csv").read_text()


def test_a_density_that_cannot_be_shown_does_not_end_the_training(tmp_path):
    module = Several()
    module.broken = TreeDensity(-1 * fit_l2(X, ranks=1).network, fit_l2(X, ranks=1).bases)
    fitter = trainer(tmp_path, max_steps=2, logger=TensorBoardLogger(tmp_path), callbacks=[DensityMonitor()])
    with pytest.warns(UserWarning, match="could not show broken"):
        fitter.fit(module, DataLoader(X, 16))
    assert fitter.global_step == 2


def test_a_wide_fit_gets_a_histogram_and_all_fits_the_same_columns(tmp_path):
    columns = []
    for method, d, options in [("l2", 33, {"ranks": 2, "sweeps": 1}), ("em", 3, {"max_rank": 2, "max_steps": 1})]:
        module, logger = DensityModule(method, **options), TensorBoardLogger(tmp_path)
        rows = np.tile([[0], [1]], (100, d))
        trainer(tmp_path, logger=logger).fit(module, DensityDataModule(rows))
        events = events_of(logger)
        assert ("rank/0" in events.Tags()["scalars"]) == (d == 3) != ("ranks" in events.Tags()["histograms"])
        assert {"0_tree/model", "tree", "states", "marginals"} == set(events.Tags()["images"])
        close(events.Scalars("result/val_risk")[-1].value, module.val_risk, 1e-6)
        content = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
        columns.append(parse_session_start_info_plugin_data(content).hparams)
    assert set(columns[0]) == set(columns[1]) and [run["method"].string_value for run in columns] == ["l2", "em"]
    assert columns[1]["max_rank"].string_value == "2" and columns[0]["rows"].number_value == 200
    assert columns[0]["options"].string_value == "ranks=2, sweeps=1"


@settings(max_examples=10)
@given(st.integers(0, 99), st.booleans())
def test_the_use_of_states_is_their_marginal_law(seed, factorised):
    """A leaf that copies its state makes the state's law a marginal of the model."""
    tree = DimensionTree.random(4, seed, arity=3)
    cores = TreeDensity.random([Categorical(3)] * 4, tree, 3, factorised=factorised, seed=seed).network.cores()
    model = TreeDensity(TreeTensor(tree, [torch.eye(3)] * 4 + cores[4:], nonnegative=True), [Categorical(3)] * 4)
    for variable, use in enumerate(state_use(model)[:4]):
        law = table_of(model).movedim(variable, 0).flatten(1).sum(1).detach()
        assert use.variables == [variable]
        close(use.shares.copy(), law.sort(descending=True).values, 1e-5)
        close(use.effective, (-law @ law.log()).exp(), 1e-5)


def test_marginals_against_weighted_rows_with_gaps():
    model = fit_l2(chain_rows(500, 3)[0])
    rows = torch.tensor([[0, 1, torch.nan], [2, torch.nan, torch.nan], [2, 9, torch.nan]])
    first, second, third = marginals(model, rows, torch.tensor([2.0, 1, 1]), None)
    table = table_of(model).detach()
    law = table.sum((1, 2)) / table.sum()
    close(first.model, law)
    close(first.distance, (law - torch.tensor([0.5, 0, 0.5])).abs().sum() / 2)
    close(second.rows, [0, 2 / 3, 0], 1e-6)
    assert second.distance >= 1 / 3 and third.distance is None
