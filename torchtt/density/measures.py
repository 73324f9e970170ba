"""Distances between densities, and level sets."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtt.bases.base import whole_number
from torchtt.density.base import Density
from torchtt.density.inputs import Seed, as_generator, as_numbers
from torchtt.density.overlap import l2_inner


class Estimate(NamedTuple):
    value: float
    standard_error: float


@torch.no_grad()
def l2_distance(first: Density, second: Density) -> Tensor:
    """‖first - second‖ in L2, on any two trees and bases. Rounding hides distances below 1e-7 of the norms."""
    squared = l2_inner(first, first) - 2 * l2_inner(first, second) + l2_inner(second, second)
    return squared.clamp_min(0).sqrt().to(first.dtype)


@torch.no_grad()
def divergence(first: Density, second: Density, kind: str = "kl", n: int = 10_000, seed: Seed = 0) -> Estimate:
    """A Monte Carlo estimate from n draws of the first model.

    ``kind`` is "kl" for KL(first ‖ second), "hellinger" for the squared Hellinger distance, or "total_variation".
    """
    terms = {
        "kl": lambda log_ratio: -log_ratio,
        "hellinger": lambda log_ratio: 1 - (log_ratio / 2).exp(),
        "total_variation": lambda log_ratio: (1 - log_ratio.exp()).clamp_min(0),
    }
    if kind not in terms:
        raise ValueError(f"kind must be one of {list(terms)}, got {kind!r}")
    draws = first.sample(whole_number("n", n, 2), seed)
    own = first.log_prob(draws).double()
    values = terms[kind]((second.log_prob(draws) - own)[own.isfinite()])
    if values.isinf().any():
        return Estimate(math.inf, math.inf)
    return Estimate(float(values.mean()), float(values.std()) / len(values) ** 0.5)


class LevelSets:
    """The sets {x: p(x) >= t} of a model, measured on n of its own draws.

    A mass m is met within a standard error of sqrt(m (1 - m) / n).
    """

    def __init__(self, model: Density, n: int = 20_000, seed: Seed = 0) -> None:
        self.model = model
        self._draws = model.sample(whole_number("n", n, 1), as_generator(seed, model.device))

    @torch.no_grad()
    def _levels(self, hidden: Tensor | None = None) -> Tensor:
        draws = self._draws if hidden is None else self._draws.masked_fill(hidden, math.nan)
        return self.model.log_prob(draws).sort().values

    def log_threshold(self, mass: Any) -> Tensor:
        """The log-density above which the given share of the mass lies."""
        mass = as_numbers(mass, "mass").to(self.model.device)
        if not ((mass > 0) & (mass <= 1)).all():
            raise ValueError(f"mass must lie in (0, 1], got {mass.tolist()}")
        return self._levels()[((1 - mass.double()) * len(self._draws)).long().clamp_max(len(self._draws) - 1)]

    @torch.no_grad()
    def anomaly_score(self, x: Any) -> Tensor:
        """The mass of all points more likely than x: near 0 for the most typical rows, near 1 for outliers.

        A row with NaNs is compared with the marginal of its observed variables, at one pass over the draws for
        each pattern of NaNs.
        """
        log_prob = self.model.log_prob(x)
        hidden = as_numbers(x).to(log_prob.device).isnan().reshape(-1, self.model.d)
        values = log_prob.flatten()
        scores = torch.empty_like(values)
        for pattern in hidden.unique(dim=0) if len(hidden) else ():
            rows = (hidden == pattern).all(1)
            # The margin keeps equally likely rows from being ordered by rounding.
            margin = 64 * torch.finfo(values.dtype).eps * values[rows].abs().clamp(1, 1e6)
            below = torch.searchsorted(self._levels(pattern), values[rows] + margin, right=True)
            scores[rows] = 1 - below.to(scores.dtype) / len(self._draws)
        return scores.view(log_prob.shape)
