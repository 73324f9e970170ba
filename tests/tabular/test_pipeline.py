"""`TableDensity` as an imputer among other steps."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from tests.support import close
from torchtt.tabular import TableDensity

QUICK = {"components": 1, "random_state": 0, "relations": False, "options": {"max_steps": 8}}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    member = rng.random(600) < 0.5
    x = rng.normal(4 * member)
    table = pd.DataFrame({"kind": np.where(member, "in", "out"), "x": x, "y": 2 * x + rng.normal(size=600)})
    return table.set_axis(np.arange(600)[::-1])


@pytest.fixture(scope="module")
def gappy(frame):
    return frame.mask(np.random.default_rng(1).random(frame.shape) < 0.1)


@pytest.fixture(scope="module")
def fitted(gappy):
    return TableDensity(**QUICK).fit(gappy)


def test_a_step_before_a_model(frame, gappy):
    encoder = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
    pipeline = make_pipeline(TableDensity(**QUICK), encoder, Ridge()).fit(gappy[:200], frame["y"][:200])
    assert pipeline.score(gappy, frame["y"]) > 0.95
    assert pipeline[:-1].get_feature_names_out().tolist()[-2:] == ["remainder__x", "remainder__y"]


def test_transform_gives_medians_in_the_order_of_training(fitted, gappy):
    assert_frame_equal(fitted.transform(gappy[["y", "kind", "x"]]), fitted.impute(gappy, "median"))
    with pytest.raises(ValueError, match=r"lacks the columns \['x'\]"):
        fitted.transform(gappy[["kind", "y"]])
    with pytest.raises(ValueError, match='transform_strategy must be "draw", "mean" or "median"'):
        clone(fitted).set_params(transform_strategy="mode").fit(gappy)


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_set_output(gappy, output):
    kind = {"pandas": pd.DataFrame, "polars": pl.DataFrame}[output]
    table = gappy[:60]
    step = TableDensity(options={"max_steps": 1}).set_output(transform=output)
    assert list(step.fit_transform(table[["x", "y"]].to_numpy()).columns) == ["x0", "x1"]
    step.fit(table)
    for given in (table, pl.from_pandas(table), pl.from_pandas(table).to_arrow()):
        filled = step.transform(given)
        assert type(filled) is kind and list(filled.columns) == ["kind", "x", "y"]
        assert filled["x"].to_numpy().dtype == float and set(filled["kind"]) == {"in", "out"}


@pytest.mark.parametrize("strategy", ["median", "mean"])
def test_predictions_agree_with_the_true_conditional_law(fitted, strategy):
    rows = pd.DataFrame({"x": [0.0, 4.0], "y": [99.0, np.nan]}, index=["a", "b"])
    predicted = fitted.predict(rows, "y", strategy)
    assert predicted.name == "y" and predicted.index.tolist() == ["a", "b"]
    np.testing.assert_allclose(predicted, [0, 8], atol=0.7)
    assert fitted.predict(rows[["x"]], "kind", strategy).tolist() == ["out", "in"]
    close(fitted.predict(np.array([[None, 0.0, None]]), strategy=strategy), predicted[:1].to_numpy())


def test_draws_are_repeatable_but_independent_between_calls(fitted):
    rows = pd.DataFrame({"kind": "in", "x": 4.0, "y": np.full(30, np.nan)})
    assert_frame_equal(fitted.impute(rows), fitted.impute(rows))
    assert not fitted.impute(rows).equals(fitted.impute(rows, random_state=1))
    by_index = [fitted.impute(rows[k : k + 1])["y"].item() for k in range(30)]
    by_value = [fitted.impute(np.array([["in", 4 + k / 1000, None]]))[0, 2] for k in range(30)]
    np.testing.assert_allclose([np.std(by_index), np.std(by_value)], 1, atol=0.45)
