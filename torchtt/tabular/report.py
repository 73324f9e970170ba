"""How far a model's samples can be trusted: whether they pass for real rows, and whether they copy any.

References:
    Lopez-Paz and Oquab (2017), Revisiting classifier two-sample tests.
    Platzer and Reutterer (2021), Holdout-based empirical assessment of mixed-type synthetic data.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.tree import DecisionTreeClassifier

from torchtt.tabular.columns import Unmodelled
from torchtt.tabular.fingerprints import has_training_rows
from torchtt.tabular.joint import seed_from
from torchtt.tabular.model import TableModel
from torchtt.tabular.relations.dates import own_zone, parts_of, read_part
from torchtt.tabular.schema import Schema
from torchtt.tabular.training import Training
from torchtt.tabular.values import plain

FEWEST_ROWS = 40
"""The fewest real rows that a report needs."""
_MOST_ROWS = 5_000
_NEARNESS_ROWS = 600
_FOLDS = 3
# scikit-learn's booster takes at most 255 categories.
_MOST_CATEGORIES = 250
_MOST_SHUFFLED_COLUMNS = 100
_SHOWN_COLUMNS = 5
_OPTIONS_OF_ONE_FIT = ("checkpoint", "start", "tree", "validation", "weights")


@dataclass(frozen=True)
class Report:
    """How a model's samples compare with real rows. Print it to read it.

    Attributes:
        detection_auc: How well gradient boosting tells drawn rows from real ones that the fit has not seen: 0.5 if
            not at all, and 1 if always.
        nearer: The share of drawn rows that lie nearer to a training row than to any of as many held-out rows. It is
            0.5 without copying, and 1 for copies.
        columns: One row for each column, with the worst matched first. `alone` is the detection AUC from that column
            alone. `with_others` is the AUC that the judge loses without it, which also shows wrong dependences.
        rows: The number of real rows that the judge saw.
        refitted: The names of the figures that come from a second fit to half of the given rows, because the first
            fit's held-out or training rows were not at hand.
    """

    detection_auc: float
    nearer: float
    columns: pd.DataFrame
    rows: int
    refitted: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [
            f"detection AUC  {self.detection_auc:.2f}  on {self.rows:,} held-out rows; 0.5 is best, 1 is always caught",
            f"nearer         {self.nearer:.2f}  to training rows than to held-out ones; 0.5 is best, 1 is copying",
            "worst-matched columns, by the AUC from each alone and the AUC that it adds to the others:",
        ]
        worst = self.columns.head(_SHOWN_COLUMNS)
        width = max(len(str(name)) for name in worst.index)
        lines += [f"  {name!s:{width}}  {alone:.2f}  {added:+.2f}" for name, alone, added in worst.itertuples()]
        if "detection_auc" in self.refitted:
            lines.append(
                "The model was fitted to these rows, so all figures are those of a second fit to half of them."
            )
        elif self.refitted:
            lines.append("No training rows were given, so the nearness is that of a second fit to half of these rows.")
        return "\n".join(lines)


def make_report(
    model: TableModel,
    rows: pd.DataFrame,
    training_rows: pd.DataFrame | None,
    recipe: Training,
    rng: np.random.Generator,
) -> Report:
    """Judge a model's samples.

    Args:
        model: The model.
        rows: Real rows. Only the columns that they have are judged.
        training_rows: The rows of the model's fit, if they are at hand.
        recipe: The settings for a second fit, which stands in where training or held-out rows are lacking.
        rng: For the draws and the folds.

    Raises:
        ValueError: If there are too few rows, or none of their columns is modelled.
    """
    for frame in (rows, training_rows):
        if frame is not None and len(frame) < FEWEST_ROWS:
            raise ValueError(f"a report needs at least {FEWEST_ROWS} rows, but has {len(frame)}; give it more")
    seen = has_training_rows(model.schema, model.schema.read(rows)[0], model.fingerprints)
    rows = rows.sample(min(len(rows), 2 * _MOST_ROWS), random_state=rng)
    names = list(map(plain, rows.columns))
    if training_rows is not None and not seen:
        return _judged(model, rows, _nearness(model, training_rows, rows, rng), rng)

    first, second = rows.iloc[: len(rows) // 2], rows.iloc[len(rows) // 2 :]
    whole = len(names) == len(model.schema.names)
    twin = dataclasses.replace(
        recipe,
        column_types={name: kind for name, kind in recipe.column_types.items() if name in names},
        options={key: value for key, value in recipe.options.items() if key not in _OPTIONS_OF_ONE_FIT},
        relations=recipe.relations if whole else bool(recipe.relations),
    ).on_frame(first, None)
    nearer = _nearness(twin, first, second, rng)
    if seen:
        return dataclasses.replace(_judged(twin, second, nearer, rng), refitted=("detection_auc", "nearer", "columns"))
    return dataclasses.replace(_judged(model, rows, nearer, rng), refitted=("nearer",))


def _places(schema: Schema, rows: pd.DataFrame) -> list[int]:
    places = sorted(schema.index(name) for name in rows.columns)
    places = [place for place in places if not isinstance(schema.columns[place], Unmodelled)]
    if not places:
        raise ValueError("none of these columns is modelled, so there is nothing to judge; give the table's others")
    return places


def _drawn_cells(model: TableModel, n: int, rng: np.random.Generator) -> np.ndarray:
    # A copy of the columns keeps the report from using up running keys.
    schema = Schema([dataclasses.replace(column) for column in model.schema], model.schema.rows)
    return _cells(schema, dataclasses.replace(model, schema=schema).sample(n, {}, model.gaps is not None, rng))


def _cells(schema: Schema, rows: pd.DataFrame) -> np.ndarray:
    """The rows' cells, in which all new categories are one more category rather than gaps."""
    cells, new = schema.read(rows)
    return np.where(new & np.isnan(cells), -1, cells)


