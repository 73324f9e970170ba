"""A layer that turns a network's output into a density for each row."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchtt._support.draws import normals
from torchtt._support.tracing import full_precision
from torchtt.bases import Law, LineBasis
from torchtt.density.distribution import DensityDistribution, Support
from torchtt.density.evaluator import Evaluator
from torchtt.density.inputs import as_points
from torchtt.density.tree_density import TreeDensity
from torchtt.density.tree_evaluator import TreeEvaluator
from torchtt.network.contraction import LeafMessages
from torchtt.network.schedule import Step


class ConditionalDensity(nn.Module):
    """p(x | c): a shared non-negative density whose leaves are reweighted by each row's context.

    A linear map of c gives one logit for every basis function and every state of every leaf. They scale the rows
    and columns of the leaves' matrices, and the contraction normalises the result exactly.

    >>> from torchtt.bases import Spline
    >>> layer = ConditionalDensity(TreeDensity.random([Spline(-3, 3)] * 2), context_features=5)
    >>> law = layer(torch.zeros(7, 5))
    >>> tuple(law.batch_shape), tuple(law.event_shape)
    ((7,), (2,))
    """

    def __init__(self, density: TreeDensity, context_features: int, seed: int = 0) -> None:
        super().__init__()
        lines = all(isinstance(basis, LineBasis) for basis in density.bases)
        if not (isinstance(density, TreeDensity) and density.nonnegative and lines):
            raise ValueError(
                "ConditionalDensity needs one non-negative network without Gaussian blocks; "
                "use TreeDensity.random, or fit_likelihood with blocks=False"
            )
        self.density = density
        logits = sum(sum(shape) for shape in density.network.shapes[: density.d])
        noise = normals((logits, context_features), torch.Generator().manual_seed(seed))
        self.weight = nn.Parameter((noise * context_features**-0.5 / 2).to(density.device, density.dtype))

    def forward(self, context: Tensor, validate_args: bool | None = None) -> DensityDistribution:
        """The distribution for contexts of shape (..., context_features), with batch shape (...)."""
        context = as_points(context, self.weight.shape[1], self.weight.device, "context")
        with full_precision(context.device):
            logits = context.to(self.weight.dtype) @ self.weight.T
        supports = [Support.of(basis) for basis in self.density.bases]
        return DensityDistribution(lambda: _GatedEvaluator(self.density), supports, logits, validate_args)


class _GatedEvaluator(TreeEvaluator):
    """Each leaf reads its variable, then the logits of its functions, then those of its states."""

    def __init__(self, density: TreeDensity) -> None:
        plain = density.evaluator()
        super().__init__(plain.wiring, plain.weights, nonnegative=True)
        self._starts = [density.d]
        for weight in self.weights[: density.d]:
            self._starts.append(self._starts[-1] + sum(weight.shape))

    def own(self, leaf: int, x: Tensor) -> Tensor:
        return torch.cat([x[leaf : leaf + 1], x[self._starts[leaf] : self._starts[leaf + 1]]])

    def _gates(self, leaf: int, own: Tensor) -> tuple[Tensor, Tensor]:
        functions, states = own[1:].split(list(self.weights[leaf].shape))
        return functions.softmax(0), states.softmax(0)

    def _scaled_message(self, leaf: int, own: Tensor) -> tuple[Tensor, Tensor]:
        functions, states = self._gates(leaf, own)
        features = self.leaves[leaf].features(own[:1], own.dtype)
        message = states * (self.core(leaf).double().T @ (functions * features.dense_values()))
        peak = message.detach().amax(0).clamp_min(torch.finfo(own.dtype).tiny)
        return (message / peak).to(self.dtype), peak.log() + (0 if features.log_scale is None else features.log_scale)

    def messages_at(self, x: Tensor) -> LeafMessages:
        def messages(step: Step, _: Tensor) -> tuple[Tensor, Tensor]:
            values, log_scales = zip(
                *(self._scaled_message(leaf, self.own(leaf, x)) for leaf in step.nodes), strict=True
            )
            return torch.stack(values), torch.stack(log_scales)

        return messages

    def leaf_message(self, leaf: int, own: Tensor) -> Tensor:
        return self._scaled_message(leaf, own)[0]

    def leaf_coefficients(self, leaf: int, own: Tensor, downward: Tensor) -> Tensor:
        functions, states = self._gates(leaf, own)
        return functions * super().leaf_coefficients(leaf, own, states * downward)

    def leaf_law(self, leaf: int, own: Tensor, downward: Tensor, position: int) -> Law:
        coefficients = self.leaf_coefficients(leaf, own, downward)
        return self.leaves[leaf].law(own.new_ones(len(coefficients)).diag(), coefficients, own[:1], 0)

    def draw(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        return Evaluator.draw(self, x, generator)
