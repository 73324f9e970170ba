"""The network from a context to the parameters of each row's density."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtt._support.draws import normals, uniforms
from torchtt.layer.shared_laws import first_means
from torchtt.layer.steps import SMALL_GAIN, bounded, widened, zero_steps
from torchtt.layer.units import Units

# The outputs are this times a linear map of this many features, and as quick to move with any other number.
_OUTPUT_GAIN = 1.0
_USUAL_FEATURES = 64
# Correlations are many and each is weakly determined, so the context moves them more slowly, which overfits less.
_COUPLING_GAIN = 0.2
# The gates of a function and of a state multiply, so each moves half as fast.
_GATE_GAIN = 0.5
# The first outputs hardly depend on the context. They are not constant, or the layers below would get no gradient.
_FIRST_OUTPUT_SIZE = 0.1


class Outputs(NamedTuple):
    """The parameters of K components for n rows, of which k variables are real.

    Attributes:
        logits: Of the components, with shape (K, n).
        means: Shape (k, K, n).
        log_deviations: Shape (k, K, n).
        couplings: What sets the correlations, of shape (c, K, n).
        gates: The logits that reweight the leaves of the listed variables, of shape (g, n).
    """

    logits: Tensor
    means: Tensor
    log_deviations: Tensor
    couplings: Tensor
    gates: Tensor


class ContextNetwork(nn.Module):
    """A small perceptron, and a linear path from the context to the location of all components.

    Args:
        context: The number of inputs.
        hidden_features: The widths of the hidden layers.
        size: The number K of components.
        width: The number k of real variables.
        couplings: How many outputs set each component's correlations.
        gates: How many outputs reweight the leaves of the listed variables.
        generator: The source of the first weights.
    """

    start: Tensor
    gains: Tensor

    def __init__(
        self,
        context: int,
        hidden_features: Sequence[int],
        size: int,
        width: int,
        couplings: int,
        gates: int,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.size, self.width, self.couplings = size, width, couplings
        self._sizes = [size, width * size, width * size, couplings * size, gates]
        self.units = Units(context)
        self.hidden = nn.Sequential()
        features = context
        for following in hidden_features:
            normalise = nn.LayerNorm(following, elementwise_affine=False)
            self.hidden.extend([_linear(features, following, generator), normalise, nn.ReLU()])
            features = following
        first = _first_weights((sum(self._sizes), features), features, generator)
        self.weight = nn.Parameter(_FIRST_OUTPUT_SIZE * first)
        self.bias = zero_steps(sum(self._sizes))
        self.shortcut = zero_steps(width, context) if width else None
        start = torch.zeros_like(self.bias)
        if width:
            means, deviation = first_means(size, width, generator)
            _, first_locations, first_log_deviations, first_couplings, _ = start.split(self._sizes)
            first_locations.copy_(means.T.flatten())
            first_log_deviations.fill_(math.log(deviation))
            # A loading of 0 has no gradient.
            first_couplings.copy_(normals(first_couplings.shape, generator) * _FIRST_OUTPUT_SIZE / math.sqrt(width))
        self.register_buffer("start", start)
        gains = torch.full_like(start, _OUTPUT_GAIN * math.sqrt(_USUAL_FEATURES / max(features, _USUAL_FEATURES)))
        gains.split(self._sizes)[3].mul_(_COUPLING_GAIN)
        gains.split(self._sizes)[4].mul_(_GATE_GAIN)
        self.register_buffer("gains", gains)

    def forward(self, context: Tensor) -> Tensor:
        """What `outputs` needs of contexts (n, context): the standardised contexts above their features, (f, n)."""
        standard = self.units(context.T).T.to(self.weight.dtype)
        return torch.cat([standard, self.hidden(standard).to(standard.dtype)], 1).T

    def outputs(self, features: Tensor) -> Outputs:
        """The parameters, from some columns of the result of `forward`."""
        standard, hidden = widened(features).split([len(features) - self.weight.shape[1], self.weight.shape[1]])
        constants = widened(self.start) + SMALL_GAIN * widened(self.bias)
        flat = torch.addmm(constants[:, None], widened(self.weight) * self.gains[:, None], hidden)
        logits, means, log_deviations, couplings, gates = flat.split(self._sizes)
        means = means.unflatten(0, (self.width, self.size))
        if self.shortcut is not None:
            means = means + (widened(self.shortcut) @ standard)[:, None]
        log_deviations = log_deviations.unflatten(0, (self.width, self.size))
        couplings = couplings.unflatten(0, (self.couplings, self.size))
        # Wild gates would leave a component a mass that underflows.
        return Outputs(logits, means, log_deviations, couplings, bounded(gates))


def _first_weights(shape: Sequence[int], inputs: int, generator: torch.Generator) -> Tensor:
    """As ``nn.Linear`` draws them."""
    return ((2 * uniforms(shape, generator) - 1) / math.sqrt(inputs)).to(torch.get_default_dtype())


def _linear(inputs: int, outputs: int, generator: torch.Generator) -> nn.Linear:
    """A linear layer that leaves the global random state alone."""
    layer = nn.Linear(inputs, outputs, device="meta")
    layer.weight = nn.Parameter(_first_weights((outputs, inputs), inputs, generator))
    layer.bias = nn.Parameter(_first_weights((outputs,), inputs, generator))
    return layer
