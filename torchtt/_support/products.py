"""The two matrix products that most of the time goes into: a small matrix against many rows.

Both also take stacks of matrices, along a first axis. On the CPU, thin products go through NumPy in pieces. Its BLAS
has kernels for small matrices that skip the packing of operands, and they measured up to three times as fast as
torch's.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchtt._support.tracing import is_traced

# OpenBLAS uses its kernels for small matrices up to this many multiplications.
_SMALL_PRODUCT = 10**6
# Above this many it may start threads of its own. They spin against torch's, which slows a fit several times over.
_UNTHREADED_PRODUCT = 2**18
# The most entries of a matrix that gains from those kernels.
_THIN = {torch.float64: 1024, torch.float32: 256}
# With fewer rows for each matrix, or in all, the way to NumPy and back costs more than it saves.
_FEW_ROWS = 128
_MANY_ROWS_IN_ALL = 1024


def _numpy_piece(first: Tensor, second: Tensor, small_size: int) -> int:
    """The rows in a piece for NumPy, or 0 where torch should do the product."""
    if is_traced() or not second.is_cpu or not 0 < small_size <= _THIN.get(second.dtype, 0):
        return 0
    if second.shape[-1] < _FEW_ROWS or second.numel() < _MANY_ROWS_IN_ALL * second.shape[-2]:
        return 0
    if torch.is_grad_enabled() and (first.requires_grad or second.requires_grad):
        return 0
    multiplications = _SMALL_PRODUCT if torch.get_num_threads() == 1 else _UNTHREADED_PRODUCT
    return multiplications // small_size


def _multiply(left: Tensor, right: Tensor) -> Tensor:
    # On small stacks, matmul's broadcasting takes longer than the product.
    return torch.bmm(left, right) if left.ndim == 3 else left @ right


def project(matrix: Tensor, values: Tensor) -> Tensor:
    """``matrix.T @ values``: (a, b), (a, n) -> (b, n)."""
    piece = _numpy_piece(matrix, values, matrix.shape[-2] * matrix.shape[-1])
    if not piece:
        return _multiply(matrix.mT, values)
    rows = values.shape[-1]
    result = values.new_empty(*matrix.shape[:-2], matrix.shape[-1], rows)
    left, right, out = matrix.detach().mT.numpy(), values.detach().numpy(), result.numpy()
    with np.errstate(all="ignore"):
        for start in range(0, rows, piece):
            run = slice(start, start + piece)
            np.matmul(left, right[..., run], out=out[..., run])
    return result


def correlate(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second.T``: (a, n), (b, n) -> (a, b)."""
    piece = _numpy_piece(first, second, first.shape[-2] * second.shape[-2])
    if not piece:
        return _multiply(first, second.mT)
    left, right = first.detach().numpy(), second.detach().mT.numpy()
    runs = [slice(start, start + piece) for start in range(0, first.shape[-1], piece)]
    with np.errstate(all="ignore"):
        return torch.from_numpy(sum(left[..., run] @ right[..., run, :] for run in runs))
