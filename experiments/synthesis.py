"""Samples of eight mixed tables, beside a CART sampler: are they caught, and do they copy?

With --earlier FOLDER, the checkout of torchtt in that folder is timed on the same fits.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from experiments.common import arguments, print_table, timed
from torchtt.tabular import TableDensity
from torchtt.tabular.report import share_nearer

TABLES = ["credit", "telco", "diamonds", "lending", "storms", "txhousing", "flights", "ames"]
NEARNESS_ROWS = 600
TIMED_FIT = """
import sys, time, pandas, torch
from torchtt.tabular import TableDensity
torch.set_num_threads(1)
table, start = pandas.read_pickle(sys.argv[1]), time.process_time()
TableDensity(random_state=int(sys.argv[2])).fit(table)
print(time.process_time() - start)
"""


def halves(folder: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training half and the held-out half of a table whose rows are shuffled."""
    table = pd.read_csv(folder / "mixed" / f"{name}.csv.gz", parse_dates=["time_hour"] if name == "flights" else None)
    half = len(table) // 2
    return table[:half], table[half : 2 * half]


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
    """Column after column, each value from a training row in the same leaf of a tree on the earlier columns."""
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


def detection(real: pd.DataFrame, drawn: pd.DataFrame, seed: int) -> float:
    """LightGBM's AUC at telling drawn rows from real ones."""
    judge = LGBMClassifier(n_estimators=150, random_state=seed, n_jobs=1, verbose=-1)
    folds = StratifiedKFold(3, shuffle=True, random_state=seed)
    labels = np.repeat([0, 1], [len(real), len(drawn)])
    return cross_val_score(judge, judged_features(real, drawn), labels, cv=folds, scoring="roc_auc").mean()


def nearer(train: pd.DataFrame, test: pd.DataFrame, drawn: pd.DataFrame) -> float:
    """The share of some drawn rows whose nearest real row is a training row."""
    rows = as_numbers(pd.concat([train, test, drawn[:NEARNESS_ROWS]], ignore_index=True)).to_numpy(float)
    training, held_out, ours = np.split(rows, [len(train), len(train) + len(test)])
    return share_nearer(ours, training, held_out, is_text(train))


def earlier_seconds(checkout: str, train: pd.DataFrame, seed: int) -> float:
    """The CPU seconds of the same fit on one thread by another checkout of torchtt."""
    with tempfile.TemporaryDirectory() as folder:
        train.to_pickle(Path(folder) / "table")
        command = [sys.executable, "-c", TIMED_FIT, "table", str(seed)]
        environment = os.environ | {"PYTHONPATH": str(Path(checkout).resolve()), "OMP_NUM_THREADS": "1"}
        return float(subprocess.check_output(command, cwd=folder, env=environment))


def measure(folder: Path, name: str, seed: int, earlier: str) -> list[float]:
    """The detection AUC of our rows, of those without the critic, and of CART's; nearness; and seconds."""
    train, test = halves(folder, name)
    estimator, seconds = timed(TableDensity(random_state=seed).fit, train)
    ours, drawing_seconds = timed(estimator.sample, len(train), gaps=True)
    unthinned = estimator.sample(len(train), gaps=True, critic=False)
    theirs, their_seconds = timed(cart_rows, train, len(train), seed)
    detections = [detection(test, drawn, seed) for drawn in (ours, unthinned, theirs)]
    nearness = [nearer(train, test, drawn) for drawn in (ours, theirs)]
    figures = [*detections, *nearness, their_seconds, drawing_seconds, seconds]
    return [*figures, earlier_seconds(earlier, train, seed)] if earlier else figures


def results(folder: Path, names: list[str], seed: int, earlier: str) -> Iterator[list[str]]:
    """One line for each table, and then the means."""

    def line(name: str, figures: list[float]) -> list[str]:
        return [name, *(f"{share:.3f}" for share in figures[:5]), *(f"{seconds:.1f}" for seconds in figures[5:])]

    measured = []
    for name in names:
        measured.append(measure(folder, name, seed, earlier))
        yield line(name, measured[-1])
    yield line("mean", np.mean(measured, axis=0).tolist())


if __name__ == "__main__":
    options = arguments(__doc__, TABLES, data=True, earlier="")
    header = ["table", "detection", "without the critic", "CART's", "nearer", "CART's"]
    header += ["CART's seconds", "seconds to draw", "seconds to fit"]
    header += ["the earlier version's"] * bool(options.earlier)
    print_table(header, results(options.data, options.only, options.seed, options.earlier))
