"""`adapt` against known densities, and what it does to optimisers and stored states."""

import copy
import math
import sys

import pytest
import torch
import torch.distributed as dist

from tests.layer.test_module import train
from tests.support import NAN, close, grid
from torchtt import DensityLayer, TreeDensity, fit_likelihood
from torchtt.bases import Categorical
from torchtt.layer import optimisers
from torchtt.layer.correlated import correlated_groups, with_blocks
from torchtt.learn import LikelihoodLearner
from torchtt.network.nodes import DenseNode

BITS = [Categorical(2)] * 6
BRIEF = {"max_steps": 2}
# Three fair bits, and a copy of each that is wrong one time in ten.
BEST = 3 * (math.log(0.5) + 0.9 * math.log(0.9) + 0.1 * math.log(0.1))


def pairs(n=1500):
    first = torch.randint(2, (n, 3))
    return torch.cat([first, first ^ (torch.rand(n, 3) < 0.1)], 1).float()


def regimes(n):
    """Two real variables near ±300 with a class, all of which follow one hidden bit."""
    bit = torch.randint(2, (n, 1))
    return torch.cat([1000 + 300 * (2 * bit - 1) + 50 * torch.randn(n, 2), bit], 1)


@torch.no_grad()
def score(layer, x, c=None):
    return float(layer(c).log_prob(x).mean())


def state_of(*holders):
    return copy.deepcopy([holder.state_dict() for holder in holders])


def test_it_finds_the_fits_tree_and_its_nodes_can_be_watched():
    x, layer = pairs(), DensityLayer(BITS)
    assert len(layer.tree) == 7
    report = layer.adapt(x)
    model = fit_likelihood(x, BITS, count_trees=False)
    assert report.changed and "adapted to 1,500 rows" in str(report) and report.after > report.before + 0.8
    assert layer.tree == model.tree and layer.ranks == model.ranks
    assert {frozenset({0, 3}), frozenset({1, 4}), frozenset({2, 5})} <= set(layer.tree.nodes)
    close(layer().log_prob(x), model.log_prob(x), 1e-5)
    assert score(layer, pairs(5000)) > BEST - 0.06

    assert isinstance(layer.model, TreeDensity)
    nodes, called = [module for module in layer.modules() if isinstance(module, DenseNode)], []
    for module in (*nodes, *layer.model.leaves):
        module.register_forward_hook(lambda module, *_: called.append(module))
    close(layer().log_prob(x), model.log_prob(x), 1e-5)
    assert len(nodes) == len(layer.tree) and sorted(map(id, called)) == sorted(map(id, [*nodes, *layer.model.leaves]))
    for node, core in zip(nodes, model.network.cores(), strict=True):
        close(node(), core, 1e-6)


@pytest.mark.parametrize("options", [{}, {"blocks": False}, {"factorised": False, "max_rank": 3}], ids=str)
def test_mixed_rows_with_gaps_and_then_updates_and_gradients(options):
    def rows(n):
        return regimes(n).masked_fill(torch.rand(n, 3) < 0.1, NAN)

    layer, test = DensityLayer([2, Categorical(2)]), regimes(2000)
    best = -math.log(2) - math.log(2 * math.pi * math.e * 50**2)
    assert layer.adapt(rows(800), max_steps=3, **options).changed
    for go_on in (lambda: None, lambda: layer.update(rows(256)), lambda: train(layer, rows(256), None, 5, 0.003)):
        go_on()
        assert best - 0.25 < score(layer, test) < best + 0.1
    close(layer.density().log_prob(test[:50]), layer().log_prob(test[:50]), 1e-3)
    close(layer().condition({2: 1}).mean / 1300, [1, 1], 0.02)


