"""The densities inside a LightningModule, and the rows that each is asked to score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchtt._support import watching
from torchtt.density import Density
from torchtt.layer import ConditionalDensity, DensityLayer
from torchtt.learn import Learner
from torchtt.lightning.statistics import StateUse, state_use

# Enough rows for a smooth histogram.
MOST_ROWS = 4096
# A conditional density is drawn from at this many of the batch's contexts.
_MOST_CONTEXTS = 256


class Subject(ABC):
    """One density that the monitor reports on.

    Attributes:
        name: Its path among the module's attributes, such as "decoder.prior"; empty for the module itself.
        rows: The rows (n, d) that it saw last, if any.
        weights: Theirs, if they have any.
        contexts: Some of their contexts, if it takes any.
    """

    def __init__(self, name: str, module: Any) -> None:
        self.name, self.module = name, module
        self.rows: Tensor | None = None
        self.weights: Tensor | None = None
        self.contexts: Tensor | None = None
        self._handle: RemovableHandle | None = None

    def tag(self, figure: str) -> str:
        """The name under which one of its figures is logged."""
        return f"{self.name}/{figure}" if self.name else figure

    @abstractmethod
    def density(self) -> Density:
        """The density as it is now."""

    def structure(self) -> Density | DensityLayer:
        """What has its ``tree`` and ``ranks``."""
        return self.density()

    @property
    def lacks_context(self) -> bool:
        """Whether nothing but its structure can be shown, as when it is only called in compiled code."""
        return False

    def state_use(self, model: Density) -> list[StateUse]:
        """How the result of `density` uses its states."""
        return state_use(model)

    def draws(self) -> Tensor | None:
        """For a conditional density, rows drawn at the last batch's contexts. Any other has exact marginals."""
        if self.contexts is None:
            return None
        device = self.contexts.device
        # A distribution draws from the global generator, whose state the user's training must find unchanged.
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            draws = self.module.forward(self.contexts).sample([MOST_ROWS // 2 // len(self.contexts)])
        return draws.flatten(0, -2).double()

    def watch(self) -> None:
        """Note the next rows that it scores. The module itself is not changed."""
        self._handle = watching.watch(self.module, self._note)

    def unwatch(self) -> None:
        """Stop waiting for rows."""
        if self._handle is not None:
            self._handle.remove()
        self._handle = None

    def _note(self, rows: Tensor, contexts: Tensor | None) -> None:
        if len(rows):
            self.rows = rows[:MOST_ROWS].clone()
            self.contexts = None if contexts is None else contexts[:_MOST_CONTEXTS].clone()
            self.unwatch()


class PlainDensity(Subject):
    """A `Density`."""

    def density(self) -> Density:
        return self.module


class Head(Subject):
    """A `ConditionalDensity`, which returns a distribution for a batch of contexts."""

    def density(self) -> Density:
        return self.module.density


class Layer(Subject):
    """A `DensityLayer`. With a context, it is shown at the batch's contexts."""

    def density(self) -> Density:
        return self.module.density(None if self.contexts is None else self.contexts[0])

    def structure(self) -> DensityLayer:
        return self.module

    @property
    def lacks_context(self) -> bool:
        return bool(self.module.context) and self.contexts is None

    def state_use(self, model: Density) -> list[StateUse]:
        """One context uses few of the components, so their weights are averaged over the batch."""
        if self.contexts is None:
            return state_use(model)
        return [StateUse.of(range(model.d), self.module.component_weights(self.contexts).mean(0))]


class Fit(Subject):
    """The best model of a `DensityModule`. Its batch is the learner's rows."""

    @property
    def learner(self) -> Learner:
        return self.module.learner

    def density(self) -> Density:
        return self.module.model

    def watch(self) -> None:
        x, self.weights = self.learner.data.some_rows(MOST_ROWS)
        self.rows = x.T


def find_subjects(module: nn.Module) -> Iterator[Subject]:
    """The outermost densities in a module. A mixture counts as one, and so does a layer."""
    covered: list[str] = []
    for name, part in module.named_modules():
        if any(name.startswith(prefix) for prefix in covered):
            continue
        if isinstance(part, Density):
            yield PlainDensity(name, part)
        elif isinstance(part, ConditionalDensity):
            yield Head(name, part)
        elif isinstance(part, DensityLayer):
            yield Layer(name, part)
        else:
            if isinstance(getattr(part, "learner", None), Learner):
                yield Fit(name, part)
            continue
        covered.append(f"{name}.")
