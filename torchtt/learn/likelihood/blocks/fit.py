"""The fit of one block by itself, step by step: choose its warps, double its laws while that pays, and polish them.

Where it is cheap, several such mixtures are grown and their laws pooled. Their errors differ, and so partly cancel.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtt.bases.warp import Warps
from torchtt.learn.likelihood.blocks import warping
from torchtt.learn.likelihood.blocks.folds import FOLDS, Folds, Mixed, Progress, View, runs_of
from torchtt.learn.likelihood.blocks.growth import grown
from torchtt.learn.rows import Rows, add_up
from torchtt.leaves.gaussian import GaussianBlock, block_of
from torchtt.leaves.normal.atoms import Atoms
from torchtt.leaves.normal.laws import Laws
from torchtt.leaves.normal.patterns import pattern_numbers
from torchtt.leaves.normal.rows import Parameters, ScoredRows, variance_floor

MOST_LAWS = 1024
_FEWEST_ROWS_FOR_A_LAW = 12
# A sweep takes only as many rows as its laws can use: this many for each law and variable, and at least so many.
_ROWS_FOR_A_LAW_AND_VARIABLE = 40
_FEWEST_ROWS_IN_A_SWEEP = 16_384
# Each round multiplies the number of laws by this, and gives them so many sweeps.
_GROWTH = 2**0.5
_SWEEPS = 2
# The gains in nats for each variable that justify another round, more polish, and warps that are not straight.
_GAIN_OF_A_ROUND = 1.5e-3
_GAIN_OF_A_POLISH = 5e-4
_GAIN_OF_A_WARP = 2e-3
# Where straight warps beat normal scores by this much for each variable, the ties are linear and no stretch is tried.
_CLEARLY_STRAIGHT = 0.06
# Costs are in multiplications, of which a core does about 4e10 a second. Below this cost of a sweep, growth is patient.
_CHEAP_SWEEP = 4e9
# Above this cost, laws that have few rows must gain so many times more to justify another step.
_COSTLY_SWEEP = 1.5e10
_COSTLY_GAIN = 4
_SCARCE = 0.75
# Further mixtures are grown until a sweep of them all would cost this much.
_POOLED_SWEEP = 2e10
_MOST_MEMBERS = 4
# Where pooling is affordable, the first mixture leaves room for this many in all.
_FEWEST_MEMBERS = 3
# The sizes of the further mixtures beside the first. Pooling removes noise, so it favours larger ones.
_MEMBER_SIZES = (1.0, 1.4, 1.0, 2.0)
# The costs of a sweep while warps are compared, and of all the steps that stretch them.
_TRIAL_SWEEP = 2e9
_STRETCHING = 1.5e11
_MOST_TRIAL_LAWS = 64
_ROWS_FOR_A_TRIAL_LAW = 100
_FEWEST_STRETCHES, _MOST_STRETCHES = 20, 300
_ROWS_FOR_A_STRETCH = 8
_STRETCH_BATCH = 2048
# With few rows for each law and variable, each row is shared among more laws, by a power of the posterior below 1.
# Posteriors are sharper in more dimensions, so the lowest power is this over the root of the width, within bounds.
_TEMPERING = 2.1
_LOWEST_POWER, _HIGHEST_POWER = 0.28, 0.8
_FEW_ROWS_FOR_A_LAW_AND_VARIABLE = 10


@dataclass(frozen=True)
class Limits:
    """What one block may spend.

    Attributes:
        laws: The most laws in all.
        steps: The most steps for one mixture.
        pools: Whether several mixtures may be grown.
        effort: Its share of the work that a fit spends on warps.
    """

    laws: int
    steps: int
    pools: bool
    effort: float


@dataclass(frozen=True)
class Scored:
    """A mixture in training, with the mean log-likelihoods of the training rows and of the held-out ones."""

    progress: Progress
    training: float
    score: float


@dataclass(frozen=True)
class BlockState:
    """The fit of one block so far.

    Attributes:
        stage: What the next step does: "warp", "grow", "polish", or nothing if it is "done".
        view: The warps and the rest of how the block sees rows.
        current: The mixture in training.
        best: The best that it has been.
        bar: The score that it had at its last worthwhile gain.
        stale: The steps since then.
        steps: All the steps of this mixture.
        target: The size to which it grows, or None if the held-out rows decide.
        members: The mixtures that are finished.
    """

    stage: str = "warp"
    view: View | None = None
    current: Scored | None = None
    best: Scored | None = None
    bar: float = -math.inf
    stale: int = 0
    steps: int = 0
    target: int | None = None
    members: tuple[Scored, ...] = ()

    def follower(self) -> BlockState:
        """The start of the same block in a further component, which takes over this one's warps and size."""
        return BlockState("grow", self.view, target=self.members[0].progress.size)


