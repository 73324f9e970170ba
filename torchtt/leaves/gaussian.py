"""A leaf over several strongly tied variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtt.bases import normal
from torchtt.bases.base import Moments
from torchtt.bases.features import DenseFeatures
from torchtt.bases.law import Law, pick, shares, uniform
from torchtt.bases.orthonormal import recurrence
from torchtt.bases.warp import Warp
from torchtt.leaves.base import Leaf, LeafEM

_MEHLER_TERMS = 48


class GaussianBlock(Leaf):
    """N normal densities in the normal scores of k variables.

    Strong ties between continuous variables need very high ranks, and a few covariances describe them at once.
    Densities, marginals, conditionals and samples are in closed form. Moments, and boxes that bound several of
    the block's variables, are integrated numerically.

    ``warps`` holds the knots and scores of each variable's :class:`Warp`. ``factors`` are the Cholesky factors
    with the log of their diagonal, so that any optimiser step leaves valid covariances.
    """

    nonnegative = True

    def __init__(self, warps: Sequence[Sequence[Sequence[float]]], means: Tensor, factors: Tensor) -> None:
        super().__init__(len(warps))
        k = len(warps)
        if means.ndim != 2 or means.shape[1] != k or factors.shape != (*means.shape, k) or not means.numel():
            raise ValueError(f"a GaussianBlock over {k} variables needs means (N, {k}) and factors (N, {k}, {k})")
        self.warps = [Warp(*warp) for warp in warps]
        self.means, self.factors = (nn.Parameter(means.detach().clone()), nn.Parameter(factors.detach().clone()))

    @classmethod
    def from_covariances(cls, warps: Sequence[Warp], means: Tensor, covariances: Tensor) -> GaussianBlock:
        factors = torch.linalg.cholesky(covariances.detach()).contiguous()
        factors.diagonal(dim1=1, dim2=2).log_()
        return cls([(warp.knots, warp.scores) for warp in warps], means, factors)

    @property
    def size(self) -> int:
        return len(self.means)

    def arguments(self) -> dict[str, Any]:
        warps = [(warp.knots, warp.scores) for warp in self.warps]
        return {"warps": warps, "means": self.means.detach(), "factors": self.factors.detach()}

    def laws(self) -> tuple[Tensor, Tensor]:
        """The means and covariances in float64."""
        raw = self.factors.double()
        factors = raw.tril(-1) + raw.diagonal(dim1=1, dim2=2).exp().diag_embed()
        return self.means.double(), factors @ factors.mT

    def scores(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The normal scores (k, n), 0 where x is NaN, and the log of the observed entries' Jacobian (n,)."""
        pairs = [warp.forward(row) for warp, row in zip(self.warps, x.nan_to_num(0.0), strict=True)]
        scores, log_slopes = (torch.stack(part).masked_fill(x.isnan(), 0) for part in zip(*pairs, strict=True))
        return scores, log_slopes.sum(0)

    def log_values(self, x: Tensor) -> Tensor:
        """The log-densities of the observed entries: (k, n) -> (N, n)."""
        scores, log_jacobian = self.scores(x)
        laws = self.laws()
        parts, places = [], []
        for seen, rows in normal.by_pattern(~x.isnan()):
            coefficients = normal.log_density_coefficients(*normal.restricted(*laws, seen))
            parts.append(coefficients @ normal.monomials(scores[seen][:, rows]))
            places.append(rows)
        return _reassemble(parts, places) + log_jacobian

    def features(self, x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        log_values = self.log_values(x)
        peak = log_values.detach().amax(0)
        return DenseFeatures(faint_exp((log_values - peak).to(dtype)), peak)

    def box(self, low: Tensor, high: Tensor) -> Tensor:
        bounds = [self.scores(bound)[0] for bound in (low, high)]
        laws = self.laws()
        parts, places = [], []
        for bounded, rows in normal.by_pattern((low > -math.inf) | (high < math.inf)):
            lower, upper = (bound[bounded][:, rows] for bound in bounds)
            if bounded:
                parts.append(normal.box_probabilities(*normal.restricted(*laws, bounded), lower, upper))
            else:
                parts.append(low.new_ones(self.size, len(rows)))
            places.append(rows)
        return _reassemble(parts, places)

    def moments(self) -> Moments:
        means, covariances = self.laws()
        deviations = covariances.diagonal(dim1=1, dim2=2).sqrt()
        grid, weights = _normal_rule(means, 1001)
        centre = torch.cat([warp.inverse(means.new_zeros(1)) for warp in self.warps])
        scores = means.T[:, :, None] + deviations.T[:, :, None] * grid
        x = torch.stack([warp.inverse(z) for warp, z in zip(self.warps, scores, strict=True)]) - centre[:, None, None]
        # Mehler's formula: Hermite coefficients of two functions pair up with powers of the correlation.
        hermite = x @ recurrence(weights, grid, [k**0.5 for k in range(1, _MEHLER_TERMS)]).T  # (k, N, terms)
        correlations = (covariances / (deviations[:, :, None] * deviations[:, None])).permute(1, 2, 0)
        powers = correlations[..., None] ** torch.arange(_MEHLER_TERMS, device=means.device)
        second = (hermite[:, None] * hermite * powers).sum(3)
        second = second.diagonal_scatter((x.square() @ weights).T, dim1=0, dim2=1)
        return Moments(centre, means.new_ones(self.size), hermite[..., 0], second)

    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        x = x.index_fill(0, torch.tensor([position], device=x.device), math.nan)
        scores, laws = self.scores(x)[0], self.laws()
        means, deviations, places = [], [], []
        for seen, rows in normal.by_pattern(~x.isnan()):
            predictor, residual = normal.regression(*laws, seen)
            means.append(predictor[:, position] @ normal.with_one(scores[seen][:, rows]))
            deviations.append(residual[:, position, position, None].sqrt().expand(-1, len(rows)))
            places.append(rows)
        probabilities = shares((matrix @ weights) * self.features(x, x.dtype).values)
        return _BlockLaw(
            self.warps[position], probabilities, _reassemble(means, places), _reassemble(deviations, places)
        )

    def restricted(self, x: Tensor, kept: list[int]) -> GaussianBlock:
        """The block over the kept positions, each normal law conditioned on one row x of shape (k, 1)."""
        seen = (~x[:, 0].isnan()).nonzero()[:, 0].tolist()
        predictor, residual = normal.regression(*self.laws(), seen)
        means = (predictor @ normal.with_one(self.scores(x)[0][seen]))[..., 0]
        warps = [self.warps[position] for position in kept]
        return GaussianBlock.from_covariances(warps, *normal.restricted(means, residual, kept)).to(self.means.dtype)

    @property
    def complexity(self) -> int:
        return self.size * (len(self.warps) * (len(self.warps) + 3) // 2)

    def start_em(self, sample: Tensor, dtype: torch.dtype) -> LeafEM:
        from torchtt.leaves.gaussian_fit import BlockEM

        return BlockEM(self, sample, dtype)


class _BlockLaw(Law):
    def __init__(self, warp: Warp, probabilities: Tensor, means: Tensor, deviations: Tensor) -> None:
        super().__init__(probabilities)
        self._warp, self._probabilities, self._means, self._deviations = (warp, probabilities, means, deviations)

    def _prob(self, x: Tensor) -> Tensor:
        score, log_slope = self._warp.forward(x.nan_to_num())
        log_kernel = log_slope - ((score - self._means) / self._deviations).square() / 2
        return (self._probabilities * log_kernel.exp() / self._deviations).sum(0) / math.sqrt(2 * math.pi)

    def _cdf(self, x: Tensor) -> Tensor:
        score = self._warp.forward(x.nan_to_num())[0]
        return (self._probabilities * torch.special.ndtr((score - self._means) / self._deviations)).sum(0)

    def mean(self) -> Tensor:
        # Most laws have no weight in a given row, and the rule is costly.
        laws, rows = (self._probabilities > 1e-7).nonzero().T
        means, deviations = self._means[laws, rows], self._deviations[laws, rows]
        centre = self._warp.inverse(means.new_zeros(1))
        expected = sum(
            weight * (self._warp.inverse(means + deviations * point) - centre)
            for point, weight in zip(*_normal_rule(means, 49, reach=6), strict=True)
        )
        return centre + self._zeros.index_add(0, rows, self._probabilities[laws, rows] * expected)

    @torch.no_grad()
    def sample(self, generator: torch.Generator | None = None) -> Tensor:
        chosen = pick(self._probabilities, uniform(self._zeros, generator))[None]
        noise = torch.special.ndtri(uniform(self._zeros, generator))
        return self._warp.inverse((self._means.gather(0, chosen) + self._deviations.gather(0, chosen) * noise)[0])


def faint_exp(log_shares: Tensor) -> Tensor:
    """exp of values up to 0, floored far below rounding because subnormal numbers are very slow."""
    return (log_shares / math.log(2)).clamp_min_(math.log2(torch.finfo(log_shares.dtype).tiny) / 2).exp2_()


def _normal_rule(like: Tensor, count: int, reach: float = 8) -> tuple[Tensor, Tensor]:
    """An even grid with standard normal weights; unlike a Gauss rule, it copes with the warps' kinks."""
    grid = torch.linspace(-reach, reach, count, dtype=like.dtype, device=like.device)
    return grid, (-grid.square() / 2).softmax(0)


def _reassemble(parts: list[Tensor], places: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)[:, torch.cat(places).argsort()]
