"""`torchtt score`: how likely each row of a table is."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from torchtt.cli import commands, flags

SUMMARY = "write each row's log-density"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    flags.add_model(parser)
    flags.add_file(parser)
    flags.add_table_output(parser)
    add = parser.add_argument
    add("--anomaly", action="store_true", help="add the probability of a more likely row; near 1 for outliers")


def run(arguments: Namespace) -> None:
    """Write one row of scores for each row of the table."""
    import pandas as pd

    from torchtt.files import write_table

    estimator = commands.load_estimator(arguments)

    def scores(frame: pd.DataFrame) -> pd.DataFrame:
        frame = commands.known_columns(estimator, frame)
        result = pd.DataFrame({"log_density": estimator.score_samples(frame)})
        if arguments.anomaly:
            result["anomaly"] = estimator.anomaly_scores(frame, random_state=0)
        return result

    write_table(map(scores, commands.read_for(estimator, arguments.file, arguments)), arguments.output)
