"""The queries that every density answers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchtt._support.limits import require_memory
from torchtt.bases import Basis, Law
from torchtt.bases.base import whole_number
from torchtt.density import overlap
from torchtt.density.distribution import DensityDistribution
from torchtt.density.evaluator import Evaluator, Scaled, in_chunks, logarithm, require_possible
from torchtt.density.inputs import Seed, as_generator, as_numbers, as_points, as_variable
from torchtt.density.transport import from_uniform, to_uniform
from torchtt.tree import DimensionTree

_MANY_ROWS = 2048


class Density(nn.Module, ABC):
    """A function g of d variables that stands for a probability distribution.

    Points have shape ``(..., d)``, and NaN means "not observed". Results are tensors of the model's dtype.
    A signed model's g may dip below 0 and its mass may differ from 1: ``prob`` and ``marginal`` keep g as it is,
    and the other queries divide by the mass.
    """

    tree: DimensionTree
    bases: tuple[Basis, ...]
    """One a variable; the variables of a block share theirs."""
    nonnegative: bool
    history: tuple[Any, ...] = ()
    """The steps of the fit that made this model; see :class:`torchtt.learn.Record`."""
    diagnostics: Mapping[str, float] = {}
    """After an L2 fit: the ``mass``, and the ``nonpositive_share`` of held-out rows at which g <= 0."""

    @abstractmethod
    def evaluator(self) -> Evaluator: ...

    @abstractmethod
    def bulk_value(self, evaluator: Any, n: int) -> Callable[[Tensor], Scaled]:
        """This model's ``evaluator.value``, prepared for about n rows."""

    @abstractmethod
    def terms(self) -> list[tuple[Tensor, Any]]:
        """g as a weighted sum of :class:`TreeDensity` models."""

    @abstractmethod
    def restricted(self, kept: list[int], evidence: Tensor, log_mass: float) -> Density:
        """g over the kept variables, at one possible row of evidence (d, 1), scaled to a given mass."""

    @property
    @abstractmethod
    def ranks(self) -> dict[frozenset[int], int]: ...

    @property
    @abstractmethod
    def complexity(self) -> int: ...

    @property
    @abstractmethod
    def order(self) -> tuple[int, ...]:
        """The order of the variables in the Rosenblatt transform."""

    @abstractmethod
    def covariance(self) -> Tensor:
        """The covariance matrix, of shape (d, d). Categories count as their numbers."""

    @abstractmethod
    def with_tree(self, tree: Any, tol: float = 1e-12) -> Density:
        """The same function on another tree, with a relative error of its coefficients of at most ``tol``."""

    @abstractmethod
    def optimize_tree(self, tol: float = 1e-12, seed: int = 0) -> Density:
        """The same function, within ``tol``, on the tree of least complexity that a search finds."""

    @property
    def d(self) -> int:
        return len(self.bases)

    @property
    def dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def blank(self, n: int = 1) -> Tensor:
        """n rows with nothing observed, laid out for an evaluator."""
        return torch.full((self.d, 1), math.nan, dtype=torch.float64, device=self.device).expand(-1, n)

    def _by_row(self, function: Callable[..., Tensor], chunk: int, *points: Tensor) -> Tensor:
        """Apply a function of (d, n) tensors to points of shape (..., d)."""
        result = in_chunks(function, chunk, *(part.reshape(-1, self.d).double().T for part in points))
        return result.movedim(-1, 0).reshape(points[0].shape[:-1] + result.shape[:-1])

    def log_mass(self) -> Tensor:
        """The log of the integral of g, in float64."""
        if self.nonnegative:
            return torch.zeros((), dtype=torch.float64, device=self.device)
        log_mass = logarithm(self.evaluator().value(self.blank()))[0]
        if not log_mass.isfinite():
            raise ValueError("this signed model's integral is not positive, so it is no density; use fit_likelihood")
        return log_mass

    def mass(self) -> Tensor:
        """The integral of g; 1 for a non-negative model."""
        return self.prob(self.blank()[:, 0])

    def prob(self, x: Any) -> Tensor:
        """g at x, integrated over the variables that are NaN: ``(..., d) -> (...)``."""
        return self._values(x, lambda scaled: scaled[0] * scaled[1].exp()).to(self.dtype)

    def log_prob(self, x: Any) -> Tensor:
        """The log of g / mass at x, and -inf where g <= 0. It does not underflow in any dimension."""
        return (self._values(x, logarithm) - self.log_mass()).to(self.dtype)

    def _values(self, x: Any, finish: Callable[[Scaled], Tensor]) -> Tensor:
        evaluator, points = self.evaluator(), as_points(x, self.d, self.device)
        n = points.numel() // self.d
        value = (
            self.bulk_value(evaluator, n) if n >= _MANY_ROWS and not torch.compiler.is_compiling() else evaluator.value
        )
        return self._by_row(lambda rows: finish(value(rows)), evaluator.chunk, points)

    def forward(self, x: Any) -> Tensor:
        """The same as :meth:`log_prob`."""
        return self.log_prob(x)

    def l2_risk(self, x: Any) -> Tensor:
        """The paper's risk ‖g‖² - 2 mean g(x), which is ‖g - f‖² - ‖f‖² in expectation."""
        points = as_points(x, self.d, self.device)
        if points.isnan().any() or not points.numel():
            raise ValueError("l2_risk needs at least one row, and complete rows; drop those with NaN")
        return overlap.l2_inner(self, self).to(self.dtype) - 2 * self.prob(points).mean()

    def probability(self, low: Any, high: Any) -> Tensor:
        """P(low < X <= high). The bounds broadcast; NaN or an infinity leaves that side open."""
        bounds = [
            as_points(bound, self.d, self.device, name).double() for bound, name in ((low, "low"), (high, "high"))
        ]
        evaluator, log_mass = self.evaluator(), self.log_mass()

        def integral(lower: Tensor, upper: Tensor) -> Tensor:
            value, log_scale = evaluator.box(
                torch.where(lower.isnan(), -math.inf, lower), torch.where(upper.isnan(), math.inf, upper)
            )
            return value * (log_scale - log_mass).exp()

        result = self._by_row(integral, evaluator.kept_chunk, *torch.broadcast_tensors(*bounds)).to(self.dtype)
        return result.clamp(0, 1) if self.nonnegative else result

    def cdf(self, x: Any) -> Tensor:
        """P(X <= x)."""
        return self.probability(self.blank()[:, 0], as_points(x, self.d, self.device))

    def mean(self) -> Tensor:
        """The mean, of shape (d,). Categories count as their numbers."""
        return self.evaluator().mean_and_variance(self.blank())[0][:, 0].to(self.dtype)

    @torch.no_grad()
    def marginal(self, variables: Iterable[int]) -> Density:
        """The density of some variables. They are renumbered from 0 and keep their order in this model."""
        listed = [as_variable(variable, self.d) for variable in variables]
        if not listed or len(set(listed)) < len(listed):
            raise ValueError(f"marginal needs at least one variable, and each only once; got {listed}")
        return self.restricted(sorted(listed), self.blank(), float(self.log_mass()))

    @torch.no_grad()
    def condition(self, given: Mapping[int, Any]) -> Density:
        """The density of the other variables, renumbered from 0, given ``{variable: value}``.

        A variable whose value is NaN is integrated out.
        """
        evidence = self.blank().clone()
        values = {as_variable(variable, self.d): value for variable, value in given.items()}
        for variable, value in values.items():
            number = as_numbers(value, f"the value of variable {variable}")
            if number.numel() != 1:
                raise ValueError("condition takes one value a variable; for many rows use conditional or impute")
            evidence[variable] = number.reshape(())
        kept = [variable for variable in range(self.d) if variable not in values]
        if not kept:
            raise ValueError("condition must leave at least one variable; use prob for a full row")
        require_possible((logarithm(self.evaluator().value(evidence)).isfinite(), evidence[0, :1] * 0), evidence)
        if not self.nonnegative:
            self._refuse_rounding_noise(evidence)
        return self.restricted(kept, evidence, 0.0)

    def _refuse_rounding_noise(self, evidence: Tensor) -> None:
        """In signed cores an impossible combination of categories cancels to about 1e-17 rather than to 0."""
        seen = [v for v in range(self.d) if self.bases[v].discrete and not evidence[v].isnan()]

        def check(variable: int, law: Law) -> Tensor:
            value = evidence[seen[variable]]
            require_possible((law.prob(value) > 100 * torch.finfo(self.dtype).eps, value), evidence)
            return value

        if seen and all(basis.discrete for basis in self.bases):
            part = self.marginal(seen)
            part.evaluator().fill(part.blank(), check)

    def conditional(self, x: Any, variable: int) -> Law:
        """For each row of x (n, d), the law of one variable given the row's other observed values.

        The result has ``prob``, ``cdf``, ``quantile``, ``mean`` and ``sample``, each with one float64 value a row.
        It holds all rows' messages, so pass very many rows in slices.
        """
        variable = as_variable(variable, self.d)
        rows = as_points(x, self.d, self.device).reshape(-1, self.d).double().T.clone()
        if not rows.numel():
            raise ValueError("conditional needs at least one row")
        rows[variable] = math.nan
        law, scaled = self.evaluator().law(rows.contiguous(), variable)
        require_possible(scaled, rows)
        return law

    def quantile(self, x: Any, variable: int, levels: Any) -> Tensor:
        """Quantiles of one variable given each row's other observed values: ``(..., d) -> (..., *levels.shape)``."""
        levels = as_numbers(levels, "levels").double()

        def quantiles(rows: Tensor) -> Tensor:
            law = self.conditional(rows.T, variable)
            return torch.stack([law.quantile(level) for level in levels.flatten()]).view(*levels.shape, -1)

        return self._by_row(quantiles, self.evaluator().kept_chunk, as_points(x, self.d, self.device)).to(self.dtype)

    def sample(self, n: int, seed: Seed = None) -> Tensor:
        """n exact, independent draws, of shape (n, d). A signed model's conditionals are clipped at 0."""
        require_memory(whole_number("n", n, 0) * self.d, f"a sample of {n} rows", "draw it in several calls")
        return self.impute(self.blank(n).T.to(self.dtype), seed)

    @torch.no_grad()
    def impute(self, x: Any, seed: Seed = None) -> Tensor:
        """A copy of x whose NaNs are drawn from their joint law given the rest of their row."""
        points = as_points(x, self.d, self.device)
        evaluator, generator = self.evaluator(), as_generator(seed, self.device)

        def complete(rows: Tensor) -> Tensor:
            lacking = rows.isnan().any(0)
            if lacking.all():
                return evaluator.draw(rows, generator)
            rows = rows.clone()
            if lacking.any():
                rows[:, lacking] = evaluator.draw(rows[:, lacking], generator)
            return rows

        dtype = torch.promote_types(points.dtype, self.dtype)
        drawn = self._by_row(complete, evaluator.kept_chunk, points).to(dtype).nan_to_num()
        return torch.where(points.isnan(), drawn, points)

    def rosenblatt(self, x: Any) -> Tensor:
        """Map complete rows to the unit cube: each variable's conditional CDF given those before it in ``order``."""
        return self._transport(to_uniform, x, "x")

    def inverse_rosenblatt(self, u: Any) -> Tensor:
        """Map points of the unit cube to the model's law, with gradients. Quasi-random points stay even."""
        return self._transport(from_uniform, u, "u")

    def _transport(self, transform: Callable[..., Tensor], values: Any, name: str) -> Tensor:
        points, evaluator = as_points(values, self.d, self.device, name), self.evaluator()
        if not points.isfinite().all():
            raise ValueError(f"{name} must be finite and complete; take a marginal to leave variables out")

        def apply(rows: Tensor) -> Tensor:
            return transform(evaluator, self.blank(rows.shape[1]), rows.nan_to_num(0.5))

        return self._by_row(apply, evaluator.kept_chunk, points).to(self.dtype) if points.numel() else points

    def rsample(self, n: int, seed: Seed = None) -> Tensor:
        """n draws whose continuous variables have gradients with respect to the parameters."""
        shape, generator = (whole_number("n", n, 0), self.d), as_generator(seed, self.device)
        return self.inverse_rosenblatt(torch.rand(shape, dtype=torch.float64, device=self.device, generator=generator))

    def distribution(self, validate_args: bool | None = None) -> DensityDistribution:
        """A ``torch.distributions`` view with event shape (d,) that shares this model's parameters."""
        context = torch.empty(0, dtype=self.dtype, device=self.device)
        return DensityDistribution(self.evaluator, self.bases, context, validate_args)
