"""A layer's density for some rows: K components, under each of which the real and the listed variables are independent.

Rows x are float64 and of shape (d, n), with NaN for gaps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt.bases import Basis, Law
from torchtt.bases.law import pick, uniform
from torchtt.density import TreeDensity
from torchtt.layer.listed import ListedPart
from torchtt.layer.real import RealPart, log_sum_exp
from torchtt.network import TreeTensor
from torchtt.tree import DimensionTree


class Columns:
    """Which of a layer's variables are real, and which have a basis.

    Args:
        bases: For each variable, its basis or None.
    """

    def __init__(self, bases: Sequence[Basis | None]) -> None:
        self.real = [variable for variable, basis in enumerate(bases) if basis is None]
        self.listed = [variable for variable, basis in enumerate(bases) if basis is not None]
        places = {variable: place for place, variable in enumerate(self.real + self.listed)}
        self._places = [places[variable] for variable in range(len(bases))]

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The real and the listed variables of rows (d, n)."""
        if not self.listed:
            return x, x[:0]
        if not self.real:
            return x[:0], x
        return x[self.real], x[self.listed]

    def join(self, real: Tensor, listed: Tensor) -> Tensor:
        """The inverse of `split`."""
        joined = torch.cat([real, listed])
        return joined[self._places] if self.real and self.listed else joined

    def positions(self, variables: Sequence[int]) -> tuple[list[int], list[int]]:
        """Where some variables stand among the real ones, and where the others stand among the listed ones."""
        places = [self._places[variable] for variable in variables]
        count = len(self.real)
        return [place for place in places if place < count], [place - count for place in places if place >= count]


@dataclass
class Components:
    """The queries on n rows, each of which may have a density of its own.

    Attributes:
        columns: The kinds of the variables.
        log_weights: The components' log-probabilities, of shape (K, n) or (K, 1).
        real: The real variables' laws, if there are any.
        listed: The listed variables' network, if there are any.
    """

    columns: Columns
    log_weights: Tensor
    real: RealPart | None
    listed: ListedPart | None

    def _given(self, rows: int, real: Tensor | None = None, listed: Tensor | None = None) -> Tensor:
        """The log of each component's weight times its density of some of the variables, of shape (K, n)."""
        log_joint = self.log_weights.double().expand(-1, rows)
        # In this order, since torch.compile loses an evaluator's cache that is filled after the real part's branch.
        if self.listed is not None and listed is not None:
            log_joint = log_joint + self.listed.log_values(listed)
        if self.real is not None and real is not None:
            log_joint = log_joint + self.real.log_values(real)
        return log_joint

    def log_joint(self, x: Tensor) -> Tensor:
        """The log of each component's weight times its density of the observed entries, of shape (K, n)."""
        return self._given(x.shape[1], *self.columns.split(x))

    def log_prob(self, x: Tensor) -> Tensor:
        """Of the observed entries, with shape (n,)."""
        return log_sum_exp(self.log_joint(x), 0)

    def law(self, x: Tensor, variable: int) -> Law:
        """The law of a variable that is a gap in every row, given the others."""
        real, listed = self.columns.split(x)
        among_real, among_listed = self.columns.positions([variable])
        if self.real is not None and among_real:
            return self.real.law(real, self._given(x.shape[1], listed=listed), among_real[0])
        assert self.listed is not None
        return self.listed.law(listed, self._given(x.shape[1], real=real), among_listed[0])

    def moments(self, x: Tensor, wanted: list[int], is_blank: bool) -> Tensor:
        """The means and variances (2, d, n) of the wanted variables, which are gaps in every row. The rest is 0."""
        real, listed = self.columns.split(x)
        among_real, among_listed = self.columns.positions(wanted)
        real_evidence, listed_evidence = (None, None) if is_blank else (real, listed)
        of_real, of_listed = x.new_zeros(len(real), 2, x.shape[1]), x.new_zeros(len(listed), 2, x.shape[1])
        if self.real is not None and among_real:
            log_weights = self._given(x.shape[1], listed=listed_evidence)
            of_real[among_real] = torch.stack(self.real.moments(real_evidence, log_weights, among_real), 1)
        if self.listed is not None and among_listed:
            log_weights = self._given(x.shape[1], real=real_evidence)
            of_listed[among_listed] = torch.stack(self.listed.moments(listed, log_weights, among_listed), 1)
        return self.columns.join(of_real, of_listed).transpose(0, 1)

    def draw(self, x: Tensor, is_blank: bool) -> Tensor:
        """Fill in all the gaps, without gradients."""
        real, listed = self.columns.split(x)
        log_weights = self._given(x.shape[1])
        if self.listed is not None:
            posterior = log_weights if is_blank else self.log_joint(x)
            chosen = pick(posterior.softmax(0), uniform(x[0], None))
            listed = self.listed.draw(listed, chosen)
            log_weights = torch.full_like(log_weights, -math.inf).scatter(0, chosen[None], 0)
        if self.real is not None:
            real = self.real.draw(None if is_blank else real, log_weights, [])
        return self.columns.join(real, listed)

    def draw_smoothly(self, x: Tensor, wanted: list[int], is_blank: bool) -> Tensor:
        """Fill in the wanted variables, which are continuous and gaps in every row, with gradients."""
        real, listed = self.columns.split(x)
        among_real, among_listed = self.columns.positions(wanted)
        # The real variables come first. Given a spline, whose density jumps at its ends, they would not move smoothly.
        if self.real is not None and among_real:
            log_weights = self._given(x.shape[1], listed=None if is_blank else listed)
            drawn = self.real.draw(None if is_blank else real, log_weights, among_real)
            places = torch.tensor(among_real, device=x.device)
            real = real.index_copy(0, places, drawn.index_select(0, places))
        if self.listed is not None and among_listed:
            listed = self.listed.draw_smoothly(listed, self._given(x.shape[1], real=real), among_listed)
        return self.columns.join(real, listed)

    def density(self) -> TreeDensity:
        """The first row's density, as a float64 model of its own."""
        weights = self.log_weights[:, 0].double().softmax(0)
        block = None if self.real is None else self.real.block()
        bases: list[Basis] = [] if block is None else [block] * len(self.columns.real)
        if self.listed is None:
            return TreeDensity(TreeTensor(DimensionTree(0), [weights[:, None]], nonnegative=True), bases)
        network = self.listed.network
        tensor = TreeTensor(network.tree, self.listed.cores(weights), nonnegative=True)
        listed = [leaf.as_basis() for leaf in network.wiring.leaves]
        component = listed.pop(network.place)
        if block is None:
            return TreeDensity(tensor, [component, *listed]).marginal(range(1, len(listed) + 1))  # type: ignore[return-value]
        # The block takes the place of the leaf that shows the component's number.
        for variable, basis in zip(self.columns.listed, listed, strict=True):
            bases.insert(variable, basis)
        return TreeDensity(tensor, bases)
