"""The distribution that a `DensityLayer` returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchtt._support.limits import require_memory
from torchtt._support.tracing import full_precision, is_traced
from torchtt.bases import Law
from torchtt.density.distribution import Support, joint_support
from torchtt.density.evaluator import require_possible
from torchtt.density.inputs import as_numbers, as_points, as_variable
from torchtt.layer.components import Components

Query = Callable[[Components, Tensor], Tensor]
"""From the densities of n rows and the rows (d, n), a result whose last axis runs over them."""


@dataclass(frozen=True)
class Source:
    """What a distribution has from its layer.

    Attributes:
        components: Reads the layer's present parameters. The function that it returns gives the densities of some
            rows, from those rows' columns of ``features``.
        before_scoring: Is shown the rows (d, n) of every ``log_prob``.
        after_scoring: Is shown the argument and the result of every ``log_prob``.
        features: What the layer made of each context, with a column for each. None without a context.
        context_shape: The shape of the batch of contexts.
        supports: Of each of the layer's d variables.
        chunk: How many rows to evaluate at once.
        dtype: That of the results.
        device: Where they are.
    """

    components: Callable[[], Callable[[Tensor | None], Components]]
    before_scoring: Callable[[Tensor], None]
    after_scoring: Callable[[Tensor, Tensor], None]
    features: Tensor | None
    context_shape: tuple[int, ...]
    supports: Sequence[Support]
    chunk: int
    dtype: torch.dtype
    device: torch.device


class LayerDistribution(Distribution):
    """One density for each context, with exact marginals and conditionals. `DensityLayer` makes it.

    The event shape is ``(d,)``, and the batch shape is that of the contexts. In every argument, NaN means "not
    observed". All results but those of `sample` and `impute` have gradients. As in all of ``torch.distributions``,
    draws use the global generator.

    Args:
        source: What the layer provides.
        batch_shape: The shape of the batch.
        variables: The layer's variables that make up an event, or None for all.
        evidence: Values of the layer's other variables, of shape (..., all variables), or None.
        validate_args: Whether `log_prob` refuses values outside the support. By default, as torch is set.

    Example:
        >>> from torchtt import DensityLayer
        >>> law = DensityLayer(3, context=5)(torch.zeros(7, 5))
        >>> tuple(law.condition({0: 1.5}).marginal([1]).sample((100,)).shape)
        (100, 7, 1)
    """

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(
        self,
        source: Source,
        batch_shape: Sequence[int],
        variables: list[int] | None = None,
        evidence: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._source, self._evidence = source, evidence
        self._is_whole = variables is None
        self._variables = list(range(len(source.supports))) if variables is None else variables
        super().__init__(torch.Size(batch_shape), torch.Size([len(self._variables)]), validate_args)

    def __repr__(self) -> str:
        return f"LayerDistribution(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"

    # The conventions of torch.distributions

    @property
    def _supports(self) -> list[Support]:
        return [self._source.supports[variable] for variable in self._variables]

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        """Whether every variable is continuous."""
        return not any(support.has_point_masses for support in self._supports)

    @property
    def support(self) -> constraints.Constraint:
        """The values that an event can take."""
        return joint_support(self._supports)

    def expand(self, batch_shape: Any, _instance: Any = None) -> LayerDistribution:
        """The same distribution, repeated to a larger batch shape.

        Args:
            batch_shape: A shape that the present one broadcasts to.
            _instance: Unused; torch's signature has it.
        """
        if torch.broadcast_shapes(self.batch_shape, batch_shape) != tuple(batch_shape):
            raise ValueError(f"cannot expand the batch shape {tuple(self.batch_shape)} to {tuple(batch_shape)}")
        variables = None if self._is_whole else self._variables
        return LayerDistribution(self._source, batch_shape, variables, self._evidence, self._validate_args)

    def log_prob(self, value: Any) -> Tensor:
        """The log-density of the observed entries.

        Args:
            value: Points of shape (..., d), which broadcast with the batch. NaN is integrated out.

        Returns:
            A tensor of the broadcast shape.

        Raises:
            ValueError: If the shapes do not fit, or validation finds a value that its variable cannot take.
        """
        points, shape = self._points(value)
        can_validate = self._validate_args and not is_traced() and not points.is_meta
        if can_validate and (problem := outside_support(points, self._supports)):
            raise ValueError(problem)
        rows = self._rows(shape, points)
        self._source.before_scoring(rows)
        log_prob = self._run(Components.log_prob, shape, rows)
        if self._evidence is not None:
            log_prob = log_prob - self._run(Components.log_prob, self.batch_shape, self._rows(self.batch_shape))
        log_prob = log_prob.to(self._source.dtype)
        self._source.after_scoring(points, log_prob)
        return log_prob

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Exact draws, made in one pass.

        Args:
            sample_shape: How many for each member of the batch.

        Returns:
            A tensor of shape (*sample_shape, *batch_shape, d).
        """
        return self._draws(sample_shape, lambda part, x: part.draw(x, self._evidence is None))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draws with unbiased gradients for all parameters, the mixing weights included, and for the context.

        Args:
            sample_shape: How many for each member of the batch.

        Returns:
            A tensor of shape (*sample_shape, *batch_shape, d).

        Raises:
            NotImplementedError: If a variable is discrete or has point masses.
        """
        if not self.has_rsample:
            raise NotImplementedError(
                "rsample needs continuous variables only; use sample, or a marginal without others"
            )
        return self._draws(sample_shape, lambda part, x: part.draw_smoothly(x, self._variables, self._evidence is None))

    def rsample_and_log_prob(self, sample_shape: Any = ()) -> tuple[Tensor, Tensor]:
        """The result of `rsample` and its `log_prob`, as zuko's flows give them.

        Args:
            sample_shape: How many for each member of the batch.
        """
        draws = self.rsample(sample_shape)
        return draws, self.log_prob(draws)

    @property
    def mean(self) -> Tensor:
        """Of each variable, with shape (*batch_shape, d). Categories count as their numbers."""
        return self._moments()[..., 0, :]

    @property
    def variance(self) -> Tensor:
        """Of each variable, with shape (*batch_shape, d)."""
        return self._moments()[..., 1, :]

    def cdf(self, value: Any) -> Tensor:
        """P(X <= value), for a distribution of one variable.

        Args:
            value: Points of shape (..., 1).
        """
        self._require_one_variable("cdf")
        points, shape = self._points(value)
        law = self.conditional(points, 0)
        return law.cdf(points.expand(*shape, 1).flatten()).view(shape).to(self._source.dtype)

    def icdf(self, value: Any) -> Tensor:
        """The inverse of `cdf`, for a distribution of one variable.

        Args:
            value: Levels between 0 and 1, which broadcast with the batch.

        Returns:
            Points of shape (..., 1).
        """
        self._require_one_variable("icdf")
        levels, shape = self._points(as_numbers(value, "value")[..., None])
        law = self.conditional(levels, 0)
        return law.quantile(levels.expand(*shape, 1).flatten()).view(*shape, 1).to(self._source.dtype)

    # What a flow cannot do

    def marginal(self, variables: Iterable[int]) -> LayerDistribution:
        """For each member of the batch, the distribution of some variables.

        Args:
            variables: Their numbers. They are renumbered from 0, and keep the order that they have here.

        Raises:
            ValueError: If there is none, or one is unknown or repeated.
        """
        listed = [as_variable(variable, len(self._variables)) for variable in variables]
        if not listed or len(set(listed)) < len(listed):
            raise ValueError(f"marginal needs at least one variable, and each only once; got {listed}")
        kept = [self._variables[variable] for variable in sorted(listed)]
        return LayerDistribution(self._source, self.batch_shape, kept, self._evidence, self._validate_args)

    def condition(self, given: Mapping[int, Any]) -> LayerDistribution:
        """For each member of the batch, the distribution of the other variables given the values of some.

        Args:
            given: By the variable's number, one value or a tensor that broadcasts with the batch. NaN integrates the
                variable out.

        Returns:
            A distribution of the remaining variables, which are renumbered from 0.

        Raises:
            ValueError: If the values have density 0, or no variable would remain.
        """
        blank = torch.full((), math.nan, dtype=torch.float64, device=self._source.device)
        values = {
            as_variable(variable, len(self._variables)): as_numbers(value, f"variable {variable}").to(blank)
            for variable, value in given.items()
        }
        kept = [variable for place, variable in enumerate(self._variables) if place not in values]
        if not kept:
            raise ValueError("condition must leave at least one variable; use log_prob for a full row")
        columns = torch.broadcast_tensors(*(values.get(place, blank) for place in range(len(self._variables))))
        points, shape = self._points(torch.stack(columns, -1))
        rows = self._possible(shape, self._rows(shape, points))
        return LayerDistribution(self._source, shape, kept, rows.T.reshape(*shape, len(rows)), self._validate_args)

    def conditional(self, x: Any, variable: int) -> Law:
        """The law of one variable given each row's context and its other observed values.

        Args:
            x: Points of shape (..., d), which broadcast with the batch.
            variable: The variable's number. Its own values in x are ignored.

        Returns:
            A law with ``prob``, ``cdf``, ``quantile``, ``mean`` and ``sample``. Each gives one float64 value for each
            row of the flattened batch.
        """
        shape, rows, own = self._without(x, variable)
        if not rows.shape[1]:
            raise ValueError("conditional needs at least one row")
        with full_precision(rows.device):
            return self._source.components()(self._features(self._context_numbers(shape))).law(rows, own)

    def quantile(self, x: Any, variable: int, levels: Any) -> Tensor:
        """Quantiles of one variable given each row's context and its other observed values.

        Args:
            x: Points of shape (..., d), which broadcast with the batch. A row of NaN gives the marginal quantiles.
            variable: The variable's number. Its own values in x are ignored.
            levels: Numbers between 0 and 1.

        Returns:
            A tensor of shape (..., *levels.shape).
        """
        shape, rows, own = self._without(x, variable)
        levels = as_numbers(levels, "levels").double()

        def quantiles(part: Components, some: Tensor) -> Tensor:
            law = part.law(some, own)
            return torch.stack([law.quantile(level) for level in levels.flatten()]).view(*levels.shape, -1)

        return self._run(quantiles, shape, rows).to(self._source.dtype)

    @torch.no_grad()
    def impute(self, x: Any) -> Tensor:
        """A copy of x whose NaNs are drawn from their joint law given the context and the rest of their row.

        Args:
            x: Points of shape (..., d), which broadcast with the batch.
        """
        points, shape = self._points(x)
        rows = self._possible(shape, self._rows(shape, points))
        drawn = self._events(self._run(lambda part, some: part.draw(some, is_blank=False), shape, rows))
        return drawn.to(torch.promote_types(points.dtype, self._source.dtype))

    # From shapes to rows and back

    def _points(self, value: Any) -> tuple[Tensor, Sequence[int]]:
        """Checked points, and the shape that they and the batch broadcast to."""
        points = as_points(value, len(self._variables), self._source.device)
        try:
            return points, torch.broadcast_shapes(points.shape[:-1], self.batch_shape)
        except RuntimeError:
            raise ValueError(
                f"points of shape {tuple(points.shape)} do not broadcast with the batch shape "
                f"{tuple(self.batch_shape)}; pass one row for each context"
            ) from None

    def _rows(self, shape: Sequence[int], points: Tensor | None = None) -> Tensor:
        """All the layer's variables, of shape (d, n): the evidence, any points, and NaN elsewhere."""
        width = len(self._source.supports)
        if points is not None and self._is_whole:
            return points.double().expand(*shape, width).reshape(-1, width).T
        rows = self._evidence
        if rows is None:
            rows = torch.full((width,), math.nan, dtype=torch.float64, device=self._source.device)
        rows = rows.expand(*shape, width)
        if points is not None:
            places = torch.tensor(self._variables, device=rows.device)
            rows = rows.index_copy(-1, places, points.double().expand(*shape, -1))
        return rows.reshape(-1, width).T

    def _events(self, values: Tensor) -> Tensor:
        """This distribution's variables, out of a last axis with all the layer's."""
        return values if self._is_whole else values[..., self._variables]

    def _context_numbers(self, shape: Sequence[int]) -> Tensor | None:
        """The number of each row's context. None if the rows are the contexts themselves, or there is no context."""
        features, context_shape = self._source.features, self._source.context_shape
        if features is None or (len(shape) == len(context_shape) and tuple(shape) == context_shape):
            return None
        return torch.arange(features.shape[1], device=features.device).view(context_shape).expand(shape).flatten()

    def _features(self, numbers: Tensor | None) -> Tensor | None:
        features = self._source.features
        return features if features is None or numbers is None else features.index_select(1, numbers)

    def _run(self, query: Query, shape: Sequence[int], rows: Tensor) -> Tensor:
        """A query's result for all rows, with the given shape in front of its own axes."""
        features, numbers, chunk = self._source.features, self._context_numbers(shape), self._source.chunk
        with full_precision(rows.device):
            components = self._source.components()
            # A traced graph must serve any number of rows.
            if is_traced() or 0 < rows.shape[1] <= chunk:
                result = query(components(self._features(numbers)), rows)
            elif rows.shape[1] == 0:
                # One blank row gives the result its other axes.
                blank = None if features is None else features.new_zeros(len(features), 1)
                result = query(components(blank), rows.new_full((len(rows), 1), math.nan))[..., :0]
            else:
                if numbers is None:
                    numbers = torch.arange(rows.shape[1], device=rows.device)
                pieces = zip(numbers.split(chunk), rows.split(chunk, 1), strict=True)
                result = torch.cat([query(components(self._features(some)), part) for some, part in pieces], -1)
        return result.movedim(-1, 0).reshape((*shape, *result.shape[:-1]))

    def _draws(self, sample_shape: Sequence[int], query: Query) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        if not is_traced():
            numbers = math.prod(shape) * len(self._source.supports)
            require_memory(numbers, f"a sample of shape {shape}", "draw it in several calls")
        return self._events(self._run(query, shape, self._rows(shape))).to(self._source.dtype)

    def _moments(self) -> Tensor:
        def moments(part: Components, x: Tensor) -> Tensor:
            return part.moments(x, self._variables, self._evidence is None)

        return self._events(self._run(moments, self.batch_shape, self._rows(self.batch_shape))).to(self._source.dtype)

    def _without(self, x: Any, variable: int) -> tuple[Sequence[int], Tensor, int]:
        """The shape of the batch, its rows with one variable hidden, and the layer's number for that variable."""
        own = self._variables[as_variable(variable, len(self._variables))]
        points, shape = self._points(x)
        rows = self._rows(shape, points).index_fill(0, torch.tensor([own], device=points.device), math.nan)
        return shape, self._possible(shape, rows), own

    # Checks

    def _possible(self, shape: Sequence[int], rows: Tensor) -> Tensor:
        """The rows, once it is known that they can be conditioned on."""
        if not is_traced():
            with torch.no_grad():
                log_prob = self._run(Components.log_prob, shape, rows).flatten()
            require_possible((torch.ones_like(log_prob), log_prob), rows)
        return rows

    def _require_one_variable(self, method: str) -> None:
        if len(self._variables) > 1:
            raise NotImplementedError(
                f"{method} needs a distribution of one variable; use marginal([variable]).{method}, "
                "or layer.density(context).cdf for several at once"
            )


def outside_support(points: Tensor, supports: Sequence[Support]) -> str | None:
    """A sentence on the first value among points (..., d) that its variable cannot take, or None. NaN passes."""
    limited = [place for place, support in enumerate(supports) if support.discrete or math.isfinite(support.low)]
    if not limited:
        return None
    values = points.detach()[..., limited].double().reshape(-1, len(limited))
    bounds = [(supports[place].low, supports[place].high, supports[place].discrete) for place in limited]
    low, high, discrete = values.new_tensor(bounds).T
    outside = (values < low) | (values > high) | (discrete * values.frac() > 0)
    if not outside.any():
        return None
    row, column = outside.nonzero()[0].tolist()
    return (
        f"variable {limited[column]} has the value {values[row, column]:g}, outside its support "
        f"{supports[limited[column]].constraint()}; use NaN for an unknown value, or a larger basis"
    )
