"""Online EM."""

import copy
import math
import sys

import pytest
import torch
import torch.distributed as dist

from tests.layer.test_module import train
from tests.support import NAN, close
from torchtt import DensityLayer
from torchtt.bases import Categorical

CENTRES = torch.tensor([[0.0, 0], [6, 0], [0, 6], [6, 6]])
# Of four normal laws with unit variance, far apart.
BEST = -math.log(2 * math.pi * math.e) - math.log(4)


def blobs(n=256):
    return CENTRES[torch.randint(4, (n,))] + torch.randn(n, 2)


@torch.no_grad()
def score(layer, x):
    return float(layer().log_prob(x).mean())


@pytest.mark.parametrize(("batch", "steps", "gaps"), [(256, 15, 0), (256, 15, 0.3), (3, 80, 0)])
def test_it_starts_from_the_first_batches_at_any_scale(batch, steps, gaps):
    layer = DensityLayer(2, components=8)
    for _ in range(steps):
        layer.update((1e4 * blobs(batch) + 1e6).masked_fill(torch.rand(batch, 2) < gaps, NAN))
    assert score(layer, 1e4 * blobs(2000) + 1e6) + 2 * math.log(1e4) > BEST - (0.1 if batch > 3 else 0.4)


def test_it_follows_a_drift_and_revives_dead_components():
    layer = DensityLayer(2, components=8)
    for _ in range(30):
        layer.update(torch.randn(256, 2))
    for step in range(60):
        layer.update(blobs() + 30 + 0.03 * step)
    assert score(layer, blobs(2000) + 30 + 0.03 * 60) > BEST - 0.15
    assert layer.component_weights().min() > 1e-3


def test_a_fixed_momentum_sets_the_memory():
    layer = DensityLayer(2, components=2, momentum=0.5)
    for _ in range(15):
        layer.update(blobs(100))
    assert layer.update_rows == pytest.approx(300, rel=0.01)


def test_wide_components_take_turns_and_still_converge():
    mixing = torch.randn(8, 200)
    covariance = mixing.T @ mixing + torch.eye(200)
    truth = torch.distributions.MultivariateNormal(torch.zeros(200), covariance)
    layer = DensityLayer(200, components=4)
    for _ in range(25):
        layer.update(truth.sample((200,)))
    # Independent variables lose 190 nats.
    assert score(layer, truth.sample((500,))) > -truth.entropy() - 8


def test_a_class_is_learned_with_its_features():
    layer = DensityLayer([1, Categorical(4), 1], components=8)
    for _ in range(10):
        labels = torch.randint(4, (256,))
        x = CENTRES[labels] + torch.randn(256, 2)
        rows = torch.stack([x[:, 0], labels, x[:, 1]], 1)
        layer.update(rows)
    assert score(layer, rows) > BEST - 0.15
    assert layer().conditional(rows, 1).prob(labels).mean() > 0.97


def test_discrete_variables_alone():
    def chain():
        return (torch.rand(256, 6) < torch.tensor([0.5] + [0.1] * 5)).cumsum(1) % 2

    layer = DensityLayer([Categorical(2)] * 6, components=8)
    for _ in range(20):
        layer.update(chain())
    # The chain has -2.32, and independent variables -4.16.
    assert score(layer, torch.cat([chain() for _ in range(8)])) > -2.5


def test_constant_columns_ties_and_a_wild_row_leave_it_sound():
    def rows():
        x = blobs()
        return torch.cat([x, x[:, :1], torch.zeros(256, 1), x[:, :1].relu()], 1)

    layer = DensityLayer(5, components=8)
    for _ in range(10):
        layer.update(rows())
    held_out = rows()
    before = score(layer, held_out)
    layer.update(torch.cat([rows(), torch.full((1, 5), 1e15)]))
    assert math.isfinite(before) and score(layer, held_out) > before - 0.5


@pytest.mark.parametrize("bad", [[math.inf, 0], [0, 7], [0, 0.5]])
@pytest.mark.parametrize("started", [False, True])
def test_a_refused_batch_changes_nothing(bad, started):
    layer = DensityLayer([1, Categorical(2)], components=2)
    rows = torch.stack([100 * torch.randn(50), torch.randint(2, (50,))], 1)
    if started:
        layer.update(rows)
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(ValueError, match="changed nothing"):
        layer.update(torch.cat([rows, torch.tensor([bad])]))
    layer.update(rows[:0])
    layer.update(rows * NAN)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_it_mixes_with_an_optimiser_and_gradients_reach_the_rows():
    layer = DensityLayer(2, components=8)
    optimiser = torch.optim.Adam(layer.parameters(), 1e-3)
    for _ in range(20):
        x = blobs().requires_grad_()
        loss = -layer().log_prob(x).mean()
        layer.update(x)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    assert x.grad.any() and score(layer, blobs(2000)) > BEST - 0.1


def test_the_first_update_keeps_what_an_optimiser_has_learned():
    layer, held_out = DensityLayer(2, components=8), blobs(2000)
    train(layer, blobs(1000), None, 60, 0.02)
    before = score(layer, held_out)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        layer.update(blobs(16))
    # One normal law has -5.14.
    assert score(layer, held_out) > before - 0.05 > -4.8


def test_hooks_see_scores_and_updates():
    layer, seen = DensityLayer(2, components=2), []
    handle = layer.register_log_prob_hook(lambda _, x, log_prob: seen.append(log_prob))
    x = blobs(20)
    layer.update(x)
    expected = layer().log_prob(x)
    handle.remove()
    layer.update(x)
    close(torch.stack(seen), expected.expand(2, -1), 1e-5)


def _steps(x, share, group=None):
    """Three updates and a refused one. ``share`` picks a process's rows."""
    layer = DensityLayer(2, components=4, seed=0).double()
    for number, batch in enumerate(x.split(100)):
        layer.update(share(batch, (30, 0, 100)[number]), process_group=group)
    with pytest.raises(ValueError, match="refused"):
        layer.update(share(torch.tensor([[math.inf, 0.0]]), 1), process_group=group)
    return layer.state_dict()


def _worker(rank, x, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    together = _steps(x, lambda rows, cut: rows.tensor_split([cut])[rank])
    alone = _steps(x, lambda rows, _: rows, [dist.new_group([own]) for own in range(2)][rank])
    torch.save([together, alone], folder / str(rank))
    dist.barrier()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_two_processes_with_uneven_batches_act_as_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    x = 100 * blobs(300).double()
    torch.multiprocessing.start_processes(_worker, (x, tmp_path), nprocs=2, start_method="fork")
    expected = [_steps(x, lambda rows, _: rows)] * 2
    for rank in "01":
        torch.testing.assert_close(torch.load(tmp_path / rank), expected)
