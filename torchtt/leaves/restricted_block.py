"""A Gaussian block whose components are cut down to a box for each row.

One bounded variable is integrated in closed form. With more, each is integrated exactly given points for those before
it, and those points follow a cubature rule.

References:
    Genz (1992), Numerical computation of multivariate normal probabilities.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtri

from torchtt.bases.features import DenseFeatures
from torchtt.bases.law import TINY, Law, pick, uniform
from torchtt.leaves.functions import BoundLeaf
from torchtt.leaves.normal.by_row import of_chosen
from torchtt.leaves.normal.integrals import cubature
from torchtt.leaves.normal.laws import cholesky
from torchtt.leaves.normal.line import NormalMixtureLaw
from torchtt.leaves.normal.patterns import pattern_numbers
from torchtt.leaves.normal_components import NormalComponents
from torchtt.leaves.restricted import Interval, TruncatedLaw

# A draw of several bounded variables is chosen among this many paths for each scale.
_PATHS_OF_A_DRAW = 256
# The points of all pairs and rows that are integrated at once.
_NUMBERS_AT_ONCE = 2**21
# The points of the cubature for two variables, and for more.
_POINTS = (96, 1024)
# In float64, a normal distribution has no mass beyond this many standard deviations.
_FARTHEST = 38.0


class _Normals(NamedTuple):
    """For each of C pairs of a component and a scale, the distribution of w scores, and their bounds.

    Attributes:
        means: Shape (C, w, n).
        factors: The Cholesky factors of the covariances, of shape (C, w, w, n).
        low: Shape (w, n).
        high: Shape (w, n).
    """

    means: Tensor
    factors: Tensor
    low: Tensor
    high: Tensor


class _Paths(NamedTuple):
    """P points for each pair and row, in all the variables but the last.

    Attributes:
        weights: The mass that the bounds leave those variables along each path, of shape (C, P, n).
        scores: One tensor (C, P, n) for each of those variables.
        centre: The last variable's mean along each path, of shape (C, P, n).
        deviation: Its standard deviation, of shape (C, 1, n).
    """

    weights: Tensor
    scores: list[Tensor]
    centre: Tensor
    deviation: Tensor


def _truncated(
    centre: Tensor, deviation: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The mass of normal distributions between two bounds, and the map from levels to standard scores inside them."""
    lower, upper = (((bound - centre) / deviation).clamp(-_FARTHEST, _FARTHEST) for bound in (low, high))
    # Probabilities keep their precision only in the left tail, so the right one is mirrored.
    mirrored = lower + upper > 0
    ends = torch.where(mirrored, -upper, lower), torch.where(mirrored, -lower, upper)
    start, end = (torch.erfc(-own / math.sqrt(2)) / 2 for own in ends)

    def score_at(level: Tensor) -> Tensor:
        score = ndtri(start.lerp(end, torch.where(mirrored, 1 - level, level)).clamp(TINY, 1 - 1e-16))
        return torch.where(mirrored, -score, score)

    return (end - start).clamp_min(0), score_at


def _paths(normals: _Normals, levels: Tensor) -> _Paths:
    """Follow levels (w - 1, ...) that broadcast to (C, P, n) through all the variables but the last."""
    centres = normals.means[:, :, None]
    weights, scores = torch.ones_like(centres[:, 0]), []
    for axis, level in enumerate(levels):
        deviation = normals.factors[:, axis, axis, None]
        mass, score_at = _truncated(centres[:, 0], deviation, normals.low[axis], normals.high[axis])
        noise = score_at(level)
        weights = weights * mass
        scores.append(centres[:, 0] + deviation * noise)
        centres = centres[:, 1:] + normals.factors[:, axis + 1 :, axis, None] * noise[:, None]
    return _Paths(weights, scores, centres[:, 0], normals.factors[:, -1, -1, None])


def _cubature_paths(normals: _Normals) -> _Paths:
    levels, weights = cubature(len(normals.low) - 1, normals.means)
    paths = _paths(normals, levels.mT if len(levels) else levels)
    return paths._replace(weights=paths.weights * weights[:, None])


def _last(normals: _Normals, paths: _Paths) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The whole mass of each path, and the map from levels to the last variable's scores."""
    mass, score_at = _truncated(paths.centre, paths.deviation, normals.low[-1], normals.high[-1])
    return paths.weights * mass, lambda level: paths.centre + paths.deviation * score_at(level)


