"""Dimension partition trees: pure structure, immutable, no tensors."""

from __future__ import annotations

import math
import operator
import random
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

Ranks = int | Mapping[frozenset[int], int]


class DimensionTree:
    """A tree whose leaves are the variables 0..d-1 and whose inner nodes are unions of their children.

    Nodes are numbered: node ``v < d`` is the leaf of variable ``v``, every node comes after its children,
    and the root is last. Two trees are equal when they have the same nodes.

    >>> tree = DimensionTree(((0, 2), 1))
    >>> sorted(tree.nodes[3]), tree.children[tree.root]
    ([0, 2], (3, 1))
    """

    def __init__(self, nested: Any) -> None:
        leaves: list[int] = []
        inner: list[list[int]] = []
        # Inner nodes are written ~position until the number of leaves is known.
        stack: list[tuple[Any, list[int]]] = [(iter([nested]), [])]
        while stack:
            items, found = stack[-1]
            item = next(items, stack)
            if item is stack:
                stack.pop()
                if not found:
                    raise ValueError("tree has an empty node; give every node at least one variable")
                if len(found) > 1:
                    inner.append(found)
                if stack:
                    stack[-1][1].append(found[0] if len(found) == 1 else ~(len(inner) - 1))
            elif isinstance(item, tuple | list):
                stack.append((iter(item), []))
            else:
                leaves.append(_variable(item))
                found.append(leaves[-1])
        d = len(leaves)
        if sorted(leaves) != list(range(d)):
            missing = sorted(set(range(d)) - set(leaves))
            raise ValueError(
                f"tree is not a partition of the variables 0..{d - 1}: it lacks {missing[:10]} and repeats or "
                "exceeds others; name each variable exactly once, counting from 0"
            )
        self._children = ((),) * d + tuple(tuple(c if c >= 0 else d + ~c for c in node) for node in inner)
        self._order = tuple(leaves)

    @classmethod
    def linear(cls, order_or_d: int | Iterable[int]) -> DimensionTree:
        """The tensor-train tree ``(((0, 1), 2), 3)``, over d variables or in the given order."""
        nested: Any
        nested, *rest = _order(order_or_d)
        for variable in rest:
            nested = (nested, variable)
        return cls(nested)

    @classmethod
    def balanced(cls, order_or_d: int | Iterable[int]) -> DimensionTree:
        """The hierarchical binary tree ``((0, 1), (2, 3))``, of depth ceil(log2 d)."""

        def halve(part: list[int]) -> Any:
            middle = (len(part) + 1) // 2
            return part[0] if len(part) == 1 else (halve(part[:middle]), halve(part[middle:]))

        return cls(halve(_order(order_or_d)))

    @classmethod
    def trivial(cls, order_or_d: int | Iterable[int]) -> DimensionTree:
        """The Tucker tree ``(0, 1, 2, 3)``: one root above all leaves."""
        return cls(_order(order_or_d))

    @classmethod
    def random(cls, d: int, seed: int | None = 0, arity: int = 2) -> DimensionTree:
        """A tree made by joining 2 to ``arity`` randomly chosen parts until one is left."""
        if arity < 2:
            raise ValueError(f"arity must be at least 2, got {arity}")
        rng = random.Random(seed)
        parts: list[Any] = _order(d)
        while len(parts) > 1:
            count = rng.randint(2, min(arity, len(parts)))
            parts.append(tuple(parts.pop(rng.randrange(len(parts))) for _ in range(count)))
        return cls(parts[0])

    @classmethod
    def from_children(cls, children: Sequence[Sequence[int]]) -> DimensionTree:
        """The inverse of :attr:`children`, a flat form that suits JSON at any depth."""
        built: dict[int, Any] = {}
        for node, below in enumerate(children):
            if len(set(below)) != len(below) or not all(child in built for child in below):
                raise ValueError(f"node {node} lists a child that is unknown or has another parent")
            built[node] = tuple(built.pop(child) for child in below) if below else node
        if len(built) != 1:
            raise ValueError(f"the nodes form {len(built)} trees instead of one")
        tree = cls(built.popitem()[1])
        if tree.children != tuple(map(tuple, children)):
            raise ValueError("the nodes are not numbered leaves first, then in depth-first order")
        return tree

    @property
    def children(self) -> tuple[tuple[int, ...], ...]:
        """The numbers of each node's children."""
        return self._children

    @property
    def order(self) -> tuple[int, ...]:
        """The variables from left to right."""
        return self._order

    @property
    def d(self) -> int:
        return len(self._order)

    @property
    def root(self) -> int:
        return len(self._children) - 1

    @property
    def inner(self) -> range:
        """The numbers of the nodes that are not leaves, children first."""
        return range(self.d, len(self._children))

    @property
    def arity(self) -> int:
        return max(map(len, self._children))

    @cached_property
    def parent(self) -> tuple[int, ...]:
        """The number of each node's parent; -1 for the root."""
        above = {child: node for node in self.inner for child in self._children[node]}
        return tuple(above.get(node, -1) for node in range(len(self)))

    @cached_property
    def depths(self) -> tuple[int, ...]:
        depths = [0] * len(self)
        for node in reversed(range(self.root)):
            depths[node] = depths[self.parent[node]] + 1
        return tuple(depths)

    @cached_property
    def nodes(self) -> tuple[frozenset[int], ...]:
        """The nodes in the order of their numbers, each a frozenset of variables."""
        nodes = [frozenset([variable]) for variable in range(self.d)]
        for node in self.inner:
            nodes.append(frozenset().union(*(nodes[child] for child in self._children[node])))
        return tuple(nodes)

    def index(self, variables: int | Iterable[int]) -> int:
        """The number of the node that holds exactly these variables."""
        wanted = frozenset(variables if isinstance(variables, Iterable) else [variables])
        if wanted not in self._numbers:
            raise ValueError(f"{sorted(wanted)} is not a node of the tree {self!r}; see tree.nodes")
        return self._numbers[wanted]

    @cached_property
    def _numbers(self) -> dict[frozenset[int], int]:
        return {variables: node for node, variables in enumerate(self.nodes)}

    def nested(self, leaves: Sequence[Any] | None = None) -> Any:
        """The nested tuples of this tree, with ``leaves[v]`` in place of variable v if given."""
        built: list[Any] = list(range(self.d) if leaves is None else leaves)
        for node in self.inner:
            built.append(tuple(built[child] for child in self._children[node]))
        return built[-1]

    def swap(self, first: int | Iterable[int], second: int | Iterable[int]) -> DimensionTree:
        """The tree in which two disjoint nodes have changed places."""
        a, b = self.index(first), self.index(second)
        if self.nodes[a] & self.nodes[b]:
            raise ValueError("cannot swap a node with its ancestor or itself; choose two disjoint nodes")
        holders: list[Any] = [*range(self.d), *([] for _ in self.inner)]
        for node in self.inner:
            holders[node] += [holders[{a: b, b: a}.get(child, child)] for child in self._children[node]]
        return DimensionTree(holders[-1])

    def rank_list(self, ranks: Ranks) -> list[int]:
        """One rank a node. The root's is 1, and a mapping may leave it out."""
        if not isinstance(ranks, Mapping):
            return [_rank(ranks)] * self.root + [1]
        given = {self.root: 1} | {self.index(node): _rank(rank) for node, rank in ranks.items()}
        lacking = [sorted(self.nodes[node]) for node in range(len(self)) if node not in given]
        if lacking:
            raise ValueError(f"ranks lacks the nodes {lacking[:5]}; give a rank for every node of tree.nodes")
        if given[self.root] != 1:
            raise ValueError(f"ranks are not admissible: the root's rank must be 1, got {given[self.root]}")
        return [given[node] for node in range(len(self))]

    def lowered(self, ranks: Sequence[int], sizes: Sequence[int]) -> list[int]:
        """The largest admissible ranks below these: none exceeds the product of the others at a node."""
        result = [min(rank, size) for rank, size in zip(ranks, sizes, strict=False)] + list(ranks[self.d :])
        result[self.root] = 1
        while True:
            before = list(result)
            for node in (*self.inner, *reversed(self.inner)):
                edges = (node, *self._children[node])
                volume = math.prod(result[edge] for edge in edges)
                widest = max(edges, key=result.__getitem__)
                result[widest] = min(result[widest], volume // result[widest])
            if result == before:
                return result

    def admissible_ranks(self, ranks: Ranks, sizes: Sequence[int]) -> list[int]:
        """One rank a node: an int is lowered where needed, and an inadmissible mapping is an error."""
        wanted = self.rank_list(ranks)
        lowered = self.lowered(wanted, sizes)
        if isinstance(ranks, Mapping) and lowered != wanted:
            node = next(node for node in range(len(self)) if lowered[node] != wanted[node])
            raise ValueError(
                f"ranks are not admissible: node {sorted(self.nodes[node])} has rank {wanted[node]}, but its basis "
                f"and neighbours allow at most {lowered[node]}; lower it, or pass one int as ranks"
            )
        return lowered

    def is_admissible(self, ranks: Ranks, sizes: Sequence[int]) -> bool:
        """Whether a tensor with ``sizes[v]`` entries along variable v can have exactly these ranks."""
        if isinstance(ranks, Mapping) and ranks.get(self.nodes[self.root], 1) != 1:
            return False
        wanted = self.rank_list(ranks)
        return self.lowered(wanted, sizes) == wanted

    def shapes(self, ranks: Sequence[int], sizes: Sequence[int]) -> list[tuple[int, ...]]:
        """Each node's dense shape: its basis size or its children's ranks, then its own rank."""
        leaves: list[tuple[int, ...]] = [(sizes[v], ranks[v]) for v in range(self.d)]
        return leaves + [tuple(ranks[edge] for edge in (*self._children[node], node)) for node in self.inner]

    def complexity(self, ranks: Ranks, sizes: Sequence[int]) -> int:
        """The paper's storage complexity C(T, r)."""
        return sum(map(math.prod, self.shapes(self.rank_list(ranks), sizes)))

    def render(self, ranks: Ranks | None = None, names: Sequence[str] | None = None) -> str:
        """The tree as indented text, one node a line."""
        names = names or [str(variable) for variable in range(self.d)]
        numbers = None if ranks is None else self.rank_list(ranks)
        lines = []
        stack = [(self.root, "", "")]
        while stack:
            node, branch, indent = stack.pop()
            members = [names[variable] for variable in sorted(self.nodes[node])]
            shown = members if len(members) <= 8 else [*members[:6], f"and {len(members) - 6} more"]
            label = members[0] if node < self.d else "{" + ", ".join(shown) + "}"
            lines.append(branch + label + (f"  rank {numbers[node]}" if numbers else ""))
            for position, child in enumerate(reversed(self._children[node])):
                fork, rail = ("|- ", "|  ") if position else ("`- ", "   ")
                stack.append((child, indent + fork, indent + rail))
        return "\n".join(lines)

    def __len__(self) -> int:
        return len(self._children)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DimensionTree) and set(self.nodes) == set(other.nodes)

    def __hash__(self) -> int:
        return hash(frozenset(self.nodes))

    def __reduce__(self) -> tuple[Any, ...]:
        return DimensionTree.from_children, (self._children,)

    def __str__(self) -> str:
        return self.render()

    def __repr__(self) -> str:
        texts = {variable: str(variable) for variable in range(self.d)}
        for node in self.inner:
            texts[node] = "(" + ", ".join(texts.pop(child) for child in self._children[node]) + ")"
        return f"DimensionTree({texts[self.root]})"


def as_tree(tree: Any, d: int) -> DimensionTree:
    """A tree argument, given as a tree or nested tuples, checked against the number of variables."""
    result = tree if isinstance(tree, DimensionTree) else DimensionTree(tree)
    if result.d != d:
        raise ValueError(f"tree has {result.d} variables but there are {d}; give a tree over 0..{d - 1}")
    return result


def _variable(item: Any) -> int:
    if not hasattr(item, "__index__") or operator.index(item) < 0:
        raise ValueError(f"tree holds {item!r}; write it as nested tuples of variable numbers from 0")
    return operator.index(item)


def _rank(rank: Any) -> int:
    if not hasattr(rank, "__index__") or operator.index(rank) < 1:
        raise ValueError(f"ranks must be whole numbers of at least 1, got {rank!r}")
    return operator.index(rank)


def _order(order_or_d: int | Iterable[int]) -> list[int]:
    order = list(order_or_d) if isinstance(order_or_d, Iterable) else list(range(order_or_d))
    if not order:
        raise ValueError("a tree needs at least one variable")
    return order
