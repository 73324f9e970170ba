"""A network in orthonormal form, as a graph that can be edited in place."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtt._support.limits import require_memory
from torchtt.tree import DimensionTree

BASIS = -1
"""The neighbour on a leaf's first axis."""
ChooseRank = Callable[[Tensor], int]
"""Maps singular values to the number to keep."""

# Beyond this the norm is spread over all cores, since one float32 core could not hold it.
_LARGEST_LOG_SCALE = 40.0
# Singular values within this many machine epsilons of the whole are the rounding of earlier factorisations.
_ROUNDING_EPSILONS = 50


def keep_all(values: Tensor) -> int:
    """Truncate nothing. A shift with this choice still turns its edge into the singular basis."""
    return len(values)


def keep_at_most(rank: int) -> ChooseRank:
    """Keep the largest singular values, however small they are."""
    return lambda values: min(len(values), rank)


def keep_within(tolerance: float, most: int | None = None) -> ChooseRank:
    """Drop the smallest singular values while their norm is at most ``tolerance`` of the whole, or is rounding."""

    def choose(values: Tensor) -> int:
        squared_tails = values.square().flip(0).cumsum(0).flip(0)
        share = max(tolerance, _ROUNDING_EPSILONS * torch.finfo(values.dtype).eps)
        needed = int((squared_tails > share**2 * squared_tails[0]).sum())
        return max(1, min(needed, most or len(values)))

    return choose


