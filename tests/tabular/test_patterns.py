import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import close
from torchtt.tabular import TableDensity
from torchtt.tabular.columns import column_from_json
from torchtt.tabular.inference import infer_columns
from torchtt.tabular.patterns.axis import Cycle, RoundNumbers, Stretch, from_axis, to_axis
from torchtt.tabular.patterns.notations import NOTATIONS

N = 2000


def fit(table, **more):
    return TableDensity(1, options={"ranks": 1, "max_steps": 4}, random_state=0, **more).fit(pd.DataFrame(table))


def column_of(values):
    return infer_columns([pd.DataFrame({"v": values})], {}, atoms=True).columns[0]


def redrawn(values):
    """Values drawn from the column's axis under a density that is flat between the training rows' deciles."""
    column, rng = column_from_json(*column_of(values).to_json()), np.random.default_rng(1)
    positions = column.spread(column.read(pd.Series(values))[0], rng)
    drawn = np.interp(rng.random(20_000), np.linspace(0, 1, 11), np.quantile(positions, np.linspace(0, 1, 11)))
    return column.write(column.drawn_cells(drawn, rng))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_an_axis_rises_and_can_be_undone(seed):
    rng = np.random.default_rng(seed)
    points = np.sort(rng.uniform(-3000, 3000, (2, 6)))
    axis = [
        RoundNumbers("", [1, 5, 100], rng.dirichlet([1, 1, 1]).tolist()),
        Cycle("", 7, -0.5, (7 * rng.dirichlet(np.ones(7))).tolist()),
        Stretch("", *points.tolist(), (0.5, 2)),
    ]
    positions = np.sort(rng.uniform(-5000, 5000, 200))
    assert (np.diff(to_axis(axis, positions)) > 0).all()
    np.testing.assert_allclose(from_axis(axis, to_axis(axis, positions)), positions, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_round_numbers_stay_finite_far_out():
    positions = np.geomspace(1e15, 1e30, 200)
    close(RoundNumbers("", [1, 5, 100], [0.01, 0.29, 0.7]).backward(positions) / positions, np.ones(200))


def test_notations_agree_with_the_calendar():
    moments = pd.Timestamp(0) + pd.to_timedelta(np.random.default_rng(0).integers(-(10**9), 3 * 10**9, 500), "s")
    seconds = moments.hour * 3600 + moments.minute * 60 + moments.second
    for name, form, counts in [
        ("YYYYMMDD", "%Y%m%d", (moments - pd.Timestamp(0)).days),
        ("YYYYMM", "%Y%m", (moments.year - 1970) * 12 + moments.month - 1),
        ("HHMM", "%H%M", seconds // 60),
        ("HHMMSS", "%H%M%S", seconds),
    ]:
        written = moments.strftime(form).astype(int).to_numpy()
        assert (NOTATIONS[name].count(written.astype(float)) == counts).all()
        assert (NOTATIONS[name].write(counts.to_numpy(np.int64)) == written).all()
    assert NOTATIONS["YYYYMMDD"].count(np.array([19700230.0, 19701301.0])).tolist() == [58.5, 364.5]


@pytest.mark.parametrize("seed", range(3))
def test_smooth_columns_keep_their_own_axis(seed):
    rng = np.random.default_rng(seed)
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=N), "D")
    for values in [
        *(rng.normal(size=N), rng.normal(50, 9, N).round(1), rng.integers(2400, size=N), rng.geometric(0.05, N)),
        *(rng.poisson(300, N), rng.exponential(900, N).round(2), day, day + pd.to_timedelta(rng.random(N), "D")),
    ]:
        column = column_of(values)
        assert not (column.axis or column.spacing or column.notation or column.local), column.note()


@pytest.mark.parametrize(("step", "first"), [(0.25, 0), (0.05, 0), (1 / 12, 2000), (1, 0.5), (math.pi, 1)])
def test_any_fixed_step(step, first):
    steps = (redrawn(first + step * np.random.default_rng(0).integers(900, size=N)) - first) / step
    np.testing.assert_allclose(steps, steps.round(), atol=1e-6)
    assert steps.nunique() > 850


def test_round_numbers_last_digits_and_long_lists():
    rng = np.random.default_rng(0)
    income = rng.normal(60_000, 15_000, N)
    drawn = redrawn(np.where(rng.random(N) < 0.7, income.round(-3), income.round()))
    close((drawn % 1000 == 0).mean(), 0.7, 0.04)
    prices = rng.integers(5, 5000, N) + np.where(rng.random(N) < 0.6, 0.99, rng.random(N).round(2))
    close(((redrawn(prices.round(2)) * 100).round() % 100 == 99).mean(), 0.6, 0.04)
    for listed in (rng.uniform(5, 25, 150).round(2), rng.uniform(5, 25, 150)):
        values = rng.choice(listed, N)
        assert pd.Series(fit({"v": values}).sample(2000)["v"]).isin(listed).mean() > 0.98


