"""A density is an ordinary torch module."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrize, prune

import torchtt
from tests.support import NAN, block, close, nonnegative, require_export_of_branches
from torchtt import DimensionTree, Mixture, TreeDensity, TreeTensor, bases


def layer(reach=2.0, seed=0):
    chosen = [bases.Spline(-reach, reach, 3), bases.Categorical(40), bases.Spline(0, reach, 2, atoms=[reach / 2])]
    return nonnegative([*chosen, bases.Categorical(2)], seed=seed)


def series(reach=2.0, seed=0):
    """Positive, since each leaf's first function is, and the others have small coefficients."""
    chosen = [
        bases.Legendre(-reach, reach, 2),
        bases.Hermite(reach / 4, reach, 2),
        bases.Fourier(-reach, reach, 1),
        bases.Wavelet(-reach, reach, 1, 1),
    ]
    tree = DimensionTree.balanced(4)
    cores = [0.02 * core.detach() for core in TreeTensor.random(tree, [b.size for b in chosen], 2, seed).cores()]
    for core in cores:
        core.view(-1)[0] = 1
    return TreeDensity(TreeTensor(tree, cores), chosen)


def with_block(reach=2.0, seed=0):
    shared = block(2, seed=seed)
    return nonnegative([shared, bases.Categorical(2), shared, bases.Spline(0, reach, 1)], ((0, 2), (1, 3)), seed=seed)


def mixture(reach=2.0, seed=0):
    return Mixture([layer(reach, seed), layer(reach + 1, seed + 1)], [1, 2 + seed])


every_kind = pytest.mark.parametrize("make", [layer, series, with_block, mixture])


def rows(n):
    x = torch.rand(n, 4, generator=torch.Generator().manual_seed(n), dtype=torch.float64)
    x[:, 1] = x[:, 1].round()
    x[:, 3] = x[:, 3].round()
    x[1::3, 0] = NAN
    x[2::4, 3] = NAN
    return x


@every_kind
def test_a_state_dict_holds_the_whole_density(make):
    source, target = make(), make(reach=9.0, seed=1)
    target.load_state_dict(source.state_dict())
    close(target.log_prob(rows(9)), source.log_prob(rows(9)), 0)
    close(target.mean(), source.mean(), 0)
    close(target.sample(5, seed=0), source.sample(5, seed=0), 0)


def test_a_state_dict_of_another_tree_is_refused_and_changes_nothing():
    source, target = (nonnegative([bases.Categorical(2)] * 3, tree) for tree in (((0, 1), 2), ((0, 2), 1)))
    before = copy.deepcopy(target.state_dict())
    with pytest.raises(RuntimeError, match="another tree"):
        target.load_state_dict(source.state_dict())
    torch.testing.assert_close(target.state_dict(), before)


def test_knots_keep_their_precision_in_a_narrow_model():
    model = nonnegative([bases.Spline(1e9, 1e9 + 1, 3)] * 2)
    x = 1e9 + rows(5)[:, [0, 2]]
    expected = model.log_prob(x)
    close(model.half().float().log_prob(x), expected, 1e-2)


@every_kind
def test_copies_are_equal_and_independent(make):
    model = make()
    expected = model.log_prob(rows(5))
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.detached()]
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.zero_()
    for twin in copies:
        close(twin.log_prob(rows(5)), expected, 0)


class Halved(nn.Module):
    def forward(self, weight):
        return weight / 2


def pruned(model):
    prune.l1_unstructured(model.network.nodes[0], "weight", 0.5)
    prune.l1_unstructured(model.leaves[0], "means", 0.5)


def parametrised(model):
    parametrize.register_parametrization(model.network.nodes[3], "weight", Halved())
    parametrize.register_parametrization(model.leaves[0], "means", Halved())


def tied(model):
    model.network.nodes[0].weight = model.network.nodes[3].weight