def test_with_contexts_it_looks_at_the_residuals_of_real_variables():
    def rows(n):
        c = torch.randn(n, 2)
        return regimes(n) + torch.cat([400 * c, torch.zeros(n, 1)], 1), c

    layer = DensityLayer([2, Categorical(2)], 2, components=2, hidden_features=[4])
    assert layer.adapt(*rows(1000), **BRIEF).changed
    x, c = rows(2000)
    assert score(layer, x, c) > -math.log(2) - math.log(2 * math.pi * math.e * 50**2) - 0.2
    law, model = layer(c[0]), layer.density(c[0])
    close(law.log_prob(x[:20]), model.log_prob(x[:20]), 1e-3)
    close(law.mean, model.mean(), 1e-3)


def test_small_blocks_join_only_correlated_variables():
    noise = torch.randn(2000, 4, dtype=torch.float64)
    z = torch.stack([noise[:, 0], noise[:, 1], noise[:, 0] + noise[:, 2], noise[:, 1].abs(), noise[:, 3]], 1)
    groups = correlated_groups(z, [0, 1, 2, 3])
    assert groups == [[0, 2], [1], [3]]
    bases = with_blocks([None] * 5, groups, z, torch.Generator().manual_seed(0))
    assert bases[0] is bases[2] is not bases[1] and bases[4] is None
    # One normal distribution of the second and the fourth variable has -2.33.
    model = fit_likelihood(z[:, [1, 3]], [bases[1], bases[3]], ranks=8, **BRIEF)
    assert model.log_prob(z[:, [1, 3]]).mean() > -1.6


def test_with_contexts_it_looks_at_what_they_leave_of_categories():
    def rows(n):
        """The context drives all labels, and the last copies the first."""
        c = torch.randn(n, 1)
        x = (torch.rand(n, 4) < (2 * c).sigmoid()).float()
        return torch.cat([x, x[:, :1]], 1), c

    layer = DensityLayer(BITS[:5], 1, components=1, hidden_features=[4])
    train(layer, *rows(1000), 60, 0.05)
    assert layer.adapt(*rows(1500), **BRIEF).changed
    x, c = rows(4000)
    truth = torch.distributions.Bernoulli(logits=2 * c).log_prob(x[:, :4]).sum(1).mean()
    assert score(layer, x, c) > truth - 0.1
    close(layer(c[:3]).log_prob(grid([2] * 5)[:, None]).exp().sum(0), torch.ones(3), 1e-5)


def test_a_layer_that_held_out_rows_prefer_is_kept():
    layer = DensityLayer(BITS)
    layer.adapt(pairs(), **BRIEF)
    parameters, before = list(layer.parameters()), state_of(layer)
    report = layer.adapt(pairs(300), ranks=1, **BRIEF)
    assert not report.changed and str(report).startswith("kept") and report.after < report.before
    assert all(old is new for old, new in zip(parameters, layer.parameters(), strict=True))
    torch.testing.assert_close(state_of(layer), before, rtol=0, atol=0)


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.body = DensityLayer([2, Categorical(2)], 2, hidden_features=[4], seed=0), torch.nn.Linear(1, 2)

    def optimiser(self):
        return torch.optim.Adam(self.named_parameters(), 0.002, betas=(0.8, 0.9))

    def step(self, optimiser, x):
        optimiser.zero_grad()
        (-self.head(self.body(x[:, 2:])).log_prob(x).mean()).backward()
        optimiser.step()


