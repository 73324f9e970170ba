"""The two ways to improve a model of fixed structure: online EM, and gradient descent."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtt._support.draws import permutation
from torchtt.density import Density
from torchtt.learn.data import Data
from torchtt.learn.likelihood.em import EM, Prepared
from torchtt.learn.likelihood.options import LikelihoodOptions
from torchtt.learn.rows import Rows, add_up

# A step is long enough for its average to be steady, and short enough to look at held-out rows often.
FEWEST_BATCHES, MOST_BATCHES = 8, 32
# Gaussian laws are raised to this power while they train, so that they overlap more and overfit less.
_TEMPERING = 0.72
# The share of the running statistics that a batch replaces. A block's covariances need a longer memory.
_STEP_SIZE, _STEP_SIZE_WITH_BLOCKS = 0.9, 0.7


@dataclass(frozen=True)
class EMProgress:
    """What online EM carries from step to step."""

    running: list[Tensor]
    """The running statistics."""
    smoothing: list[float]
    """The pseudo-rows of each statistic."""


@dataclass(frozen=True)
class GradientProgress:
    """What gradient descent carries from step to step."""

    model: Density
    optimizer: dict[str, Any] | None = None
    """The optimiser's ``state_dict``; None starts it afresh."""
    rate: float = 1.0
    """The factor that the optimiser's learning rates already include."""


Progress = EMProgress | GradientProgress


class Step(NamedTuple):
    progress: Progress
    model: Density
    training: float
    """The mean log-likelihood of the training rows; ``held_out`` is that of the others."""
    held_out: float | None


class Method(ABC):
    def __init__(
        self,
        model: Density,
        training: Rows,
        held_out: Rows | None,
        options: LikelihoodOptions,
        generator: torch.Generator,
    ) -> None:
        self.template, self.training, self.held_out, self.options = model, training, held_out, options
        # Uneven weights act like fewer rows.
        total, squares = training.group.sum([training.weights.sum(), training.weights.square().sum()])
        rows = float(total**2 / squares)
        count = max(1, round(rows / (options.batch_size or self._batch_size(rows))))
        order = permutation(len(training), generator).to(training.x.device)
        self.batches = [training.select(part) for part in order.tensor_split(count)]

    @abstractmethod
    def _batch_size(self, rows: float) -> float: ...

    @abstractmethod
    def begin(self) -> Progress: ...

    @abstractmethod
    def step(self, progress: Any, rate: float, generator: torch.Generator) -> Step:
        """``rate`` scales the step size."""

    def _schedule(self, generator: torch.Generator) -> list[int]:
        rounds = math.ceil(FEWEST_BATCHES / len(self.batches))
        return torch.cat([permutation(len(self.batches), generator) for _ in range(rounds)])[:MOST_BATCHES].tolist()


class OnlineEM(Method):
    """Each batch's statistics replace most of the running ones, and a step's model uses their average.

    So a row is nearly always judged by parameters that other rows made, which holds back overfitting.
    """

    def __init__(
        self,
        model: Density,
        training: Rows,
        held_out: Rows | None,
        options: LikelihoodOptions,
        generator: torch.Generator,
        sample: Tensor,
    ) -> None:
        self.em = _em(model, sample, options)
        self.has_blocks = any(part.fitted_leaves for part in self.em.parts)
        super().__init__(model, training, held_out, options, generator)
        functions = sum(min(basis.size, 100) for _, part in model.terms() for basis in part.leaf_bases)
        self._caches = 8 * functions * len(training) <= options.memory
        self._prepared: dict[Any, dict[int, list[Prepared]]] = {}

    def _batch_size(self, rows: float) -> float:
        if self.options.full_batch:
            return rows
        largest = 4096 if self.has_blocks else min(2048, max(1024, rows / MOST_BATCHES))
        return max(64, min(largest, rows / 4, self.em.most_rows))

    def _expect(self, rows: Rows, key: Any, power: float = 1.0) -> tuple[list[Tensor], float]:
        cache = self._prepared.setdefault(key, {}) if self._caches else None
        *statistics, log_likelihood, total = rows.group.sum(add_up(self.em.terms(rows, cache, power)))
        return [part / float(total) for part in statistics], float(log_likelihood / total)

    def begin(self) -> Progress:
        statistics = self.em.own_statistics()
        return EMProgress(statistics, _first_smoothing(self.options, statistics))

    def step(self, progress: EMProgress, rate: float, generator: torch.Generator) -> Step:
        running, smoothing, count = progress.running, progress.smoothing, self.training.count
        power = _TEMPERING if self.has_blocks and not self.options.full_batch else 1.0
        size = 1.0 if len(self.batches) == 1 else rate * (_STEP_SIZE_WITH_BLOCKS if self.has_blocks else _STEP_SIZE)
        schedule, total, training = self._schedule(generator), None, 0.0
        for batch in schedule:
            self.em.maximise(running, count, smoothing)
            statistics, log_likelihood = self._expect(self.batches[batch], batch, power)
            running = [old.lerp(new, size) for old, new in zip(running, statistics, strict=True)]
            total = running if total is None else add_up([total, running])
            training += log_likelihood / len(schedule)
        assert total is not None
        average = running if len(self.batches) == 1 else [part / len(schedule) for part in total]
        self.em.maximise(average, count, smoothing)
        if power != 1:
            training = self._expect(self.batches[0], 0)[1]
        held_out = None
        if self.held_out is not None:
            statistics, held_out = self._expect(self.held_out, "held out")
            if self.options.smoothing is None:
                smoothing = self.em.retuned(average, statistics, count, smoothing)
        return Step(EMProgress(running, smoothing), self.em.model(), training, held_out)


