"""The pairs of a law and a row that matter to EM, laid out so that dense operations serve them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtt.leaves.normal.laws import NUMBERS_IN_CACHE

# A law has about this many runs, so that padding the last one wastes little.
_RUNS_FOR_A_LAW = 4
_SHORTEST, _LONGEST = 16, 1024
# Batched products share out well among threads. Wider ones are better taken law by law, which writes each sum once.
_WIDEST_IN_BATCHES = 100


@dataclass(frozen=True)
class Runs:
    """Each law's rows in R runs of one length L. The last run of a law is padded with weight 0.

    Attributes:
        run_counts: The number of runs of each law, of shape (N,).
        laws: The law of each run, in increasing order, of shape (R,).
        rows: Shape (R, L).
        places: Those of the pairs in a flattened (N, n) matrix, of shape (R, L).
        weights: Shape (R, L).
    """

    run_counts: Tensor
    laws: Tensor
    rows: Tensor
    places: Tensor
    weights: Tensor

    @classmethod
    def of(cls, responsibilities: Tensor, least: float) -> Runs:
        """The pairs whose weight, of those of shape (N, n), exceeds ``least`` times the largest of their row."""
        size, count = responsibilities.shape
        relevant = responsibilities > least * responsibilities.amax(0)
        law, row = relevant.nonzero(as_tuple=True)
        length = min(_LONGEST, max(_SHORTEST, len(law) // (_RUNS_FOR_A_LAW * size)))
        numbers = torch.arange(size, device=law.device)
        pair_counts = torch.searchsorted(law.contiguous(), numbers, right=True).diff(prepend=law.new_zeros(1))
        run_counts = (pair_counts + length - 1) // length
        laws = numbers.repeat_interleave(run_counts)
        # How far into its law's pairs each place of a run lies.
        starts = (torch.arange(len(laws), device=law.device) - (run_counts.cumsum(0) - run_counts)[laws]) * length
        offsets = starts[:, None] + torch.arange(length, device=law.device)
        own_pairs = pair_counts[laws, None]
        rows = row[(pair_counts.cumsum(0) - pair_counts)[laws, None] + offsets.minimum(own_pairs - 1)]
        places = laws[:, None] * count + rows
        return cls(run_counts, laws, rows, places, responsibilities.flatten()[places] * (offsets < own_pairs))

    def second_moments(self, y: Tensor, weights: Tensor) -> Tensor:
        """Each law's sum of y yᵀ over its rows of y (k, n), with weights (R, L): shape (N, k, k)."""
        size = len(self.run_counts)
        side = len(y)
        length = self.rows.shape[1]
        points = y.T.contiguous()
        roots = weights.to(y.dtype).sqrt()[:, :, None]
        moments = y.new_zeros(size, side, side)

        def weighted(some: slice) -> Tensor:
            return points.index_select(0, self.rows[some].flatten()).view(-1, length, side).mul_(roots[some])

        if side > _WIDEST_IN_BATCHES:
            ends = self.run_counts.cumsum(0).tolist()
            for moment, start, end in zip(moments, [0, *ends], ends, strict=False):
                own = weighted(slice(start, end)).flatten(0, 1)
                torch.mm(own.T, own, out=moment)
            return moments
        step = max(1, NUMBERS_IN_CACHE // (side * max(side, length)))
        for start in range(0, len(self.laws), step):
            some = slice(start, start + step)
            runs = weighted(some)
            moments.index_add_(0, self.laws[some], runs.mT @ runs)
        return moments
