"""What the table commands do."""

from __future__ import annotations

import dataclasses
import itertools
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchtt._support.atomic import replacing
from torchtt.bases.base import whole_number
from torchtt.files import ReadOptions
from torchtt.tabular import TableDensity, read_chunks, write_table

_CHUNK = 100_000


def _reading(arguments: Namespace) -> dict[str, Any]:
    return {
        field.name: getattr(arguments, field.name)
        for field in dataclasses.fields(ReadOptions)
        if field.name in arguments
    }


def _load(arguments: Namespace) -> TableDensity:
    """Files name their columns with text, whatever the names were in training."""
    estimator = TableDensity.load(arguments.model)
    for column in estimator.schema_:
        column.name = str(column.name)
    estimator.framed_ = True
    return estimator


def _chunks_for(estimator: TableDensity, path: str, arguments: Namespace) -> Iterator[pd.DataFrame]:
    options = _reading(arguments)
    text = [
        column.name
        for column in estimator.schema_
        if column.kind in ("categorical", "identifier") and column.dtype in ("str", "string", "object")
    ]
    options["text_columns"] = [*options.get("text_columns", ()), *text]
    for number, frame in enumerate(read_chunks(path, _CHUNK, columns=estimator.schema_.names, **options)):
        unknown = frame.columns.difference(estimator.schema_.names, sort=False).tolist()
        if len(unknown) == frame.shape[1]:
            raise ValueError(f"{path} has none of the model's columns, which are {estimator.schema_.names[:30]}")
        if unknown and not number:
            warnings.warn(f"the model does not know the columns {unknown[:10]}, so it ignores them", stacklevel=2)
        yield frame


def _known(estimator: TableDensity, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, frame.columns.isin(estimator.schema_.names)]


def fit(arguments: Namespace) -> None:
    output = Path(arguments.output)
    if output.is_dir() or not output.parent.is_dir():
        raise ValueError(f"cannot write {output}; give a file in a folder that exists")
    if output.exists() and output.samefile(arguments.file):
        raise ValueError(f"the model would replace the table {output}; give -o another path")
    options = {
        "memory": int(arguments.memory * 2**30),
        "progress": False if arguments.quiet else None,
        "checkpoint": arguments.checkpoint,
    }
    estimator = TableDensity(arguments.components, arguments.method, dict(arguments.type), options, arguments.seed)
    chunks = partial(read_chunks, arguments.file, _CHUNK, **_reading(arguments))
    first, *more = itertools.islice(chunks(), 2)
    estimator.fit_chunks(chunks) if more else estimator.fit(first)
    # The options belong to this run, and the seed must not make every later sample the same.
    estimator.set_params(options=None, random_state=None).save(output)
    if not arguments.quiet:
        print(f"{_columns(estimator)}\nfitted {estimator.schema_.rows:,} rows; wrote {output}", file=sys.stderr)


def score(arguments: Namespace) -> None:
    estimator = _load(arguments)

    def scores(frame: pd.DataFrame) -> pd.DataFrame:
        frame = _known(estimator, frame)
        extra = {"anomaly": estimator.anomaly_scores(frame, random_state=0)} if arguments.anomaly else {}
        return pd.DataFrame({"log_density": estimator.score_samples(frame), **extra})

    write_table(map(scores, _chunks_for(estimator, arguments.file, arguments)), arguments.output)


def sample(arguments: Namespace) -> None:
    estimator, rng, n = (_load(arguments), np.random.default_rng(arguments.seed), whole_number("-n", arguments.n, 0))
    sizes = (min(_CHUNK, n - start) for start in range(0, max(1, n), _CHUNK))
    write_table((estimator.sample(size, dict(arguments.given), rng) for size in sizes), arguments.output)


def impute(arguments: Namespace) -> None:
    estimator, rng = _load(arguments), np.random.default_rng(arguments.seed)

    def filled(frame: pd.DataFrame) -> pd.DataFrame:
        known = estimator.impute(_known(estimator, frame), arguments.strategy, rng)
        return pd.concat([known, frame.drop(columns=known.columns)], axis=1)[frame.columns]

    write_table(map(filled, _chunks_for(estimator, arguments.file, arguments)), arguments.output)


def show(arguments: Namespace) -> None:
    from torchtt import plots

    estimator = _load(arguments)
    model, schema = estimator.model_, estimator.schema_
    print(
        f"{model!r}\n\n{_columns(estimator)}\n\n{model.tree.render(model.ranks, list(map(_printable, schema.names)))}"
    )
    if arguments.output:
        _save_figure(plots.plot_tree(model, schema.names), arguments.output)
    if arguments.marginals:
        x = None
        if arguments.data:
            x = schema.encode(_known(estimator, next(_chunks_for(estimator, arguments.data, arguments))))[0]
        variables = arguments.shown and [schema.index(name) for name in arguments.shown]
        figure = plots.plot_marginals(model, x, variables, schema.names, lambda v, code: schema.columns[v].label(code))
        _save_figure(figure, arguments.marginals)


def _save_figure(figure: Any, path: str) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=130)


def _printable(text: Any) -> str:
    """Control characters in a name or value must not reach the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def _columns(estimator: TableDensity) -> str:
    cells = [
        ("column", "type", "note"),
        *((_printable(c.name), c.kind, _printable(c.note())) for c in estimator.schema_),
    ]
    width = max(len(name) for name, _, _ in cells)
    return "\n".join(f"{name:{width}}  {kind:11}  {note}".rstrip() for name, kind, note in cells)


COMMANDS = {command.__name__: command for command in (fit, score, sample, impute, show)}
