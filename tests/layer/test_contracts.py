"""Torch's contracts: a distribution is a value, units are safe, and buffers and states are what they seem."""

import copy
import math
import os
import sys
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch._subclasses import FakeTensorMode
from torch.func import functional_call, grad
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from tests.layer.layers import KINDS, case, every_kind, shaken, with_gaps
from tests.layer.test_module import Scorer
from tests.support import close
from torchtt import DensityLayer, TooLargeError
from torchtt.bases import Categorical, Spline


def far_rows(n=64):
    return 5000 + 1000 * torch.randn(n, 2)


def has_units_of_far_rows(layer, c=None):
    law = layer.eval()(c)
    return bool(((law.mean - 5000).abs() < 2500).all() and (law.stddev > 200).all() and (law.stddev < 5000).all())


@every_kind
def test_a_distribution_keeps_its_weights_and_its_gradients_reach_them(kind):
    layer, contexts, x = case(kind)
    other = shaken(*KINDS[kind], seed=1)
    law, expected = layer(contexts), copy.deepcopy(layer)(contexts)
    weights = dict(other.named_parameters())

    def score(weights):
        return functional_call(layer, (weights, dict(other.named_buffers())), (contexts,)).log_prob(x).sum()

    slopes = torch.autograd.grad(other(contexts).log_prob(x).sum(), list(weights.values()))
    torch.testing.assert_close(tuple(grad(score)(weights).values()), slopes)

    layer.load_state_dict(other.state_dict())
    close(law.log_prob(x), expected.log_prob(x))
    close(law.variance, expected.variance)


@every_kind
def test_hooks_on_nodes_change_no_value(kind):
    layer, contexts, x = case(kind)
    expected, calls = layer(contexts).log_prob(with_gaps(x)), []
    for module in (layer.model, layer.model.network.nodes[-1], layer.model.leaves[0]):
        module.register_forward_hook(lambda *_: calls.append(None))
    close(layer(contexts).log_prob(with_gaps(x)), expected)
    assert len(calls) == 3


@pytest.mark.parametrize("first", ["constant", "zeros", "one row", "own draws", "unseen"])
def test_units_that_rest_on_too_little_are_corrected(first):
    layer = DensityLayer(2, components=2)
    rows = {"constant": torch.full((100, 2), 1e7), "zeros": torch.zeros(100, 2), "one row": torch.ones(1, 2)}
    rows |= {"own draws": layer().rsample((100,))[:50].detach(), "unseen": torch.full((100, 2), math.nan)}
    early = layer()
    before = early.log_prob(rows[first])
    layer().log_prob(far_rows())
    layer().log_prob(1000 * far_rows())
    assert has_units_of_far_rows(layer)
    close(early.log_prob(rows[first]), before)


def test_rows_that_come_one_at_a_time_set_the_units():
    layer = DensityLayer(2, components=2)
    for row in far_rows(50):
        layer().log_prob(row)
    assert layer.units.is_settled and has_units_of_far_rows(layer)


def test_a_loss_on_the_cdf_sets_the_units():
    layer, x = DensityLayer(2, components=2), far_rows()
    law = layer()
    for variable in range(2):
        assert 0.2 < law.marginal([variable]).cdf(x[:, variable, None]).mean() < 0.8
    assert has_units_of_far_rows(layer)


@pytest.mark.parametrize("kind", ["reentrant", "plain", "selective"])
def test_checkpointing_changes_neither_losses_nor_gradients(kind):
    x, c = far_rows(), torch.randn(64, 3, requires_grad=True)
    options = {"use_reentrant": kind == "reentrant"}
    if kind == "selective":
        options["context_fn"] = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
    results = []
    for call in (lambda scorer: scorer(x, c), lambda scorer: checkpoint(scorer, x, c, **options)):
        scorer = Scorer(DensityLayer(2, 3, components=2, hidden_features=[4], seed=0))
        (loss := call(scorer).mean()).backward()
        results.append([loss, *(parameter.grad for parameter in scorer.parameters())])
    torch.testing.assert_close(*results)


def test_the_user_is_told_where_units_cannot_be_set():
    scorer, x = Scorer(DensityLayer(2, components=2)), far_rows()
    slopes = grad(lambda weights: functional_call(scorer, weights, (x,)).mean())
    with pytest.warns(UserWarning, match="units inside torch.func"):
        slopes(dict(scorer.named_parameters()))
    optimiser = torch.optim.SGD(scorer.parameters(), 1e-9)
    (scorer.layer().rsample((64,)) - x).square().mean().backward()
    optimiser.step()
    with pytest.warns(UserWarning, match="draws, which cannot set its units"):
        scorer.layer().rsample()
    scorer(x)
    with warnings.catch_warnings(action="error"):
        slopes(dict(scorer.named_parameters()))
        scorer.layer().rsample()


@pytest.mark.parametrize("rule", [None, get_ema_avg_fn(0.9)], ids=["SWA", "EMA"])
@pytest.mark.parametrize("context", [0, 2])
def test_averaging_with_buffers(rule, context):
    layer = DensityLayer([2, Categorical(3), Spline(0, 1, atoms=[0.3])], context, components=3)
    x = torch.cat([far_rows(), torch.ones(64, 1), torch.full((64, 1), 0.3).double()], 1)
    c = torch.randn(64, 2) if context else None
    expected = layer(c).log_prob(x)
    average = AveragedModel(layer, avg_fn=rule, use_buffers=True)
    for _ in range(3):
        average.update_parameters(layer)
    close(average.eval()(c).log_prob(x), expected, 1e-4)
    assert all(value.isfinite().all() for value in average.state_dict().values())


