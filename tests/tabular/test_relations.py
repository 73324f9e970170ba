import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import close
from torchtt.tabular import TableDensity
from torchtt.tabular.gaps import find_gap_groups
from torchtt.tabular.inference import infer_columns
from torchtt.tabular.relations.base import SearchRows
from torchtt.tabular.relations.search import RelationSearch
from torchtt.tabular.schema import Schema

N = 1200


def fit(table, **more):
    return TableDensity(1, options={"ranks": 12, "max_steps": 4}, random_state=0, **more).fit(pd.DataFrame(table))


def found(table):
    """The relations in words, without the cost of a density."""
    table = pd.DataFrame(table)
    columns = infer_columns([table], {}, atoms=True).columns
    rows = SearchRows(list(columns), Schema(columns, len(table)).read(table)[0])
    graph = RelationSearch(rows, len(columns), find_gap_groups(rows, None), atoms=True, trends=False).run([], True)
    return [relation.in_words() for relation in graph if max(relation.members) < len(columns)]


def bookings(n=N, seed=0):
    rng = np.random.default_rng(seed)
    city, net, tip = rng.integers(60, size=n), rng.lognormal(3, 0.5, n).round(2), rng.gamma(3, 2, n).round(2)
    start = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(1000, size=n), "D")
    return pd.DataFrame(
        {
            "city": [f"c{code}" for code in city],
            "country": [f"k{code % 12}" for code in city],
            "net": net,
            "tip": tip,
            "total": (net + tip).round(2),
            "start": start,
            "end": start + pd.to_timedelta(rng.integers(1, 15, n), "D"),
            "month": start.month,
        }
    )


def obeys(rows):
    return (
        (rows["city"].str[1:].astype(int) % 12 == rows["country"].str[1:].astype(int))
        & ((rows["net"] + rows["tip"] - rows["total"]).abs() < 0.0051)
        & (rows["start"] <= rows["end"])
        & (rows["start"].dt.month == rows["month"])
    )


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    path = tmp_path_factory.mktemp("relations") / "model"
    fit(bookings()).save(path)
    return TableDensity.load(path)


def test_relations_are_listed_and_samples_obey_them(fitted):
    assert fitted.relations_ == [
        *("month is the month of start", "total = net + tip", "country follows from city", "start is never after end")
    ]
    rows = fitted.sample(4000)
    assert obeys(rows).all() and rows["city"].nunique() == 60
    close((rows["end"] - rows["start"]).dt.days.agg(["min", "mean", "max"]).to_numpy() / [1, 7.5, 14], [1, 1, 1], 0.05)


@pytest.mark.parametrize(
    "condition",
    [
        *({"total": 30.0}, {"total": 30.0, "tip": 4.5}, {"total": (60, None)}, {"total": (20, 21), "net": (None, 12)}),
        *({"country": "k3"}, {"country": ["k3", "k4"], "month": 2}, {"end": "2022-03-05"}),
    ],
)
def test_given_works_in_every_direction(fitted, condition):
    rows = fitted.sample(200, condition)
    assert len(rows) == 200 and obeys(rows).all() and (rows[["net", "tip"]] > 0).all(axis=None)
    for name, value in condition.items():
        if isinstance(value, tuple):
            assert rows[name].between(value[0] or 0, value[1] or np.inf).all()
        else:
            assert rows[name].astype(str).isin(map(str, np.atleast_1d(value))).all()


@pytest.mark.parametrize("strategy", ["draw", "mean", "median"])
def test_imputation_solves_the_relations(fitted, strategy):
    truth = bookings(200, seed=1)
    gappy = truth.mask(np.random.default_rng(0).random(truth.shape) < 0.3)
    filled = fitted.impute(gappy, strategy)
    assert obeys(filled).mean() > 0.98
    pd.testing.assert_frame_equal(filled.mask(gappy.isna()), gappy)
    solvable = gappy[["net", "tip", "total"]].isna().sum(axis=1) == 1
    close(
        filled.loc[solvable, ["net", "tip", "total"]].to_numpy(),
        truth.loc[solvable, ["net", "tip", "total"]].to_numpy(),
    )