class RestrictedBlock(BoundLeaf):
    """The components of a block, times the indicator of each row's box.

    Args:
        block: The whole components.
        bounds: The intervals, by the position of their variable in the block.
    """

    is_restricted = True

    def __init__(self, block: NormalComponents, bounds: Mapping[int, Interval]) -> None:
        self.block, self.bounds, self.columns = block, bounds, block.columns

    @property
    def size(self) -> int:
        return self.block.size

    def of_rows(self, rows: Tensor) -> Self:
        bounds = {position: interval.of_rows(rows) for position, interval in self.bounds.items()}
        return type(self)(self.block.of_rows(rows), bounds)

    def _runs(self, x: Tensor) -> Iterator[tuple[Tensor, Self, list[int]]]:
        """Short runs of rows that lack the same bounded variables: their numbers, their leaf and those variables."""
        positions = list(self.bounds)
        missing = x[positions].isnan()
        numbers = pattern_numbers(missing)
        for rows in numbers.argsort(stable=True).split(numbers.bincount().tolist()):
            lacking = [position for position, flag in zip(positions, missing[:, rows[0]].tolist(), strict=True) if flag]
            step = max(1, _NUMBERS_AT_ONCE // (self.block.laws.log_scales.numel() * _POINTS[len(lacking) > 2]))
            for run in rows.split(step if len(lacking) > 1 else len(rows)):
                yield run, self.of_rows(run), lacking

    def _normals(self, z: Tensor | None, positions: list[int]) -> _Normals:
        """The scores of variables that every row lacks, given the observed ones."""
        laws, like = self.block.laws, next(iter(self.bounds.values())).low
        means, covariances = laws.predictions(z, positions)
        factors = cholesky(covariances.movedim(3, 1)).movedim(1, 3)
        factors = factors[:, None] * (laws.log_scales.double() / 2).exp()[:, :, None, None, None]
        means = means.double().repeat_interleave(laws.log_scales.shape[1], 0).expand(-1, -1, len(like))
        anywhere = Interval(torch.full_like(like, -math.inf), torch.full_like(like, math.inf))
        intervals = [self.bounds.get(position, anywhere) for position in positions]
        # The largest finite numbers are as good as infinite, and keep the gradients finite.
        low = torch.stack([interval.low for interval in intervals]).clamp(-1e100, 1e100)
        high = torch.stack([interval.high for interval in intervals]).clamp(-1e100, 1e100)
        if (warps := self.block.warps_of(positions)) is not None:
            low, high = warps.forward(low)[0], warps.forward(high)[0]
        return _Normals(means, factors.flatten(0, 1), low, high)

    def _values(self, scores: Tensor, position: int) -> Tensor:
        warps = self.block.warps_of([position])
        return scores if warps is None else warps.inverse(scores.reshape(1, -1)).view(scores.shape)

    def _masses(self, x: Tensor, lacking: list[int]) -> Tensor:
        """Each component's probability (N, n) that the lacking variables lie in their bounds."""
        if not lacking:
            return x.new_ones(self.size, x.shape[1])
        z = self.block.evidence(x)
        normals = self._normals(z, lacking)
        masses = _last(normals, _cubature_paths(normals))[0].sum(1).unflatten(0, (self.size, -1))
        return (masses * self.block.scale_probabilities(z)).sum(1)

    def features(self, x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        masses = x.new_zeros(self.size, x.shape[1])
        for rows, part, lacking in self._runs(x):
            masses = masses.index_copy(1, rows, part._masses(x[:, rows], lacking))
        for position, interval in self.bounds.items():
            masses = masses * (x[position].isnan() | interval.contains(x[position]))
        whole = self.block.features(x, torch.float64)
        values = whole.values * masses
        peak = values.detach().amax(0).clamp_min(TINY)
        return DenseFeatures(
            (values / peak).to(dtype), peak.log() + (0 if whole.log_scale is None else whole.log_scale)
        )

    def _paths_to(self, coefficients: Tensor, x: Tensor, lacking: list[int], position: int) -> tuple[_Normals, _Paths]:
        """The paths that end at one variable, weighted by the posterior of their pairs."""
        z = self.block.evidence(x)
        normals = self._normals(z, [*(other for other in lacking if other != position), position])
        paths = _cubature_paths(normals)
        return normals, paths._replace(weights=paths.weights * self.block.log_posterior(coefficients, z).exp()[:, None])

    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        x = x.index_fill(0, torch.tensor([position], device=x.device), math.nan)
        order, pieces = [], []
        for rows, part, lacking in self._runs(x):
            _, paths = part._paths_to(matrix @ weights[:, rows], x[:, rows], lacking, position)
            order.append(rows)
            pieces.append(
                torch.stack(torch.broadcast_tensors(paths.weights, paths.centre, paths.deviation)).flatten(1, 2)
            )
        # Runs with fewer paths get more, which have no weight.
        most = max(piece.shape[1] for piece in pieces)
        table = torch.cat([pad(piece, (0, 0, 0, most - piece.shape[1])) for piece in pieces], 2)
        masses, means, deviations = table[..., torch.cat(order).argsort()]
        probabilities = masses / masses.sum(0).clamp_min(TINY)
        law = NormalMixtureLaw(probabilities, means, deviations + (deviations == 0), self.block.warps_of([position]))
        return TruncatedLaw(law, self.bounds[position]) if position in self.bounds else law

    def mean_and_variance(
        self, matrix: Tensor, weights: Tensor, x: Tensor | None, positions: list[int]
    ) -> tuple[Tensor, Tensor]:
        if x is None:
            x = weights.new_full((len(self.columns), weights.shape[1]), math.nan)
        moments = x.new_zeros(len(positions), 2, x.shape[1])
        for rows, part, lacking in self._runs(x):
            found = [part._moments(matrix @ weights[:, rows], x[:, rows], lacking, position) for position in positions]
            moments = moments.index_copy(2, rows, torch.stack(found))
        return moments[:, 0], moments[:, 1]

    def _moments(self, coefficients: Tensor, x: Tensor, lacking: list[int], position: int) -> Tensor:
        """One variable's mean and variance, of shape (2, n). The cubature covers that variable too."""
        z = self.block.evidence(x)
        normals = self._normals(z, [*(other for other in lacking if other != position), position])
        levels, rule = cubature(len(normals.low), normals.means)
        masses, score_at = _last(normals, _paths(normals, levels.mT[:-1]))
        masses = masses * rule[:, None] * self.block.log_posterior(coefficients, z).exp()[:, None]
        masses = masses / masses.sum((0, 1)).clamp_min(TINY)
        values = self._values(score_at(levels.mT[-1]), position)
        mean = (masses * values).sum((0, 1))
        return torch.stack([mean, (masses * (values - mean).square()).sum((0, 1))])

    def draw(self, functions: Tensor, x: Tensor, generator: torch.Generator | None) -> Tensor:
        x = x.clone()
        for rows, part, lacking in self._runs(x):
            if lacking:
                x[torch.tensor(lacking, device=x.device)[:, None], rows] = part._draw_bounded(
                    functions[rows], x[:, rows], lacking, generator
                )
        return self.block.draw(functions, x, generator)

    def _draw_bounded(
        self, functions: Tensor, x: Tensor, lacking: list[int], generator: torch.Generator | None
    ) -> Tensor:
        """Values (b, n), by resampling random paths by their mass. That is exact for one variable."""
        z = self.block.evidence(x)
        normals = self._normals(z, lacking)

        def own(values: Tensor) -> Tensor:
            """Of a tensor (N S, ..., n), the part (S, ..., n) of each row's component."""
            by_component = values.unflatten(0, (self.size, -1))
            return of_chosen(by_component.flatten(1, -2), functions).unflatten(0, by_component.shape[1:-1])

        normals = normals._replace(means=own(normals.means), factors=own(normals.factors))
        count = _PATHS_OF_A_DRAW if len(lacking) > 1 else 1
        levels = uniform(x[0].expand(len(lacking), len(normals.means), count, -1), generator)
        paths = _paths(normals, levels[:-1])
        masses, score_at = _last(normals, paths)
        masses = masses * of_chosen(self.block.scale_probabilities(z), functions)[:, None]
        chosen = pick(masses.flatten(0, 1), uniform(x[0], generator))[None]
        drawn = []
        for position, scores in zip(lacking, [*paths.scores, score_at(levels[-1])], strict=True):
            values = self._values(scores.flatten(0, 1).gather(0, chosen)[0], position)
            drawn.append(values.clamp(self.bounds[position].low, self.bounds[position].high))
        return torch.stack(drawn)
