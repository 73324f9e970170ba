"""What the distribution of a fitted model keeps of it."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.func import functional_call

from torchtt._support import watching
from torchtt._support.hooks import any_hooks
from torchtt._support.snapshots import cloned_state
from torchtt.density.batch import BatchSource
from torchtt.density.evaluator import Evaluator
from torchtt.density.support import Support


class ModelSource(BatchSource):
    """A `Density` at its present parameters."""

    def __init__(self, model: Any) -> None:
        parts = [part for _, part in model.terms()]
        by_variable = zip(*(_bases(part) for part in parts), strict=True)
        self.supports = [Support.of(*bases) for bases in by_variable]
        self.context_shape, self.dtype, self.device = None, model.dtype, model.device
        self.is_normalised = model.nonnegative
        evaluator = model.evaluator()
        self.chunk, self._evaluator = evaluator.kept_chunk, evaluator.snapshot()
        self._model = model
        is_hooked = any(part.network.must_be_called() or any_hooks(part.leaf_list) for part in parts)
        self._state = cloned_state(model) if is_hooked else None

    def evaluator(self, contexts: Tensor | None) -> Evaluator:
        return self._evaluator()

    def log_density(self, evaluator: Evaluator, x: Tensor) -> Tensor:
        if self._state is None:
            return evaluator.log_density(x)
        log_prob = functional_call(self._model, self._state, (x.T,)).double()
        # The model has divided by its mass, which the distribution is about to do.
        return log_prob if self.is_normalised else log_prob + evaluator.log_density(x[:, :1] * float("nan"))

    def after_data(self, x: Tensor, contexts: Tensor | None) -> None:
        if self._state is None:
            watching.report(self._model, x.T)


def _bases(model: Any) -> list[Any]:
    """For each variable, something that knows its support. A leaf of one variable does, without reading a buffer."""
    found: dict[int, Any] = {}
    for leaf in model.leaf_list:
        found.update(zip(leaf.columns, leaf.variable_bases() if len(leaf.columns) > 1 else [leaf], strict=True))
    return [found[variable] for variable in range(model.d)]