def _nearness(model: TableModel, training: pd.DataFrame, held_out: pd.DataFrame, rng: np.random.Generator) -> float:
    count, places = min(len(training), len(held_out)), _places(model.schema, held_out)
    real = [_cells(model.schema, rows.sample(count, random_state=rng))[:, places] for rows in (training, held_out)]
    categorical = np.array([not model.schema.columns[place].numeric for place in places])
    return share_nearer(_drawn_cells(model, _NEARNESS_ROWS, rng)[:, places], real[0], real[1], categorical)


def share_nearer(drawn: np.ndarray, training: np.ndarray, held_out: np.ndarray, categorical: np.ndarray) -> float:
    """The share of drawn rows whose nearest real row is a training row; a tie counts half.

    The distance sums over the columns: 0 or 1 for categories and gaps, and else the difference of the quantiles.

    Args:
        drawn: Rows of numbers, with NaN for gaps.
        training: Real rows of the same columns.
        held_out: As many other real rows.
        categorical: Whether each column's numbers are codes of categories.
    """
    distances = np.zeros((len(drawn), len(training) + len(held_out)), dtype=np.float32)
    for values, is_code in zip(np.concatenate([drawn, training, held_out]).T, categorical, strict=True):
        if not is_code:
            values = rankdata(values, nan_policy="omit") / max(1, np.isfinite(values).sum())
        # A gap lies far from every value, and the cap makes any such distance 1.
        ours, real = np.split(np.nan_to_num(values, nan=-9).astype(np.float32), [len(drawn)])
        distances += np.minimum(np.abs(ours[:, None] - real), 1)
    to_training, to_held_out = (part.min(1) for part in np.split(distances, [len(training)], axis=1))
    return float(np.mean((to_training < to_held_out) + 0.5 * (to_training == to_held_out)))


def _features(schema: Schema, place: int, cells: np.ndarray) -> np.ndarray:
    """What the judge sees of one column: its cells, and for a date also the weekday and the hour."""
    column = schema.columns[place]
    if not column.numeric:
        ranks = pd.Series(cells).value_counts().rank(method="first", ascending=False) - 1
        return pd.Series(cells).map(ranks).clip(upper=_MOST_CATEGORIES).to_numpy(float)[:, None]
    parts = [part for part in ("weekday", "hour") if part in parts_of(column)]
    values = [rankdata(cells, nan_policy="omit"), *(read_part(column, cells, part, own_zone(column)) for part in parts)]
    return np.stack(values, axis=1)


def _judged(model: TableModel, rows: pd.DataFrame, nearer: float, rng: np.random.Generator) -> Report:
    schema, rows = model.schema, rows.iloc[:_MOST_ROWS]
    places = _places(schema, rows)
    cells = np.concatenate([_cells(schema, rows), _drawn_cells(model, len(rows), rng)])
    is_drawn = np.repeat([False, True], len(rows))
    # Gaps sort below all values, where a tree can split them off.
    features = [np.nan_to_num(_features(schema, place, cells[:, place]), nan=-1) + 1 for place in places]
    owners = np.repeat(places, [own.shape[1] for own in features])
    x = np.concatenate(features, axis=1)

    folds = StratifiedKFold(_FOLDS, shuffle=True, random_state=seed_from(rng))
    tree = DecisionTreeClassifier(min_samples_leaf=10, random_state=0)
    alone = np.array([cross_val_score(tree, own, is_drawn, cv=folds, scoring="roc_auc").mean() for own in features])
    shuffled_places = np.argsort(-alone)[:_MOST_SHUFFLED_COLUMNS]
    aucs, losses = [], np.zeros(len(places))
    for fitted, tested in folds.split(x, is_drawn):
        categorical = [not schema.columns[owner].numeric for owner in owners]
        judge = HistGradientBoostingClassifier(categorical_features=categorical, early_stopping=False, random_state=0)
        judge.fit(x[fitted], is_drawn[fitted])
        aucs.append(roc_auc_score(is_drawn[tested], judge.decision_function(x[tested])))
        for position in shuffled_places:
            shuffled = np.where(owners == places[position], x[rng.permutation(tested)], x[tested])
            losses[position] += (aucs[-1] - roc_auc_score(is_drawn[tested], judge.decision_function(shuffled))) / _FOLDS

    names = pd.Index([schema.names[place] for place in places], name="column")
    columns = pd.DataFrame({"alone": alone, "with_others": losses}, names)
    worst_first = np.argsort(-np.maximum(alone - 0.5, losses), kind="stable")
    return Report(float(np.mean(aucs)), nearer, columns.iloc[worst_first], len(rows))
