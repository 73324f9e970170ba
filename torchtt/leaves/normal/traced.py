"""Log-densities for ``torch.compile``, ``torch.export`` and ``torch.func``, which cannot group rows by their gaps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtt._support.tracing import can_read_values, is_traced, is_transformed
from torchtt.leaves.normal.by_row import scale_mixture_terms
from torchtt.leaves.normal.gaps import Conditioned, masked_regression
from torchtt.leaves.normal.laws import Laws, inverse_factors, log_determinants

# Rows with gaps hold a matrix for each law, so the laws are taken in turns of about this many numbers for a row.
_NUMBERS_FOR_A_ROW = 2**16


def traced_distances(laws: Laws, z: Tensor) -> tuple[Tensor, Tensor]:
    """The squared distances (N, n) of the observed entries of rows z (k, n), and the log-determinants for those."""
    missing = z.isnan().T
    operands = (inverse_factors(laws.factors), laws.means, torch.where(missing, 0, z.T), missing)
    distances, volumes = choose_by_gaps(missing, _with_gaps, _complete, operands).unbind(2)
    return distances.T, (volumes + laws.log_determinants).T


def traced_log_densities(laws: Laws, z: Tensor) -> Tensor:
    """The log-densities (N, n) of rows z (k, n), in which NaN is integrated out."""
    return scale_mixture_terms(*traced_distances(laws, z), z, laws.scales.log(), laws.weights.log()).logsumexp(1)


class MaskedConditioned:
    """The conditional moments of `Conditioned`, at the cost of a full factorisation for each row and law."""

    def __init__(self, laws: Laws, z: Tensor) -> None:
        missing = z.isnan().T[:, None]
        residuals = z.nan_to_num(0.0).T[:, None] - laws.means
        residuals, self._factors = masked_regression(inverse_factors(laws.factors), residuals, missing)
        self._completed = (residuals + laws.means).permute(1, 2, 0)

    def completed(self) -> Tensor:
        return self._completed

    def predictions(self, wanted: list[int]) -> tuple[Tensor, Tensor]:
        loadings = inverse_factors(self._factors).mT[:, :, wanted]
        return self._completed[:, wanted], (loadings @ loadings.mT).movedim(0, 3)


def conditioned(laws: Laws, z: Tensor) -> Conditioned | MaskedConditioned:
    """The laws given rows (k, n), in a way that can be traced if it must be."""
    return MaskedConditioned(laws, z) if is_traced() or z.is_meta else Conditioned(laws, z)


def choose_by_gaps(
    missing: Tensor, with_gaps: Callable[..., Tensor], complete: Callable[..., Tensor], operands: Sequence[Tensor]
) -> Tensor:
    """``with_gaps(*operands)`` if anything is missing and else ``complete(*operands)``, in a way that can be traced."""
    if torch.compiler.is_compiling():
        # The operands of a branch may not be parts of one tensor.
        copies = tuple(operand.clone(memory_format=torch.contiguous_format) for operand in operands)
        return torch.cond(missing.any(), _on_views(with_gaps), _on_views(complete), copies)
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
    flags = torch.func.debug_unwrap(flags)
    return bool(flags.any()) if is_transformed() or can_read_values(flags) else True
