"""A first model for the data: its bases, blocks, tree and a start for its parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtt._support.draws import integers, normals
from torchtt.bases import Basis
from torchtt.density import TreeDensity
from torchtt.density.layout import leaf_columns, leaf_tree, variable_tree
from torchtt.density.tree_density import nonnegative_shapes, random_cores
from torchtt.learn.dependence import chow_liu_tree
from torchtt.network import TreeTensor
from torchtt.tree import DimensionTree, Ranks

_START_ROWS = 16_384
_LEANING = 0.3
_STICKINESS = 0.99


def _cells(points: Tensor, observed: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Which of ``count`` random rows each row is nearest to, as one-hot columns; points are 0 where not observed."""
    seeds = points[:, integers(points.shape[1], count, generator).to(points.device)]
    seeds = seeds + 1e-3 * normals(seeds.shape, generator).to(seeds)
    nearest = (seeds.square().T @ observed.to(points) - 2 * seeds.T @ points).argmin(0)
    return points.new_zeros(count, points.shape[1]).scatter_(0, nearest[None], 1.0)


def dependence_tree(
    strength: np.ndarray, columns: list[list[int]], binary: bool, count: float, generator: torch.Generator | None
) -> DimensionTree:
    """The Chow-Liu tree over the leaves. A generator perturbs each strength by half its standard error."""
    order, starts = np.concatenate(columns), np.cumsum([0, *map(len, columns[:-1])])
    between = np.maximum.reduceat(np.maximum.reduceat(strength[np.ix_(order, order)], starts, 0), starts, 1)
    if generator is not None:
        noise = normals(between.shape, generator).triu(1).numpy()
        between = between + np.sqrt(between.clip(0) / (2 * count)) * (noise + noise.T)
    return variable_tree(chow_liu_tree(between, binary), columns)


def first_model(
    sample: Tensor,
    bases: Sequence[Basis],
    tree: DimensionTree,
    ranks: Ranks,
    factorised: bool,
    generator: torch.Generator,
) -> TreeDensity:
    """Random cores, with the leaves' states leaning towards the cells of randomly chosen rows."""
    columns = leaf_columns(bases)
    network_tree, leaf_bases = leaf_tree(tree, columns), [bases[variables[0]] for variables in columns]
    shapes = nonnegative_shapes(network_tree, [basis.size for basis in leaf_bases], ranks, factorised)
    cores = [core.to(sample.device) for core in random_cores(network_tree, shapes, generator, _STICKINESS)]
    sample = sample[:, : min(_START_ROWS, 2**21 // len(sample))]
    cells = _cells(_standardised(sample), ~sample.isnan(), max(shape[-1] for shape in shapes), generator)
    for leaf, (basis, variables) in enumerate(zip(leaf_bases, columns, strict=True)):
        features = basis.features(sample[variables], sample.dtype)
        totals = features.project(torch.ones_like(cores[leaf][:, :1]))
        counts = features.sums(cells[: shapes[leaf][1]] / totals)
        noisy = cores[leaf] * (counts.sum(1, keepdim=True) + 0.1)
        counts = counts + noisy / noisy.sum(0)
        cores[leaf] = _LEANING * counts / counts.sum(0) + (1 - _LEANING) * noisy / noisy.sum(0)
    return TreeDensity(TreeTensor(network_tree, cores, nonnegative=True), bases, tree)


def _standardised(sample: Tensor) -> Tensor:
    """Centred mid-ranks, which no scale or outlier disturbs; 0 for NaN."""
    known = sample.nan_to_num(torch.inf).contiguous()
    ordered = known.sort(1).values
    ranks = torch.searchsorted(ordered, known) + torch.searchsorted(ordered, known, right=True)
    return (ranks / (~sample.isnan()).sum(1, keepdim=True).clamp_min(1).double() - 1).masked_fill(sample.isnan(), 0)
