"""Gaps in samples, ranges and lists in `given`, and the report."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import close
from torchtt.cli import main
from torchtt.tabular import TableDensity
from torchtt.tabular.report import share_nearer

QUICK = {"components": 1, "options": {"ranks": 8, "max_steps": 4}, "random_state": 0}


def loans(n=1000, seed=0):
    rng = np.random.default_rng(seed)
    loan, age = rng.random(n) < 0.4, rng.integers(18, 90, n)
    return pd.DataFrame(
        {
            "loan": loan,
            "rate": np.where(loan, rng.normal(4, 1, n).round(2), np.nan),
            "age": age,
            "job": np.where(rng.random(n) < np.where(age > 65, 0.7, 0.1), None, rng.choice(list("abc"), n)),
            "wealth": pd.Series(rng.normal(age, 15)).mask(rng.random(n) < 0.2),
        }
    )


@pytest.fixture(scope="module")
def fitted():
    return TableDensity(**QUICK).fit(loans())


def test_gaps_keep_their_ties(fitted):
    rows = fitted.sample(8000, gaps=True)
    pd.testing.assert_series_equal(rows.dtypes, loans().dtypes)
    assert (rows["rate"].isna() == ~rows["loan"]).all()
    close(rows["job"].isna().groupby(rows["age"] > 65).mean().to_numpy(), [0.1, 0.7], 0.08)
    close(rows["wealth"].isna().mean(), 0.2, 0.03)
    assert fitted.model_.d == 7, "gaps that are tied to nothing need no variable"
    assert fitted.sample(100).notna().all(axis=None)
    savers = fitted.sample(300, {"rate": None, "wealth": None}, gaps=True)
    assert not savers["loan"].any() and savers[["rate", "wealth"]].isna().all(axis=None)
    with pytest.raises(ValueError, match="lacks 'age'"):
        fitted.sample(1, {"age": None}, gaps=True)
    borrowers = fitted.sample(300, {"rate": (3, None)}, gaps=True)
    assert borrowers["loan"].all() and (borrowers["rate"] >= 3).all()


def test_a_model_without_a_record_of_gaps_says_so():
    with pytest.raises(ValueError, match="fit it again"):
        TableDensity.load(Path(__file__).parent / "formats" / "version1.safetensors").sample(gaps=True)


def test_given_ranges_and_lists_match_filtered_draws(fitted):
    rows = fitted.sample(60_000)
    rows = rows[(rows["wealth"] <= 45) & rows["job"].isin(["a", "c"]) & (rows["age"] >= 40)]
    given = {"age": (40, None), "job": ["a", "c"], "wealth": (None, 45)}
    drawn = fitted.sample(4000, given)
    assert drawn["age"].min() == 40 and set(drawn["job"]) == {"a", "c"} and drawn["wealth"].max() <= 45
    close((drawn[["age", "wealth"]].mean() / rows[["age", "wealth"]].mean()).to_numpy(), [1, 1], 0.02)
    del given["age"]
    whole = fitted.probability(given)
    close(
        fitted.probability({"age": (40, None)}, given), fitted.probability({"age": (40, None), **given}) / whole, 1e-5
    )


def test_rare_and_impossible_ranges(fitted):
    assert (fitted.sample(50, {"wealth": (125, None), "age": [20, 21]})["wealth"] >= 125).all()
    for given in ({"age": (None, -3)}, {"age": []}, {"age": (50, 40)}):
        with pytest.raises(ValueError, match="probability zero"):
            fitted.sample(1, given)


def test_the_report_tells_good_samples_from_bad(fitted):
    report = fitted.report(loans(300, seed=1), training=loans())
    assert report.detection_auc < 0.62 and 0.4 < report.nearer < 0.6 and not report.refitted
    shifted = fitted.report(loans(300, seed=1).eval("rate = rate + 3"), training=loans())
    assert shifted.detection_auc > 0.7 and shifted.columns.index[0] == "rate" and "rate" in str(shifted)
    with pytest.raises(ValueError, match="at least 40 rows"):
        fitted.report(loans(10))


def test_nearness_finds_copies():
    training, held_out, fresh = np.random.default_rng(0).normal(size=(3, 500, 4))
    numeric = np.zeros(4, dtype=bool)
    assert share_nearer(training + 1e-4, training, held_out, numeric) == 1
    close(share_nearer(fresh, training, held_out, numeric), 0.5, 0.06)


def test_the_commands(tmp_path, capsys):
    table, model = loans(120).eval("months = 12 * age"), str(tmp_path / "model")
    table.to_csv(tmp_path / "rows.csv", index=False)
    TableDensity(**QUICK).fit(table).save(model)
    given = ["--given", "age=60..", "job=a", "job=b"]
    assert not main(["sample", model, "-n", "200", "--gaps", *given, "-o", str(tmp_path / "drawn.csv")])
    rows = pd.read_csv(tmp_path / "drawn.csv")
    assert rows["age"].min() >= 60 and set(rows["job"]) == {"a", "b"} and rows["rate"].isna().any()
    assert not main(["show", model, "--data", str(tmp_path / "rows.csv")])
    shown = capsys.readouterr().out
    assert "12" in shown.split("relations")[1].splitlines()[1]
    assert "detection AUC" in shown and "was fitted to these rows" in shown
