"""Mixtures of networks, each on its own tree."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtt.bases import Law
from torchtt.bases.law import MixedLaw, pick, shares, uniform
from torchtt.density.base import Density
from torchtt.density.evaluator import Choose, Evaluator, Scaled, TreeEvaluator, logarithm, require_possible
from torchtt.density.inputs import as_numbers
from torchtt.density.tree_density import TreeDensity


class Mixture(Density):
    """Σ_k weights[k] g_k(x). Its ``tree``, ``ranks`` and ``bases`` are those of the first component."""

    def __init__(self, components: Sequence[Density], weights: Any = None) -> None:
        super().__init__()
        if not components or len({tuple(basis.discrete for basis in part.bases) for part in components}) != 1:
            raise ValueError("a mixture needs at least one component, all with the same number and kinds of variables")
        weights = as_numbers([1] * len(components) if weights is None else weights, "weights").detach()
        if weights.shape != (len(components),) or not (weights.isfinite() & (weights >= 0)).all() or not weights.any():
            raise ValueError(f"weights must be {len(components)} finite numbers, none negative and not all 0")
        terms = [
            (float(weight) * float(share.detach()), part)
            for weight, component in zip(weights, components, strict=True)
            for share, part in component.terms()
        ]
        terms = [term for term in terms if term[0] > 0]
        first = terms[0][1]
        self.components = nn.ModuleList(part for _, part in terms)
        self.logits = nn.Parameter(first.blank().new_tensor([math.log(share) for share, _ in terms]).to(first.dtype))
        self.tree, self.bases = first.tree, first.bases
        self.nonnegative = all(part.nonnegative for _, part in terms)

    @property
    def weights(self) -> Tensor:
        return self.logits.softmax(0)

    def terms(self) -> list[tuple[Tensor, TreeDensity]]:
        return list(zip(self.logits.double().softmax(0), self.components, strict=True))  # type: ignore[arg-type]

    def evaluator(self) -> Evaluator:
        evaluators = [part.evaluator() for _, part in self.terms()]
        return _MixtureEvaluator(evaluators, self.logits.double().log_softmax(0), self.order)

    def bulk_value(self, evaluator: _MixtureEvaluator, n: int) -> Callable[[Tensor], Scaled]:
        values = [part.bulk_value(own, n) for (_, part), own in zip(self.terms(), evaluator.parts, strict=True)]
        return lambda x: evaluator.total([value(x) for value in values])

    @property
    def ranks(self) -> dict[frozenset[int], int]:
        return self.terms()[0][1].ranks

    @property
    def complexity(self) -> int:
        return sum(part.complexity for _, part in self.terms())

    @property
    def order(self) -> tuple[int, ...]:
        return self.terms()[0][1].order

    def covariance(self) -> Tensor:
        parts = [part.evaluator() for _, part in self.terms()]
        weights = torch.stack([weight * part.log_mass().exp() for weight, part in self.terms()])
        weights = weights / weights.sum()
        means = torch.cat([part.mean_and_variance(self.blank())[0] for part in parts], 1)
        offsets = means - (means @ weights)[:, None]
        within = torch.stack([part.covariance() for part in parts], -1) @ weights
        return (within + (offsets * weights) @ offsets.T).to(self.dtype)

    def with_tree(self, tree: Any, tol: float = 1e-12) -> Mixture:
        return Mixture([part.with_tree(tree, tol) for _, part in self.terms()], self.weights)

    def optimize_tree(self, tol: float = 1e-12, seed: int = 0) -> Mixture:
        return Mixture([part.optimize_tree(tol, seed) for _, part in self.terms()], self.weights)

    def restricted(self, kept: list[int], evidence: Tensor, log_mass: float) -> Mixture:
        parts, log_sizes, signs = [], [], []
        for weight, part in self.terms():
            value, log_scale = part.evaluator().value(evidence)
            if (log_size := logarithm((value.abs(), log_scale)) + weight.log()).isfinite():
                parts.append(part)
                log_sizes.append(log_size)
                signs.append(value.sign())
        weights = torch.cat(log_sizes).softmax(0)
        # A signed component that is negative at the evidence stays so, and the others make up for it.
        log_mass -= math.log(weights @ torch.cat(signs))
        pieces = [part.restricted(kept, evidence, log_mass) for part in parts]
        for index, (piece, sign) in enumerate(zip(pieces, signs, strict=True)):
            if not self.nonnegative:
                factor = float(sign) * (math.exp(log_mass) if piece.nonnegative else 1.0)
                pieces[index] = TreeDensity(piece.network * factor, piece.bases, piece.tree)
        return Mixture(pieces, weights)

    def __repr__(self) -> str:
        return f"Mixture({len(self.components)} components, d={self.d}, complexity={self.complexity})"


class _MixtureEvaluator(Evaluator):
    def __init__(self, parts: Sequence[TreeEvaluator], log_weights: Tensor, order: Sequence[int]) -> None:
        self.parts, self.log_weights, self.order = parts, log_weights, order
        self.chunk, self.kept_chunk = (min(part.chunk for part in parts), min(part.kept_chunk for part in parts))

    def _terms(self, values: Sequence[Scaled]) -> tuple[Tensor, Tensor]:
        """The weighted terms (components, n) on one common scale, and its log (n,)."""
        value, log_scale = (torch.stack(part) for part in zip(*values, strict=True))
        log_scale = log_scale + self.log_weights[:, None]
        peak = torch.where(value == 0, -math.inf, log_scale.detach()).amax(0).nan_to_num(neginf=0.0)
        return value * (log_scale - peak).clamp_max(0).exp(), peak

    def total(self, values: Sequence[Scaled]) -> Scaled:
        terms, peak = self._terms(values)
        return terms.sum(0), peak

    def value(self, x: Tensor) -> Scaled:
        return self.total([part.value(x) for part in self.parts])

    def box(self, low: Tensor, high: Tensor) -> Scaled:
        return self.total([part.box(low, high) for part in self.parts])

    def law(self, x: Tensor, variable: int) -> tuple[Law, Scaled]:
        laws, values = zip(*(part.law(x, variable) for part in self.parts), strict=True)
        terms, peak = self._terms(values)
        return MixedLaw(laws, shares(terms)), (terms.sum(0), peak)

    def fill(self, x: Tensor, choose: Choose) -> Tensor:
        # The trees differ, so no one walk serves them all: each variable costs a contraction.
        for variable in self.order:
            rows = x[variable].isnan().nonzero()[:, 0]
            if len(rows):
                x = x.index_put((rows.new_tensor(variable), rows), choose(variable, self.law(x[:, rows], variable)[0]))
        return x

    def draw(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        terms, peak = self._terms([part.value(x) for part in self.parts])
        require_possible((terms.sum(0), peak), x)
        chosen, drawn = pick(shares(terms), uniform(peak, generator)), x.clone()
        for index, part in enumerate(self.parts):
            if (rows := chosen == index).any():
                drawn[:, rows] = part.draw(x[:, rows], generator)
        return drawn

    def mean_and_variance(self, blank: Tensor) -> tuple[Tensor, Tensor]:
        terms = self._terms([part.value(blank) for part in self.parts])[0]
        weights = (terms / terms.sum(0))[:, None]
        means, variances = map(torch.stack, zip(*(part.mean_and_variance(blank) for part in self.parts), strict=True))
        mean = (weights * means).sum(0)
        return mean, (weights * (variances + (means - mean).square())).sum(0)
