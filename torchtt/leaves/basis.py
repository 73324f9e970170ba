"""The leaf of a fixed basis of one variable, and the way from a list of bases to leaves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchtt.bases.base import TABLE, Basis, Moments
from torchtt.bases.features import Features
from torchtt.bases.law import Law
from torchtt.leaves.base import Leaf


class BasisLeaf(Leaf):
    """A basis of one variable as a module. The basis's numbers are buffers, so ``state_dict`` holds them.

    This class serves any basis. A subclass serves, faster, the bases that it `suits`.

    Args:
        basis: The functions.

    Attributes:
        basis: The functions. Loading a ``state_dict`` replaces them.
    """

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.basis = basis
        for flag in ("orthonormal", "nonnegative", "discrete"):
            setattr(self, flag, getattr(basis, flag))
        for name, numbers in self._numbers(basis).items():
            self.register_buffer(name, torch.tensor(numbers, **TABLE))

    @classmethod
    def suits(cls, basis: Basis) -> bool:
        """Whether this kind of leaf is made for a basis.

        Args:
            basis: Any basis.
        """
        return False

    def _numbers(self, basis: Basis) -> dict[str, Any]:
        """The buffers' values by name: here the basis's real arguments. Whole ones show in the cores' shapes."""
        try:
            arguments = basis.arguments()
        except ValueError:
            return {}
        return {f"basis_{name}": value for name, value in arguments.items() if _is_numbers(value)}

    def _basis_from(self, numbers: dict[str, Any]) -> Basis:
        """The inverse of `_numbers`."""
        arguments = self.basis.arguments()
        for name, value in numbers.items():
            name = name.removeprefix("basis_")
            if isinstance(value, list):
                arguments[name] = type(arguments[name])(value)
            else:
                arguments[name] = round(value) if isinstance(arguments[name], int) else value
        return type(self.basis)(**arguments)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        buffers = {name: self.get_buffer(name) for name in self._numbers(self.basis)}
        if not buffers or any(buffer.is_meta for buffer in buffers.values()):
            return
        loaded = self._basis_from({name: buffer.tolist() for name, buffer in buffers.items()})
        if loaded.size != self.size:
            raise ValueError(f"the state_dict has another basis than {self.basis}; build the model with the same bases")
        self.basis = loaded

    def as_basis(self) -> Basis:
        return self.basis

    def detached(self) -> Self:
        return type(self)(self.basis)

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def support(self) -> tuple[float, float]:
        return self.basis.support

    @property
    def has_point_masses(self) -> bool:
        return self.basis.has_point_masses

    def features(self, x: Tensor, dtype: torch.dtype) -> Features:
        return self.basis.features(x, dtype)

    def box(self, low: Tensor, high: Tensor) -> Tensor:
        return self.basis.box(low, high)

    def moments(self) -> Moments:
        return self.basis.moments()

    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        return self.basis.law(matrix, weights, x, position)

    def arguments(self) -> dict[str, Any]:
        return self.basis.arguments()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, basis={type(self.basis).__name__}"


def _is_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(entry, float) for entry in value)
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_leaf(basis: Basis) -> Leaf:
    """A leaf as it is, or a new leaf of the kind that suits a basis."""
    if isinstance(basis, Leaf):
        return basis
    for kind in BasisLeaf.__subclasses__():
        if kind.suits(basis):
            return kind(basis)
    return BasisLeaf(basis)


def leaf_columns(bases: Sequence[Basis]) -> list[list[int]]:
    """The variables of each leaf, by first variable. Those that list the same leaf of several variables share it."""
    groups: dict[tuple[str, int], list[int]] = {}
    for variable, basis in enumerate(bases):
        if not isinstance(basis, Basis):
            raise TypeError(f"bases[{variable}] is {basis!r}; use the classes in torchtt.bases")
        shared = isinstance(basis, Leaf) and len(basis.columns) > 1
        groups.setdefault(("leaf", id(basis)) if shared else ("variable", variable), []).append(variable)
    for variables in groups.values():
        basis = bases[variables[0]]
        if isinstance(basis, Leaf) and len(basis.columns) != len(variables):
            raise ValueError(
                f"a block of {len(basis.columns)} variables is the basis of {variables}; list it once for each"
            )
    return list(groups.values())


def make_leaves(bases: Sequence[Basis]) -> list[Leaf]:
    """The leaves for a list with one basis for each variable, each in its place."""
    return [as_leaf(bases[columns[0]]).placed(columns) for columns in leaf_columns(bases)]
