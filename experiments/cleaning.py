"""Outliers, wrong cells and gaps in real tables, beside the tools that people use for each."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import kstest
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.covariance import LedoitWolf
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from experiments.common import arguments, print_table, timed
from experiments.tables import NEW_TABLES, halves, r_table
from torchtt.tabular import TableDensity

PARTS = ("classes", "outliers", "features", "cells", "imputation")
# Tables on which no default was chosen: the R package, the column of classes, and the columns that give it away.
CLASS_TABLES = {
    "CreditCard": ("AER", "card", ["share", "expenditure"]),
    "HMDA": ("AER", "deny", []),
    "flchain": ("survival", "death", ["chapter", "futime"]),
    "nassCDS": ("DAAG", "dead", ["injSeverity"]),
    "attrition": ("modeldata", "Attrition", []),
    "mlc_churn": ("modeldata", "churn", []),
    "cells": ("modeldata", "class", ["case"]),
    "ad_data": ("modeldata", "Class", []),
    "email": ("openintro", "spam", ["time"]),
}
# On complete rows, anomaly scores do not depend on the density, so the cheapest one serves.
CHEAPEST = {"components": 1, "options": {"ranks": 1, "max_steps": 1, "blocks": False}}
MOST_NORMAL_ROWS = 3_000
MOST_ANOMALIES = 1_000
NEIGHBOURS = 5
HIDDEN_SHARE = 0.2
CORRUPTED_ROWS = 500
TREES_FOR_EACH_CLASS = 60


class Labelled(NamedTuple):
    """Complete rows, and whether each is an anomaly."""

    name: str
    rows: pd.DataFrame
    is_anomaly: np.ndarray


def adbench_sets(folder: Path) -> Iterator[Labelled]:
    """The sets in a folder of ADBench's files."""
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as arrays:
            yield Labelled(path.stem.lstrip("0123456789_"), pd.DataFrame(arrays["X"].astype(float)), arrays["y"] == 1)


def class_sets() -> Iterator[Labelled]:
    """Tables whose rarer class stands for the anomalies, as in most of ADBench."""
    for name, (package, label, giveaways) in CLASS_TABLES.items():
        table = r_table(package, name).drop(columns=giveaways).dropna()
        classes = table.pop(label)
        yield Labelled(name, table, (classes == classes.value_counts().idxmin()).to_numpy())


def split_outliers(x: pd.DataFrame, is_anomaly: np.ndarray, seed: int) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Half of the normal rows to train on, other rows to test on, and whether each of those is an anomaly."""
    rng = np.random.default_rng(seed)
    normal, anomalies = (rng.permutation(np.flatnonzero(rows)) for rows in (~is_anomaly, is_anomaly))
    count = min(len(normal) // 2, MOST_NORMAL_ROWS)
    test = np.concatenate([normal[count : count + MOST_NORMAL_ROWS], anomalies[:MOST_ANOMALIES]])
    return x.iloc[normal[:count]], x.iloc[test], is_anomaly[test]


def neighbour_distances(training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """The mean distance to the nearest training rows, with numbers standardised and categories one-hot."""
    one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    training, test = training.rename(columns=str), test.rename(columns=str)
    numbers = make_column_selector(dtype_include="number")
    scaler = make_column_transformer((StandardScaler(), numbers), remainder=one_hot).fit(training)
    search = NearestNeighbors(n_neighbors=NEIGHBOURS).fit(scaler.transform(training))
    return search.kneighbors(scaler.transform(test))[0].mean(1)


def mahalanobis_distances(training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """The squared distance from the training rows' mean, under their shrunk covariance."""
    return LedoitWolf().fit(training).mahalanobis(test)


def outlier_rows(sets: Iterable[Labelled], peer: Any, seed: int) -> Iterator[list[Any]]:
    """The AUROC of both methods on each set, and the calibration on its normal test rows."""
    figures = []
    for name, rows, labels in sets:
        training, test, is_anomaly = split_outliers(rows, labels, seed)
        scores = TableDensity(random_state=seed, **CHEAPEST).fit(training).anomaly_scores(test)
        areas = [roc_auc_score(is_anomaly, values) for values in (scores, peer(training, test))]
        normal = scores[~is_anomaly]
        figures.append([*areas, (normal > 0.95).mean(), kstest(normal, "uniform").statistic])
        yield [name, "{:,} × {}".format(*training.shape), *decimals(figures[-1])]
    yield ["mean", "", *decimals(np.mean(figures, axis=0))]


class GappyFit(NamedTuple):
    """A table, the same with cells hidden at random, and the estimator that was fitted to that."""

    truth: pd.DataFrame
    gappy: pd.DataFrame
    estimator: TableDensity
    seconds: float


FITS: dict[str, GappyFit] = {}


def gappy_fit(name: str, options: Any) -> GappyFit:
    """The one fit of a table, which both fills its gaps and looks for wrong cells."""
    if name not in FITS:
        truth = halves(options.data, name)[0]
        gappy = truth.mask(np.random.default_rng(options.seed).random(truth.shape) < HIDDEN_SHARE)
        FITS[name] = GappyFit(truth, gappy, *timed(TableDensity(random_state=options.seed).fit, gappy))
    return FITS[name]


