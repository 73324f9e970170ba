"""Watching the rows that a model scores, without changing the model.

The observers are kept here and not on the model, so its copies, pickles and compiled graphs never meet them.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchtt._support.tracing import is_transformed

Observer = Callable[[Tensor, Tensor | None], None]
"""Is shown detached rows (n, d) of all the model's variables, and their contexts (n, c) or None."""

_OBSERVERS: WeakKeyDictionary[nn.Module, OrderedDict[int, Observer]] = WeakKeyDictionary()


def watch(model: nn.Module, observer: Observer) -> RemovableHandle:
    """Show an observer what a model scores or is updated with, outside compiled code and ``torch.func``."""
    observers = _OBSERVERS.setdefault(model, OrderedDict())
    handle = RemovableHandle(observers)
    observers[handle.id] = observer
    return handle


def is_watched(model: nn.Module) -> bool:
    """Whether `report` would reach an observer."""
    if torch.compiler.is_compiling():
        return False
    return bool(_OBSERVERS.get(model)) and not is_transformed()


def report(model: nn.Module, x: Tensor, context: Tensor | None = None) -> None:
    """Show a model's observers rows (..., d), and contexts (..., c) that broadcast to them."""
    if not is_watched(model):
        return
    rows = x.detach().reshape(-1, x.shape[-1])
    if context is not None:
        context = context.detach().expand(*x.shape[:-1], -1).reshape(len(rows), context.shape[-1])
    for observer in list(_OBSERVERS[model].values()):
        observer(rows, context)
