"""Write the checkpoints of table fits that stopped early. Run it as ``write_format1.py`` says."""

import itertools
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from torchtt.learn import LikelihoodLearner, fit
from torchtt.tabular import TableDensity

STEPS = 3


def table():
    """Its total, its weekdays and its key are all modelled differently today."""
    rng = np.random.default_rng(0)
    net, tip = rng.lognormal(3, 1, 300).round(2), (rng.exponential(5, 300) * (rng.random(300) < 0.5)).round(2)
    days = rng.choice(pd.bdate_range("2024-01-01", "2024-12-31"), 300)
    columns = {"id": np.arange(300), "net": net, "tip": tip, "total": (net + tip).round(2), "day": days}
    return pd.DataFrame(columns | {"kind": rng.choice(["cash", "card", None], 300)})


def fitted(way, checkpoint):
    estimator = TableDensity(random_state=0, options={"checkpoint": checkpoint, "max_rank": 4, "max_steps": 4})
    if way == "frame":
        return estimator.fit(table())
    return estimator.fit_chunks(lambda: [table()[:200], table()[200:]])


def first_steps(learner):
    return itertools.islice(iter(learner.step, None), STEPS)


if __name__ == "__main__":
    with (
        mock.patch.object(LikelihoodLearner, "__iter__", first_steps),
        mock.patch.object(fit, "_CHECKPOINT_SHARE", 1e9),
    ):
        for way in ("frame", "chunks"):
            stopped = fitted(way, Path(sys.argv[1]) / f"table.{way}.unfinished.fit")
            print(way, stopped.score(table()))
