"""Many rows at once: a subtree of a few categorical variables becomes one table of its messages."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtt.density.evaluator import Scaled, TreeEvaluator, contract
from torchtt.density.layout import induced
from torchtt.network.contraction import Contraction

# A table costs as much as evaluating one row for each of its entries.
_ROWS_AN_ENTRY = 6
_MOST_ENTRIES = 4096


def _columns(matrix: Tensor, codes: Tensor) -> Tensor:
    return matrix.gather(1, codes.expand(len(matrix), -1))


class _Table:
    """The message of a node for every combination of the values below it."""

    def __init__(self, source: TreeEvaluator, node: int) -> None:
        tree, members = source.tree, source.tree.nodes[node]
        leaves = sorted(members)
        sizes = [source.bases[leaf].size for leaf in leaves]
        self.variables = [source.columns[leaf][0] for leaf in leaves]
        codes = torch.unravel_index(torch.arange(math.prod(sizes), device=source.cores[0].device), sizes)
        self.strides = codes[0].new_tensor([math.prod(sizes[k + 1 :]) for k in range(len(sizes))], dtype=torch.float64)
        # Inner nodes are numbered depth first, so a subtree's are consecutive.
        first = node
        while first - 1 >= tree.d and tree.nodes[first - 1] <= members:
            first -= 1
        subtree = induced(tree, [leaves.index(leaf) if leaf in members else None for leaf in range(tree.d)])
        contraction = Contraction(subtree, [source.cores[k] for k in (*leaves, *range(first, node + 1))], source.signed)
        self.log_scale = contraction.up(lambda k: _columns(source.cores[leaves[k]].T, codes[k]))[1]
        self.messages = contraction.messages[subtree.root]

    def look_up(self, x: Tensor) -> tuple[Tensor, Tensor]:
        codes = (self.strides @ x[self.variables].detach()).long()
        return _columns(self.messages, codes), self.log_scale.index_select(0, codes)


class Lookup:
    """:meth:`TreeEvaluator.value` for about n rows, on the tree whose small categorical subtrees are tables."""

    def __init__(self, source: TreeEvaluator, n: int) -> None:
        tree, self.source = source.tree, source
        entries = [basis.size if basis.discrete else math.inf for basis in source.bases]
        for node in tree.inner:
            entries.append(min(math.prod(entries[child] for child in tree.children[node]), _MOST_ENTRIES + 1))
        small = [count <= min(_MOST_ENTRIES, n / _ROWS_AN_ENTRY) for count in entries] + [False]
        tops = [node for node in tree.inner if small[node] and not small[tree.parent[node]]]
        self.tables = {min(tree.nodes[node]): _Table(source, node) for node in tops}
        hidden = {leaf for node in tops for leaf in tree.nodes[node]}
        self.leaves = [leaf for leaf in range(tree.d) if leaf in self.tables or leaf not in hidden]
        numbers = {leaf: number for number, leaf in enumerate(self.leaves)}
        kept = [*self.leaves, *(node for node in tree.inner if not small[node])]
        self.tree = induced(tree, [numbers.get(leaf) for leaf in range(tree.d)])
        self.cores = [source.cores[node] for node in kept]
        self.variables = [source.columns[leaf][0] for leaf in hidden]
        self.largest = torch.tensor([[entries[leaf] - 1] for leaf in hidden], device=self.cores[0].device)

    def __call__(self, x: Tensor) -> Scaled:
        codes = x[self.variables]
        # Tables hold no entries for gaps or unknown categories.
        if not self.tables or not torch.equal(codes.clamp(0 * self.largest, self.largest).floor(), codes):
            return self.source.value(x)

        def message(number: int) -> tuple[Tensor, Tensor | None]:
            leaf = self.leaves[number]
            table = self.tables.get(leaf)
            return table.look_up(x) if table else self.source.message(leaf, self.source.own(leaf, x))

        return contract(Contraction(self.tree, self.cores, self.source.signed), message)
