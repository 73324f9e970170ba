"""Rows as a block sees them, and the two steps of EM on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchtt.bases.warp import Warps
from torchtt.leaves.normal.atoms import Atoms, outcome_log_probabilities
from torchtt.leaves.normal.gaps import Conditioned
from torchtt.leaves.normal.laws import Laws, scaled_exp
from torchtt.leaves.normal.patterns import Patterns
from torchtt.leaves.normal.statistics import LEAST_SHARE, Shrinkage, Statistics

# Exactly collinear variables keep this much variance. It is far above rounding, even where gaps make terms cancel.
_LEAST_VARIANCE = 1e-9
_ROWS_FOR_A_FLOOR = 8192


@dataclass(frozen=True)
class ScoredRows:
    """What a block needs of n rows, whatever its laws are.

    Attributes:
        scores: Shape (k, n), with NaN at gaps and at atoms.
        log_jacobian: Of the warps at the other entries, with shape (n,).
        outcomes: Flags of shape (C, n) for discrete outcomes, such as atoms. C may be 0.
    """

    scores: Tensor
    log_jacobian: Tensor
    outcomes: Tensor

    @classmethod
    def of(cls, x: Tensor, warps: Warps, atoms: Atoms) -> ScoredRows:
        """From float64 rows of shape (k, n)."""
        outcomes = x[:0].isnan()
        if len(atoms):
            x, outcomes = atoms.separate(x)
        missing = x.isnan()
        scores, log_slopes = warps.forward(x.nan_to_num(0.0))
        return cls(torch.where(missing, math.nan, scores), torch.where(missing, 0, log_slopes).sum(0), outcomes)

    @cached_property
    def patterns(self) -> Patterns:
        """The rows grouped by their gaps."""
        return Patterns.of(self.scores.isnan())


@dataclass(frozen=True)
class Parameters:
    """Everything that differs between a block's N functions.

    Attributes:
        laws: Those of the scores.
        log_outcomes: The log-probabilities of the discrete outcomes, of shape (N, C).
    """

    laws: Laws
    log_outcomes: Tensor

    @classmethod
    def fitted(
        cls, sums: Sequence[Tensor], count: float, shrinkage: Shrinkage, floor: Tensor, owners: Tensor
    ) -> Parameters:
        """The maximisation step.

        Args:
            sums: Those of `Expectation.sums`, added over batches.
            count: The number of rows that a total weight of 1 stands for.
            shrinkage: The pull on the covariances.
            floor: The least variance of each variable's score.
            owners: The variable of each outcome.
        """
        *statistics, outcomes = sums
        if outcomes.numel():
            outcomes = outcome_log_probabilities(outcomes * count, owners)
        return cls(Statistics(*statistics).laws(count, shrinkage, floor), outcomes)


class Expectation:
    """A block's functions at some rows.

    Attributes:
        given: The laws given the rows.
        log_values: The log-densities (N, n), without the Jacobian that all the functions share.
    """

    def __init__(self, parameters: Parameters, rows: ScoredRows, dtype: torch.dtype) -> None:
        self._outcomes = rows.outcomes.to(dtype)
        self.given = Conditioned(parameters.laws, rows.scores, rows.patterns, dtype)
        self.log_values = self.given.log_densities()
        if len(self._outcomes):
            self.log_values = self.log_values.addmm(parameters.log_outcomes.to(dtype), self._outcomes)

    def scaled_values(self) -> tuple[Tensor, Tensor]:
        """The densities (N, n) with each row's largest scaled to 1, and the logs (n,) of the scales."""
        return scaled_exp(self.log_values)

    def sums(self, responsibilities: Tensor, least: float = LEAST_SHARE) -> list[Tensor]:
        """The fields of `Statistics` and then the outcomes' counts. The arguments are those of its `gather`."""
        outcomes = responsibilities @ self._outcomes.to(responsibilities).T
        return [*Statistics.gather(self.given, responsibilities, least), outcomes.double()]


def variance_floor(scores: Tensor) -> Tensor:
    """For each variable of a sample (k, n), a variance that keeps a law from sitting on one repeated value.

    It comes from the usual step between neighbouring values, and vanishes as the values stop repeating.
    """
    steps = scores[:, :_ROWS_FOR_A_FLOOR].sort(1).values.diff()
    if not steps.shape[1]:
        return scores.new_ones(len(scores))
    repeated = (steps == 0).sum(1) / (~steps.isnan()).sum(1).clamp_min(1)
    usual_steps = steps.masked_fill(steps == 0, math.nan).nanmedian(1).values
    return (repeated * usual_steps.square() / 4).nan_to_num(1.0).clamp_min(_LEAST_VARIANCE)
