"""A head that reweights a given density for each row of a network's output."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtt._support import watching
from torchtt._support.draws import normals
from torchtt._support.tracing import can_read_values, full_precision
from torchtt.bases import LineBasis
from torchtt.density import DensityDistribution, TreeDensity
from torchtt.density.evaluator import Evaluator
from torchtt.density.inputs import as_points
from torchtt.density.model_source import ModelSource
from torchtt.density.tilts import TiltLayout, Tilts
from torchtt.density.tree_evaluator import TreeEvaluator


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
        starts = _starts(self.density.network.shapes[: density.d])
        noise = normals((starts[-1], context_features), torch.Generator().manual_seed(seed))
        self.weight = nn.Parameter((noise * context_features**-0.5 / 2).to(density.device, density.dtype))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights for the context. The density's modules reset their own."""
        self.weight.normal_(0, self.weight.shape[1] ** -0.5 / 2)

    def forward(self, context: Tensor, validate_args: bool | None = None) -> DensityDistribution:
        """The distribution of the variables.

        Args:
            context: Of shape (..., context_features).
            validate_args: Whether ``log_prob`` refuses NaN and values outside the support. By default, as torch is set.

        Returns:
            A distribution with batch shape (...).
        """
        context = as_points(context, self.weight.shape[1], self.weight.device, "context")
        if can_read_values(context) and not context.isfinite().all():
            raise ValueError("the context holds NaN or an infinity; only the variables may have gaps, so fill these in")
        source = _TiltedSource(self, context)
        return DensityDistribution(source, context.shape[:-1], validate_args=validate_args)


class _TiltedSource(ModelSource):
    """The head's density at its present parameters, with the logits of a batch of contexts."""

    def __init__(self, head: ConditionalDensity, contexts: Tensor) -> None:
        super().__init__(head.density)
        self._head, self._contexts = head, contexts.reshape(-1, contexts.shape[-1])
        self.context_shape = tuple(contexts.shape[:-1])
        with full_precision(contexts.device):
            self._logits = head.weight @ self._contexts.to(head.weight.dtype).T

    def evaluator(self, contexts: Tensor | None) -> Evaluator:
        plain = super().evaluator(None)
        assert isinstance(plain, TreeEvaluator)
        logits = self._logits if contexts is None else self._logits.index_select(1, contexts)
        if not torch.compiler.is_compiling() and not logits.shape[1]:
            logits = nn.functional.pad(logits, (0, 1))
        shapes = plain.wiring.shapes
        starts = _starts(shapes[: plain.tree.d])
        states = {leaf: start + shapes[leaf][0] for leaf, start in enumerate(starts[:-1])}
        return TreeEvaluator(plain.wiring, plain.weights, True, Tilts(logits, TiltLayout(starts, states, shapes)))

    def log_density(self, evaluator: Evaluator, x: Tensor) -> Tensor:
        return evaluator.log_density(x)

    def after_data(self, x: Tensor, contexts: Tensor | None) -> None:
        if watching.is_watched(self._head):
            watching.report(self._head, x.T, self._contexts if contexts is None else self._contexts[contexts])


def _starts(leaf_shapes: Sequence[Sequence[int]]) -> list[int]:
    """Where each leaf's logits start, those of its functions before those of its states, and then their number."""
    return [0, *itertools.accumulate(functions + states for functions, states in leaf_shapes)]
