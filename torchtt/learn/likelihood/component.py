"""The fit of one component: its Gaussian blocks, the network over them, and a race against other designs."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch

from torchtt.density import Density, TreeDensity
from torchtt.learn.learner import Outcome
from torchtt.learn.likelihood.blocks.fit import BlockFit, BlockState
from torchtt.learn.likelihood.blocks.planner import FittedBlock, Groups, Planner
from torchtt.learn.likelihood.methods import mean_log_likelihood
from torchtt.learn.likelihood.network_fit import NetworkFit, NetworkState
from torchtt.learn.likelihood.task import Task
from torchtt.learn.rows import Rows
from torchtt.tree import DimensionTree

# Blocks make a few queries numerical, so a design without them wins even if it is this many nats behind.
_BLOCK_HANDICAP = 0.02
# Two fair models differ on a row by about this variance for each variable. A rival must win by one standard error.
_VARIANCE_OF_A_DIFFERENCE = 0.25
# A rival is dropped if, after its search, it is further behind than this many nats for each variable.
_GAIN_AFTER_THE_SEARCH = 0.02


@dataclass(frozen=True)
class Candidate:
    """One design, as far as it has been fitted.

    Attributes:
        design: The variables of each block.
        block_states: The fits of the blocks that have been started.
        blocks: Those that are finished, without the held-out rows.
        network: The network over the leaves, once the blocks are finished and unless their product will do.
        score: The mean log-likelihood of the held-out rows under the whole model.
    """

    design: Groups
    block_states: tuple[BlockState, ...] = ()
    blocks: tuple[FittedBlock, ...] = ()
    network: NetworkState | None = None
    score: float = -math.inf

    @property
    def has_all_blocks(self) -> bool:
        """Whether every block is finished."""
        return len(self.blocks) == len(self.design)


@dataclass(frozen=True)
class ComponentState:
    """What a `ComponentFit` carries from step to step.

    Attributes:
        current: The candidate that the next step works on.
        leader: The best of the candidates that have been judged, while others are still to be.
        rivals: The designs that are still to be tried; None until the first design's blocks have shown which.
        previous: The winner of the component before, whose choices this one takes over.
        done: Whether the component is finished.
    """

    current: Candidate
    leader: Candidate | None = None
    rivals: tuple[Groups, ...] | None = ()
    previous: Candidate | None = None
    done: bool = False

    @property
    def is_racing(self) -> bool:
        """Whether the current candidate may yet be replaced by another."""
        return self.leader is not None or self.rivals != ()

    @property
    def awaits_stream(self) -> bool:
        """Whether it is one block whose folds are to go on with the rows beyond the memory budget."""
        return any(block.awaits_stream for block in self.current.block_states)

    @property
    def stage(self) -> str:
        """What the next step does."""
        if not self.current.has_all_blocks:
            return "blocks"
        if self.current.network is None or self.is_racing:
            return "search"
        return self.current.network.stage


class ComponentFit:
    """Trains one component. It keeps only caches: each step maps a `ComponentState` to the next.

    Args:
        task: What all networks of the fit share.
        planner: The source of designs and bases.
        component: The component's number in the mixture.
    """

    def __init__(self, task: Task, planner: Planner, component: int) -> None:
        self.task, self.planner, self.component = task, planner, component
        self._cached_block: tuple[Hashable, BlockFit] | None = None
        self._marginal_scores: torch.Tensor | None = None
        self._cached_network: tuple[Groups, NetworkFit] | None = None

    def searching(self) -> ComponentState:
        """The state that starts from nothing."""
        design = self.planner.first_design()
        return ComponentState(Candidate(design), rivals=None if design else ())

    def following(self, previous: ComponentState) -> ComponentState:
        """The state that starts a further component, with the design that the previous one ended with."""
        return ComponentState(Candidate(previous.current.design), previous=previous.current)

    def continuing(self, model: Density) -> ComponentState:
        """The state that goes on from a model, which is left unchanged."""
        candidate = Candidate(())
        return ComponentState(replace(candidate, network=self._network_fit(candidate).continuing(model)))

    @cached_property
    def _rows(self) -> tuple[Rows, Rows | None]:
        """The training and held-out rows, which are the network's too."""
        return self.task.rows(self.component)

    def _block_fit(self, design: Groups, number: int) -> BlockFit:
        if self._cached_block is None or self._cached_block[0] != (design, number):
            self._cached_block = ((design, number), self.planner.block_fit(design, number, self.component, self._rows))
        return self._cached_block[1]

    def _network_fit(self, candidate: Candidate) -> NetworkFit:
        if self._cached_network is None or self._cached_network[0] != candidate.design:
            task = replace(self.task, dependence=partial(self.planner.dependence, candidate.blocks))
            bases = partial(self.planner.bases_with, candidate.blocks)
            self._cached_network = (candidate.design, NetworkFit(task, bases, self.component))
        return self._cached_network[1]

    def step(self, state: ComponentState, generator: torch.Generator) -> tuple[ComponentState, Outcome]:
        """Improve the current candidate once, and decide what comes next."""
        if not state.current.has_all_blocks:
            return self._block_step(state)
        self._cached_block = None
        candidate, fit = state.current, self._network_fit(state.current)
        network = candidate.network
        if network is None and state.previous is not None and state.previous.network is not None:
            network = fit.following(state.previous.network)
        network, outcome = fit.step(network or fit.searching(), generator)
        state = replace(state, current=replace(candidate, network=network, score=network.score))
        if not state.is_racing:
            return replace(state, done=network.done), outcome
        if network.stage in ("all rows", "done") or self._is_hopeless(network, state.leader):
            return self._judged(state), outcome
        return state, outcome

    def _is_hopeless(self, network: NetworkState, leader: Candidate | None) -> bool:
        if leader is None:
            return False
        return network.promise + _GAIN_AFTER_THE_SEARCH * self.task.data.d < leader.score

    def _block_step(self, state: ComponentState) -> tuple[ComponentState, Outcome]:
        candidate, number = state.current, len(state.current.blocks)
        fit = self._block_fit(candidate.design, number)
        if number < len(candidate.block_states):
            block_state = candidate.block_states[number]
        elif state.previous is not None:
            block_state = state.previous.block_states[number].follower()
        else:
            block_state = BlockState()
        block_state = fit.step(block_state)
        candidate = replace(candidate, block_states=(*candidate.block_states[:number], block_state))
        if block_state.stage == "done":
            block = self.planner.fitted_block(fit, block_state)
            candidate = replace(candidate, blocks=(*candidate.blocks, block))
        state = replace(state, current=candidate)
        outcome = self._block_outcome(candidate)
        if not candidate.has_all_blocks:
            return state, outcome
        held_out = self._rows[1]
        if state.rivals is None:
            state = replace(state, rivals=self.planner.rival_designs(candidate.blocks, held_out))
        if self.planner.needs_network(candidate.blocks):
            return state, outcome
        if state.is_racing and held_out is not None:
            score = mean_log_likelihood(self.planner.product_model(candidate.blocks, self._rows[0]), held_out)
            return self._judged(replace(state, current=replace(candidate, score=score))), outcome
        return replace(state, done=True), outcome

    def streamed(self, state: ComponentState) -> tuple[ComponentState, Outcome]:
        """A finished component that `ComponentState.awaits_stream`, after one sweep over all the rows."""
        fit = self._block_fit(state.current.design, 0)
        block_state = fit.streamed(state.current.block_states[0], self.task.data)
        candidate = replace(state.current, block_states=(block_state,))
        outcome = self._block_outcome(candidate)
        if not self.task.has_given_rows:
            outcome = outcome._replace(validation_risk=None)  # the stream includes the held-out rows
        return replace(state, current=candidate), outcome

    def _block_outcome(self, candidate: Candidate) -> Outcome:
        """While blocks train, the model is taken to be their product with the other variables' marginals."""
        d = self.task.data.d
        ranks, others = [1] * len(self._flat_tree), set(range(d))
        training = score = 0.0
        complexity = 0
        for state in candidate.block_states:
            assert state.view is not None
            latest, columns = state.current or state.members[-1], state.view.columns
            # A block's score includes its companions, which several blocks may share.
            companions = [variable for variable, _ in state.view.companions]
            counted = [variable for variable in companions if variable not in others]
            surplus = self._independent_scores(counted)
            training += latest.training - surplus[0]
            score += latest.score - surplus[1]
            others -= {*columns, *companions}
            complexity += latest.progress.size * len(columns) * (len(columns) + 3) // 2
            if len(columns) == d:
                ranks[:d] = [latest.progress.size] * d
        rest = self._independent_scores(sorted(others))
        held_out_risk = None if self._rows[1] is None else -score - rest[1]
        return Outcome(-training - rest[0], held_out_risk, self._flat_tree, tuple(ranks), complexity)

    def _independent_scores(self, variables: list[int]) -> list[float]:
        """The sums of some variables' own mean log-likelihoods, on training rows and on held-out rows."""
        if not variables:
            return [0.0, 0.0]
        if self._marginal_scores is None:
            self._marginal_scores = self.planner.independent_scores(self._rows)
        return self._marginal_scores[:, variables].sum(1).tolist()

    @cached_property
    def _flat_tree(self) -> DimensionTree:
        return DimensionTree(tuple(range(self.task.data.d)))

    def _judged(self, state: ComponentState) -> ComponentState:
        """Compare the current candidate with the leader, and go on with the next rival or with the winner."""
        leader = state.current
        if state.leader is not None and not self._beats(state.current, state.leader):
            leader = state.leader
        if state.rivals:
            return replace(state, current=Candidate(state.rivals[0]), leader=leader, rivals=state.rivals[1:])
        return ComponentState(leader, done=leader.network is None or leader.network.done)

    def _beats(self, rival: Candidate, leader: Candidate) -> bool:
        held_out = self._rows[1]
        assert held_out is not None
        margin = math.sqrt(_VARIANCE_OF_A_DIFFERENCE * self.task.data.d / held_out.count)
        handicap = _BLOCK_HANDICAP * (bool(rival.design) - bool(leader.design))
        return rival.score - handicap > leader.score + margin

    def model(self, state: ComponentState) -> Density:
        """The best model so far, as a private copy. Once the component is done, its blocks have seen all rows."""
        candidate = state.current
        if state.leader is not None and state.leader.score >= candidate.score:
            candidate = state.leader
        with_held_out = state.done and not self.task.has_given_rows
        if candidate.network is None:
            blocks = [self._refitted(candidate, number, with_held_out) for number in range(len(candidate.block_states))]
            return self.planner.product_model(blocks, self.task.data.sample if state.done else None)
        model = candidate.network.best_model.detached()
        numbers = {block.columns: number for number, block in enumerate(candidate.blocks)}
        if not numbers:
            return model
        assert isinstance(model, TreeDensity)
        leaves = model.leaf_list
        for place, leaf in enumerate(leaves):
            if (number := numbers.get(tuple(leaf.columns))) is not None:
                leaves[place] = self._refitted(candidate, number, with_held_out).leaf.placed(leaf.columns)
        return TreeDensity.from_leaves(model.network, leaves, model.tree)

    def _refitted(self, candidate: Candidate, number: int, with_held_out: bool) -> FittedBlock:
        """A new leaf from a block's sums, which later EM is free to change."""
        fit = self._block_fit(candidate.design, number)
        return FittedBlock(*fit.result(candidate.block_states[number], with_held_out), tuple(fit.trainer.columns))
