"""What the table commands share: opening a model, and reading a file for it.

Each command has a module of its own with `SUMMARY`, `add_arguments` and `run`. Those modules and this one import
pandas and scikit-learn inside their functions, so that `--help` and usage errors need neither.
"""

from __future__ import annotations

import dataclasses
import importlib
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from torchtt.tabular import TableDensity

NAMES = ("fit", "score", "sample", "impute", "show")
"""The table commands, in the order of the help text."""

_CHUNK = 100_000
"""The rows that a command holds at once."""


def chunk_rows() -> int:
    """The number of rows that a command reads or writes at once."""
    return _CHUNK


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """The options of `read_table` that were given as flags."""
    from torchtt.files import ReadOptions

    names = [field.name for field in dataclasses.fields(ReadOptions)]
    return {name: getattr(arguments, name) for name in names if name in arguments}


def load_estimator(arguments: Namespace) -> TableDensity:
    """The saved estimator. Files name their columns with text, whatever the names were in training."""
    from torchtt.tabular import TableDensity

    estimator = TableDensity.load(arguments.model)
    estimator.format_ = estimator.format_.with_text_names()
    return estimator


def read_for(estimator: TableDensity, path: str, arguments: Namespace) -> Iterator[pd.DataFrame]:
    """The chunks of a file, in which the columns that were text in training stay text.

    Raises:
        ValueError: If the file has none of the estimator's columns.
    """
    from torchtt.files import read_chunks

    names = estimator.format_.names.tolist()
    text_columns = [
        str(column.name)
        for column in estimator.schema_
        if column.kind in ("categorical", "identifier") and column.dtype in ("str", "string", "object")
    ]
    options = reading_options(arguments)
    options["text_columns"] = [*options.get("text_columns", ()), *text_columns]
    for number, frame in enumerate(read_chunks(path, _CHUNK, columns=names, **options)):
        unknown = frame.columns.difference(names, sort=False).tolist()
        if len(unknown) == frame.shape[1]:
            raise ValueError(f"{path} has none of the model's columns, which are {names[:30]}")
        if unknown and number == 0:
            warnings.warn(f"the model does not know the columns {unknown[:10]}, so it ignores them", stacklevel=2)
        yield frame


def known_columns(estimator: TableDensity, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame without the columns that the estimator was not fitted to."""
    return frame.loc[:, frame.columns.isin(estimator.format_.names)]


def __getattr__(name: str) -> Any:
    """Each command's function under the command's name, and all of them in `COMMANDS`."""
    if name == "COMMANDS":
        return {command: __getattr__(command) for command in NAMES}
    if name in NAMES:
        return importlib.import_module(f"torchtt.cli.{name}").run
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
