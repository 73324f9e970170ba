"""What torch's own tools may have attached to a module. Torch lists hooks only in private attributes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch import nn
from torch.compiler import is_dynamo_compiling
from torch.nn.modules import module as torch_module
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm


def any_hooks(modules: Iterable[nn.Module]) -> bool:
    """Whether a hook expects one of the modules to be called."""
    try:
        return _any_listed_hooks(modules)
    except AttributeError:
        # This torch keeps its hooks elsewhere. Calling every module is right in any case, only slower.
        return True


def _any_listed_hooks(modules: Iterable[nn.Module]) -> bool:
    if torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks:
        return True
    if torch_module._global_backward_hooks or torch_module._global_backward_pre_hooks:
        return True
    for module in modules:
        if module._forward_hooks or module._forward_pre_hooks or module._backward_hooks or module._backward_pre_hooks:
            return True
    return False


def refresh_weights(module: nn.Module) -> None:
    """Bring pruned and normalised weights up to date, which torch does only when their module is called."""
    for hook in getattr(module, "_forward_pre_hooks", {}).values():
        if isinstance(hook, BasePruningMethod | WeightNorm | SpectralNorm):
            hook(module, ())


def current_tensor(module: nn.Module, name: str) -> Any:
    """A parameter or buffer, twice as fast as ``module.name``, which would show in one row's time.

    A pruned or parametrised one is computed from what is registered in its place.
    """
    if not is_dynamo_compiling():
        try:
            return module.__getattr__(name)
        except AttributeError:
            pass
    refresh_weights(module)
    return getattr(module, name)
