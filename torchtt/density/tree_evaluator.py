"""The computations of one network, on the folded contraction."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchtt._support.products import project
from torchtt._support.tracing import at_full_precision, can_read_values, is_traced
from torchtt.bases import Law
from torchtt.bases.law import TINY
from torchtt.density.evaluator import Choose, Evaluator, hidden, logarithm, require_possible
from torchtt.density.expand import expand_leaves
from torchtt.density.lookup import Lookup
from torchtt.density.tilts import Tilts
from torchtt.density.wiring import Wiring, columns_of, leaf_messages, variables_of
from torchtt.leaves import CategoricalLeaf
from torchtt.leaves.functions import LeafFunctions
from torchtt.leaves.restricted import Allowed, Interval, RestrictedLeaf
from torchtt.leaves.restricted_block import RestrictedBlock
from torchtt.network.contraction import Contraction, LeafMessages, Scaled, one_by_one, split_by_step, stack_cores
from torchtt.network.few_rows import contract_few_rows, suits_numpy
from torchtt.network.messages import rescale
from torchtt.network.nodes import as_core
from torchtt.network.schedule import Schedule, Step
from torchtt.network.states import draw_entries, draw_states
from torchtt.network.walk import Walk

Visit = Callable[[int, Tensor, Tensor, Tensor], Tensor | None]
"""From a leaf's number, its combination of functions and its variables (k, n): their new values, if any."""


