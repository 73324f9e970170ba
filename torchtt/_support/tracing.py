"""Whether code may look at its tensors' values, and a way out of autocast."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import torch
from torch.autograd import forward_ad

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_traced() -> bool:
    """Whether a compiler, an exporter, a tracer, ``torch.func`` or forward-mode differentiation is watching.

    Code must then not branch on values, pick rows by a mask, write in place or go through NumPy.
    """
    if torch.compiler.is_compiling():
        return True
    if torch._C._is_tracing() or torch._C._len_torch_dispatch_stack():
        return True
    return is_transformed() or forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Whether this runs inside ``torch.func``, where no buffer may be written and no tensor may outlive the call."""
    return torch._C._are_functorch_transforms_active()


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off. Products of many probabilities, and codes of categories, do not survive 8 bits."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def at_full_precision(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a method under `full_precision`, on the ``device`` of its object."""

    @functools.wraps(method)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        owner: Any = args[0]
        with full_precision(owner.device):
            return method(*args, **kwargs)

    return wrapped