def test_predictions_go_through_relations(fitted):
    rows = bookings(50, seed=1)
    close(fitted.predict_quantiles(rows, "net").to_numpy(), rows[["net"] * 3].to_numpy())
    assert (fitted.predict_proba(rows, "tip").max(axis=1) > 0.999).all()
    assert (fitted.predict_proba(rows[["city"]], "country").idxmax(axis=1) == rows["country"]).all()
    cities = fitted.predict_proba(pd.DataFrame({"country": ["k3"]}), "city")
    close(cities[[f"c{code}" for code in range(3, 60, 12)]].sum(axis=1).to_numpy(), [1])
    early = fitted.predict_quantiles(rows[["end"]], "start", [0.02, 0.98]).rsub(rows["end"], axis=0)
    assert early[0.02].dt.days.between(13, 14).all() and early[0.98].dt.days.between(1, 2).all()


def test_events_go_through_relations(fitted):
    assert fitted.probability({"country": "k3"}, {"city": "c15"}) == 1
    assert fitted.probability({"end": (None, "2022-01-01"), "start": ("2022-01-01", None)}) == 0
    truth = bookings(20_000, seed=1).query("net <= 20")
    close(fitted.probability({"total": (25, None)}, {"net": (None, 20)}), (truth["total"] >= 25).mean(), 0.04)


def test_a_broken_relation_is_an_anomaly(fitted):
    rows = bookings(100, seed=1)
    scores = fitted.score_samples(rows)
    for change in [
        {"total": rows["total"] + 0.5},
        {"country": "k" + ((rows["country"].str[1:].astype(int) + 1) % 12).astype(str)},
        {"end": rows["start"] - pd.Timedelta(days=1)},
        {"month": rows["month"] % 12 + 1},
    ]:
        broken = fitted.score_samples(rows.assign(**change))
        assert np.isfinite(broken).all() and (broken < scores - 5).all(), change
        assert (fitted.anomaly_scores(rows.assign(**change)) > 0.99).all()


def test_scores_sum_to_one_and_match_the_draws():
    rng = np.random.default_rng(0)
    a, b = rng.integers(4, size=(2, 600))
    estimator = fit({"a": a, "b": b, "sum": a + b, "big": (a + b > 3) ^ (rng.random(600) < 0.1)})
    assert estimator.relations_ == ["sum = a + b"]
    grid = pd.MultiIndex.from_product([range(4), range(4), range(7), [False, True]], names=["a", "b", "sum", "big"])
    probabilities = np.exp(estimator.score_samples(grid.to_frame()))
    close(probabilities.sum(), 1, 0.002)
    close(
        estimator.sample(30_000).value_counts(normalize=True).reindex(grid, fill_value=0).to_numpy(),
        probabilities,
        0.006,
    )


def test_a_total_is_met_when_one_part_follows_from_the_other():
    net = np.random.default_rng(0).lognormal(4, 0.5, 600).round(2)
    tax = (0.2 * net).round(2)
    estimator = fit(
        {"net": net, "tax": tax, "total": (net + tax).round(2)}, relations=["tax = 0.2 * net", "total = net + tax"]
    )
    close(estimator.sample(20, {"total": 120.0}).to_numpy(), np.tile([100, 20, 120], (20, 1)))


def test_a_number_settles_two_short_lists():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": rng.integers(2000, 2015, N), "month": rng.integers(1, 13, N)})
    table = table.eval("when = year + (month - 1) / 12")
    filled = fit(table).impute(table[:50].assign(year=np.nan, month=np.nan), "median")
    close(filled.to_numpy(float), table[:50].to_numpy(float))


