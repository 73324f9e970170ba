"""A density keeps torch's contracts on buffers: averaging, the meta device, in-place writes and state_dicts."""

import copy

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.optim import swa_utils

from tests.density.test_module import every_kind, layer, mixture, rows, series, with_block
from tests.support import NAN, close, nonnegative
from torchtt import ConditionalDensity, TreeDensity, bases
from torchtt.leaves import CountTree, SparseTable

RULES = {
    "swa": {},
    "swa one by one": {"avg_fn": swa_utils.get_swa_avg_fn()},
    "ema": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.7)},
    "ema one by one": {"avg_fn": swa_utils.get_ema_avg_fn(0.7)},
}
# The plain exponential rule, 0.7 * a + (1 - 0.7) * a, would move each of these.
ATOMS = [a for a in torch.linspace(0.1, 0.9, 100, dtype=torch.float64).tolist() if 0.7 * a + (1 - 0.7) * a != a][:2]


def with_atoms(seed=0):
    extras = torch.zeros(2, 3), torch.zeros(2, 3), [[], ATOMS[:1]], torch.zeros(2, 1)
    block = bases.GaussianBlock([([0, 1 + seed], [-1, 1])] * 2, torch.eye(2), torch.zeros(2, 2, 2), *extras)
    chosen = [block, bases.Categorical(2), block, bases.Spline(0, 1 + seed, 2, atoms=ATOMS[1:])]
    return TreeDensity.random(chosen, ((0, 2), (1, 3)), ranks=2, seed=seed, dtype=torch.float64)


def with_counts(seed=0):
    parts = [seed, 3], [0.9, 0.8], [0.1, 0.2], [0.5, 0.5]
    table = SparseTable(torch.tensor(parts[0]), *(torch.tensor(part, dtype=torch.float64) for part in parts[1:]))
    counts, spline = CountTree.from_tables([-1, 0], [table]), bases.Spline(0, 1, 2)
    return nonnegative([spline, counts, spline, counts], ((0, 2), (1, 3)), seed=seed)


def rows_with_atoms():
    return torch.cat([rows(5), torch.tensor([[0.5, 1, ATOMS[0], ATOMS[1]]], dtype=torch.float64)])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("make", [with_atoms, with_counts, series, mixture])
def test_the_average_of_equal_models_is_that_model(make, rule):
    model, x = make(), rows_with_atoms()
    average = swa_utils.AveragedModel(model, use_buffers=True, **RULES[rule])
    for _ in range(4):
        average.update_parameters(model)
    close(average(x), model(x))
    model.load_state_dict(average.module.state_dict())
    close(average(x), model(x), 0)


def test_a_conditional_head_is_averaged_in_its_weights_alone():
    heads = [ConditionalDensity(layer(seed=seed), 2, seed) for seed in (0, 1)]
    average = swa_utils.AveragedModel(heads[0], use_buffers=True)
    for head in heads:
        average.update_parameters(head)
    for key, value in average.module.state_dict().items():
        close(value, (heads[0].state_dict()[key] + heads[1].state_dict()[key]) / 2)


def test_writing_to_a_state_dict_leaves_what_is_exact():
    model = with_atoms()
    expected = model(rows_with_atoms())
    for key, value in model.state_dict().items():
        if key.endswith(("structure", "atoms", "atom_values", "atom_variables")):
            value.zero_()
    close(model(rows_with_atoms()), expected, 0)


def emptied(model):
    """The model after ``to_empty``, with the worst that uninitialised memory could hold."""
    model.to_empty(device="cpu")
    for tensor in (*model.parameters(), *model.buffers()):
        tensor.detach().fill_(NAN)
    return model


def on_meta(make):
    if make in (with_atoms, layer, mixture):
        with torch.device("meta"):
            return make()
    return make().to("meta")


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("make", [with_atoms, with_counts, layer, series, mixture])
def test_a_model_on_meta_loads_a_state_dict(make, assign):
    source, target = make(seed=1), on_meta(make)
    (target if assign else emptied(target)).load_state_dict(source.state_dict(), assign=assign)
    close(target(rows_with_atoms()), source(rows_with_atoms()), 0)
    close(target.mean(), source.mean(), 0)


@pytest.mark.parametrize("each_module", [False, True])
@pytest.mark.parametrize("make", [with_atoms, with_counts, layer, series, mixture])
def test_a_model_on_meta_is_valid_once_reset(make, each_module):
    model, built = emptied(on_meta(make)), make()
    # FSDP resets just the modules that hold tensors themselves.
    holders = [part for part in model.modules() if [*part.parameters(recurse=False), *part.buffers(recurse=False)]]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for module in holders if each_module else [model]:
            module.reset_parameters()
    torch.testing.assert_close(dict(model.named_buffers()), dict(built.named_buffers()), rtol=0, atol=0)
    assert model(rows(5)).isfinite().all()
    close(model.cdf([1e300] * 4), 1.0, 1e-6)


def test_a_block_of_covariances_is_built_on_meta():
    with torch.device("meta"):
        block = bases.GaussianBlock.from_covariances(None, torch.zeros(1, 2), torch.eye(2)[None])
        model = TreeDensity.random([block, block])
    emptied(model).reset_parameters()
    close(model.covariance(), torch.eye(2), 1e-4)