class TreeEvaluator(Evaluator):
    """One network and its leaves.

    Args:
        wiring: The tree and the leaves.
        weights: Each node's weight.
        nonnegative: Whether the weights are logits.
        tilts: What a context does to each row's network, if anything.
    """

    def __init__(
        self, wiring: Wiring, weights: Sequence[Tensor], nonnegative: bool, tilts: Tilts | None = None
    ) -> None:
        self.wiring, self.weights, self.nonnegative, self.tilts = wiring, weights, nonnegative, tilts
        self.tree, self.leaves = wiring.tree, wiring.leaves
        self.chunk, self.kept_chunk = wiring.chunk, wiring.kept_chunk
        self.dtype, self.device = self._like().dtype, self._like().device
        # All chunks of a query but the last use one schedule, and so share its stacks.
        self._schedule: Schedule | None = None
        self._matrices: list[Tensor] = []

    def _like(self) -> Tensor:
        """A tensor with the dtype and the device of the weights."""
        return self.weights[0]

    def core(self, node: int) -> Tensor:
        """One node's core."""
        return as_core(self.weights[node], self.nonnegative)

    def contraction(self, rows: int) -> Contraction:
        """A fresh contraction for this many rows."""
        folding = self.wiring.folding
        for_autograd = torch.is_grad_enabled() and self._like().requires_grad
        schedule = folding.whole if is_traced() else folding.schedule(rows, for_autograd)
        if schedule is not self._schedule:
            self._matrices = split_by_step(schedule, stack_cores(schedule, self.weights, self.nonnegative))
            self._schedule = schedule
        return Contraction(schedule, self._matrices, signed=not self.nonnegative)

    # Other evaluators from this one

    def snapshot(self) -> Callable[[], Evaluator]:
        wiring = self.wiring.with_leaves([leaf.bind() for leaf in self.leaves])
        weights = [weight.clone() for weight in self.weights]
        return lambda: TreeEvaluator(wiring, weights, self.nonnegative)

    def of_rows(self, rows: Tensor) -> Evaluator:
        if not any(leaf.is_restricted for leaf in self.leaves):
            return self
        wiring = self.wiring.with_leaves([leaf.of_rows(rows) for leaf in self.leaves])
        return TreeEvaluator(wiring, self.weights, self.nonnegative)

    def within(self, allowed: Mapping[int, Allowed]) -> Evaluator:
        if any(leaf.discrete and len(leaf.columns) > 1 and allowed.keys() & leaf.columns for leaf in self.leaves):
            return self._expanded().within(allowed)
        leaves = [_restricted(leaf, allowed) for leaf in self.leaves]
        wiring = Wiring(self.tree, self.wiring.shapes, leaves, signed=not self.nonnegative)
        return TreeEvaluator(wiring, self.weights, self.nonnegative, self.tilts)

    def _expanded(self) -> TreeEvaluator:
        """The same function, with a leaf for each variable of a leaf that is itself a network."""
        found = expand_leaves(self.tree, [self.core(node) for node in range(len(self.tree))], self.leaves)
        if found is None:
            raise NotImplementedError("a leaf of several categories can be restricted only if it defines as_network")
        tree, cores, leaves = found
        weights = (
            [core.clamp_min(TINY).log().masked_fill(core == 0, -1e4) for core in cores] if self.nonnegative else cores
        )
        wiring = Wiring(tree, [core.shape for core in cores], leaves, signed=not self.nonnegative)
        return TreeEvaluator(wiring, weights, self.nonnegative)

    # What the leaves contribute

    def messages_at(self, x: Tensor) -> LeafMessages:
        """The leaves' messages at some rows, a step at a time."""
        if self.tilts is None:
            return leaf_messages(self.leaves, x, self.dtype)
        return lambda step, matrices: self._tilted_messages(step.nodes, matrices, x)

    def _tilted_messages(self, leaves: Sequence[int], matrices: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self.tilts is not None
        features = self.wiring.features(leaves, x, self.dtype)
        values = features.dense_values() * self.tilts.on_functions(leaves, self.dtype)
        log_scale = rescale(values, signed=False)[:, 0].double().log()
        return project(matrices, values), log_scale if features.log_scale is None else log_scale + features.log_scale

    def _leaf_message(self, leaf: int, own: Tensor) -> Tensor:
        """One leaf's message (r, n), up to a positive factor for each row."""
        features = self.leaves[leaf].features(own, self.dtype)
        if self.tilts is None:
            return features.project(self.core(leaf))
        values = features.dense_values() * self.tilts.on_functions([leaf], self.dtype)[0]
        rescale(values, signed=False)
        return project(self.core(leaf), values)

    def _combination(self, leaf: int, downward: Tensor) -> tuple[Tensor, Tensor]:
        """Two float64 matrices whose product (N, n) weighs a leaf's functions, given its downward message."""
        matrix, weights = self.core(leaf).double(), downward.double()
        if self.tilts is None:
            return matrix, weights
        identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
        return identity, (matrix @ weights) * self.tilts.on_functions([leaf], self.dtype)[0]

    # The passes

    @at_full_precision
    def _observe(self, x: Tensor, keep: bool = False) -> tuple[Contraction, Scaled]:
        contraction = self.contraction(x.shape[1])
        return contraction, contraction.up(self.messages_at(x), keep, self._step_factors)

    def edge_factors(self) -> dict[int, Tensor]:
        """The factors (r, n) that the tilts put on the messages of some nodes."""
        if (tilts := self.tilts) is None:
            return {}
        ranks = {node: self.wiring.shapes[node][-1] for node in tilts.layout.states}
        return {node: tilts.logs_on_states([node], rank, self.dtype)[0].exp() for node, rank in ranks.items()}

    def _step_factors(self, step: Step) -> Tensor | None:
        return None if self.tilts is None else self.tilts.on_states(step.nodes, self.dtype)

    def downward_messages(self, x: Tensor) -> tuple[Iterator[tuple[int, Tensor]], Scaled]:
        """Each leaf with its downward message (r, n), made as they are asked for, and `value`."""
        contraction, scaled = self._observe(x, keep=True)
        return contraction.down_to_leaves(torch.ones_like(scaled.value)), scaled

    def _walk(self, x: Tensor, visit: Visit) -> Tensor:
        """The rows after a visit to each leaf, in the light of what the earlier visits have filled in."""
        filled = list(x)

        def arrive(number: int, downward: Tensor) -> Tensor | None:
            leaf = self.leaves[number]
            own = visit(number, *self._combination(number, downward), leaf.own(x))
            if own is None:
                return None
            for variable, values in zip(leaf.columns, own, strict=True):
                filled[variable] = values
            return None if number == self.tree.order[-1] else self._leaf_message(number, own)

        cores = [self.core(node) for node in range(len(self.tree))]
        messages = [self._leaf_message(number, leaf.own(x)) for number, leaf in enumerate(self.leaves)]
        Walk(self.tree, cores, messages, self.edge_factors()).run(arrive)
        return torch.stack(filled)

    # The queries

    @at_full_precision
    def value(self, x: Tensor) -> Scaled:
        if self.tilts is None and suits_numpy(x, self.dtype):
            schedule = self.wiring.folding.whole
            stacks = stack_cores(schedule, self.weights, self.nonnegative)
            return contract_few_rows(schedule, stacks, self.messages_at(x))
        return self._observe(x)[1]

    def log_density(self, x: Tensor) -> Tensor:
        log_values = logarithm(self.value(x))
        if self.tilts is None or any(leaf.is_restricted for leaf in self.leaves):
            return log_values
        return log_values - logarithm(self.value(torch.full_like(x, torch.nan)))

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
        number, downward = next(pair for pair in arrivals if variable in self.leaves[pair[0]].columns)
        leaf = self.leaves[number]
        return leaf.law(*self._combination(number, downward), leaf.own(x), leaf.columns.index(variable)), scaled

    @at_full_precision
    def conditionals(self, x: Tensor, variables: Sequence[int], counts: Sequence[int]) -> list[Tensor]:
        count_of = dict(zip(variables, counts, strict=True))
        found: dict[int, Tensor] = {}
        contraction, scaled = self._observe(x, keep=True)
        for place, product, downward in contraction.down(torch.ones_like(scaled.value)):
            nodes = contraction.schedule.steps[place].nodes
            if product is not None:
                continue
            if self.nonnegative and isinstance(self.leaves[nodes[0]], CategoricalLeaf):
                # The functions are the categories themselves, so a whole step takes one product.
                tables = (contraction.matrices[place] @ downward).double()
                if self.tilts is not None:
                    tables = tables * self.tilts.on_functions(nodes, self.dtype)
                tables = tables / tables.sum(1, keepdim=True).clamp_min(TINY)
                found.update(zip(columns_of([self.leaves[node] for node in nodes]), tables, strict=True))
                continue
            for number, own in zip(nodes, downward, strict=True):
                leaf = self.leaves[number]
                for position in _positions(leaf, variables):
                    law = leaf.law(*self._combination(number, own), hidden(leaf.own(x), position), position)
                    found[leaf.columns[position]] = law.probabilities(count_of[leaf.columns[position]])
        return [found[variable] for variable in variables]

    @at_full_precision
    def mean_and_variance(self, x: Tensor, variables: Sequence[int] | None = None) -> tuple[Tensor, Tensor]:
        wanted = range(len(x)) if variables is None else variables
        found: dict[int, Tensor] = {}
        for number, downward in self.downward_messages(x)[0]:
            leaf = self.leaves[number]
            if positions := _positions(leaf, wanted):
                own = None if len(positions) == len(leaf.columns) else leaf.own(x)
                moments = leaf.mean_and_variance(*self._combination(number, downward), own, positions)
                found.update(zip([leaf.columns[place] for place in positions], torch.stack(moments, 1), strict=True))
        means, variances = torch.stack([found[variable] for variable in wanted], 1)
        return means, variances

    def as_normal(self, x: Tensor, variables: Sequence[int]) -> tuple[Tensor, Tensor] | None:
        block = self.leaves[0].as_normal_mixture() if len(self.leaves) == 1 else None
        return None if block is None else block.as_normal(x, list(variables))

    # Draws

    @at_full_precision
    def fill(self, x: Tensor, choose: Choose) -> Tensor:
        if not x.isnan().all():
            require_possible(self.value(x), x)

        def visit(number: int, matrix: Tensor, weights: Tensor, before: Tensor) -> Tensor | None:
            leaf, own = self.leaves[number], before
            for position, variable in enumerate(leaf.columns):
                rows = x[variable].isnan().nonzero()[:, 0]
                if len(rows):
                    law = leaf.of_rows(rows).law(matrix, _at(weights, rows), _at(own, rows), position)
                    own = own.index_put((rows.new_tensor(position), rows), choose(variable, law))
            return None if own is before else own

        return self._walk(x, visit)

    @at_full_precision
    def rsample(self, x: Tensor, variables: Sequence[int]) -> Tensor:
        # Blocks come first. Given a spline, whose density jumps at its ends, their draws would not move smoothly.
        in_blocks = {column for leaf in self.leaves if leaf.as_normal_mixture() is not None for column in leaf.columns}
        for turn in (in_blocks.intersection(variables), set(variables) - in_blocks):

            def visit(
                number: int, matrix: Tensor, weights: Tensor, own: Tensor, turn: set[int] = turn
            ) -> Tensor | None:
                positions = _positions(self.leaves[number], turn)
                return self.leaves[number].rsample(matrix, weights, own, positions) if positions else None

            x = self._walk(x, visit) if turn else x
        return x

    @at_full_precision
    def draw(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """A non-negative network draws its hidden states first. Given those, its leaves are independent."""
        if not self.nonnegative:
            return super().draw(x, generator)
        is_weighted = self.tilts is not None or any(leaf.is_restricted for leaf in self.leaves)
        has_evidence = not (can_read_values(x) and x.isnan().all())
        if has_evidence or is_weighted:
            contraction, scaled = self._observe(x, keep=True)
            require_possible(scaled, x)
        else:
            contraction = self.contraction(x.shape[1])
        drawn = x.clone()
        for number, states in draw_states(contraction, x.shape[1], generator):
            step = contraction.schedule.steps[number]
            leaves = self.wiring.leaves_of(step)
            own = variables_of(leaves, x)
            likelihoods = None if self.tilts is None else self.tilts.on_functions(step.nodes, self.dtype)
            # Only in a leaf of several variables can a row have something both to draw and to heed.
            if leaves[0].is_restricted or (has_evidence and own.shape[1] > 1):
                values = self.wiring.features(step.nodes, x, self.dtype).dense_values()
                likelihoods = values if likelihoods is None else values * likelihoods
            functions = draw_entries(contraction.matrices[number], states, likelihoods, generator)
            drawn[columns_of(leaves)] = leaves[0].draw_together(leaves, functions, own, generator).flatten(0, 1)
        return drawn


def _restricted(leaf: LeafFunctions, allowed: Mapping[int, Allowed]) -> LeafFunctions:
    own = {position: allowed[variable] for position, variable in enumerate(leaf.columns) if variable in allowed}
    if not own:
        return leaf
    if (block := leaf.as_normal_mixture()) is not None:
        return RestrictedBlock(
            block, {position: bounds for position, bounds in own.items() if isinstance(bounds, Interval)}
        )
    if len(leaf.columns) > 1:
        raise NotImplementedError(
            f"the variables {leaf.columns[:8]} share a leaf with point masses or of your own, whose mass inside bounds "
            "given its other variables is not known; take the model's marginal first, or fit with blocks=False"
        )
    return RestrictedLeaf(leaf, own[0])


def _positions(leaf: LeafFunctions, variables: Sequence[int] | set[int]) -> list[int]:
    return [position for position, variable in enumerate(leaf.columns) if variable in variables]


def _at(values: Tensor, rows: Tensor) -> Tensor:
    return values if len(rows) == values.shape[1] else values[:, rows]
