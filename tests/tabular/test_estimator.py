import pickle
from datetime import date, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchtt
from tests.released.write_table_checkpoints import table as receipts
from tests.support import close
from torchtt.tabular import TableDensity

QUICK = {"components": 1, "random_state": 0}
BRIEF = QUICK | {"options": {"ranks": 2, "max_steps": 2}}


def messy(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    member = rng.random(n) < 0.3
    return pd.DataFrame(
        {
            "id": [f"row{seed}-{k}" for k in range(n)],
            "member": member,
            "city": np.where(rng.random(n) < np.where(member, 0.9, 0.2), "Oslo", "Lima"),
            "size": pd.Categorical.from_codes(rng.integers(3, size=n), ["S", "M", "L"], ordered=True),
            "height": rng.normal(160 + 20 * member, 5).astype("float32"),
            "age": rng.integers(18, 90, n).astype("int8"),
            "children": pd.array(rng.integers(4, size=n), "Int64"),
            "gain": rng.exponential(1000, n) * (rng.random(n) < 0.08),
            "score": rng.normal(90, 10, n).clip(max=100),
            "meter": 1e9 + rng.normal(0, 0.01, n),
            "serial": 2**60 + rng.integers(500, size=n),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(365, size=n), "D"),
            "moment": pd.Timestamp("2024-01-01", tz="Europe/Oslo") + pd.to_timedelta(rng.integers(10**6, size=n), "s"),
            "wait": pd.to_timedelta(rng.integers(600, size=n), "min"),
            "product": [f"p{k}" for k in rng.zipf(1.4, n)],
            "version": 7,
            "nothing": pd.NaT,
        },
        index=np.arange(n)[::-1] * 2,
    )


@pytest.fixture(scope="module")
def frame():
    return messy()


@pytest.fixture(scope="module")
def fitted(frame):
    return TableDensity(2, random_state=0).fit(frame)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    results = check_estimator(TableDensity(options={"ranks": 2, "max_steps": 1, "blocks": False}))
    assert sum(result["status"] == "passed" for result in results) > 35


def test_pipelines_and_searches():
    x = np.random.default_rng(0).normal(size=(400, 2)).cumsum(1)
    pipeline = make_pipeline(StandardScaler(), TableDensity(random_state=0))
    search = GridSearchCV(pipeline, {"tabledensity__options": [{"max_rank": 1}, {"max_rank": 8}]}, cv=2).fit(x)
    assert search.best_params_ == {"tabledensity__options": {"max_rank": 8}}
    assert search.best_estimator_[-1].sample(3).shape == (3, 2)


def test_inferred_types(fitted):
    assert fitted.columns_["type"].tolist() == [
        *("identifier", "boolean", "categorical", "categorical", "real", "integer", "integer", "real", "real", "real"),
        *("integer", "datetime", "datetime", "time", "categorical", "integer", "empty"),
    ]
    assert fitted.columns_.loc[["gain", "score", "version"], "note"].tolist() == [
        "own mass at 0.0",
        "own mass at 100.0",
        "constant: 7",
    ]


def test_samples_look_like_the_table(fitted, frame):
    rows = fitted.sample(20_000)
    pd.testing.assert_series_equal(rows.dtypes, frame.dtypes)
    assert rows.drop(columns="nothing").notna().all().all() and rows["id"].is_unique and (rows["version"] == 7).all()
    assert rows["gain"].min() == 0 and rows["score"].max() == 100 and rows["age"].min() > 0
    close([(rows["gain"] == 0).mean(), (rows["score"] == 100).mean()], [0.92, 0.159], 0.025)
    close((rows["meter"] - 1e9).quantile([0.16, 0.84]).to_numpy() * 100, [-1, 1], 0.1)
    assert (rows["day"].dt.normalize() == rows["day"]).all() and rows["serial"].nunique() > 450
    assert set(rows["product"]) <= set(frame["product"])
    given = fitted.sample(2000, given={"member": True, "age": 40, "day": "2024-05-01"})
    pd.testing.assert_series_equal(given.dtypes, frame.dtypes)
    assert given["member"].all() and (given["age"] == 40).all() and (given["day"] == "2024-05-01").all()
    close([given["height"].mean() / 180, (given["city"] == "Oslo").mean()], [1, 0.9], 0.03)


