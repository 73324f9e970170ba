"""The classifier that thins a table's draws."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import GradientBoostingClassifier

from tests.support import close
from torchtt.cli import main
from torchtt.tabular import TableDensity
from torchtt.tabular.critic import Critic, Tree, _binned

# At rank 1 the density knows no dependence, so all that its samples show of one is the critic's work.
INDEPENDENT = {"components": 1, "options": {"ranks": 1, "max_steps": 2}, "random_state": 0, "relations": False}


def agreeing(n=3000):
    rng = np.random.default_rng(0)
    first = rng.random(n) < 0.5
    third = pd.Series(rng.normal(size=n)).mask(rng.random(n) < 0.2)
    return pd.DataFrame({"first": first, "second": first ^ (rng.random(n) < 0.25), "third": third})


def share_agreeing(rows):
    return (rows["first"] == rows["second"]).mean()


@pytest.fixture(scope="module")
def fitted():
    return TableDensity(**INDEPENDENT).fit(agreeing())


def test_the_stored_trees_are_scikit_learns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 3))
    labels = (x[:, 0] * x[:, 1] > 0) | (rng.random(600) < 0.1)
    x[(rng.random(600) < 0.3) & labels, 2] = np.nan
    x[rng.random(600) < 0.1, 0] = np.nan
    # Neither column survives float32.
    x = x * [1, 1e200, 1] + [1e12, 0, 0]
    bins, edges = _binned(x)
    classifier = GradientBoostingClassifier(n_estimators=8, learning_rate=0.15, max_depth=5).fit(bins, labels)
    critic = Critic([Tree.of(tree, edges) for tree in classifier.estimators_[:, 0]], cap=1.0)
    critic = Critic.from_stored(json.loads(json.dumps(critic.to_stored(), allow_nan=False)))
    assert np.ptp(critic.log_odds(x) - classifier.decision_function(bins)) < 1e-12
    assert classifier.score(bins, labels) > 0.8


def test_chosen_draws_follow_the_real_distribution():
    rng = np.random.default_rng(0)
    real = rng.choice(3, (5000, 1), p=[0.6, 0.3, 0.1]).astype(float)
    drawn = rng.choice(3, (30_024, 1)).astype(float)
    critic = Critic.fit(real, drawn[:5000], None, rng)
    rows = critic.choose(drawn, 10_000, rng)
    assert len(set(rows)) == 10_000
    close(np.bincount(drawn[rows, 0].astype(int)) / 10_000, [0.6, 0.3, 0.1], 0.03)


@pytest.mark.parametrize("seed", range(3))
def test_draws_of_the_right_distribution_get_no_critic(seed):
    rng = np.random.default_rng(seed)
    assert Critic.fit(rng.normal(size=(600, 4)), rng.normal(size=(1200, 4)), None, rng) is None
    assert Critic.fit(np.ones((600, 2)), np.ones((600, 2)), None, rng) is None


def test_samples_regain_a_dependence_that_the_density_lacks(fitted):
    close(share_agreeing(fitted.sample(5000)), 0.75, 0.04)
    close(fitted.sample(5000, {"first": True})["second"].mean(), 0.75, 0.04)
    close(fitted.sample(5000, gaps=True)["third"].isna().mean(), 0.2, 0.04)
    assert fitted.sample(50).notna().all(axis=None) and fitted.sample(0).shape == (0, 3)


def test_single_rows_are_chosen_too(fitted):
    rng = np.random.default_rng(0)
    close(share_agreeing(pd.concat([fitted.sample(random_state=rng) for _ in range(200)])), 0.75, 0.1)


def test_without_the_critic_samples_follow_the_exact_queries(fitted):
    exact = sum(fitted.probability({"first": value, "second": value}) for value in (False, True))
    close(exact, 0.5, 0.01)
    close(share_agreeing(fitted.sample(5000, critic=False)), exact, 0.025)


def test_the_critic_heeds_weights():
    table = agreeing()
    weights = np.where(table["first"] == table["second"], 0.1, 0.9)
    rows = TableDensity(**INDEPENDENT).fit(table, sample_weight=weights).sample(5000)
    # The weighted share is 0.25, the density's own is 0.5, and the share without weights is 0.75.
    assert 0.2 < share_agreeing(rows) < 0.4


def test_an_interrupted_critic_keeps_the_density(fitted, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Critic, "fit", interrupt)
    with pytest.warns(UserWarning, match="no critic"):
        estimator = TableDensity(**INDEPENDENT).fit(agreeing())
    pd.testing.assert_frame_equal(estimator.sample(20), fitted.sample(20, critic=False))


def test_the_critic_is_saved_and_the_command_can_leave_it_out(fitted, tmp_path):
    model, output = str(tmp_path / "model"), str(tmp_path / "rows.csv")
    fitted.save(model)
    pd.testing.assert_frame_equal(TableDensity.load(model).sample(100), fitted.sample(100))
    for flags, share in (([], 0.75), (["--no-critic"], 0.5)):
        assert not main(["sample", model, "-n", "3000", "--seed", "0", "-o", output, *flags])
        close(share_agreeing(pd.read_csv(output)), share, 0.05)


def test_a_mixture_scores_what_it_draws_through_a_relation():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(3, size=(300, 2)), columns=["a", "b"])
    table["sum"] = table["a"] + table["b"]
    table["large"] = rng.random(300) < table["sum"] / 4
    options = {"ranks": 2, "max_steps": 2}
    estimator = TableDensity(2, options=options, random_state=0, relations=["sum = a + b"]).fit(table)
    shares = estimator.sample(40_000, critic=False).value_counts(normalize=True)
    close(np.exp(estimator.score_samples(shares.index.to_frame(index=False))), shares.to_numpy(), 0.005)
