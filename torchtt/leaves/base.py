"""What every kind of leaf provides. Rows run along the last axis of every tensor here."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchtt.bases.base import Basis
from torchtt.bases.features import DenseFeatures, Features


class Leaf(nn.Module, Basis):
    """N functions of k variables, as a module that holds their columns, buffers and parameters.

    The node above a leaf mixes its functions into a few states. A subclass supplies `size`, `features`, `box`,
    `moments`, `law` and `arguments`, which `Basis` describes; every other method has a default. It is stored under
    its class's name, and rebuilt as ``cls(**arguments)``. To use a leaf, list it in ``bases`` once for each of its
    variables.

    Float64 buffers stay float64 when the model changes its dtype, since knots near 10⁹ would not survive float32.

    Args:
        width: The number k of variables.

    Attributes:
        columns: The model's variables that this leaf reads, in increasing order.
    """

    nonnegative: ClassVar[bool] = True

    def __init__(self, width: int = 1) -> None:
        super().__init__()
        self.columns = list(range(width))

    def forward(self, x: Tensor, dtype: torch.dtype) -> Features:
        """The leaf's message: its functions at float64 rows x (d, n) of all the model's variables."""
        return self.features(self.own(x), dtype)

    def own(self, x: Tensor) -> Tensor:
        """This leaf's variables (k, n), out of all the model's (d, n)."""
        first, last = self.columns[0], self.columns[-1]
        if last - first + 1 == len(self.columns):
            return x[first : last + 1]
        return x[self.columns]

    def placed(self, columns: Sequence[int]) -> Self:
        """A leaf with the same parameters and buffers that reads the given variables."""
        if len(columns) != len(self.columns):
            raise ValueError(
                f"a block of {len(self.columns)} variables is the basis of {list(columns)}; list it once for each"
            )
        if list(columns) == self.columns:
            return self
        moved = copy.copy(self)
        moved.columns = list(columns)
        return moved

    def variable_bases(self) -> list[Basis]:
        """What ``model.bases`` shows for each of the leaf's variables."""
        return [self] * len(self.columns)

    @property
    def complexity(self) -> int:
        """The number of fitted values that the leaf stores."""
        return sum(parameter.numel() for parameter in self.parameters())

    def inner_rank(self, variables: frozenset[int]) -> int:
        """What ``model.ranks`` shows for a node of some of the leaf's variables, but not all of them."""
        return self.size

    def draw(self, functions: Tensor, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """Fill in the NaNs of rows x (k, n), each row from one of the leaf's densities given its other entries.

        Args:
            functions: The number of each row's density, of shape (n,).
            x: The rows, in float64. They are left unchanged.
            generator: The source of randomness; None stands for torch's global one.

        Returns:
            Complete rows of shape (k, n).
        """
        identity = torch.eye(self.size, dtype=x.dtype, device=x.device)
        x = x.clone()
        for position in range(len(x)):
            lacking = x[position].isnan()
            if lacking.any():
                law = self.law(identity, identity[:, functions[lacking]], x[:, lacking], position)
                x[position, lacking] = law.sample(generator)
        return x

    def restricted(self, evidence: Tensor, kept: list[int]) -> Leaf:
        """A new leaf over some of the variables, in which each function is conditioned on the evidence.

        The caller weighs the functions by their `features` at the evidence. A leaf of several variables overrides
        this.

        Args:
            evidence: One row of shape (k, 1). It is NaN at the kept variables and at those to integrate out.
            kept: The positions, among the leaf's k, of the variables that stay.
        """
        if len(kept) < len(self.columns):
            raise NotImplementedError(f"{type(self).__name__} cannot drop a variable; define its method restricted")
        return self.detached()

    def detached(self) -> Self:
        """An equal leaf that shares no parameter with this one."""
        return type(self)(**self.arguments()).placed(self.columns)

    def start_em(self, sample: Tensor, dtype: torch.dtype) -> LeafEM | None:
        """The closed-form updates of the leaf's own parameters, or None if EM leaves them as they are.

        Args:
            sample: Rows (k, m) that all processes share, for floors and priors.
            dtype: The dtype in which EM runs its batches.
        """
        return None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        exact = {name: buffer for name, buffer in self.named_buffers(recurse=False) if buffer.dtype == torch.float64}
        super()._apply(fn, recurse)
        for name, before in exact.items():
            after = self.get_buffer(name)
            if after.dtype != torch.float64:
                self._buffers[name] = before.to(after.device)
        return self


class LeafEM(ABC):
    """A leaf's parameters while EM runs. It starts from the leaf's own, and leaves the leaf unchanged.

    Statistics are sums over rows, so that batches and processes add up and a running average makes sense.
    """

    def prepare(self, x: Tensor) -> Any:
        """What a batch (k, n) gives whatever the parameters are. EM keeps it if there is room."""
        return x

    @abstractmethod
    def features(self, prepared: Any, power: float) -> DenseFeatures:
        """The N densities at a prepared batch, raised to a power. One below 1 tempers them."""

    @abstractmethod
    def statistics(self, prepared: Any, responsibilities: Tensor) -> list[Tensor]:
        """A batch's sums, from the weight (N, n) that each row gives to each density."""

    @abstractmethod
    def maximise(self, statistics: Sequence[Tensor], count: float) -> None:
        """Set the parameters from statistics whose weights sum to 1 over ``count`` rows."""

    @abstractmethod
    def leaf(self) -> Leaf:
        """A new leaf with the present parameters."""
