"""The densities inside a LightningModule, and the rows that each is asked to score.

A density is usually asked through ``log_prob``, which no forward hook sees. So during a watched step its methods are
shadowed by wrappers that note their rows. At all other times the user's modules are exactly as they were.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchtt.density import Density
from torchtt.density.inputs import as_numbers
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
    """

    def __init__(self, name: str, module: Any) -> None:
        self.name, self.module = name, module
        self.rows: Tensor | None = None
        self.weights: Tensor | None = None
        self._undo: list[Callable[[], Any]] = []
        self._has_new_rows = False

    def tag(self, figure: str) -> str:
        """The name under which one of its figures is logged."""
        return f"{self.name}/{figure}" if self.name else figure

    @abstractmethod
    def density(self) -> Density:
        """Its tree, ranks and states, as they are now."""

    def state_use(self, model: Density) -> list[StateUse]:
        """How the result of `density` uses its states."""
        return state_use(model)

    def draws(self) -> Tensor | None:
        """For a conditional density, rows drawn at the last batch's contexts. Any other has exact marginals."""
        return None

    def watch(self) -> None:
        """Start noting rows."""
        self._has_new_rows = False

    def unwatch(self) -> None:
        """Stop noting rows, and leave no trace on the module."""
        while self._undo:
            self._undo.pop()()

    def _intercept(self, owner: Any, method: str, note: Callable[[Any, Any], None]) -> None:
        """Until `unwatch`, pass the first argument and the result of each call of a method to ``note``."""
        original, shadowed = getattr(owner, method), vars(owner).get(method)

        def wrapper(*args: Any, **kwargs: Any) -> Any:
            result = original(*args, **kwargs)
            note(next(iter([*args, *kwargs.values()]), None), result)
            return result

        setattr(owner, method, wrapper)
        if shadowed is None:
            self._undo.append(lambda: delattr(owner, method))
        else:
            self._undo.append(lambda: setattr(owner, method, shadowed))

    def _note_rows(self, x: Any, _: Any) -> None:
        if self._takes_notes():
            self.rows = _first_rows(x, MOST_ROWS)
            self._has_new_rows = self.rows is not None

    def _takes_notes(self) -> bool:
        """Only the step's first rows count. Inside ``vmap`` or ``grad``, a tensor must not outlive the call."""
        return not (self._has_new_rows or torch._C._are_functorch_transforms_active())

    def _note_distribution(self, _: Any, distribution: Any) -> None:
        self._intercept(distribution, "log_prob", self._note_rows)


class PlainDensity(Subject):
    """A `Density`. Its ``forward`` calls ``log_prob``, and its ``l2_risk`` calls ``prob``."""

    def density(self) -> Density:
        return self.module

    def watch(self) -> None:
        super().watch()
        self._intercept(self.module, "log_prob", self._note_rows)
        self._intercept(self.module, "prob", self._note_rows)
        self._intercept(self.module, "distribution", self._note_distribution)


class Head(Subject):
    """A `ConditionalDensity`, which returns a distribution for a batch of contexts."""

    def __init__(self, name: str, module: Any) -> None:
        super().__init__(name, module)
        self._contexts: Tensor | None = None

    def density(self) -> Density:
        return self.module.density

    def draws(self) -> Tensor | None:
        if self._contexts is None:
            return None
        device = self._contexts.device
        # A distribution draws from the global generator, whose state the user's training must find unchanged.
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            draws = self.module.forward(self._contexts).sample([MOST_ROWS // 2 // len(self._contexts)])
        return draws.flatten(0, -2).double()

    def watch(self) -> None:
        super().watch()
        self._intercept(self.module, "forward", self._note_call)

    def _note_call(self, context: Any, distribution: Any) -> None:
        if context is not None and self._takes_notes():
            self._contexts = _first_rows(context, _MOST_CONTEXTS)
        self._note_distribution(context, distribution)


class Layer(Head):
    """A `DensityLayer`. With a context, it is shown at the batch's contexts."""

    def density(self) -> Density:
        if not self.module.context:
            return self.module.density()
        if self._contexts is None:
            raise ValueError("it has not been called with a context yet")
        return self.module.density(self._contexts[0])

    def state_use(self, model: Density) -> list[StateUse]:
        """One context uses few components, so their weights are averaged over the batch."""
        weights = self.module.component_weights(self._contexts)
        return [StateUse.of(range(model.d), weights.reshape(-1, weights.shape[-1]).mean(0))]

    def watch(self) -> None:
        Subject.watch(self)
        if self.module.context:
            self._intercept(self.module, "forward", self._note_call)
        handle = self.module.register_log_prob_hook(lambda _, x, log_prob: self._note_rows(x, log_prob))
        self._undo.append(handle.remove)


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


def _first_rows(values: Any, limit: int) -> Tensor | None:
    values = as_numbers(values).detach()
    if not values.numel():
        return None
    return values.reshape(-1, values.shape[-1])[:limit].clone()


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
