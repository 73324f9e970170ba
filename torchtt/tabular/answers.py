"""What a model says about one column given the others, and about events."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchtt.bases import Law
from torchtt.density import Density
from torchtt.tabular.columns import Column, Levels, Numbers
from torchtt.tabular.schema import Schema

_MOST_BOXES = 100_000
_BINS = 10


@torch.no_grad()
def _by_law(
    model: Density, x: np.ndarray, variable: int, answer: Callable[[Law], Sequence[torch.Tensor]]
) -> np.ndarray:
    """A few numbers (n, k) from each row's conditional law."""
    step = model.evaluator().kept_chunk
    parts = [x[start : start + step] for start in range(0, len(x), step)] or [np.full((1, model.d), math.nan)]
    return torch.cat([torch.stack([*answer(model.conditional(part, variable))], 1) for part in parts]).numpy()[: len(x)]


def _probabilities(model: Density, x: np.ndarray, variable: int) -> np.ndarray:
    return _by_law(model, x, variable, lambda law: [law.prob(code) for code in range(model.bases[variable].size)])


def _modelled(column: Column, ordered: bool) -> None:
    if not isinstance(column, Levels | Numbers):
        raise ValueError(f"the column {column.name!r} is {column.kind}, so the model says nothing about its values")
    if ordered and isinstance(column, Levels) and not (column.numeric or column.ordered):
        raise ValueError(f"the column {column.name!r} has no order, and so no quantiles; use predict_proba")


def probabilities(model: Density, column: Column, variable: int, x: np.ndarray) -> pd.DataFrame:
    """One column for each category; for numbers, one for each of ten ranges that are equally likely overall."""
    _modelled(column, ordered=False)
    if isinstance(column, Levels):
        return pd.DataFrame(_probabilities(model, x, variable), columns=column.labels())
    assert isinstance(column, Numbers)
    blank = np.full((1, model.d), math.nan)
    cuts = _by_law(model, blank, variable, lambda law: [law.quantile(k / _BINS) for k in range(1, _BINS)])[0]
    cuts = np.unique((cuts.round() if column.step else cuts).clip(column.lower, column.upper))
    below = _by_law(model, x, variable, lambda law: [law.cdf(cut + 0.5 * bool(column.step)) for cut in cuts])
    shown = column.decode(cuts, np.random.default_rng(0)).tolist()
    labels = [f"({low}, {high}]" for low, high in itertools.pairwise(["-inf", *shown, "inf"])]
    return pd.DataFrame(np.diff(below, prepend=0, append=1).clip(0), columns=labels)


def quantiles(model: Density, column: Column, variable: int, x: np.ndarray, levels: Sequence[float]) -> pd.DataFrame:
    _modelled(column, ordered=True)
    codes = _by_law(model, x, variable, lambda law: [law.quantile(level) for level in levels])
    return pd.DataFrame(
        {level: column.decode(part, np.random.default_rng(0)) for level, part in zip(levels, codes.T, strict=True)}
    )


def point_estimates(model: Density, column: Column, variable: int, x: np.ndarray, median: bool) -> np.ndarray:
    """Codes of the mean or the median; of the listed value nearest to it; or of the most likely category."""
    if isinstance(column, Numbers) or (median and isinstance(column, Levels) and column.numeric):
        return _by_law(model, x, variable, lambda law: [law.quantile(0.5) if median else law.mean()])[:, 0]
    shares = _probabilities(model, x, variable)
    if isinstance(column, Levels) and column.numeric:
        values = np.array(column.levels, dtype=float)
        return np.abs((shares @ values)[:, None] - values).argmin(1)
    # The pool of rare values is no single category.
    return shares[:, : max(1, len(column.levels) if isinstance(column, Levels) else 1)].argmax(1)


@torch.no_grad()
def event_probability(model: Density, schema: Schema, event: Mapping[Any, Any], given: Mapping[Any, Any]) -> float:
    if both := [name for name in event if name in given]:
        raise ValueError(f"{both[0]!r} is both in the event and given; name it once")
    sides = {schema.index(name): schema.columns[schema.index(name)].intervals(value) for name, value in event.items()}
    if (count := math.prod(map(len, sides.values()))) > _MOST_BOXES:
        raise ValueError(f"the event is a union of {count:,} boxes and the limit is {_MOST_BOXES:,}; list fewer values")
    if not sides or not count:
        return float(count)
    evidence = schema.evidence(given)
    variables = sorted(sides)
    part = model.condition({v: evidence[v] for v in range(model.d) if v not in sides})
    boxes = np.array(list(itertools.product(*(sides[variable] for variable in variables))), dtype=float)
    return float(part.probability(boxes[..., 0], boxes[..., 1]).sum().clamp(0, 1))