@pytest.mark.parametrize("dtype", ["float64", "float32", "Float64"])
def test_reals_keep_their_decimals_and_events_count_both_ends(dtype):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"size": rng.gamma(2, 0.06, 4000).round(2).clip(0.01), "free": rng.normal(size=4000)})
    table = table.assign(gain=rng.exponential(9, 4000).round(1) * (rng.random(4000) < 0.5)).astype(dtype)
    estimator = TableDensity(**BRIEF).fit(table)
    assert estimator.columns_["note"].tolist() == ["rounded to 0.01", "", "rounded to 0.1; own mass at 0.0"]
    rows = estimator.sample(40_000, critic=False)
    hundredths, seen = ((part["size"].astype(float) * 100).round() for part in (rows, table))
    assert (rows["size"] == (hundredths / 100).astype(dtype)).all() and hundredths.min() == 1
    assert rows["free"].nunique() > 39_000
    for condition, wanted in [(0.07, [7]), ((0.07, 0.09), [7, 8, 9]), ([0.06, 0.07], [6, 7]), (0.075, [])]:
        probability = estimator.probability({"size": condition})
        close(probability, hundredths.isin(wanted).mean(), 0.006)
        close(probability, seen.isin(wanted).mean(), 0.015)
    close(estimator.probability({"gain": 0}), (rows["gain"] == 0).mean(), 0.006)
    gappy = table[:50].assign(size=np.nan)
    assert estimator.impute(gappy)["size"].astype(dtype).isin(rows["size"]).all()
    assert TableDensity(column_types={"size": "real"}, **BRIEF).fit(table[["size"]]).sample(99)["size"].nunique() == 99


def test_dates_times_and_decimals_held_as_objects_come_back_as_such(tmp_path):
    counts = np.random.default_rng(0).integers(1440, size=300).tolist()
    table = pd.DataFrame(
        [(date(2024, 1, 1) + timedelta(k), time(*divmod(k, 60)), Decimal(k) / 100, time(k % 3)) for k in counts]
    )
    TableDensity(**BRIEF).fit(table).save(tmp_path / "model")
    estimator = TableDensity.load(tmp_path / "model")
    for rows in (estimator.sample(500, {3: time(2)}), estimator.impute(table.mask(np.eye(300, 4) > 0), "mean")):
        assert [set(map(type, rows[name])) for name in rows] == [{date}, {time}, {Decimal}, {time}]
    assert all(price * 100 % 1 == 0 for price in estimator.sample(99)[2])
    close(estimator.probability({1: (time(6), time(18))}), 0.5, 0.06)


def test_scores(fitted):
    test = messy(200, seed=1)
    scores = fitted.score_samples(test)
    assert np.isfinite(scores).all() and fitted.score(test) == scores.mean()
    close(fitted.score_samples(test[test.columns[::-1]]), scores)
    for change in [
        {"city": "Atlantis"},
        {"gain": -1e12},
        {"version": 8},
        {"height": 1e30},
        {"day": pd.Timestamp("1900-01-01")},
    ]:
        odd = fitted.score_samples(test[:5].assign(**change))
        assert np.isfinite(odd).all() and (odd < scores[:5] - 3).all(), change
        assert (fitted.anomaly_scores(test[:5].assign(**change)) > 0.95).all()
    close(fitted.score_samples(test[:1].astype(object).map(lambda _: None)), [0])
    assert fitted.score_samples(test[:0]).shape == (0,)
    assert 0.35 < fitted.anomaly_scores(test).mean() < 0.7


def test_conditional_answers(fitted):
    rows = pd.DataFrame({"member": [True, False]}, index=["x", "y"])
    cities = fitted.predict_proba(rows, "city")
    assert list(cities.index) == ["x", "y"] and list(cities.columns) == ["Lima", "Oslo"]
    close(cities["Oslo"].to_numpy(), [0.9, 0.2], 0.04)
    close(fitted.predict_proba(rows, "height").sum(axis=1).to_numpy(), [1, 1])
    close(fitted.predict_quantiles(rows, "height", [0.16, 0.5]).to_numpy(), [[175, 180], [155, 160]], 0.01)
    assert fitted.predict_quantiles(rows, "size", [0.01, 0.99]).iloc[0].tolist() == ["S", "L"]


def test_events_agree_with_samples(fitted):
    rows = fitted.sample(40_000, given={"city": "Oslo"})
    for event, happened in [
        ({"member": True, "age": (30, 39)}, rows["member"] & rows["age"].between(30, 39)),
        ({"gain": 0, "size": ["S", "L"]}, (rows["gain"] == 0) & (rows["size"] != "M")),
        ({"score": (100, None), "children": (None, 1)}, (rows["score"] >= 100) & (rows["children"] <= 1)),
        ({"day": ("2024-03-01", "2024-03-31")}, rows["day"].dt.month == 3),
        ({"age": [20, 21, 50]}, rows["age"].isin([20, 21, 50])),
    ]:
        close(fitted.probability(event, given={"city": "Oslo"}), happened.mean(), 0.008)
    assert fitted.probability({"gain": (None, -1)}) == fitted.probability({"version": 8}) == 0


