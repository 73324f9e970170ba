"""The paper's rank and tree adaptation (its sections 4.3 and 4.4)."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtt._support.draws import normals
from torchtt.learn.l2 import forms
from torchtt.learn.l2.forms import Network
from torchtt.learn.l2.leaves import Leaves
from torchtt.learn.l2.options import L2Options
from torchtt.learn.l2.sparsity import Estimate
from torchtt.learn.l2.sweep import Sweeper
from torchtt.network import algebra
from torchtt.network.canonical import BASIS, Canonical
from torchtt.tree import DimensionTree

_SWEEPS = 3


def raise_ranks(
    network: Network, leaves: Leaves, sparsity: str, options: L2Options, most: int, generator: torch.Generator
) -> tuple[Network, float]:
    """Correct, read the singular values, raise some ranks by one and refit. Also returns the training risk."""
    tree, cores = network
    start = forms.pack(tree, random_correction(tree, cores, options.correction_rank, generator))
    corrector = Corrector(forms.rooted_form(start), forms.rooted_form(network), leaves, sparsity).send_all()
    for _ in range(_SWEEPS):
        corrector.sweep()
    corrected = algebra.add(tree, cores, forms.from_rooted(corrector.form).cores)
    form = forms.swept(forms.pack(tree, corrected), leaves, sparsity, _SWEEPS).form
    values = {far: found for (_, far), found in form.singular_values().items()}
    sizes = [basis.size for basis in leaves.bases]
    ranks = raised_ranks(tree, [core.shape[-1] for core in cores], values, sizes, options.theta, most)
    form.truncate(lambda _, far: lambda found: min(len(found), ranks[far]))
    return _refitted(forms.from_rooted(form), leaves, sparsity)


def search_tree(
    network: Network, leaves: Leaves, sparsity: str, options: L2Options, generator: torch.Generator
) -> tuple[Network, float] | None:
    """The network refitted on a new tree, if the stochastic search accepts one."""
    tree, cores = network
    moved, cores = options.search.run(tree, cores, options.tree_tolerance, random.Random(generator.initial_seed()))
    return None if moved == tree else _refitted(forms.pack(moved, cores), leaves, sparsity)


def _refitted(network: Network, leaves: Leaves, sparsity: str) -> tuple[Network, float]:
    sweeper = forms.swept(network, leaves, sparsity, _SWEEPS)
    return forms.from_rooted(sweeper.form), sweeper.risk


class Corrector(Sweeper):
    """Fits c to minimise the risk of g + c. Beside each message it caches the overlap of c's frame with g's cores.

    ``fixed`` is g, with the same links as c and its scale inside its cores.
    """

    def __init__(self, form: Canonical, fixed: Canonical, leaves: Leaves, sparsity: str) -> None:
        super().__init__(form, leaves, sparsity)
        self.fixed = fixed
        self.overlaps: dict[int, Tensor] = {}

    def _projected(self, node: int, skipped: int | None = None) -> Tensor:
        """g's core with each axis but one taken into the frame of c's neighbour."""
        core = self.fixed.cores[node]
        for axis, neighbour in enumerate(self.form.links[node]):
            if neighbour not in (BASIS, skipped):
                core = (core.movedim(axis, -1) @ self.overlaps[neighbour]).movedim(-1, axis)
        return core

    def send(self, node: int, neighbour: int) -> None:
        super().send(node, neighbour)
        projected = self.form.matrix(node, neighbour, self._projected(node, neighbour))
        self.overlaps[node] = projected.T @ self.form.matrix(node, neighbour)

    def _centre_estimate(self) -> Estimate:
        mean, variance, count = super()._centre_estimate()
        return Estimate(mean - self._projected(self.form.centre)[: len(mean)].view_as(mean), variance, count)


def random_correction(
    tree: DimensionTree, fixed: Sequence[Tensor], rank: int, generator: torch.Generator
) -> list[Tensor]:
    """A start for the correction: random cores on the functions that g uses, since others would seek out spikes."""
    sizes = [len(core) for core in fixed[: tree.d]]
    shapes = tree.shapes(tree.admissible_ranks(rank, sizes), sizes)
    cores = [normals(shape, generator).to(fixed[0]) for shape in shapes]
    for leaf in range(tree.d):
        cores[leaf] *= fixed[leaf].any(1, keepdim=True)
    return cores


def raised_ranks(
    tree: DimensionTree, ranks: list[int], values: dict[int, Tensor], sizes: Sequence[int], theta: float, most: int
) -> list[int]:
    """One more where the truncation error of the corrected model is at least θ times the largest.

    Where those nodes cannot rise without their neighbours, the next largest errors join them.
    """
    errors = {node: float(found[ranks[node] :].norm()) for node, found in values.items() if ranks[node] < most}
    levels = sorted((error for error in errors.values() if error > 0), reverse=True)
    for level in levels:
        bar = min(level, theta * levels[0])
        wanted = [rank + (errors.get(node, -math.inf) >= bar) for node, rank in enumerate(ranks)]
        if (raised := tree.lowered(wanted, sizes)) != ranks:
            return raised
    return ranks
