"""`torchtt sample`: new rows from a model."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import numpy as np

from torchtt.bases.base import whole_number
from torchtt.cli import commands, flags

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
        help="fix a column's value",
    )


def run(arguments: Namespace) -> None:
    """Draw the rows and write them, a chunk at a time."""
    from torchtt.files import write_table

    estimator = commands.load_estimator(arguments)
    rng = np.random.default_rng(arguments.seed)
    rows = whole_number("-n", arguments.n, 0)
    step = commands.chunk_rows()
    # With no rows there is still one chunk, which carries the names.
    sizes = (min(step, rows - start) for start in range(0, max(1, rows), step))
    write_table((estimator.sample(size, dict(arguments.given), rng) for size in sizes), arguments.output)
