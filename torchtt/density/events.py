"""The variables of a batch that make up a distribution's events, and the way between points and rows."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal
from torch.nn.functional import pad

from torchtt._support.tracing import can_read_values, full_precision
from torchtt.density.batch import DensityBatch
from torchtt.density.evaluator import Evaluator


class Events:
    """Some of a batch's variables. The others are given by its evidence, or integrated out.

    Points have shape (..., w), and rows are float64 and of shape (d, n). It serves as a side of a divergence.

    Args:
        batch: The densities.
        variables: The w variables, in increasing order.
    """

    def __init__(self, batch: DensityBatch, variables: list[int]) -> None:
        self.batch, self.variables, self.shape = batch, variables, batch.shape
        self._is_whole = len(variables) == len(batch.source.supports)
        supports = batch.source.supports
        self.supports = supports if self._is_whole else [supports[variable] for variable in variables]

    def broadcast(self, what: str, *shapes: Sequence[int]) -> tuple[int, ...]:
        """The shape that some others and the batch's broadcast to."""
        if len(shapes) == 1 and tuple(shapes[0]) == self.shape:
            return self.shape
        try:
            return tuple(torch.broadcast_shapes(self.shape, *shapes))
        except RuntimeError:
            listed = ", ".join(str(tuple(shape)) for shape in shapes)
            raise ValueError(
                f"{what} with the leading shape {listed} do not broadcast with the batch shape {self.shape}; "
                "pass one row for each context"
            ) from None

    def with_points(self, points: Tensor) -> tuple[DensityBatch, Tensor]:
        """A batch with a member for each point, and its rows: the points, any evidence, and NaN elsewhere."""
        batch = self.batch.expand(self.broadcast("points", points.shape[:-1]))
        values = points.double().expand(*batch.shape, -1).reshape(-1, len(self.variables)).T
        if self._is_whole:
            return batch, values
        return batch, batch.rows().index_copy(0, torch.tensor(self.variables, device=values.device), values)

    def as_points(self, batch: DensityBatch, x: Tensor) -> Tensor:
        """The inverse of `with_points`."""
        return batch.shaped(x if self._is_whole else x[self.variables])

    def log_prob_of_rows(self, batch: DensityBatch, x: Tensor, is_watched: bool = False) -> Tensor:
        """The normalised log-densities of the result of `with_points`, in the shape of its batch."""
        log_values = (
            batch.run(batch.source.log_density, x) if is_watched and not batch.allowed else batch.log_density(x)
        )
        log_mass = self.batch.log_mass()
        return batch.shaped(log_values) if log_mass is None else batch.shaped(log_values) - self.batch.shaped(log_mass)

    def log_prob(self, x: Tensor) -> Tensor:
        return self.log_prob_of_rows(*self.with_points(x))

    def moments(self) -> Tensor:
        """The means and the variances, of shape (*batch shape, 2, w)."""

        def query(evaluator: Evaluator, x: Tensor) -> Tensor:
            return torch.stack(evaluator.mean_and_variance(x, self.variables))

        return self.batch.shaped(self.batch.run(query, self.batch.rows()))

    @torch.no_grad()
    def draw(self, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
        batch = self.batch.expand(shape)
        return self.as_points(batch, batch.run(lambda evaluator, x: evaluator.draw(x, generator), batch.rows()))

    def conditionals(self, x: Tensor, count: int) -> Tensor:
        supports = self.batch.source.supports
        discrete = [variable for variable in self.variables if supports[variable].discrete]
        counts = [supports[variable].count for variable in discrete]

        def query(evaluator: Evaluator, rows: Tensor) -> Tensor:
            tables = evaluator.conditionals(rows, discrete, counts)
            return torch.stack([pad(table, (0, 0, 0, count - len(table))) for table in tables])

        batch, rows = self.with_points(x)
        return batch.shaped(batch.run(query, rows))

    def as_normal(self) -> MultivariateNormal | None:
        rows = self.batch.rows()
        if self.batch.allowed or not self.batch.size or not can_read_values(rows):
            return None
        with full_precision(rows.device):
            found = self.batch.evaluator().as_normal(rows, self.variables)
        if found is None:
            return None
        means, covariances = (part.reshape(*self.shape, *part.shape[1:]) for part in found)
        return MultivariateNormal(means, scale_tril=torch.linalg.cholesky(covariances))
