"""The upward contraction of a few rows on the CPU, where no gradient is wanted.

A deep tree takes a step for nearly every node, and with few rows a step's time is all overhead. NumPy's is a third of
torch's, so the inner steps of the same schedule run there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtt._support.tracing import is_traced
from torchtt.network.contraction import LeafMessages, Scaled
from torchtt.network.schedule import Schedule, Step

# With more rows, torch's faster arithmetic makes up for its overhead.
_MOST_ROWS = 16
# The least normal number of a float, by its bytes.
_TINY = {4: np.finfo(np.float32).tiny, 8: np.finfo(np.float64).tiny}


def suits_numpy(x: Tensor, dtype: torch.dtype) -> bool:
    """Whether `contract_few_rows` may serve these rows (d, n), in a model of this dtype."""
    if is_traced() or torch.is_grad_enabled():
        return False
    return x.is_cpu and x.shape[1] <= _MOST_ROWS and dtype in (torch.float32, torch.float64)


@np.errstate(all="ignore")
def contract_few_rows(schedule: Schedule, stacks: Sequence[Tensor], leaf_messages: LeafMessages) -> Scaled:
    """What `Contraction.up` gives, from the schedule's stacks of cores."""
    transposed = [stack.numpy().swapaxes(1, 2) for stack in stacks]
    pieces: dict[int, np.ndarray] = {}
    scales: list[np.ndarray] = []
    log_scales: list[np.ndarray] = []
    for step, (stack, start, end) in zip(schedule.steps, schedule.places, strict=True):
        if step.inputs:
            messages = transposed[stack][start:end] @ _multiply(step, pieces, scales)
        else:
            # Leaves of one shape are nearly always one step.
            matrices = stacks[stack] if end - start == len(transposed[stack]) else stacks[stack][start:end]
            values, log_scale = leaf_messages(step, matrices)
            messages = values.numpy()
            if log_scale is not None:
                log_scales.append(log_scale.numpy())
        if len(step.pieces) == 1:
            pieces[step.pieces[0]] = messages
        else:
            _hand_out(messages, step, pieces)
    value = messages[0, 0].astype(np.float64)
    if scales:
        log_scales.append(np.log(np.concatenate(scales))[:, 0])
    total = np.concatenate([np.zeros_like(value)[None], *log_scales]).sum(0)
    return Scaled(torch.from_numpy(value), torch.from_numpy(total))


def _hand_out(messages: np.ndarray, step: Step, pieces: dict[int, np.ndarray]) -> None:
    start = 0
    for piece, size in zip(step.pieces, step.sizes, strict=True):
        pieces[piece] = messages[start : start + size]
        start += size


def _multiply(step: Step, pieces: dict[int, np.ndarray], scales: list[np.ndarray]) -> np.ndarray:
    """The product of a step's inputs. The scales that it is divided by are added to the list."""
    product = None
    for numbers, _, rescaled in step.inputs:
        factor = pieces[numbers[0]] if len(numbers) == 1 else np.concatenate([pieces[number] for number in numbers])
        if product is None:
            product = factor
            continue
        if len(step.shape) == 2:
            product = product * factor
        else:
            product = (product[:, :, None] * factor[:, None]).reshape(len(factor), -1, factor.shape[2])
        if rescaled or product.itemsize < 8:
            scales.append(np.maximum.reduce(np.abs(product), 1, keepdims=True, initial=_TINY[product.itemsize]))
            product /= scales[-1]
    assert product is not None
    return product
