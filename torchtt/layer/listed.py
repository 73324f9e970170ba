"""The variables that a layer is given bases for: a tree tensor network, whose root's state is the component."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtt._support.products import correlate
from torchtt.bases import Basis, Categorical, Law
from torchtt.density.evaluator import logarithm
from torchtt.density.start import random_cores
from torchtt.density.tree_evaluator import TreeEvaluator
from torchtt.density.wiring import Wiring
from torchtt.layer.gates import GatedEvaluator, gate_starts
from torchtt.layer.steps import GAIN, widened, zero_steps
from torchtt.leaves.basis import make_leaves
from torchtt.network.schedule import Step
from torchtt.tree import DimensionTree

# Dependence fades a little at every node, so the tree is shallow.
_ARITY = 4
# Stands for log 0 among logits: its softmax is exactly 0.
_LOG_ZERO = -1e4
_LEAST_VALUE = 1e-30


class _Component(Categorical):
    """The component's number. A class of its own keeps its leaf from being evaluated together with others."""


class ListedNetwork(nn.Module):
    """The law of the listed variables under each of K components. Every node has K states.

    One further leaf, a child of the root, is the component's number. Its matrix and the root's are fixed. The other
    nodes' matrices lie one below the other in a table of K columns.

    Args:
        bases: One basis of densities for each variable.
        size: The number K of components.
        place: The number of the component's leaf. The other leaves keep their order around it.
        generator: The source of the first probabilities.

    Attributes:
        log_probabilities: The table that `DensityLayer.update` sets.
        steps: What an optimiser adds to it.
    """

    log_probabilities: Tensor

    def __init__(self, bases: Sequence[Basis], size: int, place: int, generator: torch.Generator) -> None:
        super().__init__()
        self.size, self.place = size, place
        leaves = make_leaves([*bases[:place], _Component(size), *bases[place:]])
        self.leaves = nn.ModuleList(leaves)
        self.tree = DimensionTree((place, *_shallow([leaf for leaf in range(len(leaves)) if leaf != place])))
        self.shapes = [(leaf.size, size) for leaf in leaves] + [(size, size)] * (len(self.tree.inner) - 1) + [(size, 1)]
        self.wiring = Wiring(self.tree, self.shapes, leaves)
        self.gate_starts = gate_starts(self.shapes[: len(leaves)])
        self.learned = [node for node in range(self.tree.root) if node != place]
        self.heights = [self.shapes[node][0] for node in self.learned]
        self.steps = zero_steps(sum(self.heights), size)
        self.register_buffer("log_probabilities", self.random_table(generator).log().to(self.steps.dtype))

    def random_table(self, generator: torch.Generator) -> Tensor:
        """Probabilities to start from, on the CPU."""
        cores = random_cores(self.tree, self.shapes, generator)
        return torch.cat([cores[node] for node in self.learned])

    def forward(self) -> Tensor:
        """The table of logits at the present parameters."""
        return widened(self.log_probabilities) + GAIN * widened(self.steps)

    def node_weights(self, table: Tensor) -> list[Tensor]:
        """Every node's logits, from a table of them."""
        weights = list(table.split(self.heights))
        identity = torch.eye(self.size, dtype=table.dtype, device=table.device)
        weights.insert(self.place, _LOG_ZERO * (1 - identity))
        return [*weights, table.new_zeros(self.size, 1)]

    def top_rows(self) -> list[slice]:
        """The parts of the table whose columns are the components: those of the root's children."""
        slices, start = [], 0
        for node, height in zip(self.learned, self.heights, strict=True):
            if node in self.tree.children[self.tree.root]:
                slices.append(slice(start, start + height))
            start += height
        return slices


