"""A batch of densities as evaluators meet it: flat, a chunk at a time, and with rows along the last axis."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt._support.tracing import full_precision
from torchtt.density.evaluator import Evaluator
from torchtt.density.support import Support
from torchtt.leaves.restricted import Allowed


class BatchSource(ABC):
    """What a distribution keeps of the module that made it. No later change of the module reaches it.

    Attributes:
        supports: Of each of the d variables.
        context_shape: The shape of the batch of contexts, or None if there are none.
        dtype: That of the results.
        device: Where they are.
        chunk: How many rows to evaluate at once.
        allows_nan: Whether validation lets NaN pass.
        is_normalised: Whether `Evaluator.log_density` needs no division by a mass.
    """

    supports: Sequence[Support]
    context_shape: tuple[int, ...] | None
    dtype: torch.dtype
    device: torch.device
    chunk: int
    allows_nan = False
    is_normalised = True

    @abstractmethod
    def evaluator(self, contexts: Tensor | None) -> Evaluator:
        """The densities of some rows, from the numbers of their contexts. None stands for all contexts in order.

        For no contexts at all it serves one row.
        """

    def log_density(self, evaluator: Evaluator, x: Tensor) -> Tensor:
        """`Evaluator.log_density`, in a way that hooks on the module's nodes and leaves can watch."""
        return evaluator.log_density(x)

    def before_data(self, x: Tensor, given: Tensor) -> None:  # noqa: B027
        """Hear of rows (d, n) that the caller is about to evaluate, and of the tensor that they came from."""

    def after_data(self, x: Tensor, contexts: Tensor | None) -> None:  # noqa: B027
        """Hear of those rows again, with the numbers of their contexts."""

    def after_scoring(self, points: Tensor, log_prob: Tensor) -> None:  # noqa: B027
        """Hear of the argument and the result of a ``log_prob``."""

    def after_drawing(self, draws: Tensor) -> None:  # noqa: B027
        """Hear of the draws that the caller is given."""


@dataclass(frozen=True)
class DensityBatch:
    """The densities of the B members of a batch.

    Attributes:
        source: Their model.
        shape: The shape of the batch.
        contexts: The number of each member's context, or None if the members are the contexts, or there are none.
        evidence: The values (d, B) that each member is conditioned on, with NaN elsewhere, or None.
        allowed: By variable, the values that each member is restricted to.
    """

    source: BatchSource
    shape: tuple[int, ...]
    contexts: Tensor | None
    evidence: Tensor | None
    allowed: Mapping[int, Allowed]

    @classmethod
    def of(cls, source: BatchSource) -> DensityBatch:
        """One member for each context."""
        return cls(source, source.context_shape or (), None, None, {})

    @property
    def size(self) -> int:
        """The number B of members."""
        return math.prod(self.shape)

    def select(self, members: Tensor, shape: Sequence[int] | None = None) -> DensityBatch:
        """Some of the members, by their numbers, as a flat batch or in a shape."""
        contexts = self.contexts
        if self.source.context_shape is not None:
            contexts = members if contexts is None else contexts[members]
        evidence = None if self.evidence is None else self.evidence[:, members]
        allowed = {variable: values.of_rows(members) for variable, values in self.allowed.items()}
        return DensityBatch(self.source, tuple(members.shape if shape is None else shape), contexts, evidence, allowed)

    def expand(self, shape: Sequence[int]) -> DensityBatch:
        """The members, repeated to a shape that the present one broadcasts to."""
        if tuple(shape) == self.shape:
            return self
        if self.source.context_shape is None and self.evidence is None and not self.allowed:
            return DensityBatch(self.source, tuple(shape), None, None, {})
        return self.select(self.members().view(self.shape).expand(tuple(shape)).flatten(), shape)

    def members(self) -> Tensor:
        """The numbers of all members."""
        return torch.arange(self.size, device=self.source.device)

    def rows(self) -> Tensor:
        """The evidence, as float64 rows (d, B) with NaN for all other variables."""
        if self.evidence is not None:
            return self.evidence
        shape = (len(self.source.supports), self.size)
        return torch.full(shape, math.nan, dtype=torch.float64, device=self.source.device)

    def evaluator(self) -> Evaluator:
        """The densities of all members at once."""
        evaluator = self.source.evaluator(self.contexts)
        return evaluator.within(self.allowed) if self.allowed else evaluator

    def run(self, query: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """Call ``query(evaluator, *arguments)`` on chunks of the members, which run along every last axis."""
        with full_precision(self.source.device):
            # A compiled graph must serve any number of rows.
            if torch.compiler.is_compiling() or 0 < self.size <= self.source.chunk:
                return query(self.evaluator(), *arguments)
            if self.size == 0:
                # One row gives the result its other axes, and every parameter a gradient.
                fillers = [argument.new_full((*argument.shape[:-1], 1), math.nan) for argument in arguments]
                return query(self.source.evaluator(self.contexts), *fillers)[..., :0]
            chunks = zip(*(part.split(self.source.chunk, -1) for part in (self.members(), *arguments)), strict=True)
            return torch.cat([query(self.select(members).evaluator(), *parts) for members, *parts in chunks], -1)

    def log_density(self, x: Tensor) -> Tensor:
        """Of rows (d, B), up to the constant `log_mass`."""
        return self.run(lambda evaluator, rows: evaluator.log_density(rows), x)

    def log_mass(self) -> Tensor | None:
        """What `log_density` must be divided by, with shape (B,), or None if that is 1."""
        if self.evidence is None and not self.allowed and self.source.is_normalised:
            return None
        return self.log_density(self.rows())

    def shaped(self, values: Tensor) -> Tensor:
        """Results (..., B) with the batch's axes first."""
        return values.movedim(-1, 0).reshape((*self.shape, *values.shape[:-1]))
