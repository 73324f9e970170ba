"""Expectation and maximisation for non-negative networks and their mixtures, in closed form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtt.bases import GaussianBlock
from torchtt.bases.features import Features
from torchtt.density import Density, Mixture, TreeDensity
from torchtt.learn.likelihood.blocks import BlockRows, Laws, fitted_laws, variance_floor
from torchtt.learn.rows import Rows, node_sums
from torchtt.network import TreeTensor
from torchtt.network.contraction import Contraction

_NOTCH = 1.5
_NUMBERS_A_BATCH = 2**26

Prepared = list[Features | BlockRows]
"""What each leaf needs of a batch that does not change with the parameters."""


class Parameters(NamedTuple):
    stacks: list[Tensor]
    """The cores as matrices; those of equal shape are stacked, so that one operation updates them all."""
    laws: list[Laws]


class NetworkEM:
    """EM on one model's structure. Statistics are a list: expected counts for each stack, moments for each block."""

    def __init__(self, model: TreeDensity, sample: Tensor, dtype: torch.dtype) -> None:
        self.model, self.tree, self.dtype = model, model.network.tree, dtype
        self.shapes = model.network.shapes
        by_shape: dict[tuple[int, int], list[int]] = {}
        for node, shape in enumerate(self.shapes):
            by_shape.setdefault((shape[:-1].numel(), shape[-1]), []).append(node)
        self.stacked = list(by_shape.values())
        self.blocks = {leaf: basis for leaf, basis in enumerate(model.leaf_bases) if isinstance(basis, GaussianBlock)}
        self.floors = [variance_floor(block.warps, sample[model.columns[leaf]]) for leaf, block in self.blocks.items()]

    def parameters(self) -> Parameters:
        cores = [core.flatten(0, -2).to(self.dtype) for core in self.model.network.cores()]
        return Parameters(self._stack(cores), [block.laws() for block in self.blocks.values()])

    def _stack(self, matrices: Sequence[Tensor]) -> list[Tensor]:
        return [torch.stack([matrices[node] for node in nodes]) for nodes in self.stacked]

    def _cores(self, stacks: Sequence[Tensor]) -> list[Tensor]:
        found = {
            node: core
            for nodes, stack in zip(self.stacked, stacks, strict=True)
            for node, core in zip(nodes, stack.unbind(), strict=True)
        }
        return [found[node] if len(shape) == 2 else found[node].view(shape) for node, shape in enumerate(self.shapes)]

    def prepare(self, x: Tensor) -> Prepared:
        return [
            BlockRows.of(self.blocks[leaf], x[columns], self.dtype)
            if leaf in self.blocks
            else basis.features(x[columns], self.dtype)
            for leaf, (basis, columns) in enumerate(zip(self.model.leaf_bases, self.model.columns, strict=True))
        ]

    def maximise(self, statistics: Sequence[Tensor], count: float, smoothing: Sequence[float]) -> Parameters:
        stacks = [
            _smoothed(counts * count, rows).to(self.dtype) for counts, rows in zip(statistics, smoothing, strict=False)
        ]
        moments = statistics[len(self.stacked) :]
        return Parameters(
            stacks, [fitted_laws(part, count, floor) for part, floor in zip(moments, self.floors, strict=True)]
        )

    def build(self, parameters: Parameters) -> TreeDensity:
        blocks = {
            block: GaussianBlock.from_covariances(block.warps, *laws)
            for block, laws in zip(self.blocks.values(), parameters.laws, strict=True)
        }
        bases = [blocks[basis] if isinstance(basis, GaussianBlock) else basis for basis in self.model.bases]
        cores = self._cores([stack.double() for stack in parameters.stacks])
        return TreeDensity(TreeTensor(self.tree, cores, nonnegative=True), bases, self.model.tree)


class _Expectation:
    """One network's upward pass over a batch, from which :meth:`statistics` goes down."""

    def __init__(self, em: NetworkEM, parameters: Parameters, prepared: Prepared, power: float) -> None:
        self.em, self.parameters, self.prepared = em, parameters, prepared
        self.laws = dict(zip(em.blocks, parameters.laws, strict=True))
        self.cores = em._cores(parameters.stacks)
        for leaf in self.laws if power != 1 else ():
            tempered = self.cores[leaf] ** power
            self.cores[leaf] = tempered / tempered.sum(0)
        self.features: dict[int, Features] = {}
        for leaf, part in enumerate(prepared):
            self.features[leaf] = (
                part.features(self.laws[leaf], power, em.dtype) if isinstance(part, BlockRows) else part
            )
        self.contraction = Contraction(em.tree, self.cores, signed=False)
        self.value, log_scale = self.contraction.up(
            lambda leaf: self.features[leaf].project(self.cores[leaf]), keep=True
        )
        self.value = self.value.clamp_min(torch.finfo(em.dtype).tiny)
        log_scales = [part.log_scale for part in self.features.values() if part.log_scale is not None]
        self.log_likelihood = sum(log_scales, (self.value.log() + log_scale).double())

    def statistics(self, weights: Tensor) -> list[Tensor]:
        downward: dict[int, Tensor] = dict.fromkeys(self.laws, weights)
        sums = node_sums(self.contraction, self.features, weights.to(self.value.dtype) / self.value, spy=downward)
        stacks = self.em._stack([core.flatten(0, -2) for core in self.cores]) if self.laws else self.parameters.stacks
        counts = [stack * found for stack, found in zip(stacks, self.em._stack(sums), strict=True)]
        for leaf, laws in self.laws.items():
            responsibilities = (downward[leaf].T @ self.cores[leaf].T).T.mul_(self.features[leaf].values)  # type: ignore[union-attr]
            counts.append(self.prepared[leaf].moments(laws, responsibilities))  # type: ignore[union-attr]
        return counts


