"""Log-densities for ``torch.compile``, ``torch.export`` and ``torch.func``, which cannot group rows by their gaps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtt.leaves.normal.gaps import masked_regression
from torchtt.leaves.normal.laws import Laws, inverse_factors, log_determinants, scale_terms

# Rows with gaps hold a matrix for each law, so the laws are taken in turns of about this many numbers for a row.
_NUMBERS_FOR_A_ROW = 2**16


def traced_log_densities(laws: Laws, z: Tensor) -> Tensor:
    """The log-densities (N, n) of rows z (k, n), in which NaN is integrated out."""
    missing = z.isnan().T
    operands = (inverse_factors(laws.factors), laws.means, torch.where(missing, 0, z.T), missing)
    distances, volumes = choose_by_gaps(missing, _with_gaps, _complete, operands).unbind(2)
    counts = (~missing).sum(1, keepdim=True)
    terms = scale_terms(distances, volumes + laws.log_determinants, counts, laws.scales.log(), laws.weights.log())
    return terms.logsumexp(2).T


def choose_by_gaps(
    missing: Tensor, with_gaps: Callable[..., Tensor], complete: Callable[..., Tensor], operands: Sequence[Tensor]
) -> Tensor:
    """``with_gaps(*operands)`` if anything is missing and else ``complete(*operands)``, in a way that can be traced."""
    if torch.compiler.is_compiling():
        contiguous = tuple(operand.contiguous() for operand in operands)
        return torch.cond(missing.any(), _on_views(with_gaps), _on_views(complete), contiguous)
    if _any_in_whole_batch(missing):
        return with_gaps(*operands)
    return complete(*operands)


def _on_views(branch: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A branch that ``torch.cond`` can differentiate.

    Through flat views, both branches give their gradients the same strides, and a transposed operand is not lifted out
    of the branch as an alias.
    """
    return lambda *operands: branch(*(operand.flatten().view(operand.shape) for operand in operands))


def _complete(whitening: Tensor, means: Tensor, z: Tensor, missing: Tensor) -> Tensor:
    """The distances, and what gaps add to the log-determinants, as one tensor of shape (n, N, 2)."""
    whitened = whitening @ (z.T - means[:, :, None])
    distances = whitened.square().sum(1).T
    return torch.stack([distances, torch.zeros_like(distances)], 2)


def _with_gaps(whitening: Tensor, means: Tensor, z: Tensor, missing: Tensor) -> Tensor:
    step = max(1, _NUMBERS_FOR_A_ROW // means.shape[1] ** 2)
    turns = []
    for some, centres in zip(whitening.split(step), means.split(step), strict=True):
        residuals, factors = masked_regression(some, z[:, None] - centres, missing[:, None])
        distances = (some * residuals[:, :, None]).sum(3).square().sum(2)
        turns.append(torch.stack([distances, log_determinants(factors)], 2))
    return torch.cat(turns, 1)


def _any_in_whole_batch(flags: Tensor) -> bool:
    """Under vmap a row cannot take a branch of its own, but all rows together can."""
    while torch._C._functorch.is_functorch_wrapped_tensor(flags):
        flags = torch._C._functorch.get_unwrapped(flags)
    return bool(flags.any())
