"""Samples of mixed tables, beside a CART sampler: are they caught by either of two judges, and do they copy?"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, QuantileTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from experiments.common import arguments, print_table, timed
from experiments.tables import NEW_TABLES, TUNED_TABLES, halves
from torchtt.tabular import TableDensity
from torchtt.tabular.report import share_nearer

NEARNESS_ROWS = 600


def as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Text as codes of categories and dates as seconds, with NaN for gaps."""
    columns = {}
    for name, values in table.items():
        if values.dtype.kind == "M":
            columns[name] = (values - pd.Timestamp(0)).dt.total_seconds()
        elif values.dtype.kind in "biuf":
            columns[name] = values.astype(float)
        else:
            columns[name] = values.astype("category").cat.codes.where(values.notna())
    return pd.DataFrame(columns)


def is_text(table: pd.DataFrame) -> np.ndarray:
    """Whether each column holds categories."""
    return np.array([dtype.kind not in "biufM" for dtype in table.dtypes])


def cart_rows(train: pd.DataFrame, n: int, seed: int) -> pd.DataFrame:
    """Column after column, each value from a training row in the same leaf of a tree on the earlier columns.

    References:
        Reiter (2005), Using CART to generate partially synthetic public use microdata.
    """
    rng = np.random.default_rng(seed)
    ranks = as_numbers(train).rank(method="average").fillna(0).to_numpy()
    donors = np.empty((n, train.shape[1]), dtype=int)
    donors[:, 0] = rng.integers(len(train), size=n)
    for place, text in list(enumerate(is_text(train)))[1:]:
        family = DecisionTreeClassifier if text else DecisionTreeRegressor
        tree = family(min_samples_leaf=5, random_state=seed).fit(ranks[:, :place], (2 * ranks[:, place]).astype(int))
        leaves = tree.apply(ranks[:, :place])
        reached = tree.apply(np.take_along_axis(ranks[:, :place], donors[:, :place], axis=0))
        order = np.argsort(leaves)
        first, last = (np.searchsorted(leaves[order], reached, side) for side in ("left", "right"))
        donors[:, place] = order[rng.integers(first, last)]
    return pd.DataFrame({name: train[name].array[rows] for name, rows in zip(train, donors.T, strict=True)})


def judged_features(real: pd.DataFrame, drawn: pd.DataFrame) -> pd.DataFrame:
    """Both tables as the judge sees them: text as categories, and a date as seconds, hour and weekday."""
    both = pd.concat([real, drawn], ignore_index=True)
    features = as_numbers(both).astype(dict.fromkeys(both.columns[is_text(both)], "category"))
    for name in both.select_dtypes("datetime"):
        features[f"{name}_hour"], features[f"{name}_weekday"] = both[name].dt.hour, both[name].dt.day_of_week
    return features


def boosted_trees(seed: int) -> BaseEstimator:
    """A judge of the critic's own family."""
    return LGBMClassifier(n_estimators=150, random_state=seed, n_jobs=1, verbose=-1)


def perceptron(seed: int) -> BaseEstimator:
    """A judge of another family, on one-hot categories, the numbers' quantiles and flags for missing numbers."""
    numbers = make_pipeline(QuantileTransformer(n_quantiles=200), SimpleImputer(add_indicator=True), StandardScaler())
    features = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), make_column_selector(dtype_include="category")),
        remainder=numbers,
    )
    network = MLPClassifier((128, 64), learning_rate_init=0.003, early_stopping=True, random_state=seed)
    return make_pipeline(features, network)


def detection(judge: BaseEstimator, real: pd.DataFrame, drawn: pd.DataFrame, seed: int) -> float:
    """A judge's AUC at telling drawn rows from real ones."""
    folds = StratifiedKFold(3, shuffle=True, random_state=seed)
    labels = np.repeat([0, 1], [len(real), len(drawn)])
    return cross_val_score(judge, judged_features(real, drawn), labels, cv=folds, scoring="roc_auc").mean()


def nearer(train: pd.DataFrame, test: pd.DataFrame, drawn: pd.DataFrame) -> float:
    """The share of some drawn rows whose nearest real row is a training row."""
    rows = as_numbers(pd.concat([train, test, drawn[:NEARNESS_ROWS]], ignore_index=True)).to_numpy(float)
    training, held_out, ours = np.split(rows, [len(train), len(train) + len(test)])
    return share_nearer(ours, training, held_out, is_text(train))


def measure(folder: Path, name: str, seed: int) -> list[float]:
    """Each judge's AUC for our rows, those without the critic, and CART's; the nearness; and the fit's seconds."""
    train, test = halves(folder, name)
    estimator, seconds = timed(TableDensity(random_state=seed).fit, train)
    ours, unthinned = (estimator.sample(len(train), gaps=True, critic=critic) for critic in (True, False))
    theirs = cart_rows(train, len(train), seed)
    judges = boosted_trees(seed), perceptron(seed)
    detections = [detection(judge, test, drawn, seed) for judge in judges for drawn in (ours, unthinned, theirs)]
    return [*detections, nearer(train, test, ours), nearer(train, test, theirs), seconds]


def results(folder: Path, names: Iterable[str], seed: int) -> Iterator[list[str]]:
    """One line for each table, and then the means."""

    def line(name: str, figures: list[float]) -> list[str]:
        return [name, *(f"{share:.3f}" for share in figures[:-1]), f"{figures[-1]:.0f}"]

    measured = []
    for name in names:
        measured.append(measure(folder, name, seed))
        yield line(name, measured[-1])
    yield line("mean", np.mean(measured, axis=0).tolist())


if __name__ == "__main__":
    groups = {"new": list(NEW_TABLES), "tuned": list(TUNED_TABLES)}
    options = arguments(__doc__, list(groups), data=True)
    header = ["LightGBM", "no critic", "CART", "perceptron", "no critic", "CART", "nearer", "CART", "seconds to fit"]
    for group in options.only:
        print_table([f"{group} table", *header], results(options.data, groups[group], options.seed))
