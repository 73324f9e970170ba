"""Distances between densities, and level sets."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtt.bases.base import whole_number
from torchtt.density.base import Density
from torchtt.density.inputs import Seed, as_generator, as_numbers
from torchtt.density.overlap import l2_inner

# Each divergence is the mean, under the first density p, of a function of log(q / p).
_DIVERGENCE_TERMS: dict[str, Callable[[Tensor], Tensor]] = {
    "kl": lambda log_ratio: -log_ratio,
    "hellinger": lambda log_ratio: 1 - (log_ratio / 2).exp(),
    "total_variation": lambda log_ratio: (1 - log_ratio.exp()).clamp_min(0),
}
# Log-densities within this many machine epsilons of each other, relative to their size, count as equal. Otherwise
# rounding would order equally likely rows.
_TIE_EPSILONS = 64
# That size is capped, so that a log-density of -inf gets a finite margin.
_LARGEST_TIE_SCALE = 1e6


class Estimate(NamedTuple):
    """A Monte Carlo estimate.

    Attributes:
        value: The mean over the draws.
        standard_error: The standard error of that mean.
    """

    value: float
    standard_error: float


@torch.no_grad()
def l2_distance(first: Density, second: Density) -> Tensor:
    """The L2 distance ‖first - second‖ between two densities, on any two trees and bases.

    It is exact, but rounding hides distances below 1e-7 of the norms. With Gaussian blocks, or between large networks
    on very different trees, it is a Monte Carlo estimate, and a warning says so.

    Args:
        first: A density.
        second: A density over the same variables.

    Returns:
        The distance, as a scalar tensor without gradients.

    Raises:
        ValueError: If the densities differ in the number or the kinds of their variables.

    Example:
        >>> from torchtt.models import independent
        >>> round(l2_distance(independent([[0.5, 0.5]]), independent([[0.8, 0.2]])).item(), 4)
        0.4243
    """
    squared = l2_inner(first, first) - 2 * l2_inner(first, second) + l2_inner(second, second)
    return squared.clamp_min(0).sqrt().to(first.dtype)


@torch.no_grad()
def divergence(first: Density, second: Density, kind: str = "kl", n: int = 10_000, seed: Seed = 0) -> Estimate:
    """A Monte Carlo estimate of a divergence between two densities.

    Args:
        first: The density to draw from.
        second: A density over the same variables.
        kind: "kl" for KL(first ‖ second), "hellinger" for the squared Hellinger distance, or "total_variation".
        n: The number of draws.
        seed: An int or a generator that reproduces the draws, or None for fresh ones.

    Returns:
        The named tuple ``(value, standard_error)``. For "kl" both are infinite if ``second`` is 0 at a draw.

    Raises:
        ValueError: If ``kind`` is none of the three, or ``n`` is below 2.

    Example:
        >>> from torchtt.models import independent
        >>> value, error = divergence(independent([[0.5, 0.5]]), independent([[0.8, 0.2]]), "total_variation")
        >>> abs(value - 0.3) < 4 * error
        True
    """
    if kind not in _DIVERGENCE_TERMS:
        raise ValueError(f"kind must be one of {list(_DIVERGENCE_TERMS)}, got {kind!r}")
    draws = first.sample(whole_number("n", n, 2), seed)
    own_log_prob = first.log_prob(draws).double()
    log_ratio = second.log_prob(draws) - own_log_prob
    # A signed model can draw a row at which it is not positive.
    terms = _DIVERGENCE_TERMS[kind](log_ratio[own_log_prob.isfinite()])
    if terms.isinf().any():
        return Estimate(math.inf, math.inf)
    return Estimate(float(terms.mean()), float(terms.std()) / len(terms) ** 0.5)


class LevelSets:
    """The sets {x: p(x) >= t} of a model, measured on its own draws.

    Args:
        model: The density p.
        n: The number of draws. A mass m is met within a standard error of sqrt(m (1 - m) / n).
        seed: An int or a generator that reproduces the draws, or None for fresh ones.

    Example:
        >>> from torchtt.models import independent
        >>> sets = LevelSets(independent([[0.7, 0.2, 0.1]]))
        >>> [round(score, 1) for score in sets.anomaly_score([[0], [1], [2]]).tolist()]
        [0.0, 0.7, 0.9]
    """

    def __init__(self, model: Density, n: int = 20_000, seed: Seed = 0) -> None:
        self.model = model
        self._draws = model.sample(whole_number("n", n, 1), as_generator(seed, model.device))

    @torch.no_grad()
    def _sorted_levels(self, missing: Tensor | None = None) -> Tensor:
        """The draws' log-densities in increasing order, with the ``missing`` variables integrated out."""
        draws = self._draws
        if missing is not None:
            draws = draws.masked_fill(missing, math.nan)
        return self.model.log_prob(draws).sort().values

    def log_threshold(self, mass: Any) -> Tensor:
        """The log-density above which a given share of the mass lies.

        Args:
            mass: One share in (0, 1], or an array of them.

        Returns:
            The thresholds, in the shape of ``mass``.

        Raises:
            ValueError: If a share lies outside (0, 1].
        """
        mass = as_numbers(mass, "mass").to(self.model.device)
        if not ((mass > 0) & (mass <= 1)).all():
            raise ValueError(f"mass must lie in (0, 1], got {mass.tolist()}")
        n = len(self._draws)
        draws_below = ((1 - mass.double()) * n).long().clamp_max(n - 1)
        return self._sorted_levels()[draws_below]

    @torch.no_grad()
    def anomaly_score(self, x: Any) -> Tensor:
        """The mass of all points that are more likely than x.

        Args:
            x: Rows of shape (..., d). A row with NaNs is compared with the marginal of its observed variables,
                which costs one pass over the draws for each pattern of NaNs.

        Returns:
            Scores of shape (...): near 0 for the most likely rows, and near 1 for outliers.
        """
        log_prob = self.model.log_prob(x)
        levels = log_prob.flatten()
        scores = torch.empty_like(levels)
        if not len(levels):
            return scores.view(log_prob.shape)
        missing = as_numbers(x).to(log_prob.device).isnan().reshape(-1, self.model.d)
        margins = _TIE_EPSILONS * torch.finfo(levels.dtype).eps * levels.abs().clamp(1, _LARGEST_TIE_SCALE)
        for pattern in missing.unique(dim=0):
            rows = (missing == pattern).all(1)
            draws_below = torch.searchsorted(self._sorted_levels(pattern), levels[rows] + margins[rows], right=True)
            scores[rows] = 1 - draws_below.to(scores.dtype) / len(self._draws)
        return scores.view(log_prob.shape)