def test_values_seen_once_are_not_stored():
    rng = np.random.default_rng(0)
    once = rng.choice(10**6, 500, replace=False)
    drawn = redrawn(np.concatenate([once, rng.choice(rng.choice(10**6, 150), 1500)]))
    assert drawn.isin(once).mean() < 0.005 and 0.15 < (drawn.map(drawn.value_counts()) == 1).mean() < 0.35


def test_opening_hours_and_whole_days_are_local():
    rng = np.random.default_rng(0)
    days = pd.DatetimeIndex(rng.choice(pd.bdate_range("2023-01-01", "2024-12-31"), N))
    visits = redrawn((days + pd.to_timedelta(rng.integers(9 * 3600, 17 * 3600, N), "s")).tz_localize("America/Lima"))
    assert (visits.dt.hour.between(9, 16) & (visits.dt.day_of_week < 5)).mean() > 0.99
    whole = redrawn(days.tz_localize("Europe/Oslo"))
    assert (whole == whole.dt.normalize()).all() and (whole.dt.day_of_week < 5).mean() > 0.99


@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_whole_months(frequency):
    months = pd.date_range("1960-01-01", periods=300, freq=frequency)
    assert redrawn(months).isin(months).all()


def test_dates_and_clock_times_as_integers():
    rng = np.random.default_rng(0)
    moments = pd.Timestamp("2022-01-01") + pd.to_timedelta(rng.integers(10**6, size=N), "min")
    table = {"day": moments.strftime("%Y%m%d").astype(int), "clock": moments.strftime("%H%M").astype(int)}
    estimator = fit(table)
    rows = estimator.sample(3000)
    assert (
        pd.to_datetime(rows["day"].astype(str) + rows["clock"].map("{:04}".format), format="%Y%m%d%H%M").notna().all()
    )
    close(estimator.probability({"clock": (600, 1175)}), 0.25, 0.03)
    scores = estimator.score_samples(pd.DataFrame({"day": [20220228, 20220230], "clock": 1200}))
    assert scores[1] < scores[0] - 5


def test_scores_events_and_samples_of_a_heaped_column_agree():
    rng = np.random.default_rng(0)
    age = rng.normal(200, 40, N)
    estimator = fit({"v": np.where(rng.random(N) < 0.5, age.round(-1), age.round()).astype(int)})
    values = pd.DataFrame({"v": np.arange(1, 500)})
    probabilities = np.exp(estimator.score_samples(values))
    close(probabilities.sum(), 1, 0.01)
    close(probabilities[9::10].sum(), 0.55, 0.04)
    close(estimator.probability({"v": (195, 210)}), probabilities[194:210].sum(), 0.005)
    close(estimator.sample(20_000)["v"].between(195, 210).mean(), probabilities[194:210].sum(), 0.01)
    close(
        estimator.impute(pd.DataFrame({"v": [np.nan]}), "mean")["v"][0],
        np.average(values["v"], weights=probabilities),
        0.005,
    )


def test_a_heavy_tail_keeps_its_mean():
    ratios = []
    for seed in range(4):
        values = np.random.default_rng(seed).lognormal(0, 2, 400)
        ratios.append(fit({"v": values}).sample(30_000)["v"].mean() / values.mean())
    assert 0.85 < np.mean(ratios) < 1.15


def test_running_keys_stay_unique_across_calls_and_files(tmp_path):
    rng = np.random.default_rng(0)
    keys = rng.permutation(600)[:300]
    table = pd.DataFrame({"code": (32_000 + keys).astype("int16"), "v": rng.normal(size=300)})
    estimator = fit(table)
    drawn = [estimator.sample(100)["code"] for _ in range(2)]
    estimator.save(tmp_path / "model")
    drawn.append(TableDensity.load(tmp_path / "model").sample(100)["code"])
    assert pd.concat([table["code"], *drawn]).is_unique and drawn[0].dtype == "int16" and drawn[2].min() > 32_600
    # A count that something depends on is a quantity, unless its name says otherwise.
    clock = pd.DataFrame({"t": np.arange(300), "v": np.arange(300) + rng.normal(0, 30, 300)})
    assert fit(clock).columns_["type"].iloc[0] == "integer"
    assert fit(clock.rename(columns={"t": "order_id"})).columns_["type"].iloc[0] == "identifier"
