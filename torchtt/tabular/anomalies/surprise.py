"""How surprising each cell is, given the rest of its row.

A cell's surprise is the log of an e-value: the likelihood of its value if the cell is wrong, over that given the rest
of its row. A wrong cell comes from another row or is arbitrary, with even odds. The ratio has no unit, so it compares
numbers, point masses and categories, and under the model a surprise of s or more has a probability of at most exp(-s).

References:
    Vovk and Wang (2021), E-values: calibration, combination and applications.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.stats import cauchy

from torchtt.density import Density
from torchtt.tabular.anomalies.detector import UNMODELLED
from torchtt.tabular.answers import Question
from torchtt.tabular.model import TableModel

_CELLS_AT_ONCE = 2**21
_SPREAD_LEVELS = (0.01, 0.5, 0.99)
_LEAST_MASS = 1e-6
"""A smaller jump of a distribution function may be rounding."""


class Explanation(NamedTuple):
    """Why rows are odd. Both tables have the shape, the names and the kind of the one that was explained.

    Attributes:
        surprise: Each cell's surprise in nats, from 0 up. It is NaN for a gap and in a column that is not modelled.
        expected: Each cell's median, or its most likely category, given the rest of its row.
    """

    surprise: Any
    expected: Any


def cell_surprises(table: TableModel, rows: pd.DataFrame) -> np.ndarray:
    """The surprise (n, columns) of each cell of plain rows that have the model's columns in its order."""
    alone = np.eye(rows.shape[1], dtype=bool)
    whole_row = table.log_density(rows)[:, None]
    without_cell = _log_densities(table, rows, ~alone)
    only_cell = _log_densities(table, rows, alone)

    x, unexpected = table.encode(rows)
    arbitrary = np.column_stack([_arbitrary_ratio(table.density, x, place) for place in range(rows.shape[1])])
    # An arbitrary cell is as likely to hold a new category as any other.
    new = unexpected & np.isnan(x[:, : rows.shape[1]])
    arbitrary = np.where(new, np.maximum(-only_cell, 0), arbitrary)
    with np.errstate(invalid="ignore"):
        surprises = only_cell + np.logaddexp(0, arbitrary) - math.log(2) - (whole_row - without_cell)
    # A signed model may give a row the density 0, both with a cell and without it. That cell is then not the cause.
    surprises = np.where(np.isneginf(only_cell), np.inf, np.nan_to_num(surprises, nan=0.0, posinf=np.inf)).clip(0)

    unmodelled = np.array([column.kind in UNMODELLED for column in table.schema])
    return np.where(rows.isna().to_numpy() | unmodelled, np.nan, surprises)


def expected_values(table: TableModel, rows: pd.DataFrame) -> pd.DataFrame:
    """Each cell's median or most likely category, given the rest of its row. A column not modelled stays empty."""
    # The rows are read once for all the columns, which matters on a wide table.
    width, joint = len(table.schema.columns), table.joint
    cells = np.full((len(rows), len(joint.columns)), math.nan)
    cells[:, :width] = table.schema.read(rows)[0]
    expected = {}
    for place, column in enumerate(table.schema):
        if column.kind in UNMODELLED:
            expected[column.name] = pd.Series(math.nan, rows.index)
        else:
            expected[column.name] = column.write(Question(joint, cells, place, width).point(median=True))
    return pd.DataFrame(expected)


def _log_densities(table: TableModel, rows: pd.DataFrame, views: np.ndarray) -> np.ndarray:
    """The log-density (n, views) of each row in each view, which says for each column whether it is seen."""
    n, width = rows.shape
    result = np.empty((len(views), n))
    # Several views go into one frame, since each call has a cost for each column.
    step = max(1, _CELLS_AT_ONCE // max(1, n * width))
    for start in range(0, len(views), step):
        seen = views[start : start + step]
        columns = {}
        for place, (name, values) in enumerate(rows.items()):
            sources = np.where(seen[:, place, None], np.arange(n), -1).ravel()
            columns[name] = _with_room_for_gaps(values).take(sources, allow_fill=True)
        result[start : start + step] = table.log_density(pd.DataFrame(columns)).reshape(len(seen), n)
    return result.T


def _with_room_for_gaps(values: pd.Series) -> Any:
    """As floats, whole numbers beyond 2**53 would lose their last digits."""
    if values.dtype.kind in "iub":
        return values.convert_dtypes().array
    return values.array


@torch.no_grad()
def _arbitrary_ratio(density: Density, x: np.ndarray, variable: int) -> np.ndarray:
    """The log of each value's likelihood as an arbitrary one, over its likelihood as another row's."""
    seen = ~np.isnan(x[:, variable])
    ratios = np.zeros(len(x))
    if not seen.any():
        return ratios
    values = x[seen, variable]
    marginal = density.marginal([variable])
    basis = density.bases[variable]
    if basis.discrete:
        arbitrary = np.full(len(values), -math.log(basis.size))
    else:
        low, median, high = marginal.quantile([math.nan], 0, _SPREAD_LEVELS).double().numpy()
        arbitrary = cauchy.logpdf(values, median, (high - low) / 2 or 1.0)
        # An arbitrary number never hits a point mass.
        just_below = np.nextafter(values, -np.inf)
        arbitrary[(marginal.probability(just_below[:, None], values[:, None]) > _LEAST_MASS).numpy()] = -np.inf
    with np.errstate(invalid="ignore"):
        ratios[seen] = arbitrary - marginal.log_prob(values[:, None]).double().numpy()
    return ratios
