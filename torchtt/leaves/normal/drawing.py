"""Draws into the gaps of rows, where each row has one law of its own."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtt.bases.law import pick, uniform
from torchtt.leaves.normal.gaps import Conditioned, masked_regression
from torchtt.leaves.normal.laws import NUMBERS_IN_CACHE, Laws, scale_terms

# Up to this many variables, a factorisation for each row costs less than a round of calls for each law.
_NARROW = 24


def draw_scores(laws: Laws, chosen: Tensor, z: Tensor, generator: torch.Generator | None) -> Tensor:
    """Fill the NaNs of rows z (k, n), each from the law that ``chosen`` (n,) names, given the rest of the row."""
    noise = torch.randn(z.shape, dtype=z.dtype, device=z.device, generator=generator)
    levels = uniform(z[0], generator)
    if laws.width <= _NARROW:
        step = NUMBERS_IN_CACHE // laws.width**2
        runs = zip(*(part.split(step, -1) for part in (chosen, z, noise, levels)), strict=True)
        return torch.cat([_row_by_row(laws, *run) for run in runs], 1)
    drawn = torch.empty_like(z)
    for law in chosen.unique().tolist():
        rows = (chosen == law).nonzero()[:, 0]
        own = laws.select(slice(law, law + 1)) if len(laws) > 1 else laws
        drawn[:, rows] = _from_one_law(own, z[:, rows], noise[:, rows], levels[rows])
    return drawn


def _row_by_row(laws: Laws, chosen: Tensor, z: Tensor, noise: Tensor, levels: Tensor) -> Tensor:
    missing = z.isnan().T
    means = laws.means[chosen]
    if missing.all():
        weights = laws.weights[chosen]
        expected = means
        deviations = laws.factors[chosen] @ noise.T[:, :, None]
    else:
        whitening = laws.whitening[chosen]
        residuals, factors = masked_regression(whitening, z.T - means, missing)
        distances = (whitening @ residuals[:, :, None]).square().sum((1, 2))
        terms = scale_terms(distances, 0.0, (~missing).sum(1), laws.scales[chosen].log(), laws.weights[chosen].log())
        weights = terms.softmax(1)
        expected = means + residuals
        deviations = torch.linalg.solve_triangular(factors.mT, noise.T[:, :, None], upper=True)
    scales = laws.scales[chosen, pick(weights.T, levels)]
    return torch.where(missing, expected + scales.sqrt()[:, None] * deviations[:, :, 0], z.T).T


def _from_one_law(law: Laws, z: Tensor, noise: Tensor, levels: Tensor) -> Tensor:
    """A free draw, less what its entries at the observed places predict, is a draw of the conditional deviation."""
    missing = z.isnan()
    free = law.factors[0] @ noise
    if missing.all():
        scales = law.scales[0, pick(law.weights.T, levels)]
        return law.means.T + scales.sqrt() * free
    scales = law.scales[0, pick(Conditioned(law, z).scale_weights()[0], levels)]
    deviations = scales.sqrt() * free
    return torch.where(missing, Conditioned(law, z - deviations).completed()[0] + deviations, z)
