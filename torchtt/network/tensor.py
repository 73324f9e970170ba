"""A tensor in tree-based format, as a module."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from random import Random
from typing import Any

import torch
from torch import Tensor, nn

from torchtt._support.draws import normals
from torchtt._support.limits import require_memory
from torchtt.network import algebra, restructure
from torchtt.network.canonical import Canonical, keep_within
from torchtt.network.nodes import DenseNode, FactorisedNode
from torchtt.network.search import TreeSearch
from torchtt.tree import DimensionTree, Ranks, as_tree


class TreeTensor(nn.Module):
    """A tensor with d axes, held as one node module for each node of a tree.

    ``cores`` follow the tree's numbering. A leaf's has shape (size, rank), a dense node's
    (children's ranks..., rank), and a factorised node's (the children's common rank, rank).
    Methods return new, detached networks.

    >>> table = torch.arange(24.0).reshape(2, 3, 4)
    >>> network = TreeTensor.from_dense(table, DimensionTree.linear(3))
    >>> max(network.ranks.values()), torch.allclose(network.to_dense(), table, atol=1e-4)
    (2, True)
    """

    def __init__(self, tree: DimensionTree, cores: Sequence[Tensor], nonnegative: bool = False) -> None:
        super().__init__()
        _check_cores(tree, cores)
        self.tree, self.nonnegative = tree, nonnegative
        # A flat list, since nested modules would overflow the stack on a deep tree.
        self.nodes = nn.ModuleList(
            (FactorisedNode if node >= tree.d and core.ndim == 2 else DenseNode)(core, nonnegative)
            for node, core in enumerate(cores)
        )

    @classmethod
    def random(cls, tree: DimensionTree, sizes: Sequence[int], ranks: Ranks, seed: int = 0) -> TreeTensor:
        """A network with standard normal float64 cores."""
        shapes = tree.shapes(tree.admissible_ranks(ranks, sizes), sizes)
        require_memory(sum(map(math.prod, shapes)), "a network with these ranks", "lower the ranks or the arity")
        generator = torch.Generator().manual_seed(seed)
        return cls(tree, [normals(shape, generator).to(torch.get_default_device()) for shape in shapes])

    @classmethod
    def from_dense(cls, table: Tensor, tree: Any = None, tol: float = 1e-12) -> TreeTensor:
        """Compress a full table within the relative error ``tol``, by default on a balanced tree."""
        tree = DimensionTree.balanced(table.ndim) if tree is None else as_tree(tree, table.ndim)
        table = table if table.is_floating_point() else table.double()
        return cls(tree, algebra.from_dense(tree, table, _tolerance(tol))).truncate(0)

    def cores(self) -> list[Tensor]:
        return [node() for node in self.nodes]

    @property
    def shapes(self) -> list[torch.Size]:
        return [weight.shape for weight in self.parameters()]

    @property
    def sizes(self) -> list[int]:
        return [shape[0] for shape in self.shapes[: self.tree.d]]

    @property
    def ranks(self) -> dict[frozenset[int], int]:
        return {variables: shape[-1] for variables, shape in zip(self.tree.nodes, self.shapes, strict=True)}

    @property
    def complexity(self) -> int:
        """The number of stored values: C(T, r) when all nodes are dense."""
        return sum(map(math.prod, self.shapes))

    def to_dense(self) -> Tensor:
        return algebra.to_dense(*algebra.densify(self.tree, self.cores()))

    def _cores_on(self, tree: DimensionTree, tol: float = 0.0) -> list[Tensor]:
        """Dense cores on any tree, unchanged where that is possible."""
        own_tree, cores = algebra.densify(self.tree, self.cores())
        if own_tree == tree:
            return algebra.align(own_tree, cores, tree)
        return restructure.with_tree(own_tree, cores, tree, tol)

    def _canonical(self) -> Canonical:
        return Canonical.from_cores(self.tree, self._cores_on(self.tree))

    def _from(self, form: Canonical) -> TreeTensor:
        return TreeTensor(self.tree, algebra.align(*form.export(self.tree.root), self.tree))

    def orthogonalize(self, node: int | Iterable[int] | None = None) -> TreeTensor:
        """The same tensor with every other core orthonormal towards a node, by default the root.

        A norm beyond exp(±40) is spread evenly over the cores, which are then orthogonal with a common scale.
        """
        form = self._canonical()
        form.move(self.tree.root if node is None else self.tree.index(node))
        return self._from(form)

    def singular_values(self) -> dict[frozenset[int], Tensor]:
        """For each node α, the singular values of the tensor as a matrix of α against the other variables."""
        form = self._canonical()
        values = {self.tree.nodes[far]: found for (_, far), found in form.singular_values().items()}
        values[self.tree.nodes[-1]] = form.cores[form.centre].norm()[None]
        return {variables: found * math.exp(form.log_scale) for variables, found in values.items()}

    def truncate(self, tol: float = 1e-12, ranks: Ranks | None = None) -> TreeTensor:
        """Lower the ranks as far as the relative error ``tol`` allows, and to at most ``ranks``."""
        form = self._canonical()
        most = None if ranks is None else self.tree.rank_list(ranks)
        share = _tolerance(tol) / math.sqrt(len(self.tree))
        form.truncate(lambda _, node: keep_within(share, most[node] if most else None))
        return self._from(form)

    def with_tree(self, tree: Any, tol: float = 1e-12) -> TreeTensor:
        """The same tensor on another tree, within the relative error ``tol``."""
        tree = as_tree(tree, self.tree.d)
        source = algebra.densify(self.tree, self.cores())
        return TreeTensor(tree, restructure.with_tree(*source, tree, _tolerance(tol)))

    def swap(self, first: Iterable[int], second: Iterable[int], tol: float = 1e-12) -> TreeTensor:
        """The same tensor with two disjoint nodes exchanged."""
        return self.with_tree(self.tree.swap(first, second), tol)

    def optimize_tree(self, tol: float = 1e-12, seed: int = 0, search: TreeSearch | None = None) -> TreeTensor:
        """The same tensor, within the relative error ``tol``, on the tree of least complexity found.

        Greedy regrouping of neighbours alternates with the paper's stochastic search until neither helps.
        """
        search, rng = search or TreeSearch(), Random(seed)
        tree, cores = algebra.densify(self.tree, self.cores())
        start = TreeTensor(tree, restructure.with_tree(tree, cores, tree, _tolerance(tol) / 4))
        # Errors of successive moves add up, so each gets a small share.
        best = start._searched(search, tol / (40 * max(1, search.iterations)), rng)
        # Structure that holds only roughly needs bolder moves. Only their tree is kept, so the bound still holds.
        rough = best.with_tree(best._searched(search, tol / 2, rng).tree, tol / 2)
        return min((rough, best, self.copy()), key=lambda network: network.complexity)

    def _searched(self, search: TreeSearch, tolerance: float, rng: Random) -> TreeTensor:
        best = self
        while True:
            descended = restructure.descend(best.tree, best.cores(), tolerance)
            found = TreeTensor(*search.run(*descended, tolerance, rng))
            if found.complexity >= best.complexity:
                return best
            best = found

    def copy(self) -> TreeTensor:
        return TreeTensor(self.tree, self.cores(), self.nonnegative)

    def _pair(self, other: TreeTensor) -> tuple[DimensionTree, list[Tensor], list[Tensor]]:
        if self.sizes != other.sizes:
            raise ValueError(f"the tensors have the shapes {self.sizes} and {other.sizes}; they must be equal")
        tree, cores = algebra.densify(self.tree, self.cores())
        return tree, cores, other._cores_on(tree)

    def inner(self, other: TreeTensor) -> Tensor:
        """The sum of the entrywise product. The trees may differ."""
        mine, theirs = self.shapes, other.shapes
        alike = [len(shape) for shape in mine] == [len(shape) for shape in theirs] and self.sizes == other.sizes
        if alike and self.tree.children == other.tree.children:
            return algebra.inner(self.tree, self.cores(), other.cores())
        return algebra.inner(*self._pair(other))

    def norm(self) -> Tensor:
        """The Frobenius norm, by orthogonalisation, which stays accurate for a difference of near-equal tensors."""
        form = Canonical.from_cores(*algebra.densify(self.tree, self.cores()))
        return form.cores[form.centre].norm() * math.exp(form.log_scale)

    def __add__(self, other: TreeTensor) -> TreeTensor:
        tree, mine, theirs = self._pair(other)
        return TreeTensor(tree, algebra.add(tree, mine, theirs))

    def __sub__(self, other: TreeTensor) -> TreeTensor:
        return self + other * -1.0

    def __mul__(self, other: TreeTensor | float) -> TreeTensor:
        """The entrywise product with a network, or the product with a number."""
        if isinstance(other, TreeTensor):
            tree, mine, theirs = self._pair(other)
            return TreeTensor(tree, algebra.multiply(tree, mine, theirs))
        *cores, root = self.cores()
        return TreeTensor(self.tree, [*cores, root * other])

    __rmul__ = __mul__


def _tolerance(tol: float) -> float:
    if not 0 <= tol < 1:
        raise ValueError(f"tol is a relative error and must lie in [0, 1), got {tol}")
    return tol


def _check_cores(tree: DimensionTree, cores: Sequence[Tensor]) -> None:
    if len(cores) != len(tree):
        raise ValueError(f"the tree has {len(tree)} nodes but there are {len(cores)} cores; give one a node")
    for node, core in enumerate(cores):
        below = [cores[child].shape[-1] for child in tree.children[node]]
        inputs = list(core.shape[:-1])
        fits = inputs == below or (len(inputs) == 1 and set(below) <= set(inputs))
        if core.ndim < 2 or not fits or not core.numel() or (node == tree.root and core.shape[-1] != 1):
            raise ValueError(
                f"the core of node {sorted(tree.nodes[node])[:8]} has shape {tuple(core.shape)}, which does not fit "
                f"its children's ranks {below}; the last axis is the node's rank, 1 at the root"
            )
