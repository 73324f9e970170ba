"""Quadratic B-splines on a circle, for G variables at once.

The breaks are continued by one period to both sides. Of the cells + 2 B-splines on those knots, the last two are the
first two one period later, so each is added to its twin (de Boor 1978, A Practical Guide to Splines).
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtt.bases.base import gauss_rule
from torchtt.bases.bsplines import BSplines
from torchtt.bases.features import DenseFeatures

# A float32 π lies beyond π. A value this share of the period beyond an end counts as at that end.
_ROUNDING = 1e-6


class PeriodicBSplines(BSplines):
    """For each variable, N densities on ``[low, high]``: one B-spline for each cell, and then the point masses.

    Args:
        breaks: The increasing edges of at least three cells, in float64 and of shape (G, cells + 1).
        atoms: The places of the point masses, of shape (G, atoms).
    """

    def __init__(self, breaks: Tensor, atoms: Tensor) -> None:
        super().__init__(breaks, atoms)
        self.period = self.high - self.low
        self.knots = torch.cat([breaks[:, -3:-1] - self.period, breaks, breaks[:, 1:3] + self.period], 1)
        self.smooth_count = breaks.shape[1] - 1

    def features(self, x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        missing = x.isnan()
        cells = self._cells()
        cell, t, width, beyond = self._locate(cells, torch.where(missing, self.low, x))
        local, peak = self._local_values(cells, cell, t, dtype)
        is_inside = beyond.abs() <= _ROUNDING * self.period
        log_scale = math.log(3) + peak.log().gather(1, cell) - width.log()
        places = (cell[:, None] + torch.arange(3, device=x.device)[:, None]) % self.smooth_count
        return self._among_all(x, missing, places, local * is_inside[:, None], log_scale)

    def partial_integrals(self, x: Tensor) -> Tensor:
        cells = self._cells()
        up_to_x, up_to_low = (
            self._spline_integrals(cells, *self._locate(cells, points)[:2]) for points in (x.nan_to_num(), self.low)
        )
        inside = up_to_x - up_to_low
        across_the_seam = inside[:, :2] + inside[:, -2:]
        return torch.cat([across_the_seam, inside[:, 2:-2], x[:, None] >= self.atoms[..., None]], 1)

    def moment(self, centre: Tensor, power: int) -> Tensor:
        """The means (G, cells) of (x - centre) ** power under the B-splines, by a quadrature that is exact for them."""
        # Offsets from the centre keep their digits where the breaks are far from 0.
        centred = PeriodicBSplines(self.breaks - centre, self.atoms[:, :0])
        rule = gauss_rule(centred.breaks[:, :-1].flatten(), centred.breaks[:, 1:].flatten())
        points, weights = (part.view(len(self.breaks), -1) for part in rule)
        densities = centred.features(points, torch.float64)
        assert densities.log_scale is not None
        return (densities.values * (densities.log_scale.exp() * weights * points**power)[:, None]).sum(2)

    def _draw_smooth(self, functions: Tensor, spacings: Tensor) -> Tensor:
        x = self._draw_splines(functions.clamp_max(self.smooth_count - 1), spacings)
        return torch.where(x < self.low, x + self.period, x).clamp(self.low, self.high)
