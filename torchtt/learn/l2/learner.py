"""The stages of an L2 fit: start, adapt ranks and tree, sweep on all rows, refine from a stream."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtt._support.draws import permutation
from torchtt._support.limits import require_memory
from torchtt.bases import Legendre, LineBasis
from torchtt.bases.knots import interval_around
from torchtt.density import TreeDensity
from torchtt.learn.dependence import Binning, chow_liu_tree, mutual_information
from torchtt.learn.l2 import forms, paper, stream
from torchtt.learn.l2.forms import Network
from torchtt.learn.l2.leaves import Leaves
from torchtt.learn.l2.options import L2Options
from torchtt.learn.l2.ranks import Enricher, above_noise, spare_ranks
from torchtt.learn.l2.regroup import regroup
from torchtt.learn.l2.sweep import Sweeper
from torchtt.learn.learner import Learner, Outcome, State
from torchtt.learn.rows import Rows
from torchtt.network import TreeTensor
from torchtt.network.canonical import BASIS, Canonical
from torchtt.tree import DimensionTree, Ranks

# The share of the rows that judges ranks and tree, unless the caller says otherwise.
_HELD_OUT = 0.1
# The rank assumed for a row's messages in the memory budget, before the ranks are known.
_TYPICAL_RANK = 10
# Spare ranks are not tried where they would make a core larger than this, which bounds the cost of a step.
_LARGEST_CORE = 2**14
# A change whose gains spread over the rows by this multiple of the risk is accepted just when it gains on average.
_NEUTRAL_SPREAD = 2.0
# A final sweep that moves the function by more than this share of its norm may be collapsing onto a few rows.
_TRUSTED_CHANGE = 0.25
# A network with less mass has collapsed, whatever its risk.
_LEAST_MASS = 0.1
# The steps without a gain before adaptation stops. The paper's steps are small and random, so they get more.
_PATIENCE = {"auto": 2, "paper": 8}
# Adapted ranks are fitted already, and these sweeps only take in the held-out rows.
_SWEEPS_AFTER_ADAPTING = 2

_NO_NETWORK = Network(DimensionTree.linear(1), [])


@dataclass
class L2State(State):
    """The stage is "start", "adapt" unless tree and ranks are given, "sweep", "stream" if rows are left, or "done"."""

    scales: Sequence[float] = ()
    """A factor for each variable's features, which keeps products of many of them near 1."""
    network: Network = _NO_NETWORK
    """What the last step made."""
    best: Network = _NO_NETWORK
    stale: int = 0
    """The steps of adaptation since the last gain."""
    sweeps: int = 0
    """The steps of the stage "sweep" so far."""
    risk: float = 0.0
    """The training risk after the last of those sweeps."""
    passes: int = 0
    """The steps of the stage "stream" so far."""
    nonpositive_share: float | None = None
    """The share of the rows at which the best network is not positive, once it is measured."""


class Risks(NamedTuple):
    """A network's risks, in the units of the scaled features."""

    training: float
    held_out: float | None


class Parts(NamedTuple):
    """The rows that a stage trains on, and those that it reports on."""

    training: Leaves
    held_out: Leaves | None


