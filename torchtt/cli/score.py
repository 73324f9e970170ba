"""`torchtt score`: how likely and how odd each row of a table is."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtt.cli import commands, flags

if TYPE_CHECKING:
    import pandas as pd

    from torchtt.tabular import Explanation

SUMMARY = "write each row's log-density, and how odd it is and why"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    flags.add_model(parser)
    flags.add_file(parser)
    flags.add_table_output(parser)
    add = parser.add_argument
    add("--anomaly", action="store_true", help="add the probability that a normal row is less odd; near 1 for outliers")
    add("--explain", action="store_true", help="add each row's most surprising cell, and the value expected there")
    add("--cells", action="store_true", help="add the surprise and the expected value of every cell")


def run(arguments: Namespace) -> None:
    """Write one row of scores for each row of the table."""
    import pandas as pd

    from torchtt.files import write_table

    estimator = commands.load_estimator(arguments)

    def scores(frame: pd.DataFrame) -> pd.DataFrame:
        frame = commands.known_columns(estimator, frame).reset_index(drop=True)
        columns: dict[str, Any] = {"log_density": estimator.score_samples(frame)}
        if arguments.anomaly:
            columns["anomaly"] = estimator.anomaly_scores(frame, random_state=0)
        if arguments.explain or arguments.cells:
            explanation = estimator.explain(frame)
            if arguments.explain:
                columns |= _oddest_cells(frame, explanation)
            if arguments.cells:
                columns |= _all_cells(explanation)
        return pd.DataFrame(columns)

    write_table(map(scores, commands.read_for(estimator, arguments.file, arguments)), arguments.output)


def _oddest_cells(frame: pd.DataFrame, explanation: Explanation) -> dict[str, Any]:
    """Each row's most surprising cell. Its values are text, since they come from columns of any type."""
    import pandas as pd

    surprises = explanation.surprise.fillna(0).to_numpy()
    rows, places = np.arange(len(frame)), surprises.argmax(1)
    largest = surprises[rows, places]

    def text(values: Any) -> pd.Series:
        # A row without any surprise has no cell to name.
        return pd.Series(values, dtype="string").where(largest > 0)

    return {
        "odd_column": text(frame.columns[places]),
        "surprise": largest,
        "value": text(frame.astype("string").to_numpy()[rows, places]),
        "expected": text(explanation.expected.astype("string").to_numpy()[rows, places]),
    }


def _all_cells(explanation: Explanation) -> dict[str, Any]:
    columns = {}
    for name in explanation.surprise.columns:
        columns[f"surprise:{name}"] = explanation.surprise[name]
        columns[f"expected:{name}"] = explanation.expected[name]
    return columns
