"""Every query of a model with a count tree, against its dense table."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from scipy import stats

import torchtt
from tests.support import NAN, close, grid, seeds
from torchtt import DimensionTree, TreeDensity
from torchtt.bases import Categorical
from torchtt.leaves import CountTree, SparseTable


def random_table(parents, children, rng):
    own = rng.random((parents, children)) * (rng.random((parents, children)) < 0.4)
    totals = own.sum(1) + 0.1
    keys = np.flatnonzero(own)
    parts = keys, (own / totals[:, None]).flat[keys], 0.1 / totals, rng.dirichlet(np.ones(children))
    return SparseTable(*map(torch.tensor, parts)), own / totals[:, None] + np.outer(parts[2], parts[3])


def model_and_table(seed):
    """Four variables in a random count tree, and variable 2 beside it."""
    rng = np.random.default_rng(seed)
    sizes, nodes = rng.integers(2, 5, 4), rng.permutation(4)
    parents = [-1, *(int(rng.integers(node)) for node in range(1, 4))]
    tables, dense = zip(*(random_table(sizes[parents[n]], sizes[n], rng) for n in range(1, 4)), strict=True)
    leaf = CountTree.from_tables(parents, tables, nodes.tolist())
    model = TreeDensity.random([leaf, leaf, Categorical(3), leaf, leaf], ranks=2, seed=seed, dtype=torch.float64)
    top, beside, root = (core.detach().numpy() for core in model.network.cores())
    operands = [(top * root.T) @ beside.T, [0, 4]]
    for node, table in enumerate(dense, start=1):
        operands += [table, [parents[node], node]]
    return model.requires_grad_(False), torch.tensor(np.einsum(*operands, [*nodes[:2], 4, *nodes[2:]]))


def values(model):
    sizes = [basis.size for basis in model.bases]
    return model.prob(grid(sizes)).view(sizes)


def at(table, row):
    return table[tuple(slice(None) if value != value else int(value) for value in row)]


@settings(max_examples=12)
@given(seeds)
def test_rows_with_any_gaps_and_their_conditional_laws(seed):
    model, table = model_and_table(seed)
    close(values(model), table)
    x = model.sample(30, seed=seed).masked_fill(torch.tensor(np.random.default_rng(seed).random((30, 5)) < 0.4), NAN)
    close(model.prob(x), [at(table, row).sum() for row in x])
    variable = seed % 5
    x[:, variable] = NAN
    with_one = x.index_fill(1, torch.tensor(variable), 1)
    close(model.conditional(x, variable).prob(1.0), model.prob(with_one) / model.prob(x))
    assert (model.prob([[9, 0, 0, NAN, 0], [NAN, 0.5, 0, 0, 0], [0, 0, 0, 0, -1]]) == 0).all()


@settings(max_examples=12)
@given(seeds)
def test_marginals_and_conditions_of_conditions(seed):
    model, table = model_and_table(seed)
    first, second, third = np.random.default_rng(seed).integers([5, 4, 3]).tolist()
    model, table = model.condition({first: 1}), table.select(first, 1)
    model, table = model.marginal(set(range(4)) - {second}), table.sum(second)
    table = table / table.sum()
    close(values(model), table)
    close(values(model.expanded()), table)
    close(model.cdf([0, 1, NAN]), table[:1, :2].sum())
    close(model.conditional([[0, NAN, 1]], 1).prob(1.0), [table[0, 1, 1] / table[0, :, 1].sum()])
    close(values(model.condition({third: 0})), table.select(third, 0) / table.select(third, 0).sum())


@settings(max_examples=6)
@given(seeds)
def test_moments_boxes_and_the_algebra(seed):
    model, table = model_and_table(seed)
    points = grid(table.shape).double()
    close(model.mean(), table.flatten() @ points)
    close(model.covariance(), points.T.cov(correction=0, aweights=table.flatten()))
    close(model.probability([0, NAN, -1, 0, NAN], [2, 0, 1, NAN, NAN]), table[1:3, :1, :2, 1:].sum())
    close(values(model.with_tree(DimensionTree.linear(5))), table)
    close(model.l2_risk(points[:1]), table.square().sum() - 2 * table.flatten()[0])
    for node, rank in model.ranks.items():
        matrix = table.movedim(sorted(node), list(range(len(node))))
        assert torch.linalg.matrix_rank(matrix.reshape(matrix.shape[: len(node)].numel(), -1)) <= rank


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("row", [[NAN] * 5, [1, NAN, NAN, NAN, NAN], [NAN, NAN, 0, 1, NAN]])
def test_draws_follow_the_conditional_law(seed, row):
    model, table = model_and_table(seed)
    drawn = model.impute(torch.tensor([row] * 20_000), seed=0).long()
    counts = at(torch.zeros_like(table).index_put_(tuple(drawn.T), table.new_ones(()), accumulate=True), row).flatten()
    expected = at(table, row).flatten() * (20_000 / at(table, row).sum())
    assert counts.sum() == 20_000
    common = expected > 5
    assert stats.chi2.sf(((counts - expected).square() / expected)[common].sum(), int(common.sum())) > 1e-4


def test_it_is_stored_whole_and_keeps_its_tables_exact(tmp_path):
    model, table = model_and_table(0)
    torchtt.save(model.condition({0: 1}), tmp_path / "model")
    close(values(torchtt.load(tmp_path / "model")), table[1] / table[1].sum())
    assert model.float().leaves[0].spill.dtype == torch.float64
    close(values(model), table, 1e-6)


def test_tables_that_do_not_fit_together_are_refused():
    rng = np.random.default_rng(0)
    tables = [random_table(2, 3, rng)[0], random_table(4, 2, rng)[0]]
    with pytest.raises(ValueError, match="do not fit together"):
        CountTree.from_tables([-1, 0, 1], tables)
    with pytest.raises(ValueError, match="earlier node"):
        CountTree.from_tables([-1, 2, 0], tables)
