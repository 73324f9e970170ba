"""A digest of everything that decides a fit, so that a checkpoint is never taken for another fit's."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtt.bases import Basis
from torchtt.density import Density
from torchtt.leaves import Leaf
from torchtt.tree import DimensionTree


def fingerprint(*values: Any) -> str:
    """A digest that is the same in every run and on every device for equal values."""
    return hashlib.sha256(repr(_content(values)).encode()).hexdigest()


def _content(value: Any) -> Any:
    """Plain values whose ``repr`` is complete and holds no address."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Tensor):
        numbers = value.detach().to("cpu", torch.float64).numpy()
        return numbers.shape, hashlib.sha256(numbers.tobytes()).hexdigest()
    if isinstance(value, DimensionTree):
        return value.children
    if isinstance(value, Density):
        return _content([[(part.tree, part.bases) for _, part in value.terms()], value.state_dict()])
    if isinstance(value, Basis | Leaf):
        return type(value).__name__, _content(value.arguments())
    if dataclasses.is_dataclass(value):
        return _content(vars(value))
    if isinstance(value, Mapping):
        return sorted((_content(item) for item in value.items()), key=repr)
    if isinstance(value, set | frozenset):
        return sorted(map(_content, value))
    if isinstance(value, list | tuple):
        return [_content(part) for part in value]
    if isinstance(value, partial):
        return _content([value.func, value.args, value.keywords])
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return value
