"""The training of one network over given bases: search for a size, train the winner, take in the held-out rows."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from torchtt.bases import Basis
from torchtt.density import Density
from torchtt.density.layout import leaf_columns
from torchtt.learn.data import Data
from torchtt.learn.learner import Outcome
from torchtt.learn.likelihood import structure
from torchtt.learn.likelihood.methods import Gradient, Method, OnlineEM, Progress
from torchtt.learn.likelihood.options import LikelihoodOptions
from torchtt.learn.rows import Rows
from torchtt.tree import DimensionTree, Ranks

# Each size gets this many steps in the search, by when the better of two sizes usually leads.
_TRIAL_STEPS = 6
# When held-out rows stop gaining, the step size is multiplied by this factor. The last cut ends the training.
_CUT_FACTOR = 0.4
_CUTS = 3
# Smaller gains, in nats a row, are not worth more steps. Continuous variables creep on for longer, and ask for more.
_GAIN_A_VARIABLE = 5e-5
_GAIN_A_CONTINUOUS_VARIABLE = 5e-4
# Finer splines keep paying after the rank has reached its cap, up to this size.
_LARGEST_SIZE = 64
# Ties between continuous variables keep paying for more states, which a table this narrow can afford.
_FEW_VARIABLES = 32
_MAX_RANK, _MAX_RANK_OF_FEW_VARIABLES = 32, 64
# The search starts no higher than this. A dense node costs r³ and a factorised one r².
_FIRST_FACTORISED_SIZE, _FIRST_DENSE_SIZE = 32, 8
# A small table holds out a larger share, to keep its score from being noise; a huge one needs only so many rows.
_FEW_ROWS = 1000
_HELD_OUT_SHARE, _HELD_OUT_SHARE_OF_FEW_ROWS = 0.1, 0.2
_MOST_HELD_OUT_ROWS = 20_000


@dataclass(frozen=True)
class Task:
    """What all networks of one fit share."""

    data: Data
    options: LikelihoodOptions
    tree: DimensionTree | None
    """The caller's tree, if any."""
    ranks: Ranks | None
    """The caller's ranks, if any."""
    free_variables: int
    """The number of continuous variables whose bases grow with the size."""
    has_given_rows: bool
    """Whether the held-out rows are the caller's, which are never trained on."""
    split: Callable[[float, int], tuple[Rows, Rows | None]]
    """The training and held-out rows for a default share and a component."""
    generator: Callable[..., torch.Generator]
    """A generator that depends on the seed and its arguments alone."""
    dependence: Callable[[], np.ndarray]
    """The mutual information of each pair of variables."""

    @property
    def max_rank(self) -> int:
        """The caller's cap on the ranks, or the default one."""
        if self.options.max_rank is not None:
            return self.options.max_rank
        if self.free_variables and self.options.factorised and self.data.d <= _FEW_VARIABLES:
            return _MAX_RANK_OF_FEW_VARIABLES
        return _MAX_RANK

    @property
    def sizes(self) -> list[int]:
        """The sizes that can be tried. One number sets the rank, the splines' intervals and the blocks' laws."""
        if not self.free_variables and (self.ranks is not None or self.data.d == 1):
            return [1]
        largest = max(_LARGEST_SIZE, self.max_rank) if self.free_variables else self.max_rank
        return sorted({min(2**power, largest) for power in range(1, max(2, largest).bit_length() + 1)})

    @property
    def first_size(self) -> int:
        """Where the search starts: about nine rows for each entry of a factorised core."""
        most = _FIRST_FACTORISED_SIZE if self.options.factorised else _FIRST_DENSE_SIZE
        wanted = min(self.data.sample.count**0.5 / 3, most)
        return min(self.sizes, key=lambda size: abs(math.log(size / wanted)))


class Design(NamedTuple):
    """One way to choose a network's bases, such as with or without Gaussian blocks."""

    bases: Callable[[int, torch.Generator], Sequence[Basis]]
    """One basis for each variable, at a given size."""
    handicap: float = 0.0
    """The nats a row by which it must beat the other designs."""


class Setting(NamedTuple):
    """What the search chooses."""

    size: int
    design: Hashable
    """A key of the fit's designs."""


@dataclass(frozen=True)
class Run:
    """The training of one network of fixed structure."""

    setting: Setting
    template: Density
    """The first model, which fixes the structure."""
    best_model: Density
    progress: Progress | None = None
    best_progress: Progress | None = None
    score: float = -math.inf
    """The best model's mean log-likelihood, on held-out rows if there are any."""
    steps: int = 0
    stale: int = 0
    """The steps since the last worthwhile gain."""
    cuts: int = 0
    """How often the step size has been lowered."""
    on_all_rows: bool = False


@dataclass(frozen=True)
class NetworkState:
    """What a `NetworkFit` carries from step to step."""

    stage: str
    """One of "search", "train", "all rows" and "done"."""
    run: Run
    leader: Run | None = None
    """The best of the runs that the search has completed."""
    tried: tuple[Setting, ...] = ()

    @property
    def done(self) -> bool:
        return self.stage == "done"

    @property
    def best_model(self) -> Density:
        """The best model so far. It belongs to the state, so copy it before changing it."""
        if self.leader is not None and self.leader.score > self.run.score:
            return self.leader.best_model
        return self.run.best_model


