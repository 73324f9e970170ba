"""A layer's ``state_dict``: it holds the structure, which a layer takes on before it loads the numbers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchtt._support.tracing import can_read_values
from torchtt.layer import format2
from torchtt.layer.optimisers import retire
from torchtt.layer.structure import Structure

if TYPE_CHECKING:
    from torchtt.layer.density_layer import DensityLayer

_REMEDY = "build the layer with the arguments of the saved one"


def prepare(layer: DensityLayer, state_dict: dict[str, Any], prefix: str) -> bool:
    """Give a layer the structure of a ``state_dict``, and bring that up to date in place. False if it has none.

    Raises:
        RuntimeError: If it is another layer's. Then the layer is unchanged.
    """
    own = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
    stored = state_dict.pop(f"{prefix}structure", None)
    if any(key.startswith("mixture.") for key in own):
        structure = format2.structure_of(layer._bases, layer.components, bool(layer.context))
        twin = layer._twin(structure, "cpu")
        own = _from_format_2(own, twin)
        for key in [key for key in state_dict if key.startswith(prefix)]:
            del state_dict[key]
        state_dict |= {prefix + key: value for key, value in own.items() if key != "structure"}
    elif stored is None:
        if any(key.startswith("model.") for key in own):
            raise RuntimeError(
                f"the state_dict lacks {prefix}structure, so its weights may be those of another tree; "
                "keep that entry when you filter or rename the keys"
            )
        return False
    elif not can_read_values(stored) or (structure := _read(stored, layer)) == layer.model.layout:
        return True
    else:
        twin = layer._twin(structure, "cpu")
    _require_same_shapes(own, twin)
    _take_structure(layer, twin)
    return True


def _read(stored: Tensor, layer: DensityLayer) -> Structure:
    try:
        structure = Structure.from_tensor(stored)
    except (ValueError, LookupError, TypeError) as error:
        raise RuntimeError(
            f"the state_dict's structure is damaged ({error}); it must not be cast or averaged"
        ) from None
    present = layer.model.layout
    if len(structure.variables) != len(present.variables):
        counts = len(structure.variables), len(present.variables)
        raise RuntimeError(f"the state_dict is of a layer with {counts[0]} variables, and not {counts[1]}; {_REMEDY}")
    for variable, (saved, own) in enumerate(zip(structure.variables, present.variables, strict=True)):
        if saved != own:
            raise RuntimeError(
                "the state_dict is of a layer with other variables, or with its variables in another order: "
                f"variable {variable} is {saved} there, and {own} here; {_REMEDY}"
            )
    if structure.components != present.components:
        raise RuntimeError(f"the state_dict is of a layer with components={structure.components}; {_REMEDY}")
    return structure


def _from_format_2(stored: dict[str, Tensor], twin: DensityLayer) -> dict[str, Tensor]:
    try:
        return format2.converted(stored, twin)
    except (KeyError, RuntimeError, ValueError) as error:
        raise RuntimeError(
            f"the state_dict is of a layer with other variables, in another order, or with another context "
            f"({error!r}); {_REMEDY}"
        ) from None


def _require_same_shapes(stored: dict[str, Tensor], twin: DensityLayer) -> None:
    """A failed load must not leave a new structure without its numbers."""
    for key, expected in twin.state_dict().items():
        found = stored.get(key)
        if key != "structure" and (found is None or found.shape != expected.shape):
            saved = (
                "is missing"
                if found is None
                else f"has the shape {tuple(found.shape)}, and not {tuple(expected.shape)}"
            )
            raise RuntimeError(f"the state_dict is of another layer: {key} {saved}; {_REMEDY}")


def _take_structure(layer: DensityLayer, twin: DensityLayer) -> None:
    """Where the number of parameters stays, so do their objects, which an optimiser may already hold."""
    before = list(layer.parameters())
    layer._install(twin.to(layer.model.device))
    named = list(layer.named_parameters())
    if len(named) == len(before):
        for (name, new), old in zip(named, before, strict=True):
            if new is not old and _takes_shape(old, new):
                owner, _, attribute = name.rpartition(".")
                setattr(layer.get_submodule(owner), attribute, old)
    kept = set(map(id, layer.parameters()))
    retire(old for old in before if id(old) not in kept)


def _takes_shape(old: nn.Parameter, new: nn.Parameter) -> bool:
    if old.shape == new.shape:
        return True
    try:
        torch.utils.swap_tensors(old, nn.Parameter(new.detach(), old.requires_grad))
    except RuntimeError:
        # A live graph still uses it.
        return False
    return True