@every_kind
def test_a_layer_from_the_meta_device_loads_or_resets(kind):
    layer, contexts, x = case(kind, dtype=torch.float32)
    build = partial(DensityLayer, *KINDS[kind], components=3, hidden_features=[8], seed=4)
    for fill, expected in (
        (lambda own: own.load_state_dict(layer.state_dict()), layer),
        (DensityLayer.reset_parameters, build()),
    ):
        with torch.device("meta"):
            empty = build()
        fill(empty.to_empty(device="cpu"))
        close(empty.eval()(contexts).log_prob(x), expected.eval()(contexts).log_prob(x), 0)


@every_kind
def test_a_training_step_reads_no_value(kind):
    with FakeTensorMode():
        layer = DensityLayer(*KINDS[kind], components=3, hidden_features=[8], seed=0)
        optimiser = torch.optim.SGD(layer.parameters(), 0.1)
        law = layer(torch.zeros(4, 2) if layer.context else None)
        loss = law.log_prob(torch.zeros(4, layer.features)).sum()
        (loss + law.rsample().sum() if law.has_rsample else loss).backward()
        optimiser.step()
    assert all(parameter.grad.shape == parameter.shape for parameter in layer.parameters())


@every_kind
def test_an_empty_batch_gives_every_parameter_a_gradient(kind):
    layer, contexts, x = case(kind)
    layer.train()(None if contexts is None else contexts[:0]).log_prob(x[:0]).sum().backward()
    assert all(parameter.grad is not None and not parameter.grad.any() for parameter in layer.parameters())


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        ([1, Categorical(3), 1], {}, "variable 1 is real there"),
        ([2, Categorical(4)], {}, "Categorical of size 3 there"),
        (4, {}, "3 variables"),
        ([2, Categorical(3)], {"components": 2}, "components="),
        ([2, Categorical(3)], {"context": 2}, "another layer"),
        ([2, Categorical(3)], {}, "lacks structure"),
    ],
)
def test_the_state_of_another_layer_is_refused_and_changes_nothing(features, options, message):
    state, layer = (
        DensityLayer([2, Categorical(3)], components=4).state_dict(),
        DensityLayer(features, **{"components": 4} | options),
    )
    if "lacks" in message:
        del state["structure"]
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(RuntimeError, match=message):
        layer.load_state_dict(state, strict=False)
    torch.testing.assert_close(layer.state_dict(), before)


def test_the_support_follows_the_knots_that_were_loaded():
    narrow, wide = (DensityLayer([Spline(0, high, periodic=True), 1], components=2) for high in (1, 24))
    narrow.load_state_dict(wide.state_dict())
    close(narrow().log_prob([23.0, 0]), wide().log_prob([23.0, 0]))


@pytest.mark.parametrize("context", [0, 4])
def test_a_billion_categories_are_refused_at_once(context):
    with pytest.raises(TooLargeError, match="fewer categories"):
        DensityLayer([Categorical(10**9)], context)


@pytest.mark.skipif("TORCHTT_INDUCTOR" not in os.environ, reason="compiling takes minutes; set TORCHTT_INDUCTOR=1")
@every_kind
def test_inductor_gives_the_same_values_and_gradients(kind):
    layer, contexts, x = case(kind, rows=16, dtype=torch.float32)
    torch.compiler.reset()
    scorer = Scorer(layer)
    compiled = torch.compile(scorer, fullgraph=True)
    for rows in (x, with_gaps(x)):
        results = [run(rows, contexts) for run in (compiled, scorer)]
        close(*results, 1e-3)
        slopes = [torch.autograd.grad(values.sum(), [*layer.parameters()]) for values in results]
        torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)


class Optional(Scorer):
    def forward(self, x, c):
        return self.body(c).sum(1) if x is None else self.layer(self.body(c)).log_prob(x)


def _worker(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.manual_seed(rank)
    for broadcasts in (True, False):
        model = Optional(DensityLayer(2, 3, components=2, hidden_features=[4]))
        model.body = torch.nn.Linear(3, 3)
        wrapped = DistributedDataParallel(model, find_unused_parameters=True, broadcast_buffers=broadcasts)
        optimiser = torch.optim.SGD(model.parameters(), 1e-3)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            # The second process skips the layer, then has no rows, and then has some.
            for x in [far_rows()] * 4 if rank == 0 else [None, far_rows(0), far_rows(), far_rows()]:
                wrapped(x, torch.randn(64 if x is None else len(x), 3)).sum().backward()
                optimiser.step()
        is_told = any("broadcast_buffers on" in str(warning.message) for warning in said)
        torch.save((model.layer.units.scale, is_told), folder / f"{rank} {broadcasts}")
    dist.barrier()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_ddp_goes_on_without_rows_in_one_process_and_agrees_on_units_or_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.start_processes(_worker, (tmp_path,), nprocs=2, start_method="fork")
    (first, _), (second, is_told) = (torch.load(tmp_path / f"{rank} True") for rank in "01")
    assert first.equal(second) and first.min() > 500 and not is_told
    assert torch.load(tmp_path / "1 False")[1]
