"""The indicator functions of ordered levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torchtt.bases.base import set_fields, whole_number
from torchtt.bases.categorical import Categorical


@dataclass(frozen=True, init=False, repr=False)
class Ordinal(Categorical):
    """A variable with the ordered levels 0..levels-1, such as a pixel's grey value, a rating or a count.

    Its functions are those of `Categorical`, so every query treats the two alike. `fit_likelihood` uses the order:
    neighbouring levels share their rows, while a level that is much more frequent than its neighbours stays a spike.

    Args:
        levels: The number of levels.

    Example:
        >>> Ordinal(3)([2, 7]).tolist()
        [[0.0, 0.0, 1.0], [0.0, 0.0, 0.0]]
    """

    def __init__(self, levels: int) -> None:
        set_fields(self, categories=whole_number("the number of levels", levels, 1))

    @property
    def levels(self) -> int:
        """The number of levels."""
        return self.categories

    def arguments(self) -> dict[str, Any]:
        return {"levels": self.levels}

    def __repr__(self) -> str:
        return f"Ordinal(levels={self.levels})"