class NetworkFit:
    """Trains one network. It keeps only caches: each step maps a `NetworkState` to the next.

    Args:
        task: What all networks of the fit share.
        designs: The ways to choose the bases, under plain keys. The search starts with the first.
        component: The network's number in the mixture. Later ones get perturbed trees and other held-out rows.
    """

    def __init__(self, task: Task, designs: Mapping[Hashable, Design], component: int) -> None:
        self.task, self.designs, self.component = task, designs, component
        self._cached: tuple[tuple[Setting, bool], Method] | None = None

    def searching(self) -> NetworkState:
        """The state that starts with a search for the size and the design."""
        return NetworkState("search", self._new_run(self._first_setting))

    def following(self, previous: NetworkState) -> NetworkState:
        """The state that starts a further component, with the setting that the previous one ended with."""
        size, design = previous.run.setting
        if self.component == 1:
            # Averaging removes much of the noise, so later components may be larger than the best single one.
            larger = min((other for other in self.task.sizes if other > size), default=size)
            size = max(size, min(larger, self.task.first_size))
        return NetworkState("train", self._new_run(Setting(size, design)))

    def continuing(self, model: Density) -> NetworkState:
        """The state that goes on from a model, which may be a mixture and is left unchanged."""
        template = copy.deepcopy(model).to(self.task.data.device, torch.float64).requires_grad_()
        return NetworkState("train", Run(self._first_setting, template, best_model=template))

    def step(self, state: NetworkState, generator: torch.Generator) -> tuple[NetworkState, Outcome]:
        """Improve the current run once, and decide what comes next."""
        run = state.run
        method = self._method(run)
        step = method.step(run.progress or method.begin(), _CUT_FACTOR**run.cuts, generator)
        score = step.training if step.held_out is None else step.held_out
        if not math.isfinite(score):
            raise ValueError("the log-likelihood is not finite; rescale the data, or report this with the data")

        worthwhile = _GAIN_A_VARIABLE * self.task.data.d + _GAIN_A_CONTINUOUS_VARIABLE * self.task.free_variables
        stale = 0 if score > run.score + worthwhile else run.stale + 1
        run = replace(run, progress=step.progress, steps=run.steps + 1, stale=stale)
        if score > run.score or run.on_all_rows:
            run = replace(run, score=score, best_progress=step.progress, best_model=step.model)

        decide = self._search if state.stage == "search" else self._train
        held_out_risk = None if step.held_out is None else -step.held_out
        outcome = Outcome.of(method.template, -step.training, held_out_risk)
        return decide(replace(state, run=run), holds_out=method.held_out is not None), outcome

    def _search(self, state: NetworkState, holds_out: bool) -> NetworkState:
        """Give each size a few steps, moving to neighbours while they win, and then try the other designs."""
        if state.run.steps < min(_TRIAL_STEPS, self.task.options.max_steps):
            return state
        tried = (*state.tried, state.run.setting)
        runs = filter(None, (state.leader, state.run))
        leader = max(runs, key=lambda run: run.score - self.designs[run.setting.design].handicap)

        sizes = self.task.sizes
        place = sizes.index(leader.setting.size)
        wanted = [Setting(size, leader.setting.design) for size in sizes[max(0, place - 1) : place + 2]]
        wanted += [Setting(self.task.first_size, design) for design in self.designs]
        untried = [setting for setting in wanted if setting not in tried]
        if untried and holds_out:
            return NetworkState("search", self._new_run(untried[0]), leader, tried)
        return self._train(NetworkState("train", leader), holds_out)

    def _train(self, state: NetworkState, holds_out: bool) -> NetworkState:
        """Lower the step size when gains stop, and end with one step that takes in the held-out rows."""
        run, options = state.run, self.task.options
        if run.on_all_rows:
            return NetworkState("done", run)
        if run.stale >= options.patience and run.steps > _TRIAL_STEPS:
            run = replace(run, stale=0, cuts=run.cuts + 1)
        if run.cuts < _CUTS and run.steps < options.max_steps:
            return NetworkState("train", run)
        if holds_out and not self.task.has_given_rows:
            # After the last cut, the step would be too small for the new rows to count.
            run = replace(run, on_all_rows=True, progress=run.best_progress, cuts=min(run.cuts, 1))
            return NetworkState("all rows", run)
        return NetworkState("done", run)

    @property
    def _first_setting(self) -> Setting:
        return Setting(self.task.first_size, next(iter(self.designs)))

    def _new_run(self, setting: Setting) -> Run:
        task, factorised = self.task, self.task.options.factorised
        generator = task.generator(self.component, *setting)
        bases = self.designs[setting.design].bases(setting.size, generator)
        tree = task.tree
        if tree is None:
            perturbation = generator if self.component else None
            rows = task.data.sample.count
            tree = structure.dependence_tree(task.dependence(), leaf_columns(bases), not factorised, rows, perturbation)
        ranks = task.ranks or min(setting.size, task.max_rank)
        model = structure.first_model(task.data.common_sample, bases, tree, ranks, factorised, generator)
        model = model.to(task.data.device, torch.float64)
        return Run(setting, model, best_model=model)

    def _method(self, run: Run) -> Method:
        key = (run.setting, run.on_all_rows)
        if self._cached is None or self._cached[0] != key:
            self._cached = None  # free the old rows and features before making new ones
            self._cached = (key, self._new_method(run))
        return self._cached[1]

    def _new_method(self, run: Run) -> Method:
        data, options = self.task.data, self.task.options
        if run.on_all_rows:
            training, held_out = data.sample, None
        else:
            training, held_out = self.task.split(_held_out_share(data.sample.count), self.component)
        generator = self.task.generator("batches", self.component, data.group.rank)
        if options.method == "em":
            return OnlineEM(run.template, training, held_out, options, generator, data.common_sample)
        return Gradient(run.template, training, held_out, options, generator)


def _held_out_share(rows: float) -> float:
    if rows <= _FEW_ROWS:
        return _HELD_OUT_SHARE_OF_FEW_ROWS
    return min(_HELD_OUT_SHARE, _MOST_HELD_OUT_ROWS / rows)
