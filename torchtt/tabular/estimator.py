"""A scikit-learn estimator for tables as they come."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, DensityMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from torchtt._support.limits import require_memory
from torchtt.bases.base import whole_number
from torchtt.density import storage
from torchtt.tabular.anomalies import Detector, Explanation, RowSample, cell_surprises, expected_values
from torchtt.tabular.anomalies.detector import UNMODELLED
from torchtt.tabular.frames import Container, FrameFormat, OpenedTable, open_table
from torchtt.tabular.frames.backing import unwrap
from torchtt.tabular.joint import seed_from
from torchtt.tabular.model import TableModel
from torchtt.tabular.report import make_report
from torchtt.tabular.schema import Schema
from torchtt.tabular.training import Training

_COPIES_WHILE_DRAWING = 4
_POINT_STRATEGIES = ("mean", "median")
_STRATEGIES = ("draw", *_POINT_STRATEGIES)


class TableDensity(TransformerMixin, DensityMixin, BaseEstimator):
    """The joint distribution of a table's columns. One fit samples, imputes, predicts and finds outliers.

    A table is a pandas or polars frame, an Arrow table or an array, and any cell may be missing. Columns are matched
    by name, or by position if either table is an array. Results keep the table's kind, names and dtypes.

    A name may be text, a number, a tuple, a date, a period or an interval; methods also take its text, and relations
    and messages use that. A date that names no zone is on its column's own clock. A lazy frame is collected first.

    Args:
        components: The number of networks to average; by default 4, or 1 for fewer than 500 rows or more than 64
            columns of numbers.
        method: "em" or "gradient" fit by likelihood; "l2" fits by the L2 contrast and needs complete rows.
        column_types: Overrides by name: real, integer, categorical, boolean, datetime, time, identifier or text.
        options: Further arguments of `fit_likelihood` or `fit_l2`, such as `{"max_rank": 16}`.
        random_state: The seed of the fit, and of draws that are given none of their own, which then repeat.
        relations: True finds exact relations between columns, and False finds none. A list declares some, such as
            `["total = net + tax", "start <= end"]`; with `"auto"` in it, more are searched for.
        transform_strategy: How `transform` fills gaps: "median", "mean" or "draw", as in `impute`.

    Attributes:
        columns_: A frame that shows each column's type.
        relations_: The relations between columns, each in plain words.
        model_: The fitted `torchtt.Density`. Its first variables stand for the columns, in their order.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if all of them are text.

    Example:
        >>> frame = pd.DataFrame({"sky": ["clear", "grey"] * 50, "rain": [False, True] * 50})
        >>> TableDensity(random_state=0).fit(frame).predict(frame[:2], "rain").tolist()
        [False, True]
    """

    def __init__(
        self,
        components: int | None = None,
        method: str = "em",
        column_types: Mapping[Any, str] | None = None,
        options: Mapping[str, Any] | None = None,
        random_state: Any = None,
        relations: bool | Sequence[str] = True,
        transform_strategy: str = "median",
    ) -> None:
        self.components = components
        self.method = method
        self.column_types = column_types
        self.options = options
        self.random_state = random_state
        self.relations = relations
        self.transform_strategy = transform_strategy

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"relations": True, "transform_strategy": "median", **state})
        # Version 1 pickled the schema and the density alone.
        if "model_" in state and "table_" not in state:
            table = TableModel(state["schema_"], state["model_"])
            self._adopt(table, FrameFormat.of_schema(table.schema, state["framed_"]), None)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.method != "l2"
        tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Infer the columns' types and learn their joint distribution.

        Args:
            X: The table.
            y: Ignored. To predict a column, make it part of the table.
            sample_weight: One weight for each row. Whole weights with a mean of at most 5 repeat their rows.

        Returns:
            This estimator.

        Raises:
            ValueError: If the table has fewer than two rows, or a value does not fit its column's declared type.
        """
        _check_strategy("transform_strategy", self.transform_strategy, _STRATEGIES)
        frame, container = open_table(X)
        frame_format = FrameFormat.learn([frame], container, self.column_types or {})
        plain, rng = frame_format.to_plain(frame), self._rng()
        table = self._training(frame_format, rng).on_frame(plain, sample_weight)
        sample = RowSample(rng)
        sample.add(plain, sample_weight)
        return self._adopt(table, frame_format, sample.detector(table))

    def fit_chunks(self, chunks: Callable[[], Iterable[Any]]) -> Self:
        """Fit a table larger than memory.

        Args:
            chunks: A function that yields the table's pieces anew at each call, such as
                `lambda: read_chunks("big.csv")`.

        Returns:
            This estimator.

        Raises:
            ValueError: If there is no piece, or for the same reasons as in `fit`.
        """
        _check_strategy("transform_strategy", self.transform_strategy, _STRATEGIES)
        pieces = map(open_table, chunks())
        first, container = next(pieces, (None, Container()))
        if first is None:
            raise ValueError("the table has 0 sample(s), since the function gave no chunk; a fit needs at least 2 rows")
        frames = itertools.chain([first], (frame for frame, _ in pieces))
        frame_format = FrameFormat.learn(frames, container, self.column_types or {})
        rng = self._rng()
        training, sample = self._training(frame_format, rng), RowSample(rng)

        def plain_chunks() -> Iterator[pd.DataFrame]:
            return sample.watching(frame_format.to_plain(open_table(chunk)[0]) for chunk in chunks())

        table = training.on_chunks(plain_chunks)
        return self._adopt(table, frame_format, sample.detector(table))

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log-density over its observed cells. A new category counts as half a training row.

        Args:
            X: A table with all the columns.

        Returns:
            One number for each row.
        """
        plain = self._open(X).plain
        return self.table_.log_density(plain)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density.

        Args:
            X: A table with all the columns.
            y: Ignored.
            sample_weight: One weight for each row.

        Returns:
            The mean of `score_samples`.
        """
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def anomaly_scores(self, X: Any, random_state: Any = None) -> np.ndarray:
        """For each row, the probability that a normal row is less odd.

        Scores are uniform between 0 and 1 on new normal rows, so a threshold of 0.99 flags about 1% of those. They are
        near 1 for outliers, and keep the order of even the oddest rows. A row is judged by the cells that it has.
        The scores come from separate Gaussian mixtures of the training rows, not from the density of `score_samples`.

        Args:
            X: A table with all the columns.
            random_state: Only an estimator that has no summary of its training rows draws rows to stand in for them,
                and this is their seed. It was fitted to fewer than 20 rows, or its file holds no such summary.

        Returns:
            One score for each row.

        Example:
            >>> frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=200)})
            >>> TableDensity().fit(frame).anomaly_scores(pd.DataFrame({"x": [0.0, 9.0]})) > 0.99
            array([False,  True])
        """
        plain = self._open(X).plain
        detector = self.detector_ or Detector.of_draws(self.table_, self._rng(random_state))
        return detector.scores(self.table_, plain)

    def explain(self, X: Any) -> Explanation:
        """Say why rows are odd: how surprising each cell is given the rest of its row, and what was expected there.

        This costs a few scores for each column, so on a wide table explain only the rows that `anomaly_scores` flags.

        Args:
            X: A table with all the columns.

        Returns:
            The tables `surprise` and `expected`. Under the model, a surprise of s or more has a probability of at
            most exp(-s).

        Example:
            >>> frame = pd.DataFrame({"sky": ["clear", "grey"] * 50, "wind": np.linspace(0, 9, 100)})
            >>> why = TableDensity().fit(frame).explain(pd.DataFrame({"sky": ["grey"], "wind": [80.0]}))
            >>> why.surprise.idxmax(axis=1).tolist()
            ['wind']
        """
        opened = self._open(X)
        self._require_all_columns(opened)
        names = self.schema_.names
        surprises = pd.DataFrame(cell_surprises(self.table_, opened.plain[names]), columns=names)
        expected = expected_values(self.table_, opened.plain)
        for column in self.schema_:
            if column.kind not in UNMODELLED:
                expected[column.name] = self.format_.by_plain_name[column.name].from_plain(expected[column.name])
        return Explanation(opened.like_input(surprises), opened.like_input(expected))

    def sample(
        self,
        n: int = 1,
        given: Mapping[Any, Any] | None = None,
        random_state: Any = None,
        gaps: bool = False,
        critic: bool = True,
    ) -> Any:
        """Draw new rows.

        Args:
            n: The number of rows.
            given: A condition for some columns: a value, a list of values, or a tuple (low, high) that includes both
                ends, where None is open.
            random_state: The seed of this call; by default the estimator's.
            gaps: Whether to draw which cells are empty, too. By default every cell has a value.
            critic: If a classifier could tell the fit's draws from real rows, it chooses the most realistic third of
                the draws, at random and by their odds. False gives the model's own draws, which `probability` and
                `score_samples` describe.

        Returns:
            A table of the kind that was fitted.

        Raises:
            ValueError: If a column is unknown, or the conditions have probability zero.
            TooLargeError: If the rows would not fit in memory.
        """
        check_is_fitted(self)
        numbers = _COPIES_WHILE_DRAWING * whole_number("n", n, 0) * self.model_.d
        require_memory(numbers, f"a sample of {n} rows", "draw it in several calls, or stream it with torchtt sample")
        conditions = self.format_.conditions(given or {})
        plain = self.table_.sample(n, conditions, gaps, self._rng(random_state), critic)
        return self.format_.container.table(self.format_.from_plain(plain))

    def impute(self, X: Any, strategy: str = "draw", random_state: Any = None) -> Any:
        """A copy with the missing cells filled in. Identifiers and columns that were empty stay as they are.

        Args:
            X: A table with some or all of the columns.
            strategy: "draw" takes each row's cells from their joint distribution given the others. "mean" and
                "median" give those of each number, and the most likely category.
            random_state: The seed of this call; by default the estimator's. It is mixed with the table's values and
                index, so the same call gives the same draws, and calls on other rows give independent ones.

        Returns:
            A table of the same kind, with the same names and index. A column keeps its dtype if that can hold the
            new values.

        Raises:
            ValueError: If the strategy or a column is unknown.
        """
        _check_strategy("strategy", strategy, _STRATEGIES)
        opened = self._open(X)
        return opened.container.table(self._imputed(opened, strategy, random_state))

    def transform(self, X: Any) -> Any:
        """Fill the gaps as a pipeline step, by `transform_strategy`.

        Args:
            X: A table with all the columns.

        Returns:
            A table of the same kind, or of the kind that `set_output` asks for, with its columns in training's order.
        """
        _check_strategy("transform_strategy", self.transform_strategy, _STRATEGIES)
        opened = self._open(X)
        self._require_all_columns(opened)
        filled = self._imputed(opened, self.transform_strategy, None)
        order = [opened.plain.columns.get_loc(name) for name in self.schema_.names]
        filled = filled.take(order, axis=1)
        # scikit-learn would convert between libraries through an array of objects, and lose the dtypes.
        output = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if output == "polars" and opened.container.library != "polars":
            return Container("polars").table(filled)
        if output == "pandas" and opened.container.schema is not None:
            return filled.apply(unwrap)
        return opened.container.table(filled)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` returns.

        Args:
            input_features: The names of the input's columns. They must be training's, if that had names as text.

        Returns:
            The names. Those of an array's columns are "x0", "x1" and so on.

        Raises:
            ValueError: If `input_features` does not match the training table.
        """
        check_is_fitted(self)
        if self.framed_:
            names = self.format_.names.to_numpy(object, copy=True)
        else:
            names = np.array([f"x{place}" for place in range(self.n_features_in_)], dtype=object)
        if input_features is None:
            return names
        if len(input_features) != len(names):
            raise ValueError(f"input_features should have length equal to the {len(names)} columns")
        if hasattr(self, "feature_names_in_") and list(input_features) != list(names):
            raise ValueError(f"input_features is not equal to feature_names_in_, which are {list(names)[:30]}")
        return np.fromiter(input_features, dtype=object)

    def predict(self, X: Any, column: Any = None, strategy: str = "median") -> Any:
        """One column's value in each row, given the row's other cells.

        Args:
            X: A table. The column itself is ignored there, and columns that it lacks count as missing.
            column: The column's name; by default the last column's.
            strategy: "median" or "mean" for numbers and dates. A category is always the most likely one.

        Returns:
            A series of X's kind in the column's dtype, or a vector for an array.

        Raises:
            ValueError: If the column is unknown or is not modelled.
        """
        _check_strategy("strategy", strategy, _POINT_STRATEGIES)
        opened = self._open(X)
        place = self._place(column)
        target = self.format_.columns[place]
        # A point estimate does not vary, so the generator's seed does not matter.
        rng = np.random.default_rng(0)
        values = target.from_plain(
            self.table_.point_estimates(opened.plain, target.plain_name, strategy == "median", rng)
        )
        return opened.container.column(values.set_axis(opened.frame.index).rename(self.format_.names[place]))

    def predict_proba(self, X: Any, column: Any = None) -> Any:
        """The probabilities of a column's categories given each row's other cells.

        Args:
            X: A table. The column itself is ignored there, and columns that it lacks count as missing.
            column: The column's name; by default the last column's. A column of numbers is cut into ten ranges.

        Returns:
            A frame with one column for each category or range.

        Raises:
            ValueError: If the column is unknown or is not modelled.
        """
        opened = self._open(X)
        target = self.format_.columns[self._place(column)]
        shares = self.table_.probabilities(opened.plain, target.plain_name)
        return opened.answers(shares.set_axis(target.labels(shares.columns), axis=1))

    def predict_quantiles(self, X: Any, column: Any = None, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> Any:
        """Quantiles of a column given each row's other cells.

        Args:
            X: A table. The column itself is ignored there, and columns that it lacks count as missing.
            column: The column's name; by default the last column's.
            levels: The quantiles' levels, between 0 and 1. The default gives a 90% interval and the median.

        Returns:
            A frame with one column for each level, in the column's dtype.

        Raises:
            ValueError: If the column is unknown, is not modelled, or has no order.
        """
        opened = self._open(X)
        target = self.format_.columns[self._place(column)]
        quantiles = self.table_.quantiles(opened.plain, target.plain_name, np.atleast_1d(levels).tolist())
        return opened.answers(pd.DataFrame({level: target.from_plain(values) for level, values in quantiles.items()}))

    def probability(self, event: Mapping[Any, Any], given: Mapping[Any, Any] | None = None) -> float:
        """The probability that some columns meet their conditions.

        Args:
            event: A condition for each of some columns: a value, a list of values, or a tuple (low, high) that
                includes both ends, where None is open.
            given: What is known of other columns.

        Returns:
            The probability that all the conditions of the event hold.

        Raises:
            ValueError: If a column is unknown or is named twice, or if what is given has probability zero.
        """
        check_is_fitted(self)
        return self.table_.probability(self.format_.conditions(event), self.format_.conditions(given or {}))

    def report(self, X: Any, training: Any = None, random_state: Any = None) -> Any:
        """Measure how far the samples can be trusted.

        Args:
            X: Real rows, best ones that the fit has not seen.
            training: The rows of the fit, to measure whether the samples copy them.
            random_state: The seed of this call; by default the estimator's.

        Returns:
            A `torchtt.tabular.report.Report` with the detection AUC, the nearness to training rows and the
            worst-matched columns. Print it to read it.
        """
        rows = self._open(X).plain
        training_rows = None if training is None else self._open(training).plain
        recipe = self._training(self.format_, self._rng())
        return make_report(self.table_, rows, training_rows, recipe, self._rng(random_state))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimator. `torchtt.load` reads the bare model from the same file.

        Args:
            path: The file. A failed write leaves an earlier one whole.
        """
        check_is_fitted(self)
        stored = {
            **self.table_.to_stored(),
            "framed": self.framed_,
            "format": self.format_.to_json(),
            "detector": self.detector_ and self.detector_.to_stored(),
            "parameters": self._stored_parameters(),
            "declared": [(self.format_.place(name), kind) for name, kind in (self.column_types or {}).items()],
        }
        storage.save(self.model_, path, {"table": stored})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved estimator.

        Args:
            path: A file from `save`. A bare model from `torchtt.save` gets the column names "0", "1" and so on.

        Returns:
            The fitted estimator.

        Raises:
            ModelFileError: If the file is damaged or is no torchtt model.
        """
        model, extra = storage.load_with_extra(path)
        if not (isinstance(extra, dict) and "table" in extra):
            table = TableModel(Schema.of_model(model), model)
            return cls()._adopt(table, FrameFormat.of_schema(table.schema, framed=True), None)
        try:
            return cls._from_stored(extra["table"], model)
        except (LookupError, TypeError, ValueError) as error:
            raise storage.ModelFileError(f"{path} describes its columns wrongly ({error}); save it again") from None

    @classmethod
    def _from_stored(cls, stored: Mapping[str, Any], model: Any) -> Self:
        table = TableModel.from_stored(stored, model)
        # Version 1 stored neither a format nor a detector.
        if "format" in stored:
            frame_format = FrameFormat.from_json(stored["format"])
        else:
            frame_format = FrameFormat.of_schema(table.schema, stored["framed"])
        detector = Detector.from_stored(stored["detector"]) if stored.get("detector") else None
        declared = {frame_format.names[place]: kind for place, kind in stored["declared"]}
        return cls(column_types=declared or None, **stored["parameters"])._adopt(table, frame_format, detector)

    def _stored_parameters(self) -> dict[str, Any]:
        """The constructor's arguments, as far as JSON can hold them."""
        options = {key: value for key, value in (self.options or {}).items() if isinstance(value, str | int | float)}
        return {
            "components": self.components and int(self.components),
            "method": self.method,
            "options": options or None,
            "random_state": int(self.random_state) if isinstance(self.random_state, int | np.integer) else None,
            "relations": self.relations if isinstance(self.relations, bool | str) else list(self.relations),
            "transform_strategy": self.transform_strategy,
        }

    def _rng(self, random_state: Any = None) -> np.random.Generator:
        state = self.random_state if random_state is None else random_state
        if isinstance(state, np.random.RandomState):
            state = state.randint(2**31)
        return np.random.default_rng(state)

    def _training(self, frame_format: FrameFormat, rng: np.random.Generator) -> Training:
        column_types = frame_format.plain_types(self.column_types or {})
        return Training(self.method, self.components, column_types, seed_from(rng), self.options or {}, self.relations)

    def _adopt(self, table: TableModel, frame_format: FrameFormat, detector: Detector | None) -> Self:
        frame_format.take_categories(table.schema)
        self.table_, self.format_, self.detector_ = table, frame_format, detector
        self.schema_, self.model_ = table.schema, table.density
        self.framed_ = frame_format.container.has_names
        self.columns_ = frame_format.summary(table.summary())
        self.relations_ = table.relations_in_words()
        self.n_features_in_ = len(frame_format.columns)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in frame_format.names):
            self.feature_names_in_ = frame_format.names.to_numpy(object)
        return self

    def _open(self, X: Any) -> OpenedTable:
        check_is_fitted(self)
        return OpenedTable.of(X, self.format_)

    def _require_all_columns(self, opened: OpenedTable) -> None:
        if absent := [name for name in self.schema_.names if name not in opened.plain.columns]:
            raise ValueError(
                f"the table lacks the columns {absent[:10]}; add them, filled with NaN if they are unknown"
            )

    def _place(self, column: Any) -> int:
        if column is None:
            return self.n_features_in_ - 1
        return self.format_.place(column)

    def _imputed(self, opened: OpenedTable, strategy: str, random_state: Any) -> pd.DataFrame:
        rng = np.random.default_rng([seed_from(self._rng(random_state)), opened.fingerprint()])
        return opened.filled(self.table_.fill(opened.plain, strategy, rng))


def _check_strategy(name: str, strategy: str, allowed: Sequence[str]) -> None:
    if strategy not in allowed:
        *others, last = (f'"{choice}"' for choice in allowed)
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, got {strategy!r}")
