"""`torchtt show`: a model's columns and tree, as text and as pictures."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchtt._support.atomic import replacing
from torchtt.cli import commands, flags

if TYPE_CHECKING:
    from torchtt.tabular import TableDensity

SUMMARY = "print a model's columns and tree, and draw it"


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
    add("--data", metavar="FILE", help="a table to draw under the marginals")


def run(arguments: Namespace) -> None:
    """Print the model, and draw the pictures that were asked for."""
    from torchtt import plots

    estimator = commands.load_estimator(arguments)
    model, schema = estimator.model_, estimator.schema_
    tree = model.tree.render(model.ranks, [_printable(name) for name in schema.names])
    print(f"{model!r}\n\n{describe_columns(estimator)}\n\n{tree}")
    if arguments.output:
        _save_figure(plots.plot_tree(model, schema.names), arguments.output)
    if arguments.marginals:
        x = None
        if arguments.data:
            frame = next(commands.read_for(estimator, arguments.data, arguments))
            x = schema.encode(commands.known_columns(estimator, frame))[0]
        variables = arguments.shown and [schema.index(name) for name in arguments.shown]
        figure = plots.plot_marginals(model, x, variables, schema.names, lambda v, code: schema.columns[v].label(code))
        _save_figure(figure, arguments.marginals)


def describe_columns(estimator: TableDensity) -> str:
    """A table of each column's name, type and note. `torchtt fit` prints it too."""
    cells = [("column", "type", "note")]
    cells += [(_printable(column.name), column.kind, _printable(column.note())) for column in estimator.schema_]
    width = max(len(name) for name, _, _ in cells)
    return "\n".join(f"{name:{width}}  {kind:11}  {note}".rstrip() for name, kind, note in cells)


def _save_figure(figure: Any, path: str) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=130)


def _printable(text: Any) -> str:
    """Control characters in a name or value must not reach the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))
