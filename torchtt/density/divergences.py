"""Entropy and Kullback-Leibler divergence: exact where that is cheap, and otherwise unbiased in value and gradient.

The estimate averages log p - log q over draws from p. Each category's own term is replaced by its mean given the other
variables, which makes the estimate exact for independent categories. The gradient is the score function's, with the
other draws' mean as a baseline.

References:
    Kool, van Hoof and Welling (2019), Buy 4 REINFORCE samples, get a baseline for free!
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch import distributions as stock
from torch.nn.functional import pad

from torchtt.bases.law import TINY
from torchtt.density.mode import MOST_ENUMERATED
from torchtt.density.support import Support, all_values, count_values

DRAWS = 32
"""The default number of draws behind an estimate."""


class Side(Protocol):
    """One side of a divergence, over w variables. Points have shape (m, *batch shape, w)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the batch."""

    @property
    def supports(self) -> Sequence[Support]:
        """Those of the variables."""

    def log_prob(self, x: Tensor) -> Tensor:
        """In float64, and -inf outside the support."""

    def draw(self, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
        """Points without gradients, of a shape that the batch broadcasts to."""

    def conditionals(self, x: Tensor, count: int) -> Tensor:
        """For each discrete variable, the probabilities (..., variables, count) of its values given all others."""

    def as_normal(self) -> stock.MultivariateNormal | None:
        """The same distribution, if it is normal."""


def divergence(
    p: Side, q: Side | None, draws: int, device: torch.device, generator: torch.Generator | None = None
) -> Tensor:
    """KL(p ‖ q) in float64. Without q it is the negative entropy of p."""
    if q is not None and [support.discrete for support in p.supports] != [own.discrete for own in q.supports]:
        raise ValueError("a divergence needs two distributions of the same number and kinds of variables")
    shape = p.shape if q is None else tuple(torch.broadcast_shapes(p.shape, q.shape))
    if count_values(p.supports) <= MOST_ENUMERATED:
        values = all_values(p.supports, device)
        return _by_enumeration(p, q, values.view(len(values), *[1] * len(shape), -1))
    if (normal := p.as_normal()) is not None:
        if q is None:
            return -normal.entropy()
        if (other := q.as_normal()) is not None:
            return stock.kl_divergence(normal, other)
    return _by_draws(p, q, p.draw((draws, *shape), generator))


def _by_enumeration(p: Side, q: Side | None, x: Tensor) -> Tensor:
    log_p = p.log_prob(x)
    log_q = torch.zeros_like(log_p) if q is None else q.log_prob(x)
    is_possible = log_p > -math.inf
    is_finite = is_possible & (log_q > -math.inf)
    terms = log_p.exp() * (torch.where(is_finite, log_p, 0) - torch.where(is_finite, log_q, 0))
    return terms.sum(0).masked_fill((is_possible & ~is_finite).any(0), math.inf)


def _by_draws(p: Side, q: Side | None, x: Tensor) -> Tensor:
    log_p = p.log_prob(x)
    terms = log_p if q is None else log_p - q.log_prob(x)
    is_infinite = (terms == math.inf).any(0)
    terms = terms.masked_fill(is_infinite, 0)
    discrete = [variable for variable, support in enumerate(p.supports) if support.discrete]
    if discrete:
        sides = [p] if q is None else [p, q]
        count = max(side.supports[variable].count for side in sides for variable in discrete)
        tables = p.conditionals(x, count)
        logs = tables.clamp_min(TINY).log()
        if q is not None:
            others = q.conditionals(x, count)
            is_infinite = is_infinite | ((tables > 0) & (others == 0)).any((0, -2, -1))
            logs = logs - others.clamp_min(TINY).log()
        drawn = logs.gather(-1, x[..., discrete, None].long())[..., 0]
        terms = terms + ((tables * logs).sum(-1) - drawn).sum(-1)
    baselines = (terms.sum(0) - terms) / max(1, len(x) - 1)
    surrogate = terms + (terms - baselines).detach() * (log_p - log_p.detach())
    return surrogate.mean(0).masked_fill(is_infinite, math.inf)


class StockSide:
    """One of torch's normal or categorical distributions, as a distribution of w variables.

    One without an event axis stands for independent variables along its last batch axis. For w = 1 it may lack that.
    """

    def __init__(self, law: stock.Distribution, width: int) -> None:
        if isinstance(law, stock.Independent) and law.reinterpreted_batch_ndims == 1 and not law.base_dist.event_shape:
            law, has_axis = law.base_dist, True
        else:
            has_axis = width > 1 or law.batch_shape[-1:] == (1,)
        if isinstance(law, stock.Bernoulli):
            law = stock.Categorical(logits=torch.stack([torch.zeros_like(law.logits), law.logits], -1))
        self._table: Tensor | None = None
        self._normal: stock.Distribution = law
        if isinstance(law, stock.Categorical):
            logs = law.logits.double() if has_axis else law.logits.double().unsqueeze(-2)
            self._table = logs.expand(_with_width(logs.shape[:-1], width) + logs.shape[-1:])
            self.shape = tuple(self._table.shape[:-2])
            self.supports = [Support(0, logs.shape[-1] - 1, True, True)] * width
            return
        if isinstance(law, stock.Normal):
            parts = [part.double() if has_axis else part.double()[..., None] for part in (law.loc, law.scale)]
            location, scale = (part.expand(_with_width(part.shape, width)) for part in parts)
            self._normal = stock.Independent(stock.Normal(location, scale), 1)
        elif isinstance(law, stock.MultivariateNormal | stock.LowRankMultivariateNormal):
            self._normal = stock.MultivariateNormal(law.loc.double(), scale_tril=law.scale_tril.double())
        else:
            raise NotImplementedError(f"no divergence with {law}; use a normal or a categorical distribution")
        self.shape = tuple(self._normal.batch_shape)
        self.supports = [Support(-math.inf, math.inf, False, False)] * self._normal.event_shape[0]

    def log_prob(self, x: Tensor) -> Tensor:
        if self._table is None:
            return self._normal.log_prob(x)
        # A value beyond the last category meets the padding.
        logs = pad(self._table, (0, 1), value=-math.inf)
        shape = torch.broadcast_shapes(x.shape, logs.shape[:-1])
        codes = x.long().clamp_max(logs.shape[-1] - 1).expand(shape)
        return logs.expand(*shape, -1).gather(-1, codes[..., None]).sum((-2, -1))

    def draw(self, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
        law = self._normal if self._table is None else stock.Independent(stock.Categorical(logits=self._table), 1)
        return law.expand(torch.Size(shape)).sample().double()

    def conditionals(self, x: Tensor, count: int) -> Tensor:
        assert self._table is not None
        return pad(self._table.exp(), (0, count - self._table.shape[-1])).expand(*x.shape, count)

    def as_normal(self) -> stock.MultivariateNormal | None:
        if isinstance(self._normal, stock.Independent):
            return stock.MultivariateNormal(self._normal.mean, scale_tril=self._normal.stddev.diag_embed())
        return self._normal if isinstance(self._normal, stock.MultivariateNormal) else None


def _with_width(shape: torch.Size, width: int) -> tuple[int, ...]:
    if shape[-1:] not in ((), (1,), (width,)):
        raise ValueError(f"a divergence needs {width} variables along the last axis, but got the shape {tuple(shape)}")
    return (*shape[:-1], width)
