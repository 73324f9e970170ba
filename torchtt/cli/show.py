"""`torchtt show`: a model's columns, relations and tree, and how far its samples can be trusted."""

from __future__ import annotations

import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchtt._support.atomic import replacing
from torchtt.cli import commands, flags

if TYPE_CHECKING:
    import pandas as pd

    from torchtt.tabular import TableDensity

SUMMARY = "print a model's columns, relations and tree, draw it, and judge its samples"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    flags.add_model(parser)
    add = parser.add_argument
    add("-o", "--output", "--tree", metavar="PICTURE", help="draw the tree to a .png, .svg or .pdf file")
    add("--marginals", metavar="PICTURE", help="draw one- and two-column marginals to such a file")
    add(
        "--columns",
        nargs="+",
        dest="shown",
        metavar="NAME",
        help="the columns for --marginals (default: the first five)",
    )
    add("--data", metavar="FILE", help="real rows, to judge the samples by and to draw under the marginals")
    add("--training", metavar="FILE", help="the rows of the fit, when those of --data were held out from it")


def run(arguments: Namespace) -> None:
    """Print the model, draw the pictures that were asked for, and judge the samples if there are rows."""
    if arguments.training and not arguments.data:
        raise ValueError("--training needs held-out rows to compare with; give them as --data FILE")
    estimator = commands.load_estimator(arguments)
    model = estimator.model_
    tree = model.tree.render(model.ranks, [_printable(name) for name in _variable_names(estimator)])
    size = f"d={model.d}, largest rank={max(model.ranks.values())}, complexity={model.complexity}"
    print(f"{type(model).__name__}({size})\n\n{describe_columns(estimator)}\n\n{tree}", flush=True)
    rows = _first_rows(estimator, arguments.data, arguments)
    if arguments.output or arguments.marginals:
        _draw(estimator, rows, arguments)
    if rows is None:
        return
    try:
        report = estimator.report(rows, _first_rows(estimator, arguments.training, arguments), random_state=0)
    except ValueError as error:
        # Rows that were given for a picture need not be enough for a report.
        if not arguments.marginals:
            raise
        warnings.warn(str(error), stacklevel=2)
        return
    print("", *map(_printable, str(report).split("\n")), sep="\n")


def describe_columns(estimator: TableDensity) -> str:
    """A table of each column's name, type and note, and the relations below it. `torchtt fit` prints it too."""
    cells = [("column", "type", "note")]
    cells += [(_printable(column.name), column.kind, _printable(column.note())) for column in estimator.schema_]
    width = max(len(name) for name, _, _ in cells)
    lines = [f"{name:{width}}  {kind:11}  {note}".rstrip() for name, kind, note in cells]
    if estimator.relations_:
        lines += ["", "relations", *(f"  {_printable(relation)}" for relation in estimator.relations_)]
    return "\n".join(lines)


def _variable_names(estimator: TableDensity) -> list[Any]:
    """The columns' names, and then those of the hidden columns, in brackets."""
    return estimator.schema_.names + [f"[{column.name}]" for column in estimator.table_.hidden]


def _first_rows(estimator: TableDensity, path: str | None, arguments: Namespace) -> pd.DataFrame | None:
    if path is None:
        return None
    return commands.known_columns(estimator, next(commands.read_for(estimator, path, arguments)))


def _draw(estimator: TableDensity, rows: pd.DataFrame | None, arguments: Namespace) -> None:
    from torchtt import plots

    model, names, columns = estimator.model_, _variable_names(estimator), estimator.table_.joint.columns
    if arguments.output:
        _save_figure(plots.plot_tree(model, names), arguments.output)
    if arguments.marginals:
        x = None if rows is None else estimator.table_.encode(estimator.format_.to_plain(rows))[0]
        shown = arguments.shown or estimator.format_.names[:5]
        variables = [estimator.format_.place(name) for name in shown]
        figure = plots.plot_marginals(model, x, variables, names, lambda variable, at: columns[variable].label(at))
        _save_figure(figure, arguments.marginals)


def _save_figure(figure: Any, path: str) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=130)


def _printable(text: Any) -> str:
    """Control characters in a name or value must not reach the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))
