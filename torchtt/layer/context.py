"""The perceptron from a context to what each row may change in a layer's density."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtt._support.draws import uniforms
from torchtt.density.tilts import TiltLayout
from torchtt.layer.blocks import LayerBlock
from torchtt.layer.model import LayerDensity
from torchtt.layer.steps import GAIN, SMALL_GAIN, widened, zero_steps
from torchtt.layer.units import Units

# The outputs are a linear map of this many features, and as quick to move with any other number.
_USUAL_FEATURES = 64
# The first outputs hardly depend on the context. They are not constant, or the layers below would get no gradient.
_FIRST_OUTPUT_SIZE = 0.1
# The difference between two logits moves twice as fast as either.
_TILT_GAIN = 0.5
# The hidden layers move a finished fit more slowly, or they would overfit it before the linear path has learned.
_FITTED_BLOCK_GAIN, _FITTED_TILT_GAIN = 0.3, 0.05


@dataclass(frozen=True)
class OutputLayout:
    """What the perceptron's outputs mean. They come in the order of these attributes.

    Attributes:
        components: The number of tilts on the components of the blocks.
        blocks: For each group of blocks, the number of values that it takes.
        functions: The number of tilts on the functions of the other leaves. The linear path reaches these too.
        states: The number of further tilts.
        moves: The number of shifts of the real variables, and then as many logs of their scales.
        tilts: Where each leaf and node finds its own among all the tilts.
    """

    components: int
    blocks: tuple[int, ...]
    functions: int
    states: int
    moves: int
    tilts: TiltLayout

    @classmethod
    def of(cls, model: LayerDensity) -> OutputLayout:
        """The layout for a fresh or an adapted density."""
        structure, tree = model.layout, model.network.tree
        blocks = [number for group in model.block_groups for number in group]
        others = [number for number, leaf in enumerate(structure.leaves) if not leaf.is_block]
        # A tilt on one child's edge is a tilt on the state that the children share. The tilts on the components of
        # blocks already move those states.
        edges = [tree.children[node][0] for node in tree.inner if not blocks and structure.shapes[node][0] > 1]
        sizes = [structure.shapes[leaf][0] for leaf in (*blocks, *others)] + [
            structure.shapes[node][-1] for node in edges
        ]
        starts = [0, *itertools.accumulate(sizes)]
        functions = dict(zip((*blocks, *others), starts, strict=False))
        states = dict(zip(edges, starts[tree.d :], strict=False))
        return cls(
            components=starts[len(blocks)],
            blocks=block_sizes(model),
            functions=starts[tree.d] - starts[len(blocks)],
            states=starts[-1] - starts[tree.d],
            moves=2 * structure.variables.count("real") if structure.origin == "adapted" else 0,
            tilts=TiltLayout([functions[leaf] for leaf in range(tree.d)], states, structure.shapes),
        )

    @property
    def sizes(self) -> list[int]:
        """Of the parts, with one for each group of blocks."""
        return [self.components, *self.blocks, self.functions, self.states, self.moves]


def block_sizes(model: LayerDensity) -> tuple[int, ...]:
    """For each group of blocks, the number of values that a context sets."""
    return tuple(sum(len(block.context_start()) for block in group) for group in grouped_blocks(model))


def grouped_blocks(model: LayerDensity) -> list[list[LayerBlock]]:
    """The blocks, in groups that are evaluated together."""
    leaves = model.leaf_list if model.block_groups else []
    return [[leaves[number] for number in group] for group in model.block_groups]  # type: ignore[misc]


class Outputs(NamedTuple):
    """What the contexts of n rows set.

    Attributes:
        tilts: The logits of shape (T, n).
        blocks: For each group of blocks, their values (G P, n).
        shifts: Of the real variables, in standard units and of shape (w, n), or None.
        log_scales: Likewise.
    """

    tilts: Tensor
    blocks: list[Tensor]
    shifts: Tensor | None
    log_scales: Tensor | None


class LastLayer(NamedTuple):
    """The perceptron's last layer at some moment: the map from features (f, n) to `Outputs`."""

    layout: OutputLayout
    weight: Tensor
    constants: Tensor
    shortcut: Tensor

    def __call__(self, features: Tensor) -> Outputs:
        layout = self.layout
        standard, hidden = widened(features).split([self.shortcut.shape[1], self.weight.shape[1]])
        outputs = torch.addmm(self.constants[:, None], self.weight, hidden)
        components, *blocks, functions, states, moves = outputs.split(layout.sizes)
        shifts, log_scales = None, None
        if len(self.shortcut) > layout.functions:
            shifts = self.shortcut[layout.functions :] @ standard
        if layout.functions:
            functions = torch.addmm(functions, self.shortcut[: layout.functions], standard, alpha=_TILT_GAIN)
        if layout.moves:
            further_shifts, log_scales = moves.chunk(2)
            shifts = shifts + further_shifts  # type: ignore[operator]
        tilts = torch.cat([components, functions, states]) if layout.functions or layout.states else components
        return Outputs(tilts, blocks, shifts, log_scales)


