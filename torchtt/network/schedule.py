"""The order of a contraction: which nodes are alike, and so are stacked and contracted in one batched product.

A schedule holds only whole numbers. Each step's stack of messages is split into *pieces*, and each input of a later
step is a few pieces joined. Nodes are ordered within their steps so that the pieces are long: in a balanced tree,
every input is one piece.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from torchtt.tree import DimensionTree

Shape = tuple[int, ...]

# The exponent range of float64 is eight times that of float32, so it can go several products without rescaling.
# Signed messages may carry the data's units, and get a wider margin than probabilities.
_UNSCALED_PROBABILITIES = 8
_UNSCALED_SIGNED = 4
# The messages that are made together should stay in a core's cache.
_NUMBERS_IN_CACHE = 2**18
# Autograd keeps every message anyway, and makes each operation dearer, so larger stacks pay.
_AUTOGRAD_FACTOR = 4


class Input(NamedTuple):
    """The messages of the first, second, ... children of a step's nodes.

    Attributes:
        pieces: The numbers of the pieces that make them up, in order.
        sizes: How many messages each of those pieces holds.
        rescaled: Whether a float64 product is rescaled once it includes them. Narrower dtypes always are.
    """

    pieces: tuple[int, ...]
    sizes: tuple[int, ...]
    rescaled: bool


class Step(NamedTuple):
    """Nodes of one shape and arity whose children are ready.

    Attributes:
        nodes: Their numbers, in the order of their stack.
        shape: The shape of each one's core.
        inputs: One for each child. Leaves have none.
        pieces: The numbers of the pieces into which their messages are split.
        sizes: How many messages each of those pieces holds.
        family: For leaves, the nodes of each step whose leaves are evaluated together with these. They may differ
            in rank.
    """

    nodes: tuple[int, ...]
    shape: Shape
    inputs: tuple[Input, ...]
    pieces: tuple[int, ...]
    sizes: tuple[int, ...]
    family: tuple[tuple[int, ...], ...]


class Stack(NamedTuple):
    """All nodes whose cores have one shape, step after step.

    Attributes:
        nodes: Their numbers.
        steps: The numbers of their steps.
        sizes: How many of them each of those steps has.
    """

    nodes: tuple[int, ...]
    steps: tuple[int, ...]
    sizes: tuple[int, ...]


class Schedule(NamedTuple):
    """The order of a contraction.

    Attributes:
        steps: Children first, so the root's is last.
        stacks: The stacks of cores that the steps use.
        places: For each step, the number of its stack, and where its nodes start and end in that.
    """

    steps: tuple[Step, ...]
    stacks: tuple[Stack, ...]
    places: tuple[tuple[int, int, int], ...]


@dataclass(frozen=True)
class Outline:
    """What a schedule depends on.

    Attributes:
        children: Each node's children, as in `DimensionTree.children`.
        shapes: The shape of each node's core.
        leaf_keys: For each leaf, a value that it shares with the leaves that can be evaluated with it, or None.
        signed: Whether the cores may be any numbers, and not only probabilities.
    """

    children: tuple[tuple[int, ...], ...]
    shapes: tuple[Shape, ...]
    leaf_keys: tuple[Hashable, ...]
    signed: bool


class Folding:
    """The schedules of one network. Few rows fold all that is alike; many rows fold only what stays in cache.

    Attributes:
        whole: The schedule that folds all that is alike.
        widest: The most numbers for each row that an inner node multiplies by its core.
        total_width: The numbers for each row that a contraction holds if it keeps every message.
    """

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        d, shapes = len(outline.leaf_keys), outline.shapes
        widths = [math.prod(shape[:-1]) for shape in shapes]
        ranks = [shape[-1] for shape in shapes]
        self.widest = max([1, *widths[d:]])
        self.total_width = sum(widths) + 2 * sum(ranks)
        self._mean_width = math.ceil((sum(widths[d:]) + sum(ranks)) / len(shapes))
        self.whole = _make_schedule(outline, len(shapes))
        self._by_window: dict[int, Schedule] = {}

    def __deepcopy__(self, memo: dict[int, object]) -> Folding:
        # It never changes, so copies of a model share it.
        return self

    def schedule(self, rows: int, for_autograd: bool = False) -> Schedule:
        """The schedule that suits this many rows at once."""
        room = _NUMBERS_IN_CACHE * (_AUTOGRAD_FACTOR if for_autograd else 1)
        affordable = room // (max(1, rows) * self._mean_width)
        if affordable >= len(self.outline.shapes):
            return self.whole
        # Powers of two keep the number of schedules small.
        window = 1 << affordable.bit_length()
        if window not in self._by_window:
            self._by_window[window] = _make_schedule(self.outline, window)
        return self._by_window[window]


def fold(
    tree: DimensionTree,
    shapes: Sequence[Sequence[int]],
    leaf_keys: Sequence[Hashable] | None = None,
    signed: bool = True,
) -> Folding:
    """The schedules of a network, which equal networks share. Without keys, each leaf is evaluated by itself."""
    keys = (None,) * tree.d if leaf_keys is None else tuple(leaf_keys)
    return _cached_folding(Outline(tree.children, tuple(map(tuple, shapes)), keys, signed))


@lru_cache(maxsize=64)
def _cached_folding(outline: Outline) -> Folding:
    return Folding(outline)


class _Place(NamedTuple):
    """Where a node's message is used: by which step, as which child, and by which node of that step."""

    step: int
    child: int
    position: int


