"""A scikit-learn estimator for tables as they come."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils.validation import check_array, check_is_fitted

from torchtt.density import storage
from torchtt.density.measures import LevelSets
from torchtt.tabular.model import TableModel, seed_from
from torchtt.tabular.report import make_report
from torchtt.tabular.schema import Schema
from torchtt.tabular.training import Chunks, Training

_ANOMALY_DRAWS = 5_000


class TableDensity(DensityMixin, BaseEstimator):
    """The joint distribution of a table's columns. Missing cells are allowed everywhere.

    Args:
        components: The number of networks to average; by default 4, or 1 for fewer than 500 rows.
        method: "em" or "gradient" fit by likelihood; "l2" fits by the L2 contrast and needs complete rows.
        column_types: Overrides by name: real, integer, categorical, boolean, datetime, time or identifier.
        options: Further arguments of ``fit_likelihood`` or ``fit_l2``, such as ``{"max_rank": 16}``.
        random_state: The seed of the fit, and of draws that are given none of their own.
        relations: True finds exact relations between columns, and False finds none. A list declares some, such as
            ``["total = net + tax", "start <= end"]``; with ``"auto"`` in it, more are searched for.

    Attributes:
        columns_: A frame that shows each column's type.
        relations_: The relations between columns, each in plain words.
        model_: The fitted :class:`torchtt.Density`. Its first variables stand for the columns, in their order.

    >>> frame = pd.DataFrame({"sky": ["clear", "grey"] * 50, "rain": [False, True] * 50})
    >>> TableDensity(random_state=0).fit(frame).predict_proba(frame[:1], "rain").round(1).to_numpy().tolist()
    [[1.0, 0.0]]
    """

    def __init__(
        self,
        components: int | None = None,
        method: str = "em",
        column_types: Mapping[Any, str] | None = None,
        options: Mapping[str, Any] | None = None,
        random_state: Any = None,
        relations: bool | Sequence[str] = True,
    ) -> None:
        self.components = components
        self.method = method
        self.column_types = column_types
        self.options = options
        self.random_state = random_state
        self.relations = relations

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"relations": True, **state})
        # Version 1 pickled the schema and the density alone.
        if "model_" in state and "table_" not in state:
            self._adopt(TableModel(state["schema_"], state["model_"]), state["framed_"])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.method != "l2"
        tags.input_tags.string = True
        return tags

    def _rng(self, random_state: Any = None) -> np.random.Generator:
        state = self.random_state if random_state is None else random_state
        return np.random.default_rng(state.randint(2**31) if isinstance(state, np.random.RandomState) else state)

    def _training(self) -> Training:
        seed = seed_from(self._rng())
        return Training(self.method, self.components, self.column_types or {}, seed, self.options or {}, self.relations)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Infer the columns' types and learn their joint distribution. ``y`` is ignored."""
        return self._adopt(self._training().on_frame(_as_frame(X), sample_weight), isinstance(X, pd.DataFrame))

    def fit_chunks(self, chunks: Chunks) -> Self:
        """Fit a table larger than memory, from a function that yields its frames anew at each call."""
        return self._adopt(self._training().on_chunks(chunks), True)

    def _adopt(self, table: TableModel, framed: bool) -> Self:
        schema = table.schema
        self.table_, self.schema_, self.model_, self.framed_ = table, schema, table.density, framed
        self.columns_, self.n_features_in_ = table.summary(), len(schema.columns)
        self.relations_ = table.relations_in_words()
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in schema.names):
            self.feature_names_in_ = np.array(schema.names, dtype=object)
        return self

    def _frame(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        frame = _as_frame(X)
        if isinstance(X, pd.DataFrame) and self.framed_:
            return frame
        if frame.shape[1] != self.n_features_in_:
            expected = f"{type(self).__name__} is expecting {self.n_features_in_} features as input"
            raise ValueError(f"X has {frame.shape[1]} features, but {expected}")
        return frame.set_axis(self.schema_.names, axis=1)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log-density over its observed cells. A new category counts as half a training row."""
        frame = self._frame(X)
        return self.table_.log_density(frame)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def anomaly_scores(self, X: Any, random_state: Any = None) -> np.ndarray:
        """For each row, the probability of a more likely one: near 1 for outliers, and 1 with a new category."""
        frame = self._frame(X)
        x, unexpected = self.table_.encode(frame, complete=True)
        scores = LevelSets(self.model_, _ANOMALY_DRAWS, seed_from(self._rng(random_state))).anomaly_score(x)
        return np.where(unexpected.any(1), 1.0, scores.double().numpy())

    def sample(
        self, n: int = 1, given: Mapping[Any, Any] | None = None, random_state: Any = None, gaps: bool = False
    ) -> Any:
        """Draw new rows.

        Args:
            n: The number of rows.
            given: A condition for some columns: a value, a list of values, or a tuple (low, high) that includes both
                ends, where None is open.
            random_state: The seed of this call; by default the estimator's.
            gaps: Whether to draw which cells are empty, too. By default every cell has a value.

        Returns:
            A table of the kind that was fitted.

        Raises:
            ValueError: If a column is unknown, or the conditions have probability zero.
        """
        check_is_fitted(self)
        frame = self.table_.sample(n, given or {}, gaps, self._rng(random_state))
        return frame if self.framed_ else frame.to_numpy()

    def impute(self, X: Any, strategy: str = "draw", random_state: Any = None) -> Any:
        """A copy with the missing cells filled in; identifiers and columns that were empty stay as they are.

        "draw" takes each row's cells from their joint distribution given the others. "mean" and "median" give
        those of each number, and the most likely category.
        """
        if strategy not in ("draw", "mean", "median"):
            raise ValueError(f'strategy must be "draw", "mean" or "median", got {strategy!r}')
        frame, rng = self._frame(X).copy(), self._rng(random_state)
        for name, values in self.table_.fill(frame, strategy, rng).items():
            frame[name] = _filled(frame[name], frame[name].isna().to_numpy(), values)
        return frame.set_axis(X.columns, axis=1) if isinstance(X, pd.DataFrame) else frame.to_numpy()

    def _target(self, column: Any) -> Any:
        return self.schema_.names[-1] if column is None else column

    def predict_proba(self, X: Any, column: Any = None) -> pd.DataFrame:
        """The probabilities of a column's categories given each row's other cells; by default the last column's.

        A column of numbers is cut into ten ranges. X may lack columns, which then count as missing.
        """
        frame = self._frame(X)
        return self.table_.probabilities(frame, self._target(column)).set_axis(frame.index)

    def predict_quantiles(
        self, X: Any, column: Any = None, levels: Sequence[float] = (0.05, 0.5, 0.95)
    ) -> pd.DataFrame:
        """Quantiles of a column given each row's other cells, one column a level."""
        frame = self._frame(X)
        return self.table_.quantiles(frame, self._target(column), np.atleast_1d(levels).tolist()).set_axis(frame.index)

    def probability(self, event: Mapping[Any, Any], given: Mapping[Any, Any] | None = None) -> float:
        """The probability that every column of ``event`` meets its condition, given ``{column: value}``.

        A condition is a value, a list of values, or a tuple (low, high) that includes both ends; None is open.
        """
        check_is_fitted(self)
        return self.table_.probability(event, given or {})

    def report(self, X: Any, training: Any = None, random_state: Any = None) -> Any:
        """Measure how far the samples can be trusted.

        Args:
            X: Real rows, best ones that the fit has not seen.
            training: The rows of the fit, to measure whether the samples copy them.
            random_state: The seed of this call; by default the estimator's.

        Returns:
            A :class:`torchtt.tabular.report.Report` with the detection AUC, the nearness to training rows and the
            worst-matched columns. Print it to read it.
        """
        frame = self._frame(X)
        training_rows = None if training is None else self._frame(training)
        return make_report(self.table_, frame, training_rows, self._training(), self._rng(random_state))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model with its columns. ``torchtt.load`` reads the bare model from the same file."""
        check_is_fitted(self)
        options = {key: value for key, value in (self.options or {}).items() if isinstance(value, str | int | float)}
        parameters = {
            "components": self.components and int(self.components),
            "method": self.method,
            "options": options or None,
            "relations": self.relations if isinstance(self.relations, bool | str) else list(self.relations),
        }
        parameters["random_state"] = int(self.random_state) if isinstance(self.random_state, int | np.integer) else None
        declared = [(self.schema_.index(name), kind) for name, kind in (self.column_types or {}).items()]
        table = {**self.table_.to_stored(), "framed": self.framed_, "parameters": parameters, "declared": declared}
        storage.save(self.model_, path, {"table": table})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved estimator. A model saved by ``torchtt.save`` gets the column names "0", "1", ..."""
        model, extra = storage.load_with_extra(path)
        if not (isinstance(extra, dict) and "table" in extra):
            return cls()._adopt(TableModel(Schema.of_model(model), model), True)
        try:
            table = TableModel.from_stored(extra["table"], model)
            declared = {table.schema.names[place]: kind for place, kind in extra["table"]["declared"]}
            estimator = cls(column_types=declared or None, **extra["table"]["parameters"])
            return estimator._adopt(table, extra["table"]["framed"])
        except (LookupError, TypeError, ValueError) as error:
            raise storage.ModelFileError(f"{path} describes its columns wrongly ({error}); save it again") from None


def _as_frame(X: Any) -> pd.DataFrame:
    if not isinstance(X, pd.DataFrame):
        rows = np.array(X, dtype=object) if isinstance(X, list) else X
        return pd.DataFrame(check_array(rows, dtype=None, ensure_all_finite=False)).infer_objects()
    if X.columns.has_duplicates or not X.shape[1]:
        raise ValueError(f"a table needs columns with distinct names, but has {list(X.columns)[:30]}; rename them")
    return X


def _filled(values: pd.Series, gaps: np.ndarray, new: pd.Series) -> pd.Series:
    """In the column's own dtype where that can hold the new values, and else in the one from training."""
    result = values.copy()
    try:
        result.iloc[gaps] = new.astype(values.dtype).array if values.dtype.kind == new.dtype.kind == "f" else new.array
    except (TypeError, ValueError):
        result = values.astype(object)
        result.iloc[gaps] = new.astype(object).array
        result = result.astype(new.dtype) if gaps.all() else result.infer_objects()
    return result
