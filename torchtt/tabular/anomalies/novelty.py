"""How much it means that a cell holds a new category or breaks a relation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

_COMMON_CHANCE = 0.02


@dataclass
class Novelty:
    """How often normal rows have such cells. A new product is no alarm in a column where many are new.

    Attributes:
        chances: For each column, the share of normal rows with such a cell there or where they are rarer still.
            A share of more than a few percent counts as 1.
        levels: The values that the least chance in a row takes on normal rows; 1 for a row without such a cell.
        shares: The share of normal rows at each of those levels.
    """

    chances: np.ndarray
    levels: np.ndarray
    shares: np.ndarray

    @classmethod
    def fit(cls, unexpected: np.ndarray) -> Self:
        """From whether each training cell (n, columns) would be unexpected if its row had been held out."""
        n = len(unexpected)
        # Columns that never had such a cell cannot be told from those that had one.
        counts = np.maximum(unexpected.sum(0), 1)
        rarest = np.where(unexpected, counts, np.inf).min(1)
        chances = (np.searchsorted(np.sort(rarest), counts, side="right") + 0.5) / (n + 1)
        # Common events say little, and would push many normal rows past the outliers that the mixtures find.
        chances = np.minimum(chances * (1 + (chances / _COMMON_CHANCE) ** 2), 1.0)
        levels, rows = np.unique(np.where(unexpected, chances, 1.0).min(1), return_counts=True)
        return cls(chances, levels, rows / n)

    def joined(self, tails: np.ndarray, unexpected: np.ndarray) -> np.ndarray:
        """Lower the tail probabilities of rows with unexpected cells, so that the result is again uniform."""
        products = tails * np.where(unexpected, self.chances, 1.0).min(1)
        # This is the distribution function of a uniform number times an independent level.
        return np.minimum(products[:, None] / self.levels, 1.0) @ self.shares
