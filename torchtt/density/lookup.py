"""Many rows at once: a subtree of a few categorical variables becomes one table of its messages."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtt._support.tracing import full_precision
from torchtt.density.layout import induced
from torchtt.density.wiring import Wiring, leaf_messages
from torchtt.network.contraction import Contraction, Scaled, split_by_step, stack_cores
from torchtt.network.messages import Message, apply_core
from torchtt.network.nodes import leaf_message
from torchtt.network.schedule import Step, fold

# A table costs as much as evaluating one row for each of its entries.
_ROWS_AN_ENTRY = 6
# A larger one would leave the cache.
_MOST_ENTRIES = 4096


class _MessageTable:
    """The message of a node for every combination of the values below it."""

    def __init__(self, wiring: Wiring, core: Callable[[int], Tensor], node: int) -> None:
        tree, like = wiring.tree, core(node)
        self.leaves = sorted(tree.nodes[node])
        self.variables = [wiring.leaves[leaf].columns[0] for leaf in self.leaves]
        sizes = [wiring.leaves[leaf].size for leaf in self.leaves]
        strides = [math.prod(sizes[place + 1 :]) for place in range(len(sizes))]
        self.strides = like.new_tensor(strides, dtype=torch.float64)
        grid = torch.unravel_index(torch.arange(math.prod(sizes), device=like.device), sizes)
        values = dict(zip(self.leaves, grid, strict=True))

        def message(below: int) -> Message:
            # A table has few variables, so this recursion is shallow.
            if below >= tree.d:
                return apply_core(core(below), [message(child) for child in tree.children[below]])
            features = wiring.leaves[below].features(values[below][None].double(), like.dtype)
            return leaf_message(core(below), features)

        self.message = message(node)

    def look_up(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The messages (1, r, n) and log-scales (1, n) of some rows."""
        entries = (self.strides @ x[self.variables].detach()).long()
        values, log_scale = self.message
        return values.gather(1, entries.expand(len(values), -1))[None], log_scale.index_select(0, entries)[None]


class Lookup:
    """A network's value on a smaller tree, in which each of some nodes is a leaf that holds a table."""

    def __init__(self, wiring: Wiring, core: Callable[[int], Tensor], nonnegative: bool, tops: list[int]) -> None:
        tree = wiring.tree
        self._wiring, self._nonnegative = wiring, nonnegative
        # A table takes the place of its first leaf.
        self._tables = {min(tree.nodes[node]): _MessageTable(wiring, core, node) for node in tops}
        hidden = {leaf for table in self._tables.values() for leaf in table.leaves}
        self._leaves = [leaf for leaf in range(tree.d) if leaf in self._tables or leaf not in hidden]
        numbers = {leaf: number for number, leaf in enumerate(self._leaves)}
        smaller = induced(tree, [numbers.get(leaf) for leaf in range(tree.d)])

        covered = set(tops)
        for node in reversed(tree.inner):
            if tree.parent[node] in covered:
                covered.add(node)
        cores = [self._leaf_core(leaf, core) for leaf in self._leaves]
        cores += [core(node) for node in tree.inner if node not in covered]
        keys = [None if leaf in self._tables else wiring.leaves[leaf].fold_key for leaf in self._leaves]
        self._schedule = fold(smaller, [part.shape for part in cores], keys, not nonnegative).schedule(wiring.chunk)
        self._matrices = split_by_step(self._schedule, stack_cores(self._schedule, cores))

        self._variables = [wiring.leaves[leaf].columns[0] for leaf in hidden]
        largest = [[wiring.leaves[leaf].size - 1] for leaf in hidden]
        self._largest = torch.tensor(largest, device=cores[0].device)

    @classmethod
    def if_useful(cls, wiring: Wiring, core: Callable[[int], Tensor], nonnegative: bool, n: int) -> Lookup | None:
        """The lookup with the largest tables that pay off for n rows, or None if none does."""
        tree, most = wiring.tree, min(_MOST_ENTRIES, n / _ROWS_AN_ENTRY)
        entries: list[float] = []
        for leaf in wiring.leaves:
            # A variable with one value would let a table grow deep without growing large.
            is_category = leaf.discrete and len(leaf.columns) == 1
            entries.append(max(2, leaf.size) if is_category else math.inf)
        for node in tree.inner:
            product = math.prod(entries[child] for child in tree.children[node])
            entries.append(product if product <= most else math.inf)
        small = {node for node in tree.inner if entries[node] <= most}
        tops = [node for node in sorted(small) if tree.parent[node] not in small]
        return cls(wiring, core, nonnegative, tops) if tops else None

    def _leaf_core(self, leaf: int, core: Callable[[int], Tensor]) -> Tensor:
        if leaf not in self._tables:
            return core(leaf)
        # The table already holds messages, so this only tells the schedule their rank.
        values = self._tables[leaf].message.values
        return values.new_ones(1, len(values))

    def covers(self, x: Tensor) -> bool:
        """Whether the tables have all these rows. They hold no entries for gaps or unknown categories."""
        codes = x[self._variables]
        return torch.equal(codes.clamp(0 * self._largest, self._largest).floor(), codes)

    def value(self, x: Tensor) -> Scaled:
        """The network's value at rows that the tables cover."""
        of_leaves = leaf_messages([self._wiring.leaves[leaf] for leaf in self._leaves], x, self._matrices[0].dtype)

        def messages(step: Step, matrices: Tensor) -> tuple[Tensor, Tensor | None]:
            table = self._tables.get(self._leaves[step.nodes[0]])
            return table.look_up(x) if table else of_leaves(step, matrices)

        with full_precision(x.device):
            return Contraction(self._schedule, self._matrices, signed=not self._nonnegative).up(messages)