def _make_schedule(outline: Outline, window: int) -> Schedule:
    by_window = [_groups(outline, nodes) for nodes in _windows(outline, window)]
    groups = [group for own in by_window for group in own]
    places = _order_groups(outline, groups)
    families = {first: family for own in by_window for first, family in _families(outline, own).items()}
    rescaled = _rescaled_products(outline, groups)
    steps: list[Step] = []
    arrivals: dict[tuple[int, int], list[tuple[int, int, int]]] = defaultdict(list)
    count = 0
    for number, nodes in enumerate(groups):
        inputs = []
        for child in range(len(outline.children[nodes[0]])):
            _, pieces, sizes = zip(*sorted(arrivals[number, child]), strict=True)
            inputs.append(Input(pieces, sizes, rescaled[number][child]))
        runs = _runs([places[node] for node in nodes])
        pieces = tuple(range(count, count + len(runs)))
        count += len(runs)
        for piece, (first, size) in zip(pieces, runs, strict=True):
            arrivals[first.step, first.child].append((first.position, piece, size))
        sizes = tuple(size for _, size in runs)
        steps.append(
            Step(tuple(nodes), outline.shapes[nodes[0]], tuple(inputs), pieces, sizes, families.get(nodes[0], ()))
        )
    stacks = _stacks(steps)
    return Schedule(tuple(steps), stacks, _places_in(stacks))


def _groups(outline: Outline, nodes: list[int]) -> list[list[int]]:
    """A window's nodes, grouped by height and kind."""
    heights: dict[int, int] = {}
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for node in nodes:
        heights[node] = max((heights.get(child, -1) + 1 for child in outline.children[node]), default=0)
        alike[heights[node], _kind(outline, node)].append(node)
    return sorted(alike.values(), key=lambda group: heights[group[0]])


def _families(outline: Outline, groups: list[list[int]]) -> dict[int, tuple[tuple[int, ...], ...]]:
    """For each of a window's groups of leaves, by its first leaf, the groups that have its key."""
    by_key: dict[Hashable, list[tuple[int, ...]]] = defaultdict(list)
    for group in groups:
        if not outline.children[group[0]]:
            key = outline.leaf_keys[group[0]]
            by_key[("alone", group[0]) if key is None else ("leaf", key)].append(tuple(group))
    return {group[0]: tuple(family) for family in by_key.values() for group in family}


def _windows(outline: Outline, most: int) -> list[list[int]]:
    """The nodes depth first, in runs of at most ``most``. A subtree that fits in one run is not cut."""
    below: dict[int, list[int]] = {}  # the nodes of each subtree that has been in no window yet
    windows: list[list[int]] = [[]]

    def place(subtree: list[int]) -> None:
        if len(windows[-1]) + len(subtree) > most:
            windows.append([])
        windows[-1] += subtree

    for node, children in enumerate(outline.children):
        waiting = [below.pop(child) for child in children if child in below]
        if len(waiting) == len(children) and sum(map(len, waiting)) < most:
            below[node] = [member for subtree in waiting for member in subtree] + [node]
            continue
        for subtree in (*waiting, [node]):
            place(subtree)
    for subtree in below.values():
        place(subtree)
    return windows


def _kind(outline: Outline, node: int) -> Hashable:
    if outline.children[node]:
        return "inner", outline.shapes[node], len(outline.children[node])
    if outline.leaf_keys[node] is None:
        return "alone", node
    return "leaf", outline.shapes[node], outline.leaf_keys[node]


def _order_groups(outline: Outline, groups: list[list[int]]) -> dict[int, _Place]:
    """From the root down, sort each group in place by where its messages are used, and return those places."""
    root = len(outline.children) - 1
    places = {root: _Place(len(groups), 0, 0)}
    for step in reversed(range(len(groups))):
        groups[step].sort(key=places.__getitem__)
        for position, node in enumerate(groups[step]):
            for index, child in enumerate(outline.children[node]):
                places[child] = _Place(step, index, position)
    return places


def _runs(places: list[_Place]) -> list[tuple[_Place, int]]:
    """The first place and the length of each run of neighbouring places."""
    runs: list[tuple[_Place, int]] = []
    for place in places:
        if runs and place._replace(position=place.position - runs[-1][1]) == runs[-1][0]:
            runs[-1] = (runs[-1][0], runs[-1][1] + 1)
        else:
            runs.append((place, 1))
    return runs


def _rescaled_products(outline: Outline, groups: list[list[int]]) -> list[list[bool]]:
    """For each group and child, whether the running product has too many factors once it includes that child."""
    factors_in: dict[int, int] = {}
    flags: list[list[bool]] = []
    allowed = _UNSCALED_SIGNED if outline.signed else _UNSCALED_PROBABILITIES
    for nodes in groups:
        # The root's value leaves the contraction, and must be near 1.
        most = 1 if nodes is groups[-1] else allowed
        factors = 0
        flags.append([])
        for index, children in enumerate(zip(*(outline.children[node] for node in nodes), strict=True)):
            factors += max(factors_in[child] for child in children)
            flags[-1].append(index > 0 and factors > most)
            if flags[-1][-1]:
                factors = 1
        factors_in |= dict.fromkeys(nodes, max(1, factors))
    return flags


def _stacks(steps: Sequence[Step]) -> tuple[Stack, ...]:
    by_shape: dict[Shape, list[int]] = defaultdict(list)
    for number, step in enumerate(steps):
        by_shape[step.shape].append(number)
    stacks = []
    for numbers in by_shape.values():
        nodes = tuple(node for number in numbers for node in steps[number].nodes)
        stacks.append(Stack(nodes, tuple(numbers), tuple(len(steps[number].nodes) for number in numbers)))
    return tuple(stacks)


def _places_in(stacks: Sequence[Stack]) -> tuple[tuple[int, int, int], ...]:
    places = {}
    for number, stack in enumerate(stacks):
        for step, size, end in zip(stack.steps, stack.sizes, accumulate(stack.sizes), strict=True):
            places[step] = (number, end - size, end)
    return tuple(places[step] for step in range(len(places)))
