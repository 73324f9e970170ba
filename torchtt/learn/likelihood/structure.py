"""A first model for the data: its bases, blocks, tree and a start for its parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtt._support.draws import integers, normals
from torchtt.bases import Basis, GaussianBlock, normal
from torchtt.bases.warp import Warp
from torchtt.density import TreeDensity
from torchtt.density.layout import leaf_columns, leaf_tree, variable_tree
from torchtt.density.tree_density import nonnegative_shapes, random_cores
from torchtt.learn.dependence import chow_liu_tree, spanning_tree
from torchtt.leaves.gaussian_fit import BlockRows, fitted_laws, variance_floor
from torchtt.network import TreeTensor
from torchtt.tree import DimensionTree, Ranks

_SMALLEST_BLOCK = 3
_LARGEST_BLOCK = 12
_MOST_PATTERNS = 64
_LEAST_TIE = 0.02
_COMMONEST_VALUE = 0.1
_START_ROWS = 16_384
_LEANING = 0.3
_STICKINESS = 0.99


def block_groups(sample: Tensor, free: Sequence[int], strength: np.ndarray) -> list[list[int]]:
    """Sets of tied continuous variables, grown along the strongest links of the Chow-Liu tree.

    A block stays small, and has few patterns of missing values, since each costs its own factorisations.
    """
    eligible = [variable for variable in free if _is_smooth(sample[variable])]
    if len(eligible) < _SMALLEST_BLOCK:
        return []
    among = strength[np.ix_(eligible, eligible)]
    links = [(parent, child) for parent, children in enumerate(spanning_tree(among)[1]) for child in children]
    groups = {index: [variable] for index, variable in enumerate(eligible)}
    for first, second in sorted(links, key=lambda link: -among[link]):
        joined = sorted(groups[first] + groups[second])
        if among[first, second] < _LEAST_TIE or len(joined) > _LARGEST_BLOCK:
            continue
        if sum(1 for _ in normal.by_pattern(sample[joined].isnan())) <= _MOST_PATTERNS:
            groups |= {eligible.index(variable): joined for variable in joined}
    return [group for index, group in groups.items() if group[0] == eligible[index] and len(group) >= _SMALLEST_BLOCK]


def _is_smooth(column: Tensor) -> bool:
    counts = column[~column.isnan()].unique(return_counts=True)[1]
    return len(counts) >= 20 and bool(counts.max() <= _COMMONEST_VALUE * counts.sum())


def seeded_block(sample: Tensor, warps: Sequence[Warp], size: int, generator: torch.Generator) -> GaussianBlock:
    """Normal laws fitted to the cells of randomly chosen rows."""
    identity = sample.new_ones(1, len(sample)).diag_embed()
    standard = GaussianBlock.from_covariances(warps, sample.new_zeros(1, len(sample)), identity)
    sample = sample[:, :_START_ROWS]
    scores = standard.scores(sample)[0]
    cells = _cells(scores, ~sample.isnan(), size, generator)
    means, covariances = (part.expand(size, *part.shape[1:]) for part in standard.laws())
    moments = BlockRows.of(standard, sample, sample.dtype).moments((means, covariances), cells / sample.shape[1])
    return GaussianBlock.from_covariances(warps, *fitted_laws(moments, sample.shape[1], variance_floor(warps, sample)))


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