@dataclass
class BlockFit:
    """The steps that fit one block. It holds only what follows from its arguments, so a state can move to another.

    Attributes:
        columns: The block's variables.
        atoms: Their point masses.
        companions: As in `View`.
        training: The rows to fit.
        held_out: The rows that decide between sizes and warps. Without them, the folds decide.
        generator: Gives a generator that depends on its arguments alone.
        dtype: That of the expectation step.
        limits: What it may spend.
    """

    columns: list[int]
    atoms: Atoms
    companions: tuple[tuple[int, int], ...]
    training: Rows
    held_out: Rows | None
    generator: Callable[..., torch.Generator]
    dtype: torch.dtype
    limits: Limits
    _folds: tuple[int, Folds] | None = None

    @property
    def width(self) -> int:
        """The number of variables."""
        return len(self.columns)

    @cached_property
    def _sample(self) -> Tensor:
        """Training rows that all processes share."""
        return self.training.common_sample(min(2 * _FEWEST_ROWS_IN_A_SWEEP, 2**23 // len(self.training.x)))

    @cached_property
    def _smooth(self) -> Tensor:
        """The block's variables in those rows, with NaN for their atoms."""
        return self.atoms.separate(self._sample[self.columns])[0]

    @property
    def _scales(self) -> int:
        """More variables pin a row's scale down more sharply, so the scales must lie closer together."""
        return min(16, 1 + round(self.width**0.5))

    @cached_property
    def _largest(self) -> int:
        by_rows = self.training.count / (_FEWEST_ROWS_FOR_A_LAW + min(self.width, 20))
        most = self.limits.laws
        if self.limits.pools and most >= MOST_LAWS and self._sweep_cost(most) <= _POOLED_SWEEP:
            most //= _FEWEST_MEMBERS
        return max(1, int(min(most, by_rows)))

    @cached_property
    def _gap_cost(self) -> float:
        """What the gaps of an average row cost under one law."""
        missing = self._smooth[:, : 2**12].isnan()
        gaps = missing.sum(0).double()
        smaller = gaps.minimum(self.width - gaps)
        numbers = pattern_numbers(missing)
        factorisations = (3 * smaller**3 + 400 * smaller**2 + 4e4) / numbers.bincount()[numbers]
        return float(((gaps > 0) * (factorisations + 20 * smaller * self.width + 1e3)).mean())

    def _wanted_rows(self, size: int) -> float:
        return max(_FEWEST_ROWS_IN_A_SWEEP, _ROWS_FOR_A_LAW_AND_VARIABLE * size * self.width)

    def _cost(self, size: int, rows: float) -> float:
        """Roughly, of one sweep."""
        return size * (rows * (self.width**2 + 150 * self._scales + self._gap_cost) + 8 * FOLDS * self.width**3)

    def _sweep_cost(self, size: int) -> float:
        return self._cost(size, min(self.training.count, self._wanted_rows(size)))

    def power(self, size: int, count: float) -> float:
        """The power of the posterior with which ``size`` laws share ``count`` rows."""
        lowest = min(_HIGHEST_POWER, max(_LOWEST_POWER, _TEMPERING / self.width**0.5))
        return lowest ** min(1.0, self._scarcity(size, count)) ** 0.5

    def _scarcity(self, size: int, count: float) -> float:
        """1 where each law has few rows for each variable, and less where it has more."""
        return _FEW_ROWS_FOR_A_LAW_AND_VARIABLE * (size - 1) * self.width / count

    def _view(self, warps: Warps) -> View:
        scores = ScoredRows.of(self._sample[self.columns], warps, self.atoms).scores
        return View(self.columns, warps, self.atoms, variance_floor(scores), self.companions)

    def _own_folds(self, state: BlockState) -> Folds:
        assert state.view is not None
        if self._folds is None or self._folds[0] != len(state.members):
            self._folds = (len(state.members), Folds(self.training, state.view, self.dtype, len(state.members)))
        return self._folds[1]

    def _swept(self, folds: Folds, progress: Progress, sweeps: int, wanted_rows: float) -> Scored:
        power = self.power(progress.size, folds.rows.count)
        for _ in range(sweeps):
            progress, training = folds.sweep(progress, wanted_rows, power)
        if self.held_out is None:
            return Scored(progress, training, training)
        mixed = folds.fitted(progress)
        runs = runs_of(self.held_out, folds.view)
        total = add_up([mixed.posterior(rows, self.dtype)[2] @ weights] for rows, weights in runs)
        return Scored(progress, training, float(self.held_out.group.sum(total)[0]))

    def _grown(self, folds: Folds, progress: Progress, size: int, generator: torch.Generator) -> Progress:
        mixed = folds.fitted(progress)
        return grown(progress, mixed.parameters.laws, progress.total()[1].sum(1) * folds.rows.count, size, generator)

    def step(self, state: BlockState) -> BlockState:
        """The state after one more step."""
        if state.stage == "warp":
            state = replace(state, stage="grow", view=self._chosen_view())
        folds, size = self._own_folds(state), 1
        if state.current is None:
            progress = folds.start(self._sample, self._scales, self._wanted_rows(1), self._largest)
            size = progress.size
        elif state.stage == "grow":
            size = min(state.target or self._largest, math.ceil(_GROWTH * state.current.progress.size))
            generator = self.generator("split", len(state.members), state.steps)
            progress = self._grown(folds, state.current.progress, size, generator)
        else:
            progress = state.current.progress
        wanted_rows = self._wanted_rows(size) if state.stage == "grow" else math.inf
        return self._judged(state, self._swept(folds, progress, _SWEEPS, wanted_rows), size)

    def _judged(self, state: BlockState, current: Scored, size: int) -> BlockState:
        """Keep the best mixture, and move to the next stage once this one has stopped paying."""
        if not math.isfinite(current.score):
            raise ValueError("the log-likelihood is not finite; rescale the data, or report this with the data")
        growing = state.stage == "grow"
        state = replace(state, current=current, stale=state.stale + 1, steps=state.steps + 1)
        if state.best is None or current.score > state.best.score or (growing and state.target):
            state = replace(state, best=current)
        worthwhile, patience = self._demands(current.progress.size, growing)
        if current.score > state.bar + worthwhile:
            state = replace(state, bar=current.score, stale=0)
        if state.steps >= self.limits.steps or (not growing and state.stale >= patience):
            return self._finished(state)
        exhausted = state.target is None and state.stale >= patience
        if growing and (exhausted or size >= (state.target or self._largest)):
            assert state.best is not None
            return replace(state, stage="polish", current=state.best, bar=state.best.score, stale=0)
        return state

    def _demands(self, size: int, growing: bool) -> tuple[float, int]:
        """The gain that makes a step worthwhile, and how many steps in a row may fall short of it."""
        gain = self.width * (_GAIN_OF_A_ROUND if growing else _GAIN_OF_A_POLISH)
        cost = self._sweep_cost(size)
        if cost > _COSTLY_SWEEP and self._scarcity(size, self.training.count) > _SCARCE:
            return _COSTLY_GAIN * gain, 1
        if growing and cost < _CHEAP_SWEEP:
            return gain, 4
        return gain, 2

    def _finished(self, state: BlockState) -> BlockState:
        assert state.best is not None
        members = (*state.members, state.best)
        first, total = members[0].progress.size, sum(member.progress.size for member in members)
        if self.limits.pools and first > 1 and len(members) < _MOST_MEMBERS and state.steps < self.limits.steps:
            target = min(self._largest, math.ceil(first * _MEMBER_SIZES[len(members)]))
            if total + target <= self.limits.laws and self._sweep_cost(total + target) <= _POOLED_SWEEP:
                return BlockState("grow", state.view, target=target, members=members)
        return BlockState("done", state.view, members=members)

    def _trial(self, warps: Warps, size: int) -> tuple[View, Scored]:
        """A small mixture under some warps, on few rows."""
        view = self._view(warps)
        folds = Folds(self.training, view, self.dtype)
        progress = folds.start(self._sample, self._scales, _FEWEST_ROWS_IN_A_SWEEP, most_laws=1)
        for doubling in range(1, size.bit_length()):
            progress = folds.sweep(progress, _FEWEST_ROWS_IN_A_SWEEP, 1.0)[0]
            progress = self._grown(folds, progress, 2**doubling, self.generator("trial", doubling))
        return view, self._swept(folds, progress, _SWEEPS + (size > 1), _FEWEST_ROWS_IN_A_SWEEP)

    def _chosen_view(self) -> View:
        """Straight warps, normal scores or stretched ones, whichever suits a small mixture best."""
        rows = min(self.training.count, _FEWEST_ROWS_IN_A_SWEEP)
        by_rows = rows / max(_ROWS_FOR_A_TRIAL_LAW, 8 * self.width)
        size = max(
            1,
            int(
                min(
                    _MOST_TRIAL_LAWS, self.limits.laws, by_rows, self.limits.effort * _TRIAL_SWEEP / self._cost(1, rows)
                )
            ),
        )
        normal = warping.normal_scores(self._smooth)
        handicap = _GAIN_OF_A_WARP * self.width
        view, trial = self._trial(warping.straight_line(normal), size)
        bare, score = warping.straightened(normal), trial.score + handicap
        curved_view, curved = self._trial(warping.with_tails(normal), size)
        self.log = [size, trial.score, curved.score]
        if curved.score < score - _CLEARLY_STRAIGHT * self.width:
            return view
        if curved.score > score or not math.isfinite(score):
            bare, view, trial, score = normal, curved_view, curved, curved.score
        stretched = self._stretched(bare, view, trial.progress)
        if stretched is not None:
            stretched_view, trial = self._trial(warping.with_tails(stretched), size)
            self.log.append(trial.score)
            if trial.score > score:
                return stretched_view
        return view

    def _stretched(self, bare: Warps, view: View, progress: Progress) -> Warps | None:
        """None where the rows are too few to tell, or the steps would cost too much."""
        count = self._sample.shape[1]
        batch_size = min(count, max(_STRETCH_BATCH, 4 * self.width))
        affordable = self.limits.effort * _STRETCHING / (2 * self._cost(progress.size, batch_size))
        steps = int(min(_MOST_STRETCHES, count / _ROWS_FOR_A_STRETCH, affordable, 4 * self.limits.steps))
        if steps < _FEWEST_STRETCHES or count < 4 * self.width or bare.scores.abs().max() > warping._STRAIGHT_TAIL:
            return None
        stretcher = warping.Stretcher(bare, view, self._sample, self.generator("stretch"))
        own = stretcher.fitted(progress.total(), progress.tuning.shrinkage, steps, batch_size)
        # Hundreds of steps would magnify any difference in rounding between machines.
        return replace(own, scores=self.training.group.gather(own.scores.cpu())[0].to(own.scores))

    def result(self, state: BlockState, with_held_out: bool) -> tuple[GaussianBlock, Tensor]:
        """The best block so far, and the weights (N,) of its laws.

        Args:
            state: After at least one step.
            with_held_out: Whether the held-out rows join the sums.
        """
        assert state.view is not None
        members = state.members or (state.best,)
        parts = []
        for member in members:
            assert member is not None
            sums, shrinkage = member.progress.total(), member.progress.tuning.shrinkage
            mixed = Mixed.fitted(sums, self.training.count, shrinkage, state.view)
            if with_held_out and self.held_out is not None:
                power = self.power(len(mixed.weights), self.training.count)
                runs = runs_of(self.held_out, state.view)
                more = self.held_out.group.sum(add_up(mixed.terms(*run, self.dtype, power) for run in runs))
                share = self.held_out.count / self.training.count
                sums = [own + share * other for own, other in zip(sums, more, strict=False)]
                mixed = Mixed.fitted(sums, self.training.count, shrinkage, state.view)
            parts.append(mixed)
        pooled = _pooled(parts)
        return block_of(pooled.parameters, state.view.warps, self.atoms, shrinkage), pooled.weights


def _pooled(parts: Sequence[Mixed]) -> Mixed:
    """The average of some mixtures, as one."""
    laws = Laws(*(torch.cat([getattr(part.parameters.laws, field.name) for part in parts]) for field in fields(Laws)))
    log_outcomes = torch.cat([part.parameters.log_outcomes for part in parts])
    return Mixed(Parameters(laws, log_outcomes), torch.cat([part.weights for part in parts]) / len(parts))
