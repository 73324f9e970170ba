"""What a distribution keeps of its layer."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchtt._support import watching
from torchtt._support.tracing import is_traced
from torchtt.density.affine import AffineEvaluator
from torchtt.density.batch import BatchSource, DensityBatch
from torchtt.density.evaluator import Evaluator
from torchtt.density.events import Events
from torchtt.density.tilts import Tilts
from torchtt.layer.context import Outputs, grouped_blocks
from torchtt.layer.evaluator import LayerEvaluator
from torchtt.layer.steps import bounded
from torchtt.layer.units import KeptUnits, is_own_draw, note_own_draw

if TYPE_CHECKING:
    from torchtt.layer.density_layer import DensityLayer


class LayerSource(BatchSource):
    """A layer at its present parameters, with what it has made of a batch of contexts.

    Args:
        layer: The layer.
        contexts: The caller's, of shape (..., context), or None.
        features: The perceptron's for those, of shape (f, n), or None.
        sets_units: Whether the rows that the distribution is shown may set the layer's units.
    """

    allows_nan = True

    def __init__(self, layer: DensityLayer, contexts: Tensor | None, features: Tensor | None, sets_units: bool) -> None:
        self._layer, self.model, self._contexts, self._features = layer, layer.model, contexts, features
        self.supports, self.chunk = layer._supports, layer._chunk
        self.context_shape = None if contexts is None else tuple(contexts.shape[:-1])
        self._vector, self._leaves = self.model.network.vector(), self.model.bound_leaves()
        self.dtype, self.device = self._vector.dtype, self._vector.device
        self._is_hooked = self.model.is_hooked()
        self._last_layer = None if layer.perceptron is None else layer.perceptron.last_layer(self.model)
        self._blocks = [group[0].keep_together(group) for group in grouped_blocks(self.model)]
        self._units = None if layer.units is None else KeptUnits(layer.units, sets_units)

    def evaluator(self, contexts: Tensor | None) -> Evaluator:
        outputs = self.outputs(contexts)
        standard = self.standard_evaluator(outputs)
        if self._units is None:
            return standard
        return AffineEvaluator(standard, *self.location_and_scale(outputs))

    def outputs(self, contexts: Tensor | None) -> Outputs | None:
        """What some contexts set, by their numbers. It is None for a layer without a context."""
        if self._last_layer is None or self._features is None:
            return None
        features = self._features if contexts is None else self._features.index_select(1, contexts)
        if not torch.compiler.is_compiling() and not features.shape[1]:
            features = torch.nn.functional.pad(features, (0, 1))
        return self._last_layer(features)

    def standard_evaluator(self, outputs: Outputs | None) -> LayerEvaluator:
        """The density of the standardised variables."""
        leaves = list(self._leaves)
        for place, (numbers, blocks) in enumerate(zip(self.model.block_groups, self._blocks, strict=True)):
            for number, bound in zip(numbers, blocks(None if outputs is None else outputs.blocks[place]), strict=True):
                leaves[number] = bound
        tilts = None
        if outputs is not None and self._last_layer is not None:
            tilts = Tilts(outputs.tilts, self._last_layer.layout.tilts)
            if self.model.layout.origin == "format 2":
                tilts = self._as_in_format_2(tilts, leaves)
        return LayerEvaluator(self.model, self._vector, leaves, tilts, self._is_hooked)

    def _as_in_format_2(self, tilts: Tilts, leaves: list) -> Tilts:
        """There the tilts were bounded, and each component was normalised by itself before it got its weight."""
        size = self.model.layout.components
        weights, others = tilts.logits[:size], bounded(tilts.logits[size:])
        unweighted = replace(tilts, logits=torch.cat([torch.zeros_like(weights), others]))
        log_masses = LayerEvaluator(self.model, self._vector, leaves, unweighted, False).log_masses_at_root()
        return replace(tilts, logits=torch.cat([weights - log_masses, others]))

    def location_and_scale(self, outputs: Outputs | None) -> tuple[Tensor, Tensor]:
        """The map (d, n) or (d, 1) from the standardised variables to the user's."""
        assert self._units is not None
        location, scale = self._units.location[:, None], self._units.scale[:, None]
        if outputs is not None and outputs.shifts is not None:
            location = torch.addcmul(location, scale, self._spread(outputs.shifts))
        if outputs is not None and outputs.log_scales is not None:
            scale = scale * self._spread(bounded(outputs.log_scales)).exp()
        return location, scale

    def _spread(self, values: Tensor) -> Tensor:
        """Values for the real variables as float64 values for all, with 0 for the others."""
        if len(values) == len(self.supports):
            return values.double()
        places = torch.tensor(self._layer._real, device=values.device)
        return values.new_zeros(len(self.supports), values.shape[1]).index_copy(0, places, values).double()

    def log_densities(self, points: Tensor) -> Tensor:
        """Of points (n, features) that match the contexts. Nothing hears of them."""
        return Events(DensityBatch.of(self), list(range(self._layer.features))).log_prob(points)

    def before_data(self, x: Tensor, given: Tensor) -> None:
        self._has_data = not is_own_draw(given)
        if self._units is not None and self._has_data:
            self._units.show(x)

    def after_data(self, x: Tensor, contexts: Tensor | None) -> None:
        if not (self._has_data and watching.is_watched(self._layer)):
            return
        own = None if self._contexts is None else self._contexts.reshape(-1, self._contexts.shape[-1])
        if own is not None and contexts is not None:
            own = own[contexts]
        watching.report(self._layer, x[: self._layer.features].T, own)

    def after_scoring(self, points: Tensor, log_prob: Tensor) -> None:
        if not is_traced():
            self._layer._call_hooks(points, log_prob)

    def after_drawing(self, draws: Tensor) -> None:
        note_own_draw(draws)
        if self._units is not None and self._units.freeze():
            self._layer._warn_if_trained_on_draws()
