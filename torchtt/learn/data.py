"""One pass over a source: its summary, and as many of its rows as the memory budget holds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchtt.bases import Basis, Categorical
from torchtt.learn.group import Group
from torchtt.learn.rows import Rows, add_up
from torchtt.learn.source import Source
from torchtt.limits import TooLargeError

MAX_CATEGORIES = 100_000
_SMALL_WHOLE_NUMBERS = 64
_FEWEST_ROWS = 2
_FEWEST_ROWS_TO_HOLD_OUT = 10
_FEWEST_ROWS_IN_MEMORY = 200
_COMMON_SAMPLE = 50_000
_GOLDEN = (5**0.5 - 1) / 2


class Data:
    """The training rows of a fit.

    ``sample`` holds all of this process's rows if ``whole``, and else a uniform draw of those that fit in
    ``memory`` at ``row_bytes(d)`` bytes each. Then :meth:`stream` reaches the rest.
    """

    def __init__(self, source: Source, group: Group, memory: int, row_bytes: Callable[[int], int], seed: int) -> None:
        self.source, self.group, self.seed = source, group, seed
        with group.together():
            x, weights, summary = self._read(memory, row_bytes)
        summaries = group.gather(summary)
        if (
            not any(part["rows"] for part in summaries)
            or (rows := sum(part["rows"] for part in summaries)) < _FEWEST_ROWS
        ):
            raise ValueError(f"too few rows: a fit needs at least {_FEWEST_ROWS} with a weight above zero")
        filled = [part for part in summaries if part["rows"]]
        if len({len(part["low"]) for part in filled}) > 1:
            raise ValueError("the processes' shards have different numbers of columns; they must agree")
        self.rows, self.d = rows, len(filled[0]["low"])
        self.whole = all(part["kept"] == part["rows"] for part in summaries)
        self.low = [min(values) for values in zip(*(part["low"] for part in filled), strict=True)]
        self.high = [max(values) for values in zip(*(part["high"] for part in filled), strict=True)]
        self._integer_typed = all(part["integer_typed"] for part in filled)
        self._whole_numbers = all(part["whole_numbers"] for part in filled)
        self._heaviest = max(part["heaviest"] for part in filled)
        self._whole_weights = all(part["whole_weights"] for part in filled)
        self._whole_weights &= min(part["lightest"] for part in filled) < self._heaviest
        self._first_row = sum(part["kept"] for part in summaries[: group.rank])
        self._x = x.reshape(self.d, len(weights))
        self._weights = weights * (summary["rows"] / max(1, summary["kept"]))
        self.device = x.device
        self.counted = False
        """Whether the weights count repeats of a row. Otherwise they are importances, whose scale is irrelevant."""
        self.fingerprint = [rows, self.low, self.high, [part["digest"] for part in filled]]

    def _read(self, memory: int, row_bytes: Callable[[int], int]) -> tuple[Tensor, Tensor, dict[str, Any]]:
        generator = torch.Generator().manual_seed(self.seed + self.group.rank)
        kept: list[tuple[Tensor, ...]] = [(torch.empty(0, 0).double(), torch.empty(0).double(), torch.empty(0))]
        summary: dict[str, Any] = {"rows": 0, "whole_numbers": True, "whole_weights": True, "digest": 0}
        least = most = torch.empty(0)
        capacity, bar = 0, 1.0
        for x, weights in self.source:
            if not summary["rows"]:
                kept = [(x[:, :0], weights[:0], weights[:0])]
                capacity = memory // row_bytes(len(x))
                if capacity < _FEWEST_ROWS_IN_MEMORY:
                    needed = _FEWEST_ROWS_IN_MEMORY * row_bytes(len(x))
                    raise TooLargeError(f"this fit needs memory={needed} bytes or more, but the budget is {memory}")
                least, most = x.new_full((len(x) + 1,), math.inf), x.new_full((len(x) + 1,), -math.inf)
            if not len(weights):
                continue
            both = torch.cat([x, weights[None]])
            least = least.minimum(both.nan_to_num(math.inf).amin(1))
            most = most.maximum(both.nan_to_num(-math.inf).amax(1))
            summary["rows"] += len(weights)
            summary["whole_numbers"] = summary["whole_numbers"] and not x.frac().nan_to_num(0.0).any()
            summary["whole_weights"] &= not weights.frac().any()
            # A sum of bit patterns is exact, so the order of the rows does not change it.
            summary["digest"] = (summary["digest"] + int(both.nan_to_num(0.5).view(torch.int32).sum())) % 2**61
            keys = torch.rand(len(weights), generator=generator, dtype=torch.float64).to(x.device)
            kept.append((x, weights, keys) if bar == 1 else (x[:, keys < bar], weights[keys < bar], keys[keys < bar]))
            if sum(len(part[1]) for part in kept) > 1.5 * capacity:
                kept = [_lowest_keys(kept, capacity)]
                bar = float(kept[0][2].max())
        x, weights, _ = _lowest_keys(kept, capacity)
        summary |= {"kept": len(weights), "integer_typed": self.source.integer_typed}
        if summary["rows"]:
            *summary["low"], summary["lightest"] = least.tolist()
            *summary["high"], summary["heaviest"] = most.tolist()
        return x, weights, summary

    def default_bases(self, held_out: Rows | None) -> list[Basis | None]:
        """Categorical bases for integer input, which includes floats that are all small whole numbers."""
        high = self.high
        if held_out is not None:
            local = torch.cat([held_out.x.nan_to_num(0.0), held_out.x.new_zeros(self.d, 1)], 1).amax(1).tolist()
            high = [max(values) for values in zip(high, *self.group.gather(local), strict=True)]
        small = self._whole_numbers and min(self.low) >= 0 and max(high) < _SMALL_WHOLE_NUMBERS
        if not (self._integer_typed or (small and self.low != self.high)):
            return [None] * self.d
        for variable, (least, most) in enumerate(zip(self.low, high, strict=True)):
            if least < 0 or most >= MAX_CATEGORIES:
                raise ValueError(
                    f"integer input is read as categories 0..{MAX_CATEGORIES - 1}, but variable {variable} runs from "
                    f"{least:.0f} to {most:.0f}; recode it, convert x to float, or pass bases"
                )
        return [Categorical(int(max(0, most)) + 1) for most in high]

    def use_bases(self, bases: Sequence[Basis | None]) -> None:
        """Whole, unequal weights on categorical rows are a table of counts."""
        self.counted = self._whole_weights and all(basis is not None and basis.discrete for basis in bases)

    def _rows(self, x: Tensor, weights: Tensor) -> Rows:
        scaled = weights / self._heaviest
        return Rows.normalised(x, scaled, scaled / self._heaviest if self.counted else scaled.square(), self.group)

    @property
    def sample(self) -> Rows:
        return self._rows(self._x, self._weights)

    @cached_property
    def common_sample(self) -> Tensor:
        """Rows (d, m) that every process shares, for quantiles and starts."""
        return self.sample.common_sample(min(_COMMON_SAMPLE, 2**23 // self.d))

    def split(self, share: float, turn: int = 0) -> tuple[Rows, Rows | None]:
        """Training and held-out rows of the sample. Successive turns hold out different rows."""
        if share == 0 or self.rows < _FEWEST_ROWS_TO_HOLD_OUT and not self.counted:
            return self.sample, None
        generator = torch.Generator().manual_seed(self.seed)
        if self.counted:
            generator.manual_seed(self.seed + 7919 * turn + self.group.rank)
            counts = self._weights.round().cpu()
            held = torch.binomial(counts, torch.full_like(counts, share), generator).to(self.device)
        else:
            # Steps of the golden ratio spread the held-out rows evenly through a file that is sorted.
            start = float(torch.rand((), generator=generator)) + turn * share
            numbers = self._first_row + torch.arange(len(self._weights), dtype=torch.float64, device=self.device)
            held = self._weights * ((numbers * _GOLDEN + start) % 1 < share)
        training, held_out = (self._rows(self._x[:, part > 0], part[part > 0]) for part in (self._weights - held, held))
        return (training, held_out) if training.count > 1 and held_out.count else (self.sample, None)

    def stream(self, terms: Callable[[Rows], Iterator[Sequence[Tensor]]]) -> tuple[list[Tensor], float, float]:
        """One pass: the sums of the terms of each chunk, whose weights are not normalised.

        Also returns the total weight and the effective number of observations.
        """

        def chunks() -> Iterator[list[Tensor]]:
            empty = Rows(self._x[:, :0], self._weights[:0], self._weights[:0], 0.0, Group(False))
            yield [*add_up(terms(empty)), empty.weights.sum(), empty.squares.sum()]
            for x, weights in self.source:
                scaled = weights.to(self.device) / self._heaviest
                squares = scaled / self._heaviest if self.counted else scaled.square()
                chunk = replace(empty, x=x.to(self.device), weights=scaled, squares=squares)
                yield [*add_up(terms(chunk)), scaled.sum(), squares.sum()]

        with self.group.together():
            local = add_up(chunks())
        *sums, total, squares = self.group.sum(local)
        if total == 0:
            raise ValueError("x gave no rows when it was read again; pass a source that can be iterated many times")
        return sums, float(total), float(total**2 / squares)


def read_validation(
    validation: Any, data: Data, bases: Sequence[Basis] | None, allow_nan: bool, memory: int
) -> Rows | None:
    """The caller's held-out rows, or None if ``validation`` is a share of the training rows or None."""
    if validation is None or isinstance(validation, Real):
        if not 0 <= float(validation or 0) < 1:
            raise ValueError(f"validation must be held-out rows, or a share in [0, 1), got {validation}")
        return None
    source = Source(validation, None, bases, allow_nan, "validation")
    held = Data(source, data.group, memory, lambda d: 32 * (d + 2), data.seed)
    if held.d != data.d:
        raise ValueError(f"validation has {held.d} columns but x has {data.d}; they must agree")
    rows = held.sample
    return replace(rows, x=rows.x.to(data.device), weights=rows.weights.to(data.device))


def _lowest_keys(parts: list[tuple[Tensor, ...]], capacity: int) -> tuple[Tensor, ...]:
    """Joined rows, weights and keys; of more rows than the capacity, those with the lowest keys, in their order."""
    joined = tuple(torch.cat(part, -1) for part in zip(*parts, strict=True))
    if len(joined[2]) <= capacity:
        return joined
    chosen = joined[2] <= joined[2].kthvalue(capacity).values
    return tuple(part[..., chosen] for part in joined)
