"""The search for a few columns whose weighted sum gives another, in rows with gaps and exceptions."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

MOST_TERMS = 24
_FEWEST_SPARE_ROWS = 12
_SHORTLIST = 24
# A further term must raise twice the log-likelihood by this much more than the best of chance terms would.
_EVIDENCE_MARGIN = 8.0
_TRIMMING_ROUNDS = 5
_FLOAT_ERROR = 1e-13


@dataclass
class TrimmedFit:
    """A least-squares fit of one feature by others that ignores outlying rows.

    Attributes:
        members: The features, with the fitted one last.
        coefficients: One for each of the others, and then the constant.
        errors: The coefficients' standard errors.
        rows: The rows that have all the features.
        inliers: Those of them that were fitted.
        is_exact: Whether rounding explains the residuals of most rows.
        scatter: The root mean square of the inliers' residuals.
    """

    members: list[int]
    coefficients: np.ndarray
    errors: np.ndarray
    rows: np.ndarray
    inliers: np.ndarray
    is_exact: bool
    scatter: float


class Regression:
    """Forward selection among features of shape (n, d), in which NaN is a gap.

    Args:
        features: The rows.
        noise: How far rounding may have moved each entry.

    References:
        Efroymson (1960), Multiple regression analysis.
    """

    def __init__(self, features: np.ndarray, noise: np.ndarray) -> None:
        self.features, self.noise = features, noise
        self.known = ~np.isnan(features)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            low, high = np.nanquantile(features, [0.005, 0.995], axis=0)
            clipped = np.where(low < high, features.clip(low, high), features)
            centred = (clipped - np.nanmean(clipped, axis=0)) / np.nanstd(clipped, axis=0)
        self.standard = np.nan_to_num(centred, posinf=0, neginf=0).astype(np.float32)
        known = self.known.astype(np.float32)
        squares = np.square(self.standard).T @ known
        self.correlations = self.standard.T @ self.standard / np.sqrt(squares * squares.T + 1e-9)
        self.least_evidence = _EVIDENCE_MARGIN + 2 * np.log(features.shape[1])
        self.steps = 0
        """How many terms were tried so far, as a measure of the work done."""

    def explained_share(self, target: int) -> float:
        """Roughly the share of a feature's variance that a few others explain, from the correlations alone."""
        residual = self.correlations[target].astype(float)
        lengths = np.ones(len(residual))
        lengths[target] = np.inf
        directions = np.empty((0, len(residual)))
        explained = 0.0
        while len(directions) < MOST_TERMS and explained < 1:
            gains = residual**2 / np.maximum(lengths, 1e-3)
            best = int(gains.argmax())
            if gains[best] * len(self.features) < self.least_evidence * max(1 - explained, 1e-3):
                break
            length = np.sqrt(max(lengths[best], 1e-3))
            direction = (self.correlations[best] - directions[:, best] @ directions) / length
            residual = residual - direction * residual[best] / length
            lengths = lengths - direction**2
            lengths[best] = np.inf
            directions = np.vstack([directions, direction])
            explained += gains[best]
        return explained

    def exact_fit(self, target: int) -> TrimmedFit | None:
        """The exact fit of a feature that has the fewest exceptions and no needless term, if one is found."""
        fit, best = self.fit([target]), None
        while fit is not None and len(fit.members) <= MOST_TERMS:
            # Once most rows are exact, a further term has to explain the others, or what passed for rounding.
            term = self._next_term(fit, fit.rows if fit.is_exact else fit.inliers)
            fit = None if term is None else self.fit([term, *fit.members])
            if fit is not None and fit.is_exact and (best is None or _is_better(fit, best)):
                best = fit
        return best and self._pruned(best)

    def fit(self, members: list[int]) -> TrimmedFit | None:
        """Fit the last member by the others; None if too few rows have them all."""
        rows = np.flatnonzero(self.known[:, members].all(1))
        if len(rows) < len(members) + _FEWEST_SPARE_ROWS:
            return None
        own, noise = self.features[rows[:, None], members], self.noise[rows[:, None], members]
        kept = np.ones(len(rows), dtype=bool)
        for _ in range(_TRIMMING_ROUNDS):
            coefficients, errors = _least_squares(own[kept])
            misses = np.abs(own[:, -1] - own[:, :-1] @ coefficients[:-1] - coefficients[-1])
            rounding = 1.5 * (noise[:, -1] + noise[:, :-1] @ np.abs(coefficients[:-1]))
            previous, kept = kept, misses <= np.maximum(rounding, 4 * np.quantile(misses, 0.8))
            if (kept == previous).all():
                break
        scatter = max(np.sqrt(np.mean(misses[kept] ** 2)), 100 * _FLOAT_ERROR * np.abs(own[:, -1]).max())
        is_exact = bool((misses <= rounding).mean() > 0.8)
        return TrimmedFit(members, coefficients, errors, rows, rows[kept], is_exact, float(scatter))

    def _next_term(self, fit: TrimmedFit, rows: np.ndarray) -> int | None:
        """The feature that lowers the squared error most, each judged on the rows that have it."""
        self.steps += 1
        own = self.features[rows[:, None], fit.members]
        design = np.linalg.qr(np.column_stack([np.ones(len(rows)), (own - own.mean(0))[:, :-1]]))[0]
        residual = own[:, -1] - own[:, -1].mean()
        residual = residual - design @ (design.T @ residual)
        if np.abs(residual).max() <= _FLOAT_ERROR * np.abs(own[:, -1]).max():
            return None
        residual /= np.abs(residual).max()
        evidence = {term: self._evidence(design, residual, rows, term) for term in self._shortlist(fit, residual, rows)}
        best = max(evidence, key=evidence.__getitem__, default=None)
        return best if best is not None and evidence[best] > self.least_evidence else None

    def _shortlist(self, fit: TrimmedFit, residual: np.ndarray, rows: np.ndarray) -> list[int]:
        """The features that go most with the residual or with the target itself."""
        spread_out = np.zeros(len(self.features), dtype=np.float32)
        spread_out[rows] = residual
        by_residual = np.argsort(-np.abs(spread_out @ self.standard))[:_SHORTLIST]
        by_target = np.argsort(-np.abs(self.correlations[fit.members[-1]]))[: _SHORTLIST // 2]
        return np.setdiff1d(np.union1d(by_residual, by_target), fit.members).tolist()

    def _evidence(self, design: np.ndarray, residual: np.ndarray, rows: np.ndarray, term: int) -> float:
        """Twice the gain in log-likelihood from adding one feature to an orthonormal design."""
        known = self.known[rows, term]
        if known.sum() < design.shape[1] + _FEWEST_SPARE_ROWS:
            return 0.0
        values = self.features[rows, term][known]
        pair = np.column_stack([values - values.mean(), residual[known]])
        size = pair[:, 0] @ pair[:, 0]
        if known.all():
            pair = pair - design @ (design.T @ pair)
        else:
            part = design[known]
            pair = pair - part @ np.linalg.solve(part.T @ part + 1e-12 * np.eye(part.shape[1]), part.T @ pair)
        (own, shared), (_, left) = pair.T @ pair
        if own <= 1e-14 * size or left <= 0:
            return 0.0
        return float(-known.sum() * np.log(max(1 - shared**2 / (own * left), 1e-12)))

    def _pruned(self, fit: TrimmedFit) -> TrimmedFit | None:
        for term in fit.members[:-1]:
            shorter = self.fit([member for member in fit.members if member != term])
            if shorter and shorter.is_exact and not _is_better(fit, shorter):
                fit = shorter
        return fit if len(fit.members) > 1 else None


def _is_better(fit: TrimmedFit, other: TrimmedFit) -> bool:
    """Whether one exact fit has clearly fewer exceptions than another, or clearly smaller residuals."""
    gain = len(fit.inliers) / len(fit.rows) - len(other.inliers) / len(other.rows)
    return gain > 0.002 or fit.scatter < 0.7 * other.scatter


def _least_squares(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the constant that give the last column from the others, and their standard errors."""
    centres, scales = own.mean(0), own.std(0) + 1e-300
    standard = (own - centres) / scales
    inverse = np.linalg.pinv(standard[:, :-1].T @ standard[:, :-1], hermitian=True)
    slopes = inverse @ (standard[:, :-1].T @ standard[:, -1])
    # Floats have their own rounding, which sets a least error.
    noise = max(float((standard[:, -1] - standard[:, :-1] @ slopes).std()), 1e-9) * scales[-1]
    coefficients = slopes * scales[-1] / scales[:-1]
    errors = noise * np.sqrt(np.abs(inverse.diagonal())) / scales[:-1]
    constant = centres[-1] - centres[:-1] @ coefficients
    return np.append(coefficients, constant), np.append(errors, noise / np.sqrt(len(own)))
