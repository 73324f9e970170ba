"""Ranks that jump ahead with spare directions, then fall back to the noise level."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtt._support.draws import normals
from torchtt.learn.dependence import Binning, strongest_outside
from torchtt.learn.l2.sweep import Sweeper, padded
from torchtt.network.canonical import BASIS, ChooseRank, keep_within

_WITNESSES = 4
# Mallows' rule has 2 for a fixed model; here the frames too were chosen with the same rows.
_PENALTY = 3.0


class Enricher:
    """Finds the directions below an edge that correlate most with single variables beyond it.

    Such marginal statistics are far less noisy than the full contrast, whose own new directions tend to be
    spikes on a few rows.
    """

    def __init__(self, binning: Binning, strength: np.ndarray) -> None:
        self.binning, self.strength = binning, strength

    def grow(self, sweeper: Sweeper, target: Callable[[int, int], int], generator: torch.Generator) -> None:
        """Widen each edge (node, neighbour towards the centre) to its target. The function stays the same."""
        form, codes = sweeper.form, self.binning.codes(sweeper.rows.x)
        below = {node: np.arange(form.d) == node for node in form.cores}
        for near, far in reversed(form.edges()):
            below[near] |= below[far]
            frame = form.matrix(far, near)
            spare = min(target(far, near), len(frame)) - frame.shape[1]
            if spare > 0:
                witnesses = codes[strongest_outside(self.strength, below[far], _WITNESSES)]
                sketch = self._sketch(sweeper, far, near, witnesses)
                form.set_matrix(far, near, _extended(frame, sketch, spare, generator))
                form.set_matrix(near, far, padded(form.matrix(near, far).T, frame.shape[1] + spare).T)
            sweeper.send(far, near)

    def _sketch(self, sweeper: Sweeper, node: int, neighbour: int, witnesses: Tensor) -> Tensor:
        """The covariances of a node's inputs with the standardised bins of the witnesses."""
        features, width, _ = sweeper.inputs(node, sweeper.form.others(node, neighbour))
        weights = sweeper.leaves.weights

        def terms(run: slice) -> list[Tensor]:
            flags = self.binning.one_hot(witnesses[:, run], weights.dtype).mul_(weights[run])
            return [features(run).sums(flags), flags.sum(1)]

        joint, shares = sweeper.rows.sum(terms, width + len(witnesses) * self.binning.size, 4096)
        mean = joint.sum(1, keepdim=True) / len(witnesses)
        return (joint - mean * shares) / shares.sqrt().clamp_min(torch.finfo(shares.dtype).eps)


def _extended(frame: Tensor, sketch: Tensor, spare: int, generator: torch.Generator) -> Tensor:
    """An orthonormal frame with the sketch's leading new directions added, and random ones where it has too few."""
    active = min(len(frame), max(len(sketch), frame.shape[1] + spare))
    noise = normals((active, spare), generator).to(frame)
    sketch = sketch / sketch.norm().clamp_min(torch.finfo(frame.dtype).tiny)
    candidates, known = torch.cat([padded(sketch, active), 1e-3 * noise], 1), frame[:active]
    for _ in range(2):
        candidates = candidates - known @ (known.T @ candidates)
    fresh = torch.linalg.svd(candidates, full_matrices=False)[0][:, :spare]
    return torch.cat([frame, padded(fresh, len(frame))], 1)


def above_noise(noise: dict[tuple[int, int], Tensor], node: int, neighbour: int) -> ChooseRank:
    """Keep the states whose energy outweighs the noise fitted at both ends of their edge."""

    def choose(values: Tensor) -> int:
        values = values[: keep_within(0)(values)]
        cost = sum(padded(noise[pair][: len(values)], len(values)) for pair in ((node, neighbour), (neighbour, node)))
        return int((values.square() - _PENALTY * cost).cumsum(0).argmax()) + 1

    return choose


def spare_ranks(sweeper: Sweeper, most: int, largest_core: int) -> Callable[[int, int], int]:
    """A few states more on every edge, as long as its two cores stay of a size that can be fitted."""

    def target(node: int, neighbour: int) -> int:
        rank = sweeper.form.rank(node, neighbour)
        inner = [sweeper.form.cores[end].numel() for end in (node, neighbour) if BASIS not in sweeper.form.links[end]]
        return min(most, rank + max(2, rank // 2), rank * largest_core // max(inner, default=1))

    return target
