"""Between the networks in a learner's state and the orthonormal forms that sweeps edit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchtt.learn.l2.leaves import Leaves
from torchtt.learn.l2.sweep import Sweeper
from torchtt.network import algebra
from torchtt.network.canonical import Canonical
from torchtt.tree import DimensionTree


class Network(NamedTuple):
    """A tree and one core for each of its nodes, in the units of the scaled features."""

    tree: DimensionTree
    cores: list[Tensor]

    @property
    def complexity(self) -> int:
        return sum(core.numel() for core in self.cores)


def pack(tree: DimensionTree, cores: Sequence[Tensor]) -> Network:
    """A network with contiguous cores, so that sums run in the same order after a checkpoint."""
    return Network(tree, [core.contiguous() for core in cores])


def rooted_form(network: Network) -> Canonical:
    """Centred on the root, with the whole scale in its core."""
    form = Canonical.from_cores(*network)
    form.cores[form.centre], form.log_scale = form.cores[form.centre] * math.exp(form.log_scale), 0.0
    return form


def unrooted_form(network: Network) -> Canonical:
    """Without a root of two children, which would hide that its two edges are one."""
    form = rooted_form(network)
    if len(children := network.tree.children[-1]) == 2:
        root = form.centre
        form.move(max(children))
        form.merge(root)
    return form


def from_unrooted(form: Canonical, tree: DimensionTree | None) -> Network:
    """With a root again: where a given tree has it, or else where it costs least."""
    form = form.copy()
    form.trim()
    if tree is None:
        return pack(*form.rooted())
    root = tree.root if tree.root in form.cores else form.add_root(*tree.children[-1])
    return pack(tree, algebra.align(*form.export(root), tree))


def from_rooted(form: Canonical) -> Network:
    return pack(*form.export(max(form.cores)))


def swept(network: Network, leaves: Leaves, sparsity: str, sweeps: int) -> Sweeper:
    sweeper = Sweeper(rooted_form(network), leaves, sparsity).send_all()
    for _ in range(sweeps):
        sweeper.sweep()
    return sweeper


def relative_change(old: Network, new: Network) -> float:
    """‖new - old‖ / ‖old‖ for two networks on one tree."""
    (tree, a), b = old, new.cores
    norm, cross, other = (float(algebra.inner(tree, *pair)) for pair in ((a, a), (a, b), (b, b)))
    return (max(0.0, norm - 2 * cross + other) / norm) ** 0.5


def contrasts(network: Network, leaves: Leaves) -> tuple[Tensor, Tensor]:
    """‖g‖² - 2 g(x), and g(x), at each of this process's rows."""
    sweeper = swept(network, leaves, "none", 0)
    values = sweeper.values()
    return sweeper.form.cores[sweeper.form.centre].square().sum() - 2 * values, values


def risk(network: Network, leaves: Leaves) -> float:
    return float(leaves.rows.group.sum([contrasts(network, leaves)[0] @ leaves.weights])[0])


def compare(new: Network, old: Network, leaves: Leaves) -> tuple[float, float, float]:
    """The new network's risk, its gain over the old one on the same rows, and that gain's standard error."""
    own = contrasts(new, leaves)[0]
    gains = contrasts(old, leaves)[0] - own
    terms = [own @ leaves.weights, gains @ leaves.weights, gains.square() @ leaves.squares]
    new_risk, gain, squares = map(float, leaves.rows.group.sum(terms))
    return new_risk, gain, max(0.0, squares - gain**2 / leaves.rows.count) ** 0.5


def nonpositive_share(network: Network, leaves: Leaves) -> float:
    return float(leaves.rows.group.sum([leaves.weights[contrasts(network, leaves)[1] <= 0].sum()])[0])
