"""The ranks and the trees that whole fits find."""

import io
import warnings

import numpy as np
import pytest
import torch

from tests.support import NAN, chain_rows, close
from torchtt import DimensionTree, fit_likelihood
from torchtt.bases import Categorical
from torchtt.learn import LikelihoodLearner


def sparse_chain(sizes, n, seed=0):
    """Rows of a chain in which each state has three equally likely successors, and their log-likelihood."""
    tables, rng = np.random.default_rng(0), np.random.default_rng(seed)
    states = [rng.integers(sizes[0], size=n)]
    for size, next_size in zip(sizes, sizes[1:], strict=False):
        successors = tables.random((size, next_size)).argsort(1)[:, :3]
        states.append(successors[states[-1], rng.integers(3, size=n)])
    return np.stack(states, 1), -np.log(sizes[0]) - (len(sizes) - 1) * np.log(3)


def clusters(count, n, seed=0):
    """Three noisy readings of which of some clusters a row is in."""
    rng = np.random.default_rng(seed)
    cluster = rng.integers(count, size=(n, 1))
    return np.where(rng.random((n, 3)) < 0.8, cluster, rng.integers(count, size=(n, 3)))


def score(model, x):
    return float(model.log_prob(x).detach().mean())


@pytest.mark.parametrize("options", [{}, {"tree": DimensionTree.linear([2, 0, 3, 1])}, {"memory": 2_000_000}])
def test_a_chain_of_many_states_costs_its_non_zeros(options):
    sizes, order = [300, 20, 500, 100], [1, 3, 0, 2]
    (x, truth), test = sparse_chain(sizes, 30_000), sparse_chain(sizes, 3000, seed=1)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = fit_likelihood(x[:, order], [Categorical(sizes[v]) for v in order], max_steps=1, passes=1, **options)
    assert score(model, test[:, order]) > truth - 0.04
    assert model.complexity < 4000 and model.tree == options.get("tree", model.tree)


def test_cities_stay_in_their_countries_and_tied_to_the_rest():
    rng = np.random.default_rng(0)
    city = rng.integers(200, size=3000)
    x = np.c_[city, city % 40, (city % 2) ^ (rng.random(3000) < 0.1), rng.normal(size=3000) + 4 * (city < 100)]
    x[rng.random(x.shape) < 0.05] = NAN
    model = fit_likelihood(x, [Categorical(200), Categorical(40), Categorical(2), None])
    drawn = model.sample(3000, seed=0).numpy()
    assert np.mean(drawn[:, 0] % 40 != drawn[:, 1]) < 0.01
    assert np.mean(drawn[:, 0] % 2 != drawn[:, 2]) < 0.2
    assert drawn[drawn[:, 0] < 100, 3].mean() - drawn[drawn[:, 0] >= 100, 3].mean() > 3


def test_count_trees_can_be_switched_off():
    x = sparse_chain([30, 20], 600)[0]
    assert fit_likelihood(x, max_steps=1).columns == [[0, 1]]
    assert fit_likelihood(x, max_steps=1, count_trees=False).columns == [[0], [1]]


def test_independent_groups_meet_at_rank_one_and_each_edge_has_its_own_rank():
    rng = np.random.default_rng(2)
    x = np.c_[clusters(10, 6000), clusters(2, 6000, seed=1), rng.integers(4, size=6000)]
    model = fit_likelihood(x[:, [3, 0, 6, 4, 1, 2, 5]])
    assert [model.ranks[frozenset(group)] for group in ({1, 4, 5}, {0, 3, 6}, {2})] == [1, 1, 1]
    assert model.ranks[frozenset({1})] >= 10 and model.ranks[frozenset({0})] <= 4
    assert len({record.rank_list for record in model.history}) > 2 and model.history[-1].ranks == model.ranks


def test_simple_data_end_below_the_first_rank():
    x = np.hstack([np.c_[clusters(3, 1500, seed), clusters(3, 1500, seed)[::-1]] for seed in range(3)])
    assert np.median(list(fit_likelihood(x).ranks.values())) <= 4


def test_a_parity_bit_is_not_cut_off_although_all_pairs_are_independent():
    bits = np.random.default_rng(0).integers(2, size=(3000, 2))
    x = np.c_[bits, bits.sum(1) % 2]
    assert score(fit_likelihood(x), x) > -2 * np.log(2) - 0.02


