"""Arguments that several commands declare."""

from __future__ import annotations

from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction


def name_and_value(text: str) -> tuple[str, str]:
    """Split an argument of the form NAME=VALUE at its first equals sign."""
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"write {text!r} as NAME=VALUE")
    return name, value


def add_model(parser: ArgumentParser) -> None:
    """Declare MODEL, the saved estimator that the command asks."""
    parser.add_argument("model", metavar="MODEL", help="a file written by fit")


def add_file(parser: ArgumentParser) -> None:
    """Declare FILE, the table that the command reads, with a flag for each field of `ReadOptions`."""
    parser.add_argument("file", metavar="FILE", help="a table: CSV, TSV, text, gzip, Parquet, xlsx or npy")
    # A flag that is not given stays out of the namespace, so that the reader's own default holds.
    group = parser.add_argument_group("reading FILE (most files need none of these)", argument_default=SUPPRESS)
    add = group.add_argument
    add("--encoding", help="the text encoding, such as cp1252")
    add("--separator", help="the character between cells, or tab, or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header", action=BooleanOptionalAction, help="whether the first row holds the names")
    add("--skip-rows", "--skip_rows", type=int, metavar="N", help="the lines above the table")
    add("--drop-lines", "--drop_lines", type=int, nargs="+", metavar="LINE", help="lines to leave out, from 1")
    add("--totals", action=BooleanOptionalAction, help="whether the last row holds totals, to leave out")
    add("--sheet", help="the name of a workbook's sheet")
    add("--missing", nargs="+", metavar="TEXT", help="the markers of a missing value, instead of ?, NA and the like")
    add("--day-first", "--day_first", action=BooleanOptionalAction, help="whether 01/02/2024 is 1 February")
    add("--text-columns", "--text_columns", nargs="+", metavar="NAME", help="columns that stay text")


def add_table_output(parser: ArgumentParser) -> None:
    """Declare -o, the table that the command writes."""
    parser.add_argument("-o", "--output", help="a .csv, .tsv, .gz, .parquet or .xlsx file, instead of standard output")


def add_seed(parser: ArgumentParser) -> None:
    """Declare --seed, for a command that draws."""
    parser.add_argument("--seed", type=int, help="makes the draws repeatable")
