"""The location and scale of a layer's inputs, which the first training batch sets."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtt._support.float64 import Float64Buffers
from torchtt.bases.warp import Warp, Warps

# A spread within this factor of 1, and a centre within this many spreads of 0, are left to the optimiser. So a first
# batch that is about standard does not change a fresh layer's density.
_SPREAD_TOLERANCE = 4.0
_CENTRE_TOLERANCE = 2.0
# Fewer rows than this often lie close together by chance, so their spread must be far smaller to count.
_FEW_ROWS = 8
# One row in this many may be wild. It counts as if it lay at this many times the reach of the others.
_ROWS_FOR_AN_OUTLIER = 20
_OUTLIER_REACH = 3.0
# Up to here, the squares of standardised values stay finite in float32.
_REACH = 1e9


class Units(Float64Buffers):
    """An affine map for each variable, from the user's units to standard ones.

    Args:
        width: The number of variables.

    Attributes:
        location: What is subtracted, in float64 so that values near 10⁹ survive.
        scale: What the difference is divided by.
        measured: Whether a batch has shown the variable. Its map never changes after that.
    """

    location: Tensor
    scale: Tensor
    measured: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("location", torch.zeros(width, dtype=torch.float64, device="cpu"))
        self.register_buffer("scale", torch.ones(width, dtype=torch.float64, device="cpu"))
        self.register_buffer("measured", torch.zeros(width, dtype=torch.bool, device="cpu"))

    def forward(self, x: Tensor) -> Tensor:
        """Rows (width, n) in standard units, in float64."""
        # Copies, since a later batch or DDP may write to the buffers before this graph's backward pass.
        return (x - self.location[:, None]) / self.scale[:, None].clone()

    def clipped(self, x: Tensor) -> Tensor:
        """The same, cut off so far out that only infinities and absurd values notice."""
        return self(x).clamp(-_REACH, _REACH)

    def warps(self) -> Warps:
        """The maps as a Gaussian block holds them."""
        warps = []
        for location, scale in zip(self.location.tolist(), self.scale.tolist(), strict=True):
            warps.append(Warp([location - _REACH * scale, location, location + _REACH * scale], [-_REACH, 0, _REACH]))
        return Warps.of(warps).to(self.scale.device)

    @property
    def is_settled(self) -> bool:
        """Whether every variable is known to be measured. A compiled graph cannot know."""
        if torch.compiler.is_compiling():
            return False
        return self.measured.is_meta or bool(self.measured.all())

    @torch.no_grad()
    def measure(self, x: Tensor, least_scale: float = 0.0) -> None:
        """Set the maps of the variables that rows (width, n) show for the first time. It never branches on a value."""
        x = x.detach().double()
        x = torch.where(x.isfinite(), x, math.nan)
        counts = (~x.isnan()).sum(1)
        centre, spread = _centre_and_spread(x, counts)
        chance = _FEW_ROWS / counts.clamp_min(1)
        spread = spread.clamp_min(least_scale)
        unusual = (spread > _SPREAD_TOLERANCE) | (spread < _SPREAD_TOLERANCE ** -(1 + chance))
        scale = torch.where(unusual, spread, 1)
        far = centre.abs() > (_CENTRE_TOLERANCE + chance.sqrt()) * scale
        location = torch.where(unusual | far, centre, 0)
        new = (counts > 0) & ~self.measured
        self.location.copy_(torch.where(new, location, self.location))
        self.scale.copy_(torch.where(new, scale, self.scale))
        self.measured.copy_(self.measured | new)


def _centre_and_spread(x: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each variable's mean and standard deviation, with outliers pulled in. The spread is never 0."""
    median = x.nanmedian(1, keepdim=True).values
    offsets = x - median
    distances = offsets.abs().nan_to_num(0.0).sort(1, descending=True).values
    reach = _OUTLIER_REACH * distances.gather(1, (counts // _ROWS_FOR_AN_OUTLIER)[:, None])
    offsets = torch.where(reach > 0, offsets.clamp(-reach, reach), offsets)
    mean = offsets.nanmean(1, keepdim=True)
    centre = (median + mean)[:, 0]
    spread = (offsets - mean).square().nanmean(1).sqrt()
    # Few rows say little about a variable that mostly has one value, such as a unit after a ReLU.
    mostly_tied = distances.gather(1, (counts // 2)[:, None])[:, 0] == 0
    spread = torch.where(spread > 0, spread, centre.abs())
    typical = torch.where(spread > 0, spread, math.nan).nanmedian().nan_to_num(1.0).clamp_max(1)
    return centre, torch.where(mostly_tied, spread.maximum(typical), spread)
