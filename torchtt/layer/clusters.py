"""A first grouping of rows, from which online EM starts."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtt._support.draws import uniforms
from torchtt.bases.law import pick

# Each centre is the best of this many candidates. With one, close clusters are often left to share a centre.
_CANDIDATES = 6
_ROUNDS = 5


def cluster(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Group points (n, f) by k-means from greedy k-means++ centres, and return flags of shape (count, n)."""
    levels = uniforms((count, _CANDIDATES), generator).to(points)
    centres = [points.mean(0)]
    distances = torch.cdist(centres[0][None], points)[0].square()
    for own_levels in levels[1:]:
        candidates = points[pick(distances[:, None], own_levels)]
        outcomes = torch.cdist(candidates, points).square().minimum(distances)
        best = outcomes.sum(1).argmin()
        centres.append(candidates[best])
        distances = outcomes[best]
    means = torch.stack(centres)
    numbers = torch.arange(count, device=points.device)[:, None]
    for _ in range(_ROUNDS):
        flags = (torch.cdist(means, points).argmin(0) == numbers).to(points)
        sizes = flags.sum(1, keepdim=True)
        means = torch.where(sizes > 0, flags @ points / sizes, means)
    return flags
