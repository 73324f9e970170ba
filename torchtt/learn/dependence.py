"""Pairwise dependence between binned variables, and the trees it suggests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree, shortest_path
from torch import Tensor

from torchtt.bases import Basis, Ordinal
from torchtt.learn.rows import Rows
from torchtt.tree import DimensionTree

_MOST_BINS = 12
_MOST_BINS_IN_ALL = 4096
# The pairs are counted on as many rows as this many multiplications allow, which take a few seconds.
_MOST_MULTIPLICATIONS = 2e11


class Binning:
    """A few bins for each variable: quantile ranges, or its most frequent categories and one for the rest."""

    def __init__(self, sample: Tensor, bases: Sequence[Basis], count: float) -> None:
        affordable = max(2, min(_MOST_BINS, _MOST_BINS_IN_ALL // len(bases)))
        ranges = min(affordable, max(2, round(count**0.25)))
        self.size = max(min(basis.size, affordable) if basis.discrete else ranges for basis in bases)
        self._discrete = [basis.discrete for basis in bases]
        self._tables: list[Tensor] = []
        for column, basis in zip(sample, bases, strict=True):
            column = column[~column.isnan()]
            if isinstance(basis, Ordinal) and basis.size > self.size:
                # Ranges of levels. By the root of its count, a spike gets a bin but does not use up several.
                widths = column.long().bincount(minlength=basis.size).sqrt()
                self._tables.append(((widths.cumsum(0) - widths) * self.size / (widths.sum() + 1)).long())
            elif basis.discrete:
                places = column.long().bincount(minlength=basis.size).argsort(descending=True, stable=True).argsort()
                self._tables.append(places.clamp_max(self.size - 1))
            else:
                cuts = torch.arange(1, ranges, device=column.device) * len(column) // ranges
                self._tables.append(column.sort().values[cuts] if len(column) else column)

    def codes(self, x: Tensor) -> Tensor:
        """Bin numbers (d, n), with -1 for NaN."""
        codes = torch.empty(x.shape, dtype=torch.int8, device=x.device)
        for variable, (column, table) in enumerate(zip(x, self._tables, strict=True)):
            known = column.nan_to_num(0.0)
            found = table[known.long()] if self._discrete[variable] else torch.bucketize(known, table)
            codes[variable] = found.masked_fill(column.isnan(), -1)
        return codes

    def one_hot(self, codes: Tensor, dtype: torch.dtype) -> Tensor:
        """(k, n) -> (k · size, n)."""
        bins = torch.arange(self.size, dtype=dtype, device=codes.device)
        return (codes.to(dtype)[:, None] - bins[:, None]).eq_(0).flatten(0, 1)


def mutual_information(rows: Rows, binning: Binning) -> np.ndarray:
    """For all pairs, in nats, less what independent variables would show on as many rows: (d, d)."""
    d, size = len(rows.x), binning.size
    dtype = rows.weights.dtype
    stride = math.ceil(sum(rows.group.gather(len(rows))) * (d * size) ** 2 / _MOST_MULTIPLICATIONS)
    if stride > 1:
        some = rows.select(slice(None, None, stride))
        rows, dtype = Rows.normalised(some.x, some.weights, some.squares, rows.group), torch.float32
    codes = binning.codes(rows.x)

    def terms(run: slice) -> list[Tensor]:
        flags = binning.one_hot(codes[:, run], dtype)
        return [(flags * rows.weights[run].to(dtype)) @ flags.T]

    joint = rows.sum(terms, d * size, least=1024)[0].double().view(d, size, d, size).transpose(1, 2)
    first, second, observed = joint.sum(3), joint.sum(2), joint.sum((2, 3))
    information = joint.xlogy(joint).sum((2, 3)) - first.xlogy(first).sum(2) - second.xlogy(second).sum(2)
    freedom = ((first > 0).sum(2) - 1).clamp_min(0) * ((second > 0).sum(2) - 1).clamp_min(0)
    information += observed.xlogy(observed) - freedom / (2 * rows.count)
    return information.fill_diagonal_(0).cpu().numpy()


def spanning_tree(strength: np.ndarray, root: int | None = None) -> tuple[list[int], list[list[int]]]:
    """The Chow-Liu tree: its variables from the root down, and each one's children, strongest first.

    The default root is an end of the longest path, so that a chain stays a chain.
    """
    lengths = np.triu(strength.max() + 1 - strength, 1)
    edges = minimum_spanning_tree(lengths)
    if root is None:
        root = int(shortest_path(edges, directed=False, unweighted=True, indices=0).argmax())
    order, parents = breadth_first_order(edges, root, directed=False)
    children: list[list[int]] = [[] for _ in order]
    for variable in sorted(order[1:].tolist(), key=lambda v: -strength[v, parents[v]]):
        children[parents[variable]].append(variable)
    return order.tolist(), children


def chow_liu_tree(strength: np.ndarray, binary: bool, root: int | None = None) -> DimensionTree:
    """Each variable's leaf beside the subtrees of its Chow-Liu children."""
    order, children = spanning_tree(strength, root)
    nested: dict[int, Any] = {}
    for variable in reversed(order):
        parts = [variable, *(nested.pop(child) for child in children[variable])]
        while binary and len(parts) > 2:
            parts[:2] = [parts[:2]]
        nested[variable] = parts
    return DimensionTree(nested[order[0]])


def strongest_outside(strength: np.ndarray, inside: np.ndarray, count: int) -> list[int]:
    """The variables not flagged ``inside`` that depend most on one that is."""
    pull = np.where(inside, -math.inf, strength[inside].max(0))
    return np.argsort(-pull, kind="stable")[: min(count, int((~inside).sum()))].tolist()
