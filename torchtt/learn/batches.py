"""The forms that a batch of rows may take."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtt.density.inputs import as_numbers

_LABELS_HINT = 'if the batches are (x, label), pass pairs="labels"'


class Batch(NamedTuple):
    """Rows (n, d) and their weights (n,), if they have any. Arrays stay arrays, so a memory map is not read yet."""

    x: Any
    weights: Any
    guessed: bool = False
    """Whether the weights are the second item of a pair, and nobody said that it is not a label."""


def unpack(batch: Any, pairs: str | None, name: str = "x") -> Batch:
    """The rows and weights in ``x``, ``(x,)``, ``(x, second)``, or a dict with the key "x" and perhaps "weights".

    Args:
        batch: What a data loader yields.
        pairs: What follows x in a tuple: "weights", "labels" (ignored, however many), or None for weights.
        name: What errors call the rows.

    Returns:
        The rows and their weights.

    Raises:
        ValueError: If the batch has another form, or its shapes are wrong.
    """
    if isinstance(batch, Mapping):
        found = _from_mapping(batch, name)
    elif not isinstance(batch, tuple | list):
        found = Batch(batch, None)
    elif len(batch) == 1 or (batch and pairs == "labels"):
        found = Batch(batch[0], None)
    elif len(batch) == 2:
        found = Batch(batch[0], batch[1], guessed=pairs is None)
    else:
        raise ValueError(
            f"{name} has a batch of {len(batch)} items; let each be x or (x, weights), with x of shape "
            f"(rows, variables), or {_LABELS_HINT}"
        )

    x = found.x if isinstance(found.x, np.ndarray | Tensor) else as_numbers(found.x, name)
    if x.ndim != 2 or x.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (rows, variables), but has {tuple(x.shape)}; "
            "for one variable use x[:, None], and flatten each image or sequence into a row"
        )
    if found.weights is not None:
        _check_weights(found, len(x))
    return found._replace(x=x)


def _from_mapping(batch: Mapping[Any, Any], name: str) -> Batch:
    if "x" in batch:
        return Batch(batch["x"], batch.get("weights"))
    if len(batch) == 1:
        return Batch(next(iter(batch.values())), None)
    raise ValueError(f'{name} has a batch with the keys {list(batch)}; put the rows under the key "x"')


def _check_weights(batch: Batch, rows: int) -> None:
    hint = f"; {_LABELS_HINT}" if batch.guessed else ""
    shape = tuple(np.shape(batch.weights))
    if shape != (rows,):
        raise ValueError(f"weights must have shape ({rows},), one a row, but has {shape}{hint}")
    if batch.guessed and rows and isinstance(batch.weights[0], str):
        raise ValueError(f"weights must be numbers, but are text{hint}")


def checked_weights(batch: Batch, rows: slice = slice(None)) -> Tensor:
    """The weights of some rows of a batch, in float64; ones if it has none.

    It warns if they may be labels, since those would silently drop class 0 and stress the others.
    """
    if batch.weights is None:
        return torch.ones(len(batch.x[rows]), dtype=torch.float64, device="cpu")
    weights = as_numbers(batch.weights[rows], "weights").detach()
    if not (weights.double().isfinite() & (weights.double() >= 0)).all():
        remedy = _LABELS_HINT if batch.guessed else "give a row weight 0 to leave it out"
        raise ValueError(f"weights must be finite and not negative; {remedy}")
    if batch.guessed and _look_like_labels(weights):
        warnings.warn(
            "the second item of each batch is taken as weights, but looks like labels; "
            'pass pairs="labels" to ignore it, or pairs="weights" to confirm',
            stacklevel=1,
        )
    return weights.double()


def _look_like_labels(weights: Tensor) -> bool:
    """Whether weights are integers other than 1, or whole floats with a 0 among them, which would drop its row."""
    if weights.is_floating_point():
        return bool((weights == 0).any()) and not weights.frac().any()
    return bool((weights != 1).any())


def holds_batches(x: Any) -> bool:
    """Whether x yields batches, rather than being one table of rows."""
    if hasattr(x, "__array__") or isinstance(x, str | bytes) or not isinstance(x, Iterable):
        return False
    if not isinstance(x, list | tuple):
        return True
    if not x:
        return False
    first = x[0]
    if isinstance(first, list | tuple) and first:
        first = first[0]
    return isinstance(first, Mapping) or getattr(first, "ndim", 0) == 2