class L2Learner(Learner[L2State]):
    """The steps of `torchtt.fit_l2`, which describes the arguments."""

    allows_nan = False
    state_type = L2State

    def __init__(
        self,
        x: Any,
        bases: Sequence[LineBasis] | None = None,
        *,
        tree: Any = None,
        ranks: Ranks | None = None,
        weights: Any = None,
        validation: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        self.options = L2Options.of(options)
        self._typical_rank = ranks if isinstance(ranks, int) and ranks > _TYPICAL_RANK else _TYPICAL_RANK
        super().__init__(x, bases, tree, ranks, weights, validation, seed, self.options)
        self.bases = [basis or self._legendre(v) for v, basis in enumerate(self._bases(bases))]
        if not all(basis.orthonormal for basis in self.bases):
            raise ValueError("fit_l2 needs orthonormal bases, such as Legendre; for Spline use fit_likelihood")
        self.sizes = [basis.size for basis in self.bases]
        self.adapts = self.data.d > 1 and (tree is None or ranks is None)
        shrinks = ranks is None and self.options.strategy == "auto" and self.data.d > 1
        self.sparsity = self.options.sparsity or ("shrink" if shrinks else "working_set")
        affordable = self.options.memory // (8 * self.data.most_kept * max(1, 2 * self.data.d - 3))
        self.most = self.fixed_ranks if isinstance(self.fixed_ranks, int) else min(self.options.max_rank, affordable)
        if ranks is not None:
            shaped = self.fixed_tree or DimensionTree.balanced(self.data.d)
            size = sum(map(math.prod, shaped.shapes(shaped.admissible_ranks(ranks, self.sizes), self.sizes)))
            remedy = "lower the ranks or the tree's arity, or raise memory"
            require_memory(size, "a network with these ranks", remedy, self.options.memory // 8)
        self._cached: dict[bool, Parts] = {}

    def _row_bytes(self, d: int) -> int:
        return 8 * (2 * d * self._typical_rank + d + 2)

    def _legendre(self, variable: int) -> Legendre:
        """Beyond each extreme value lies a margin as wide as its neighbours' spacing suggests."""
        low, high = self.data.low[variable], self.data.high[variable]
        if high - low <= 1e-13 * abs(high):
            return Legendre(*interval_around(high), 0)
        ordered = self.data.common_sample[variable].sort().values.tolist()
        step = min(3, len(ordered) - 1)
        return Legendre(low - (ordered[step] - ordered[0]) / 2, high + (ordered[-1] - ordered[-1 - step]) / 2)

    def _leaves_of(self, rows: Rows, scales: Sequence[float]) -> Leaves:
        rows = rows.merged() if all(basis.discrete for basis in self.bases) else rows
        spare = self.options.memory - len(rows) * self._row_bytes(self.data.d)
        return Leaves(rows, self.bases, scales, self.options.dtype, min(spare, self.options.memory // 2))

    def _parts(self, state: L2State, split: bool) -> Parts:
        """The rows in memory split for adaptation, or else all of them beside the caller's validation rows."""
        if split not in self._cached:
            self._cached = {}  # the two ways to divide the rows are never in memory together
            training, held_out = self._split(_HELD_OUT) if split else (self.data.sample, self.given_rows)
            judging = None if held_out is None else self._leaves_of(held_out, state.scales)
            self._cached[split] = Parts(self._leaves_of(training, state.scales), judging)
        return self._cached[split]

    @cached_property
    def _enricher(self) -> Enricher:
        rows = self.data.sample
        binning = Binning(self.data.common_sample, self.bases, rows.count)
        return Enricher(binning, mutual_information(rows, binning))

    def _advance(self, state: L2State) -> Outcome:
        stages = {"start": self._start, "adapt": self._adapt, "sweep": self._sweep, "stream": self._stream}
        training, held_out = stages[state.stage](state)
        if not math.isfinite(training):
            raise ValueError("the L2 contrast overflows on so many dependent variables; use fit_likelihood")
        # Back from the scaled features to the data's units. A tensor overflows to infinity where a float would raise.
        unit = float(torch.tensor(-2 * sum(map(math.log, state.scales)), dtype=torch.float64, device="cpu").exp())
        if held_out is not None:
            held_out *= unit
        ranks = tuple(core.shape[-1] for core in state.network.cores)
        return Outcome(training * unit, held_out, state.network.tree, ranks, state.network.complexity)

    def _start(self, state: L2State) -> Risks:
        """Start from the product of the marginals, since from a random start the fit collapses onto a few rows."""
        rows = self._split(_HELD_OUT)[0] if self.adapts else self.data.sample
        marginals = [self._marginal(rows, variable) for variable in range(self.data.d)]
        state.scales = [1 / float(marginal.norm()) for marginal in marginals]
        if state.inherited is None:
            tree = self._first_tree()
            cores = marginals + [marginals[0].new_ones([1] * (len(tree.children[node]) + 1)) for node in tree.inner]
        else:
            assert isinstance(state.inherited, TreeDensity)
            tree = state.inherited.tree
            cores = [core.detach().to(marginals[0]) for core in state.inherited.network.cores()]
        leaves = [core * scale for core, scale in zip(cores, state.scales, strict=False)]
        state.network = state.best = forms.pack(tree, leaves + cores[tree.d :])
        state.stage = "adapt" if self.adapts and self.options.max_steps else "sweep"
        training, held_out = self._parts(state, split=self.adapts)
        return Risks(forms.risk(state.network, training), _risk(state.network, held_out))

    def _first_tree(self) -> DimensionTree:
        if self.fixed_tree is not None:
            return self.fixed_tree
        if self.options.strategy == "paper":
            return DimensionTree.linear(permutation(self.data.d, self._generator("tree")).tolist())
        return chow_liu_tree(self._enricher.strength, binary=True)

    def _marginal(self, rows: Rows, variable: int) -> Tensor:
        column, dtype = replace(rows, x=rows.x[variable : variable + 1]), self.options.dtype
        ones = rows.x.new_ones(self.sizes[variable], dtype=dtype)
        form = Canonical({0: ones}, {0: [BASIS]}, 0)
        Sweeper(form, Leaves(column, [self.bases[variable]], [1.0], dtype, 0), self.sparsity).update()
        if not form.cores[0].any():
            raise ValueError(f"the basis of variable {variable} is 0 at every row; move it to where the data lie")
        return form.cores[0][:, None]

    def _adapt(self, state: L2State) -> Risks:
        """Change ranks and tree once, and keep the result as the best if the held-out rows agree."""
        training, held_out = self._parts(state, split=True)
        before, careful = state.network, self.options.strategy == "auto"
        change = self._jump if careful else self._paper_step
        state.network, risk = change(before, training)
        held_risk, gain, error, bar = None, 0.0, math.inf, -math.inf
        if held_out is not None:
            held_risk, gain, error = forms.compare(state.network, state.best, held_out)
            # An "auto" step's own guard against noise is sharper than a few held-out rows, so a small change gets
            # the benefit of the doubt. A large one may be a spike that they happen to favour, and must be clear.
            spread = error * held_out.rows.count**0.5 / max(_NEUTRAL_SPREAD * abs(held_risk), 1e-300)
            bar = error * min(1.0, spread - 1) if careful else 0.0
        accepted = gain > bar and (not careful or self._has_mass(state.network, state))
        if accepted:
            state.best = state.network
        grew = state.network.complexity > before.complexity
        progressed = accepted and (grew or gain > error or not careful)
        state.stale = 0 if progressed else state.stale + 1
        patience = self.options.patience or _PATIENCE[self.options.strategy]
        if state.stale >= patience or self.steps >= self.options.max_steps:
            state.stage = "sweep"
            state.nonpositive_share = forms.nonpositive_share(state.best, held_out or training)
        return Risks(risk, held_risk)

    def _grown(self, network: Network, leaves: Leaves) -> Sweeper:
        sweeper = Sweeper(forms.unrooted_form(network), leaves, self.sparsity)
        self._enricher.grow(sweeper, spare_ranks(sweeper, self.most, _LARGEST_CORE), self._generator(self.steps))
        sweeper.sweep()
        return sweeper

    def _jump(self, network: Network, leaves: Leaves) -> tuple[Network, float]:
        sweeper = self._grown(network, leaves)
        sweeper.sweep(partial(above_noise, sweeper.noise))
        if self.fixed_tree is None and regroup(sweeper, self.most):
            sweeper.sweep()
        return forms.from_unrooted(sweeper.form, self.fixed_tree), sweeper.risk

    def _paper_step(self, network: Network, leaves: Leaves) -> tuple[Network, float]:
        generator = self._generator(self.steps)
        network, risk = paper.raise_ranks(network, leaves, self.sparsity, self.options, self.most, generator)
        found = self.fixed_tree is None and paper.search_tree(network, leaves, self.sparsity, self.options, generator)
        return found or (network, risk)

    def _sweep(self, state: L2State) -> Risks:
        """One sweep on all rows in memory."""
        leaves, given = self._parts(state, split=False)
        before = state.best
        sweeper = Sweeper(forms.rooted_form(before), leaves, self.sparsity)
        if self.fixed_ranks is not None and not state.sweeps and self.data.d > 1:
            ranks = before.tree.admissible_ranks(self.fixed_ranks, self.sizes)
            self._enricher.grow(sweeper, lambda node, _: ranks[node], self._generator("ranks"))
        else:
            sweeper.send_all()
        sweeper.sweep()
        network = forms.from_rooted(sweeper.form)
        if self.fixed_ranks is None and forms.relative_change(before, network) > _TRUSTED_CHANGE:
            # No rows are left to vouch for so large a step. Updating the root alone is linear, and cannot collapse.
            sweeper = forms.swept(before, leaves, self.sparsity, 0)
            sweeper.update()
            updated = forms.from_rooted(sweeper.form)
            network = updated if self._has_mass(updated, state) else before
        state.network = state.best = network

        converged = abs(sweeper.risk - state.risk) <= self.options.tolerance * abs(sweeper.risk)
        state.risk = sweeper.risk
        state.sweeps += 1
        most = self.options.sweeps
        if self.fixed_ranks is None:
            most = min(most, _SWEEPS_AFTER_ADAPTING)
        if state.sweeps >= most or converged:
            state.stage = "done" if self.data.whole else "stream"
            if given or state.nonpositive_share is None:
                state.nonpositive_share = forms.nonpositive_share(network, given or leaves)
        return Risks(sweeper.risk, _risk(network, given))

    def _stream(self, state: L2State) -> Risks:
        """One pass over all rows. They can support higher ranks than the sample, so spare ones come along."""
        leaves, given = self._parts(state, split=False)
        network, passes = state.best, self.options.passes
        adapts = self.fixed_ranks is None and self.options.strategy == "auto" and self.data.d > 1 and passes > 2
        if adapts and not state.passes:
            network = forms.from_unrooted(self._grown(network, leaves).form, self.fixed_tree)
        form = forms.rooted_form(network)
        state.passes += 1
        prunes = adapts and state.passes >= passes - 1
        risk = stream.refine(network.tree, form, self.data, leaves, self.sparsity, prunes)
        state.network = state.best = forms.from_rooted(form)
        if state.passes >= passes:
            state.stage = "done"
        return Risks(risk, _risk(state.network, given))

    def _density(self, network: Network, state: L2State) -> TreeDensity:
        tree, cores = network
        leaves = [core / scale for core, scale in zip(cores, state.scales, strict=False)]
        return TreeDensity(TreeTensor(tree, leaves + cores[tree.d :]), self.bases)

    def _has_mass(self, network: Network, state: L2State) -> bool:
        """In many dimensions, a few rows can prefer a function that is nearly 0 even to the true density."""
        return bool(self._density(network, state).mass() > _LEAST_MASS)

    def _best(self) -> TreeDensity:
        model = self._density(self.state.best, self.state)
        if self.state.nonpositive_share is not None:
            mass = float(model.mass().detach())
            model.diagnostics = {"mass": mass, "nonpositive_share": self.state.nonpositive_share}
        return model


def _risk(network: Network, leaves: Leaves | None) -> float | None:
    return None if leaves is None else forms.risk(network, leaves)
