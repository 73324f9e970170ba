"""Weighted sums over rows: in chunks, and across processes. Both learners read their data only through these."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtt.learn.group import Group

_NUMBERS_IN_CACHE = 2**18
_MULTIPLIER = -0x61C8864680B583EB  # 2**64 divided by the golden ratio, as a signed integer


@dataclass(frozen=True)
class Rows:
    """This process's rows x (d, n), with ``weights`` (n,) that sum to 1 over all processes.

    ``squares`` are the squared weights of the observations that a row stands for, summed. They give the variance
    of a weighted mean, and ``count`` is the effective number of observations.
    """

    x: Tensor
    weights: Tensor
    squares: Tensor
    count: float
    group: Group

    @classmethod
    def normalised(cls, x: Tensor, weights: Tensor, squares: Tensor, group: Group) -> Rows:
        total, total_squares = map(float, group.sum([weights.sum(), squares.sum()]))
        if total == 0:
            return cls(x, weights, squares, 0.0, group)
        return cls(x, weights / total, squares / total**2, total**2 / total_squares, group)

    def __len__(self) -> int:
        return len(self.weights)

    def select(self, rows: slice | Tensor) -> Rows:
        return replace(self, x=self.x[:, rows], weights=self.weights[rows], squares=self.squares[rows])

    def to(self, device: torch.device) -> Rows:
        return replace(self, x=self.x.to(device), weights=self.weights.to(device), squares=self.squares.to(device))

    def slices(self, width: int, least: int = 64) -> Iterator[slice]:
        """Runs of rows short enough for ``width`` numbers a row to stay in cache; one empty run if there are none."""
        step = max(least, _NUMBERS_IN_CACHE // width)
        return (slice(start, start + step) for start in range(0, max(1, len(self)), step))

    def sum(self, terms: Callable[[slice], Sequence[Tensor]], width: int, least: int = 64) -> list[Tensor]:
        """Add up a function's results over all runs of rows in all processes."""
        return self.group.sum(add_up(map(terms, self.slices(width, least))))

    def map(self, function: Callable[[slice], Tensor], width: int, least: int = 64) -> Tensor:
        """Join a function's results, each of shape (r, rows of the run)."""
        result = None
        for run in self.slices(width, least):
            part = function(run)
            if part.shape[1] == len(self):
                return part
            result = part.new_empty(len(part), len(self)) if result is None else result
            result[:, run] = part
        assert result is not None
        return result

    def _distinct(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' distinct 64-bit hashes in order, one row for each, and each row's place among them."""
        hashes = torch.zeros(len(self), dtype=torch.int64, device=self.x.device)
        for column in self.x:
            hashes = hashes ^ column.contiguous().view(torch.int64)
            for shift in (32, 29):
                hashes = (hashes ^ (hashes >> shift & (1 << 64 - shift) - 1)) * _MULTIPLIER
        distinct, places = hashes.unique(return_inverse=True)
        examples = torch.empty_like(distinct).scatter_(0, places, torch.arange(len(self), device=places.device))
        return distinct, examples, places

    def merged(self) -> Rows:
        """The same sums from fewer rows: equal rows become one."""
        _, examples, places = self._distinct()
        weights, squares = (
            part.new_zeros(len(examples)).index_add_(0, places, part) for part in (self.weights, self.squares)
        )
        return replace(self, x=self.x[:, examples], weights=weights, squares=squares)

    def common_sample(self, limit: int) -> Tensor:
        """About ``limit`` unweighted rows at most, the same in every process however the rows are sharded."""
        local = replace(self, weights=torch.ones_like(self.weights)).merged().select(slice(limit))
        parts = self.group.gather((local.x.cpu(), local.weights.cpu()))
        x, repeats = (torch.cat(part, -1).to(self.x) for part in zip(*parts, strict=True))
        joint = replace(self, x=x, weights=repeats, squares=repeats).merged().select(slice(limit))
        thinned = joint.weights * min(1.0, limit / max(1.0, float(joint.weights.sum())))
        return joint.x.repeat_interleave(thinned.round().clamp_min(1).long(), 1)


def add_up(terms: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    totals: list[Tensor] = []
    for parts in terms:
        totals = [total + part for total, part in zip(totals, parts, strict=True)] if totals else list(parts)
    return totals
