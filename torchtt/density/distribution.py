"""The ``torch.distributions`` view of a density."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchtt._support.limits import require_memory
from torchtt.bases import Basis
from torchtt.bases.law import uniform
from torchtt.density.evaluator import Evaluator, in_chunks, logarithm
from torchtt.density.inputs import as_points
from torchtt.density.transport import from_uniform


class Support(NamedTuple):
    """The values that one variable can take."""

    low: float
    high: float
    discrete: bool
    has_point_masses: bool

    @classmethod
    def of(cls, *bases: Basis) -> Support:
        """The least support that holds those of a variable's bases in all components."""
        low = min(basis.support[0] for basis in bases)
        high = max(basis.support[1] for basis in bases)
        return cls(low, high, bases[0].discrete, any(basis.has_point_masses for basis in bases))

    def constraint(self) -> constraints.Constraint:
        """The support as torch states it."""
        if self.discrete:
            return constraints.integer_interval(self.low, self.high)
        if math.isinf(self.low) and math.isinf(self.high):
            return constraints.real
        return constraints.interval(self.low, self.high)


def joint_support(supports: Sequence[Support]) -> constraints.Constraint:
    """The support of an event whose variables have these supports."""
    each = [support.constraint() for support in supports]
    if all(constraint is constraints.real for constraint in each):
        return constraints.real_vector
    return constraints.independent(constraints.cat(each, dim=-1), 1)


class DensityDistribution(Distribution):
    """A distribution with event shape (d,). As in all of ``torch.distributions``, draws use the global generator.

    Args:
        evaluator: Makes an evaluator at the model's present parameters.
        supports: One for each variable.
        context: Of shape (*batch_shape, c). The evaluator reads it after the d variables.
        validate_args: Whether ``log_prob`` refuses NaN and values outside the support. Pass False to marginalise
            with NaN.
    """

    arg_constraints = {"context": constraints.real_vector}

    def __init__(
        self,
        evaluator: Callable[[], Evaluator],
        supports: Sequence[Support],
        context: Tensor,
        validate_args: bool | None = None,
    ) -> None:
        self._evaluator, self._supports, self.context = evaluator, supports, context
        self.has_rsample = not any(support.has_point_masses for support in supports)
        if not context.numel():
            self.arg_constraints = {}
        super().__init__(context.shape[:-1], torch.Size([len(supports)]), validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return joint_support(self._supports)

    def expand(self, batch_shape: Any, _instance: Any = None) -> DensityDistribution:
        context = self.context.expand(*batch_shape, self.context.shape[-1])
        return DensityDistribution(self._evaluator, self._supports, context, self._validate_args)

    def _rows(self, shape: Sequence[int], x: Tensor | None = None) -> Tensor:
        """The variables, blank by default, above the context, for an evaluator."""
        if x is None:
            x = self.context.new_full(self.event_shape, math.nan)
        parts = [part.double().expand(*shape, part.shape[-1]) for part in (x, self.context)]
        return torch.cat(parts, -1).reshape(math.prod(shape), x.shape[-1] + self.context.shape[-1]).T

    def _rows_to_draw(self, shape: Sequence[int]) -> Tensor:
        count = math.prod(shape)
        numbers = count * (len(self._supports) + self.context.shape[-1])
        require_memory(numbers, f"a sample of {count} rows", "draw it in several calls")
        return self._rows(shape)

    def _shaped(self, rows: Tensor, shape: Sequence[int]) -> Tensor:
        d = len(self._supports)
        return rows[:d].T.reshape(*shape, d).to(self.context.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        value = as_points(value, len(self._supports), self.context.device, "value")
        evaluator = self._evaluator()

        def log_value(shape: Sequence[int], x: Tensor | None = None) -> Tensor:
            rows = self._rows(shape, x)
            return in_chunks(lambda part: logarithm(evaluator.value(part)), evaluator.chunk, rows).reshape(shape)

        shape = torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        return (log_value(shape, value) - log_value(self.batch_shape)).to(self.context.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape, evaluator = (*sample_shape, *self.batch_shape), self._evaluator()
        drawn = in_chunks(lambda part: evaluator.draw(part, None), evaluator.kept_chunk, self._rows_to_draw(shape))
        return self._shaped(drawn, shape).nan_to_num()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        if not self.has_rsample:
            raise NotImplementedError("rsample needs continuous variables only; use sample")
        shape, evaluator = (*sample_shape, *self.batch_shape), self._evaluator()
        blank = self._rows_to_draw(shape)
        levels = uniform(blank[: len(self._supports)], None)
        drawn = in_chunks(lambda *parts: from_uniform(evaluator, *parts), evaluator.kept_chunk, blank, levels)
        return self._shaped(drawn, shape)

    @property
    def mean(self) -> Tensor:
        means, _ = self._evaluator().mean_and_variance(self._rows(self.batch_shape))
        return self._shaped(means, self.batch_shape)

    @property
    def variance(self) -> Tensor:
        _, variances = self._evaluator().mean_and_variance(self._rows(self.batch_shape))
        return self._shaped(variances, self.batch_shape)
