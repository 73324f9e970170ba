"""A head that reweights a given density for each row of a network's output."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchtt._support.draws import normals
from torchtt._support.tracing import full_precision
from torchtt.bases import LineBasis
from torchtt.density.distribution import DensityDistribution, Support
from torchtt.density.inputs import as_points
from torchtt.density.tree_density import TreeDensity
from torchtt.layer.gates import GatedEvaluator, gate_starts


class ConditionalDensity(nn.Module):
    """p(x | c): a shared non-negative density whose leaves are reweighted by each row's context.

    A linear map of c gives one logit for every basis function and every state of every leaf. They scale the rows
    and columns of the leaves' matrices, and the contraction normalises the result exactly. Use it to condition a
    model that you have fitted or built yourself. `DensityLayer` needs no set-up, and fits real variables better.

    Args:
        density: A non-negative model whose leaves have one variable each. It is trained with the head.
        context_features: The number of context features.
        seed: Of the first weights.

    Raises:
        ValueError: If the model is signed, a mixture, or has Gaussian blocks.

    Example:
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
        self.density = density.expanded()
        starts = gate_starts(self.density.network.shapes[: density.d])
        noise = normals((starts[-1], context_features), torch.Generator().manual_seed(seed))
        self.weight = nn.Parameter((noise * context_features**-0.5 / 2).to(density.device, density.dtype))

    def forward(self, context: Tensor, validate_args: bool | None = None) -> DensityDistribution:
        """The distribution of the variables.

        Args:
            context: Of shape (..., context_features).
            validate_args: Whether ``log_prob`` refuses NaN and values outside the support. By default, as torch is set.

        Returns:
            A distribution with batch shape (...).
        """
        context = as_points(context, self.weight.shape[1], self.weight.device, "context")
        with full_precision(context.device):
            logits = context.to(self.weight.dtype) @ self.weight.T
        supports = [Support.of(basis) for basis in self.density.bases]
        return DensityDistribution(self._evaluator, supports, logits, validate_args)

    def _evaluator(self) -> GatedEvaluator:
        plain = self.density.evaluator()
        starts = gate_starts([weight.shape for weight in plain.weights[: self.density.d]])
        return GatedEvaluator(plain.wiring, plain.weights, starts)
