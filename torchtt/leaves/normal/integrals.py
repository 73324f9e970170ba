"""The numerical integrals of a block: the moments of its warped variables, and the masses of boxes."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchtt.bases.base import gauss_rule
from torchtt.bases.orthonormal import recurrence
from torchtt.bases.warp import Warps
from torchtt.leaves.normal.laws import NUMBERS_IN_CACHE, Laws, cholesky

# The points on each axis of a product rule, by its dimension. Higher dimensions take Sobol points.
_GAUSS_POINTS = {1: 96, 2: 32}
_SOBOL_POINTS = 1024
_GRID_POINTS = 1001
_GRID_REACH = 8
_HERMITE_TERMS = 48


def normal_rule(like: Tensor, count: int, reach: float) -> tuple[Tensor, Tensor]:
    """An even grid with standard normal weights; unlike a Gauss rule, it copes with the warps' kinks."""
    grid = torch.linspace(-reach, reach, count, dtype=like.dtype, device=like.device)
    return grid, (-grid.square() / 2).softmax(0)


def warped_moments(laws: Laws, warps: Warps, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of x - centre under each law, where x are the values whose scores follow the laws.

    By Mehler's formula, the Hermite coefficients of two functions of normal variables pair up with the powers of
    their correlation.

    Returns:
        The first moments (N, k), and the second moments (N, k, k).
    """
    deviations = laws.factors.square().sum(2).sqrt()
    spreads = deviations.T[:, :, None] * laws.scales.sqrt()
    means = laws.means.T[:, :, None].expand_as(spreads)
    hermite, squares = _expansions(means.flatten(1), spreads.flatten(1), warps, centre)
    hermite = hermite.unflatten(1, laws.scales.shape).permute(3, 1, 0, 2)  # (terms, N, k, S)
    squares = (squares.view_as(spreads) * laws.weights).sum(2).T
    correlations = laws.covariances / (deviations[:, :, None] * deviations[:, None])
    second = torch.zeros_like(correlations)
    for term in hermite.flip(0):
        second = torch.baddbmm(second * correlations, term * laws.weights[:, None], term.mT)
    first = (hermite[0] * laws.weights[:, None]).sum(2)
    return first, second.diagonal_scatter(squares, dim1=1, dim2=2)


def _expansions(means: Tensor, spreads: Tensor, warps: Warps, centre: Tensor) -> tuple[Tensor, Tensor]:
    """For normal scores (k, C): the Hermite coefficients (k, C, terms) of x - centre, and its mean square (k, C)."""
    if warps.straight(means - _GRID_REACH * spreads, means + _GRID_REACH * spreads).all():
        values = warps.inverse(means)
        hermite = torch.stack([values - centre[:, None], warps.inverse(means + spreads) - values], 2)
        return hermite, hermite.square().sum(2)
    grid, weights = normal_rule(means, _GRID_POINTS, _GRID_REACH)
    polynomials = recurrence(weights, grid, [degree**0.5 for degree in range(1, _HERMITE_TERMS)]).T
    step = max(1, NUMBERS_IN_CACHE // (len(means) * _GRID_POINTS))
    coefficients, squares = [], []
    for mean, spread in zip(means.split(step, 1), spreads.split(step, 1), strict=True):
        scores = mean[:, :, None] + spread[:, :, None] * grid
        offsets = warps.inverse(scores.flatten(1)).view_as(scores) - centre[:, None, None]
        coefficients.append(offsets @ polynomials)
        squares.append(offsets.square() @ weights)
    return torch.cat(coefficients, 1), torch.cat(squares, 1)


def box_probabilities(
    laws: Laws, variables: list[int], low: Tensor, high: Tensor, smooth: Tensor, atoms: Tensor
) -> Tensor:
    """Each law's mass in n boxes that bound b of the variables.

    Args:
        laws: The laws of the scores.
        variables: The b bounded variables.
        low: Bounds on their scores, of shape (b, n).
        high: Likewise.
        smooth: The probability that each of them is not at an atom, of shape (N, b).
        atoms: The probability that it is at an atom inside the box, of shape (N, b, n).

    Returns:
        Shape (N, n).
    """
    if not variables:
        return low.new_ones(len(laws), low.shape[1])
    rows = laws.factors[:, variables]
    factors = (cholesky(rows @ rows.mT)[:, None] * laws.scales.sqrt()[:, :, None, None]).flatten(0, 1)
    means, smooth, atoms = (
        part.repeat_interleave(laws.scales.shape[1], 0) for part in (laws.means[:, variables], smooth, atoms)
    )
    levels, weights = cubature(len(low) - 1, means)
    step = max(1, 2 * NUMBERS_IN_CACHE // (len(means) * len(weights) * len(low)))
    runs = zip(*(part.split(step, -1) for part in (low, high, atoms)), strict=True)
    masses = torch.cat(
        [_normal_boxes(means, factors, smooth, lower, upper, inside, levels, weights) for lower, upper, inside in runs],
        1,
    )
    return (masses.unflatten(0, laws.scales.shape) * laws.weights[:, :, None]).sum(1)


def _normal_boxes(
    means: Tensor,
    factors: Tensor,
    smooth: Tensor,
    low: Tensor,
    high: Tensor,
    atoms: Tensor,
    levels: Tensor,
    mass: Tensor,
) -> Tensor:
    """By Genz's separation of variables: each variable is integrated exactly, given draws of the earlier ones."""
    # The means of the variables still to come, given the draws so far: (laws, variables, rows, points).
    centres = means[:, :, None, None]
    for axis in range(len(low)):
        deviations = factors[:, axis, axis, None, None]
        below = ndtr((low[axis, :, None] - centres[:, 0]) / deviations)
        above = ndtr((high[axis, :, None] - centres[:, 0]) / deviations).maximum(below)
        inside, anywhere = smooth[:, axis, None, None], atoms[:, axis, :, None]
        total = inside * (above - below) + anywhere
        mass = mass * total
        if axis == len(low) - 1:
            break
        if anywhere.any():
            level = _level_with_atoms(levels[axis] * total, below, above, inside, anywhere)
        else:
            level = torch.lerp(below, above, levels[axis])
        noise = ndtri(level.clamp(1e-16, 1 - 1e-16))
        centres = torch.addcmul(centres[:, 1:], factors[:, axis + 1 :, axis, None, None], noise[:, None])
    return mass.sum(2)


def _level_with_atoms(mass: Tensor, below: Tensor, above: Tensor, inside: Tensor, anywhere: Tensor) -> Tensor:
    """Invert the integral over (0, 1) of ``anywhere``, plus ``inside`` between ``below`` and ``above``.

    At an atom inside the box, the variable's score is free to lie anywhere.
    """
    within = ((mass + inside * below) / (inside + anywhere)).clamp(below, above)
    rest = mass - inside * (within - below) - anywhere * within
    return within + torch.where(anywhere > 0, rest / anywhere.clamp_min(1e-300), 0)


def cubature(dimension: int, means: Tensor) -> tuple[Tensor, Tensor]:
    """Points (dimension, N or 1, 1, m) and weights (m,) on the unit cube."""
    if dimension == 0:
        return means.new_empty(0), means.new_ones(1)
    if dimension in _GAUSS_POINTS:
        t, weights = (part[0] for part in gauss_rule(means.new_zeros(1), means.new_ones(1), _GAUSS_POINTS[dimension]))
        # A smooth step flattens the integrand's singularities at 0 and 1.
        levels = t * t * (3 - 2 * t)
        weights = weights * 6 * t * (1 - t)
        grid = torch.cartesian_prod(*[torch.arange(len(t), device=t.device)] * dimension).view(-1, dimension).T
        return levels[grid][:, None, None], weights[grid].prod(0)
    sobol = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
    points, shifts = (sobol.draw(count, dtype=means.dtype).to(means).T for count in (_SOBOL_POINTS, len(means)))
    # Each law gets its own shift, so that their errors cancel in the mixture.
    levels = (points[:, None, None] + shifts[:, :, None, None]) % 1
    return 1 - (2 * levels - 1).abs(), means.new_full((_SOBOL_POINTS,), 1 / _SOBOL_POINTS)
