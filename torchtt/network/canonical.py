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


def keep_within(tolerance: float, most: int | None = None) -> ChooseRank:
    """Drop the smallest singular values while their norm is at most ``tolerance`` of the whole, or is rounding."""

    def choose(values: Tensor) -> int:
        tails = values.square().flip(0).cumsum(0).flip(0)
        share = max(tolerance, 50 * torch.finfo(values.dtype).eps)
        return max(1, min(int((tails > share**2 * tails[0]).sum()), most or len(values)))

    return choose


class Canonical:
    """Dense cores on an unrooted tree. All but the ``centre`` are orthonormal towards it.

    ``links[node]`` names the neighbour on each axis of ``cores[node]``. Nodes below d are the leaves. The tensor
    is ``exp(log_scale)`` times the contraction of the cores.
    """

    def __init__(
        self, cores: dict[int, Tensor], links: dict[int, list[int]], centre: int, log_scale: float = 0
    ) -> None:
        self.cores, self.links, self.centre, self.log_scale = cores, links, centre, log_scale
        self.d = sum(BASIS in neighbours for neighbours in links.values())

    @classmethod
    def from_cores(cls, tree: DimensionTree, cores: Sequence[Tensor]) -> Canonical:
        """Orthogonalise dense cores towards the root. Nodes keep their numbers."""
        links = {node: [*(tree.children[node] or [BASIS]), tree.parent[node]] for node in range(len(tree))}
        links[tree.root].pop()
        form = cls(dict(enumerate(core.detach() for core in cores)), links, tree.root)
        form.cores[tree.root] = form.cores[tree.root][..., 0]
        for node in range(tree.root):
            form.centre = node
            form.normalise()
            form.shift(tree.parent[node])
        form.normalise()
        return form

    def copy(self) -> Canonical:
        links = {node: list(neighbours) for node, neighbours in self.links.items()}
        return Canonical(dict(self.cores), links, self.centre, self.log_scale)

    def normalise(self) -> None:
        """Move the centre's size into ``log_scale``."""
        if (peak := float(self.cores[self.centre].abs().max())) > 0:
            self.cores[self.centre] = self.cores[self.centre] / peak
            self.log_scale += math.log(peak)

    def others(self, node: int, *excluded: int) -> list[int]:
        return [neighbour for neighbour in self.links[node] if neighbour not in excluded]

    def rank(self, node: int, neighbour: int) -> int:
        return self.cores[node].shape[self.links[node].index(neighbour)]

    @property
    def complexity(self) -> int:
        return sum(core.numel() for core in self.cores.values())

    def matrix(self, node: int, neighbour: int, tensor: Tensor | None = None) -> Tensor:
        """The node's core, or a tensor shaped like it, with one column for each state of an edge."""
        tensor = self.cores[node] if tensor is None else tensor
        return tensor.movedim(self.links[node].index(neighbour), -1).flatten(0, -2)

    def set_matrix(self, node: int, neighbour: int, matrix: Tensor) -> None:
        axis, shape = self.links[node].index(neighbour), self.cores[node].shape
        self.cores[node] = matrix.reshape(*shape[:axis], *shape[axis + 1 :], -1).movedim(-1, axis)

    def hand_over(self, neighbour: int, frame: Tensor, remainder: Tensor) -> None:
        """Replace the centre by an orthonormal frame; the neighbour takes the remainder and becomes the centre."""
        self.set_matrix(self.centre, neighbour, frame)
        self.set_matrix(neighbour, self.centre, self.matrix(neighbour, self.centre) @ remainder.T)
        self.centre = neighbour

    def shift(self, neighbour: int, choose: ChooseRank | None = None) -> None:
        """Move the centre across one edge; with ``choose``, truncate that edge in its singular basis."""
        matrix = self.matrix(self.centre, neighbour)
        self.hand_over(neighbour, *(torch.linalg.qr(matrix) if choose is None else _factor(matrix, choose)))

    def path(self, start: int, end: int) -> list[int]:
        came_from, queue = {end: end, BASIS: end}, [end]
        for node in queue:
            if start in came_from:
                break
            fresh = [neighbour for neighbour in self.links[node] if neighbour not in came_from]
            came_from |= dict.fromkeys(fresh, node)
            queue += fresh
        path = [start]
        while path[-1] != end:
            path.append(came_from[path[-1]])
        return path

    def move(self, node: int) -> None:
        for step in self.path(self.centre, node)[1:]:
            self.shift(step)

    def tour(self, start: int | None = None) -> Iterator[tuple[int, int, bool]]:
        """A depth-first round trip over every edge: (from, to, whether it leads away from the start)."""
        start = self.centre if start is None else start
        stack = [(start, self.others(start, BASIS)[::-1])]
        while stack:
            node, waiting = stack[-1]
            if waiting:
                neighbour = waiting.pop()
                stack.append((neighbour, self.others(neighbour, BASIS, node)[::-1]))
                yield node, neighbour, True
            else:
                stack.pop()
                if stack:
                    yield node, stack[-1][0], False

    def edges(self, start: int | None = None) -> list[tuple[int, int]]:
        """Each edge as (nearer, farther) from the start, nearer edges first."""
        return [(node, neighbour) for node, neighbour, outward in self.tour(start) if outward]

    def truncate(self, choose: Callable[[int, int], ChooseRank]) -> None:
        """Truncate each edge (nearer, farther) once, and return to the centre."""
        for node, neighbour, outward in self.tour():
            self.shift(neighbour, None if outward else choose(neighbour, node))
        self.trim()

    def trim(self) -> None:
        """Lower, without loss, every rank that exceeds the product of the others at a node."""
        while any(max(core.shape) ** 2 > core.numel() and self._too_wide(node) for node, core in self.cores.items()):
            for _, neighbour, _ in self.tour():
                self.shift(neighbour)

    def _too_wide(self, node: int) -> bool:
        return any(self.rank(node, other) ** 2 > self.cores[node].numel() for other in self.others(node, BASIS))

    def compress(self, tolerance: float) -> None:
        """Truncate with a relative error of at most ``tolerance``."""
        choose = keep_within(tolerance / math.sqrt(max(1, len(self.cores) - 1)))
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
        size = self.cores[node].numel() * self.cores[neighbour].numel() // self.rank(node, neighbour) ** 2
        require_memory(
            size, "a tensor on the way to this tree", "choose a tree nearer the present one, or a larger tol"
        )
        axes = [self.links[node].index(neighbour)], [self.links[neighbour].index(node)]
        self.cores[node] = torch.tensordot(self.cores[node], self.cores.pop(neighbour), axes)
        gained = self.others(neighbour, node)
        self.links[node] = self.others(node, neighbour) + gained
        del self.links[neighbour]
        self._relink(gained, neighbour, node)

    def split(self, group: Sequence[int], choose: ChooseRank, name: int | None = None) -> int:
        """Give some of the centre's neighbours to a new, orthonormal node beside it, and return that node."""
        node, name = self.centre, max(self.cores) + 1 if name is None else name
        rest = self.others(node, *group)
        core = self.cores[node].permute([self.links[node].index(neighbour) for neighbour in (*group, *rest)])
        near, far = core.shape[: len(group)], core.shape[len(group) :]
        frame, remainder = _factor(core.reshape(math.prod(near), -1), choose)
        self.cores[name], self.cores[node] = frame.reshape(*near, -1), remainder.reshape(-1, *far)
        self.links[name], self.links[node] = [*group, node], [name, *rest]
        self._relink(group, node, name)
        return name

    def _relink(self, nodes: Sequence[int], old: int, new: int) -> None:
        for node in nodes:
            self.links[node][self.links[node].index(old)] = new

    def binarise(self) -> None:
        """Leave every inner node with three neighbours, without loss."""
        for node in [node for node in self.cores if node >= self.d]:
            if len(self.links[node]) == 2:
                self.move(self.links[node][0])
                self.merge(node)
            while len(self.links.get(node, ())) > 3:
                self.move(node)
                self.split(self.links[node][-2:], keep_within(0))

    def add_root(self, node: int, neighbour: int) -> int:
        """Put a new centre with two neighbours on an edge, and return it."""
        self.move(node)
        root = max(self.cores) + 1
        frame, self.cores[root] = torch.linalg.qr(self.matrix(node, neighbour))
        self.set_matrix(node, neighbour, frame)
        self.links[root], self.centre = [node, neighbour], root
        self._relink([node], neighbour, root)
        self._relink([neighbour], node, root)
        return root

    def rooted(self) -> tuple[DimensionTree, list[Tensor]]:
        """Export a copy with its root on the edge of lowest rank, the most central one among equals."""
        if self.d == 1:
            return self.export(0)
        sizes = {node: int(node < self.d) for node in self.cores}
        for near, far in reversed(edges := self.edges()):
            sizes[near] += sizes[far]
        form = self.copy()
        edge = min(edges, key=lambda edge: (self.rank(*edge), abs(2 * sizes[edge[1]] - self.d)))
        return form.export(form.add_root(*edge))

    def export(self, root: int) -> tuple[DimensionTree, list[Tensor]]:
        """The tree that hangs from a node, and its cores."""
        above = {far: near for near, far in self.edges(root)}
        finished = [node for node, _, outward in self.tour(root) if not outward] + [root]
        nested: dict[int, Any] = {}
        for node in finished:
            below = self.others(node, above.get(node, BASIS), BASIS)
            nested[node] = tuple(nested.pop(child) for child in below) if below else node
        spread = abs(self.log_scale) > _LARGEST_LOG_SCALE
        cores = []
        for node in [*range(self.d), *(node for node in finished if node >= self.d)]:
            core = self.cores[node]
            core = core[..., None] if node == root else core.movedim(self.links[node].index(above[node]), -1)
            share = 1 / len(self.cores) if spread else float(node == self.centre)
            cores.append(core * math.exp(self.log_scale * share))
        return DimensionTree(nested[root]), cores


def _factor(matrix: Tensor, choose: ChooseRank) -> tuple[Tensor, Tensor]:
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    rank = choose(values)
    return left[:, :rank], values[:rank, None] * right[:rank]
