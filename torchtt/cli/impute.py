"""`torchtt impute`: a table with its gaps filled."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import numpy as np

from torchtt.cli import commands, flags

SUMMARY = "fill a table's missing cells"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    flags.add_model(parser)
    flags.add_file(parser)
    flags.add_table_output(parser)
    flags.add_seed(parser)
    parser.add_argument(
        "--strategy",
        choices=["draw", "mean", "median"],
        default="draw",
        help="a draw (the default) or a point estimate",
    )


def run(arguments: Namespace) -> None:
    """Write the table with the model's columns filled, and any others as they are."""
    import pandas as pd

    from torchtt.files import write_table

    estimator = commands.load_estimator(arguments)
    rng = np.random.default_rng(arguments.seed)

    def filled(frame: pd.DataFrame) -> pd.DataFrame:
        known = estimator.impute(commands.known_columns(estimator, frame), arguments.strategy, rng)
        others = frame.drop(columns=known.columns)
        return pd.concat([known, others], axis=1)[frame.columns]

    write_table(map(filled, commands.read_for(estimator, arguments.file, arguments)), arguments.output)