def test_uninitialised_knots_are_named():
    with pytest.raises(ValueError, match="after to_empty call load_state_dict or reset_parameters"):
        emptied(layer()).mean()


class Bumps(bases.Spline):
    """A subclass gets the leaf that serves any basis."""


def own_basis(reach=2.0, seed=0):
    return nonnegative([Bumps(-reach, reach, 3), bases.Categorical(2)] * 2, seed=seed)


def splines(reach=2.0, seed=0):
    circle = bases.Spline(-reach, reach, periodic=True)
    return nonnegative([bases.Spline(-reach, reach, 3), bases.Categorical(2), circle, bases.Categorical(2)], seed=seed)


def broadcast(source, target):
    """As DDP and Lightning's WeightAveraging write: through ``data``, which no version counter sees."""
    for theirs, own in zip(source.buffers(), target.buffers(), strict=True):
        own.data.copy_(theirs)


@pytest.mark.parametrize("make", [splines, series, own_basis, with_block])
@pytest.mark.parametrize(
    "query",
    [
        lambda model: model(rows(5)),
        lambda model: model.cdf(rows(2)),
        lambda model: model.covariance(),
        lambda model: model.quantile(rows(2), 0, 0.3),
        lambda model: model.sample(3, seed=0),
        lambda model: model.marginal([0, 3]).mean(),
    ],
)
def test_queries_follow_buffers_that_are_written_in_place(make, query):
    source, target = make(reach=2.0), make(reach=9.0)
    query(target)
    broadcast(source, target)
    close(query(target), query(source), 0)
    assert target.bases[-1] == source.bases[-1]


def test_a_compiled_graph_does_not_score_with_a_basis_that_was_overwritten():
    source, target = own_basis(reach=2.0), own_basis(reach=9.0)
    torch.compiler.reset()
    compiled = torch.compile(target, fullgraph=True, backend="eager")
    broadcast(source, target)
    with pytest.raises(RuntimeError, match="changed in place"):
        compiled(rows(3))
    assert target.bases == source.bases


def test_assigning_a_basis_writes_the_buffers():
    model = splines()
    model.leaves[0].basis = bases.Spline(0, 4, 3)
    assert model.leaves[0].breaks.tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="another kind or size"):
        model.leaves[0].basis = bases.Spline(0, 4, 2, atoms=[1])


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(
    ("saved", "own"),
    [
        ([bases.Spline(0, 1, 2), bases.Categorical(7)], [bases.Categorical(7), bases.Spline(0, 1, 2)]),
        ([bases.Categorical(2), bases.Categorical(3)], [bases.Categorical(3), bases.Categorical(2)]),
        ([bases.Categorical(7)] * 2, [bases.Categorical(7), bases.Spline(0, 1, 2)]),
        ([bases.Spline(0, 1, 1, atoms=[0])] * 2, [bases.Spline(0, 1, 2)] * 2),
        ([bases.Spline(0, 1, 6, periodic=True)] * 2, [bases.Spline(0, 1, 6)] * 2),
    ],
)
def test_a_state_dict_of_other_variables_is_refused_and_changes_nothing(saved, own, strict):
    target = nonnegative(own)
    before = copy.deepcopy(target.state_dict())
    with pytest.raises(RuntimeError, match="other variables, or with its variables in another order"):
        target.load_state_dict(nonnegative(saved, seed=1).state_dict(), strict=strict)
    torch.testing.assert_close(target.state_dict(), before)


@pytest.mark.parametrize(("basis", "container"), [(bases.Spline(0, 1), dict), (bases.Categorical(2), copy.copy)])
def test_a_state_dict_without_its_structure_is_refused(basis, container):
    saved = container(nonnegative([basis] * 3, ((0, 1), 2)).state_dict())
    del saved["structure"]
    with pytest.raises(RuntimeError, match="lacks structure"):
        nonnegative([basis] * 3, ((0, 2), 1)).load_state_dict(saved)


@every_kind
def test_a_state_dict_of_the_rest_of_a_network_leaves_the_density(make):
    network = torch.nn.ModuleDict({"body": torch.nn.Linear(1, 1), "prior": make()})
    body = {key: value for key, value in network.state_dict().items() if key.startswith("body")}
    missing = network.load_state_dict(body, strict=False).missing_keys
    assert set(missing) == set(network.state_dict()) - set(body)


@pytest.mark.parametrize("make", [layer, splines, series, own_basis, with_atoms])
def test_a_training_step_reads_no_value(make):
    model, x = make(), rows(5)
    mode = FakeTensorMode(allow_non_fake_inputs=True)
    with torch._subclasses.fake_tensor.FakeCopyMode(mode):
        model = copy.deepcopy(model)
    with mode:
        optimiser = torch.optim.SGD(model.parameters(), 0.1)
        model(mode.from_tensor(x)).mean().neg().backward()
        optimiser.step()
    assert all(parameter.grad.shape == parameter.shape for parameter in model.parameters())
