"""What a model needs in torch's own storage beyond its weights: its structure, and a way in for format 1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtt.bases import Basis
from torchtt.leaves import GaussianBlock, Leaf
from torchtt.network import TreeTensor

_END_OF_LIST = -1


def structure_of(network: TreeTensor, columns: Sequence[list[int]]) -> Tensor:
    """Whole numbers that differ between two models whose weights would not mean the same.

    They are whether the weights are logits, then each leaf's variables, then each inner node's children.
    """
    numbers = [int(network.nonnegative)]
    for members in (*columns, *network.tree.children[network.tree.d :]):
        numbers += [*members, _END_OF_LIST]
    return torch.tensor(numbers, device="cpu")


def prepare(state_dict: dict[str, Any], prefix: str, structure: Tensor, leaves: Sequence[Leaf]) -> None:
    """Before a model loads anything: refuse another structure, and bring format 1 up to date, in place."""
    saved = state_dict.get(f"{prefix}structure")
    if saved is not None:
        if not (structure.is_meta or saved.is_meta) and saved.tolist() != structure.tolist():
            raise RuntimeError(
                "the state_dict is of a model with another tree or other leaves; build the model with the same ones, "
                "or keep whole models with torchtt.save and torchtt.load"
            )
    elif any(key.startswith(f"{prefix}network.") for key in state_dict):
        state_dict[f"{prefix}structure"] = structure
        _from_format_1(state_dict, prefix, leaves)


def _from_format_1(state_dict: dict[str, Any], prefix: str, leaves: Sequence[Leaf]) -> None:
    """It listed the leaves that have parameters under ``blocks``. It had no buffers, so the model keeps its own."""
    blocks_seen = 0
    for number, leaf in enumerate(leaves):
        new_prefix = f"{prefix}leaves.{number}."
        parameters = dict(leaf.named_parameters())
        if parameters:
            old_prefix = f"{prefix}blocks.{blocks_seen}."
            blocks_seen += 1
            for key in [key for key in state_dict if key.startswith(old_prefix)]:
                state_dict[new_prefix + key.removeprefix(old_prefix)] = state_dict.pop(key)
        for name, value in leaf.state_dict().items():
            if name not in parameters:
                state_dict.setdefault(new_prefix + name, value)


def bases_of_format_1(pickled: Sequence[Any]) -> list[Basis]:
    """The bases of a whole model that was pickled then. Its blocks, the only modules among them, are made anew."""
    blocks = {}
    for basis in pickled:
        if isinstance(basis, nn.Module) and basis not in blocks:
            warps = [(warp.knots, warp.scores) for warp in vars(basis)["warps"]]
            blocks[basis] = GaussianBlock(warps, basis.get_parameter("means"), basis.get_parameter("factors"))
    return [blocks[basis] if isinstance(basis, nn.Module) else basis for basis in pickled]
