"""Normal components that may differ from row to row. Rows run along the last axis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchtt.leaves.normal.laws import LOG_TWO_PI, Laws, cholesky

# exp of this is below the rounding of float64. Far smaller gradients would be subnormal, which slows every product.
_FAINTEST = -40.0


class RowLaws(ABC):
    """K laws of k standardised variables for each row, of the family that `Laws` describes.

    Where all rows have the same laws, the rows' axis of a result may have size 1. Rows z are float64 and of shape
    (k, n), with NaN for gaps.

    Attributes:
        log_scales: The logs of each law's S multipliers of its covariance, of shape (K, S).
        log_weights: The logs of their probabilities.
    """

    log_scales: Tensor
    log_weights: Tensor

    @abstractmethod
    def select(self, rows: slice | Tensor) -> Self:
        """The laws of some of the rows."""

    @abstractmethod
    def distances(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distances (K, n) of the observed entries, and the log-determinants of their covariances."""

    def terms(self, z: Tensor) -> Tensor:
        """The log of each scale's weight times its density of the observed entries, of shape (K, S, n)."""
        return scale_mixture_terms(*self.distances(z), z, self.log_scales, self.log_weights)

    @classmethod
    def distances_together(cls, group: Sequence[Self], z: Tensor) -> tuple[Tensor, Tensor]:
        """The `distances` of G sets of laws of one shape at rows (G, k, n), stacked along a first axis."""
        pairs = [torch.broadcast_tensors(*laws.distances(own)) for laws, own in zip(group, z, strict=True)]
        return torch.stack([pair[0] for pair in pairs]), torch.stack([pair[1] for pair in pairs])

    @classmethod
    def log_densities(cls, group: Sequence[Self], z: Tensor) -> Tensor:
        """Of the observed entries of rows (G, k, n) under G sets of laws of one shape: (G, K, n)."""
        if len(group) == 1:
            return log_sum_exp(group[0].terms(z[0]), 1)[None]
        log_scales = torch.stack([laws.log_scales for laws in group])
        log_weights = torch.stack([laws.log_weights for laws in group])
        return log_sum_exp(scale_mixture_terms(*cls.distances_together(group, z), z, log_scales, log_weights), 2)

    @abstractmethod
    def completed(self, z: Tensor | None) -> Tensor:
        """The rows with each law's conditional means in their gaps, of shape (K, k, n). None is a row of gaps."""

    @abstractmethod
    def predictions(self, z: Tensor | None, wanted: list[int]) -> tuple[Tensor, Tensor]:
        """For w variables that are gaps in every row, their means (K, w, n) and covariances (K, w, w, n) at scale 1."""

    @abstractmethod
    def deviations(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """For each row, a draw at scale 1 from the law that ``chosen`` (n,) names, less its mean: (k, n)."""

    def of_one_row(self) -> Laws:
        """The laws of the first row."""
        means, covariances = self.predictions(None, list(range(self.completed(None).shape[1])))
        scales, weights = self.log_scales.double().exp(), self.log_weights.double().exp()
        return Laws(means[..., 0], cholesky(covariances[..., 0]), scales, weights)


def scale_mixture_terms(
    distances: Tensor, log_determinants: Tensor, z: Tensor, log_scales: Tensor, log_weights: Tensor
) -> Tensor:
    """The log of each scale's weight times its normal density, of shape (..., K, S, n).

    The distances and log-determinants have shape (..., K, n), the rows (..., k, n), and the scales (..., K, S).
    """
    counts = (~z.isnan()).sum(-2)[..., None, None, :]
    log_scales = log_scales[..., None].to(distances)
    volumes = counts * (log_scales + LOG_TWO_PI) + log_determinants[..., None, :] * (counts > 0)
    return log_weights[..., None] - torch.addcmul(volumes, distances[..., None, :], (-log_scales).exp()) / 2


def relative_exp(terms: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """exp of the terms less their peak along an axis, and that peak.

    Terms that cannot matter get the gradient 0 rather than a subnormal one.
    """
    peak = terms.detach().amax(axis, keepdim=True)
    return (terms - peak.nan_to_num(0.0, 0.0, 0.0)).clamp_min(_FAINTEST).exp(), peak.squeeze(axis)


def log_sum_exp(terms: Tensor, axis: int) -> Tensor:
    """As ``torch.logsumexp``, through `relative_exp`."""
    shares, peak = relative_exp(terms, axis)
    return shares.sum(axis).log() + peak


def noise_like(values: Tensor, generator: torch.Generator | None) -> Tensor:
    """Standard normal numbers with the shape, dtype and device of some values."""
    return torch.randn(values.shape, dtype=values.dtype, device=values.device, generator=generator)


def of_chosen(values: Tensor, chosen: Tensor) -> Tensor:
    """From values (K, k, n) for every law, each row's under its own law: (k, n)."""
    size, width = values.shape[:2]
    rows = chosen.shape[0]
    return values.expand(size, width, rows).gather(0, chosen.expand(1, width, rows))[0]
