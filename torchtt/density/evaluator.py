"""The few computations on which all queries rest.

Here rows run along the last axis: x has shape (d, n), in float64, with NaN for "not observed".
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchtt._support.tracing import is_traced
from torchtt.bases import Law
from torchtt.network.contraction import Scaled

Choose = Callable[[int, Law], Tensor]
"""Given a variable and its law for the rows that lack it, their values."""

_MOST_VALUES_SHOWN = 30


class Evaluator(ABC):
    """A model's function at its present parameters. One is made for each query.

    Attributes:
        chunk: How many rows to evaluate at once.
        kept_chunk: The same for the computations that keep every message.
    """

    chunk: int
    kept_chunk: int

    @abstractmethod
    def value(self, x: Tensor) -> Scaled:
        """The function, integrated over the entries that are NaN."""

    def bulk_value(self, n: int) -> Callable[[Tensor], Scaled]:
        """`value`, after any preparation that pays off for about n rows in all."""
        return self.value

    @abstractmethod
    def box(self, low: Tensor, high: Tensor) -> Scaled:
        """The integral over ``low < x <= high``."""

    @abstractmethod
    def law(self, x: Tensor, variable: int) -> tuple[Law, Scaled]:
        """The law of a variable that is NaN in x given the observed ones, and `value`."""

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
    # A traced graph must serve any number of rows.
    if is_traced() or 0 < arguments[0].shape[-1] <= size:
        return function(*(argument.contiguous() for argument in arguments))
    if arguments[0].shape[-1] == 0:
        # One blank row gives the result its other axes.
        return function(*(argument.new_full((len(argument), 1), math.nan) for argument in arguments))[..., :0]
    pieces = zip(*(argument.split(size, -1) for argument in arguments), strict=True)
    return torch.cat([function(*(part.contiguous() for part in piece)) for piece in pieces], -1)


def logarithm(scaled: tuple[Tensor, Tensor]) -> Tensor:
    """The log of a scaled value, -inf where it is not positive, with gradients that are never NaN."""
    value, log_scale = scaled
    impossible = value <= 0
    return (value.masked_fill(impossible, 1).log() + log_scale).masked_fill(impossible, -math.inf)


def require_possible(scaled: tuple[Tensor, Tensor], x: Tensor) -> None:
    """Refuse to condition on rows at which the function is 0."""
    value, log_scale = scaled
    impossible = (value == 0) | (log_scale == -math.inf)
    if impossible.any():
        row = x[:_MOST_VALUES_SHOWN, impossible][:, 0].tolist()
        given = {variable: value for variable, value in enumerate(row) if not math.isnan(value)}
        raise ValueError(
            f"cannot condition on {given}: it has probability zero under this model; "
            "check the values, or set the impossible ones to NaN"
        )
