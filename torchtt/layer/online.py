"""Online EM: one closed-form step for each batch, with a memory that shortens when the data drift."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtt._support.float64 import Float64Buffers
from torchtt.bases.base import TABLE
from torchtt.layer.clusters import cluster
from torchtt.layer.listed import ListedPart
from torchtt.layer.parameters import FreeComponents
from torchtt.layer.running import Running, RunningCounts, RunningLaws
from torchtt.layer.shared_laws import WIDE
from torchtt.learn.group import Group
from torchtt.leaves.normal import Conditioned

# The start reads at most this many rows of each process's batch, and gives a component to every few.
_MOST_FIRST_ROWS = 4096
_FIRST_ROWS_OF_A_COMPONENT = 4
# A layer that an optimiser has already fitted counts as this many batches.
_TRAINED_BATCHES = 20
# Two batches that surprise the statistics in exactly the same way shorten the memory by exp of this.
_FORGETTING = 1.0
# In standard deviations of its noise, the most that one statistic can add to a batch's surprise.
_MOST_SURPRISE = 4.0
# A component with less than this part of an equal share is dead. It takes over half of the largest one, if that has
# enough rows.
_DEAD_SHARE = 0.02
_FEWEST_ROWS_TO_SPLIT = 16
# A row whose squared distance is more than this many times the usual one counts less, so that it wrecks no covariance.
_WILD_DISTANCE = 100.0
# Every covariance is refitted if the batch has this many rows for each variable, or if that takes this little work.
_ROWS_A_VARIABLE_FOR_ALL = 4
_CHEAP_WORK = 2**23


class _Sums(NamedTuple):
    """A batch's sums for the components' shares, for the real variables and for the listed ones."""

    shares: Tensor
    real: list[Tensor]
    listed: list[Tensor]


class OnlineEM(Float64Buffers):
    """The running statistics of a layer's components, and the step that updates both.

    Args:
        model: The components that they are for.
        momentum: The least weight of a new batch, or None to choose it from the data.

    Attributes:
        memory: The weight of all past rows against one new row. It is 0 before the first step.
        squared_weights: The sum of the past rows' squared weights, whose inverse is their effective number.
        shares: The components' shares of the rows.
        waits: The steps since each component's covariance was set. It is infinite for one that must not wait.
        surprise: The direction in which the last batch differed from the statistics.
    """

    memory: Tensor
    squared_weights: Tensor
    shares: Tensor
    waits: Tensor
    surprise: Tensor

    def __init__(self, model: FreeComponents, momentum: float | None) -> None:
        super().__init__()
        self.momentum = momentum
        self.real: RunningLaws | None = None
        self.listed: RunningCounts | None = None
        watched = model.size
        if model.laws is not None:
            self.real = RunningLaws(model.laws)
            watched += 2 * model.laws.means.numel()
        if model.listed is not None:
            self.listed = RunningCounts(model.listed)
            watched += self.listed.counts.numel()
        self.register_buffer("memory", torch.zeros((), **TABLE))
        self.register_buffer("squared_weights", torch.zeros((), **TABLE))
        self.register_buffer("shares", torch.zeros(model.size, **TABLE))
        self.register_buffer("waits", torch.full((model.size,), math.inf, **TABLE))
        self.register_buffer("surprise", torch.zeros(watched, **TABLE))

    @property
    def rows(self) -> float:
        """The effective number of rows in the statistics."""
        return 1 / float(self.squared_weights) if self.memory > 0 else 0.0

    @property
    def _parts(self) -> list[Running]:
        return [part for part in (self.real, self.listed) if part is not None]

    def step(self, model: FreeComponents, x: Tensor, group: Group) -> None:
        """Learn from this process's rows (d, n), which are checked already. Some process must have a row."""
        if self.memory == 0:
            self._start(model, _first_rows(x, group))
        elif model.units is not None and not model.units.is_settled:
            # A variable that the first rows lacked gets its units from the first that show it.
            model.units.measure(model.columns.split(_first_rows(x, group))[0])
        sums = self._summed(self._expect(model, x), group)
        rows = float(sums.shares.sum())
        weight = self._absorb(sums, rows)
        self._revive()
        self._maximise(model, rows)
        model.shorten_steps(1 - weight)

    # The start

    def _start(self, model: FreeComponents, x: Tensor) -> None:
        """Make the statistics those that the model expects, after fitting it roughly to the first rows if it is new."""
        real, _ = model.columns.split(x)
        is_trained = model.has_moved() and _beats_independence(model, real)
        if is_trained:
            model.rebase()
        else:
            if model.units is not None:
                model.units.measure(real)
            model.shorten_steps(0)
            self._start_from_clusters(model, x)
        self._expect_own(model, real)
        # A new model's guess counts as one row, which keeps the first covariances from being singular.
        self.memory.fill_(_TRAINED_BATCHES * x.shape[1] if is_trained else 1)
        self.squared_weights.copy_(1 / self.memory)

    def _expect_own(self, model: FreeComponents, real: Tensor) -> None:
        self.shares.copy_(model.present_log_weights().exp())
        if self.real is not None and model.laws is not None and model.units is not None:
            self.real.start(model.laws().of_one_row(), self.shares, model.units.clipped(real))
        if self.listed is not None and model.listed is not None:
            self.listed.start(model.listed, self.shares)

    def _start_from_clusters(self, model: FreeComponents, x: Tensor) -> None:
        generator = torch.Generator().manual_seed(0)
        real, listed = model.columns.split(x)
        z = real if model.units is None else model.units.clipped(real)
        z = torch.where(z.isnan(), z.nanmean(1, keepdim=True).nan_to_num(), z)
        points = [z] if model.listed is None else [z, _coordinates(model, listed, z)]
        count = max(1, min(model.size, x.shape[1] // _FIRST_ROWS_OF_A_COMPONENT))
        flags = x.new_zeros(model.size, x.shape[1])
        flags[:count] = cluster(torch.cat(points).T, count, generator)
        sizes = flags.sum(1, keepdim=True)
        model.set_weights(sizes[:, 0] / x.shape[1])
        if model.laws is not None:
            means = flags @ z.T / sizes.clamp_min(1)
            # With one pseudo-row at the standard scale, since a single row has no spread.
            variances = ((z - means.T @ flags).square().sum(1) + 1 / x.shape[1]) / x.shape[1]
            model.laws.restart(means, variances.sqrt())
        if model.listed is not None and self.listed is not None:
            model.listed.log_probabilities.copy_(model.listed.random_table(generator).log())
            self.listed.counts.copy_(self.listed.sums(model.listed, listed, flags)[0] / x.shape[1])
            model.listed.log_probabilities.copy_(self.listed.log_probabilities(x.shape[1]))

    # A step

    def _expect(self, model: FreeComponents, x: Tensor) -> _Sums:
        """This process's sums. One without rows owes the others zeros."""
        if not x.shape[1]:
            zeros = [
                [] if part is None else [*map(torch.zeros_like, part.averages)] for part in (self.real, self.listed)
            ]
            return _Sums(torch.zeros_like(self.shares), *zeros)
        real, listed = model.columns.split(x)
        log_joint, weights = model.present_log_weights()[:, None].double(), x.new_ones(x.shape[1])
        if model.laws is not None and model.units is not None:
            z = model.units.clipped(real)
            given = model.laws().conditioned(z)
            log_joint = log_joint + given.log_densities()
            weights = _trust(given)
        if model.listed is not None:
            part = ListedPart(model.listed, model.listed(), None)
            log_joint = log_joint + part.log_values(listed)
        if len(real) >= WIDE:
            # One component explains such a row far best, and only that one's moments are worth the product.
            log_joint = torch.full_like(log_joint, -math.inf).scatter(0, log_joint.argmax(0, keepdim=True), 0)
        responsibilities = log_joint.softmax(0).nan_to_num() * weights
        of_real = [] if self.real is None else self.real.sums(given, z, responsibilities)
        of_listed = [] if self.listed is None else [part.expected_counts(listed, responsibilities)]
        return _Sums(responsibilities.sum(1), of_real, of_listed)

    @staticmethod
    def _summed(sums: _Sums, group: Group) -> _Sums:
        shares, *others = group.sum([sums.shares, *sums.real, *sums.listed])
        return _Sums(shares, others[: len(sums.real)], others[len(sums.real) :])

    def _absorb(self, sums: _Sums, rows: float) -> float:
        """Average a batch into the statistics, and return the weight that it gets."""
        shares = sums.shares / rows
        batches = [[part.div_(rows) for part in own] for own in (sums.real, sums.listed) if own]
        surprises = [(shares - self.shares) / (shares + self.shares).div(2).clamp_min(1e-30).sqrt()]
        surprises += [part.surprise(batch) for part, batch in zip(self._parts, batches, strict=True)]
        memory = float(self.memory) * self._retention(torch.cat(surprises) * math.sqrt(rows), rows)
        weight = rows / (memory + rows)
        self.shares.lerp_(shares, weight)
        for part, batch in zip(self._parts, batches, strict=True):
            for average, new in zip(part.averages, batch, strict=True):
                average.lerp_(new, weight)
        self.memory.fill_(memory + rows)
        self.squared_weights.mul_((1 - weight) ** 2).add_(weight**2 / rows)
        return weight

    def _retention(self, surprise: Tensor, rows: float) -> float:
        """The share of the memory to keep.

        Batches from one distribution surprise well-fitted statistics independently. When two in a row do so in the
        same direction, the statistics lag behind, because the data drift or EM is still far from its optimum.
        """
        if self.momentum is not None:
            return min(1.0, rows * (1 / self.momentum - 1) / float(self.memory))
        direction = torch.nn.functional.normalize(surprise.clamp(-_MOST_SURPRISE, _MOST_SURPRISE), dim=0)
        agreement = float(direction @ self.surprise)
        self.surprise.copy_(direction)
        by_chance = len(direction) ** -0.5
        return math.exp(-_FORGETTING * max(0.0, agreement - by_chance))

    def _revive(self) -> None:
        dead = (self.shares * len(self.shares) < _DEAD_SHARE).nonzero()[:, 0].tolist()
        largest = self.shares.argsort(descending=True, stable=True)[: len(self.shares) - len(dead)].tolist()
        for parent, child in zip(largest, dead, strict=False):
            share = float(self.shares[parent])
            if share * self.rows < _FEWEST_ROWS_TO_SPLIT or share * len(self.shares) < 1:
                break
            self.shares[parent] = self.shares[child] = share / 2
            self.waits[parent] = self.waits[child] = math.inf
            for part in self._parts:
                part.split(parent, child)

    def _maximise(self, model: FreeComponents, batch_rows: float) -> None:
        model.set_weights(self.shares / self.shares.sum())
        if self.real is not None and model.laws is not None:
            self.real.maximise(model.laws, self.rows, self._due(len(model.columns.real), batch_rows))
        if self.listed is not None and model.listed is not None:
            model.listed.log_probabilities.copy_(self.listed.log_probabilities(self.rows))

    def _due(self, width: int, batch_rows: float) -> Tensor:
        """The components whose covariances are factorised anew. Wide ones take turns, since that costs k³."""
        size = len(self.shares)
        count = max(math.ceil(size * batch_rows / (_ROWS_A_VARIABLE_FOR_ALL * width)), _CHEAP_WORK // width**3)
        count = max(count, int(self.waits.isinf().sum()))
        due = self.waits.argsort(descending=True, stable=True)[:count]
        self.waits.add_(1).index_fill_(0, due, 0)
        return due


def _first_rows(x: Tensor, group: Group) -> Tensor:
    """The leading rows of every process, which are the same for all of them."""
    return torch.cat([part.to(x) for part in group.gather(x[:, :_MOST_FIRST_ROWS].cpu())], 1)


def _trust(given: Conditioned) -> Tensor:
    """Each row's weight: 1, unless it lies wildly far from every law."""
    distances = given.distances.amin(0).double()
    limit = _WILD_DISTANCE * (distances.median() + given.laws.width + 10)
    return (limit / distances).clamp_max(1)


def _beats_independence(model: FreeComponents, real: Tensor) -> bool:
    """Whether the model explains the real variables of some rows better than independent normal laws do."""
    components = model()(None)
    if components.real is None:
        return True
    own = (components.log_weights + components.real.log_values(real)).logsumexp(0).sum()
    variances = (real - real.nanmean(1, keepdim=True)).square().nanmean(1)
    entropies = (2 * math.pi * math.e * variances).log().nan_to_num(0.0, neginf=0.0) / 2
    return bool(own > -entropies @ (~real.isnan()).sum(1).double())


def _coordinates(model: FreeComponents, listed: Tensor, z: Tensor) -> Tensor:
    """Points (f, n) for the listed variables, which together spread as far as the real ones z do."""
    assert model.listed is not None
    leaves = [leaf for number, leaf in enumerate(model.listed.wiring.leaves) if number != model.listed.place]
    parts = []
    for leaf, values in zip(leaves, listed, strict=True):
        part = (values == values.unique()[:, None]).double() if leaf.discrete else values[None]
        part = (part - part.nanmean(1, keepdim=True)).nan_to_num()
        parts.append(part / part.norm().clamp_min(1e-30))
    spread = (z - z.mean(1, keepdim=True)).norm().clamp_min(1)
    return torch.cat(parts) * spread / math.sqrt(len(parts))
