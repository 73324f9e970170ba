"""The command line: its arguments, messages and exit codes."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata
from typing import Any

_EPILOG = "Exit codes: 0 done, 1 bad input or file, 2 bad usage, 130 interrupted."


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write {text!r} as NAME=VALUE")
    return name, value


def _reading_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False, argument_default=argparse.SUPPRESS)
    add = parser.add_argument_group("reading FILE (most files need none of these)").add_argument
    add("--encoding", help="the text encoding, such as cp1252")
    add("--separator", help="the character between cells, or tab, or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds the names")
    add("--skip-rows", "--skip_rows", type=int, metavar="N", help="the lines above the table")
    add("--drop-lines", "--drop_lines", type=int, nargs="+", metavar="LINE", help="lines to leave out, from 1")
    add("--totals", action=argparse.BooleanOptionalAction, help="whether the last row holds totals, to leave out")
    add("--sheet", help="the name of a workbook's sheet")
    add("--missing", nargs="+", metavar="TEXT", help="the markers of a missing value, instead of ?, NA and the like")
    add("--day-first", "--day_first", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is 1 February")
    add("--text-columns", "--text_columns", nargs="+", metavar="NAME", help="columns that stay text")
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchtt", description="Learn the distribution of a table, and query it.", epilog=_EPILOG
    )
    parser.add_argument("--version", action="version", version=_version())
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *positionals: str, table_out: bool = False, seeded: bool = False) -> Any:
        parents = [_reading_options()] if "file" in positionals else []
        sub = commands.add_parser(
            name, help=summary, description=summary.capitalize() + ".", parents=parents, epilog=_EPILOG
        )
        meanings = {"file": "a table: CSV, TSV, text, gzip, Parquet, xlsx or npy", "model": "a file written by fit"}
        for positional in positionals:
            sub.add_argument(positional, metavar=positional.upper(), help=meanings[positional])
        if table_out:
            sub.add_argument(
                "-o", "--output", help="a .csv, .tsv, .gz, .parquet or .xlsx file, instead of standard output"
            )
        if seeded:
            sub.add_argument("--seed", type=int, help="makes the draws repeatable")
        return sub.add_argument

    add = command("fit", "learn a model from a table, streaming it if it is large", "file")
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
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=TYPE",
        help="override a column's type: real, integer, categorical, boolean, datetime, time or identifier",
    )
    add("--memory", type=float, default=1.0, metavar="GIB", help="the budget for rows in memory (default: 1)")
    add("--checkpoint", metavar="PATH", help="keep the fit's state here; the same command resumes from it")
    add("--seed", type=int, default=0, help="the seed of the fit (default: 0)")
    add("-q", "--quiet", action="store_true", help="show no progress and no summary")
    add = command("score", "write each row's log-density", "model", "file", table_out=True)
    add("--anomaly", action="store_true", help="add the probability of a more likely row; near 1 for outliers")
    add = command("sample", "draw new rows", "model", table_out=True, seeded=True)
    add("-n", type=int, default=10, help="the number of rows (default: 10)")
    add(
        "--given", type=_pair, action="extend", nargs="+", default=[], metavar="NAME=VALUE", help="fix a column's value"
    )
    add = command("impute", "fill a table's missing cells", "model", "file", table_out=True, seeded=True)
    add(
        "--strategy",
        choices=["draw", "mean", "median"],
        default="draw",
        help="a draw (the default) or a point estimate",
    )
    add = command("show", "print a model's columns and tree, and draw it", "model")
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
    add = command("run", "run an experiment under Lightning")
    add("config", metavar="CONFIG", help="a YAML file; `torchtt run CONFIG --help` lists its keys")
    add("overrides", nargs=argparse.REMAINDER, help="such as --sizes [1000] --options.strategy paper")
    return parser


def _version() -> str:
    try:
        return metadata.version("torchtt-density")
    except metadata.PackageNotFoundError:
        return "not installed"


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"torchtt: warning: {message}", file=sys.stderr)
            # Imported late, so that --help and usage errors need neither pandas nor Lightning.
            if arguments.command == "run":
                from torchtt.cli import experiment

                experiment.run(experiment.parse(arguments.config, arguments.overrides))
            else:
                from torchtt.cli.commands import COMMANDS

                COMMANDS[arguments.command](arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants; without this Python complains again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print("torchtt: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"torchtt: error: {error or 'out of memory'}", file=sys.stderr)
        return 1
    return 0
