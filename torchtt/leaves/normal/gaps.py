"""Laws at rows with any pattern of gaps.

A row costs one factorisation of the size of its gaps or of its observed entries, whichever are fewer. In the first
case the matrix is a part of the precision, and in the second a part of the covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt.leaves.normal.laws import Laws, cholesky, floored_exp, log_determinants
from torchtt.leaves.normal.patterns import PatternGroup, Patterns

# The most numbers in one batch of factorisations, and the most that are kept for a second use.
_NUMBERS_AT_ONCE = 2**21
_NUMBERS_KEPT = 2**24


@dataclass(frozen=True)
class Solved:
    """A group's small systems under every law.

    Attributes:
        group: The patterns and their rows.
        factors: The Cholesky factor of each pattern's c x c matrix, of shape (N, P, c, c).
        whitened: Its inverse times each row's vector, of shape (N, P, c, R). The vector is the residual of the
            observed entries or, by gaps, the slope of the distance along the gaps.
    """

    group: PatternGroup
    factors: Tensor
    whitened: Tensor

    def solutions(self) -> Tensor:
        """The inverse of each matrix times its rows' vectors, of shape (N, P, c, R)."""
        return torch.linalg.solve_triangular(self.factors.mT, self.whitened, upper=True)


class Conditioned:
    """Each of N laws given the observed entries of each of n rows.

    Args:
        laws: The laws.
        z: Float64 rows of shape (k, n), with NaN for gaps.
        patterns: Those of z, if they are known already.
        dtype: That of the results. Float32 is enough for training.

    Attributes:
        distances: The squared Mahalanobis distances of the observed entries, of shape (N, n).
        log_determinants: Of the observed part of each Σ_m, of shape (N, n) or (N, 1).
        counts: How many entries of each row are observed, of shape (n,) or (1,).
        filled: The rows with the laws' centre in their gaps.
    """

    def __init__(
        self, laws: Laws, z: Tensor, patterns: Patterns | None = None, dtype: torch.dtype = torch.float64
    ) -> None:
        self.laws = laws
        self.patterns = patterns or Patterns.of(z.isnan())
        self.counts = self.patterns.counts
        self._kept: list[Solved] | None = None
        if self.patterns.groups:
            self.filled = torch.where(z.isnan(), laws.centre[:, None], z)
            distances, self.log_determinants = self._with_gaps()
            self.distances = distances.to(dtype)
        else:
            self.filled = z
            self.distances = laws.distances(z, dtype)
            self.log_determinants = laws.log_determinants[:, None]

    def log_densities(self) -> Tensor:
        """The log-densities of the observed entries, of shape (N, n)."""
        return self.laws.log_densities(self.distances, self.log_determinants, self.counts)

    def scale_weights(self) -> Tensor:
        """The probabilities of each law's scales given each row, of shape (N, S, n)."""
        scales, weights = (part.to(self.distances)[:, :, None] for part in (self.laws.scales, self.laws.weights))
        terms = weights.log() - (self.counts * scales.log() + self.distances[:, None] / scales) / 2
        shares = floored_exp(terms - terms.detach().amax(1, keepdim=True))
        return shares / shares.sum(1, keepdim=True)

    def _with_gaps(self) -> tuple[Tensor, Tensor]:
        laws = self.laws
        mostly_seen = self.patterns.mostly_seen
        distances = self.filled.new_zeros(len(laws), self.filled.shape[1])
        volumes = laws.log_determinants[:, None] * (2 * self.counts >= laws.width)
        if mostly_seen is None:
            distances = laws.distances(self.filled)
        elif len(mostly_seen):
            distances = distances.index_copy(1, mostly_seen, laws.distances(self.filled[:, mostly_seen]))
        rows = []
        distance_changes = []
        volume_changes = []
        kept = []
        numbers = 0
        for solved in self.solved():
            group = solved.group
            # Moving the gaps to their best values shortens the distance of the filled row.
            sign = -1 if group.by_gaps else 1
            rows.append(group.rows.flatten())
            distance_changes.append((solved.whitened.square().sum(2) * (sign * group.real)).flatten(1))
            volume_changes.append((log_determinants(solved.factors)[:, :, None] * group.real).flatten(1))
            numbers += solved.factors.numel() + solved.whitened.numel()
            if numbers <= _NUMBERS_KEPT:
                kept.append(solved)
        if numbers <= _NUMBERS_KEPT:
            self._kept = kept
        places = torch.cat(rows)
        distances = distances.index_add(1, places, torch.cat(distance_changes, 1))
        return distances.clamp_min(0), volumes.index_add(1, places, torch.cat(volume_changes, 1))

    def solved(self) -> Iterator[Solved]:
        """The systems of all the rows that have gaps."""
        if self._kept is not None:
            yield from self._kept
            return
        for group in self.patterns.groups:
            yield from self._solve_in_pieces(group, slice(None))

    def solved_where(self, wanted: Tensor) -> Iterator[tuple[slice, Solved]]:
        """Some laws with their systems, such that all pairs (N, n) of a law and a row that are wanted are covered."""
        if self._kept is not None:
            yield from ((slice(None), solved) for solved in self._kept)
            return
        # A row wants few of the laws, so this spares most of the factorisations.
        for group in self.patterns.groups:
            for law, patterns in enumerate(wanted[:, group.rows].any(2)):
                own = slice(law, law + 1)
                yield from ((own, solved) for solved in self._solve_in_pieces(group.select(patterns), own))

    def _solve_in_pieces(self, group: PatternGroup, which: slice) -> Iterator[Solved]:
        """The systems of a group under some of the laws."""
        size = len(self.laws.means[which])
        chosen_count = max(1, group.chosen.shape[1])
        most_rows = max(1, _NUMBERS_AT_ONCE // (size * chosen_count))
        # A pattern takes whole lines of the precision, but only its own part of the covariance.
        line = self.laws.width if group.by_gaps else chosen_count
        for piece in group.pieces(most_rows // line, max(most_rows, self.laws.width)):
            yield self._solve(piece, which)

    def _solve(self, group: PatternGroup, which: slice) -> Solved:
        laws = self.laws
        chosen = group.chosen
        if group.by_gaps:
            precisions = laws.precisions[which]
            matrices = submatrices(precisions, chosen, chosen)
            offsets = self.filled[:, group.rows] - laws.centre[:, None, None]
            slopes = torch.einsum("npck,kpr->npcr", precisions[:, chosen], offsets)
            vectors = slopes - laws.pulls[which, chosen, None]
        else:
            matrices = submatrices(laws.covariances[which], chosen, chosen)
            vectors = self.filled[chosen[:, :, None], group.rows[:, None]] - laws.means[which, chosen, None]
        factors = cholesky(matrices)
        return Solved(group, factors, torch.linalg.solve_triangular(factors, vectors, upper=False))

    def _regression(self, solved: Solved, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """For gaps of shape (P, w): their means (N, P, w, R), and the loadings (N, P, c, w) that give them."""
        laws = self.laws
        chosen = solved.group.chosen
        if solved.group.by_gaps:
            selection = (chosen[:, :, None] == wanted[:, None]).to(solved.factors)
            loadings = torch.linalg.solve_triangular(solved.factors, selection, upper=False)
            return laws.centre[wanted, None] - loadings.mT @ solved.whitened, loadings
        covariances = submatrices(laws.covariances, chosen, wanted)
        loadings = torch.linalg.solve_triangular(solved.factors, covariances, upper=False)
        return laws.means[:, wanted, None] + loadings.mT @ solved.whitened, loadings

    def predictions(self, wanted: list[int]) -> tuple[Tensor, Tensor]:
        """The laws of variables that are gaps in every row.

        Returns:
            Their conditional means (N, w, n), and their conditional covariances at scale 1, (N, w, w, n).
        """
        variables = torch.tensor(wanted, device=self.filled.device)
        rows = []
        means = []
        covariances = []
        for solved in self.solved():
            group = solved.group
            each = variables.expand(len(group.rows), -1)
            found, loadings = self._regression(solved, each)
            covariance = loadings.mT @ loadings
            if not group.by_gaps:
                covariance = submatrices(self.laws.covariances, each, each) - covariance
            patterns, places = group.real.nonzero().T
            rows.append(group.rows[patterns, places])
            means.append(found.movedim(1, 2)[:, :, patterns, places])
            covariances.append(covariance[:, patterns].movedim(1, 3))
        order = torch.cat(rows).argsort()
        return torch.cat(means, 2)[:, :, order], torch.cat(covariances, 3)[:, :, :, order]

    def completed(self) -> Tensor:
        """The rows with each law's conditional means in their gaps, of shape (N, k, n)."""
        laws = self.laws
        result = self.filled.repeat(len(laws), 1, 1)
        for solved in self.solved():
            group = solved.group
            solutions = solved.solutions()
            if group.by_gaps:
                gaps = group.chosen[:, :, None]
                result[:, gaps, group.rows[:, None]] = laws.centre[gaps] - solutions
            else:
                shifts = torch.einsum("npck,npcr->nkpr", laws.covariances[:, group.chosen], solutions)
                result[:, :, group.rows] = laws.means[:, :, None, None] + shifts
        return result


def submatrices(matrices: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Of matrices (N, k, k), for each of P lists of rows (P, a) and of columns (P, b): shape (N, P, a, b)."""
    places = rows[:, :, None] * matrices.shape[2] + columns[:, None]
    return matrices.flatten(1).gather(1, places.flatten().expand(len(matrices), -1)).view(len(matrices), *places.shape)


def masked_regression(whitening: Tensor, residuals: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """Condition on gaps without looking at any value, as ``torch.compile`` and ``vmap`` require.

    Every row pays for a factorisation of full size. Here the variables run along the last axis, and all leading
    axes broadcast, so each row may have laws of its own.

    Args:
        whitening: Matrices W of shape (..., k, k), such that the precision is WᵀW.
        residuals: Rows less the means, of shape (..., k). What stands in the gaps is ignored.
        missing: The gaps, of shape (..., k).

    Returns:
        The residuals with their conditional means in the gaps, and the Cholesky factor (..., k, k) of the gaps'
        precision, which is the identity elsewhere. Its log-determinant plus that of Σ is that of the observed part.
    """
    flags = missing.to(whitening.dtype)
    known = torch.where(missing, 0, residuals)
    precisions = whitening.mT @ whitening
    factors = torch.linalg.cholesky_ex(
        precisions * flags[..., :, None] * flags[..., None, :] + (1 - flags).diag_embed()
    )
    slopes = (precisions @ known[..., None]) * flags[..., None]
    halfway = torch.linalg.solve_triangular(factors.L, slopes, upper=False)
    return known - torch.linalg.solve_triangular(factors.L.mT, halfway, upper=True)[..., 0], factors.L
