"""A layer's real variables under each of its K components. Rows run along the last axis."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from torchtt._support.recompute import recomputed
from torchtt._support.tracing import is_traced
from torchtt.bases import Law
from torchtt.bases.law import pick, uniform
from torchtt.layer.pathwise import weight_velocities
from torchtt.layer.units import Units
from torchtt.leaves import GaussianBlock
from torchtt.leaves.normal import Laws, NormalMixtureLaw
from torchtt.leaves.normal.laws import LOG_TWO_PI, cholesky, inverse_factors

# Variances are read off the covariances of this many variables at a time.
_VARIABLES_AT_ONCE = 16
# The gradient of draws needs a matrix for each row and component, so rows take turns of about this many numbers.
_NUMBERS_AT_ONCE = 2**21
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
    def select(self, rows: slice) -> Self:
        """The laws of some of the rows."""

    @abstractmethod
    def distances(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distances (K, n) of the observed entries, and the log-determinants of their covariances."""

    def terms(self, z: Tensor) -> Tensor:
        """The log of each scale's weight times its density of the observed entries, of shape (K, S, n)."""
        distances, log_determinants = self.distances(z)
        log_scales, counts = self.log_scales[:, :, None].to(distances), (~z.isnan()).sum(0)
        volumes = counts * (log_scales + LOG_TWO_PI) + (log_determinants * (counts > 0))[:, None]
        return self.log_weights[:, :, None] - torch.addcmul(volumes, distances[:, None], (-log_scales).exp()) / 2

    def log_densities(self, z: Tensor) -> Tensor:
        """Of the observed entries, with shape (K, n)."""
        return log_sum_exp(self.terms(z), 1)

    @abstractmethod
    def completed(self, z: Tensor | None) -> Tensor:
        """The rows with each law's conditional means in their gaps, of shape (K, k, n). None is a row of gaps."""

    @abstractmethod
    def predictions(self, z: Tensor | None, wanted: list[int]) -> tuple[Tensor, Tensor]:
        """For w variables that are gaps in every row, their means (K, w, n) and covariances (K, w, w, n) at scale 1."""

    @abstractmethod
    def deviations(self, chosen: Tensor) -> Tensor:
        """For each row, a draw at scale 1 from the law that ``chosen`` (n,) names, less its mean: (k, n)."""

    def of_one_row(self) -> Laws:
        """The laws of the first row."""
        means, covariances = self.predictions(None, list(range(self.completed(None).shape[1])))
        scales, weights = self.log_scales.double().exp(), self.log_weights.double().exp()
        return Laws(means[..., 0], cholesky(covariances[..., 0]), scales, weights)


def log_sum_exp(terms: Tensor, axis: int) -> Tensor:
    """As ``torch.logsumexp``, but terms that cannot matter get the gradient 0 rather than a subnormal one."""
    peak = terms.detach().amax(axis, keepdim=True)
    shares = (terms - peak.nan_to_num(0.0, 0.0, 0.0)).clamp_min(_FAINTEST).exp()
    return shares.sum(axis).log() + peak.squeeze(axis)


def of_chosen(values: Tensor, chosen: Tensor) -> Tensor:
    """From values (K, k, n) for every law, each row's under its own law: (k, n)."""
    size, width = values.shape[:2]
    rows = chosen.shape[0]
    return values.expand(size, width, rows).gather(0, chosen.expand(1, width, rows))[0]