class Canonical:
    """Dense cores on an unrooted tree. All but the centre's are orthonormal towards the centre.

    The centre's core then has the norm and the singular values of the whole tensor, so a local truncation or
    least-squares update of it is also the best global one.

    Args:
        cores: Each node's core. The nodes below d are the leaves.
        links: For each node, the neighbour on each axis of its core.
        centre: The node whose core need not be orthonormal.
        log_scale: The tensor is ``exp(log_scale)`` times the contraction of the cores.
    """

    def __init__(
        self, cores: dict[int, Tensor], links: dict[int, list[int]], centre: int, log_scale: float = 0
    ) -> None:
        self.cores = cores
        self.links = links
        self.centre = centre
        self.log_scale = log_scale
        self.d = sum(BASIS in neighbours for neighbours in links.values())

    @classmethod
    def from_cores(cls, tree: DimensionTree, cores: Sequence[Tensor]) -> Canonical:
        """Orthogonalise dense cores towards the root. Nodes keep their numbers."""
        links = {node: [*(tree.children[node] or [BASIS]), tree.parent[node]] for node in range(len(tree))}
        detached = {node: core.detach() for node, core in enumerate(cores)}
        # The root has no parent, and so no axis towards one.
        links[tree.root].pop()
        detached[tree.root] = detached[tree.root][..., 0]
        form = cls(detached, links, tree.root)
        for node in range(tree.root):
            form.centre = node
            form.normalise()
            form.shift(tree.parent[node])
        form.normalise()
        return form

    def copy(self) -> Canonical:
        """A form that can be edited on its own. It shares the tensors, which no edit changes in place."""
        links = {node: list(neighbours) for node, neighbours in self.links.items()}
        return Canonical(dict(self.cores), links, self.centre, self.log_scale)

    def normalise(self) -> None:
        """Move the centre's size into ``log_scale``."""
        peak = float(self.cores[self.centre].abs().max())
        if peak > 0:
            self.cores[self.centre] = self.cores[self.centre] / peak
            self.log_scale += math.log(peak)

    def others(self, node: int, *excluded: int) -> list[int]:
        """A node's neighbours in the order of its axes, without the excluded ones."""
        return [neighbour for neighbour in self.links[node] if neighbour not in excluded]

    def rank(self, node: int, neighbour: int) -> int:
        """The number of states on an edge."""
        return self.cores[node].shape[self.links[node].index(neighbour)]

    def is_inner_edge(self, node: int, neighbour: int) -> bool:
        """Whether two nodes are neighbours, and neither is a leaf."""
        return min(node, neighbour) >= self.d and neighbour in self.links[node]

    def merged_size(self, node: int, neighbour: int) -> int:
        """The number of entries in the contraction of two neighbours."""
        return self.cores[node].numel() * self.cores[neighbour].numel() // self.rank(node, neighbour) ** 2

    @property
    def complexity(self) -> int:
        """The number of entries in all the cores."""
        return sum(core.numel() for core in self.cores.values())

    def matrix(self, node: int, neighbour: int, tensor: Tensor | None = None) -> Tensor:
        """The node's core, or a tensor shaped like it, with one column for each state of an edge."""
        if tensor is None:
            tensor = self.cores[node]
        return tensor.movedim(self.links[node].index(neighbour), -1).flatten(0, -2)

    def set_matrix(self, node: int, neighbour: int, matrix: Tensor) -> None:
        """Replace a core by one in the layout of `matrix`. The edge's rank may change."""
        axis = self.links[node].index(neighbour)
        shape = self.cores[node].shape
        self.cores[node] = matrix.reshape(*shape[:axis], *shape[axis + 1 :], -1).movedim(-1, axis)

    def shift(self, neighbour: int, choose: ChooseRank | None = None) -> None:
        """Move the centre across one edge; with ``choose``, truncate that edge in its singular basis."""
        matrix = self.matrix(self.centre, neighbour)
        if choose is None:
            frame, remainder = torch.linalg.qr(matrix)
        else:
            frame, remainder = _truncated_factors(matrix, choose)
        self.set_matrix(self.centre, neighbour, frame)
        self.set_matrix(neighbour, self.centre, self.matrix(neighbour, self.centre) @ remainder.T)
        self.centre = neighbour

    def path(self, start: int, end: int) -> list[int]:
        """The nodes from one to another, both included."""
        # A breadth-first search from the end. BASIS counts as seen, since it is no node.
        towards_end = {end: end, BASIS: end}
        queue = [end]
        for node in queue:
            if start in towards_end:
                break
            unseen = [neighbour for neighbour in self.links[node] if neighbour not in towards_end]
            towards_end.update(dict.fromkeys(unseen, node))
            queue.extend(unseen)
        path = [start]
        while path[-1] != end:
            path.append(towards_end[path[-1]])
        return path

    def move(self, node: int) -> None:
        """Make a node the centre."""
        for step in self.path(self.centre, node)[1:]:
            self.shift(step)

    def tour(self, start: int | None = None) -> Iterator[tuple[int, int, bool]]:
        """A depth-first round trip over every edge, by default from the centre.

        Yields:
            The node that a step leaves, the node that it reaches, and whether it leads away from the start.
        """
        if start is None:
            start = self.centre
        stack = [(start, self.others(start, BASIS)[::-1])]
        while stack:
            node, unvisited = stack[-1]
            if unvisited:
                neighbour = unvisited.pop()
                stack.append((neighbour, self.others(neighbour, BASIS, node)[::-1]))
                yield node, neighbour, True
            else:
                stack.pop()
                if stack:
                    previous, _ = stack[-1]
                    yield node, previous, False

    def edges(self, start: int | None = None) -> list[tuple[int, int]]:
        """Each edge as (nearer, farther) from the start, nearer edges first."""
        return [(node, neighbour) for node, neighbour, outward in self.tour(start) if outward]

    def truncate(self, choose: Callable[[int, int], ChooseRank]) -> None:
        """Truncate each edge once, as ``choose(nearer, farther)`` decides, and return to the centre."""
        for node, neighbour, outward in self.tour():
            if outward:
                self.shift(neighbour)
            else:
                self.shift(neighbour, choose(neighbour, node))
        self.trim()

    def trim(self) -> None:
        """Lower, without loss, every rank that exceeds the product of the others at a node."""
        while any(map(self._has_excess_rank, self.cores)):
            for _, neighbour, _ in self.tour():
                self.shift(neighbour)

    def _has_excess_rank(self, node: int) -> bool:
        core = self.cores[node]
        if max(core.shape) ** 2 <= core.numel():  # the usual case, which needs no look at the links
            return False
        return any(self.rank(node, other) ** 2 > core.numel() for other in self.others(node, BASIS))

    def compress(self, tolerance: float) -> None:
        """Truncate with a relative error of at most ``tolerance``."""
        # The errors of different edges are orthogonal, so their squares add.
        edge_count = max(1, len(self.cores) - 1)
        choose = keep_within(tolerance / math.sqrt(edge_count))
        self.truncate(lambda *_: choose)

    def singular_values(self) -> dict[tuple[int, int], Tensor]:
        """For each edge (nearer, farther), the singular values without ``log_scale``."""
        values = {}
        for node, neighbour, outward in self.tour():
            if outward:
                values[node, neighbour] = torch.linalg.svdvals(self.matrix(node, neighbour))
            self.shift(neighbour)
        return values

    def merge(self, neighbour: int) -> None:
        """Contract an inner neighbour into the centre."""
        node = self.centre
        remedy = "choose a tree nearer the present one, or a larger tol"
        require_memory(self.merged_size(node, neighbour), "a tensor on the way to this tree", remedy)
        axes = [self.links[node].index(neighbour)], [self.links[neighbour].index(node)]
        self.cores[node] = torch.tensordot(self.cores[node], self.cores.pop(neighbour), axes)
        gained = self.others(neighbour, node)
        self.links[node] = self.others(node, neighbour) + gained
        del self.links[neighbour]
        self._relink(gained, neighbour, node)

    def split(self, group: Sequence[int], choose: ChooseRank, name: int | None = None) -> int:
        """Give some of the centre's neighbours to a new, orthonormal node beside it.

        Args:
            group: The neighbours that the new node takes.
            choose: The rank of the new edge.
            name: The new node's number. By default it is an unused one.

        Returns:
            The new node's number.
        """
        node = self.centre
        if name is None:
            name = max(self.cores) + 1
        rest = self.others(node, *group)
        core = self.cores[node].permute([self.links[node].index(neighbour) for neighbour in (*group, *rest)])
        group_shape = core.shape[: len(group)]
        rest_shape = core.shape[len(group) :]
        frame, remainder = _truncated_factors(core.reshape(math.prod(group_shape), -1), choose)
        self.cores[name] = frame.reshape(*group_shape, -1)
        self.links[name] = [*group, node]
        self.cores[node] = remainder.reshape(-1, *rest_shape)
        self.links[node] = [name, *rest]
        self._relink(group, node, name)
        return name

    def _relink(self, nodes: Sequence[int], old: int, new: int) -> None:
        for node in nodes:
            self.links[node][self.links[node].index(old)] = new

    def binarise(self) -> None:
        """Leave every inner node with three neighbours, without loss."""
        inner_nodes = [node for node in self.cores if node >= self.d]
        for node in inner_nodes:
            if len(self.links[node]) == 2:
                self.move(self.links[node][0])
                self.merge(node)
                continue
            while len(self.links[node]) > 3:
                self.move(node)
                self.split(self.links[node][-2:], keep_within(0))

    def add_root(self, node: int, neighbour: int) -> int:
        """Put a new centre with two neighbours on an edge, and return it."""
        self.move(node)
        frame, remainder = torch.linalg.qr(self.matrix(node, neighbour))
        self.set_matrix(node, neighbour, frame)
        root = max(self.cores) + 1
        self.cores[root] = remainder
        self.links[root] = [node, neighbour]
        self._relink([node], neighbour, root)
        self._relink([neighbour], node, root)
        self.centre = root
        return root

    def rooted(self) -> tuple[DimensionTree, list[Tensor]]:
        """Export a copy with its root on the edge of lowest rank, the most central one among equals."""
        if self.d == 1:
            return self.export(0)
        edges = self.edges()
        leaves_beyond = {node: int(node < self.d) for node in self.cores}
        for near, far in reversed(edges):
            leaves_beyond[near] += leaves_beyond[far]

        def rank_and_imbalance(edge: tuple[int, int]) -> tuple[int, int]:
            near, far = edge
            return self.rank(near, far), abs(2 * leaves_beyond[far] - self.d)

        form = self.copy()
        root = form.add_root(*min(edges, key=rank_and_imbalance))
        return form.export(root)

    def export(self, root: int) -> tuple[DimensionTree, list[Tensor]]:
        """The tree that hangs from a node, and its cores, which take in ``log_scale``."""
        parent = {far: near for near, far in self.edges(root)}
        children_first = [node for node, _, outward in self.tour(root) if not outward] + [root]
        inner_nodes = [node for node in children_first if node >= self.d]

        subtrees: dict[int, Any] = {leaf: leaf for leaf in range(self.d)}
        for node in inner_nodes:
            children = self.others(node, parent.get(node, BASIS))
            subtrees[node] = tuple(subtrees.pop(child) for child in children)

        cores = []
        for node in [*range(self.d), *inner_nodes]:
            if node == root:
                core = self.cores[node][..., None]
            else:
                core = self.cores[node].movedim(self.links[node].index(parent[node]), -1)
            cores.append(core * math.exp(self.log_scale * self._share_of_scale(node)))
        return DimensionTree(subtrees[root]), cores

    def _share_of_scale(self, node: int) -> float:
        if abs(self.log_scale) > _LARGEST_LOG_SCALE:
            return 1 / len(self.cores)
        return float(node == self.centre)


def _truncated_factors(matrix: Tensor, choose: ChooseRank) -> tuple[Tensor, Tensor]:
    """The leading left singular vectors, and the matrix's coordinates in them."""
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    rank = choose(values)
    return left[:, :rank], values[:rank, None] * right[:rank]
