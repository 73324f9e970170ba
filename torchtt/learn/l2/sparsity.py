"""Which of a core's coefficients to keep (the paper's section 4.2)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# "shrink" zeroes a coefficient below this many variances, and shrinks the others.
_GARROTE = 2.0


class Estimate(NamedTuple):
    """Coefficients that are means over some observations, and the variance of each mean."""

    mean: Tensor
    variance: Tensor
    observations: float

    @classmethod
    def from_sums(cls, mean: Tensor, squares: Tensor, count: float) -> Estimate:
        """From Σ w ψ and Σ w² ψ², for weights that sum to 1."""
        count = max(count, 2.0)
        return cls(mean, (squares - mean.square() / count).clamp_min(0) * (count / (count - 1)), count)

    def leave_one_out(self) -> Tensor:
        """Each coefficient's term in the leave-one-out risk, which is their sum over a pattern."""
        return self.variance * ((2 * self.observations - 1) / (self.observations - 1)) - self.mean.square()


def sparsify(estimate: Estimate, strategy: str, patterns: Sequence[int] | None) -> tuple[Tensor, Tensor]:
    """The coefficients to use, and the risk that each one's noise adds.

    ``patterns`` are a leaf's nested sizes, and None at an inner node.
    """
    mean, variance, _ = estimate
    kept = torch.ones_like(mean)
    if strategy == "threshold":
        sizes, order = mean.abs().flatten().sort(descending=True)
        risks = estimate.leave_one_out().flatten()[order].cumsum(0)
        # Equal coefficients enter a pattern together.
        risks[:-1].masked_fill_(sizes[1:] == sizes[:-1], torch.inf)
        kept = kept * (mean.abs() >= sizes[risks.argmin()])
    elif strategy != "none" and patterns is not None and len(patterns) > 1:
        terms = estimate.leave_one_out()
        ends = torch.tensor([size for size in patterns if size <= len(mean)], device=mean.device)
        # Neighbouring degrees have correlated noise, so the bare risk often dips by chance far out.
        risks = (terms + variance if strategy == "shrink" else terms.sum(1, keepdim=True)).cumsum(0)[ends - 1]
        kept = kept * (torch.arange(len(mean), device=mean.device)[:, None] < ends[risks.argmin(0)])
    if strategy != "shrink":
        return mean * kept, variance * kept
    # The non-negative garrote. By Stein's lemma a coefficient's noise counts with the slope of its rule.
    ratio = (_GARROTE * variance / mean.square()).nan_to_num(torch.inf)
    if patterns is not None and len(patterns) == 1:
        ratio[:, 0] = 0  # a rare category is no sign of noise
    ratio.view(-1)[mean.abs().argmax()] = 0
    kept = kept * (ratio < 1)
    ratio = ratio.clamp_max(1)
    return mean * kept * (1 - ratio), variance * kept * (1 + ratio)
