"""The processes that share a fit, each holding a shard of the rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Group:
    """A ``torch.distributed`` group if one is running and wanted, and else this process alone.

    Args:
        distributed: Whether to join the other processes; by default, whenever a group is running.
        process_group: The processes to join; by default all.
    """

    def __init__(self, distributed: bool | None = None, process_group: dist.ProcessGroup | None = None) -> None:
        running = dist.is_available() and dist.is_initialized()
        if distributed and not running:
            raise ValueError("distributed=True needs a process group; call torch.distributed.init_process_group first")
        joined = running and distributed is not False
        self.process_group = process_group
        self.size = dist.get_world_size(process_group) if joined else 1
        self.rank = dist.get_rank(process_group) if joined else 0
        self.bytes_summed = 0
        """The size of all tensors that this process has contributed to a sum."""

    def sum(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The sums over all processes, in one exchange."""
        if self.size == 1:
            return list(tensors)
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        dist.all_reduce(flat, group=self.process_group)
        self.bytes_summed += flat.numel() * flat.element_size()
        parts = flat.split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, by rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.process_group)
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
