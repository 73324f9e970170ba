"""`DensityLayer.update`: from a caller's batch to a step of online EM, in all processes alike."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchtt._support import watching
from torchtt._support.tracing import full_precision
from torchtt.density.inputs import as_points
from torchtt.layer.stepwise_em import StepwiseEM
from torchtt.learn.group import Group

if TYPE_CHECKING:
    from torchtt.layer.density_layer import DensityLayer

# The start reads at most this many rows of each process's batch.
_MOST_FIRST_ROWS = 4096


def update(layer: DensityLayer, statistics: StepwiseEM, x: Any, group: Group) -> None:
    """See `DensityLayer.update`."""
    device = layer.model.device
    with torch.no_grad(), full_precision(device):
        points = as_points(x, layer.features, device).detach().reshape(-1, layer.features)
        rows = points.T.double()
        # A row with nothing observed teaches nothing.
        rows = rows[:, ~rows.isnan().all(0)] if rows.isnan().any() else rows
        problem = layer._problem_with(points)
        ((problems, count),) = group.sum([rows.new_tensor([problem is not None, rows.shape[1]])])
        if problems:
            raise ValueError(f"update refused the batch and changed nothing: {problem or 'another process refused'}")
        if count:
            _prepare(layer, statistics, rows, group)
            statistics.step(layer.model, layer._standardised(rows), group)
        watching.report(layer, points)
        if layer._log_prob_hooks and len(points):
            layer._call_hooks(points, layer._source(None).log_densities(points))


def _prepare(layer: DensityLayer, statistics: StepwiseEM, rows: Tensor, group: Group) -> None:
    """Set the units and start the statistics, as far as that is still needed, from the rows of all processes."""
    is_new = bool(statistics.memory == 0)
    if not is_new and (layer.units is None or layer.units.is_settled):
        return
    first = torch.cat([part.to(rows) for part in group.gather(rows[:, :_MOST_FIRST_ROWS].cpu())], 1)
    is_trained = is_new and layer._has_moved() and _beats_independence(layer, first)
    if layer.units is not None:
        if not is_trained:
            layer.units.measure(first)
        # EM copes with rough units, but its statistics would not survive a correction.
        layer.units.settle_seen()
    if is_new:
        statistics.start(layer.model, layer._standardised(first), is_trained)


def _beats_independence(layer: DensityLayer, rows: Tensor) -> bool:
    """Whether the layer explains the real variables of some rows better than independent normal ones do."""
    real = torch.full_like(rows, math.nan)
    real[layer._real] = rows[layer._real]
    variances = (real - real.nanmean(1, keepdim=True)).square().nanmean(1)
    entropies = (2 * math.pi * math.e * variances).log().nan_to_num(0.0, neginf=0.0) / 2
    own = layer._source(None).log_densities(real.T).sum()
    return not layer._real or bool(own > -entropies @ (~real.isnan()).sum(1).double())