@pytest.mark.parametrize("change", [pruned, parametrised, tied])
def test_torchs_tools_survive_training_and_saving(change, tmp_path):
    model, x = with_block(), rows(20)
    untouched = model.log_prob(x)
    change(model)
    assert not torch.allclose(model.log_prob(x), untouched)
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(2):
        optimiser.zero_grad()
        model(x).mean().neg().backward()
        optimiser.step()
    # No call has followed the last step, so a pruned weight is out of date here.
    torchtt.save(model, tmp_path / "model")
    loaded, marginal = torchtt.load(tmp_path / "model"), model.marginal([0, 1])
    close(loaded.log_prob(x), model.log_prob(x), 1e-12)
    close(marginal.log_prob(x[:, :2]), loaded.marginal([0, 1]).log_prob(x[:, :2]))
    assert (loaded.network.nodes[0].weight is loaded.network.nodes[3].weight) == (change is tied)


@every_kind
def test_compiling_gives_one_graph(make):
    model, graphs = make(), []
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    results = [
        (f(rows(6)), *torch.autograd.grad(f(rows(6)).sum(), list(model.parameters()))) for f in (model, compiled)
    ]
    torch.testing.assert_close(*results)
    assert len(graphs) == 1


@every_kind
def test_an_exported_model_takes_any_batch(make):
    if make is with_block:
        require_export_of_branches()
    model = make()
    program = torch.export.export(model, (rows(4)[:2].nan_to_num(),), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    for n in (1, 2500):
        close(program.module()(rows(n)), model(rows(n)))


@every_kind
@pytest.mark.parametrize("n", [3, 2100])
def test_vmap_and_forward_mode_agree_with_backward_mode(make, n):
    model, x = make().requires_grad_(False), rows(n)
    watched = x.clone().requires_grad_()
    values = model(watched)
    gradients = torch.autograd.grad(values.sum(), watched)[0]
    close(torch.vmap(model)(x), values)
    close(torch.vmap(model)(torch.stack([x, x]))[1], values)
    close(torch.vmap(torch.func.grad(model))(x), gradients)
    close(torch.func.jvp(model, (x,), (torch.ones_like(x),))[1], gradients.sum(1))
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(model(forward_ad.make_dual(x, torch.ones_like(x)))).tangent, gradients.sum(1))


def test_an_ensemble_runs_under_vmap_with_each_members_knots():
    members = [layer(reach, seed) for seed, reach in enumerate((2.0, 3.0))]
    state = torch.func.stack_module_state(members)
    x = rows(5)
    values = torch.vmap(lambda *own: torch.func.functional_call(members[0], own, (x,)))(*state)
    close(values, torch.stack([member(x) for member in members]))


@every_kind
def test_autocast_changes_no_answer(make):
    model, x = make().float(), rows(2100).float()

    def answers():
        found = [model(x), model(x[:5]), model.sample(5, seed=0), model.impute(x[:5], seed=0), model.cdf(x[:2])]
        found += [model.covariance(), model.rsample(2, seed=0), model.quantile(x[:2], 0, 0.3)]
        return [*found, model.condition({1: 1}).mean(), model.truncate(0.01).mass() if make is series else model.mass()]

    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = answers()
    torch.testing.assert_close(under_autocast, answers(), rtol=0, atol=0)


def test_a_model_with_a_block_truncates_to_its_own_ranks():
    model = with_block()
    close(model.truncate(ranks=model.ranks).log_prob(rows(5)), model.log_prob(rows(5)))
    assert model.truncate(ranks=model.ranks | {frozenset({1, 3}): 1}).ranks[frozenset({1, 3})] == 1


def test_a_mixtures_view_accepts_draws_from_every_component():
    def uniform(low, categories):
        cores = [torch.ones(1, 1), torch.ones(categories, 1), torch.ones(1, 1)]
        chosen = [bases.Legendre(low, low + 1, 0), bases.Categorical(categories)]
        return TreeDensity(TreeTensor(DimensionTree.linear(2), cores), chosen).scale_to(0.0)

    model = Mixture([uniform(0, 2), uniform(5, 4)])
    draws = model.sample(100, seed=0)
    assert draws[:, 0].max() > 5 and draws[:, 1].max() == 3
    close(model.distribution(validate_args=True).log_prob(draws), model.log_prob(draws), 1e-6)


@pytest.mark.parametrize("draw", ["sample", "rsample"])
def test_too_many_draws_are_refused(draw):
    with pytest.raises(torchtt.TooLargeError, match="several calls"):
        getattr(layer(), draw)(10**13)
