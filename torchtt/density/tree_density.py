"""A density held as one tree tensor network."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtt._support.draws import normals
from torchtt._support.limits import require_memory
from torchtt.bases import Basis, GaussianBlock
from torchtt.density.base import Density
from torchtt.density.evaluator import TreeEvaluator, logarithm
from torchtt.density.layout import induced, leaf_columns, leaf_tree, variable_tree
from torchtt.density.lookup import Lookup
from torchtt.density.restrict import remove_leaves
from torchtt.network import TreeTensor
from torchtt.tree import DimensionTree, Ranks, as_tree


class TreeDensity(Density):
    """g(x) = Σ_i G[i_1, ..., i_d] φ_i1(x_1) ··· φ_id(x_d), with the coefficients G in ``network``.

    The model is *non-negative* if its network is, and *signed* otherwise. ``tree`` is needed only where Gaussian
    blocks make it differ from the network's. Grelier, Nouy and Lebrun, "Learning high-dimensional probability
    distributions using tree tensor networks".

    >>> from torchtt.bases import Categorical, Spline
    >>> model = TreeDensity.random([Categorical(3), Spline(0, 1)], ranks=4)
    >>> round(model.marginal([0]).prob([[0], [1], [2]]).sum().item(), 5)
    1.0
    """

    def __init__(self, network: TreeTensor, bases: Sequence[Basis], tree: DimensionTree | None = None) -> None:
        super().__init__()
        self.bases, self.columns = tuple(bases), leaf_columns(bases)
        self.leaf_bases = [self.bases[variables[0]] for variables in self.columns]
        sizes = [basis.size for basis in self.leaf_bases]
        if sizes != network.sizes:
            raise ValueError(f"the bases have sizes {sizes} but the network's leaves {network.sizes}; they must agree")
        if network.nonnegative and not all(basis.nonnegative for basis in self.bases):
            raise ValueError("a non-negative model needs bases that are densities; use Categorical or Spline")
        self.tree = variable_tree(network.tree, self.columns) if tree is None else as_tree(tree, self.d)
        if leaf_tree(self.tree, self.columns).children != network.tree.children:
            raise ValueError("tree differs from the network's tree; leave it out, or use with_tree")
        self.network, self.nonnegative = network, network.nonnegative
        self.blocks = nn.ModuleList(basis for basis in self.leaf_bases if isinstance(basis, GaussianBlock))

    @classmethod
    def random(
        cls,
        bases: Sequence[Basis],
        tree: Any = None,
        ranks: Ranks = 8,
        *,
        factorised: bool = True,
        seed: int = 0,
        dtype: torch.dtype | None = None,
    ) -> TreeDensity:
        """A fresh non-negative model, ready for any optimiser. The defaults are a balanced tree and torch's dtype."""
        columns = leaf_columns(bases)
        tree = DimensionTree.balanced(len(bases)) if tree is None else as_tree(tree, len(bases))
        network_tree, sizes = leaf_tree(tree, columns), [bases[variables[0]].size for variables in columns]
        shapes = nonnegative_shapes(network_tree, sizes, ranks, factorised)
        cores = random_cores(network_tree, shapes, torch.Generator().manual_seed(seed))
        return cls(TreeTensor(network_tree, cores, nonnegative=True), bases, tree).to(
            torch.get_default_device(), dtype or torch.get_default_dtype()
        )

    def evaluator(self) -> TreeEvaluator:
        return TreeEvaluator(
            self.network.tree, self.network.cores(), self.leaf_bases, self.columns, not self.nonnegative
        )

    def bulk_value(self, evaluator: TreeEvaluator, n: int) -> Lookup:
        return Lookup(evaluator, n)

    def terms(self) -> list[tuple[Tensor, TreeDensity]]:
        return [(torch.ones((), dtype=torch.float64, device=self.device), self)]

    @property
    def ranks(self) -> dict[frozenset[int], int]:
        """Each node's rank. Inside a Gaussian block it is the block's size."""
        known = {
            frozenset(variable for leaf in leaves for variable in self.columns[leaf]): rank
            for leaves, rank in self.network.ranks.items()
        }
        return {node: known.get(node) or self.bases[min(node)].size for node in self.tree.nodes}

    @property
    def complexity(self) -> int:
        """The number of stored values; the paper's C(T, r) for a network of dense nodes."""
        return self.network.complexity + sum(
            len(means) * (means.shape[1] * (means.shape[1] + 3) // 2)
            for means in self.blocks.parameters()
            if means.ndim == 2
        )

    @property
    def order(self) -> tuple[int, ...]:
        return tuple(variable for leaf in self.network.tree.order for variable in self.columns[leaf])

    def covariance(self) -> Tensor:
        return self.evaluator().covariance().to(self.dtype)

    def _copied_bases(self) -> list[Basis]:
        """Blocks hold parameters, which a new model must not share with this one."""
        copies = {block: GaussianBlock(**block.arguments()) for block in self.bases if isinstance(block, GaussianBlock)}
        return [copies[basis] if isinstance(basis, GaussianBlock) else basis for basis in self.bases]

    def with_tree(self, tree: Any, tol: float = 1e-12) -> TreeDensity:
        tree = as_tree(tree, self.d)
        return TreeDensity(self.network.with_tree(leaf_tree(tree, self.columns), tol), self._copied_bases(), tree)

    def optimize_tree(self, tol: float = 1e-12, seed: int = 0) -> TreeDensity:
        return TreeDensity(self.network.optimize_tree(tol, seed), self._copied_bases())

    def truncate(self, tol: float = 1e-12, ranks: Ranks | None = None) -> TreeDensity:
        """A signed model of lower ranks; see :meth:`TreeTensor.truncate`."""
        return TreeDensity(self.network.truncate(tol, ranks), self._copied_bases(), self.tree)

    def restricted(self, kept: list[int], evidence: Tensor, log_mass: float) -> TreeDensity:
        cores = [core.double() for core in self.network.cores()]
        numbers = {variable: number for number, variable in enumerate(kept)}
        messages: dict[int, Tensor] = {}
        bases: dict[int, tuple[int, Basis]] = {}
        for leaf, (basis, variables) in enumerate(zip(self.leaf_bases, self.columns, strict=True)):
            staying = [position for position, variable in enumerate(variables) if variable in numbers]
            if not staying:
                messages[leaf] = basis.features(evidence[variables], torch.float64).project(cores[leaf])[:, 0]
            elif isinstance(basis, GaussianBlock):
                cores[leaf] = cores[leaf] * basis.features(evidence[variables], torch.float64).values
                basis = basis.given(evidence[variables], staying)
            bases |= {variables[position]: (leaf, basis) for position in staying}
        remaining = remove_leaves(self.network.tree, cores, messages, self.nonnegative)
        leaves = list(dict.fromkeys(bases[variable][0] for variable in kept))
        cores = [remaining.pop(leaf) for leaf in leaves] + [remaining[node] for node in sorted(remaining)]
        tree = induced(self.tree, [numbers.get(variable) for variable in range(self.d)])
        new_bases = [bases[variable][1] for variable in kept]
        network = TreeTensor(leaf_tree(tree, leaf_columns(new_bases)), cores, self.nonnegative)
        model = TreeDensity(network, new_bases, tree)
        return (model if self.nonnegative else model.scale_to(log_mass)).to(self.dtype)

    @torch.no_grad()
    def scale_to(self, log_mass: float) -> TreeDensity:
        """Scale a signed model in place to the mass ``exp(log_mass)``, spreading the factor over all nodes."""
        value, log_scale = self.evaluator().value(self.blank())
        weights = list(self.network.parameters())
        factor = math.exp((log_mass - float(logarithm((value.abs(), log_scale)))) / len(weights))
        weights[-1].mul_(value.sign().to(self.dtype))
        for weight in weights:
            weight.mul_(factor)
        return self

    def __repr__(self) -> str:
        kind = "non-negative" if self.nonnegative else "signed"
        largest = max(self.ranks.values())
        return f"TreeDensity({kind}, d={self.d}, largest rank={largest}, complexity={self.complexity})"


def nonnegative_shapes(
    tree: DimensionTree, sizes: Sequence[int], ranks: Ranks, factorised: bool
) -> list[tuple[int, ...]]:
    """The cores' shapes. Ranks are not lowered, since spare states help a non-negative network.

    A node whose children differ in rank is dense.
    """
    shapes = tree.shapes(tree.rank_list(ranks), sizes)
    shapes = [shape[-2:] if factorised and len(set(shape[:-1])) == 1 else shape for shape in shapes]
    require_memory(sum(map(math.prod, shapes)), "a network with these ranks", "lower the ranks or the tree's arity")
    return shapes


def random_cores(
    tree: DimensionTree, shapes: Sequence[tuple[int, ...]], generator: torch.Generator, stickiness: float = 0.9
) -> list[Tensor]:
    """Random normalised cores in which each state passes the share ``stickiness`` to the same state below it.

    Without that, dependence fades at every node of a deep tree and learning rarely finds it again.
    """
    cores = []
    for node, shape in enumerate(shapes):
        core = normals(shape, generator).flatten(0, -2).softmax(0).view(shape)
        if node >= tree.d:
            states = torch.arange(max(shape), device=core.device)
            matched = torch.zeros_like(core).index_put_(tuple(states % size for size in shape), core.new_ones(()))
            core = core.lerp(matched / matched.flatten(0, -2).sum(0), stickiness)
        cores.append(core)
    return cores
