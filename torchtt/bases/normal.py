"""Algebra on N multivariate normal laws at once: means (N, k) and covariances (N, k, k)."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchtt.bases.base import gauss_rule

_GAUSS_POINTS = {1: 96, 2: 32}
_SOBOL_POINTS = 1024
_NUMBERS_AT_ONCE = 2**21


def by_pattern(flags: Tensor) -> Iterator[tuple[list[int], Tensor]]:
    """Group the columns of (k, n) flags: yields the positions that are set, and the columns that set just those."""
    codes = (flags * (1 << torch.arange(len(flags), device=flags.device))[:, None]).sum(0)
    ordered, columns = codes.sort(stable=True)
    patterns, counts = ordered.unique_consecutive(return_counts=True)
    for pattern, group in zip(patterns.tolist(), columns.split(counts.tolist()), strict=True):
        yield [position for position in range(len(flags)) if pattern >> position & 1], group


def with_one(z: Tensor) -> Tensor:
    return torch.cat([z.new_ones(1, z.shape[1]), z])


def monomials(z: Tensor) -> Tensor:
    """The products of pairs of (1, z), in the order of an upper triangle: (k, n) -> ((k+1)(k+2)/2, n)."""
    y = with_one(z)
    return torch.cat([y[start] * y[start:] for start in range(len(y))])


def log_density_coefficients(means: Tensor, covariances: Tensor) -> Tensor:
    """The log-densities as coefficients of :func:`monomials`, so that one matrix product evaluates them."""
    k = means.shape[1]
    factor = torch.linalg.cholesky(covariances)
    centring = torch.cat(
        [-means[:, :, None], torch.eye(k, dtype=means.dtype, device=means.device).expand(len(means), k, k)], 2
    )
    whitening = torch.linalg.solve_triangular(factor, centring, upper=False)
    i, j = torch.triu_indices(k + 1, k + 1, device=means.device)
    quadratic = (whitening.mT @ whitening)[:, i, j] * torch.where(i == j, -0.5, -1.0)
    constant = factor.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True) + k / 2 * math.log(2 * math.pi)
    return torch.cat([quadratic[:, :1] - constant, quadratic[:, 1:]], 1)


def restricted(means: Tensor, covariances: Tensor, kept: list[int]) -> tuple[Tensor, Tensor]:
    k = means.shape[1]
    if len(kept) == k:
        return means, covariances
    # A product with a selection matrix is much faster than indexing such short axes.
    selection = torch.eye(k, dtype=means.dtype, device=means.device)[:, kept]
    return means @ selection, (covariances @ selection).mT @ selection


def regression(means: Tensor, covariances: Tensor, seen: list[int]) -> tuple[Tensor, Tensor]:
    """The law of all k variables given those seen: a map (N, k, 1 + seen) from (1, z) to means, and covariances."""
    centre, inner = restricted(means, covariances, seen)
    cross = covariances[:, seen]
    gain = torch.linalg.solve(inner, cross).mT
    offset = means[:, :, None] - gain @ centre[:, :, None]
    return torch.cat([offset, gain], 2), covariances - gain @ cross


def box_probabilities(means: Tensor, covariances: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The mass between bounds of shape (k, n) -> (N, n), by Genz's separation of variables."""
    factor = torch.linalg.cholesky(covariances)
    levels, weights = _cubature(len(low) - 1, means)
    step = max(1, _NUMBERS_AT_ONCE // (len(means) * len(weights)))
    results = []
    for lower, upper in zip(low.split(step, 1), high.split(step, 1), strict=True):
        mass = weights
        noises: list[Tensor] = []
        for axis in range(len(low)):
            centre = means[:, axis, None, None]
            for earlier, noise in enumerate(noises):
                centre = centre + factor[:, axis, earlier, None, None] * noise
            below, above = (
                ndtr((bound[axis, :, None] - centre) / factor[:, axis, axis, None, None]) for bound in (lower, upper)
            )
            mass = mass * (above - below).clamp_min(0)
            if axis < len(low) - 1:
                noises.append(ndtri(torch.lerp(below, above, levels[axis]).clamp(1e-16, 1 - 1e-16)))
        results.append(mass.sum(2))
    return torch.cat(results, 1)


def _cubature(dimension: int, means: Tensor) -> tuple[Tensor, Tensor]:
    """Points (dimension, N or 1, 1, m) and weights (m,) on the unit cube."""
    if dimension == 0:
        return means.new_empty(0), means.new_ones(1)
    if dimension in _GAUSS_POINTS:
        t, weights = (part[0] for part in gauss_rule(means.new_zeros(1), means.new_ones(1), _GAUSS_POINTS[dimension]))
        # A smooth step flattens the integrand's singularities at 0 and 1.
        levels, weights = t * t * (3 - 2 * t), weights * 6 * t * (1 - t)
        grid = torch.cartesian_prod(*[torch.arange(len(t), device=t.device)] * dimension).view(-1, dimension).T
        return levels[grid][:, None, None], weights[grid].prod(0)
    sobol = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
    points, shifts = (sobol.draw(count, dtype=means.dtype).to(means).T for count in (_SOBOL_POINTS, len(means)))
    # Each law gets its own shift, so that their errors cancel in the mixture.
    levels = (points[:, None, None] + shifts[:, :, None, None]) % 1
    return 1 - (2 * levels - 1).abs(), means.new_full((_SOBOL_POINTS,), 1 / _SOBOL_POINTS)
