"""The first pass over a source: its extremes, and a uniform draw of as many rows as the memory budget holds."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchtt._support.draws import uniforms
from torchtt._support.limits import TooLargeError
from torchtt.learn.source import Source

# Fewer rows could not choose a tree or ranks.
_FEWEST_ROWS_IN_MEMORY = 200
# 2⁶⁴ divided by the golden ratio, as a signed integer: an odd number whose bits have no pattern.
_ODD_MULTIPLIER = -0x61C8864680B583EB

RowBytes = Callable[[int, torch.dtype], int]
"""The memory that a row takes while a fit runs, from its number of variables and the dtype in which it is kept."""


@dataclass(frozen=True)
class Summary:
    """Of some rows. ``low`` and ``high`` have one entry for each variable, and a last one for the weights."""

    rows: int = 0
    low: list[float] = field(default_factory=list)
    high: list[float] = field(default_factory=list)
    integer_typed: bool = True
    whole_numbers: bool = True
    whole_weights: bool = True
    digest: int = 0
    """The sum of the rows' hashes. Any other rows change it, but another order of the same rows does not."""
    bit_sum: int = 0
    """The sum of all values' bit patterns, by which checkpoints of version 1 know their rows."""

    @classmethod
    def of(cls, x: Tensor, weights: Tensor, integer_typed: bool) -> Summary:
        both = torch.cat([x, weights[None]])
        low, high = both.nan_to_num(math.inf).amin(1).tolist(), both.nan_to_num(-math.inf).amax(1).tolist()
        whole = not x.frac().nan_to_num(0.0).any(), not weights.frac().any()
        bit_sum = int(both.nan_to_num(0.5).view(torch.int32).sum())
        return cls(len(weights), low, high, integer_typed, *whole, _digest(both), bit_sum)

    def __add__(self, other: Summary) -> Summary:
        if not (self.rows and other.rows):
            return self if self.rows else other
        if len(self.low) != len(other.low):
            raise ValueError("the processes' shards have different numbers of columns; they must agree")
        return Summary(
            self.rows + other.rows,
            list(map(min, self.low, other.low)),
            list(map(max, self.high, other.high)),
            self.integer_typed and other.integer_typed,
            self.whole_numbers and other.whole_numbers,
            self.whole_weights and other.whole_weights,
            (self.digest + other.digest) % 2**64,
            self.bit_sum + other.bit_sum,
        )


def _digest(columns: Tensor) -> int:
    """The sum, modulo 2⁶⁴, of a hash of each row of a float64 table (d, m)."""
    # NaN has many bit patterns. Infinity has one, and no row holds it.
    bits = columns.nan_to_num(math.inf, math.inf).view(torch.int64)
    salts = _scramble(torch.arange(1, len(bits) + 1, device=bits.device))
    row_hashes = _scramble(_scramble(bits.add_(salts[:, None])).sum(0))
    return int(row_hashes.sum()) % 2**64


def _scramble(words: Tensor) -> Tensor:
    """Mix 64-bit integers in place, one to one, so that each bit affects all others."""
    for _ in range(2):
        words ^= (words >> 32).bitwise_and_(2**32 - 1)
        words *= _ODD_MULTIPLIER
    return words


def survey(
    source: Source, memory: int, row_bytes: RowBytes, seed: int, keeps_bytes: bool
) -> tuple[Summary, Tensor, Tensor]:
    """The summary of all rows, and the kept rows (d, m) in their order with their weights.

    Each row draws a random key, and those with the lowest keys stay. With ``keeps_bytes``, uint8 rows of
    discrete variables stay uint8.
    """
    generator, summary = torch.Generator().manual_seed(seed), Summary()
    kept: list[Sequence[Tensor]] = []
    capacity, bar = 0, 1.0
    for x, weights in source:
        dtype = torch.uint8 if keeps_bytes and source.holds_codes_in_bytes else x.dtype
        capacity = memory // row_bytes(len(x), dtype)
        if capacity < _FEWEST_ROWS_IN_MEMORY:
            needed = _FEWEST_ROWS_IN_MEMORY * row_bytes(len(x), dtype)
            raise TooLargeError(f"this fit needs memory={needed} bytes or more, but the budget is {memory}")
        if len(weights):
            summary += Summary.of(x, weights, source.integer_typed)
        keys = uniforms(weights.shape, generator).to(x.device)
        kept.append([part if bar == 1 else part[..., keys < bar] for part in (x.to(dtype), weights, keys)])
        if sum(len(part[1]) for part in kept) > 1.5 * capacity:
            kept = [_lowest_keys(kept, capacity)]
            bar = float(kept[0][2].max())
    x, weights, _ = _lowest_keys(kept, capacity) if kept else torch.empty(3, 0, dtype=torch.float64, device="cpu")
    return summary, x, weights


def _lowest_keys(parts: list[Sequence[Tensor]], capacity: int) -> list[Tensor]:
    joined = [torch.cat(part, -1) for part in zip(*parts, strict=True)]
    if len(joined[2]) <= capacity:
        return joined
    chosen = joined[2] <= joined[2].kthvalue(capacity).values
    return [part[..., chosen] for part in joined]