def test_the_optimiser_goes_on_and_a_fresh_network_resumes_exactly():
    x, network = regimes(500), Network()
    optimiser, forgotten = network.optimiser(), network.optimiser()
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.5)
    network.step(optimiser, x)
    kept = [network.body.weight, *network.head.perceptron.hidden.parameters()]
    moments = [optimiser.state[parameter]["exp_avg"] for parameter in kept]
    with pytest.warns(UserWarning, match="given no contexts"):
        assert network.head.adapt(x, optimizer=optimiser, **BRIEF).changed

    schedule.step()
    (group,) = optimiser.param_groups
    names, parameters = zip(*network.named_parameters(), strict=True)
    assert list(map(id, group["params"])) == list(map(id, parameters)) and group["param_names"] == list(names)
    assert (group["lr"], group["betas"], len(optimiser.state)) == (0.001, (0.8, 0.9), len(kept) + 1)
    assert all(optimiser.state[parameter]["exp_avg"] is moment for parameter, moment in zip(kept, moments, strict=True))
    with pytest.raises(RuntimeError, match="optimizer=optimiser"):
        forgotten.step()

    network.step(optimiser, x)
    resumed, (saved, saved_optimiser) = Network(), state_of(network, optimiser)
    resumed.load_state_dict(saved)
    (its_optimiser := resumed.optimiser()).load_state_dict(saved_optimiser)
    for own in ((network, optimiser), (resumed, its_optimiser)):
        Network.step(*own, x)
    torch.testing.assert_close(resumed.state_dict(), network.state_dict(), rtol=0, atol=0)


def test_an_optimiser_that_was_built_before_the_loading_trains_the_loaded_tree():
    x, adapted, layer = pairs(300), DensityLayer(BITS), DensityLayer(BITS)
    adapted.adapt(x, **BRIEF)
    optimiser = torch.optim.SGD(layer.parameters(), 0.1)
    layer.load_state_dict(adapted.state_dict())
    (-layer().log_prob(x).mean()).backward()
    optimiser.step()
    assert layer.tree == adapted.tree and score(layer, x) > score(adapted, x)
    layer.reset_parameters()
    assert len(layer.tree) == 7


@pytest.mark.parametrize("fault", ["infinity", "category", "rows", "option", "Ctrl-C in the fit", "Ctrl-C in the swap"])
def test_a_failure_leaves_the_layer_and_the_optimiser_as_they_were(fault, monkeypatch):
    x, network = regimes(200), Network()
    network.step(optimiser := network.optimiser(), x[:2])
    parameters, before, options = list(network.parameters()), state_of(network, optimiser), dict(BRIEF)

    def interrupted(function, calls):
        def wrapper(*arguments):
            result, calls[0] = function(*arguments), calls[0] - 1
            if calls[0] == 0:
                raise KeyboardInterrupt
            return result

        return wrapper

    match fault:
        case "infinity" | "category":
            x[5, 2] = math.inf if fault == "infinity" else 2
        case "rows":
            x = x[:3]
        case "option":
            options["max_rnk"] = 3
        case "Ctrl-C in the fit":
            monkeypatch.setattr(LikelihoodLearner, "step", interrupted(LikelihoodLearner.step, [1]))
        case "Ctrl-C in the swap":
            monkeypatch.setattr(optimisers, "swap", interrupted(optimisers.swap, [1]))
    with pytest.raises(KeyboardInterrupt if "Ctrl" in fault else (ValueError, TypeError)):
        network.head.adapt(x, optimizer=optimiser, **options)
    assert (
        list(map(id, network.parameters()))
        == list(map(id, parameters))
        == list(map(id, optimiser.param_groups[0]["params"]))
    )
    torch.testing.assert_close(network.state_dict(), before[0], rtol=0, atol=0)
    torch.testing.assert_close(optimiser.state_dict()["state"], before[1]["state"], rtol=0, atol=0)
    network.step(optimiser, regimes(5))


def _worker(rank, x, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    layer = DensityLayer(BITS, seed=0)
    with pytest.raises(ValueError, match="refused"):
        layer.adapt(x + rank)
    layer.adapt(x.tensor_split([0])[rank], **BRIEF)
    torch.save(layer.state_dict(), folder / str(rank))
    dist.barrier()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_two_processes_end_with_one_layer(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    x, alone = pairs(300), DensityLayer(BITS, seed=0)
    torch.multiprocessing.start_processes(_worker, (x, tmp_path), nprocs=2, start_method="fork")
    alone.adapt(x, **BRIEF)
    for rank in "01":
        torch.testing.assert_close(torch.load(tmp_path / rank), alone.state_dict())
