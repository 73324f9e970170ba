"""Which of a core's coefficients to keep (the paper's section 4.2)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

NESTED_STRATEGIES = ("working_set", "shrink")
"""The strategies that keep a leaf's leading functions, and so need not look at those far beyond them."""

# "shrink" zeroes a coefficient whose square is below this many variances. Below 2 it would raise the expected risk.
_GARROTE = 2.0


class SparseEstimate(NamedTuple):
    """Coefficients that are means over some observations, and the variance of each mean."""

    mean: Tensor
    variance: Tensor
    observations: float

    @classmethod
    def from_sums(cls, mean: Tensor, squares: Tensor, count: float) -> SparseEstimate:
        """From Σ w ψ and Σ w² ψ², for weights that sum to 1."""
        count = max(count, 2.0)  # a variance needs two observations
        biased_variance = (squares - mean.square() / count).clamp_min(0)
        return cls(mean, biased_variance * (count / (count - 1)), count)

    def reshape(self, shape: Sequence[int]) -> SparseEstimate:
        """The same coefficients in another shape."""
        return SparseEstimate(self.mean.reshape(shape), self.variance.reshape(shape), self.observations)

    def training_risk(self, coefficients: Tensor) -> float:
        """The L2 contrast, on these observations, of the function with the given coefficients."""
        return float((coefficients * (coefficients - 2 * self.mean)).sum())

    def leave_one_out(self) -> Tensor:
        """Each coefficient's term in the leave-one-out risk, which is their sum over a pattern."""
        n = self.observations
        return self.variance * ((2 * n - 1) / (n - 1)) - self.mean.square()


def sparsify(estimate: SparseEstimate, strategy: str, patterns: Sequence[int] | None) -> tuple[Tensor, Tensor]:
    """Set the coefficients that are mostly noise to 0.

    Args:
        estimate: The coefficients of one core.
        strategy: "working_set", "threshold", "shrink" or "none".
        patterns: The nested sizes of a leaf's basis, or None at an inner node.

    Returns:
        The coefficients to use, and the risk that each one's noise adds.
    """
    kept = torch.ones_like(estimate.mean)
    if strategy == "threshold":
        kept *= _largest_coefficients(estimate)
    elif strategy in NESTED_STRATEGIES and patterns is not None and len(patterns) > 1:
        kept *= _leading_functions(estimate, strategy, patterns)
    if strategy != "shrink":
        return estimate.mean * kept, estimate.variance * kept

    shrinkage = _garrote_shrinkage(estimate, categorical=patterns is not None and len(patterns) == 1)
    kept *= shrinkage < 1
    # By Stein's lemma, a coefficient's noise counts with the slope of the rule that shrinks it.
    return estimate.mean * kept * (1 - shrinkage), estimate.variance * kept * (1 + shrinkage)


def _largest_coefficients(estimate: SparseEstimate) -> Tensor:
    """Which coefficients reach the threshold of least leave-one-out risk."""
    magnitudes, order = estimate.mean.abs().flatten().sort(descending=True)
    risks = estimate.leave_one_out().flatten()[order].cumsum(0)
    # Equal coefficients enter a pattern together.
    risks[:-1].masked_fill_(magnitudes[1:] == magnitudes[:-1], torch.inf)
    return estimate.mean.abs() >= magnitudes[risks.argmin()]


def _leading_functions(estimate: SparseEstimate, strategy: str, patterns: Sequence[int]) -> Tensor:
    """Which of a leaf's coefficients lie in the pattern of least leave-one-out risk."""
    functions = len(estimate.mean)
    device = estimate.mean.device
    if strategy == "shrink":
        # Each state gets its own pattern. Neighbouring degrees have correlated noise, so the bare risk often dips
        # by chance far out; one more variance for each coefficient guards against that.
        terms = estimate.leave_one_out() + estimate.variance
    else:
        terms = estimate.leave_one_out().sum(1, keepdim=True)
    sizes = torch.tensor([size for size in patterns if size <= functions], device=device)
    risks = terms.cumsum(0)[sizes - 1]
    return torch.arange(functions, device=device)[:, None] < sizes[risks.argmin(0)]


def _garrote_shrinkage(estimate: SparseEstimate, categorical: bool) -> Tensor:
    """The share, from 0 to 1, that the non-negative garrote takes off each coefficient."""
    shrinkage = (_GARROTE * estimate.variance / estimate.mean.square()).nan_to_num(torch.inf)
    if categorical:
        shrinkage[:, 0] = 0  # a rare category is no sign of noise
    shrinkage.view(-1)[estimate.mean.abs().argmax()] = 0  # the core must not vanish
    return shrinkage.clamp_max(1)
