"""The stages of a likelihood fit: try sizes, train the best, take in the held-out rows, refine from a stream.

The components of a mixture are trained one after another, on perturbed trees and with different rows held out,
and then averaged. That overfits far less than training them together.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchtt._support.limits import require_memory
from torchtt.bases import Basis, Spline
from torchtt.bases.warp import Warp
from torchtt.density import Density, Mixture
from torchtt.density.layout import leaf_columns
from torchtt.density.storage import describe, rebuild
from torchtt.density.tree_density import nonnegative_shapes
from torchtt.learn.dependence import Binning, mutual_information
from torchtt.learn.learner import Learner
from torchtt.learn.likelihood import structure
from torchtt.learn.likelihood.methods import Gradient, Method, OnlineEM, full_pass, mean_log_likelihood
from torchtt.learn.likelihood.options import LikelihoodOptions
from torchtt.learn.likelihood.warping import fitted_warps
from torchtt.tree import DimensionTree, Ranks

_TRIAL_STEPS = 6
_CUTS = 3
_GAIN_A_VARIABLE = 5e-5
_GAIN_A_CONTINUOUS_VARIABLE = 5e-4
_LARGEST_SIZE = 64
_FEW_VARIABLES = 32
_MOST_LAWS = 1024
_MOST_LAWS_BESIDE_OTHERS = 256
# Blocks make a few queries numerical, so they must earn their place.
_BLOCK_HANDICAP = 0.02
_ROWS_THAT_BATCHES_COVER = 2**17

Run = dict[str, Any]
"""One network's training: its ``size``, whether it has ``blocks``, its first model and its progress."""


