"""The two matrix products that most of the time goes into: a small matrix against many rows.

On the CPU, thin products go through NumPy in pieces. Its BLAS has kernels for small matrices that skip the
packing of operands, and in float64 they measured three times as fast as torch's.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_SMALL_PRODUCT = 10**6
_THIN = 1024
_MANY_ROWS = 1024


def _piece(first: Tensor, second: Tensor, small_size: int) -> int:
    """The rows in a piece for NumPy, or 0 where torch should do the product."""
    if torch.compiler.is_compiling() or not 0 < small_size <= _THIN or second.shape[1] < _MANY_ROWS:
        return 0
    plain = not (torch.is_grad_enabled() and (first.requires_grad or second.requires_grad))
    return _SMALL_PRODUCT // small_size if plain and second.is_cpu and second.dtype == torch.float64 else 0


def project(matrix: Tensor, values: Tensor) -> Tensor:
    """``matrix.T @ values``: (a, b), (a, n) -> (b, n)."""
    if not (piece := _piece(matrix, values, matrix.numel())):
        return matrix.T @ values
    result = values.new_empty(matrix.shape[1], values.shape[1])
    left, right, out = matrix.detach().numpy().T, values.detach().numpy(), result.numpy()
    with np.errstate(all="ignore"):
        for start in range(0, values.shape[1], piece):
            np.matmul(left, right[:, start : start + piece], out=out[:, start : start + piece])
    return result


def correlate(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second.T``: (a, n), (b, n) -> (a, b)."""
    if not (piece := _piece(first, second, len(first) * len(second))):
        return first @ second.T
    left, right = first.detach().numpy(), second.detach().numpy()
    starts = range(0, first.shape[1], piece)
    with np.errstate(all="ignore"):
        return torch.from_numpy(sum(left[:, at : at + piece] @ right[:, at : at + piece].T for at in starts))
