"""`torchtt fit`: from a table to a model file."""

from __future__ import annotations

import itertools
import sys
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

from torchtt.cli import commands, flags
from torchtt.cli.show import describe_columns

SUMMARY = "learn a model from a table, streaming it if it is large"
_BYTES_IN_A_GIB = 2**30


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    flags.add_file(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="MODEL", help="the model file to write")
    add(
        "--method",
        choices=["em", "gradient", "l2"],
        default="em",
        help="by likelihood (em, the default) or L2 contrast",
    )
    add("--components", type=int, metavar="K", help="the networks to average (default: 4, or 1 under 500 rows)")
    add(
        "--type",
        type=flags.name_and_value,
        action="append",
        default=[],
        metavar="NAME=TYPE",
        help="override a column's type: real, integer, categorical, boolean, datetime, time, identifier or text",
    )
    add(
        "--relation",
        action="append",
        default=[],
        metavar="TEXT",
        help='declare a relation between columns, such as "total = net + tax" or "start <= end"',
    )
    add("--no-relations", "--no_relations", action="store_true", help="search for no relation beyond the declared ones")
    add("--memory", type=float, default=1.0, metavar="GIB", help="the budget for rows in memory (default: 1)")
    add("--checkpoint", metavar="PATH", help="keep the fit's state here; the same command resumes from it")
    add("--seed", type=int, default=0, help="the seed of the fit (default: 0)")
    add("-q", "--quiet", action="store_true", help="show no progress and no summary")


def run(arguments: Namespace) -> None:
    """Fit the table and save the estimator."""
    from torchtt.tabular import TableDensity, read_chunks

    output = Path(arguments.output)
    _check_output(output, arguments.file)
    options = {"memory": int(arguments.memory * _BYTES_IN_A_GIB), "progress": None, "checkpoint": arguments.checkpoint}
    if arguments.quiet:
        options["progress"] = False
    reading = commands.reading_options(arguments)
    column_types = dict.fromkeys(reading.get("text_columns", ()), "text") | dict(arguments.type)
    estimator = TableDensity(
        arguments.components, arguments.method, column_types, options, arguments.seed, _relations(arguments)
    )

    chunks = partial(read_chunks, arguments.file, commands.chunk_rows(), **reading)
    first, *more = itertools.islice(chunks(), 2)
    if more:
        estimator.fit_chunks(chunks)
    else:
        estimator.fit(first)

    # The options belong to this run, and the seed must not make every later sample the same.
    estimator.set_params(options=None, random_state=None).save(output)
    if not arguments.quiet:
        print(describe_columns(estimator), file=sys.stderr)
        print(f"fitted {estimator.schema_.rows:,} rows; wrote {output}", file=sys.stderr)


def _relations(arguments: Namespace) -> bool | list[str]:
    if not arguments.relation:
        return not arguments.no_relations
    if arguments.no_relations:
        return arguments.relation
    return [*arguments.relation, "auto"]


def _check_output(output: Path, table: str) -> None:
    """Refuse a path that cannot take the model before the fit, which may be long."""
    if output.is_dir() or not output.parent.is_dir():
        raise ValueError(f"cannot write {output}; give a file in a folder that exists")
    if output.exists() and output.samefile(table):
        raise ValueError(f"the model would replace the table {output}; give -o another path")
