import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close, nonnegative, seeds, table_of, trees
from torchtt import DimensionTree, bases, fit_likelihood, models


def test_the_papers_chain():
    rng = np.random.default_rng(0)
    # Sharper rows keep the interleaved tree's smallest singular values above rounding.
    steps = [rng.random((5, 2)) ** 4 @ rng.random((2, 5)) ** 4 for _ in range(7)]
    steps = [step / step.sum(1, keepdims=True) for step in steps]
    table = np.full(5, 0.2)
    for step in steps:
        table = table[..., None] * step
    chain = models.markov_chain([0.2] * 5, steps)
    interleaved = chain.with_tree(DimensionTree.linear([0, 2, 4, 6, 1, 3, 5, 7]), tol=1e-13)
    recovered = interleaved.optimize_tree()
    assert (chain.complexity, interleaved.complexity) == (240, 35088)
    assert recovered.complexity <= 300
    for model in (chain, interleaved, recovered):
        close(model.network.to_dense() * 5**8, table * 5**8, 1e-8)


@given(
    st.lists(st.permutations(range(5)).flatmap(lambda p: st.integers(1, 3).map(lambda k: tuple(p[:k]))), max_size=5),
    seeds,
    st.none() | trees(5),
)
def test_graphical_models(cliques, seed, tree):
    rng, sizes = np.random.default_rng(seed), np.array([2, 3, 2, 4, 3])
    tables = {clique: rng.random(sizes[list(clique)]) for clique in [*cliques, *((v,) for v in range(5))]}
    table = np.einsum(*(part for clique, values in tables.items() for part in (values, clique)), range(5))
    model = models.graphical_model(tables, tree)
    close(table_of(model), table / table.sum())
    assert tree is None or model.tree == tree


def test_products_and_mixtures():
    curve = nonnegative([bases.Spline(0, 1)])
    product = models.independent([[0.2, 0.8], curve, [0.5, 0.5]])
    close(product.prob([1, 0.3, 0]), 0.4 * curve.prob([0.3]))
    mixed = models.mixture([models.independent([[1, 0]] * 2), models.independent([[0, 1]] * 2)], [1, 3])
    close(table_of(mixed), [[0.25, 0], [0, 0.75]])
    close(mixed.condition({0: 1}).prob([[0], [1]]), [0, 1])


@pytest.mark.parametrize("tree", [None, ((0, 2), (1, 3))])
def test_impossible_events(tree):
    chain = models.markov_chain([0.3, 0.3, 0.4], [[[0.3, 0.7, 0], [0.3, 0.7, 0], [0.1, 0.2, 0.7]]] * 3, tree)
    with pytest.raises(ValueError, match="probability zero"):
        chain.condition({0: 0, 1: 2})
    draws = chain.sample(2000, seed=0)
    assert not ((draws[:, :-1] < 2) & (draws[:, 1:] == 2)).any()


def test_bad_tables():
    for call, message in [
        (lambda: models.markov_chain([0.5, 0.5], [torch.ones(2, 2)]), "sum to 1"),
        (lambda: models.markov_chain([0.5, 0.5], [torch.eye(3)]), "variable 0 has 2"),
        (lambda: models.graphical_model({(0, 2): torch.ones(2, 2)}), "no gap"),
        (lambda: models.graphical_model({(0, 1): -torch.ones(2, 2)}), "negative"),
        (lambda: models.graphical_model({(0, 1): torch.eye(2), (1, 0): 1 - torch.eye(2)}), "contradict"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_independent_takes_the_marginals_of_a_leaf_of_several_variables():
    city = torch.randint(60, (1500,), generator=torch.Generator().manual_seed(0))
    fitted = fit_likelihood(torch.stack([city % 12, city, (7 * city) % 60], 1), max_steps=4)
    assert max(map(len, fitted.columns)) > 1
    marginals = [fitted.marginal([variable]) for variable in range(3)]
    expected = sum(marginal.log_prob([5]) for marginal in marginals)
    close(models.independent(marginals).log_prob([5, 5, 5]), expected)
