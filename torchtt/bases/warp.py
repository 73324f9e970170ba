"""A monotone map from a variable to roughly standard normal scores."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor

from torchtt.bases.knots import quantile_knots


class Warp:
    """Linear between its knots, and logarithmic beyond them so that no finite value has an infinite score."""

    def __init__(self, knots: Sequence[float], scores: Sequence[float]) -> None:
        self.knots, self.scores = list(knots), list(scores)
        table = torch.tensor([self.knots, self.scores], dtype=torch.float64, device="cpu")
        if len(self.knots) < 2 or not (table.isfinite().all() and (table.diff() > 0).all()):
            raise ValueError("a Warp needs at least two finite knots and scores, both strictly increasing")

    @classmethod
    def from_data(cls, column: Tensor) -> Warp:
        column = column[~column.isnan()]
        reach = -NormalDist().inv_cdf(min(0.1, 8 / len(column)))
        scores = torch.linspace(-reach, reach, max(3, round(len(column) ** (1 / 3))), dtype=torch.float64, device="cpu")
        knots, levels = quantile_knots(column, torch.special.ndtr(scores))
        return cls(knots.tolist(), torch.special.ndtri(levels).tolist())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The scores of x, and the log of the map's slope there."""
        inside, score, slope = _interpolate(x, self.knots, self.scores)
        growth = ((x - inside).abs() + 1 / slope).log() + slope.log()
        return score + (x - inside).sign() * growth, slope.log() - growth

    def inverse(self, score: Tensor) -> Tensor:
        inside, x, slope = _interpolate(score, self.scores, self.knots)
        return (x + (score - inside).sign() * slope * (score - inside).abs().expm1()).nan_to_num()


def _interpolate(x: Tensor, inputs: list[float], outputs: list[float]) -> tuple[Tensor, Tensor, Tensor]:
    sources, targets = x.new_tensor(inputs), x.new_tensor(outputs)
    inside = x.clamp(inputs[0], inputs[-1])
    piece = torch.searchsorted(sources[1:-1], inside.contiguous(), right=True)
    slope = (targets.diff() / sources.diff())[piece]
    return inside, targets[piece] + slope * (inside - sources[piece]), slope
