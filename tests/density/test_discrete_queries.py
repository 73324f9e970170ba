"""Every query on every kind of model, against its full table."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchtt
from tests.support import NAN, close, discrete_models, grid, nonnegative, seeds, signed, table_of, trees
from torchtt import DimensionTree, bases


def select(table, row):
    return table[tuple(slice(None) if value != value else int(value) for value in row.tolist())]


def gappy_rows(table, seed):
    generator, points = torch.Generator().manual_seed(seed), grid(table.shape)
    rows = points[torch.randint(len(points), (8,), generator=generator)]
    return rows.masked_fill(torch.rand(rows.shape, generator=generator) < 0.4, NAN)


@given(discrete_models(), seeds)
def test_prob_with_gaps(model, seed):
    table = table_of(model)
    rows = gappy_rows(table, seed)
    expected = torch.stack([select(table, row).sum() for row in rows])
    close(model.prob(rows), expected)
    close(model.log_prob(rows.view(2, 4, -1).numpy()), (expected / table.sum()).log().view(2, 4))
    close(model.mass(), table.sum())
    close(model.l2_risk(grid(table.shape)), table.square().sum() - 2 * table.mean())


@given(discrete_models(), st.data())
def test_marginal_and_condition(model, data):
    table = table_of(model)
    kept = sorted(data.draw(st.sets(st.integers(0, model.d - 1), min_size=1)))
    others = [variable for variable in range(model.d) if variable not in kept]
    close(table_of(model.marginal(kept)), table.sum(others) if others else table)
    part = table[tuple(slice(None) if variable in kept else 1 for variable in range(model.d))]
    conditioned = model.condition(dict.fromkeys(others, 1))
    close(table_of(conditioned), part / part.sum())
    assert conditioned.nonnegative == model.nonnegative


@given(discrete_models())
def test_boxes_and_moments(model):
    table = table_of(model)
    points, weights = grid(table.shape), table.flatten() / table.sum()
    below = (points[:, None] >= points).all(2).double()
    close(model.cdf(points), below @ weights)
    low = torch.tensor([0.0] + [NAN] * (model.d - 1))
    close(model.probability(low, points + 0.5), below @ (weights * (points[:, 0] > 0)))
    close(model.mean(), weights @ points)
    close(model.covariance(), torch.cov(points.T, correction=0, aweights=weights).view(model.d, model.d))


@given(discrete_models(), seeds)
def test_conditional_laws(model, seed):
    table = table_of(model)
    rows, variable = gappy_rows(table, seed), seed % model.d
    blanked = rows.index_fill(1, torch.tensor([variable]), NAN)
    joint = torch.tensor(
        [
            [select(table, row.index_fill(0, torch.tensor([variable]), k)).sum() for k in range(table.shape[variable])]
            for row in blanked
        ]
    )
    expected = joint / joint.sum(1, keepdim=True)
    law = model.conditional(rows, variable)
    close(law.prob(1), expected[:, 1])
    close(law.cdf(1), expected[:, :2].sum(1))
    close(law.mean(), expected @ torch.arange(joint.shape[1]).double())
    close(model.quantile(rows, variable, [0.3, 0.8]), (expected.cumsum(1)[..., None] < torch.tensor([0.3, 0.8])).sum(1))


@given(discrete_models(), seeds)
def test_imputation_fits_the_conditional_law(model, seed):
    table = table_of(model)
    row = gappy_rows(table, seed)[0].index_fill(0, torch.tensor([seed % model.d]), NAN)
    draws = model.impute(row.expand(6000, -1), seed=seed)
    assert (draws[:, ~row.isnan()] == row[~row.isnan()]).all()
    part = select(table, row)
    counts = torch.zeros_like(part).index_put(tuple(draws[:, row.isnan()].long().T), part.new_ones(()), accumulate=True)
    assert stats.chisquare(counts.flatten(), part.flatten() / part.sum() * 6000).pvalue > 1e-5


@given(discrete_models(), st.data())
def test_change_of_tree_and_distance(model, data):
    tree = data.draw(trees(model.d))
    moved = model.with_tree(tree)
    assert moved.tree == tree
    close(table_of(moved), table_of(model))
    other = signed(model.bases, tree, seed=5)
    close(torchtt.l2_distance(model, other), (table_of(model) - table_of(other)).norm(), 1e-7)


@given(discrete_models())
def test_module_protocol(model):
    rows = model.sample(5, seed=1)
    assert torch.equal(rows, model.sample(5, seed=1))
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        twin.load_state_dict(model.state_dict())
        close(twin.log_prob(rows), model.log_prob(rows))
    single = copy.deepcopy(model).to(torch.float32)
    assert single.log_prob(rows).dtype == single.sample(2).dtype == single.covariance().dtype == torch.float32
    close(single.log_prob(rows), model.log_prob(rows), 1e-3)
    model.prob(rows).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    assert model.sample(0).shape == model.impute(rows[:0]).shape == (0, model.d)
    assert model.log_prob(rows[:0]).shape == (0,) and model.log_prob(rows[0]).shape == ()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["chain", "star"])
def test_a_thousand_variables(kind, dtype):
    step = torch.tensor([[0.9, 0.05, 0.05], [0.1, 0.45, 0.45], [0.1, 0.45, 0.45]], dtype=torch.float64)
    rows = torch.randint(3, (4, 1000), generator=torch.Generator().manual_seed(0))
    if kind == "chain":
        model = torchtt.models.markov_chain(step[0], [step] * 999)
        expected = step[0, rows[:, 0]].log() + step[rows[:, :-1], rows[:, 1:]].log().sum(1)
    else:
        model = nonnegative([bases.Categorical(3)] * 1000, DimensionTree.trivial(1000))
        *leaves, root = model.network.cores()
        expected = (
            sum(leaf[column].log() for leaf, column in zip(leaves, rows.T, strict=True)) + root.log().T
        ).logsumexp(1)
    model = model.to(dtype)
    close(model.log_prob(rows), expected, 1e-5)
    assert model.log_prob(model.sample(3, seed=0)).isfinite().all()
    given_half = model.condition(dict(enumerate(rows[0, :500].tolist())))
    close(given_half.log_prob(rows[0, 500:]), expected[0] - model.marginal(range(500)).log_prob(rows[0, :500]), 1e-4)


@given(trees(max_d=14), seeds)
def test_many_rows_at_once_equal_few_at_a_time(tree, seed):
    chosen = [bases.Spline(0, 1, 2) if (seed + v) % 7 == 0 else bases.Categorical(2 + v % 2) for v in range(tree.d)]
    model = nonnegative(chosen, tree, seed=seed, factorised=seed % 3 > 0)
    model = torchtt.Mixture([model, model.truncate()]) if seed % 2 else model
    rows = model.sample(2500, seed=seed)
    for change in (rows[0, 0].item(), NAN, 0.5, 3):
        rows[0, 0] = change
        close(model.log_prob(rows), torch.cat([model.log_prob(part) for part in rows.split(1250)]))


def test_many_categories_and_unknown_ones():
    model = nonnegative([bases.Categorical(50), bases.Categorical(2)])
    table = table_of(model)
    close(model.prob([[7, 1], [NAN, 1], [50, 1], [0.5, 0], [3, -1]]), [table[7, 1], table[:, 1].sum(), 0, 0, 0])
    assert model.log_prob([50, 1]) == -torch.inf


def test_clear_errors():
    model = nonnegative([bases.Categorical(3)] * 3)
    for call, message in [
        (lambda: model.prob([1, 2]), r"shape \(\.\.\., 3\)"),
        (lambda: model.prob([["a", "b", "c"]]), "numbers"),
        (lambda: model.condition({3: 0}), "unknown variable"),
        (lambda: model.marginal([-1]), "unknown variable"),
        (lambda: model.marginal([]), "at least one"),
        (lambda: model.condition({0: 7}), "probability zero"),
        (lambda: model.impute([7, NAN, 0]), "probability zero"),
        (lambda: model.conditional([[7, 0, 0]], 1), "probability zero"),
        (lambda: model.condition({0: 0, 1: 0, 2: 0}), "leave at least one"),
        (lambda: model.quantile([0, 0, 0], 0, 1.5), "between 0 and 1"),
        (lambda: model.sample(-1), "whole number"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_queries_leave_the_global_generator_alone():
    model, before = nonnegative([bases.Categorical(3), bases.Spline(0, 1)]), torch.get_rng_state()
    assert not torch.equal(model.sample(9), model.sample(9))
    assert torch.equal(before, torch.get_rng_state())
