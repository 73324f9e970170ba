"""The paper's rank and tree adaptation (its sections 4.3 and 4.4)."""

from __future__ import annotations

import random
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtt._support.draws import normals
from torchtt.learn.l2 import forms
from torchtt.learn.l2.design import Design
from torchtt.learn.l2.forms import Network
from torchtt.learn.l2.options import L2Options
from torchtt.learn.l2.sparsity import SparseEstimate
from torchtt.learn.l2.sweep import Sweeper
from torchtt.network import algebra
from torchtt.network.canonical import BASIS, Canonical, keep_at_most
from torchtt.tree import DimensionTree

# Each fit within a step only has to rank the singular values or start the next fit, so it need not converge.
_SWEEPS = 3


def raise_ranks(
    network: Network, design: Design, sparsity: str, options: L2Options, most: int, generator: torch.Generator
) -> tuple[Network, float]:
    """One step of rank adaptation: fit a correction, raise by one the ranks that it needs most, and refit.

    Args:
        network: The present model.
        design: The training rows.
        sparsity: How an update chooses the coefficients to keep.
        options: The fit's options.
        most: The highest rank allowed.
        generator: Draws the start of the correction.

    Returns:
        The new network, and its training risk.
    """
    tree, cores = network
    start = forms.pack(tree, random_correction(tree, cores, options.correction_rank, generator))
    corrector = Corrector(forms.rooted_form(start), forms.rooted_form(network), design, sparsity).send_all()
    for _ in range(_SWEEPS):
        corrector.sweep()
    correction = forms.from_rooted(corrector.form)
    corrected = forms.pack(tree, algebra.add(tree, cores, correction.cores))

    form = forms.swept(corrected, design, sparsity, _SWEEPS).form
    singular_values = {far: values for (_, far), values in form.singular_values().items()}
    sizes = [basis.size for basis in design.bases]
    ranks = raised_ranks(tree, algebra.ranks_of(cores), singular_values, sizes, options.theta, most)
    form.truncate(lambda _, far: keep_at_most(ranks[far]))
    return _refitted(forms.from_rooted(form), design, sparsity)


def search_tree(
    network: Network, design: Design, sparsity: str, options: L2Options, generator: torch.Generator
) -> tuple[Network, float] | None:
    """The network refitted on a new tree and its training risk, if the stochastic search accepts a new tree."""
    rng = random.Random(generator.initial_seed())
    tree, cores = options.search.run(network.tree, network.cores, options.tree_tolerance, rng)
    if tree == network.tree:
        return None
    return _refitted(forms.pack(tree, cores), design, sparsity)


def _refitted(network: Network, design: Design, sparsity: str) -> tuple[Network, float]:
    sweeper = forms.swept(network, design, sparsity, _SWEEPS)
    return forms.from_rooted(sweeper.form), sweeper.risk


class Corrector(Sweeper):
    """Fits a correction c that minimises the risk of g + c.

    Args:
        form: The correction c, which is changed in place.
        fixed: The model g, with the same links as c and its scale inside its cores.
        design: The training rows.
        sparsity: How an update chooses the coefficients to keep.

    Attributes:
        overlaps: Beside each message, the inner products of g's states on that edge with c's.
    """

    def __init__(self, form: Canonical, fixed: Canonical, design: Design, sparsity: str) -> None:
        super().__init__(form, design, sparsity)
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

    def _centre_estimate(self) -> SparseEstimate:
        estimate = super()._centre_estimate()
        explained = self._projected(self.form.centre)[: len(estimate.mean)].view_as(estimate.mean)
        return estimate._replace(mean=estimate.mean - explained)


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
    """The ranks, raised by one where truncating the corrected model to them loses at least θ times the most.

    Where those nodes cannot rise without their neighbours, the nodes with the next largest errors join them.
    ``values`` holds the corrected model's singular values at each node.
    """
    errors = {node: float(values[node][ranks[node] :].norm()) for node in values if ranks[node] < most}
    levels = sorted((error for error in errors.values() if error > 0), reverse=True)
    for level in levels:
        threshold = min(level, theta * levels[0])
        wanted = list(ranks)
        for node, error in errors.items():
            if error >= threshold:
                wanted[node] += 1
        raised = tree.lowered(wanted, sizes)
        if raised != ranks:
            return raised
    return ranks
