"""The Gaussian mixture whose negative log-density, or energy, says how odd a point is."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from torchtt.tabular.joint import seed_from

_MOST_CLUSTERS = 48
_ROWS_FOR_EACH_CLUSTER = 8
_FEWEST_ROWS_IN_A_CLUSTER = 5
"""A smaller one would be little more than a copy of its rows."""
_MOST_COVARIANCE_ENTRIES = 200_000
"""Wide tables get fewer clusters, which bounds the time of a score and the size of the model."""
_NUMBERS_AT_ONCE = 2**20


@dataclass
class SmoothedMixture:
    """One Gaussian for each k-means cluster, with a shrunk covariance that is widened along every axis.

    Attributes:
        shares: The share of the rows in each cluster, of shape (k,).
        means: Their means, of shape (k, d).
        factors: The lower triangles of their covariances' Cholesky factors, row by row, in float32.
        blurs: The variance that was added along each axis, of shape (d,).

    References:
        Friedman (1989), Regularized discriminant analysis, for the shrinkage towards the pooled covariance.
    """

    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    blurs: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, blurs: np.ndarray, rng: np.random.Generator) -> Self:
        """Fit complete points (n, d), and widen each component by the variances `blurs`."""
        n, d = points.shape
        count = max(1, min(_MOST_CLUSTERS, n // _ROWS_FOR_EACH_CLUSTER, _MOST_COVARIANCE_ENTRIES // d**2))
        groups = _clusters(points, count, rng)
        sizes = np.array([len(group) for group in groups])
        means = np.stack([group.mean(0) for group in groups])
        residuals = [group - mean for group, mean in zip(groups, means, strict=True)]
        scatters = np.stack([residual.T @ residual for residual in residuals])
        # A cluster with few rows for its dimension borrows the shape of the average cluster.
        borrowed_rows = d / 2 + 2
        covariances = (scatters + borrowed_rows * scatters.sum(0) / n) / (sizes + borrowed_rows)[:, None, None]
        factors = np.linalg.cholesky(covariances + np.diag(blurs))
        rows, columns = np.tril_indices(d)
        return cls(sizes / n, means, factors[:, rows, columns].astype(np.float32), blurs)

    @cached_property
    def _precisions(self) -> np.ndarray:
        d = self.means.shape[1]
        precisions = np.empty((len(self.means), d, d))
        for precision, packed in zip(precisions, self.factors, strict=True):
            factor = np.zeros((d, d))
            factor[np.tril_indices(d)] = packed
            whitening = solve_triangular(factor, np.eye(d), lower=True)
            precision[:] = whitening.T @ whitening
        return precisions

    @cached_property
    def _log_peaks(self) -> np.ndarray:
        """The log of each weighted component at its mean, up to a constant."""
        axes = np.arange(self.means.shape[1])
        diagonals = self.factors[:, axes * (axes + 3) // 2].astype(float)
        return np.log(self.shares) - np.log(diagonals).sum(1)

    def __getstate__(self) -> dict[str, np.ndarray]:
        # The cached arrays are four times as large as the rest.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def energies(self, points: np.ndarray) -> np.ndarray:
        """The negative log-density of points (n, d), up to a constant.

        Axes that are NaN are integrated out, and what they would be expected to add is added. So points that lack
        different axes are on about one scale.
        """
        result = np.empty(len(points))
        step = max(1, _NUMBERS_AT_ONCE // self.means.size)
        for rows in _rows_by_pattern(np.isnan(points)):
            for start in range(0, len(rows), step):
                result[rows[start : start + step]] = self._energies_of_one_pattern(points[rows[start : start + step]])
        return result

    def energies_without(self, points: np.ndarray, hidden_axes: Sequence[np.ndarray]) -> np.ndarray:
        """The energies (sets, n) that a few complete points (n, d) would have with each set of axes missing."""
        gradients, distances = self._gradients_and_distances(points)
        return np.stack([self._integrated(gradients, distances, axes) for axes in hidden_axes])

    def _energies_of_one_pattern(self, points: np.ndarray) -> np.ndarray:
        # Any value can stand in for a missing one, since it is integrated out.
        gradients, distances = self._gradients_and_distances(np.nan_to_num(points))
        return self._integrated(gradients, distances, np.flatnonzero(np.isnan(points[0])))

    def _gradients_and_distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each residual times each component's precision (k, n, d), and the squared Mahalanobis distances (k, n)."""
        residuals = points - self.means[:, None]
        gradients = residuals @ self._precisions
        return gradients, np.einsum("knd,knd->kn", gradients, residuals)

    def _integrated(self, gradients: np.ndarray, distances: np.ndarray, missing: np.ndarray) -> np.ndarray:
        if not len(missing):
            return -logsumexp(self._log_peaks[:, None] - distances / 2, axis=0)

        # The marginal of the observed axes follows from the precision among the missing ones.
        inner = self._precisions[:, missing[:, None], missing]
        inner_gradients = gradients[:, :, missing].transpose(0, 2, 1)
        distances = distances - (inner_gradients * np.linalg.solve(inner, inner_gradients)).sum(1)
        log_spreads = -np.linalg.slogdet(inner)[1] / 2
        log_terms = (self._log_peaks + log_spreads)[:, None] - distances / 2
        top = log_terms.max(0)
        weights = np.exp(log_terms - top)
        # Real rows add no distance along the part of an axis's variance that is only blur.
        expected_distances = (1 - self.blurs[missing] * inner.diagonal(axis1=1, axis2=2)).sum(1)
        expected = (log_spreads + expected_distances / 2) @ weights / weights.sum(0)
        return expected - top - np.log(weights.sum(0))


def _rows_by_pattern(missing: np.ndarray) -> list[list[int]]:
    """The numbers of the rows that lack the same axes."""
    groups: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(np.packbits(missing, axis=1)):
        groups.setdefault(pattern.tobytes(), []).append(row)
    return list(groups.values())


def _clusters(points: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The points of at most `count` clusters. One that is too small is dissolved into its neighbours."""
    # Repeated points may leave clusters empty, which scikit-learn warns of.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        distances = KMeans(count, n_init=1, random_state=seed_from(rng)).fit_transform(points)
    sizes = np.bincount(distances.argmin(1), minlength=count)
    kept = sizes >= min(_FEWEST_ROWS_IN_A_CLUSTER, sizes.max())
    nearest = distances[:, kept].argmin(1)
    return [points[nearest == cluster] for cluster in range(kept.sum())]
