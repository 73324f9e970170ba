"""Gradients without holding a large computation's intermediate results."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def recomputed(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """``function(*inputs)``, computed without autograd now, and again with it only if a gradient is asked for.

    Unlike ``torch.utils.checkpoint``, it lets the first call take the shortcuts that need gradients off.
    """
    return _Recomputed.apply(function, *inputs)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return function(*inputs)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        higher_order = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views stop the search here, even if one input was computed from another.
            inputs = [part.view_as(part) for part in ctx.saved_tensors]
            wanted = [part for part in inputs if part.requires_grad]
            result = ctx.function(*inputs)
            found = iter(torch.autograd.grad(result, wanted, outer, create_graph=higher_order, allow_unused=True))
        return None, *(next(found) if part.requires_grad else None for part in inputs)