def full_pass(model: Density, data: Data, options: LikelihoodOptions) -> tuple[Density, float]:
    """One exact EM update from all rows of the source, and their mean log-likelihood before it."""
    em = _em(model, data.common_sample, options)
    (*statistics, log_likelihood, _), total, count = data.stream(em.terms)
    em.maximise([part / total for part in statistics], count, _first_smoothing(options, statistics))
    return em.model(), float(log_likelihood) / total


def _em(model: Density, sample: Tensor, options: LikelihoodOptions) -> EM:
    return EM(model, sample, torch.float64 if options.full_batch else torch.float32)


def _first_smoothing(options: LikelihoodOptions, statistics: list[Tensor]) -> list[float]:
    return [options.smoothing or 1.0] * len(statistics)


class Gradient(Method):
    """Any torch optimiser on the cores' logits. Across processes the gradients are summed like any other sum."""

    def _batch_size(self, rows: float) -> float:
        return max(32, min(rows / 4, max(256, min(2048, rows / MOST_BATCHES))))

    def begin(self) -> Progress:
        return GradientProgress(self.template)

    def step(self, progress: GradientProgress, rate: float, generator: torch.Generator) -> Step:
        schedule = self._schedule(generator)
        # An optimiser's memory can mislead it, as L-BFGS's does when the rows change; then it starts afresh.
        for attempt in (progress, GradientProgress(progress.model)):
            model, optimizer, training = self._descend(attempt, rate, schedule)
            if math.isfinite(training) and all(parameter.isfinite().all() for parameter in model.parameters()):
                result = GradientProgress(model, optimizer.state_dict(), rate)
                held_out = None if self.held_out is None else mean_log_likelihood(model, self.held_out)
                return Step(result, model, training, held_out)
        raise ValueError("the gradient fit diverged; pass an optimizer with a lower learning rate")

    @torch.inference_mode(False)
    def _descend(
        self, progress: GradientProgress, rate: float, schedule: list[int]
    ) -> tuple[Density, torch.optim.Optimizer, float]:
        model = copy.deepcopy(progress.model)
        optimizer = (self.options.optimizer or partial(torch.optim.Adam, lr=0.05))(list(model.parameters()))
        if progress.optimizer is not None:
            optimizer.load_state_dict(copy.deepcopy(progress.optimizer))
        for group in optimizer.param_groups:
            group["lr"] *= rate / progress.rate
        total = 0.0
        for batch in schedule:
            # A line search calls the closure again at trial points, which say nothing about the model.
            losses: list[float] = []
            optimizer.step(partial(self._loss, model, self.batches[batch], losses))
            total += losses[0]
        return model, optimizer, -total / len(schedule)

    @staticmethod
    @torch.enable_grad()
    def _loss(model: Density, rows: Rows, losses: list[float]) -> Any:
        # The rows may have been made under inference mode, and autograd cannot keep such tensors.
        loss, parameters = -model.log_prob(rows.x.T.clone()).double() @ rows.weights.clone(), list(model.parameters())
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        *gradients, loss, total = rows.group.sum([*gradients, loss.detach(), rows.weights.sum()])  # type: ignore[assignment]
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient / float(total)
        losses.append(float(loss / total))
        return loss / total


def mean_log_likelihood(model: Density, rows: Rows) -> float:
    return float(rows.group.sum([model.log_prob(rows.x.T).double() @ rows.weights])[0])
