"""The stages of an L2 fit: start, adapt ranks and tree, sweep on all rows, refine from a stream."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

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
from torchtt.learn.learner import Learner
from torchtt.learn.rows import Rows
from torchtt.network import TreeTensor
from torchtt.network.canonical import BASIS, Canonical
from torchtt.tree import DimensionTree, Ranks

_HELD_OUT = 0.1
_TYPICAL_RANK = 10
_LARGEST_CORE = 2**14
_EVEN_STAKE = 2.0
_TRUSTED_CHANGE = 0.25
_LEAST_MASS = 0.1


class L2Learner(Learner):
    """The steps of :func:`torchtt.fit_l2`, which describes the arguments."""

    allows_nan = False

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
        self.bases: Sequence[Any] = [basis or self._legendre(v) for v, basis in enumerate(self._bases(bases))]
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
        self._cached: dict[str, Leaves | None] = {}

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

    def _leaves(self, state: dict[str, Any], part: str) -> Any:
        """The "training", "held_out" or "all" rows. The first two and the last are never in memory together."""
        if part not in self._cached:
            self._cached = {}
            scales = state["scales"]
            if part == "all":
                self._cached = {"all": self._leaves_of(self.data.sample, scales)}
                self._cached["given"] = None if self.given_rows is None else self._leaves_of(self.given_rows, scales)
            else:
                training, held_out = self._split(_HELD_OUT)
                self._cached = {"training": self._leaves_of(training, scales)}
                self._cached["held_out"] = None if held_out is None else self._leaves_of(held_out, scales)
        return self._cached[part]

    @cached_property
    def _enricher(self) -> Enricher:
        rows = self.data.sample
        binning = Binning(self.data.common_sample, self.bases, rows.count)
        return Enricher(binning, mutual_information(rows, binning))

    def _advance(self, state: dict[str, Any]) -> tuple[float, float | None]:
        stages = {"start": self._start, "adapt": self._adapt, "sweep": self._sweep, "stream": self._stream}
        risks = stages[state["stage"]](state)
        if not math.isfinite(risks[0]):
            raise ValueError("the L2 contrast overflows on so many dependent variables; use fit_likelihood")
        unit = float(torch.tensor(-2 * sum(map(math.log, state["scales"])), dtype=torch.float64, device="cpu").exp())
        return risks[0] * unit, None if risks[1] is None else risks[1] * unit

    def _start(self, state: dict[str, Any]) -> tuple[float, float | None]:
        """The product of the marginals: from a random start, the fit collapses onto a few rows."""
        d, rows = self.data.d, self._split(_HELD_OUT)[0] if self.adapts else self.data.sample
        marginals = [self._marginal(rows, variable) for variable in range(d)]
        state["scales"] = [1 / float(marginal.norm()) for marginal in marginals]
        leaves = self._leaves(state, "training" if self.adapts else "all")
        tree = self.fixed_tree
        if tree is None and self.options.strategy == "paper":
            tree = DimensionTree.linear(permutation(d, self._generator("tree")).tolist())
        tree = tree or chow_liu_tree(self._enricher.strength, binary=True)
        cores = [marginal * scale for marginal, scale in zip(marginals, state["scales"], strict=True)]
        cores += [cores[0].new_ones([1] * (len(tree.children[node]) + 1)) for node in tree.inner]
        state["network"] = state["best"] = forms.pack(tree, cores)
        state |= {"stage": "adapt" if self.adapts and self.options.max_steps else "sweep", "stale": 0, "sweeps": 0}
        held_out = self._leaves(state, "held_out" if self.adapts else "given")
        return forms.risk(state["network"], leaves), held_out and forms.risk(state["network"], held_out)

    def _marginal(self, rows: Rows, variable: int) -> Tensor:
        column, dtype = replace(rows, x=rows.x[variable : variable + 1]), self.options.dtype
        ones = rows.x.new_ones(self.sizes[variable], dtype=dtype)
        form = Canonical({0: ones}, {0: [BASIS]}, 0)
        Sweeper(form, Leaves(column, [self.bases[variable]], [1.0], dtype, 0), self.sparsity).update()
        if not form.cores[0].any():
            raise ValueError(f"the basis of variable {variable} is 0 at every row; move it to where the data lie")
        return form.cores[0][:, None]

    def _adapt(self, state: dict[str, Any]) -> tuple[float, float | None]:
        training, held_out = self._leaves(state, "training"), self._leaves(state, "held_out")
        before, careful = state["network"], self.options.strategy == "auto"
        state["network"], risk = (self._jump if careful else self._paper_step)(before, training)
        held_risk, gain, error, bar = None, 0.0, math.inf, -math.inf
        if held_out is not None:
            held_risk, gain, error = forms.compare(state["network"], state["best"], held_out)
            # An "auto" step's own guard against noise is sharper than a few held-out rows, so a small change gets
            # the benefit of the doubt. A large one may be a spike that they happen to favour, and must be clear.
            stake = error * held_out.rows.count**0.5 / max(_EVEN_STAKE * abs(held_risk), 1e-300)
            bar = error * min(1.0, stake - 1) if careful else 0.0
        if gain > bar and (not careful or self._has_mass(state["network"], state)):
            state["best"] = state["network"]
        grew = sum(map(torch.numel, state["network"]["cores"])) > sum(map(torch.numel, before["cores"]))
        progressed = state["best"] is state["network"] and (grew or gain > error or not careful)
        state["stale"] = 0 if progressed else state["stale"] + 1
        if state["stale"] >= (self.options.patience or (2 if careful else 8)) or self.steps >= self.options.max_steps:
            state |= {
                "stage": "sweep",
                "nonpositive_share": forms.nonpositive_share(state["best"], held_out or training),
            }
        return risk, held_risk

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

    def _sweep(self, state: dict[str, Any]) -> tuple[float, float | None]:
        """One sweep on all rows in memory."""
        leaves, given, network = self._leaves(state, "all"), self._leaves(state, "given"), state["best"]
        tree = forms.unpack(network)[0]
        sweeper = Sweeper(forms.rooted_form(network), leaves, self.sparsity)
        if self.fixed_ranks is not None and not state["sweeps"] and tree.d > 1:
            ranks = tree.admissible_ranks(self.fixed_ranks, self.sizes)
            self._enricher.grow(sweeper, lambda node, _: ranks[node], self._generator("ranks"))
        else:
            sweeper.send_all()
        sweeper.sweep()
        state["network"] = forms.from_rooted(sweeper.form)
        if self.fixed_ranks is None and forms.relative_change(network, state["network"]) > _TRUSTED_CHANGE:
            # No rows are left to vouch for so large a step. Updating the root alone is linear, and cannot collapse.
            sweeper = forms.swept(network, leaves, self.sparsity, 0)
            sweeper.update()
            updated = forms.from_rooted(sweeper.form)
            state["network"] = updated if self._has_mass(updated, state) else network
        state["best"] = state["network"]
        change = abs(sweeper.risk - state.get("risk", 0.0))
        state |= {"sweeps": state["sweeps"] + 1, "risk": sweeper.risk}
        most = self.options.sweeps if self.fixed_ranks is not None else min(2, self.options.sweeps)
        if state["sweeps"] >= most or change <= self.options.tolerance * abs(sweeper.risk):
            state |= {"stage": "done" if self.data.whole else "stream", "sweeps": 0}
            if given or "nonpositive_share" not in state:
                state["nonpositive_share"] = forms.nonpositive_share(state["best"], given or leaves)
        return sweeper.risk, given and forms.risk(state["network"], given)

    def _stream(self, state: dict[str, Any]) -> tuple[float, float | None]:
        """One pass over all rows. They can support higher ranks than the sample, so spare ones come along."""
        leaves, network, passes = self._leaves(state, "all"), state["best"], self.options.passes
        adapts = self.fixed_ranks is None and self.options.strategy == "auto" and self.data.d > 1 and passes > 2
        if adapts and not state["sweeps"]:
            network = forms.from_unrooted(self._grown(network, leaves).form, self.fixed_tree)
        tree, form = forms.unpack(network)[0], forms.rooted_form(network)
        state["sweeps"] += 1
        risk = stream.refine(tree, form, self.data, leaves, self.sparsity, adapts and state["sweeps"] >= passes - 1)
        state["network"] = state["best"] = forms.from_rooted(form)
        state["stage"] = "done" if state["sweeps"] >= passes else "stream"
        given = self._leaves(state, "given")
        return risk, given and forms.risk(state["network"], given)

    def _current(self, state: dict[str, Any]) -> tuple[DimensionTree, Sequence[int], int]:
        tree, cores = forms.unpack(state["network"])
        return tree, [core.shape[-1] for core in cores], sum(map(torch.numel, cores))

    def _density(self, network: Network, state: dict[str, Any]) -> TreeDensity:
        tree, cores = forms.unpack(network)
        leaves = [core / scale for core, scale in zip(cores, state["scales"], strict=False)]
        return TreeDensity(TreeTensor(tree, leaves + cores[tree.d :]), self.bases)

    def _has_mass(self, network: Network, state: dict[str, Any]) -> bool:
        """In many dimensions, a few rows can prefer a function that is nearly 0 even to the true density."""
        return bool(self._density(network, state).mass() > _LEAST_MASS)

    def _best(self) -> TreeDensity:
        model = self._density(self.state["best"], self.state)
        if "nonpositive_share" in self.state:
            model.diagnostics = {
                "mass": float(model.mass().detach()),
                "nonpositive_share": self.state["nonpositive_share"],
            }
        return model
