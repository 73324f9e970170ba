"""What every kind of leaf provides. Rows run along the last axis of every tensor here."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torch.nn.utils.parametrize import type_before_parametrizations

from torchtt._support.float64 import Float64Buffers
from torchtt._support.hooks import refresh_weights
from torchtt.bases.base import Basis
from torchtt.bases.features import DenseFeatures, Features
from torchtt.network.nodes import format_variables
from torchtt.tree import DimensionTree


class Leaf(Float64Buffers, Basis):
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
        self._is_placed = False

    def forward(self, x: Tensor, dtype: torch.dtype) -> Features:
        """The leaf's message, which is the values of its functions.

        Args:
            x: Float64 rows of all the model's variables, of shape (d, n).
            dtype: The dtype of the values.
        """
        return self.features(self.own(x), dtype)

    def extra_repr(self) -> str:
        return f"variables={format_variables(self.columns)}, size={self.size}"

    # Its place in a model

    def own(self, x: Tensor) -> Tensor:
        """This leaf's variables, of shape (k, n).

        Args:
            x: All the model's variables, of shape (d, n).
        """
        first, last = self.columns[0], self.columns[-1]
        if last - first + 1 == len(self.columns):
            return x[first : last + 1]
        return x[self.columns]

    def placed(self, columns: Sequence[int]) -> Self:
        """This leaf, reading other variables. If it already has another place, a twin that shares its parameters.

        Args:
            columns: The model's variables, in increasing order.
        """
        if len(columns) != len(self.columns):
            raise ValueError(
                f"a block of {len(self.columns)} variables is the basis of {list(columns)}; list it once for each"
            )
        leaf = copy.copy(self) if self._is_placed and list(columns) != self.columns else self
        leaf.columns, leaf._is_placed = list(columns), True
        return leaf

    def as_basis(self) -> Basis:
        """The object whose `arguments` are the leaf's stored form."""
        return self

    def variable_bases(self) -> list[Basis]:
        """What ``model.bases`` shows for each of the leaf's variables."""
        return [self.as_basis()] * len(self.columns)

    def nested(self) -> Any:
        """What ``model.tree`` shows inside the leaf: nested tuples of the positions 0..k-1."""
        return tuple(range(len(self.columns)))

    def inner_rank(self, variables: frozenset[int]) -> int:
        """What ``model.ranks`` shows for a node inside the leaf.

        Args:
            variables: Some of the leaf's columns, but not all of them.
        """
        return self.size

    @property
    def complexity(self) -> int:
        """The number of fitted values that the leaf stores."""
        return sum(parameter.numel() for parameter in self.parameters())

    # Queries

    def draw(self, functions: Tensor, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """Fill in the NaNs of some rows, each row from one of the leaf's densities given its other entries.

        Args:
            functions: The number of each row's density, of shape (n,).
            x: Float64 rows of shape (k, n). They are left unchanged.
            generator: The source of randomness; None stands for torch's global one.

        Returns:
            Complete rows of shape (k, n).
        """
        x = x.clone()
        for position in range(len(x)):
            lacking = x[position].isnan()
            if lacking.any():
                used, which = functions[lacking].unique(return_inverse=True)
                matrix, weights = one_hot(used, self.size).T.to(x), one_hot(which).T.to(x)
                x[position, lacking] = self.law(matrix, weights, x[:, lacking], position).sample(generator)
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
        """An equal leaf, in no place yet, that shares no parameter with this one."""
        refresh_weights(self)
        return type_before_parametrizations(self)(**copy.deepcopy(self.arguments()))

    def as_network(self) -> tuple[DimensionTree, list[Tensor]] | None:
        """The functions as a network over `variable_bases`, if they are one, for the algebra that needs that.

        Returns:
            A tree over the positions 0..k-1 and its non-negative cores, where the root's last axis runs over the N
            functions. Or None.
        """
        return None

    def without_unused(self, matrix: Tensor) -> tuple[Leaf, Tensor]:
        """A leaf and a matrix with the same message, but without trailing functions whose coefficients are 0.

        Args:
            matrix: The signed core of the node above the leaf, of shape (N, r).
        """
        return self, matrix

    # Several leaves at once

    @property
    def fold_key(self) -> Hashable:
        """A value shared by the leaves that can be evaluated together with this one, or None if there are none."""
        return None

    @classmethod
    def features_together(cls, leaves: Sequence[Self], x: Tensor, dtype: torch.dtype) -> Features:
        """The `features` of G leaves with one `fold_key`, stacked along a first axis.

        Args:
            leaves: The leaves. There is only one unless they have a key.
            x: Their float64 variables, of shape (G, k, n).
            dtype: The dtype of the values.
        """
        (leaf,) = leaves
        return leaf.features(x[0], dtype).as_stack()

    @classmethod
    def draw_together(
        cls, leaves: Sequence[Self], functions: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """The results of `draw` for G leaves with one `fold_key`, stacked along a first axis.

        Args:
            leaves: The leaves.
            functions: The number of each row's density, of shape (G, n).
            x: Their float64 variables, of shape (G, k, n).
            generator: The source of randomness.
        """
        return torch.stack([leaf.draw(functions[index], x[index], generator) for index, leaf in enumerate(leaves)])

    # Learning

    def start_em(self, sample: Tensor, dtype: torch.dtype) -> LeafEM | None:
        """The closed-form updates of the leaf's own parameters, or None if EM leaves them as they are.

        Args:
            sample: Rows (k, m) that all processes share, for floors and priors.
            dtype: The dtype in which EM runs its batches.
        """
        return None


class LeafEM(ABC):
    """A leaf's parameters while EM runs. It starts from the leaf's own, and leaves the leaf unchanged.

    Statistics are sums over rows, so that batches and processes add up and a running average makes sense.

    Attributes:
        statistics_count: How many tensors `statistics` returns.
    """

    statistics_count: int = 1

    def prepare(self, x: Tensor) -> Any:
        """What a batch gives whatever the parameters are. EM keeps it if there is room.

        Args:
            x: Float64 rows of shape (k, n).
        """
        return x

    @abstractmethod
    def features(self, prepared: Any, power: float) -> DenseFeatures:
        """The N densities at a batch, in EM's dtype.

        Args:
            prepared: The result of `prepare`.
            power: The power to raise them to. One below 1 tempers them.
        """

    @abstractmethod
    def statistics(self, prepared: Any, responsibilities: Tensor) -> list[Tensor]:
        """A batch's weighted sums.

        Args:
            prepared: The result of `prepare`.
            responsibilities: The weight that each row gives to each density, of shape (N, n).
        """

    @abstractmethod
    def maximise(self, statistics: Sequence[Tensor], count: float) -> None:
        """Set the parameters to the most likely ones.

        Args:
            statistics: Sums whose weights add up to 1.
            count: The number of rows that they stand for.
        """

    @abstractmethod
    def leaf(self) -> Leaf:
        """A new leaf with the present parameters."""
