"""The few computations on which all queries rest.

Here rows run along the last axis: x has shape (d, n), in float64, with NaN for "not observed".
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchtt.bases import Basis, Law, LineBasis
from torchtt.network.contraction import Contraction
from torchtt.tree import DimensionTree

Scaled = tuple[Tensor, Tensor]
"""``value * exp(log_scale)``, each of shape (n,)."""
Choose = Callable[[int, Law], Tensor]
"""Given a variable and its law for the rows that lack it, their values."""

_NUMBERS_IN_CACHE = 2**16
_NUMBERS_KEPT = 2**24


class Evaluator(ABC):
    chunk: int
    """How many rows to evaluate at once."""
    kept_chunk: int
    """The same for the computations that keep every message."""

    @abstractmethod
    def value(self, x: Tensor) -> Scaled:
        """The function, integrated over the entries that are NaN."""

    @abstractmethod
    def box(self, low: Tensor, high: Tensor) -> Scaled:
        """The integral over ``low < x <= high``."""

    @abstractmethod
    def law(self, x: Tensor, variable: int) -> tuple[Law, Scaled]:
        """The law of a variable that is NaN in x given the observed ones, and :meth:`value`."""

    @abstractmethod
    def fill(self, x: Tensor, choose: Choose) -> Tensor:
        """Replace NaNs variable by variable, each chosen from its law given all that is known by then."""

    @abstractmethod
    def mean_and_variance(self, blank: Tensor) -> tuple[Tensor, Tensor]:
        """Each variable's, of shape (d, n), for rows with nothing observed."""

    def draw(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """Replace NaNs by a draw from their joint conditional law."""
        return self.fill(x, lambda _, law: law.sample(generator))


def in_chunks(function: Callable[..., Tensor], size: int, *arguments: Tensor) -> Tensor:
    """Apply a function to slices of the rows, and join its results."""
    if arguments[0].shape[-1] == 0:
        return function(*(argument.new_full((len(argument), 1), math.nan) for argument in arguments))[..., :0]
    pieces = zip(*(argument.split(size, -1) for argument in arguments), strict=True)
    return torch.cat([function(*(part.contiguous() for part in piece)) for piece in pieces], -1)


def logarithm(scaled: Scaled) -> Tensor:
    """The log of a scaled value, -inf where it is not positive, with gradients that are never NaN."""
    value, log_scale = scaled
    return torch.where(value <= 0, -math.inf, torch.where(value <= 0, 1, value).log() + log_scale)


def require_possible(scaled: Scaled, x: Tensor) -> None:
    impossible = (scaled[0] == 0) | (scaled[1] == -math.inf)
    if impossible.any():
        row = x[:, impossible][:, 0].tolist()
        given = {variable: value for variable, value in enumerate(row[:30]) if not math.isnan(value)}
        raise ValueError(
            f"cannot condition on {given}: it has probability zero under this model; "
            "check the values, or set the impossible ones to NaN"
        )


def contract(
    contraction: Contraction, message: Callable[[int], tuple[Tensor, Tensor | None]], keep: bool = False
) -> Scaled:
    """Go up from leaves whose messages may each come with a log-scale."""
    log_scales = []

    def leaf_message(leaf: int) -> Tensor:
        values, log_scale = message(leaf)
        if log_scale is not None:
            log_scales.append(log_scale)
        return values

    value, log_scale = contraction.up(leaf_message, keep)
    return value.double(), sum(log_scales, log_scale.double())


class TreeEvaluator(Evaluator):
    """One network. Leaf i has the basis ``bases[i]`` and reads the rows ``columns[i]`` of x."""

    def __init__(
        self,
        tree: DimensionTree,
        cores: Sequence[Tensor],
        bases: Sequence[Basis],
        columns: Sequence[list[int]],
        signed: bool,
    ) -> None:
        self.tree, self.cores, self.bases, self.columns, self.signed = (tree, list(cores), list(bases), columns, signed)
        self.dtype = cores[0].dtype
        if signed and not (torch.is_grad_enabled() and any(core.requires_grad for core in cores)):
            self._drop_unused_functions()
        widths = [core.numel() // core.shape[-1] for core in self.cores]
        wide_leaves = [basis.size // 4 for basis in self.bases if not basis.discrete]
        widest = max([1, *widths[tree.d :], *wide_leaves])
        # An orthonormal basis is evaluated degree by degree, which pays off only on long runs of rows.
        by_degree = any(basis.orthonormal and not basis.discrete for basis in self.bases)
        self.chunk = min(16384, max(256, (4 if by_degree else 1) * _NUMBERS_IN_CACHE // widest))
        kept = sum(widths) + 2 * sum(core.shape[-1] for core in self.cores)
        self.kept_chunk = min(8192 if by_degree else 4096, self.chunk, max(64, _NUMBERS_KEPT // kept))

    def _drop_unused_functions(self) -> None:
        for leaf, basis in enumerate(self.bases):
            if isinstance(basis, LineBasis) and len(basis.patterns) > 1:
                used = self.cores[leaf].any(1).nonzero()
                self.bases[leaf] = basis.leading(int(used[-1]) + 1 if len(used) else 1)
                self.cores[leaf] = self.cores[leaf][: self.bases[leaf].size]

    def own(self, leaf: int, x: Tensor) -> Tensor:
        columns = self.columns[leaf]
        return x[columns[0] : columns[0] + 1] if len(columns) == 1 else x[columns]

    def message(self, leaf: int, own: Tensor) -> tuple[Tensor, Tensor | None]:
        features = self.bases[leaf].features(own, self.dtype)
        return features.project(self.cores[leaf]), features.log_scale

    def leaf_law(self, leaf: int, own: Tensor, downward: Tensor, position: int) -> Law:
        return self.bases[leaf].law(self.cores[leaf].double(), downward.double(), own, position)

    def coefficients(self, leaf: int, own: Tensor, downward: Tensor) -> Tensor:
        return self.cores[leaf].double() @ downward.double()

    def _observe(self, x: Tensor, keep: bool = False) -> tuple[Contraction, Scaled]:
        contraction = Contraction(self.tree, self.cores, self.signed)
        return contraction, contract(contraction, lambda leaf: self.message(leaf, self.own(leaf, x)), keep)

    def _leaves_down(self, contraction: Contraction) -> Iterator[tuple[int, Tensor]]:
        seed = torch.ones_like(contraction.messages[self.tree.root][0])
        return ((node, downward) for node, _, downward in contraction.down(seed) if node < self.tree.d)

    def value(self, x: Tensor) -> Scaled:
        return self._observe(x)[1]

    def box(self, low: Tensor, high: Tensor) -> Scaled:
        def message(leaf: int) -> tuple[Tensor, None]:
            integrals = self.bases[leaf].box(self.own(leaf, low), self.own(leaf, high))
            return (self.cores[leaf].double().T @ integrals).to(self.dtype), None

        return contract(Contraction(self.tree, self.cores, self.signed), message)

    def law(self, x: Tensor, variable: int) -> tuple[Law, Scaled]:
        contraction, scaled = self._observe(x, keep=True)
        leaf, downward = next(pair for pair in self._leaves_down(contraction) if variable in self.columns[pair[0]])
        return self.leaf_law(leaf, self.own(leaf, x), downward, self.columns[leaf].index(variable)), scaled

    def fill(self, x: Tensor, choose: Choose) -> Tensor:
        contraction, scaled = self._observe(x, keep=True)
        require_possible(scaled, x)
        filled = list(x)

        def visit(leaf: int, downward: Tensor) -> Tensor:
            columns = self.columns[leaf]
            lacking = [variable for variable in columns if filled[variable].isnan().any()]
            for variable in lacking:
                rows = filled[variable].isnan().nonzero()[:, 0]
                own = torch.stack([filled[column] for column in columns])
                own, weights = (own, downward) if len(rows) == x.shape[1] else (own[:, rows], downward[:, rows])
                law = self.leaf_law(leaf, own, weights, columns.index(variable))
                filled[variable] = filled[variable].index_put((rows,), choose(variable, law))
            if not lacking:
                return contraction.messages[leaf]
            return self.message(leaf, torch.stack([filled[column] for column in columns]))[0]

        contraction.walk(visit)
        return torch.stack(filled)

    def mean_and_variance(self, blank: Tensor) -> tuple[Tensor, Tensor]:
        found: dict[int, tuple[Tensor, Tensor]] = {}
        for leaf, downward in self._leaves_down(self._observe(blank, keep=True)[0]):
            centre, mass, first, second = (part.to(blank) for part in self.bases[leaf].moments())
            coefficients = self.coefficients(leaf, self.own(leaf, blank), downward)
            coefficients = coefficients / (mass @ coefficients)
            offsets = first @ coefficients
            variances = second.diagonal().T @ coefficients - offsets.square()
            found |= zip(self.columns[leaf], zip(centre[:, None] + offsets, variances, strict=True), strict=False)
        means, variances = (torch.stack(part) for part in zip(*(found[v] for v in sorted(found)), strict=True))
        return means, variances

    def covariance(self) -> Tensor:
        """Row i comes from the density tilted by 1 + (x_i - mean_i) / sd_i, whose means are its covariances."""
        d = sum(map(len, self.columns))
        cores = [core.double() for core in self.cores]
        mean, variance = (part[:, 0] for part in self.mean_and_variance(cores[0].new_full((d, 1), math.nan)))
        spread = variance.detach().abs().sqrt().clamp_min(1e-150)
        masses, firsts, seconds = [], [], []
        for basis, core, columns in zip(self.bases, cores, self.columns, strict=False):
            centre, mass, first, second = (part.to(core) @ core if index else part.to(core)
                                           for index, part in enumerate(basis.moments()))  # fmt: skip
            offset = (mean[columns] - centre)[:, None]
            masses.append(mass)
            firsts.append(first - offset * mass)
            seconds.append(second - offset[:, None] * firsts[-1] - first[:, None] * offset)

        def rows_of(variables: Tensor) -> Tensor:
            tilted = [variables == variables.new_tensor(columns)[:, None] for columns in self.columns]
            contraction = Contraction(self.tree, cores)
            tilts = [flags / spread[variables] for flags in tilted]
            value, _ = contraction.up(lambda leaf: masses[leaf][:, None] + firsts[leaf].T @ tilts[leaf], keep=True)
            result = value.new_zeros(d, len(variables))
            for leaf, downward in self._leaves_down(contraction):
                within = torch.einsum("ijr,in,rn->jn", seconds[leaf], tilted[leaf].double(), downward)
                across = firsts[leaf] @ downward * spread[variables]
                result[self.columns[leaf]] = torch.where(tilted[leaf].any(0), within, across) / value
            return result

        covariance = in_chunks(rows_of, self.kept_chunk, torch.arange(d, device=mean.device))
        return (covariance + covariance.T) / 2
