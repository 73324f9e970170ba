"""All cores at once from one pass over the rows, for data whose messages do not fit in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtt.learn.data import Data
from torchtt.learn.l2.leaves import LONG_RUN, Leaves
from torchtt.learn.l2.ranks import above_noise
from torchtt.learn.l2.sparsity import Estimate, sparsify
from torchtt.learn.l2.sweep import padded
from torchtt.learn.rows import Rows, node_sums
from torchtt.network.canonical import BASIS, Canonical
from torchtt.network.contraction import Contraction
from torchtt.tree import DimensionTree


def refine(tree: DimensionTree, form: Canonical, data: Data, sample: Leaves, sparsity: str, prune: bool) -> float:
    """Improve a form centred on the tree's root in place, and return its training risk.

    Every node gets the closed-form update it would have as the centre. Each new frame is then turned as close as
    possible to the old one, so that the neighbours' updates still apply. The fixed points are those of sweeps.
    """
    form.truncate(lambda *_: len)
    cores = form.export(tree.root)[1]
    values = {far: found for (_, far), found in form.copy().singular_values().items()}
    nested = sparsity in ("working_set", "shrink")
    counts = [sample.active(v, sample.used(v, cores[v])) if nested else len(cores[v]) for v in range(tree.d)]
    scaled = [cores[v][: counts[v]] * sample.scales[v] for v in range(tree.d)]
    width = sum(counts) + sum(core.numel() // core.shape[-1] + 2 * core.shape[-1] for core in cores[tree.d :])

    def terms(chunk: Rows) -> Iterator[Sequence[Tensor]]:
        chunk = chunk.merged() if all(basis.discrete for basis in sample.bases) else chunk
        leaves = Leaves(chunk, sample.bases, sample.scales, sample.dtype, memory=0)
        for run in chunk.slices(width, min(LONG_RUN, 2**23 // width + 1)):
            features = {v: leaves.features(v, counts[v], run) for v in range(tree.d)}
            contraction = Contraction(tree, cores, rescale=False)
            contraction.up(lambda v: features[v].project(scaled[v]), keep=True)  # noqa: B023
            weights = leaves.weights[run]
            yield node_sums(contraction, features, weights, leaves.squares[run] / weights.square())

    sums, total, count = data.stream(terms)
    noise, risk = {}, 0.0
    for node, core in enumerate(cores):
        scale = core.new_tensor((sample.scales[node] if node < tree.d else 1.0) / total)
        if node != tree.root:
            scale = scale / values[node].clamp_min(torch.finfo(core.dtype).eps * values[node][0])
        shape = (-1, *core.shape[1:])
        mean, squares = (sums[node] * scale).view(shape), (sums[len(tree) + node] * scale**2).view(shape)
        patterns = sample.bases[node].patterns if node < tree.d else None
        fitted, fitted_noise = sparsify(Estimate.from_sums(mean, squares, count), sparsity, patterns)
        if node == tree.root:
            risk = float((fitted * (fitted - 2 * mean)).sum())
            form.cores[node] = padded(fitted, len(core))[..., 0]
        else:
            frame = torch.linalg.qr(fitted.flatten(0, -2))[0]
            left, _, right = torch.linalg.svd(frame.T @ core.flatten(0, -2)[: len(frame)], full_matrices=False)
            form.cores[node] = padded((frame @ left @ right).view(shape), len(core))
        for neighbour in form.others(node, BASIS):
            noise[node, neighbour] = form.matrix(node, neighbour, fitted_noise).sum(0)
    if prune:
        form.truncate(lambda near, far: above_noise(noise, near, far))
    return risk
