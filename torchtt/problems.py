"""The paper's four test distributions, with their variables shuffled, and the exact error of a fit to them."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchtt import models
from torchtt._support.draws import normals
from torchtt.bases import Categorical, Legendre, LineBasis
from torchtt.density import Density, TreeDensity
from torchtt.density.measures import l2_distance
from torchtt.density.overlap import l2_inner

_COVARIANCES = {
    "groups": ([2, 1, 2, 3, 1, 2], {(0, 2): 0.5, (0, 3): 1, (0, 5): 0.5, (1, 4): 0.5, (2, 5): 1}),
    "band": ([2] * 6, {(0, 1): 1 / 5, (0, 4): 1 / 4, (2, 4): 1 / 3, (2, 5): 1 / 2, (3, 5): 1}),
}
CLIQUES = [(0, 1, 2, 6), (2, 3, 4, 5), (3, 7), (7, 8, 9)]
_STATES = 5
_REACH = 5


class Problem(ABC):
    """Column j of a sample is the paper's variable ``labels[j]``, counted from 0."""

    labels: list[int]
    bases: Sequence[LineBasis]

    @abstractmethod
    def sample(self, n: int, seed: int) -> Tensor: ...

    @abstractmethod
    def relative_error(self, model: Density) -> float:
        """ε = ‖g - f‖ / ‖f‖."""

    @property
    def volume(self) -> float:
        """The factor from our risks to the paper's, which are for the uniform probability measure."""
        return math.prod(basis.size if basis.discrete else basis.support[1] - basis.support[0] for basis in self.bases)


class Gaussian(Problem):
    """A centred normal law cut off at five standard deviations, which removes under 4e-6 of its mass."""

    def __init__(self, covariance: np.ndarray, labels: list[int]) -> None:
        self.labels, self.covariance = labels, torch.tensor(covariance[np.ix_(labels, labels)])
        self.bounds = _REACH * self.covariance.diagonal().sqrt()
        self.bases = [Legendre(-bound, bound, 50) for bound in self.bounds.tolist()]

    def sample(self, n: int, seed: int) -> Tensor:
        generator, factor = torch.Generator().manual_seed(seed), torch.linalg.cholesky(self.covariance)
        x = factor.new_full((n, len(factor)), math.inf)
        while (outside := (x.abs() > self.bounds).any(1)).any():
            x[outside] = normals((int(outside.sum()), len(factor)), generator) @ factor.T
        return x

    @torch.no_grad()
    def relative_error(self, model: Density, points: int = 2**17) -> float:
        """By importance sampling, from an even mix of the widened law and the uniform one, on Sobol points."""
        d, zero = len(self.bounds), torch.zeros_like(self.bounds)
        truth, wide = (torch.distributions.MultivariateNormal(zero, factor * self.covariance) for factor in (1, 1.2))
        u = torch.quasirandom.SobolEngine(d, scramble=True, seed=0).draw(points // 2, dtype=zero.dtype)
        x = torch.cat([torch.special.ndtri(u.clamp_min(1e-12)) @ wide.scale_tril.T, (2 * u - 1) * self.bounds])
        x = x[(x.abs() <= self.bounds).all(1)]
        proposal = (wide.log_prob(x).exp() + 1 / self.volume) / 2
        squared = ((model.prob(x) - truth.log_prob(x).exp()).square() / proposal).sum() / points
        norm = ((4 * math.pi) ** d * self.covariance.det()) ** -0.25
        # Points can miss a narrow spike of g, but the exact norms cannot.
        return float(torch.maximum(squared.sqrt(), l2_inner(model, model).sqrt() - norm) / norm)


class Discrete(Problem):
    """A graphical model on five states a variable, whose error is computed exactly."""

    def __init__(self, cliques: dict[tuple[int, ...], np.ndarray], labels: list[int]) -> None:
        self.labels, self.bases = labels, [Categorical(_STATES)] * len(labels)
        self.truth: TreeDensity = models.graphical_model(
            {tuple(map(labels.index, key)): table for key, table in cliques.items()}
        )

    def sample(self, n: int, seed: int) -> Tensor:
        return self.truth.sample(n, seed).long()

    @cached_property
    def squared_norm(self) -> float:
        return float(l2_inner(self.truth, self.truth).detach())

    def relative_error(self, model: Density) -> float:
        return float(l2_distance(model, self.truth)) / self.squared_norm**0.5


def make(name: str, seed: int = 0, d: int = 8) -> Problem:
    """ "groups", "band", "markov" (of d variables) or "graphical". The seed draws the instance and the shuffle."""
    rng = np.random.default_rng(seed)
    if name in _COVARIANCES:
        variances, entries = _COVARIANCES[name]
        covariance = np.diag(np.array(variances, dtype=float))
        for (i, j), value in entries.items():
            covariance[i, j] = covariance[j, i] = value
        return Gaussian(covariance, rng.permutation(6).tolist())
    if name == "markov":
        step = _transition(rng)
        return Discrete({(k, k + 1): step for k in range(d - 1)}, rng.permutation(d).tolist())
    if name == "graphical":
        return Discrete(_clique_tables(rng), rng.permutation(10).tolist())
    raise ValueError(f"unknown problem {name!r}; choose groups, band, markov or graphical")


def _transition(rng: np.random.Generator) -> np.ndarray:
    """A rank-2 matrix whose chain of 8 variables is as far from uniform as the paper's: 5⁸ Σf² in 2.8 to 3.1."""
    while True:
        step = rng.random((_STATES, 2)) @ rng.random((2, _STATES))
        step /= step.sum(1, keepdims=True)
        if 2.8 <= np.linalg.matrix_power(_STATES * step**2, 7).sum() / _STATES <= 3.1:
            return step


def _clique_tables(rng: np.random.Generator) -> dict[tuple[int, ...], np.ndarray]:
    """Sums of three positive rank-one terms, their factors' entries lifted until 5¹⁰ Σf² is 1.8."""
    factors = {clique: rng.random((len(clique), 3, _STATES)) for clique in CLIQUES}

    def total(tables: dict[tuple[int, ...], np.ndarray], power: int) -> float:
        operands = itertools.chain.from_iterable((table**power, clique) for clique, table in tables.items())
        return float(np.einsum(*operands, [], optimize="greedy"))

    low, high = 0.0, 4.0
    for _ in range(30):
        lift, tables = (low + high) / 2, {}
        for clique, vectors in factors.items():
            operands = itertools.chain.from_iterable(
                (part + lift, [10, v]) for v, part in zip(clique, vectors, strict=True)
            )
            tables[clique] = np.einsum(*operands, clique)
        low, high = (lift, high) if _STATES**10 * total(tables, 2) / total(tables, 1) ** 2 > 1.8 else (low, lift)
    return tables