class LikelihoodLearner(Learner):
    """The steps of :func:`torchtt.fit_likelihood`, which describes the arguments."""

    allows_nan = True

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
        # Ties between continuous variables keep paying for more states, which a narrow table can afford.
        generous = self.free and self.options.factorised and self.data.d <= _FEW_VARIABLES
        self.max_rank = self.options.max_rank or (64 if generous else 32)
        if ranks is not None:
            shaped = self.fixed_tree or DimensionTree.balanced(self.data.d)
            sizes = [basis.size if basis else 32 for basis in self.bases]
            size = sum(map(math.prod, nonnegative_shapes(shaped, sizes, ranks, self.options.factorised)))
            require_memory(
                size, "a network with these ranks", "lower the ranks, or raise memory", self.options.memory // 8
            )
        self._cached: tuple[Any, Method] | None = None
        self._fitted_warps: dict[int, list[list[Warp]]] = {}

    def _row_bytes(self, d: int) -> int:
        return 200 * d + 64

    @property
    def restarts(self) -> bool:
        return self.state["stage"] == "search" or (self.options.components > 1 and self.options.start is None)

    def _splines(self, size: int) -> list[Basis]:
        intervals = max(2, 3 * size // 4)
        return [
            basis or Spline.from_data(column, intervals)
            for basis, column in zip(self.bases, self.data.common_sample, strict=True)
        ]

    @cached_property
    def _strength(self) -> np.ndarray:
        rows = self.data.sample
        return mutual_information(rows, Binning(self.data.common_sample, self._splines(2), rows.count))

    @cached_property
    def _groups(self) -> list[list[int]]:
        chooses = self.fixed_tree is None and self.fixed_ranks is None
        if not (chooses and self.options.blocks and self.options.method == "em" and self.free):
            return []
        return structure.block_groups(self.data.common_sample, self.free, self._strength)

    def _warps(self, component: int) -> list[list[Warp]]:
        """Each group's. Every component fits its own, which makes the components differ more."""
        if component not in self._fitted_warps:
            generator, sample = self._generator("warps", component), self.data.common_sample
            own = [fitted_warps(sample[group], generator) for group in self._groups]
            # Hundreds of steps would magnify any difference in rounding between machines.
            self._fitted_warps[component] = self.group.gather(own)[0]
        return self._fitted_warps[component]

    @cached_property
    def _sizes(self) -> list[int]:
        """The sizes that can be tried. One number sets the rank, the splines' intervals and the blocks' laws."""
        if self.options.start is not None or not self.free and (self.fixed_ranks is not None or self.data.d == 1):
            return [1]
        largest = max(_LARGEST_SIZE, self.max_rank) if self.free else self.max_rank
        return sorted({min(2**power, largest) for power in range(1, max(2, largest).bit_length() + 1)})

    @cached_property
    def _first_size(self) -> int:
        wanted = min(self.data.sample.count**0.5 / 3, 32 if self.options.factorised else 8)
        return min(self._sizes, key=lambda size: abs(math.log(size / wanted)))

    def _new_run(self, component: int, size: int, blocks: bool) -> Run:
        model, options = self.options.start, self.options
        if model is None:
            generator, sample = self._generator(component, size, blocks), self.data.common_sample
            bases, count = self._splines(size), self.data.sample.count
            for group, warps in zip(self._groups, self._warps(component), strict=True) if blocks else []:
                most = _MOST_LAWS if len(group) == self.data.d else _MOST_LAWS_BESIDE_OTHERS
                laws = max(1, min(size**2 // 4, int(count / 30), most))
                block = structure.seeded_block(sample[group], warps, laws, generator)
                bases = [block if variable in group else basis for variable, basis in enumerate(bases)]
            tree = self.fixed_tree or structure.dependence_tree(
                self._strength, leaf_columns(bases), not options.factorised, count, generator if component else None
            )
            ranks = self.fixed_ranks or min(size, self.max_rank)
            model = structure.first_model(sample, bases, tree, ranks, options.factorised, generator)
        template = describe(rebuild(describe(model)).to(self.data.device, torch.float64))
        run = {"component": component, "size": size, "blocks": blocks, "template": template, "all_rows": False}
        return run | {"progress": None, "best": None, "score": -math.inf, "steps": 0, "stale": 0, "cuts": 0}

    def _method(self, run: Run) -> Method:
        key = tuple(run[name] for name in ("component", "size", "blocks", "all_rows"))
        if self._cached is None or self._cached[0] != key:
            self._cached = None
            rows = self.data.sample.count
            share = min(0.1 if rows > 1000 else 0.2, 20_000 / rows)
            training, held_out = (self.data.sample, None) if run["all_rows"] else self._split(share, run["component"])
            generator = self._generator("batches", run["component"], self.group.rank)
            given = (rebuild(run["template"]), training, held_out, self.options, generator)
            em = self.options.method == "em"
            self._cached = (key, OnlineEM(*given, self.data.common_sample) if em else Gradient(*given))
        return self._cached[1]

    def _advance(self, state: dict[str, Any]) -> tuple[float, float | None]:
        if state["stage"] == "stream":
            return self._stream(state)
        if state["stage"] == "start":
            state |= {"stage": "search", "finished": [], "tried": [], "leader": None}
            state["run"] = self._new_run(0, self._first_size, bool(self._groups))
        run = dict(state["run"])
        method = self._method(run)
        generator = self._generator("step", self.steps)
        run["progress"], model, training, held_out = method.step(
            run["progress"] or method.begin(), 0.4 ** run["cuts"], generator
        )
        score = training if held_out is None else held_out
        if not math.isfinite(score):
            raise ValueError("the log-likelihood is not finite; rescale the data, or report this with the data")
        worthwhile = _GAIN_A_VARIABLE * self.data.d + _GAIN_A_CONTINUOUS_VARIABLE * len(self.free)
        run["stale"] = 0 if score > run["score"] + worthwhile else run["stale"] + 1
        if score > run["score"] or run["all_rows"]:
            run |= {"score": score, "best": run["progress"], "model": describe(model)}
        run["steps"] += 1
        state["run"], state["last"] = run, _summary(method.template)
        if state["stage"] == "search":
            self._search(state, method)
        else:
            self._train(state, method)
        return -training, None if held_out is None else -held_out

    def _search(self, state: dict[str, Any], method: Method) -> None:
        """Give each size a few steps, moving to neighbours while they win, and then try without blocks."""
        run = state["run"]
        if run["steps"] < min(_TRIAL_STEPS, self.options.max_steps):
            return
        leader = min(
            filter(None, (state["leader"], run)), key=lambda run: _BLOCK_HANDICAP * run["blocks"] - run["score"]
        )
        state |= {"leader": leader, "tried": [*state["tried"], (run["size"], run["blocks"])]}
        place = self._sizes.index(leader["size"])
        wanted = [(size, leader["blocks"]) for size in self._sizes[max(0, place - 1) : place + 2]]
        untried = [setting for setting in [*wanted, (self._first_size, False)] if setting not in state["tried"]]
        if untried and method.held_out is not None:
            state["run"] = self._new_run(0, *untried[0])
        else:
            state |= {"stage": "train", "run": leader, "leader": None}
            self._train(state, self._method(leader))

    def _train(self, state: dict[str, Any], method: Method) -> None:
        run = state["run"] = dict(state["run"])
        if run["stale"] >= self.options.patience and run["steps"] > _TRIAL_STEPS:
            run |= {"stale": 0, "cuts": run["cuts"] + 1}
        if not run["all_rows"] and run["cuts"] < _CUTS and run["steps"] < self.options.max_steps:
            return
        if not run["all_rows"] and method.held_out is not None and self.given_rows is None:
            run |= {"all_rows": True, "progress": run["best"], "cuts": min(run["cuts"], 1), "stale": 0}
            state["stage"] = "all rows"
            return
        state["finished"] = [*state["finished"], run["model"]]
        if len(state["finished"]) < self.options.components and self.options.start is None:
            # Averaging removes much of the noise, so later components may be larger than the best single one.
            larger = self._sizes[min(self._sizes.index(run["size"]) + 1, len(self._sizes) - 1)]
            size = max(run["size"], min(larger, self._first_size)) if run["component"] == 0 else run["size"]
            state |= {"stage": "train", "run": self._new_run(len(state["finished"]), size, run["blocks"])}
        else:
            covered = self.data.whole and (self.data.rows <= _ROWS_THAT_BATCHES_COVER or self.options.full_batch)
            state |= {"stage": "done" if covered else "stream", "run": None, "passes": 0}

    def _stream(self, state: dict[str, Any]) -> tuple[float, float | None]:
        """One exact EM update from all rows, whichever the method."""
        self._cached = None
        model, log_likelihood = full_pass(self._best().double(), self.data, self.options)
        state |= {"finished": [describe(model)], "passes": state["passes"] + 1, "last": _summary(model)}
        state["stage"] = "done" if state["passes"] >= self.options.passes else "stream"
        return -log_likelihood, None if self.given_rows is None else -mean_log_likelihood(model, self.given_rows)

    def _current(self, state: dict[str, Any]) -> tuple[DimensionTree, Sequence[int], int]:
        children, ranks, complexity = state["last"]
        return DimensionTree.from_children(children), ranks, complexity

    def _best(self) -> Density:
        parts = [rebuild(description) for description in self.state["finished"]]
        if not parts:
            runs = filter(None, (self.state["run"], self.state["leader"]))
            parts = [rebuild(max(runs, key=lambda run: run["score"])["model"])]
        return (parts[0] if len(parts) == 1 else Mixture(parts)).to(self.options.dtype)


def _summary(model: Density) -> tuple[Any, ...]:
    return model.tree.children, tuple(model.ranks.values()), model.complexity
