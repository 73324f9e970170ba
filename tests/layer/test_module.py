"""The layer as an ordinary torch module."""

import copy
import io

import pytest
import torch
from torch import nn

from tests.layer.layers import KINDS, MIXED, case, every_kind, shaken, with_gaps
from tests.support import NAN, close, require_export_of_branches
from torchtt import DensityLayer
from torchtt.bases import Spline


class Scorer(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, c=None):
        return self.layer(c).log_prob(x)


def train(layer, x, c, steps, rate):
    optimiser = torch.optim.Adam(layer.parameters(), rate)
    for _ in range(steps):
        optimiser.zero_grad()
        (-layer(c).log_prob(x).mean()).backward()
        optimiser.step()


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e9, 1e3), (0, 1e-6)])
def test_a_head_learns_two_branches_with_gaps_at_any_scale(offset, scale):
    def rows():
        c = torch.rand(300, 1, dtype=torch.float64)
        x = (0.5 + c) * torch.randn(300, 1).sign() + 0.1 * torch.randn(300, 2)
        return offset + scale * x, offset + scale * c

    x, c = rows()
    layer = DensityLayer(2, 1, components=4, hidden_features=[16])
    train(layer, x.masked_fill(torch.rand(300, 2) < 0.1, NAN), c, 80, 0.01)
    x, c = rows()
    # The true law has 1.07, and the best normal law -1.0.
    assert layer(c).log_prob(x).mean() + 2 * torch.tensor(scale).log() > 0.7


def test_a_standard_first_batch_leaves_a_fresh_density_as_it_is():
    layer, x = DensityLayer(40), torch.randn(30, 40)
    before = layer.density()
    close(layer().log_prob(x), before.log_prob(x), 1e-4)
    close(layer().log_prob(1000 * x[:1] / 500), before.log_prob(2 * x[:1]), 1e-3)


def test_only_training_steps_set_the_units_and_an_outlier_does_not():
    layer, x = DensityLayer(1), 500 + 50 * torch.randn(100, 1)
    with torch.no_grad():
        layer().log_prob(x)
    assert abs(layer().mean) < 1
    layer().log_prob(torch.cat([x, torch.tensor([[1e12]])]))
    assert abs(layer().mean - 500) < 30 and 30 < layer().stddev < 100


@every_kind
def test_a_wild_step_leaves_a_density_and_every_parameter_has_a_gradient(kind):
    layer, contexts, x = case(kind, dtype=torch.float32)
    layer(contexts).log_prob(with_gaps(x)).sum().backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in layer.parameters())
    wild = shaken(*KINDS[kind], size=3, dtype=torch.float32)(contexts)
    assert not wild.log_prob(x).isnan().any()
    close(wild.log_prob(x * NAN), torch.zeros(4), 1e-3)


def test_state_dicts_and_copies_hold_everything():
    x = 1e4 + 100 * torch.randn(200, 3)
    source, target = DensityLayer([2, Spline(9e3, 11e3)], seed=1), DensityLayer([2, Spline(0, 1)], seed=2)
    source.update(x[:100])
    target.load_state_dict(source.state_dict())
    file = io.BytesIO()
    torch.save(source, file)
    file.seek(0)
    twins = [target, copy.deepcopy(source), torch.load(file, weights_only=False)]
    for layer in (source, *twins):
        layer.update(x[100:])
    for twin in twins:
        close(twin().log_prob(x), source().log_prob(x), 0)
    close(target.density().log_prob(x), source().log_prob(x), 1e-3)


def test_one_compiled_graph_serves_rows_with_and_without_gaps():
    layer, contexts, x = case("narrow head")
    scorer = Scorer(layer.train())
    compiled = torch.compile(scorer, fullgraph=True, backend="aot_eager")
    for rows in (x, with_gaps(x)):
        expected, found = (run(rows, contexts).sum() for run in (scorer, compiled))
        close(found, expected)
        torch.testing.assert_close(*(torch.autograd.grad(total, [*layer.parameters()]) for total in (found, expected)))


def test_splines_and_categories_compile_into_one_graph():
    layer, contexts, x = case("listed head")
    scorer = Scorer(layer)
    close(torch.compile(scorer, fullgraph=True, backend="eager")(x, contexts), scorer(x, contexts))


def test_export_with_a_free_batch_size():
    require_export_of_branches()
    layer, contexts, x = case("narrow head", rows=7)
    arguments = (with_gaps(x), contexts)
    free = [{0: torch.export.Dim("rows")}] * len(arguments)
    exported = torch.export.export(Scorer(layer), tuple(part[:3] for part in arguments), dynamic_shapes=free)
    close(exported.module()(*arguments), Scorer(layer)(*arguments))


@every_kind
def test_vmap_and_jvp(kind):
    layer, contexts, x = case(kind)
    scorer = Scorer(layer)
    for rows in (x, with_gaps(x)):
        close(torch.vmap(scorer, (0, None if contexts is None else 0))(rows, contexts), scorer(rows, contexts))
        (expected,) = torch.autograd.grad(scorer(rows.requires_grad_(), contexts).sum(), rows)
        _, found = torch.func.jvp(lambda point: scorer(point, contexts), (rows.detach(),), (torch.ones_like(rows),))
        close(found, expected.sum(1))


@every_kind
def test_autocast_changes_only_the_context_network(kind):
    layer, contexts, x = case(kind, dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        law = layer(contexts)
        found, draws = law.log_prob(x), law.sample((5,))
    close(found, layer(contexts).log_prob(x), 0 if contexts is None else 0.1)
    assert draws.dtype == torch.float32 and law.support.check(draws).all()
    assert layer.bfloat16()(contexts).log_prob(x).isfinite().all()


def test_the_layer_ignores_the_default_device_and_the_global_generator():
    assert not torch.equal(DensityLayer(2)().mean, DensityLayer(2)().mean)
    state = torch.get_rng_state()
    free, head, x = DensityLayer(MIXED, seed=0), DensityLayer(MIXED, 2, seed=0), torch.ones(9, 5)
    gapped = with_gaps(x)
    with torch.device("meta"):
        free.update(x)
        assert free().log_prob(x).isfinite().all() and free.density().device.type == "cpu"
        assert head(x[:, :2]).log_prob(gapped).isfinite().all()
        assert DensityLayer(3, 2, seed=0)(torch.zeros(4, 2)).log_prob(torch.zeros(4, 3)).is_meta
    assert torch.equal(state, torch.get_rng_state())
