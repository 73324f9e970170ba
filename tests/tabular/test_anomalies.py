"""Anomaly scores and their explanations."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp
from sklearn.metrics import roc_auc_score

from tests.support import close
from torchtt.tabular import TableDensity
from torchtt.tabular.anomalies.embedding import Embedding
from torchtt.tabular.anomalies.mixture import SmoothedMixture
from torchtt.tabular.anomalies.novelty import Novelty

BRIEF = {"components": 1, "random_state": 0, "relations": False, "options": {"max_steps": 1}}
# Anomaly scores do not come from the density, so the cheapest one serves.
WITHOUT_DEPENDENCE = BRIEF | {"options": {"ranks": 1, "max_steps": 1, "blocks": False}}


def people(n, seed):
    rng = np.random.default_rng(seed)
    member = rng.random(n) < 0.3
    height = rng.normal(160 + 20 * member, 5)
    return pd.DataFrame(
        {
            "role": np.where(member, "coach", "pupil"),
            "height": height,
            "weight": height - 100 + rng.normal(0, 2, n),
            "gain": rng.exponential(1000, n) * (rng.random(n) < 0.3),
            "visits": rng.poisson(3, n),
            "product": [f"p{k}" for k in rng.zipf(1.5, n)],
        }
    )


@pytest.fixture(scope="module")
def fitted():
    training = people(1500, 0)
    return TableDensity(**BRIEF | {"options": {"max_steps": 8}}).fit(training.mask(np.eye(1500, 6, dtype=bool)))


def distance_from_uniform(scores):
    return stats.kstest(scores, "uniform").statistic


@pytest.mark.parametrize("hidden", [[], ["weight"], ["gain"], ["role", "visits", "product"], 0.3])
def test_scores_are_uniform_on_new_normal_rows(fitted, hidden):
    rows = people(1500, 1)
    if isinstance(hidden, float):
        rows = rows.mask(np.random.default_rng(0).random(rows.shape) < hidden)
    else:
        rows[hidden] = None
    scores = fitted.anomaly_scores(rows)
    # Two samples of 1,500 from one distribution differ by 0.07 once in a thousand times.
    assert distance_from_uniform(scores) < (0.13 if hidden else 0.07)
    assert 0.01 < (scores > 0.95).mean() < 0.09


def test_the_oddest_rows_keep_their_order(fitted):
    rows = people(1, 2).loc[[0] * 7].assign(weight=[200, 400, 1e4, 1e8, 1e30, 1e100, 1e300])
    scores = fitted.anomaly_scores(rows)
    assert scores[0] > 0.999 and (np.diff(scores) > 0).all() and scores[-1] < 1


def test_a_broken_dependence_is_odd_although_each_cell_is_usual(fitted):
    rows = people(100, 3)
    swapped = rows.assign(weight=np.where(rows["role"] == "coach", 60.0, 80.0))
    assert np.median(fitted.anomaly_scores(swapped)) > 0.98
    assert np.median(fitted.anomaly_scores(swapped.assign(gain=None, visits=None))) > 0.98


@pytest.mark.filterwarnings("ignore:most values")
def test_a_new_category_is_odd_only_where_those_are_rare(fitted):
    rows = people(50, 4)
    assert fitted.anomaly_scores(rows.assign(role="ghost")).min() > 0.99
    assert np.median(fitted.anomaly_scores(rows.assign(product="brand new"))) < 0.95


def test_a_broken_relation_is_odd_however_small_the_break():
    parts = np.random.default_rng(0).integers(100, 5000, size=(330, 2))
    bills = pd.DataFrame({"net": parts[:, 0], "tax": parts[:, 1], "total": parts.sum(1)})
    estimator = TableDensity(**WITHOUT_DEPENDENCE | {"relations": True}).fit(bills[:300])
    wrong = bills[300:].assign(total=bills["total"] + 7)
    assert estimator.anomaly_scores(wrong).min() > 0.99 > np.quantile(estimator.anomaly_scores(bills[300:]), 0.8)
    why = estimator.explain(wrong)
    assert why.expected["total"].equals(bills["total"][300:]) and why.surprise["total"].min() > 3


def test_empty_rows_and_tables(fitted):
    rows = people(2, 5)
    close(fitted.anomaly_scores(rows.map(lambda _: None)), [0, 0])
    assert fitted.anomaly_scores(rows[:0]).shape == (0,) and fitted.explain(rows[:0]).surprise.shape == (0, 6)
    constant = TableDensity().fit(pd.DataFrame({"version": [7] * 200}))
    usual, odd = constant.anomaly_scores(pd.DataFrame({"version": [7, 8]}))
    assert usual == 0 and odd > 0.99


def test_scores_survive_storage_and_no_row_is_stored(fitted, tmp_path):
    rows = people(30, 6)
    fitted.save(tmp_path / "model")
    for twin in (TableDensity.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted))):
        close(twin.anomaly_scores(rows), fitted.anomaly_scores(rows), 0)
    for mixture in fitted.detector_.mixtures:
        assert mixture.shares.min() * 1200 >= 5


def test_an_estimator_without_a_summary_uses_its_own_draws():
    estimator = TableDensity.load(Path(__file__).parent / "formats" / "version1.safetensors")
    rows = estimator.sample(600, random_state=1)
    rows.loc[0, "height"] = 500.0
    scores = estimator.anomaly_scores(rows)
    assert scores[0] > 0.99 and distance_from_uniform(scores) < 0.08


def test_weights_and_chunks_decide_what_is_normal():
    x = np.random.default_rng(0).normal(size=(800, 2)) + np.repeat([0, 30], 400)[:, None]
    probes = np.array([[0.0, 0.0], [30.0, 30.0]])
    weighted = TableDensity(**WITHOUT_DEPENDENCE).fit(x, sample_weight=np.repeat([0.5, 0], 400)).anomaly_scores(probes)
    assert weighted[0] < 0.7 and weighted[1] > 0.99
    chunked = TableDensity(**WITHOUT_DEPENDENCE).fit_chunks(lambda: [x[:400], x[400:]]).anomaly_scores(probes)
    assert (chunked < 0.7).all()


def test_wide_features_stay_calibrated_with_few_rows():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(5, 72))

    def features(n, noise):
        return np.maximum(rng.normal(size=(n, 5)) @ mixing + noise * rng.normal(size=(n, 72)), 0)

    estimator = TableDensity(**WITHOUT_DEPENDENCE).fit(features(300, 0.5))
    normal, odd = estimator.anomaly_scores(features(300, 0.5)), estimator.anomaly_scores(features(30, 1.5))
    assert distance_from_uniform(normal) < 0.13
    assert roc_auc_score([0] * 300 + [1] * 30, [*normal, *odd]) > 0.99


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_of_a_column_does_not_matter(unit):
    cells = np.random.default_rng(0).normal(size=(50, 2))
    points = [Embedding.fit(rows, [0, 0], None).coordinates(rows) for rows in (cells, cells * [unit, 1])]
    close(*points, 1e-9)


def test_a_gross_error_in_training_hides_no_outlier():
    cells = np.random.default_rng(0).normal(size=(500, 2))
    cells[0, 0] = 1e6
    usual, odd = Embedding.fit(cells, [0, 0], None).coordinates(np.array([[0.0, 0.0], [8.0, 0.0]]))
    assert odd[0] - usual[0] > 1.5


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 99), missing=st.lists(st.booleans(), min_size=3, max_size=3))
def test_clusters_integrate_gaps_out_exactly(seed, missing):
    rng = np.random.default_rng(seed)
    blurs, missing = np.full(4, 0.05), np.array([*missing, False])
    mixture = SmoothedMixture.fit(rng.normal(size=(60, 4)) @ rng.normal(size=(4, 4)), blurs, rng)
    point = rng.normal(size=4)
    log_terms, expected = [], []
    for share, mean, packed in zip(mixture.shares, mixture.means, mixture.factors, strict=True):
        factor = np.zeros((4, 4))
        factor[np.tril_indices(4)] = packed
        covariance = factor @ factor.T
        seen = covariance[~missing][:, ~missing]
        log_terms.append(np.log(share) + stats.multivariate_normal(mean[~missing], seen).logpdf(point[~missing]))
        log_spread = (np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(seen)[1]) / 2
        expected.append(log_spread + (1 - blurs * np.linalg.inv(covariance).diagonal())[missing].sum() / 2)
    total = logsumexp(log_terms)
    truth = np.exp(log_terms - total) @ expected - total - (~missing).sum() * np.log(2 * np.pi) / 2
    close(mixture.energies(np.where(missing, np.nan, point)[None]), [truth], 1e-8)


def test_frequent_new_values_leave_the_scores_uniform():
    rng = np.random.default_rng(0)
    training, later = rng.random((2, 20_000, 3)) < [0.3, 0.03, 0]
    assert distance_from_uniform(Novelty.fit(training).joined(rng.random(20_000), later)) < 0.015


def test_the_wrong_cell_is_named_with_the_value_expected_there(fitted):
    rows = pd.DataFrame(
        {"role": "coach", "height": 180.0, "weight": 80.0, "gain": 0.0, "visits": 3}, index=list("abcde")
    )
    rows = rows.assign(product="p1")
    rows.loc["b", "weight"], rows.loc["c", "role"], rows.loc["d", "gain"] = 58.0, "ghost", 1e9
    rows.loc["e", ["gain", "visits"]] = [812.25, None]
    surprise, expected = fitted.explain(rows[rows.columns[::-1]])
    assert surprise.columns.equals(rows.columns[::-1]) and surprise.index.equals(rows.index)
    assert surprise.loc[["b", "c", "d"]].idxmax(axis=1).tolist() == ["weight", "role", "gain"]
    assert surprise.loc[["a", "e"]].max(axis=None) < 2 and np.isnan(surprise.loc["e", "visits"])
    close(expected.loc["b", "weight"], 80, 0.03)
    assert (expected.loc["c", "role"], expected.loc["d", "gain"], expected.loc["e", "visits"]) == ("coach", 0, 3)


def test_a_large_surprise_is_rare_under_the_model(fitted):
    surprises = fitted.explain(fitted.sample(1500)).surprise
    assert ((surprises >= 3).mean() <= np.exp(-3)).all() and (surprises >= 0).all(axis=None)
