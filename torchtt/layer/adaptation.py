"""`DensityLayer.adapt`: fit a tree to rows, let held-out rows judge it against the layer, and swap it in.

All the work is done on twins of the layer, by the first process. The layer itself changes only at the very end.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchtt._support.tracing import full_precision
from torchtt.layer import optimisers
from torchtt.layer.candidates import Contest, contest
from torchtt.layer.sample import Sample
from torchtt.layer.structure import Structure
from torchtt.learn.group import Group

if TYPE_CHECKING:
    from torchtt.layer.density_layer import DensityLayer


@dataclass(frozen=True)
class AdaptationReport:
    """What `DensityLayer.adapt` did. As text it is one sentence.

    Attributes:
        changed: Whether the layer has a new structure and new parameters.
        before: The mean log-likelihood of the held-out rows under the layer as it was.
        after: The same under the tree that was learned, whether or not it was taken.
        rows: The number of rows, with the held-out ones.
        nodes: The number of nodes in the layer's network now.
        largest_rank: The largest of its ranks now.
    """

    changed: bool
    before: float
    after: float
    rows: int
    nodes: int
    largest_rank: int

    def __str__(self) -> str:
        network = f"{self.nodes} node{'s' * (self.nodes != 1)} with ranks up to {self.largest_rank}"
        if self.changed:
            scores = f"held-out log-likelihood from {self.before:.3f} to {self.after:.3f}"
            return f"adapted to {self.rows:,} rows: {network}, which raise the {scores}"
        scores = f"held-out log-likelihood is {self.before:.3f}, against {self.after:.3f}"
        return f"kept {network}, whose {scores} for a tree learned from {self.rows:,} rows"


@dataclass(frozen=True)
class _Verdict:
    """What the first process tells the others: the report, and the ``state_dict`` that the layer is to have."""

    report: AdaptationReport
    state: dict[str, Tensor]


def adapt(layer: DensityLayer, x: Any, context: Any, optimizer: Any, options: dict[str, Any]) -> AdaptationReport:
    """See `DensityLayer.adapt`."""
    group = Group(options.pop("distributed", None), options.pop("process_group", None))
    device = layer.model.device
    with torch.inference_mode(False), torch.no_grad(), full_precision(device):
        with group.together():
            holders = optimisers.as_optimisers(optimizer)
            own = Sample.checked(layer, x, context, options.pop("weights", None))
            validation = Sample.validation(layer, options.pop("validation", None), context is not None)
        samples, validations = zip(*group.gather((own.to("cpu"), _on_cpu(validation))), strict=True)
        verdict = None
        with group.together():
            if group.rank == 0:
                if isinstance(validation, Sample):
                    validation = Sample.joined(validations).to(device)
                sample = Sample.joined(samples).to(device)
                verdict = _judged(contest(layer, sample, validation, options), len(sample))
        verdict = group.gather(verdict)[0]
        _commit(layer, verdict, holders)
    return verdict.report


def _on_cpu(validation: Sample | float | None) -> Sample | float | None:
    return validation.to("cpu") if isinstance(validation, Sample) else validation


def _judged(result: Contest, rows: int) -> _Verdict:
    changed = result.new_score > result.old_score
    winner = result.new if changed else result.old
    nodes, rank = len(winner.model.network.tree), max(winner.model.ranks.values())
    report = AdaptationReport(changed, result.old_score, result.new_score, rows, nodes, rank)
    return _Verdict(report, {key: value.cpu() for key, value in winner.state_dict().items()})


def _commit(layer: DensityLayer, verdict: _Verdict, holders: list[torch.optim.Optimizer]) -> None:
    """Everything that can fail comes first. If the few assignments after that are interrupted, they are undone."""
    twin = layer._twin(Structure.from_tensor(verdict.state["structure"]), layer.model.device)
    twin.load_state_dict(verdict.state)
    all_units = [(name, units) for name, units in layer.named_modules() if name in ("units", "perceptron.units")]
    old, parts = (
        list(layer.parameters()),
        (layer.model, layer.perceptron, layer.statistics, layer._chunk, layer._first_supports),
    )
    old_units = [{key: value.clone() for key, value in units.state_dict().items()} for _, units in all_units]
    old_groups = [[dict(group) for group in holder.param_groups] for holder in holders]
    old_states = [dict(holder.state) for holder in holders]
    try:
        for name, units in all_units:
            units.load_state_dict(twin.get_submodule(name).state_dict())
        if verdict.report.changed:
            layer._install(twin)
            names, new = zip(*layer.named_parameters(), strict=True)
            gone = [parameter for parameter in old if id(parameter) not in set(map(id, new))]
            for holder in holders:
                optimisers.swap(holder, optimisers.groups_after_swap(holder, old, new, names), gone)
    except BaseException:
        layer.model, layer.perceptron, layer.statistics, layer._chunk, layer._first_supports = parts
        for (_, units), state in zip(all_units, old_units, strict=True):
            units.load_state_dict(state)
        for holder, groups, states in zip(holders, old_groups, old_states, strict=True):
            optimisers.swap(holder, groups, [])
            holder.state.update(states)
        raise
    if verdict.report.changed:
        optimisers.retire(gone)
