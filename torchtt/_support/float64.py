"""Buffers that keep their precision when a model changes its dtype."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchtt._support.constants import ModuleWithConstants


class Float64Buffers(ModuleWithConstants):
    """A module whose own float64 buffers follow its device but not its dtype."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every change of device or dtype comes through here. Torch has no public hook for it."""
        exact = {name: buffer for name, buffer in self.named_buffers(recurse=False) if buffer.dtype == torch.float64}
        super()._apply(fn, recurse)
        for name, before in exact.items():
            after = self.get_buffer(name)
            if after.dtype != torch.float64:
                setattr(self, name, before.to(after.device))
        return self