class RealPart:
    """The queries on the real variables, in the user's units.

    Rows x are float64 and of shape (k, n), and None stands for rows with nothing observed. ``log_weights`` (K, n)
    weigh the components before these variables are seen.

    Args:
        laws: The components' laws.
        units: The map to their units.
    """

    def __init__(self, laws: RowLaws, units: Units) -> None:
        self.laws, self.units = laws, units

    def _evidence(self, x: Tensor | None) -> Tensor | None:
        return None if x is None else self.units.clipped(x)

    def _in_users_units(self, z: Tensor, wanted: list[int] | slice) -> Tensor:
        return self.units.location[wanted, None] + self.units.scale[wanted, None].clone() * z

    def log_values(self, x: Tensor) -> Tensor:
        """Each component's log-density of the observed entries, in float64: (K, n)."""
        log_jacobians = torch.where(x.isinf(), math.inf, self.units.scale.log()[:, None] * ~x.isnan())
        return self.laws.log_densities(self.units.clipped(x)) - log_jacobians.sum(0)

    def _posterior(self, z: Tensor | None, log_weights: Tensor) -> Tensor:
        """The log-probabilities of all pairs of a component and a scale, of shape (K S, n)."""
        terms = self.laws.log_weights[:, :, None] if z is None else self.laws.terms(z)
        return (log_weights[:, None].double() + terms).flatten(0, 1).log_softmax(0)

    def _marginals(self, z: Tensor | None, wanted: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
        """For each wanted variable, its mean and variance (K S, n) under each pair of a component and a scale."""
        scales = self.laws.log_scales.double().exp()[:, :, None]
        for start in range(0, len(wanted), _VARIABLES_AT_ONCE):
            means, covariances = self.laws.predictions(z, wanted[start : start + _VARIABLES_AT_ONCE])
            for position in range(means.shape[1]):
                variances = scales * covariances[:, None, position, position]
                yield means[:, position].repeat_interleave(scales.shape[1], 0), variances.flatten(0, 1)

    def law(self, x: Tensor, log_weights: Tensor, position: int) -> Law:
        """The law of a variable that is a gap in every row, given the others."""
        z = self.units.clipped(x)
        ((means, variances),) = self._marginals(z, [position])
        probabilities = self._posterior(z, log_weights).exp()
        deviations = variances.sqrt() * self.units.scale[position].clone()
        return NormalMixtureLaw(probabilities, self._in_users_units(means, [position]), deviations)

    def moments(self, x: Tensor | None, log_weights: Tensor, wanted: list[int]) -> tuple[Tensor, Tensor]:
        """The means and variances (w, n) of variables that are gaps in every row."""
        z = self._evidence(x)
        probabilities = self._posterior(z, log_weights).exp()
        all_means, all_variances = [], []
        for means, variances in self._marginals(z, wanted):
            mean = (probabilities * means).sum(0)
            all_means.append(mean)
            all_variances.append((probabilities * (variances + (means - mean).square())).sum(0))
        variances = torch.stack(all_variances) * self.units.scale[wanted, None].square()
        return self._in_users_units(torch.stack(all_means), wanted), variances

    def draw(self, x: Tensor | None, log_weights: Tensor, wanted: list[int]) -> Tensor:
        """Fill in all the gaps (k, n). The wanted variables, which are gaps in every row, get unbiased gradients."""
        z = self._evidence(x)
        posterior = self._posterior(z, log_weights)
        pairs = pick(posterior.detach().exp(), uniform(posterior[0], None))
        chosen = pairs // self.laws.log_scales.shape[1]
        deviations = self.laws.deviations(chosen) * (self.laws.log_scales.flatten()[pairs] / 2).exp()
        # A free draw, less what its entries at the observed places predict, is a draw of the conditional deviation.
        drawn = of_chosen(self.laws.completed(None if z is None else z - deviations), chosen) + deviations
        if wanted and posterior.requires_grad:
            shifts = self._shifts(z, posterior, drawn[wanted].detach(), wanted)
            drawn = drawn.double().index_add(0, torch.tensor(wanted, device=drawn.device), shifts)
        drawn = self._in_users_units(drawn, slice(None))
        return drawn if x is None else torch.where(x.isnan(), drawn, x)

    def _shifts(self, z: Tensor | None, posterior: Tensor, drawn: Tensor, wanted: list[int]) -> Tensor:
        """Zeros whose derivatives say how the draws move when the pairs' probabilities do."""

        def shifts(logits: Tensor) -> Tensor:
            if not torch.is_grad_enabled():
                return torch.zeros_like(drawn, dtype=torch.float64)
            velocities = self._velocities(z, logits.detach(), drawn, wanted)
            return torch.einsum("nwp,pn->wn", velocities, logits - logits.detach())

        # The velocities cost far more than the draws, so they wait for a backward pass.
        return shifts(posterior) if is_traced() else recomputed(shifts, posterior)

    @torch.no_grad()
    def _velocities(self, z: Tensor | None, posterior: Tensor, drawn: Tensor, wanted: list[int]) -> Tensor:
        size, rows = len(self.laws.log_scales), drawn.shape[1]
        step = rows if is_traced() else max(1, _NUMBERS_AT_ONCE // (size * len(wanted) ** 2))
        turns = []
        for start in range(0, rows, step):
            some = slice(start, start + step)
            laws = self.laws.select(some)
            if start == 0 or laws is not self.laws or z is not None:
                means, covariances = laws.predictions(None if z is None else z[:, some], wanted)
                whitening = inverse_factors(torch.linalg.cholesky_ex(covariances.movedim(3, 0)).L)
            residuals = (drawn[:, some] - means).movedim(2, 0)
            logits = posterior[:, some].T.unflatten(1, (size, -1))
            turns.append(weight_velocities(logits, self.laws.log_scales.double(), whitening, residuals))
        return torch.cat(turns).detach()

    def block(self) -> GaussianBlock:
        """The first row's laws as a leaf that reads the user's units."""
        return GaussianBlock.from_laws(self.laws.of_one_row(), self.units.warps())
