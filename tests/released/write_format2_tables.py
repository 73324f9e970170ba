"""Write a table's unfinished fit, and a pickle of a fitted table's parts, with commit 12c4980 first on the path.

PYTHONPATH=released python tests/released/write_format2_tables.py tests/released/format2
"""

import itertools
import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from torchtt.learn import LikelihoodLearner, fit
from torchtt.tabular import TableDensity, training

STEPS = 3


def sales():
    """It has a near formula, a lookup, a product, repeated values, round numbers, a heavy tail and weekdays."""
    rng, n = np.random.default_rng(0), 480
    town, size, count = rng.integers(6, size=n), rng.lognormal(4, 0.5, n).round(1), rng.integers(1, 9, n)
    rate = rng.choice(rng.uniform(5, 25, 60).round(2), n)
    columns = {
        "town": np.array(list("abcdef"))[town],
        "region": np.array(["north", "south"])[town % 2],
        "size": size,
        "price": (100 * size * 1.3**town * rng.lognormal(0, 0.03, n)).round(-1),
        "rate": rate,
        "count": count,
        "fee": (rate * count).round(2),
        "claim": rng.lognormal(0, 2, n),
        "day": rng.choice(pd.bdate_range("2024-01-01", "2024-12-31"), n),
    }
    return pd.DataFrame(columns)


def fitted(checkpoint):
    options = {"checkpoint": checkpoint, "max_rank": 3, "max_steps": 4}
    return TableDensity(random_state=0, options=options).fit(sales())


def incomplete_rows():
    rows = sales()[:40]
    return rows.mask(np.random.default_rng(0).random(rows.shape) < 0.2)


def first_steps(learner):
    return itertools.islice(iter(learner.step, None), STEPS)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with (
        mock.patch.object(LikelihoodLearner, "__iter__", first_steps),
        mock.patch.object(fit, "_CHECKPOINT_SHARE", 1e9),
        mock.patch.object(training, "fit_likelihood", wraps=training.fit_likelihood) as spy,
    ):
        stopped = fitted(folder / "table.unfinished.fit")
    np.save(folder / "table.encoded.npy", spy.call_args.args[0])
    print([record.validation_risk for record in stopped.model_.history])
    # A frame is left out, since pandas reads no pickle of a later version of itself.
    small = TableDensity(random_state=0, options={"ranks": 1, "max_steps": 1}).fit(sales()[:100])
    parts = {"detector": small.detector_, "graph": small.table_.graph}
    parts["scores"] = [small.anomaly_scores(rows) for rows in (sales()[:40], incomplete_rows())]
    (folder / "table_parts.pickle").write_bytes(pickle.dumps(parts))
    small.save(folder / "table.safetensors")
