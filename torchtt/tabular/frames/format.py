"""What a table looked like in training, so that later tables are read alike and results look the same."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from torchtt.learn.data import MAX_CATEGORIES
from torchtt.tabular.columns import OTHER
from torchtt.tabular.frames import literals
from torchtt.tabular.frames.backing import unwrap, wrap
from torchtt.tabular.frames.choice import TEXT, choose_codec
from torchtt.tabular.frames.codecs import Codec, Labels, SerialDates, plain_label
from torchtt.tabular.frames.containers import Container
from torchtt.tabular.frames.filling import fill_gaps
from torchtt.tabular.frames.moments import DateText
from torchtt.tabular.frames.number_text import NumberText
from torchtt.tabular.frames.spelling import match_spellings
from torchtt.tabular.schema import Schema


@dataclass
class ColumnFormat:
    """One column on both sides of the boundary.

    Attributes:
        plain_name: What the model calls the column: its own name if that is text or a number, and else its text.
        dtype: The dtype in training; None if it is not known.
        codec: How its values become the model's.
        categories: The categories that the model knows.
    """

    plain_name: Any
    dtype: Any = None
    codec: Codec = field(default_factory=Codec)
    categories: Sequence[Any] = ()

    def to_plain(self, values: pd.Series) -> pd.Series:
        """A column as the model takes it."""
        plain = self.codec.to_plain(unwrap(values).rename(self.plain_name))
        if self.categories:
            return match_spellings(plain, self.categories)
        return plain

    def from_plain(self, values: pd.Series) -> pd.Series:
        """The model's values in the dtype from training, where that can hold them."""
        return wrap(self.codec.from_plain(values), self.dtype)

    def filled(self, values: pd.Series, gaps: np.ndarray, new: pd.Series) -> pd.Series:
        """A column as it was given, with the model's values in its gaps."""
        if isinstance(self.codec, SerialDates) and values.dtype.kind != "M":
            values = self.codec.to_plain(unwrap(values))
        # A file holds as numbers or dates what a frame held as text.
        is_already_read = (
            isinstance(self.codec, NumberText | DateText) and values.dtype.kind in "iufM" and not gaps.all()
        )
        if is_already_read:
            return fill_gaps(values, gaps, new)
        return fill_gaps(values, gaps, self.from_plain(new))

    def labels(self, labels: pd.Index) -> pd.Index:
        """The headings of a column's probabilities, with its listed values as the column had them."""
        are_ranges = not self.categories and types.infer_dtype(labels) == "string"
        if are_ranges or type(self.codec) is Codec:
            return labels
        listed = pd.Series([label for label in labels if label != OTHER])
        pool = [OTHER] * (len(labels) - len(listed))
        return pd.Index([*self.codec.from_plain(listed), *pool], tupleize_cols=False)

    def condition(self, condition: Any) -> Any:
        """A value, a list of values or a range (low, high), in the model's terms."""
        if self._is_label(condition) or not types.is_list_like(condition):
            return self._value(condition)
        if isinstance(condition, tuple):
            return tuple(map(self._value, condition))
        return list(map(self._value, condition))

    def _is_label(self, value: Any) -> bool:
        return isinstance(self.codec, Labels) and isinstance(value, tuple | frozenset) and value in self.codec.labels

    def _value(self, value: Any) -> Any:
        is_open_end = isinstance(value, float) and math.isinf(value)
        if is_open_end or pd.isna(value) is True:
            return value
        return self.to_plain(pd.Series([value], dtype=object)).astype(object).iloc[0]


