"""The computations of one network, on the folded contraction."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchtt._support.tracing import at_full_precision, is_traced
from torchtt.bases import Law
from torchtt.density.evaluator import Choose, Evaluator, require_possible
from torchtt.density.lookup import Lookup
from torchtt.density.wiring import Wiring, columns_of, leaf_messages, variables_of
from torchtt.network.contraction import Contraction, LeafMessages, Scaled, one_by_one, split_by_step, stack_cores
from torchtt.network.few_rows import contract_few_rows, suits_numpy
from torchtt.network.nodes import as_core
from torchtt.network.schedule import Schedule
from torchtt.network.states import draw_entries, draw_states
from torchtt.network.walk import Walk


class TreeEvaluator(Evaluator):
    """One network and its leaves.

    Args:
        wiring: The tree and the leaves.
        weights: Each node's weight.
        nonnegative: Whether the weights are logits.
    """

    def __init__(self, wiring: Wiring, weights: Sequence[Tensor], nonnegative: bool) -> None:
        self.wiring, self.weights, self.nonnegative = wiring, weights, nonnegative
        self.tree, self.leaves = wiring.tree, wiring.leaves
        self.chunk, self.kept_chunk = wiring.chunk, wiring.kept_chunk
        self.dtype, self.device = weights[0].dtype, weights[0].device
        # All chunks of a query but the last use one schedule, and so share its stacks.
        self._schedule: Schedule | None = None
        self._matrices: list[Tensor] = []

    def core(self, node: int) -> Tensor:
        """One node's core."""
        return as_core(self.weights[node], self.nonnegative)

    def contraction(self, rows: int) -> Contraction:
        """A fresh contraction for this many rows."""
        folding = self.wiring.folding
        for_autograd = torch.is_grad_enabled() and self.weights[0].requires_grad
        schedule = folding.whole if is_traced() else folding.schedule(rows, for_autograd)
        if schedule is not self._schedule:
            self._matrices = split_by_step(schedule, stack_cores(schedule, self.weights, self.nonnegative))
            self._schedule = schedule
        return Contraction(schedule, self._matrices, signed=not self.nonnegative)

    # What a leaf contributes. An evaluator whose leaves depend on further rows of x overrides these.

    def messages_at(self, x: Tensor) -> LeafMessages:
        """The leaves' messages at some rows, a step at a time."""
        return leaf_messages(self.leaves, x, self.dtype)

    def own(self, leaf: int, x: Tensor) -> Tensor:
        """The rows of x that a leaf reads, its variables first."""
        return self.leaves[leaf].own(x)

    def leaf_message(self, leaf: int, own: Tensor) -> Tensor:
        """One leaf's message (r, n), up to a positive factor for each row."""
        return self.leaves[leaf].features(own, self.dtype).project(self.core(leaf))

    def leaf_coefficients(self, leaf: int, own: Tensor, downward: Tensor) -> Tensor:
        """The float64 coefficients (N, n) of a leaf's functions, given its downward message."""
        return self.core(leaf).double() @ downward.double()

    def leaf_law(self, leaf: int, own: Tensor, downward: Tensor, position: int) -> Law:
        """The law of one of a leaf's variables, given its downward message and the leaf's other variables."""
        return self.leaves[leaf].law(self.core(leaf).double(), downward.double(), own, position)

    # The queries

    @at_full_precision
    def _observe(self, x: Tensor, keep: bool = False) -> tuple[Contraction, Scaled]:
        contraction = self.contraction(x.shape[1])
        return contraction, contraction.up(self.messages_at(x), keep)

    def downward_messages(self, x: Tensor) -> tuple[Iterator[tuple[int, Tensor]], Scaled]:
        """Each leaf with its downward message (r, n), made as they are asked for, and `value`."""
        contraction, scaled = self._observe(x, keep=True)
        return contraction.down_to_leaves(torch.ones_like(scaled.value)), scaled

    @at_full_precision
    def value(self, x: Tensor) -> Scaled:
        if suits_numpy(x, self.dtype):
            schedule = self.wiring.folding.whole
            stacks = stack_cores(schedule, self.weights, self.nonnegative)
            return contract_few_rows(schedule, stacks, self.messages_at(x))
        return self._observe(x)[1]

    @at_full_precision
    def bulk_value(self, n: int) -> Callable[[Tensor], Scaled]:
        lookup = Lookup.if_useful(self.wiring, self.core, self.nonnegative, n)
        if lookup is None:
            return self.value
        return lambda x: lookup.value(x) if lookup.covers(x) else self.value(x)

    @at_full_precision
    def box(self, low: Tensor, high: Tensor) -> Scaled:
        def message(number: int, matrix: Tensor) -> Tensor:
            leaf = self.leaves[number]
            return (matrix.double().T @ leaf.box(leaf.own(low), leaf.own(high))).to(self.dtype)

        return self.contraction(low.shape[1]).up(one_by_one(message))

    @at_full_precision
    def law(self, x: Tensor, variable: int) -> tuple[Law, Scaled]:
        arrivals, scaled = self.downward_messages(x)
        leaf, downward = next(pair for pair in arrivals if variable in self.leaves[pair[0]].columns)
        position = self.leaves[leaf].columns.index(variable)
        return self.leaf_law(leaf, self.own(leaf, x), downward, position), scaled

    @at_full_precision
    def fill(self, x: Tensor, choose: Choose) -> Tensor:
        if not x.isnan().all():
            require_possible(self.value(x), x)
        filled = list(x)

        def visit(leaf: int, upward: Tensor, downward: Tensor) -> Tensor:
            own = before = self.own(leaf, x)
            for position, variable in enumerate(self.leaves[leaf].columns):
                rows = x[variable].isnan().nonzero()[:, 0]
                if len(rows):
                    law = self.leaf_law(leaf, _at(own, rows), _at(downward, rows), position)
                    own = own.index_put((rows.new_tensor(position), rows), choose(variable, law))
                    filled[variable] = own[position]
            return upward if own is before else self.leaf_message(leaf, own)

        cores = [self.core(node) for node in range(len(self.tree))]
        messages = [self.leaf_message(leaf, self.own(leaf, x)) for leaf in range(self.tree.d)]
        Walk(self.tree, cores, messages).run(visit)
        return torch.stack(filled)

    @at_full_precision
    def draw(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """A non-negative network draws its hidden states first. Given those, its leaves are independent."""
        if not self.nonnegative:
            return super().draw(x, generator)
        has_evidence = not x.isnan().all()
        if has_evidence:
            contraction, scaled = self._observe(x, keep=True)
            require_possible(scaled, x)
        else:
            contraction = self.contraction(x.shape[1])
        drawn = x.clone()
        for number, states in draw_states(contraction, x.shape[1], generator):
            step = contraction.schedule.steps[number]
            leaves = self.wiring.leaves_of(step)
            own = variables_of(leaves, x)
            likelihoods = None
            if has_evidence and own.shape[1] > 1:
                # Only in a leaf of several variables can a row have something both to draw and to heed.
                likelihoods = self.wiring.features(step, x, self.dtype).dense_values()
            functions = draw_entries(contraction.matrices[number], states, likelihoods, generator)
            drawn[columns_of(leaves)] = leaves[0].draw_together(leaves, functions, own, generator).flatten(0, 1)
        return drawn

    @at_full_precision
    def mean_and_variance(self, blank: Tensor) -> tuple[Tensor, Tensor]:
        means: dict[int, Tensor] = {}
        variances: dict[int, Tensor] = {}
        for number, downward in self.downward_messages(blank)[0]:
            leaf = self.leaves[number]
            centre, mass, first, second = (part.to(blank) for part in leaf.moments())
            coefficients = self.leaf_coefficients(number, self.own(number, blank), downward)
            coefficients = coefficients / (mass @ coefficients)
            offsets = first @ coefficients
            means.update(zip(leaf.columns, centre[:, None] + offsets, strict=True))
            variances.update(zip(leaf.columns, second.diagonal().T @ coefficients - offsets.square(), strict=True))
        return _in_order(means), _in_order(variances)


def _in_order(by_variable: dict[int, Tensor]) -> Tensor:
    return torch.stack([by_variable[variable] for variable in sorted(by_variable)])


def _at(values: Tensor, rows: Tensor) -> Tensor:
    return values if len(rows) == values.shape[1] else values[:, rows]
