"""`torchtt sample`: new rows from a model."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtt.bases.base import whole_number
from torchtt.cli import commands, flags

if TYPE_CHECKING:
    from torchtt.tabular import TableDensity

SUMMARY = "draw new rows"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    flags.add_model(parser)
    flags.add_table_output(parser)
    flags.add_seed(parser)
    add = parser.add_argument
    add("-n", type=int, default=10, help="the number of rows (default: 10)")
    add(
        "--given",
        type=flags.name_and_value,
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="fix a column's value; NAME=LOW..HIGH is a range, with either end open, and a repeated NAME a list",
    )
    add("--gaps", action="store_true", help="also draw which cells are empty")
    add("--no-critic", dest="critic", action="store_false", help="write the model's own draws, without thinning them")


def run(arguments: Namespace) -> None:
    """Draw the rows and write them, a chunk at a time."""
    from torchtt.files import write_table

    estimator = commands.load_estimator(arguments)
    rng = np.random.default_rng(arguments.seed)
    rows = whole_number("-n", arguments.n, 0)
    step = commands.chunk_rows()
    # With no rows there is still one chunk, which carries the names.
    sizes = (min(step, rows - start) for start in range(0, max(1, rows), step))
    given = _conditions(estimator, arguments.given)
    chunks = (estimator.sample(size, given, rng, arguments.gaps, arguments.critic) for size in sizes)
    write_table(chunks, arguments.output)


def _conditions(estimator: TableDensity, pairs: list[tuple[str, str]]) -> dict[str, Any]:
    """The conditions as `TableDensity.sample` takes them. Two dots in a category are part of its name."""
    texts: dict[str, list[str]] = {}
    for name, text in pairs:
        texts.setdefault(name, []).append(text)
    conditions: dict[str, Any] = {}
    for name, values in texts.items():
        low, dots, high = values[0].partition("..")
        if len(values) > 1:
            conditions[name] = values
        elif dots and estimator.schema_.columns[estimator.format_.place(name)].numeric:
            conditions[name] = (low or None, high or None)
        else:
            conditions[name] = values[0]
    return conditions