def _shallow(leaves: list[int]) -> list[Any]:
    """The children of a node over these leaves, as nested lists."""
    if len(leaves) <= _ARITY:
        return leaves
    cuts = [len(leaves) * part // _ARITY for part in range(_ARITY + 1)]
    return [_shallow(leaves[start:end]) for start, end in zip(cuts, cuts[1:], strict=False)]


class ListedPart:
    """The queries on the listed variables. The conventions are those of `RealPart`.

    Args:
        network: The tree and its leaves.
        table: Its logits.
        gates: Each row's logits for a `GatedEvaluator`, of shape (g, n), or None without a context.
    """

    def __init__(self, network: ListedNetwork, table: Tensor, gates: Tensor | None) -> None:
        self.network, self.gates = network, gates
        weights = network.node_weights(table)
        self._gated = GatedEvaluator(network.wiring, weights, network.gate_starts)
        self._evaluator = TreeEvaluator(network.wiring, weights, nonnegative=True) if gates is None else self._gated

    def _leaf(self, position: int) -> int:
        return position + (position >= self.network.place)

    def _variables(self, rows: Tensor) -> Tensor:
        return torch.cat([rows[: self.network.place], rows[self.network.place + 1 : self.network.tree.d]])

    def _rows(self, x: Tensor, gates: Tensor | None, chosen: Tensor | None = None) -> Tensor:
        """Rows for an evaluator: the variables, with the component among them, and then any gates."""
        component = torch.full_like(x[:1], math.nan) if chosen is None else chosen[None].double()
        parts = [x[: self.network.place], component, x[self.network.place :]]
        return torch.cat(parts if gates is None else [*parts, gates.double()])

    def _log_joint(self, x: Tensor) -> Tensor:
        """The log of each component's share of the network's value, of shape (K, n)."""
        contraction = self._evaluator.contraction(x.shape[1])
        scaled = contraction.up(self._evaluator.messages_at(self._rows(x, self.gates)), keep=True)
        at_root = contraction.products[len(contraction.schedule.steps) - 1][-1].values[0]
        return logarithm((at_root.double(), scaled.log_scale))

    def _log_masses(self, like: Tensor) -> Tensor:
        """What the gates leave of each component's mass, of shape (K, n)."""
        log_masses = self._log_joint(torch.full_like(like, math.nan))
        return log_masses.masked_fill(log_masses.isinf(), 0)

    def log_values(self, x: Tensor) -> Tensor:
        """Each component's log-density of the observed entries, in float64: (K, n)."""
        if self.gates is None:
            return self._log_joint(x)
        return self._log_joint(x) - self._log_masses(x)

    def expected_counts(self, x: Tensor, responsibilities: Tensor) -> Tensor:
        """EM's counts for a table without gates, from the weight (K, n) that each row gives to each component."""
        wiring = self.network.wiring
        counts: dict[int, Tensor] = {}
        rows = self._rows(x, None)
        contraction = self._evaluator.contraction(x.shape[1])
        messages = self._evaluator.messages_at(rows)
        # The component's own message is set so that the posterior of the root's state is the responsibilities.
        tilts = (responsibilities.log() - self._log_joint(x).clamp_min(_LOG_ZERO * len(x))).softmax(0).nan_to_num()

        def tilted(step: Step, matrices: Tensor) -> tuple[Tensor, Tensor | None]:
            if step.nodes == (self.network.place,):
                return tilts[None].to(matrices), None
            return messages(step, matrices)

        value = contraction.up(tilted, keep=True).value
        for number, product, downward in contraction.down(responsibilities.sum(0) / value.clamp_min(_LEAST_VALUE)):
            step = contraction.schedule.steps[number]
            if product is None:
                sums = wiring.features(step, rows, downward.dtype).sums(downward)
            else:
                sums = correlate(product, downward)
            counts.update(zip(step.nodes, sums * contraction.matrices[number], strict=True))
        return torch.cat([counts[node] for node in self.network.learned]).double()

    def _weighted_rows(self, x: Tensor, log_weights: Tensor) -> Tensor:
        """Rows for the gated evaluator, under which the components have these weights."""
        starts = self.network.gate_starts
        if self.gates is None:
            gates = x.new_zeros(starts[-1], x.shape[1])
        else:
            gates = self.gates.double()
            log_weights = log_weights - self._log_masses(x)
        own = torch.arange(self.network.size, device=x.device) + starts[self.network.place]
        return self._rows(x, gates.index_add(0, own, log_weights.double()))

    def law(self, x: Tensor, log_weights: Tensor, position: int) -> Law:
        """The law of a variable that is a gap in every row, given the others."""
        return self._gated.law(self._weighted_rows(x, log_weights), self._leaf(position))[0]

    def moments(self, x: Tensor, log_weights: Tensor, wanted: list[int]) -> tuple[Tensor, Tensor]:
        """The means and variances (w, n) of variables that are gaps in every row."""
        means, variances = self._gated.mean_and_variance(self._weighted_rows(x, log_weights))
        return self._variables(means)[wanted], self._variables(variances)[wanted]

    def draw(self, x: Tensor, chosen: Tensor) -> Tensor:
        """Fill in the gaps, each row from the component that ``chosen`` (n,) names."""
        return self._variables(self._evaluator.draw(self._rows(x, self.gates, chosen), None))

    def draw_smoothly(self, x: Tensor, log_weights: Tensor, wanted: list[int]) -> Tensor:
        """Fill in only the wanted variables, by their quantiles at random levels, which have gradients."""
        leaves = {self._leaf(position) for position in wanted}

        def choose(leaf: int, law: Law) -> Tensor:
            if leaf in leaves:
                return law.quantile(torch.rand_like(x[0]))
            return torch.full_like(law.mean(), math.nan)

        return self._variables(self._gated.fill(self._weighted_rows(x, log_weights), choose))

    def cores(self, weights: Tensor) -> list[Tensor]:
        """The first row's normalised cores, with the components' weights (K,) at the root."""
        tree = self.network.tree
        cores: list[Tensor] = []
        masses: list[Tensor] = []
        for node in range(tree.root):
            log_core = self._gated.weights[node].double().log_softmax(0)
            if node < tree.d and self.gates is not None:
                start, end = self.network.gate_starts[node : node + 2]
                functions, states = self.gates[start:end, 0].split(list(log_core.shape))
                log_core = log_core + functions[:, None] + states
            for child in tree.children[node]:
                log_core = log_core + masses[child][:, None]
            masses.append(log_core.logsumexp(0))
            cores.append(log_core.softmax(0))
        return [*cores, weights[:, None]]