class EM:
    """EM on a model's components together. Statistics are the components' lists joined, then their shares."""

    def __init__(self, model: Density, sample: Tensor, dtype: torch.dtype) -> None:
        self.parts = [NetworkEM(part, sample, dtype) for _, part in model.terms()]
        self.parameters = [part.parameters() for part in self.parts]
        self.shares = torch.stack([share for share, _ in model.terms()])
        width = sum(max(shape[:-1].numel() + 2 * shape[-1], 16) for part in self.parts for shape in part.shapes)
        self.most_rows = _NUMBERS_A_BATCH / width
        """About how many rows one expectation has room for."""
        self._blank = model.blank()

    def prepare(self, x: Tensor) -> list[Prepared]:
        return [part.prepare(x) for part in self.parts]

    def expect(self, prepared: Sequence[Prepared], weights: Tensor, power: float = 1.0) -> list[Tensor]:
        """A batch's weighted statistics, then the sum of its weighted log-likelihoods.

        A ``power`` below 1 tempers the Gaussian blocks, so that their laws overlap more and overfit less.
        """
        passes = [_Expectation(*parts, power) for parts in zip(self.parts, self.parameters, prepared, strict=True)]
        joint = torch.stack([part.log_likelihood for part in passes]) + self.shares.log()[:, None]
        posterior = joint.softmax(0) * weights
        statistics = [found for part, share in zip(passes, posterior, strict=True) for found in part.statistics(share)]
        return [*statistics, posterior.sum(1), joint.logsumexp(0) @ weights]

    def terms(
        self, rows: Rows, cache: dict[int, list[Prepared]] | None = None, power: float = 1.0
    ) -> Iterator[list[Tensor]]:
        """For each run of the rows, :meth:`expect` and then the total weight. ``cache`` keeps the prepared runs."""
        pieces = max(1, round(len(rows) / max(16, min(4096, int(self.most_rows)))))
        runs = zip(rows.x.tensor_split(pieces, 1), rows.weights.tensor_split(pieces), strict=True)
        for index, (x, weights) in enumerate(runs):
            # A process without rows still owes the others a sum of zeros.
            x, weights = (x, weights) if len(weights) else (self._blank, weights.new_zeros(1))
            prepared = (cache or {}).get(index) or self.prepare(x)
            if cache is not None:
                cache[index] = prepared
            yield [*self.expect(prepared, weights, power), weights.sum()]

    def own_statistics(self) -> list[Tensor]:
        """Those that the model itself expects, which are those of a row with nothing observed."""
        return self.expect(self.prepare(self._blank), self._blank.new_ones(1))[:-1]

    def _by_part(self, values: Sequence[Any]) -> Iterator[tuple[NetworkEM, Sequence[Any]]]:
        start = 0
        for part in self.parts:
            yield part, values[start : (start := start + len(part.stacked) + len(part.blocks))]

    def maximise(self, statistics: Sequence[Tensor], count: float, smoothing: Sequence[float]) -> None:
        """``smoothing`` gives, for each statistic that is a stack, the pseudo-rows of each of its states."""
        self.shares = (statistics[-1] + 1e-12) / statistics[-1].sum()
        self.parameters = [
            part.maximise(own, count, rows[: len(part.stacked)])
            for (part, own), (_, rows) in zip(self._by_part(statistics), self._by_part(smoothing), strict=True)
        ]

    def retuned(
        self, statistics: Sequence[Tensor], held_out: Sequence[Tensor], count: float, smoothing: Sequence[float]
    ) -> list[float]:
        """Move each stack's smoothing one notch in the direction that makes the held-out counts more likely."""
        tuned = list(smoothing)
        for part, places in self._by_part(range(len(smoothing))):
            for place in places[: len(part.stacked)]:
                less, more = (max(0.01, min(300.0, smoothing[place] * factor)) for factor in (1 / _NOTCH, _NOTCH))
                ratio = _smoothed(statistics[place] * count, more) / _smoothed(statistics[place] * count, less)
                gain = float((held_out[place] * ratio.log()).sum())
                # Where smoothing makes no difference, rounding must not decide.
                tuned[place] = tuned[place] if abs(gain) < 1e-9 else more if gain > 0 else less
        return tuned

    def model(self) -> Density:
        parts = [part.build(parameters) for part, parameters in zip(self.parts, self.parameters, strict=True)]
        return parts[0] if len(parts) == 1 else Mixture(parts, self.shares)


def _smoothed(counts: Tensor, rows: float) -> Tensor:
    """Conditional probabilities from a stack of expected counts, with ``rows`` pseudo-rows in each column.

    The pseudo-rows follow the geometric mean of the column and the node's marginal. That pulls the states
    together, yet leaves near 0 what a state rules out.
    """
    marginal, totals = counts.sum(2, keepdim=True), counts.sum(1, keepdim=True) + 1e-6
    # What no row has shown, such as a tail, gets half a row; many such things share two rows.
    unseen = (0.5 - marginal).clamp_min(0)
    unseen = unseen / (unseen.sum(1, keepdim=True) / 2).clamp_min(1)
    counts = counts + unseen * (totals / totals.sum(2, keepdim=True))
    prior = ((marginal + unseen) * (counts + 1e-4)).sqrt()
    smoothed = counts + prior * (rows / prior.sum(1, keepdim=True))
    return smoothed / smoothed.sum(1, keepdim=True)