def test_words_that_show_their_topic_only_together_stay_linked():
    rng = np.random.default_rng(0)
    rates = 0.5 + 0.13 * rng.choice([-1, 1], size=100) * np.array([[-1], [1]])
    x, test = (rng.random((n, 100)) < rates[rng.integers(2, size=n)] for n in (300, 2000))
    # The truth is 2.7 nats above fair coins, and estimating its 200 rates from these rows costs a third of a nat.
    assert score(fit_likelihood(x, max_steps=2), test) > -100 * np.log(2) + 1.5


def test_a_given_tree_is_kept_while_its_ranks_adapt():
    x, tree = np.c_[clusters(10, 4000), clusters(2, 4000, seed=1)], DimensionTree((((0, 1), 2), (3, 4, 5)))
    model = fit_likelihood(x, tree=tree)
    assert {record.tree for record in model.history} == {tree}
    assert model.ranks[frozenset({0})] >= 10 and model.ranks[frozenset({3})] <= 6
    assert model.ranks[frozenset({3, 4, 5})] == 1


def test_a_cap_that_costs_likelihood_is_named_with_its_variables():
    x = np.c_[np.random.default_rng(1).integers(2, size=4000), clusters(12, 4000)]
    with pytest.warns(UserWarning, match=r"max_rank limits the ranks to 5 at the variables \{1-3\}.*raise max_rank"):
        model = fit_likelihood(x, max_rank=5)
    assert max(max(record.rank_list) for record in model.history) == 5


def test_a_memory_budget_that_costs_likelihood_is_named():
    x = np.random.default_rng(0).random((2000, 1)) * [1, 1]
    with pytest.warns(UserWarning, match=r"memory limits the ranks to \d+ at the variables \{0-1\}.*raise memory"):
        fit_likelihood(x, memory=200_000, passes=1, blocks=False)


def test_a_cap_that_is_just_enough_brings_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert max(fit_likelihood(clusters(4, 3000), max_rank=4).ranks.values()) == 4


def test_a_fit_of_small_variables_is_not_below_counting_and_has_plain_nodes():
    x = chain_rows(300, 12)[0]
    model = fit_likelihood(x)
    counts = [np.bincount(3 * x[:, v] + x[:, v + 1], minlength=9).reshape(3, 3) + 1 for v in range(11)]
    test = chain_rows(3000, 12, seed=1)[0]
    counted = sum(
        np.log(table / table.sum(1, keepdims=True))[test[:, v], test[:, v + 1]] for v, table in enumerate(counts)
    )
    assert score(model, test) > counted.mean() - np.log(3) - 0.05
    assert model.columns == [[variable] for variable in range(12)]


def test_rare_values_leave_room_for_those_not_seen_yet():
    law = 1 / np.arange(1, 3001)
    x, test = np.random.default_rng(0).choice(3000, size=(2, 3000, 1), p=law / law.sum())
    counts = np.bincount(x[:, 0], minlength=3000) + 0.3
    assert score(fit_likelihood(x, [Categorical(3000)]), test) > np.log(counts / counts.sum())[test].mean() - 0.05


def test_parsimony_trades_likelihood_for_size():
    x = clusters(12, 3000)
    assert fit_likelihood(x, parsimony=1000).complexity < fit_likelihood(x).complexity
    with pytest.raises(ValueError, match="parsimony must be a positive"):
        fit_likelihood(x, parsimony=0)


def test_resuming_is_exact_through_every_kind_of_change():
    x = np.c_[sparse_chain([60, 40], 1500)[0], clusters(3, 1500)]
    whole, resumed = LikelihoodLearner(x, max_steps=1), LikelihoodLearner(x, max_steps=1)
    list(whole)
    while not resumed.done:
        resumed.step()
        torch.save(resumed.state_dict(), buffer := io.BytesIO())
        resumed = LikelihoodLearner(x, max_steps=1)
        resumed.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    assert whole.model().columns[0] == [0, 1] and whole.history == resumed.history
    close(whole.model().log_prob(x), resumed.model().log_prob(x), 0)
