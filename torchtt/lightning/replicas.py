"""What else holds a module's parameters by their shapes, and so must follow when a layer gets new ones."""

from __future__ import annotations

import gc
import warnings
from collections.abc import Sequence
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from torchtt.lightning.packages import SWA_CALLBACKS


def require_whole_parameters(trainer: Any) -> None:
    """Refuse a strategy that spreads each parameter over the processes."""
    if trainer.world_size > 1 and not isinstance(trainer.strategy.model, DistributedDataParallel):
        raise ValueError(
            f"AdaptStructure cannot replace parameters under {type(trainer.strategy).__name__}; "
            'use strategy="ddp", or call layer.adapt before the training'
        )


def wrap_again(trainer: Any) -> None:
    """Replace DDP's wrapper, which would average the gradients of the old parameters and not those of the new."""
    strategy = trainer.strategy
    if isinstance(strategy.model, DistributedDataParallel):
        strategy.model = strategy.model.module
        # The old wrapper's hooks stay on the other parameters until it is collected.
        gc.collect()
        # Gradients may be views of the old wrapper's buckets.
        strategy.model.zero_grad()
        strategy.configure_ddp()


def restart_averages(trainer: Any, module: nn.Module, adapted: Sequence[nn.Module]) -> None:
    """Start each running average of the weights anew, since weights of two structures have no mean."""
    for callback in trainer.callbacks:
        for value in list(vars(callback).values()):
            if isinstance(value, AveragedModel):
                _restart(value, module, adapted)
            elif isinstance(callback, SWA_CALLBACKS) and isinstance(value, type(module)):
                value.load_state_dict(module.state_dict())
                callback.n_averaged = None if callback.n_averaged is None else 0 * callback.n_averaged
    for part in module.modules():
        if isinstance(part, AveragedModel):
            _restart(part, module, adapted)


def live_modules(module: nn.Module) -> dict[str, nn.Module]:
    """The module and its submodules by name, without the copies inside an ``AveragedModel``."""
    copies = {copy for part in module.modules() if isinstance(part, AveragedModel) for copy in part.modules()}
    return {name: part for name, part in module.named_modules() if part not in copies}


def _restart(average: AveragedModel, module: nn.Module, adapted: Sequence[nn.Module]) -> None:
    """An ``AveragedModel`` does not say what it follows, so that is told by its class and its parts' names."""
    parts = dict(average.module.named_children()).keys()
    sources = [
        source
        for source in live_modules(module).values()
        if type(source) is type(average.module) and dict(source.named_children()).keys() == parts
    ]
    if not any(layer in adapted for source in sources for layer in source.modules()):
        return
    if len(sources) > 1:
        warnings.warn(
            f"AdaptStructure cannot tell which {type(average.module).__name__} an AveragedModel follows; load the "
            "adapted state_dict into its module yourself, or use the WeightAveraging callback",
            stacklevel=1,
        )
        return
    average.module.load_state_dict(sources[0].state_dict())
    average.n_averaged.zero_()
