"""A bounded sample of the latest rows that a layer has seen."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor


class _Batch(NamedTuple):
    epoch: int
    number: int
    values: Tensor
    """Each row's variables, and then its context."""


class RecentRows:
    """The latest rows with their contexts, since a network's features drift while it trains.

    They never span more than one epoch. A row that came twice could be both fitted and held out.

    Args:
        limit: The most rows to keep.
        features: The number of variables.
        context: The number of context features, which may be 0.
    """

    def __init__(self, limit: int, features: int, context: int) -> None:
        self.limit, self.features, self.context = limit, features, context
        self._batches: deque[_Batch] = deque()
        self._count = 0

    def add(self, epoch: int, number: int, rows: Tensor, contexts: Tensor | None) -> None:
        """Keep copies of rows (n, d) and their contexts (n, c), which were seen in a numbered batch of an epoch."""
        # Float64 holds every target exactly, whatever precision the contexts were computed in.
        parts = [rows] if contexts is None else [rows, contexts]
        batch = _Batch(epoch, number, torch.cat([part[-self.limit :].double() for part in parts], 1))
        if not len(rows) or self._repeats_the_last(batch):
            return
        self._batches.append(batch)
        self._count += len(batch.values)
        while self._oldest_is_spare(batch):
            self._count -= len(self._batches.popleft().values)

    def _repeats_the_last(self, batch: _Batch) -> bool:
        """One step may score its rows twice, as under activation checkpointing."""
        if not self._batches:
            return False
        last = self._batches[-1]
        is_alike = (last.epoch, last.number, last.values.shape) == (batch.epoch, batch.number, batch.values.shape)
        return is_alike and torch.allclose(last.values, batch.values.to(last.values), 0, 0, equal_nan=True)

    def _oldest_is_spare(self, newest: _Batch) -> bool:
        oldest = self._batches[0]
        is_an_epoch_old = (oldest.epoch + 1, oldest.number) <= (newest.epoch, newest.number)
        return is_an_epoch_old or self._count - len(oldest.values) >= self.limit

    def _values(self, device: torch.device | str) -> Tensor:
        nothing = torch.empty(0, self.features + self.context, dtype=torch.float64, device=device)
        return torch.cat([nothing, *(batch.values.to(device) for batch in self._batches)])

    def sample(self, device: torch.device) -> tuple[Tensor, Tensor | None]:
        """The rows and their contexts, without those whose context has overflowed in 16 bits."""
        rows, contexts = self._values(device)[-self.limit :].split([self.features, self.context], 1)
        is_finite = contexts.isfinite().all(1)
        return rows[is_finite], contexts[is_finite] if self.context else None

    def state_dict(self) -> dict[str, Any]:
        """Plain values and one tensor, in float32 if that loses nothing."""
        batches = [(batch.epoch, batch.number, len(batch.values)) for batch in self._batches]
        values = self._values("cpu")
        is_float32 = torch.allclose(values.float().double(), values, 0, 0, equal_nan=True)
        return {"batches": batches, "values": values.float() if is_float32 else values}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Undo `state_dict`."""
        batches = state["batches"]
        parts = state["values"].double().split([count for _, _, count in batches]) if batches else ()
        pairs = zip(batches, parts, strict=True)
        self._batches = deque(_Batch(epoch, number, part) for (epoch, number, _), part in pairs)
        self._count = len(state["values"])
