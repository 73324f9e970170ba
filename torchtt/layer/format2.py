"""Layers that were stored in format 2, in which the density was a mixture and no `TreeDensity`.

Such a layer is one case of today's: its variables with a basis hang on a tree of arity 4 in the order of their columns,
and its parameters keep their order and their shapes, so that the state of its optimiser loads too.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torchtt.bases import Basis, Categorical
from torchtt.density.tilts import TiltLayout
from torchtt.layer.block_statistics import OVERDUE
from torchtt.layer.context import OutputLayout, block_sizes
from torchtt.layer.model import LayerDensity
from torchtt.layer.structure import LeafPlan, Structure
from torchtt.layer.units import ENOUGH_VALUES
from torchtt.tree import DimensionTree

_ARITY = 4


def structure_of(bases: Sequence[Basis | None], components: int, has_context: bool) -> Structure:
    """The structure that a layer with these arguments had."""
    fresh = Structure.fresh(bases, components, has_context)
    if not any(bases):
        return fresh
    leaves = fresh.leaves
    if None not in bases and len(bases) > 1:
        leaves = (*leaves, LeafPlan("constant", (len(bases),)))
    top = _component_leaf(leaves)
    tree = DimensionTree((top, *_shallow([leaf for leaf in range(len(leaves)) if leaf != top])))
    sizes = [getattr(bases[leaf.columns[0]], "size", components) if leaf.kind != "constant" else 1 for leaf in leaves]
    shapes = (*((size, components) for size in sizes + [components] * (len(tree.inner) - 1)), (components, 1))
    fixed = (top, tree.root) if has_context else (top,)
    return replace(fresh, origin="format 2", children=tree.children, shapes=shapes, leaves=leaves, fixed=fixed)


def _component_leaf(leaves: Sequence[LeafPlan]) -> int:
    return next(number for number, leaf in enumerate(leaves) if leaf.kind != "basis")


def _shallow(leaves: list[int]) -> list[Any]:
    """The children of a node over these leaves, as nested lists."""
    if len(leaves) <= _ARITY:
        return leaves
    cuts = [len(leaves) * part // _ARITY for part in range(_ARITY + 1)]
    return [_shallow(leaves[start:end]) for start, end in itertools.pairwise(cuts)]


def _stored_order(structure: Structure) -> list[int]:
    """The leaves as they were numbered. The component's came first if it was no block."""
    numbers = list(range(len(structure.leaves)))
    return numbers[-1:] + numbers[:-1] if structure.leaves[-1].kind == "constant" else numbers


def output_layout(model: LayerDensity) -> OutputLayout:
    """The components' weights came first. Then each leaf had tilts on its functions and on its states."""
    structure, size = model.layout, model.layout.components
    top, start = _component_leaf(structure.leaves), size
    functions, states = [0] * len(structure.leaves), {}
    for leaf in _stored_order(structure):
        height = size if leaf == top else structure.shapes[leaf][0]
        if leaf != top:
            functions[leaf], states[leaf] = start, start + height
        start += height + size
    if not structure.leaves[top].is_block:
        states[top] = 0
    return OutputLayout(size, block_sizes(model), 0, start - size, 0, TiltLayout(functions, states, structure.shapes))


def converted(stored: Mapping[str, Tensor], layer: Any) -> dict[str, Tensor]:
    """Today's ``state_dict`` for a stored one. The layer has the result of `structure_of`, and fills in what is new.

    Raises:
        KeyError: If the stored layer had other variables.
    """
    state, old, model = dict(layer.state_dict()), dict(stored), layer.model
    structure, top = model.layout, _component_leaf(model.layout.leaves)
    moving = [node for node in range(len(structure.shapes) - 1) if node not in structure.fixed]
    heights = [structure.shapes[node][0] for node in moving]

    def rename(before: str, after: str) -> None:
        for key in [key for key in old if key.startswith(before)]:
            state[after + key.removeprefix(before)] = old.pop(key)

    if structure.origin == "format 2":
        for node, logits in zip(moving, old.pop("mixture.listed.log_probabilities").split(heights), strict=True):
            state[f"model.network.nodes.{node}.logits"] = logits.flatten()
        state["model.network.steps"] = old.pop("mixture.listed.steps")
        for place, leaf in enumerate(_stored_order(structure)):
            if leaf == top:
                del old[f"mixture.listed.leaves.{place}.basis_categories"]
            rename(f"mixture.listed.leaves.{place}.", f"model.leaves.{leaf}.")
    if layer.units is not None:
        state |= _units(old, "mixture.units.", state, "units.", layer._real)
    block = f"model.leaves.{top}."
    if layer.perceptron is not None:
        state |= _units(old, "mixture.network.units.", state, "perceptron.units.", list(range(layer.context)))
        start = old.pop("mixture.network.start")[structure.components :]
        if layer.units is not None:
            state[f"{block}start"] = start[: len(state[f"{block}start"])]
        rename("mixture.head.", block)
        rename("mixture.network.", "perceptron.")
    else:
        state[f"model.network.nodes.{len(structure.shapes) - 1}.logits"] = old.pop("mixture.log_weights")
        state["model.network.root_steps"] = old.pop("mixture.weight_steps")
        shares, waits, surprise = (old.pop(f"statistics.{name}") for name in ("shares", "waits", "surprise"))
        counts = dict(zip(moving, old.pop("statistics.listed.counts").split(heights) if moving else [], strict=True))
        if moving:
            counts[top] = shares.diag() if layer.units is not None else shares
        else:
            state["statistics.surprise"] = surprise
        state["statistics.counts"] = torch.cat([*(counts[node].flatten() for node in sorted(counts)), shares])
        if layer.units is not None:
            state[f"{block}statistics.waits"] = waits.clamp_max(OVERDUE)
        rename("statistics.real.", f"{block}statistics.")
        rename("mixture.laws.", block)
    return state | old


def _units(
    old: dict[str, Tensor], before: str, state: Mapping[str, Tensor], after: str, real: list[int]
) -> dict[str, Tensor]:
    stored = {name: old.pop(before + name) for name in ("location", "scale")}
    stored["evidence"] = ENOUGH_VALUES * old.pop(f"{before}measured")
    found = {}
    for name, values in stored.items():
        found[after + name] = state[after + name].clone()
        found[after + name][real] = values.to(found[after + name])
    return found


def arguments_of(pickled: nn.Module) -> dict[str, Any]:
    """The arguments of a whole layer that was pickled."""
    layer: Any = pickled
    mixture, features = layer.mixture, [None] * layer.features
    if mixture.listed is not None:
        leaves = [leaf for number, leaf in enumerate(mixture.listed.leaves) if number != mixture.listed.place]
        for variable, leaf in zip(mixture.columns.listed, leaves, strict=True):
            features[variable] = leaf.as_basis()
    hidden = [part.out_features for part in mixture.network.hidden[::3]] if layer.context else None
    momentum = None if layer.context else layer.statistics.momentum
    return {"features": features, "context": layer.context, "components": layer.components} | {
        "hidden_features": hidden,
        "momentum": momentum,
    }


_PICKLED_CLASSES = {
    *("Columns", "ContextComponents", "FreeComponents", "FreeLaws", "ListedNetwork", "NarrowHead", "OnlineEM"),
    *("RunningCounts", "RunningLaws", "Tails", "WideHead"),
}


@cache
def __getattr__(name: str) -> type:
    """Stand-ins for the classes that a pickle of a whole layer names. They only hold its tensors."""
    if name == "_Component":
        return Categorical
    if name not in _PICKLED_CLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return type(name, (object if name == "Columns" else nn.Module,), {})