class ContextNetwork(nn.Module):
    """A small perceptron, beside a linear path to the tilts of the leaves and the locations of the real variables.

    Args:
        context: The number of inputs.
        hidden_features: The widths of the hidden layers.
        model: The density that the outputs are for.
        layout: What they mean.
        generator: The source of the first weights.

    Attributes:
        weight: The last layer's.
        bias: The last layer's, or None where the density's own steps serve as that.
        shortcut: The linear path's weight, or None if it would reach nothing.
        offsets: What `DensityLayer.adapt` has added to the outputs.
        gains: A factor on each row of ``weight``.
    """

    offsets: Tensor
    gains: Tensor

    def __init__(
        self,
        context: int,
        hidden_features: Sequence[int],
        model: LayerDensity,
        layout: OutputLayout,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.layout, self.units = layout, Units([True] * context)
        self.hidden = nn.Sequential()
        features = context
        for following in hidden_features:
            normalise = nn.LayerNorm(following, elementwise_affine=False)
            self.hidden.extend([_linear(features, following, generator), normalise, nn.ReLU()])
            features = following
        size, real = sum(layout.sizes), model.layout.variables.count("real")
        self.weight = nn.Parameter(_FIRST_OUTPUT_SIZE * _first_weights((size, features), features, generator))
        self.bias = zero_steps(size) if real or not layout.functions else None
        self.shortcut = zero_steps(layout.functions + real, context) if layout.functions + real else None
        self.register_buffer("offsets", self.weight.new_zeros(size))
        self.register_buffer("gains", self.weight.new_zeros(size))
        self.set_gains(model)

    def set_gains(self, model: LayerDensity) -> None:
        """Let each output move at the pace that suits it."""
        self.gains.fill_(1)
        _, *blocks, functions, states, moves = self.gains.split(self.layout.sizes)
        is_fitted = model.layout.gain < GAIN
        pace = _FITTED_BLOCK_GAIN if is_fitted else 1.0
        for gains, group in zip(blocks, grouped_blocks(model), strict=True):
            gains.copy_(pace * torch.cat([block.context_gains() for block in group]))
        for gains in (functions, states):
            gains.fill_(_FITTED_TILT_GAIN if is_fitted else _TILT_GAIN)
        moves.fill_(pace)
        self.gains.mul_(math.sqrt(_USUAL_FEATURES / max(self.weight.shape[1], _USUAL_FEATURES)))

    def forward(self, context: Tensor) -> Tensor:
        """What `last_layer` needs of contexts (n, context): the standardised contexts above their features, (f, n)."""
        standard = self.units(context.T).T.to(self.weight.dtype)
        return torch.cat([standard, self.hidden(standard).to(standard.dtype)], 1).T

    def last_layer(self, model: LayerDensity) -> LastLayer:
        """The last layer at the present parameters, which it shares nothing with."""
        constants = widened(self.offsets).clone()
        if self.bias is not None:
            constants = constants + SMALL_GAIN * model.layout.gain / GAIN * widened(self.bias)
        if size := sum(self.layout.blocks):
            starts = torch.cat([block.context_start() for group in grouped_blocks(model) for block in group])
            constants = constants + torch.nn.functional.pad(
                starts, (self.layout.components, len(constants) - size - self.layout.components)
            )
        shortcut = (
            constants.new_empty(0, len(self.units.scale)) if self.shortcut is None else widened(self.shortcut).clone()
        )
        return LastLayer(self.layout, widened(self.weight) * self.gains[:, None], constants, shortcut)


def _first_weights(shape: Sequence[int], inputs: int, generator: torch.Generator) -> Tensor:
    """As ``nn.Linear`` draws them."""
    return ((2 * uniforms(shape, generator) - 1) / math.sqrt(inputs)).to(torch.get_default_dtype())


def _linear(inputs: int, outputs: int, generator: torch.Generator) -> nn.Linear:
    """A linear layer that leaves the global random state alone."""
    layer = nn.Linear(inputs, outputs, device="meta")
    layer.weight = nn.Parameter(_first_weights((outputs, inputs), inputs, generator))
    layer.bias = nn.Parameter(_first_weights((outputs,), inputs, generator))
    return layer
