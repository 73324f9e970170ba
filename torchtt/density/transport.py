"""The Rosenblatt transform and its inverse, on rows laid out for an evaluator."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtt.bases import Law
from torchtt.density.evaluator import Evaluator


def to_uniform(evaluator: Evaluator, blank: Tensor, x: Tensor) -> Tensor:
    """The conditional CDFs of complete rows (d, n). ``blank`` holds as many rows with nothing observed."""
    levels: dict[int, Tensor] = {}

    def record(variable: int, law: Law) -> Tensor:
        levels[variable] = law.cdf(x[variable]).clamp(0, 1)
        return x[variable]

    evaluator.fill(blank, record)
    return torch.stack([levels[variable] for variable in range(len(x))])


def from_uniform(evaluator: Evaluator, blank: Tensor, levels: Tensor) -> Tensor:
    """The inverse of `to_uniform`."""
    return evaluator.fill(blank, lambda variable, law: law.quantile(levels[variable]))[: len(levels)]
