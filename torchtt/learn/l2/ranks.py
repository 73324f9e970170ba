"""Ranks that jump ahead with spare directions, then fall back to the noise level."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtt._support.draws import normals
from torchtt.learn.dependence import Binning, strongest_outside
from torchtt.learn.l2.sweep import EdgeNoise, Sweeper, padded
from torchtt.network.canonical import ChooseRank, keep_within

TargetRank = Callable[[int, int], int]
"""Maps a node and its neighbour towards the centre to the rank that their edge should have."""

# The variables beyond an edge that suggest its new directions. More would add more noise than news.
_PROBE_VARIABLES = 4
# The probes' bins are rebuilt for each run of rows, so short runs would spend their time in Python.
_SKETCH_RUN = 4096
# Random directions are this faint beside the sketch, so they are taken only where it has too few.
_RANDOM_WEIGHT = 1e-3
# An edge grows by half its rank in a step, and by at least this many states.
_LEAST_SPARE_STATES = 2
# A state must outweigh its noise this many times. Mallows' rule has 2 for a fixed model; here the frames too were
# chosen with the same rows.
_NOISE_PENALTY = 3.0


class Enricher:
    """Finds the directions below an edge that correlate most with single variables beyond it.

    Such marginal statistics are far less noisy than the full contrast, whose own new directions tend to be
    spikes on a few rows.

    Args:
        binning: The bins of every variable.
        strength: The dependence between each two variables.
    """

    def __init__(self, binning: Binning, strength: np.ndarray) -> None:
        self.binning = binning
        self.strength = strength

    def grow(self, sweeper: Sweeper, target: TargetRank, generator: torch.Generator) -> None:
        """Widen each edge to its target, and send all messages. The function stays the same."""
        form = sweeper.form
        codes = self.binning.codes(sweeper.rows.x)
        variables_below = {node: np.arange(form.d) == node for node in form.cores}
        for near, far in reversed(form.edges()):
            variables_below[near] |= variables_below[far]
            frame = form.matrix(far, near)
            new_rank = min(target(far, near), len(frame))
            spare = new_rank - frame.shape[1]
            if spare > 0:
                probes = strongest_outside(self.strength, variables_below[far], _PROBE_VARIABLES)
                sketch = self._sketch(sweeper, far, near, codes[probes])
                form.set_matrix(far, near, _extended(frame, sketch, spare, generator))
                # The nearer core gives the new states no weight.
                form.set_matrix(near, far, padded(form.matrix(near, far).T, new_rank).T)
            sweeper.send(far, near)

    def _sketch(self, sweeper: Sweeper, node: int, neighbour: int, probes: Tensor) -> Tensor:
        """The covariances of a node's inputs with the standardised bins of the probe variables."""
        inputs = sweeper.inputs(node, sweeper.form.others(node, neighbour))
        weights = sweeper.design.weights

        def terms(run: slice) -> list[Tensor]:
            weighted_bins = self.binning.one_hot(probes[:, run], weights.dtype).mul_(weights[run])
            return [inputs.at(run).sums(weighted_bins), weighted_bins.sum(1)]

        width = inputs.width + len(probes) * self.binning.size
        joint, bin_shares = sweeper.rows.sum(terms, width, _SKETCH_RUN)
        input_means = joint.sum(1, keepdim=True) / len(probes)
        deviations = bin_shares.sqrt().clamp_min(torch.finfo(bin_shares.dtype).eps)
        return (joint - input_means * bin_shares) / deviations


def _extended(frame: Tensor, sketch: Tensor, spare: int, generator: torch.Generator) -> Tensor:
    """An orthonormal frame with the sketch's leading new directions added, and random ones where it has too few."""
    active = min(len(frame), max(len(sketch), frame.shape[1] + spare))
    random_directions = normals((active, spare), generator).to(frame)
    sketch = sketch / sketch.norm().clamp_min(torch.finfo(frame.dtype).tiny)
    candidates = torch.cat([padded(sketch, active), _RANDOM_WEIGHT * random_directions], 1)
    known = frame[:active]
    for _ in range(2):  # the second projection removes the rounding of the first
        candidates = candidates - known @ (known.T @ candidates)
    directions, _, _ = torch.linalg.svd(candidates, full_matrices=False)
    return torch.cat([frame, padded(directions[:, :spare], len(frame))], 1)


def above_noise(noise: EdgeNoise, node: int, neighbour: int) -> ChooseRank:
    """Keep the states whose energy outweighs the noise fitted at both ends of their edge."""

    def choose(values: Tensor) -> int:
        count = keep_within(0)(values)
        own_noise = padded(noise[node, neighbour][:count], count)
        neighbour_noise = padded(noise[neighbour, node][:count], count)
        gains = values[:count].square() - _NOISE_PENALTY * (own_noise + neighbour_noise)
        return int(gains.cumsum(0).argmax()) + 1

    return choose


def spare_ranks(sweeper: Sweeper, most: int, largest_core: int) -> TargetRank:
    """A few states more on every edge, up to the rank ``most`` and inner cores of ``largest_core`` entries."""
    form = sweeper.form

    def target(node: int, neighbour: int) -> int:
        rank = form.rank(node, neighbour)
        wanted = rank + max(_LEAST_SPARE_STATES, rank // 2)
        inner_sizes = [form.cores[end].numel() for end in (node, neighbour) if end >= form.d]
        affordable = rank * largest_core // max(inner_sizes, default=1)
        return min(most, wanted, affordable)

    return target