@dataclass
class FrameFormat:
    """The names, dtypes and container of the training table.

    Attributes:
        names: The table's own column index.
        columns: Each column's format, in the same order.
        container: The kind of object that held the table.
    """

    names: pd.Index
    columns: list[ColumnFormat]
    container: Container

    def __post_init__(self) -> None:
        self.by_plain_name = {column.plain_name: column for column in self.columns}
        self._places = {name: place for place, name in enumerate(self.names)}
        self._places_by_text = {str(column.plain_name): place for place, column in enumerate(self.columns)}

    @classmethod
    def learn(cls, frames: Iterable[pd.DataFrame], container: Container, declared: Mapping[Any, str]) -> Self:
        """The format of a table that comes in pieces. Later ones are read only while they could change it.

        Args:
            frames: The pieces, as `open_table` gives them.
            container: What held them.
            declared: The types that the user gave, by the columns' own names.
        """
        pieces = iter(frames)
        first = next(pieces)
        columns = [ColumnFormat(*pair) for pair in zip(_plain_names(first.columns), first.dtypes, strict=True)]
        result = cls(first.columns, columns, container)
        kinds = result._by_place(declared)
        surveys = [_Survey(column, kinds.get(place)) for place, column in enumerate(columns)]
        frame: pd.DataFrame | None = first
        while frame is not None:
            for name, values in frame.items():
                surveys[result.place(name)].add(values)
            if all(survey.settled for survey in surveys):
                break
            frame = next(pieces, None)
        return result

    @classmethod
    def of_schema(cls, schema: Schema, framed: bool) -> Self:
        """For a model that was stored without a format. It leaves names and values as they are."""
        container = Container("pandas" if framed else "numpy")
        return cls(pd.Index(schema.names), [ColumnFormat(name) for name in schema.names], container)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`."""
        names = literals.from_json(stored["names"])
        columns = [
            ColumnFormat(plain_name, literals.from_json(dtype), Codec.from_json(codec))
            for plain_name, (dtype, codec) in zip(_plain_names(names), stored["columns"], strict=True)
        ]
        return cls(names, columns, Container(stored["library"], literals.from_json(stored["fields"])))

    def to_json(self) -> dict[str, Any]:
        """The format as JSON values."""
        return {
            "names": literals.to_json(self.names),
            "columns": [(literals.to_json(column.dtype), column.codec.to_json()) for column in self.columns],
            "library": self.container.library,
            "fields": literals.to_json(self.container.schema),
        }

    def with_text_names(self) -> FrameFormat:
        """The format for files, which name their columns with text, whatever the names were in training."""
        return FrameFormat(pd.Index(list(self._places_by_text)), self.columns, Container("pandas"))

    def take_categories(self, schema: Schema) -> None:
        """Note the categories that the fitted model knows, and drop the labels of columns that it does not model."""
        for column, modelled in zip(self.columns, schema, strict=True):
            if modelled.kind == "categorical":
                column.categories = [*getattr(modelled, "levels", ()), *getattr(modelled, "rare", ())]
            if modelled.kind == "identifier" and isinstance(column.codec, Labels):
                column.codec.forget()
                if isinstance(column.dtype, pd.CategoricalDtype):
                    column.dtype = column.codec.dtype

    def summary(self, plain_summary: pd.DataFrame) -> pd.DataFrame:
        """The model's account of its columns, with their own names and dtypes."""
        dtypes = [
            plain_dtype if column.dtype is None else str(column.dtype)
            for column, plain_dtype in zip(self.columns, plain_summary["dtype"], strict=True)
        ]
        return plain_summary.assign(dtype=dtypes).set_axis(self.names.to_flat_index().rename("column"))

    def place(self, name: Hashable) -> int:
        """The position of the column with this name, or with this name's text.

        Raises:
            ValueError: If there is no such column.
        """
        if types.is_hashable(name) and name in self._places:
            return self._places[name]
        if str(name) in self._places_by_text:
            return self._places_by_text[str(name)]
        raise ValueError(f"unknown column {name!r}; the columns are {self.names[:30].tolist()}")

    def __getitem__(self, name: Hashable) -> ColumnFormat:
        return self.columns[self.place(name)]

    def _by_place(self, declared: Mapping[Any, str]) -> dict[int, str]:
        places = {}
        for name, kind in declared.items():
            try:
                places[self.place(name)] = kind
            except ValueError:
                raise ValueError(f"a type is given for {name!r}, but the columns are {list(self.names)[:30]}") from None
        return places

    def plain_types(self, declared: Mapping[Any, str]) -> dict[Any, str]:
        """The declared types as the model takes them."""
        kinds = self._by_place(declared)
        for place, column in enumerate(self.columns):
            # As an identifier, a column of intervals would be sampled as text.
            is_typed = isinstance(column.codec, Labels) and not _can_hold_text(column.codec.dtype)
            if is_typed:
                kinds.setdefault(place, "categorical")
        return {self.columns[place].plain_name: kind for place, kind in kinds.items() if kind != TEXT}

    def to_plain(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame with some or all of the columns, in any order, as the model takes it. Its index counts from 0."""
        plain = {}
        for name, values in frame.reset_index(drop=True).items():
            column = self[name]
            if column.plain_name in plain:
                raise ValueError(f"the table has two columns that stand for {column.plain_name!r}; drop one")
            plain[column.plain_name] = column.to_plain(values)
        return pd.DataFrame(plain, copy=False).set_axis(pd.Index(list(plain), dtype=object), axis=1)

    def from_plain(self, plain: pd.DataFrame) -> pd.DataFrame:
        """A plain frame with all the columns, with the names and dtypes from training."""
        restored = [column.from_plain(plain[column.plain_name]) for column in self.columns]
        return pd.DataFrame(dict(enumerate(restored))).set_axis(self.names, axis=1)

    def conditions(self, conditions: Mapping[Any, Any]) -> dict[Any, Any]:
        """Conditions on columns, in the model's names and values."""
        return {self[name].plain_name: self[name].condition(condition) for name, condition in conditions.items()}


class _Survey:
    """Chooses a column's codec anew whenever a piece of the table does not fit the present one."""

    def __init__(self, column: ColumnFormat, declared: str | None) -> None:
        self._column = column
        self._declared = declared
        self._examples = pd.Series([], dtype=object)

    @property
    def _is_blank(self) -> bool:
        return bool(self._examples.isna().all())

    @property
    def settled(self) -> bool:
        """Whether further values can no longer change the codec."""
        if self._is_blank:
            return False
        codec = self._column.codec
        if isinstance(codec, Labels):
            return len(codec.labels) > MAX_CATEGORIES
        return not isinstance(codec, NumberText | DateText)

    def add(self, values: pd.Series) -> None:
        if self.settled:
            return
        cells = unwrap(values).rename(self._column.plain_name)
        if self._is_blank:
            self._examples = cells
            self._column.dtype = values.dtype
        elif self._column.codec.covers(cells):
            return
        else:
            self._examples = _joined(self._examples, cells)
        self._column.codec = choose_codec(self._examples, self._declared)


def _joined(examples: pd.Series, more: pd.Series) -> pd.Series:
    """The distinct values of both."""
    if isinstance(examples.dtype, pd.CategoricalDtype):
        added = [label for label in Labels.of(more).labels if label not in examples.cat.categories]
        return examples.cat.add_categories(added)
    both = pd.concat([examples, more], ignore_index=True)
    return both[~both.astype(str).duplicated()]


def _can_hold_text(dtype: Any) -> bool:
    return dtype == np.dtype(object) or isinstance(dtype, pd.CategoricalDtype)


def _plain_names(names: pd.Index) -> list[Any]:
    """A name for each column that JSON can hold, and that differs from the others even as text."""
    plain_names: dict[str, Any] = {}
    for name in names:
        plain = plain_label(name)
        if isinstance(plain, bool) or pd.isna(plain):
            plain = str(plain)
        while str(plain) in plain_names:
            plain = f"{plain}'"
        plain_names[str(plain)] = plain
    return list(plain_names.values())
