"""A Gaussian block as a distribution holds it: its components may differ from row to row."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torchtt._support.recompute import recomputed
from torchtt._support.tracing import can_read_values, is_traced
from torchtt.bases.features import DenseFeatures
from torchtt.bases.law import TINY, Law, pick, uniform
from torchtt.bases.warp import Warps
from torchtt.leaves.functions import BoundLeaf
from torchtt.leaves.normal.by_row import RowLaws, of_chosen, relative_exp
from torchtt.leaves.normal.laws import inverse_factors
from torchtt.leaves.normal.line import NormalMixtureLaw
from torchtt.leaves.normal.pathwise import weight_velocities

REACH = 1e9
"""Up to here, the squares of scores stay finite in float32. Only absurd values lie beyond."""
# Variances are read off the covariances of this many variables at a time.
_VARIABLES_AT_ONCE = 16
# The gradient of draws needs a matrix for each row and component, so rows take turns of about this many numbers.
_NUMBERS_AT_ONCE = 2**21
# A warp that is straight for this many standard deviations leaves a normal distribution normal, to rounding.
_STRAIGHT_REACH = 8


class NormalComponents(BoundLeaf):
    """N densities of k variables, each of which is a scale mixture of normal distributions of their scores.

    Args:
        columns: The model's variables.
        laws: The distributions of the scores.
        warps: The maps from values to scores, or None if the values are the scores.
        key: The `fold_key`.
    """

    def __init__(self, columns: list[int], laws: RowLaws, warps: Warps | None, key: Hashable = None) -> None:
        self.columns, self.laws, self.warps, self._key = columns, laws, warps, key

    @property
    def size(self) -> int:
        return len(self.laws.log_scales)

    @property
    def fold_key(self) -> Hashable:
        return self._key

    def of_rows(self, rows: Tensor) -> Self:
        return type(self)(self.columns, self.laws.select(rows), self.warps, self._key)

    def as_normal_mixture(self) -> Self:
        return self

    # Scores

    def evidence(self, x: Tensor | None) -> Tensor | None:
        """The scores of rows (k, n), or None if they are known to show nothing."""
        if x is None or _is_blank(x):
            return None
        return self.scores(x)

    def scores(self, x: Tensor) -> Tensor:
        """Of rows (k, n), with NaN kept."""
        return _scores(x, self.warps)[0]

    def warps_of(self, positions: list[int]) -> Warps | None:
        """The warps of some of the variables."""
        return None if self.warps is None else self.warps.select(positions)

    def _values(self, z: Tensor) -> Tensor:
        return z.double() if self.warps is None else self.warps.inverse(z.double())

    # Densities

    def features(self, x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        if _is_blank(x):
            return DenseFeatures(x.new_ones(self.size, x.shape[1], dtype=dtype))
        return self.features_together([self], x[None], dtype).first()

    @classmethod
    def features_together(cls, leaves: Sequence[Self], x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        # In a training step even blank rows must give every parameter a gradient, or DDP would wait for it.
        if not torch.is_grad_enabled() and _is_blank(x):
            return DenseFeatures(x.new_ones(len(leaves), leaves[0].size, x.shape[2], dtype=dtype))
        z, log_slopes = _scores(x.flatten(0, 1), _joined([leaf.warps for leaf in leaves]))
        group = [leaf.laws for leaf in leaves]
        values, peak = relative_exp(group[0].log_densities(group, z.view(x.shape)), 1)
        log_scale = peak.double() if log_slopes is None else peak + log_slopes.view(x.shape).sum(1)
        return DenseFeatures(values.to(dtype), log_scale.masked_fill(x.isinf().any(1), -math.inf))

    def log_posterior(self, coefficients: Tensor, z: Tensor | None) -> Tensor:
        """The log-probabilities (N S, n) of all pairs of a component and a scale, from prior weights (N, n)."""
        terms = self.laws.log_weights[:, :, None] if z is None else self.laws.terms(z)
        return (coefficients.clamp_min(TINY).log()[:, None] + terms).flatten(0, 1).log_softmax(0)

    def scale_probabilities(self, z: Tensor | None) -> Tensor:
        """The probabilities (N, S, n) of each component's scales, given the observed entries."""
        return (self.laws.log_weights[:, :, None] if z is None else self.laws.terms(z)).double().softmax(1)

    # One variable

    def _marginals(self, z: Tensor | None, positions: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
        """For each variable, the mean and the variance (N S, n) of its score under each pair."""
        scales = self.laws.log_scales.double().exp()[:, :, None]
        for start in range(0, len(positions), _VARIABLES_AT_ONCE):
            means, covariances = self.laws.predictions(z, positions[start : start + _VARIABLES_AT_ONCE])
            for place in range(means.shape[1]):
                variances = scales * covariances[:, None, place, place]
                yield means[:, place].repeat_interleave(scales.shape[1], 0), variances.flatten(0, 1)

    def _line_laws(self, coefficients: Tensor, z: Tensor | None, positions: list[int]) -> Iterator[Law]:
        probabilities = self.log_posterior(coefficients, z).exp()
        for position, (means, variances) in zip(positions, self._marginals(z, positions), strict=True):
            means, deviations = means.expand_as(probabilities), variances.sqrt().expand_as(probabilities)
            yield NormalMixtureLaw(probabilities, means, deviations, self.warps_of([position]))

    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        hidden = x.index_fill(0, torch.tensor([position], device=x.device), math.nan)
        (law,) = self._line_laws(matrix @ weights, self.evidence(hidden), [position])
        return law

    def mean_and_variance(
        self, matrix: Tensor, weights: Tensor, x: Tensor | None, positions: list[int]
    ) -> tuple[Tensor, Tensor]:
        z = self.evidence(x)
        if self.warps is not None:
            laws = list(self._line_laws(matrix @ weights, z, positions))
            return torch.stack([law.mean() for law in laws]), torch.stack([law.variance() for law in laws])
        probabilities = self.log_posterior(matrix @ weights, z).exp()
        all_means, all_variances = [], []
        for means, variances in self._marginals(z, positions):
            mean = (probabilities * means).sum(0)
            all_means.append(mean)
            all_variances.append((probabilities * (variances + (means - mean).square())).sum(0))
        return torch.stack(all_means), torch.stack(all_variances)

    def as_normal(self, x: Tensor, positions: list[int]) -> tuple[Tensor, Tensor] | None:
        """The means (n, w) and covariances (n, w, w) of variables that every row lacks, if they are jointly normal."""
        if self.laws.log_scales.numel() > 1:
            return None
        means, covariances = self.laws.predictions(self.evidence(x), positions)
        means, covariances = means[0].double(), covariances[0] * self.laws.log_scales.double().exp()
        if (warps := self.warps_of(positions)) is not None:
            reach = _STRAIGHT_REACH * covariances.diagonal().T.sqrt()
            if not warps.straight(means - reach, means + reach).all():
                return None
            slopes = (warps.inverse(means + reach) - warps.inverse(means)) / reach
            means, covariances = warps.inverse(means), covariances * slopes * slopes[:, None]
        return means.T.expand(x.shape[1], -1), covariances.movedim(2, 0).expand(x.shape[1], -1, -1)

    # Draws

    def _draw_scores(
        self, chosen: Tensor, scale: Tensor, z: Tensor | None, generator: torch.Generator | None
    ) -> Tensor:
        """Complete scores (k, n), from each row's component and scale."""
        deviations = self.laws.deviations(chosen, generator) * (self.laws.log_scales[chosen, scale] / 2).exp()
        # A free draw, less what its entries at the observed places predict, is a draw of the conditional deviation.
        return of_chosen(self.laws.completed(None if z is None else z - deviations), chosen) + deviations

    def draw(self, functions: Tensor, x: Tensor, generator: torch.Generator | None) -> Tensor:
        z = self.evidence(x)
        scale = pick(of_chosen(self.scale_probabilities(z), functions), uniform(x[0], generator))
        return torch.where(x.isnan(), self._values(self._draw_scores(functions, scale, z, generator)), x)

    def rsample(self, matrix: Tensor, weights: Tensor, x: Tensor, positions: list[int]) -> Tensor:
        z = self.evidence(x)
        posterior = self.log_posterior(matrix @ weights, z)
        pairs = pick(posterior.detach().exp(), uniform(x[0], None))
        scales = self.laws.log_scales.shape[1]
        drawn = self._draw_scores(pairs // scales, pairs % scales, z, None).double()
        places = torch.tensor(positions, device=x.device)
        if posterior.requires_grad:
            drawn = drawn.index_add(0, places, self._shifts(z, posterior, drawn[positions].detach(), positions))
        return x.index_copy(0, places, self._values(drawn).index_select(0, places))

    def _shifts(self, z: Tensor | None, posterior: Tensor, drawn: Tensor, positions: list[int]) -> Tensor:
        """Zeros whose derivatives say how the draws move when the pairs' probabilities do."""

        def shifts(logits: Tensor) -> Tensor:
            if not torch.is_grad_enabled():
                return torch.zeros_like(drawn)
            velocities = self._velocities(z, logits.detach(), drawn, positions)
            return torch.einsum("nwp,pn->wn", velocities, logits - logits.detach())

        # The velocities cost far more than the draws, so they wait for a backward pass.
        return shifts(posterior) if is_traced() else recomputed(shifts, posterior)

    @torch.no_grad()
    def _velocities(self, z: Tensor | None, posterior: Tensor, drawn: Tensor, positions: list[int]) -> Tensor:
        rows = drawn.shape[1]
        step = rows if is_traced() else max(1, _NUMBERS_AT_ONCE // (self.size * len(positions) ** 2))
        turns = []
        for start in range(0, rows, step):
            some = slice(start, start + step)
            laws = self.laws.select(some)
            if start == 0 or laws is not self.laws or z is not None:
                means, covariances = laws.predictions(None if z is None else z[:, some], positions)
                whitening = inverse_factors(torch.linalg.cholesky_ex(covariances.movedim(3, 0)).L)
            residuals = (drawn[:, some] - means).movedim(2, 0)
            logits = posterior[:, some].T.unflatten(1, (self.size, -1))
            turns.append(weight_velocities(logits, self.laws.log_scales.double(), whitening, residuals))
        return torch.cat(turns).detach()


def _is_blank(x: Tensor) -> bool:
    return can_read_values(x) and bool(x.isnan().all())


def _scores(x: Tensor, warps: Warps | None) -> tuple[Tensor, Tensor | None]:
    """The scores of rows (k, n), with NaN kept, and the logs of the warps' slopes at the other entries."""
    if warps is None:
        return x.clamp(-REACH, REACH), None
    missing = x.isnan()
    scores, log_slopes = warps.forward(x.nan_to_num(0.0))
    return scores.clamp(-REACH, REACH).masked_fill(missing, math.nan), log_slopes.masked_fill(missing, 0)


def _joined(tables: Sequence[Warps | None]) -> Warps | None:
    """The warps of several blocks, which all have none or equally many knots, as those of one."""
    present = [warps for warps in tables if warps is not None]
    if len(present) <= 1:
        return tables[0]
    return Warps(torch.cat([warps.knots for warps in present]), torch.cat([warps.scores for warps in present]))
