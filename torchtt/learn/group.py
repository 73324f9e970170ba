"""The processes that share a fit, each holding a shard of the rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Group:
    """The default ``torch.distributed`` group if one is running and wanted, and else this process alone."""

    def __init__(self, distributed: bool | None = None) -> None:
        running = dist.is_available() and dist.is_initialized()
        if distributed and not running:
            raise ValueError("distributed=True needs a process group; call torch.distributed.init_process_group first")
        joined = running and distributed is not False
        self.size, self.rank = (dist.get_world_size(), dist.get_rank()) if joined else (1, 0)
        self.bytes_summed = 0
        """The size of all tensors that this process has contributed to a sum."""

    def sum(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The sums over all processes, in one exchange."""
        if self.size == 1:
            return list(tensors)
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        dist.all_reduce(flat)
        self.bytes_summed += flat.numel() * flat.element_size()
        parts = flat.split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, by rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local work so that an error in one process stops all, instead of leaving them waiting."""
        try:
            yield
        except Exception as error:
            self.gather(f"process {self.rank} failed: {error}")
            raise
        for problem in filter(None, self.gather(None)):
            raise ValueError(problem)
