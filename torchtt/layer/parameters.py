"""The parameters of a layer's components, without a context and with one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchtt.bases import Basis
from torchtt.layer.components import Columns, Components
from torchtt.layer.context import ContextNetwork
from torchtt.layer.listed import ListedNetwork, ListedPart
from torchtt.layer.narrow_laws import NarrowHead
from torchtt.layer.real import RealPart
from torchtt.layer.shared_laws import FreeLaws, Tails
from torchtt.layer.steps import GAIN, widened, zero_steps
from torchtt.layer.units import Units
from torchtt.layer.wide_laws import WideHead

ForRows = Callable[[Tensor | None], Components]
"""From the features (f, n) of some rows' contexts, or None, those rows' densities."""

# Up to this many real variables, the context sets every correlation.
_MOST_NARROW = 16
_SCALES_WITH_A_CONTEXT = 4
# The weight of a component that has no rows.
_LEAST_WEIGHT = 1e-12
_NUMBERS_FOR_TAILS = 8


class ComponentParameters(nn.Module):
    """What all layers have. Calling a subclass reads its parameters, and returns a `ForRows`.

    Args:
        bases: For each variable, its basis or None.
        size: The number K of components.
        generator: The source of the first values.

    Attributes:
        numbers_for_a_row: About how many numbers it takes to evaluate one row.
    """

    def __init__(self, bases: Sequence[Basis | None], size: int, generator: torch.Generator) -> None:
        super().__init__()
        self.size, self.columns = size, Columns(bases)
        real, listed = self.columns.real, [basis for basis in bases if basis is not None]
        self.units: Units | None = None
        self.listed: ListedNetwork | None = None
        self.numbers_for_a_row = size * (len(real) + _NUMBERS_FOR_TAILS)
        if real:
            self.units = Units(len(real))
        if listed:
            # Leaves are in the order of their first variables, and the real ones will be the component's leaf.
            self.listed = ListedNetwork(listed, size, min(real, default=0), generator)
            self.numbers_for_a_row += 2 * self.listed.gate_starts[-1]

    def _listed_part(self, gates: Tensor | None) -> ListedPart | None:
        if self.listed is None:
            return None
        return ListedPart(self.listed, self.listed(), gates)


class FreeComponents(ComponentParameters):
    """Components that are the same for all rows. Every parameter is a step away from a buffer that EM sets."""

    log_weights: Tensor

    def __init__(self, bases: Sequence[Basis | None], size: int, generator: torch.Generator) -> None:
        super().__init__(bases, size, generator)
        self.weight_steps = zero_steps(size)
        self.register_buffer("log_weights", torch.full_like(self.weight_steps, -math.log(size)))
        self.laws = FreeLaws(size, len(self.columns.real), generator) if self.columns.real else None

    def present_log_weights(self) -> Tensor:
        """The components' log-probabilities, of shape (K,)."""
        return (widened(self.log_weights) + GAIN * widened(self.weight_steps)).log_softmax(0)

    def forward(self) -> ForRows:
        real = None
        if self.laws is not None and self.units is not None:
            real = RealPart(self.laws(), self.units)
        components = Components(self.columns, self.present_log_weights()[:, None], real, self._listed_part(None))
        return lambda _: components

    def set_weights(self, weights: Tensor) -> None:
        """Replace the components' probabilities that the steps start from."""
        self.log_weights.copy_(weights.clamp_min(_LEAST_WEIGHT).log())

    def has_moved(self) -> bool:
        """Whether an optimiser has taken a step."""
        return any(bool(steps.any()) for steps in self.parameters())

    def shorten_steps(self, factor: float) -> None:
        """Forget a share of what an optimiser did, as EM forgets that share of its statistics."""
        for steps in self.parameters():
            steps.mul_(factor)

    def rebase(self) -> None:
        """Move the buffers to where the steps lead, and the steps to 0. The density stays as it is."""
        self.log_weights.copy_(self.present_log_weights())
        if self.laws is not None:
            self.laws.set_start(self.laws().of_one_row())
        if self.listed is not None:
            self.listed.log_probabilities.copy_(self.listed())
        self.shorten_steps(0)


class ContextComponents(ComponentParameters):
    """Components that a network sets for each row.

    Args:
        bases: For each variable, its basis or None.
        size: The number K of components.
        context: The number of the network's inputs.
        hidden_features: The widths of its hidden layers.
        generator: The source of the first values.
    """

    def __init__(
        self,
        bases: Sequence[Basis | None],
        size: int,
        context: int,
        hidden_features: Sequence[int],
        generator: torch.Generator,
    ) -> None:
        super().__init__(bases, size, generator)
        width = len(self.columns.real)
        self.head: NarrowHead | WideHead | None = None
        couplings = gates = 0
        if width:
            kind = NarrowHead if width <= _MOST_NARROW else WideHead
            self.head = kind(Tails(size, _SCALES_WITH_A_CONTEXT), width)
            couplings = self.head.couplings
        if self.listed is not None:
            gates = self.listed.gate_starts[-1]
        self.network = ContextNetwork(context, hidden_features, size, width, couplings, gates, generator)
        self.numbers_for_a_row += len(self.network.start)

    def forward(self) -> ForRows:
        return self._for_rows

    def _for_rows(self, features: Tensor | None) -> Components:
        assert features is not None
        outputs = self.network.outputs(features)
        real = None
        if self.head is not None and self.units is not None:
            real = RealPart(self.head(outputs.means, outputs.log_deviations, outputs.couplings), self.units)
        return Components(self.columns, outputs.logits.log_softmax(0), real, self._listed_part(outputs.gates))
