"""Copies of modules that keep the present numbers, while their gradients still reach the original's parameters."""

from __future__ import annotations

from typing import TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def cloned_state(module: nn.Module) -> dict[str, Tensor]:
    """Clones of a module's parameters and buffers, as ``torch.func.functional_call`` takes them."""
    return {name: tensor.clone() for name, tensor in (*module.named_parameters(), *module.named_buffers())}


def snapshot(module: Module) -> Module:
    """A twin that no later step of an optimiser, and no loading, can change."""
    # A compiled graph reads its parameters when it is called, which has the same effect.
    if torch.compiler.is_compiling():
        return module
    # Torch has no public way to give a copy other tensors; its own `replicate` writes to the same registries.
    registries = {name: vars(module)[name] for name in ("_parameters", "_buffers", "_modules")}
    if not any(registries.values()):
        return module
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    for name, registry in registries.items():
        vars(twin)[name] = {key: _frozen(value) for key, value in registry.items()}
    return twin


def _frozen(value: Tensor | nn.Module | None) -> Tensor | nn.Module | None:
    if isinstance(value, nn.Module):
        return snapshot(value)
    return None if value is None else value.clone()