def test_each_kind_is_found():
    rng = np.random.default_rng(0)
    price, count, wind = rng.lognormal(2, 1, N).round(2), rng.integers(1, 9, N), rng.uniform(0, 150, N).round(1)
    weight, height = rng.normal(75, 12, N).round(1), rng.normal(1.75, 0.1, N).round(2)
    moment = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(10**6, size=N), "min")
    origin, target = rng.integers(6, size=(2, N))
    planned, delay = rng.integers(1440, size=N), rng.geometric(0.02, N)
    for table, relations in [
        ({"price": price, "count": count, "cost": (price * count).round(2)}, ["cost = price * count"]),
        ({"w": weight, "h": height, "bmi": (weight / height**2).round(1)}, ["bmi = w / h ** 2"]),
        ({"sold": count * 100, "spent": price, "kept": (count * 100 - price).round(2)}, ["kept = sold - spent"]),
        (pd.get_dummies(origin % 3).astype(int).set_axis(list("abc"), axis=1), ["c = 1 - a - b"]),
        ({"price": price, "tax": (0.0825 * price).round(2)}, ["tax = 0.0825 * price"]),
        (
            {"wind": wind, "grade": np.array(list("abcd"))[np.digitize(wind, [30, 60, 100])]},
            ["grade follows from the range in which wind lies"],
        ),
        (
            {"at": moment, "name": moment.day_name(), "y": moment.year},
            ["y is the year of at", "name follows from the weekday of at"],
        ),
        (
            {"from": origin, "to": target, "miles": rng.integers(100, 900, (6, 6))[origin, target]},
            ["miles follows from from and to"],
        ),
        ({"low": np.minimum(wind, weight), "high": np.maximum(wind, weight)}, ["low is never above high"]),
        (
            {
                "plan": planned // 60 * 100 + planned % 60,
                "delay": delay,
                "left": (planned + delay) % 1440 // 60 * 100 + (planned + delay) % 60,
            },
            ["left = plan + delay, on the clock"],
        ),
    ]:
        assert found(table) == relations


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(2, 6), st.integers(0, 2**31))
def test_sums_are_found_despite_gaps_and_exceptions(terms, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.gamma(2, 30, (N, 10)).round(2), columns=list("abcdefghij"))
    table["total"] = (table.iloc[:, :terms].sum(axis=1) * np.where(rng.random(N) < 0.005, 1.5, 1)).round(2)
    assert f"total = {' + '.join('abcdefghij'[:terms])}" in found(table.mask(rng.random(table.shape) < 0.05))


def test_noise_has_no_relation_and_hides_none():
    rng = np.random.default_rng(0)
    kinds = [
        *(rng.normal(size=(400, 30)), rng.integers(3, size=(400, 30)), rng.random((400, 30)) < 0.03),
        *(rng.lognormal(0, 2, (400, 30)).round(2), rng.poisson(rng.uniform(0.1, 30, 30), (400, 30))),
    ]
    table = pd.concat(map(pd.DataFrame, kinds), axis=1, ignore_index=True)
    assert found(table.assign(total=table[7] + table[21])) == ["total = 7 + 21"]


