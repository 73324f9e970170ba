"""A likelihood fit as a whole: choose the bases and blocks, train each component, refine from a stream.

The components of a mixture are trained one after another, on perturbed trees and with different rows held out,
and then averaged. That overfits far less than training them together.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from torchtt._support.limits import require_memory
from torchtt.bases import Basis, Spline
from torchtt.bases.warp import Warp
from torchtt.density import Density, Mixture
from torchtt.density.tree_density import nonnegative_shapes
from torchtt.learn.dependence import Binning, mutual_information
from torchtt.learn.learner import Learner, Outcome, State
from torchtt.learn.likelihood import structure
from torchtt.learn.likelihood.methods import full_pass, mean_log_likelihood
from torchtt.learn.likelihood.network_fit import Design, NetworkFit, NetworkState, Task
from torchtt.learn.likelihood.options import LikelihoodOptions
from torchtt.learn.likelihood.warping import fitted_warps
from torchtt.tree import DimensionTree, Ranks

# A block that is the whole model can afford more laws than one whose states must also pass through a tree.
_MOST_LAWS = 1024
_MOST_LAWS_BESIDE_OTHERS = 256
# A law with fewer rows has a covariance that is mostly noise.
_ROWS_A_LAW = 30
# Blocks make a few queries numerical, so they must earn their place by this many nats a row.
_BLOCK_HANDICAP = 0.02
# Beyond this many rows, the batches of the last step leave some out, so passes over all rows follow.
_ROWS_THAT_BATCHES_COVER = 2**17
# The size assumed for a spline that is yet to be chosen, when given ranks are checked against the memory budget.
_TYPICAL_BASIS_SIZE = 32
# A row in memory takes this much for each variable (its copies and cached features), and for its weights.
_BYTES_A_VALUE, _BYTES_A_ROW = 200, 64


@dataclass
class LikelihoodState(State):
    """The stage is "start", then that of the network in training, then "stream" if rows are left, and "done"."""

    finished: tuple[Density, ...] = ()
    """The components that are trained."""
    network: NetworkState | None = None
    """The component in training."""
    passes: int = 0
    """The passes of the stage "stream" so far."""


class LikelihoodLearner(Learner[LikelihoodState]):
    """The steps of `torchtt.fit_likelihood`, which describes the arguments and the errors.

    Example:
        >>> learner = LikelihoodLearner([[0, 0], [1, 1]] * 50, ranks=2)
        >>> risks = [record.train_risk for record in learner]
        >>> round(risks[-1], 1)
        0.7
    """

    allows_nan = True
    state_type = LikelihoodState

    def __init__(
        self,
        x: Any,
        bases: Sequence[Basis | None] | None = None,
        *,
        tree: Any = None,
        ranks: Ranks | None = None,
        weights: Any = None,
        validation: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        self.options = LikelihoodOptions.of(options)
        if (start := self.options.start) is not None:
            if (bases, tree, ranks) != (None, None, None) or self.options.components not in (1, len(start.terms())):
                raise ValueError("start fixes the bases, tree, ranks and components; leave those out")
            bases = start.bases
        super().__init__(x, bases, tree, ranks, weights, validation, seed, self.options)
        self.bases = self._bases(bases)
        if not all(basis is None or basis.nonnegative for basis in self.bases):
            raise ValueError("fit_likelihood needs Categorical or Spline bases; for orthonormal ones use fit_l2")
        self.free = [variable for variable, basis in enumerate(self.bases) if basis is None]
        if ranks is not None:
            self._require_room(ranks)
        self._task = Task(
            data=self.data,
            options=self.options,
            tree=self.fixed_tree,
            ranks=self.fixed_ranks,
            free_variables=len(self.free),
            has_given_rows=self.given_rows is not None,
            split=self._split,
            generator=self._generator,
            dependence=lambda: self._dependence,
        )
        self._fit: NetworkFit | None = None
        self._fitted_warps: dict[int, list[list[Warp]]] = {}

    def _require_room(self, ranks: Ranks) -> None:
        tree = self.fixed_tree or DimensionTree.balanced(self.data.d)
        sizes = [basis.size if basis else _TYPICAL_BASIS_SIZE for basis in self.bases]
        size = sum(map(math.prod, nonnegative_shapes(tree, sizes, ranks, self.options.factorised)))
        require_memory(size, "a network with these ranks", "lower the ranks, or raise memory", self.options.memory // 8)

    def _row_bytes(self, d: int) -> int:
        return _BYTES_A_VALUE * d + _BYTES_A_ROW

    @property
    def restarts(self) -> bool:
        """Whether a step may start a new network: during the search, and throughout the fit of a mixture."""
        return self.stage == "search" or (self.options.components > 1 and self.options.start is None)

    def _splines(self, size: int) -> list[Basis]:
        """The given bases, and a spline for each free variable."""
        intervals = max(2, 3 * size // 4)
        return [
            basis or Spline.from_data(column, intervals)
            for basis, column in zip(self.bases, self.data.common_sample, strict=True)
        ]

    def _with_blocks(self, component: int, size: int, generator: torch.Generator) -> list[Basis]:
        """As `_splines`, but with a Gaussian block for each group."""
        bases = self._splines(size)
        for group, warps in zip(self._groups, self._warps(component), strict=True):
            most = _MOST_LAWS if len(group) == self.data.d else _MOST_LAWS_BESIDE_OTHERS
            laws = max(1, min(size**2 // 4, int(self.data.sample.count / _ROWS_A_LAW), most))
            block = structure.seeded_block(self.data.common_sample[group], warps, laws, generator)
            for variable in group:
                bases[variable] = block
        return bases

    @cached_property
    def _dependence(self) -> np.ndarray:
        rows = self.data.sample
        return mutual_information(rows, Binning(self.data.common_sample, self._splines(2), rows.count))

    @cached_property
    def _groups(self) -> list[list[int]]:
        """The sets of free variables that may each become a Gaussian block."""
        chooses = self.fixed_tree is None and self.fixed_ranks is None
        if not (chooses and self.options.blocks and self.options.method == "em" and self.free):
            return []
        return structure.block_groups(self.data.common_sample, self.free, self._dependence)

    def _warps(self, component: int) -> list[list[Warp]]:
        """Each group's. Every component fits its own, which makes the components differ more."""
        if component not in self._fitted_warps:
            generator, sample = self._generator("warps", component), self.data.common_sample
            own = [fitted_warps(sample[group], generator) for group in self._groups]
            # Hundreds of steps would magnify any difference in rounding between machines.
            self._fitted_warps[component] = self.group.gather(own)[0]
        return self._fitted_warps[component]

    def _network_fit(self, component: int) -> NetworkFit:
        """The fit of one component. Its designs are keyed by whether they have blocks."""
        if self._fit is None or self._fit.component != component:
            designs: dict[Hashable, Design] = {}
            if self._groups:
                designs[True] = Design(partial(self._with_blocks, component), _BLOCK_HANDICAP)
            designs[False] = Design(lambda size, _: self._splines(size))
            self._fit = NetworkFit(self._task, designs, component)
        return self._fit

    def _advance(self, state: LikelihoodState) -> Outcome:
        if state.stage == "stream":
            return self._stream(state)
        network = state.network or self._first_network(state)
        fit = self._network_fit(len(state.finished))
        network, outcome = fit.step(network, self._generator("step", self.steps))
        if network.done:
            self._finish_component(state, network)
        else:
            state.network, state.stage = network, network.stage
        return outcome

    def _first_network(self, state: LikelihoodState) -> NetworkState:
        start = self.options.start if state.inherited is None else state.inherited
        if start is None:
            return self._network_fit(0).searching()
        if len(start.terms()) < self.options.components:
            # An unfinished mixture: its last component trains on, and the missing ones follow.
            *earlier, start = (part for _, part in start.terms())
            state.finished = tuple(copy.deepcopy(part).double() for part in earlier)
        return self._network_fit(len(state.finished)).continuing(start)

    def _finish_component(self, state: LikelihoodState, network: NetworkState) -> None:
        state.finished = (*state.finished, network.best_model)
        if sum(len(part.terms()) for part in state.finished) < self.options.components:
            state.network = self._network_fit(len(state.finished)).following(network)
            state.stage = state.network.stage
            return
        covered = self.data.whole and (self.data.rows <= _ROWS_THAT_BATCHES_COVER or self.options.full_batch)
        state.network = None
        state.stage = "done" if covered else "stream"

    def _stream(self, state: LikelihoodState) -> Outcome:
        """One exact EM update from all rows, whichever the method."""
        self._fit = None  # its batches and features are no longer needed
        model, log_likelihood = full_pass(self._best().double(), self.data, self.options)
        state.finished = (model,)
        state.passes += 1
        if state.passes >= self.options.passes:
            state.stage = "done"
        held_out_risk = None if self.given_rows is None else -mean_log_likelihood(model, self.given_rows)
        return Outcome.of(model, -log_likelihood, held_out_risk)

    def _best(self) -> Density:
        parts = self.state.finished
        if not parts:
            assert self.state.network is not None
            parts = (self.state.network.best_model,)
        copies = [copy.deepcopy(part) for part in parts]
        model = copies[0] if len(copies) == 1 else Mixture(copies)
        return model.to(self.options.dtype)
