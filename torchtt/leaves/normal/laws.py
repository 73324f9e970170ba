"""N laws of k variables. Each mixes normal laws that share a mean and differ by a factor on one covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

LOG_TWO_PI = math.log(2 * math.pi)

# Elementwise work runs fastest on pieces of about this many numbers, which stay in cache yet feed several threads.
NUMBERS_IN_CACHE = 2**20
# From this many laws on, forming the products of pairs of variables once beats whitening the rows for each law.
_MANY_LAWS = 24
# Those products cancel. Up to this size of the cancelling terms, float32 leaves errors of a few hundredths of a nat.
_FLOAT32_CANCELLATION = 1e6
# exp of anything lower would be subnormal in float32, and arithmetic on subnormal numbers is very slow.
_FAINTEST = -60.0
_LEAST_JITTER = 1e-14


@dataclass(frozen=True)
class Laws:
    """Law m is the mixture over s of ``weights[m, s]`` times Normal(``means[m]``, ``scales[m, s]`` Σ_m).

    The scales give heavy tails, as a Student law has, while marginals and conditionals stay in the family.

    Attributes:
        means: Shape (N, k).
        factors: The lower Cholesky factors of the matrices Σ_m, of shape (N, k, k).
        scales: Positive multipliers of Σ_m, of shape (N, S).
        weights: The probabilities of the scales, of shape (N, S).
    """

    means: Tensor
    factors: Tensor
    scales: Tensor
    weights: Tensor

    @classmethod
    def normal(cls, means: Tensor, factors: Tensor) -> Laws:
        """Plain normal laws, which have the one scale 1."""
        ones = means.new_ones(len(means), 1)
        return cls(means, factors, ones, ones)

    def __len__(self) -> int:
        return len(self.means)

    def select(self, which: Tensor | slice) -> Laws:
        """Some of the laws, by their numbers."""
        return Laws(self.means[which], self.factors[which], self.scales[which], self.weights[which])

    @property
    def width(self) -> int:
        """The number k of variables."""
        return self.means.shape[1]

    @property
    def log_determinants(self) -> Tensor:
        """Of each Σ_m, with shape (N,)."""
        return log_determinants(self.factors)

    @cached_property
    def centre(self) -> Tensor:
        """A point near all the laws, from which offsets lose little to rounding: (k,)."""
        return self.means.detach().mean(0)

    @cached_property
    def covariances(self) -> Tensor:
        """The matrices Σ_m, of shape (N, k, k)."""
        return self.factors @ self.factors.mT

    @cached_property
    def whitening(self) -> Tensor:
        """The inverses of the factors, of shape (N, k, k)."""
        return inverse_factors(self.factors)

    @cached_property
    def precisions(self) -> Tensor:
        """The inverses of the matrices Σ_m, of shape (N, k, k)."""
        return torch.cholesky_inverse(self.factors).contiguous()

    @cached_property
    def pulls(self) -> Tensor:
        """Each precision matrix times the offset of its mean from the centre: (N, k)."""
        return (self.precisions @ (self.means - self.centre)[:, :, None])[:, :, 0]

    def distances(self, z: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """The squared Mahalanobis distances of complete rows under each Σ_m.

        Args:
            z: Float64 rows of shape (k, n).
            dtype: That of the result. Float32 also makes the products run in float32 where that is accurate.

        Returns:
            Shape (N, n).
        """
        if z.shape[1] <= self.width:
            # So few rows would not repay the inverses of the factors.
            residuals = z - self.means[:, :, None]
            return torch.linalg.solve_triangular(self.factors, residuals, upper=False).square().sum(1).to(dtype)
        if len(self) >= min(self.width, _MANY_LAWS):
            return self._distances_by_products(z, dtype)
        shifts = self.whitening @ (self.centre - self.means)[:, :, None]
        whitening, shifts = self.whitening.flatten(0, 1).to(dtype), shifts.flatten(0, 1).to(dtype)
        pieces = []
        for rows in z.split(max(self.width, NUMBERS_IN_CACHE // self.means.numel()), 1):
            whitened = torch.addmm(shifts, whitening, (rows - self.centre[:, None]).to(dtype))
            pieces.append(whitened.square().unflatten(0, self.means.shape).sum(1))
        return torch.cat(pieces, 1)

    def _distances_by_products(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        """A distance is linear in the products of pairs of (1, z), so one matrix product serves all the laws."""
        coefficients = self._coefficients
        if dtype == torch.float32 and self.suit_float32:
            coefficients = coefficients.float()
        offsets = with_one((z - self.centre[:, None]).to(coefficients.dtype))
        runs = offsets.split(max(256, NUMBERS_IN_CACHE // coefficients.shape[1]), 1)
        pieces = [(coefficients @ _pair_products(run)).to(dtype) for run in runs]
        return torch.cat(pieces, 1).clamp_min(0)

    @cached_property
    def _coefficients(self) -> Tensor:
        """Of the distances in terms of `_pair_products`."""
        constants = (self.pulls * (self.means - self.centre)).sum(1, keepdim=True)
        top = torch.cat([constants, -self.pulls], 1)
        rest = torch.cat([-self.pulls[:, :, None], self.precisions], 2)
        form = torch.cat([top[:, None], rest], 1)
        side = self.width + 1
        first = torch.arange(side, device=form.device)
        shifts = torch.arange(side // 2 + 1, device=form.device)[:, None]
        # A pair stands for two entries of the form, unless it is a square or is itself listed twice.
        repeats = 2 - (2 * shifts % side == 0).long()
        return (form[:, first, (first + shifts) % side] * repeats).flatten(1)

    @cached_property
    def suit_float32(self) -> bool:
        """Whether no law is too thin for products of pairs of variables in float32."""
        second_moments = self.means.square() + self.centre.square() + self.factors.square().sum(2)
        cancellation = (self.precisions.diagonal(dim1=1, dim2=2) * second_moments).sum(1)
        return bool(cancellation.max() < _FLOAT32_CANCELLATION)

    def log_densities(self, distances: Tensor, log_determinants: Tensor, counts: Tensor) -> Tensor:
        """The log-densities of rows, with the scales summed out.

        Args:
            distances: The squared distances of the rows' observed entries, of shape (N, n).
            log_determinants: Of the observed part of each Σ_m, of shape (N, n) or (N, 1).
            counts: How many entries of each row are observed, of shape (n,) or (1,).

        Returns:
            Shape (N, n), in the dtype of the distances.
        """
        scales, weights, counts = (part.to(distances.dtype) for part in (self.scales, self.weights, counts))
        rates = (-0.5 / scales).T[:, :, None]
        log_volumes = -0.5 * (scales.log() + LOG_TWO_PI).T[:, :, None]
        log_weights = weights.log().T[:, :, None]
        step = max(16, NUMBERS_IN_CACHE // scales.numel())
        pieces = []
        for start in range(0, max(1, distances.shape[1]), step):
            run = slice(start, start + step)
            offsets = torch.addcmul(log_weights, log_volumes, counts[run] if len(counts) > 1 else counts)
            pieces.append(_log_sum_exp(torch.addcmul(offsets, rates, distances[:, run])))
        return torch.cat(pieces, 1).sub(log_determinants.to(distances.dtype), alpha=0.5)


def scale_terms(
    distances: Tensor, log_determinants: Tensor | float, counts: Tensor | float, log_scales: Tensor, log_weights: Tensor
) -> Tensor:
    """The log of each scale's weight times its normal density. Their logsumexp is a law's log-density.

    Args:
        distances: Squared Mahalanobis distances of the observed entries, of any shape (...).
        log_determinants: Of the observed part of Σ; they broadcast with the distances.
        counts: The numbers of observed entries; they broadcast with the distances.
        log_scales: Shape (..., S).
        log_weights: Shape (..., S).

    Returns:
        Shape (..., S).
    """
    like = {"dtype": distances.dtype, "device": distances.device}
    volumes = torch.as_tensor(log_determinants, **like)[..., None]  # type: ignore[arg-type]
    volumes = volumes + torch.as_tensor(counts, **like)[..., None] * (log_scales + LOG_TWO_PI)  # type: ignore[arg-type]
    return log_weights - (volumes + distances[..., None] * (-log_scales).exp()) / 2


def log_determinants(factors: Tensor) -> Tensor:
    """Of the matrices with these Cholesky factors: (..., k, k) -> (...)."""
    return 2 * factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def inverse_factors(factors: Tensor) -> Tensor:
    """The inverses of lower triangular matrices of shape (..., k, k)."""
    identity = torch.eye(factors.shape[-1], dtype=factors.dtype, device=factors.device)
    return torch.linalg.solve_triangular(factors, identity, upper=False)


def cholesky(matrices: Tensor) -> Tensor:
    """The factors of symmetric matrices (..., k, k) that would be positive definite but for rounding.

    One that rounding has spoilt gets the least power of ten times its diagonal added that mends it. Every finite matrix
    is mended in the end, since its diagonal comes to dominate.
    """
    factors, failures = torch.linalg.cholesky_ex(matrices)
    if not failures.any():
        return factors
    if not matrices.isfinite().all():
        raise ValueError("a covariance of a Gaussian block is not positive definite; check its parameters for NaN")
    limits, sizes = torch.finfo(matrices.dtype), matrices.detach().abs()
    # A variance that has cancelled to 0 takes its size from the other entries of its line.
    variances = sizes.diagonal(dim1=-2, dim2=-1).maximum(limits.eps * sizes.sum(-1)).clamp_min(limits.tiny**0.5)
    jitter = torch.zeros_like(failures, dtype=matrices.dtype)
    while failures.any():
        jitter = torch.where(failures > 0, (10 * jitter).clamp_min(_LEAST_JITTER), jitter)
        factors, failures = torch.linalg.cholesky_ex(matrices + (variances * jitter[..., None]).diag_embed())
    return factors


def floored_exp(log_shares: Tensor) -> Tensor:
    """exp of values up to 0, floored far below rounding."""
    return log_shares.clamp_min(_FAINTEST).exp()


def scaled_exp(logs: Tensor) -> tuple[Tensor, Tensor]:
    """The exponentials of (N, n) with the largest of each row scaled to 1, and the logs (n,) of the scales."""
    log_scale = logs.amax(0)
    return floored_exp(logs - log_scale), log_scale


def with_one(z: Tensor) -> Tensor:
    """Rows (k, n) below a line of ones: (k + 1, n)."""
    return torch.cat([z.new_ones(1, z.shape[1]), z])


def _pair_products(y: Tensor) -> Tensor:
    """y times its cyclic shifts by 0 to half its length, which covers every pair of lines in one operation."""
    shifted = torch.cat([y, y[: len(y) // 2]]).unfold(0, len(y), 1).transpose(1, 2)
    return (shifted * y).flatten(0, 1)


def _log_sum_exp(terms: Tensor) -> Tensor:
    """Over the first axis. It may overwrite the terms."""
    if len(terms) == 1:
        return terms[0]
    peak = terms.detach().amax(0)
    if terms.requires_grad:
        return floored_exp(terms - peak).sum(0).log() + peak
    return terms.sub_(peak).clamp_min_(_FAINTEST).exp_().sum(0).log_().add_(peak)