def test_declaring_and_switching_off():
    table = bookings(30).rename(columns={"net": "net price"})
    declared = ["total = `net price` + tip", "end > start", "country = lookup(city)", "month = month(start)"]
    estimator = fit(table, relations=declared, column_types={"city": "categorical"})
    assert len(estimator.relations_) == 4 and obeys(estimator.sample(300).rename(columns={"net price": "net"})).all()
    plain = fit(bookings(300), relations=False)
    assert plain.relations_ == [] and plain.model_.d == 8
    for relations, message in [
        (["total = tip +"], "cannot read"),
        (["total = fee + tip"], "no column 'fee'"),
        (["total = 2 * tip"], "broken in 100%"),
        (["country <= tip"], "not a number"),
        (["start <= tip"], "cannot be compared"),
        (["total = `net price` + tip", "tip = total - `net price`"], "from itself"),
        (3, "must be True, False"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(table, relations=relations)


def test_impossible_conditions_are_refused(fitted):
    with pytest.raises(ValueError, match=r"break the relation 'total = net \+ tip'"):
        fitted.sample(1, {"net": 1.0, "tip": 2.0, "total": 9.0})
    with pytest.raises(ValueError, match="probability zero"):
        fitted.sample(1, {"country": ["k1"], "city": "c15"})


@pytest.fixture(scope="module")
def market():
    rng = np.random.default_rng(0)
    town, size = rng.integers(30, size=N), rng.lognormal(4, 0.5, N)
    worth = rng.lognormal(0, 0.7, 30)[town] * size
    table = pd.DataFrame({"town": town.astype(str), "size": size, "price": worth * rng.lognormal(0, 0.02, N)})
    table["new"] = rng.random(N) < 0.5
    return table, worth, fit(table, column_types={"town": "categorical"})


def test_a_trend_is_as_tight_as_the_data(market):
    table, worth, estimator = market
    assert estimator.relations_ == [] and estimator.model_.d == 5
    rates = pd.Series(worth / table["size"]).groupby(table["town"]).mean()
    rows = estimator.sample(3000)
    assert 0.015 < np.log(rows["price"] / rows["size"] / rows["town"].map(rates)).std() < 0.03
    for name in ("price", "size"):
        bounds = estimator.predict_quantiles(table[:300], name, [0.05, 0.95])
        assert 0.83 < table[name][:300].between(bounds[0.05], bounds[0.95]).mean() < 0.97
        assert (bounds[0.95] / bounds[0.05]).median() < 1.1


def test_scores_through_a_trend_are_a_density(market):
    table, _, estimator = market
    prices = table["price"][0] * np.linspace(0.6, 1.6, 2001)
    scores = estimator.score_samples(table.iloc[[0] * len(prices)].assign(price=prices))
    close(
        np.exp(scores - estimator.score_samples(table[:1].assign(price=np.nan))).sum() * (prices[1] - prices[0]),
        1,
        0.01,
    )


def test_frequent_equality_and_few_combinations_are_kept():
    rng = np.random.default_rng(0)
    built, name = rng.integers(1900, 2000, N), rng.integers(50, size=N)
    year = rng.integers(1960, 2020, (50, 2))[name, rng.integers(2, size=N)]
    garage = np.where(rng.random(N) < 0.6, built, rng.integers(1900, 2000, N))
    table = pd.DataFrame({"built": built, "garage": garage, "name": [f"n{code}" for code in name], "year": year})
    estimator = fit(table.assign(sold=rng.random(N) < 0.5))
    rows = estimator.sample(3000)
    close((rows["built"] == rows["garage"]).mean(), 0.6, 0.05)
    assert pd.MultiIndex.from_frame(rows[["name", "year"]]).isin(table[["name", "year"]].values.tolist()).mean() > 0.97
    assert (estimator.sample(5, {"name": "n1", "year": 1959})["year"] == 1959).all()


def test_ties_to_the_hour_of_a_moment_are_kept():
    rng = np.random.default_rng(0)
    moment = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(10**6, size=N), "min")
    estimator = fit({"at": moment, "night": moment.hour % 24 < 6 + rng.integers(2, size=N)})
    assert (estimator.sample(500, {"night": True})["at"].dt.hour < 7).mean() > 0.9


def test_a_grade_is_read_off_the_price_that_nearly_follows_from_it():
    rng = np.random.default_rng(0)
    grade, weight = rng.integers(4, size=1200), rng.lognormal(0, 0.6, 1200)
    table = pd.DataFrame({"grade": np.array(list("abcd"))[grade], "shop": rng.choice(["north", "south"], 1200)})
    table["weight"], table["price"] = weight, 100 * weight * 1.1**grade * rng.lognormal(0, 0.01, 1200)
    estimator = TableDensity(1, options={"ranks": 4, "max_steps": 4}, random_state=0).fit(table[:1000])
    rows = table[1000:]
    assert (estimator.predict(rows, "grade") == rows["grade"]).mean() > 0.97
    scores = np.exp([estimator.score_samples(rows.assign(grade=value)) for value in "abcd"])
    close(estimator.predict_proba(rows, "grade").to_numpy(), (scores / scores.sum(0)).T, 1e-6)
