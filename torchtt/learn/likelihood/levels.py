"""How the neighbouring levels of an `Ordinal` variable share their expected counts.

A hidden state's distribution is taken to be the variable's marginal times a smooth function of the level. So a spike
in the marginal stays a spike in every state, and a state needs far fewer rows than there are levels.

References:
    Silverman, Jones, Wilson and Nychka (1990), A smoothed EM approach to indirect estimation problems.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtt.bases import Basis
from torchtt.learn.data import Data
from torchtt.network.nodes import format_variables

# As for a histogram, the number of knots grows with the cube root of the rows.
_KNOTS_BY_ROWS, _MOST_KNOTS = 1.25, 128
# A state's own counts weigh as much as the smooth ones once it has this many rows for each level.
_ROWS_A_LEVEL = 20.0
# A level's count is believed as far as it lies more than this many standard errors from its neighbours'.
_ERRORS_OF_A_SPIKE = 3.0
_TINY = 1e-10
# A column looks ordered if it has more levels than this, and the counts of neighbours correlate this much.
_MANY_LEVELS, _CORRELATION_OF_NEIGHBOURS = 32, 0.7


def smooth_values(levels: int, rows: float) -> int:
    """How many free values a state has in effect, which are the knots of its smooth function."""
    return min(levels, _knots(rows))


def _knots(rows: float) -> int:
    return min(_MOST_KNOTS, 2 + round(_KNOTS_BY_ROWS * rows ** (1 / 3)))


def shared_between_levels(counts: Tensor) -> Tensor:
    """Smooth a stack of counts (G, levels, states) along the levels."""
    marginal = counts.sum(2, keepdim=True)
    hats = _HatFunctions(marginal)
    smooth_marginal = hats.ratio(marginal, torch.ones_like(marginal))
    margin = _ERRORS_OF_A_SPIKE * (marginal + 1).sqrt()
    marginal = smooth_marginal.clamp(marginal - margin, marginal + margin)
    smooth = hats.ratio(counts, marginal).mul_(marginal)
    rows = counts.sum(1, keepdim=True)
    return smooth.lerp_(counts, rows / (rows + _ROWS_A_LEVEL * counts.shape[1]))


class _HatFunctions:
    """Linear B-splines over the levels of G variables, from their marginal counts (G, levels, 1).

    A level is as wide as the root of its count. So knots are dense where rows are, and a large spike has its own.
    """

    def __init__(self, marginal: Tensor) -> None:
        knots = _knots(float(marginal.sum()) / len(marginal))
        widths = (marginal + 1).sqrt()
        centres = (widths.cumsum(1) - widths / 2) * ((knots - 1) / widths.sum(1, keepdim=True))
        lower = centres.floor().clamp_max_(knots - 2)
        self._upper_share = (centres - lower).view(-1, 1)
        # The knots of all the variables are numbered consecutively.
        self._lower = (lower.long() + knots * torch.arange(len(marginal), device=lower.device)[:, None, None]).flatten()
        self._upper = self._lower + 1
        self._knots = knots * len(marginal)

    def ratio(self, counts: Tensor, exposures: Tensor) -> Tensor:
        """A smooth estimate of counts (G, levels, states) over exposures (G, levels, 1)."""
        at_knots = self._sums(counts).div_(self._sums(exposures) + _TINY)
        below, above = at_knots.index_select(0, self._lower), at_knots.index_select(0, self._upper)
        return below.lerp_(above, self._upper_share).view_as(counts)

    def _sums(self, values: Tensor) -> Tensor:
        values = values.flatten(0, 1)
        upper = values * self._upper_share
        sums = values.new_zeros(self._knots, values.shape[1])
        # Single numbers are added far faster than rows of length 1.
        sums.squeeze(1).index_add_(0, self._upper, upper.squeeze(1))
        sums.squeeze(1).index_add_(0, self._lower, (values - upper).squeeze(1))
        return sums


def hint_at_ordered_levels(data: Data, bases: Sequence[Basis | None]) -> None:
    """Warn of the variables of many whole values whose histograms are smooth."""
    ordered = []
    for variable, basis in enumerate(bases):
        # NumPy's uint8 is read as real numbers.
        if (basis is None and not data.source.byte_typed) or data.high[variable] < _MANY_LEVELS:
            continue
        column = data.common_sample[variable]
        log_counts = column[~column.isnan()].long().bincount().double().log1p()
        if len(log_counts) <= _MANY_LEVELS:
            continue
        if torch.stack([log_counts[1:], log_counts[:-1]]).corrcoef()[0, 1] > _CORRELATION_OF_NEIGHBOURS:
            ordered.append(variable)
    if ordered:
        warnings.warn(
            f"the variables {format_variables(ordered)} look like ordered levels, but are not fitted as "
            "such; if they are, list torchtt.bases.Ordinal(levels) in bases for a closer and faster fit",
            stacklevel=4,
        )
