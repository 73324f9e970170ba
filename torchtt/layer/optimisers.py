"""What happens to optimisers when a layer's parameters are replaced."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

# The parameters, by their id, that a layer has replaced and that something still holds.
_REPLACED: WeakValueDictionary[int, nn.Parameter] = WeakValueDictionary()


def as_optimisers(optimizer: Any) -> list[Optimizer]:
    """None, one optimiser or several, as a list. Lightning's wrappers give up the optimiser inside them."""
    listed = [] if optimizer is None else list(optimizer) if isinstance(optimizer, Iterable) else [optimizer]
    found = [getattr(each, "optimizer", each) for each in listed]
    if not all(isinstance(each, Optimizer) for each in found):
        raise TypeError(f"optimizer must be a torch optimiser or a list of them, got {optimizer!r}")
    if any(isinstance(each, torch.optim.LBFGS) for each in found):
        raise ValueError("L-BFGS keeps one history for all its parameters; adapt first, and then build a new one")
    return found


def groups_after_swap(
    optimiser: Optimizer, old: Sequence[nn.Parameter], new: Sequence[nn.Parameter], names: Sequence[str]
) -> list[dict[str, Any]]:
    """An optimiser's groups with a layer's new parameters, which have these names, in place of its old ones.

    The new ones join the group that holds most of the replaced numbers, in the layer's order. So an optimiser that is
    built anew from the same model lists the same parameters, and can load this one's state.
    """
    old_ids, new_ids = set(map(id, old)), set(map(id, new))
    gone = old_ids - new_ids
    held = [sum(each.numel() for each in group["params"] if id(each) in gone) for group in optimiser.param_groups]
    groups = []
    for place, group in enumerate(optimiser.param_groups):
        labels = group.get("param_names", [""] * len(group["params"]))
        entries = list(zip(labels, group["params"], strict=True))
        own = [number for number, (_, each) in enumerate(entries) if id(each) in old_ids]
        if own and held[place] and place == held.index(max(held)):
            prefix = _prefix([entries[number][0] for number in own])
            staying = {id(entries[number][1]) for number in own}
            pairs = zip(names, new, strict=True)
            arrivals = [(prefix + name, each) for name, each in pairs if id(each) in staying or id(each) not in old_ids]
            entries = (
                entries[: own[0]] + arrivals + [entry for entry in entries[own[0] :] if id(entry[1]) not in old_ids]
            )
        entries = [entry for entry in entries if id(entry[1]) not in gone]
        changes: dict[str, Any] = {"params": [each for _, each in entries]}
        groups.append(changes | ({"param_names": [label for label, _ in entries]} if "param_names" in group else {}))
    return groups


def _prefix(labels: Sequence[str]) -> str:
    """What comes before the layer's own part in the names of its parameters."""
    for part in ("model.network.", "model.leaves.", "perceptron."):
        for label in labels:
            if part in label:
                return label[: label.rindex(part)]
    return ""


def swap(optimiser: Optimizer, groups: Sequence[dict[str, Any]], gone: Iterable[nn.Parameter]) -> None:
    """Apply the result of `groups_after_swap`. The groups stay the same objects, which schedulers hold."""
    for group, changes in zip(optimiser.param_groups, groups, strict=True):
        group.update(changes)
    for parameter in gone:
        optimiser.state.pop(parameter, None)


def retire(parameters: Iterable[nn.Parameter]) -> None:
    """From now on, an optimiser that holds one of these refuses to step, since it would train nothing."""
    for parameter in parameters:
        _REPLACED[id(parameter)] = parameter
        _guard_all_optimisers()


@cache
def _guard_all_optimisers() -> None:
    """A layer does not know who holds its parameters, so every optimiser must look for itself."""
    register_optimizer_step_pre_hook(_refuse_replaced)


def _refuse_replaced(optimiser: Optimizer, args: Any, kwargs: Any) -> None:
    if torch.compiler.is_compiling() or not _REPLACED:
        return
    if any(id(parameter) in _REPLACED for group in optimiser.param_groups for parameter in group["params"]):
        raise RuntimeError(
            "this optimiser holds parameters that a DensityLayer replaced when it changed its structure, so it would "
            "no longer train the layer; call adapt(..., optimizer=optimiser), or build the optimiser after adapt and "
            "after load_state_dict"
        )