@pytest.mark.parametrize("strategy", ["draw", "mean", "median"])
def test_imputation_keeps_what_is_known(fitted, frame, strategy):
    known = frame.drop(columns=["id", "nothing"])[:300].convert_dtypes()
    gappy = known.mask(np.random.default_rng(0).random(known.shape) < 0.2)
    filled = fitted.impute(gappy, strategy)
    assert filled.notna().all().all() and gappy.isna().any().all()
    pd.testing.assert_frame_equal(filled.mask(gappy.isna()), gappy)
    assert (filled["member"] == known["member"])[gappy["member"].isna()].mean() > 0.8
    assert fitted.impute(frame[:3].assign(city=np.nan), strategy)["city"].isin(["Oslo", "Lima"]).all()


def test_saving_and_pickling(fitted, frame, tmp_path):
    fitted.save(tmp_path / "model")
    for twin in (TableDensity.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted))):
        pd.testing.assert_frame_equal(twin.sample(50), fitted.sample(50))
        close(twin.score_samples(frame[:50]), fitted.score_samples(frame[:50]), 0)
        assert twin.get_params() == fitted.get_params()
    assert torchtt.load(tmp_path / "model").d == frame.shape[1]


def test_the_first_format_opens():
    table, estimator = messy(300), TableDensity.load(Path(__file__).parent / "formats" / "version1.safetensors")
    close(estimator.score_samples(table[:2]), [-47.6904664838735, -46.43527316015146])
    assert estimator.sample(2).columns.equals(table.columns)


def test_the_second_format_opens():
    table = receipts()[:2].drop(columns="id")
    table["tipped"] = np.where(table["tip"] > 0, "yes", "no")
    estimator = TableDensity.load(Path(__file__).parent / "formats" / "version2.safetensors")
    close(estimator.score_samples(table), [-12.330606929083238, -8.126033026855652], 1e-6)
    close(estimator.anomaly_scores(table), [0.5659938555718005, 0.14943554095992806], 1e-6)
    rows = estimator.sample(50, gaps=True)
    close((rows["net"] + rows["tip"]).to_numpy(), rows["total"].to_numpy())
    assert rows["kind"].isna().any() and estimator.table_.critic is not None


def test_overrides_weights_and_the_l2_contrast(frame):
    table = frame[["member", "age", "height"]].assign(text=frame["day"].astype(str), code=frame["age"].astype(str))
    declared = {"age": "categorical", "code": "integer"}
    estimator = TableDensity(column_types=declared, **BRIEF).fit(
        table, sample_weight=np.where(table["member"], 3.5, 1.5)
    )
    assert estimator.columns_["type"].tolist() == ["boolean", "categorical", "real", "datetime", "integer"]
    close(estimator.probability({"member": True}), 0.5, 0.03)
    pd.testing.assert_series_equal(estimator.sample(5).dtypes, table.dtypes)
    signed = TableDensity(method="l2", random_state=0).fit(frame[["member", "height"]])
    assert not signed.model_.nonnegative and signed.sample(500, {"member": True})["height"].median() > 177


def test_chunks_with_a_late_category(frame):
    table = frame[["city", "height", "gain"]]
    late = pd.DataFrame({"city": ["Pune"] * 30, "height": 150.0, "gain": 0.0})
    estimator = TableDensity(options={"memory": 300_000}, **QUICK).fit_chunks(lambda: [table[:700], table[700:], late])
    close(estimator.probability({"city": "Pune"}), 30 / 1530, 0.003)


def test_clear_errors(fitted, frame):
    many = pd.DataFrame({"code": np.arange(100_002).astype(str).repeat(2)})
    for call, message in [
        (lambda: fitted.sample(1, {"city": "Atlantis"}), "probability zero.*Lima"),
        (lambda: fitted.sample(1, {"town": "Oslo"}), "unknown column 'town'"),
        (lambda: fitted.score_samples(frame.drop(columns="age")), "lacks the columns"),
        (lambda: fitted.score_samples(frame.assign(age="old")), "'age' must hold finite numbers, but has 'old'"),
        (lambda: fitted.predict_quantiles(frame, "city"), "predict_proba"),
        (lambda: fitted.predict_proba(frame, "id"), "identifier"),
        (lambda: fitted.probability({"city": ("a", "b")}), "list of values"),
        (lambda: TableDensity().fit(frame.assign(gain=np.inf)), "finite numbers"),
        (lambda: TableDensity().fit(frame[["age", "age"]]), "distinct names"),
        (lambda: TableDensity(column_types={"age": "number"}).fit(frame), "must be one of"),
        (lambda: TableDensity().fit(np.zeros((3, 2001))), "limit is 2,000"),
        (lambda: TableDensity().fit(many), "100,000 categories"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