def corrupted(rows: pd.DataFrame, donors: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows with one cell each replaced by a different value of a donor, and the position of that cell."""
    rows, places = rows.copy(), np.empty(len(rows), dtype=int)
    for row in range(len(rows)):
        while True:
            place, donor = rng.integers(rows.shape[1]), rng.integers(len(donors))
            old, new = rows.iat[row, place], donors.iat[donor, place]
            if pd.notna(old) and pd.notna(new) and old != new:
                break
        rows.iat[row, place], places[row] = new, place
    return rows, places


def cell_rows(names: list[str], options: Any) -> Iterator[list[Any]]:
    """How often the replaced cell is the most surprising one or among the first three, and the rows' AUROC."""
    figures = []
    for name in names:
        test = halves(options.data, name)[1]
        estimator = gappy_fit(name, options).estimator
        wrong, places = corrupted(test[:CORRUPTED_ROWS], test, np.random.default_rng(options.seed))
        surprises = estimator.explain(wrong).surprise.fillna(0).to_numpy()
        # A tie counts against the replaced cell.
        ranks = (surprises >= surprises[np.arange(len(wrong)), places, None]).sum(1)
        clean, odd = estimator.anomaly_scores(test[CORRUPTED_ROWS:]), estimator.anomaly_scores(wrong)
        area = roc_auc_score([0] * len(clean) + [1] * len(odd), [*clean, *odd])
        figures.append([(ranks == 1).mean(), (ranks <= 3).mean(), 1 / test.shape[1], area, (clean > 0.95).mean()])
        yield [name, *decimals(figures[-1])]
    yield ["mean", *decimals(np.mean(figures, axis=0))]


def is_number(values: pd.Series) -> bool:
    """Whether a column's error is a distance, and not a rate."""
    return values.dtype.kind in "iuf"


def boosted_imputation(gappy: pd.DataFrame, seed: int) -> pd.DataFrame:
    """One LightGBM model for each column, fitted to the rows that have it."""
    import lightgbm

    features = gappy.apply(lambda values: values if is_number(values) else values.astype("category"))
    features = features.set_axis(range(gappy.shape[1]), axis=1)
    settings = {"learning_rate": 0.08, "n_jobs": 1, "verbose": -1, "random_state": seed}
    filled = gappy.copy()
    for place, (name, values) in enumerate(gappy.items()):
        others, known = features.drop(columns=place), values.notna()
        model: Any = lightgbm.LGBMRegressor(objective="l1", n_estimators=200, **settings)
        if not is_number(values):
            model = lightgbm.LGBMClassifier(n_estimators=TREES_FOR_EACH_CLASS, **settings)
        filled.loc[~known, name] = model.fit(others[known], values[known]).predict(others[~known])
    return filled


def relative_error(truth: pd.DataFrame, gappy: pd.DataFrame, filled: pd.DataFrame) -> float:
    """The mean over columns of the error at the hidden cells, over the error of the column's median or mode."""
    ratios = []
    for name, values in truth.items():
        hidden = values.notna() & gappy[name].isna()
        true, guessed = values[hidden], filled[name][hidden]
        if is_number(values):
            error, naive = (true - guessed).abs().mean(), (true - gappy[name].median()).abs().mean()
        else:
            error, naive = (true != guessed).mean(), (true != gappy[name].mode()[0]).mean()
        if naive > 0:
            ratios.append(error / naive)
    return float(np.mean(ratios))


def coverage(estimator: TableDensity, truth: pd.DataFrame, gappy: pd.DataFrame) -> tuple[float, float]:
    """The share of hidden numbers within their 90% interval: in all numeric columns, and in those with few ties."""
    inside, is_smooth = [], []
    for name, values in truth.items():
        if is_number(values):
            hidden = values.notna() & gappy[name].isna()
            bounds = estimator.predict_quantiles(gappy[hidden], name, [0.05, 0.95])
            inside.append(values[hidden].between(bounds[0.05], bounds[0.95]).mean())
            # An interval that ends on a frequent value holds all its rows, and so must cover more than 90%.
            is_smooth.append(values.value_counts(normalize=True).max() < 0.05)
    return float(np.mean(inside)), float(np.mean(inside, where=is_smooth)) if any(is_smooth) else np.nan


def imputation_rows(names: list[str], options: Any) -> Iterator[list[Any]]:
    """The error of both methods on each table, and the coverage of the intervals."""
    figures = []
    for name in names:
        truth, gappy, estimator, fit_seconds = gappy_fit(name, options)
        filled, seconds = timed(estimator.transform, gappy)
        boosted, peer_seconds = timed(boosted_imputation, gappy, options.seed)
        errors = [relative_error(truth, gappy, result) for result in (filled, boosted)]
        figures.append([*errors, *coverage(estimator, truth, gappy)])
        yield [name, *decimals(figures[-1]), f"{fit_seconds:.0f} + {seconds:.0f}", f"{peer_seconds:.0f}"]
    yield ["mean", *decimals(np.nanmean(figures, axis=0)), "", ""]


def decimals(figures: Any) -> list[str]:
    """Figures with three decimals."""
    return [f"{figure:.3f}" for figure in figures]


def main() -> None:
    """Run the parts that were asked for."""
    options = arguments(__doc__, PARTS, data=True)
    for part, sets, peer, peer_name in [
        ("classes", class_sets(), neighbour_distances, "neighbours"),
        ("outliers", adbench_sets(options.data / "outliers"), neighbour_distances, "neighbours"),
        ("features", adbench_sets(options.data / "features"), mahalanobis_distances, "Mahalanobis"),
    ]:
        if part in options.only:
            header = ["data", "training rows × d", "torchtt", peer_name, "above 0.95", "KS distance"]
            print_table(header, outlier_rows(sets, peer, options.seed))
    names = list(NEW_TABLES)
    if "cells" in options.only:
        header = ["table", "named first", "in the first three", "chance", "row AUROC", "clean rows above 0.95"]
        print_table(header, cell_rows(names, options))
    if "imputation" in options.only:
        header = [
            "table",
            "torchtt",
            "LightGBM",
            "coverage",
            "with few ties",
            "seconds to fit + fill",
            "LightGBM's seconds",
        ]
        print_table(header, imputation_rows(names, options))


if __name__ == "__main__":
    main()
