"""The running statistics of online EM. Each is an average over rows, in float64, in which recent rows count most."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchtt._support.float64 import Float64Buffers
from torchtt.bases.base import TABLE
from torchtt.layer.listed import ListedNetwork, ListedPart
from torchtt.layer.shared_laws import FreeLaws
from torchtt.leaves.normal import Conditioned, Laws, Shrinkage, Statistics
from torchtt.leaves.normal.laws import cholesky
from torchtt.leaves.normal.statistics import shrunk

_TINY = 1e-30
# The least variance, as a share of the variable's typical one. It keeps exact linear ties finite.
_RELATIVE_FLOOR = 1e-7
# A variable's commonest value is blurred by this share of the squared distance of its other values.
_TIE_BLUR = 0.1
# A split moves the halves apart by this many standard deviations along the widest direction.
_SPLIT_DISTANCE = 0.6
_POWER_ITERATIONS = 8
# It gives each half this much more or less than half of each count.
_SPLIT_TILT = 0.25
# The pseudo-rows that each state of the listed variables' network spreads like the average state, and evenly.
_SHARED_ROWS = 1.0
_EVEN_ROWS = 0.1


class Running(Float64Buffers, ABC):
    """The statistics of one kind of variable."""

    @property
    @abstractmethod
    def averages(self) -> list[Tensor]:
        """The buffers that are running averages."""

    @abstractmethod
    def surprise(self, batch: list[Tensor]) -> Tensor:
        """How a batch's averages differ from the running ones, as a vector whose entries are about equally noisy."""

    @abstractmethod
    def split(self, parent: int, child: int) -> None:
        """Give half of one component's statistics to another, and make the two differ."""


class RunningLaws(Running):
    """The statistics of K laws of k standardised variables.

    Args:
        laws: The laws that they are for.

    Attributes:
        commonest: Each variable's commonest value in the first batch.
        ties: For each variable, the share of rows that show it, the share at its commonest value, and the mean
            squared distance from that value.
    """

    moments: Tensor
    scale_shares: Tensor
    scale_distances: Tensor
    scale_counts: Tensor
    commonest: Tensor
    ties: Tensor

    def __init__(self, laws: FreeLaws) -> None:
        super().__init__()
        size, width = laws.means.shape
        self.register_buffer("moments", torch.zeros(size, width + 1, width + 1, **TABLE))
        for name in Statistics._fields[1:]:
            self.register_buffer(name, torch.zeros(laws.tails.scales.shape, **TABLE))
        self.register_buffer("commonest", torch.zeros(width, **TABLE))
        self.register_buffer("ties", torch.zeros(3, width, **TABLE))

    @property
    def _statistics(self) -> Statistics:
        return Statistics(self.moments, self.scale_shares, self.scale_distances, self.scale_counts)

    @property
    def averages(self) -> list[Tensor]:
        return [*self._statistics, self.ties]

    def start(self, laws: Laws, shares: Tensor, z: Tensor) -> None:
        """Take on the statistics that some laws expect, and find the commonest values in the first rows z (k, n)."""
        lifted = torch.nn.functional.pad(laws.means, (1, 0), value=1)
        self.moments.copy_(lifted[:, :, None] * lifted[:, None])
        self.moments[:, 1:, 1:] += laws.covariances
        self.moments.mul_(shares[:, None, None])
        self.scale_shares.copy_(shares[:, None] * laws.weights)
        self.scale_counts.copy_(self.scale_shares * laws.width)
        self.scale_distances.copy_(self.scale_counts * laws.scales)
        # Gaps get values that differ from each other and lie beyond all that are seen.
        placeholders = z.nan_to_num().amax() + 1 + torch.arange(z.shape[1], device=z.device)
        self.commonest.copy_(torch.where(z.isnan(), placeholders, z).mode(1).values)
        self.ties.copy_(self._tie_sums(z, z.new_ones(z.shape[1])) / z.shape[1])

    def sums(self, given: Conditioned, z: Tensor, responsibilities: Tensor) -> list[Tensor]:
        """A batch's sums, in the order of `averages`."""
        return [*Statistics.gather(given, responsibilities), self._tie_sums(z, responsibilities.sum(0))]

    def _tie_sums(self, z: Tensor, weights: Tensor) -> Tensor:
        offsets = z - self.commonest[:, None]
        parts = [~z.isnan(), offsets == 0, offsets.nan_to_num().square()]
        return torch.stack([part.double() @ weights for part in parts])

    def _means_and_variances(self) -> tuple[Tensor, Tensor]:
        masses = self.moments[:, :1, 0].clamp_min(_TINY)
        means = self.moments[:, 0, 1:] / masses
        return means, (self.moments.diagonal(dim1=1, dim2=2)[:, 1:] / masses - means.square()).clamp_min(0)

    def _floor(self) -> Tensor:
        """What is added to each variable's variance, so that no law collapses onto a repeated value."""
        means, variances = self._means_and_variances()
        shares = self._statistics.shares
        seen, tied, squares = self.ties
        varies = seen - tied > 1e-9
        reach = torch.where(varies, squares / (seen - tied), math.nan)
        # A variable that has only ever had one value is taken to vary as the others would.
        reach = torch.where(varies, reach, reach.nanmedian().nan_to_num(1.0))
        tied_share = torch.where(seen > 0, tied / seen, 1)
        # The last term stays above the rounding of the moments.
        return _TIE_BLUR * tied_share.square() * reach + shares @ (_RELATIVE_FLOOR * variances + 1e-13 * means.square())

    def surprise(self, batch: list[Tensor]) -> Tensor:
        means, variances = self._means_and_variances()
        moments = batch[0]
        masses, firsts, seconds = moments[:, :1, 0], moments[:, 0, 1:], moments.diagonal(dim1=1, dim2=2)[:, 1:]
        widened = (variances + self._floor()).clamp_min(_TINY)
        of_means = (firsts - masses * means) / widened.sqrt()
        of_variances = (seconds - 2 * firsts * means + masses * (means.square() - variances)) / (2 * widened)
        noise = (masses + self.moments[:, :1, 0]).div(2).clamp_min(_TINY).sqrt()
        return (torch.cat([of_means, of_variances], 1) / noise).flatten()

    def split(self, parent: int, child: int) -> None:
        means, covariances = Statistics(*(part[parent, None] for part in self._statistics)).centred()
        mean, covariance = means[0], covariances[0]
        direction = covariance[covariance.diagonal().argmax()]
        for _ in range(_POWER_ITERATIONS):
            direction = covariance @ torch.nn.functional.normalize(direction, dim=0, eps=_TINY)
        # The direction's length is now the variance along it.
        offset = _SPLIT_DISTANCE * direction / direction.norm().clamp_min(_TINY).sqrt()
        for part in self._statistics:
            part[parent] /= 2
            part[child] = part[parent]
        for half, sign in ((parent, 1), (child, -1)):
            lifted = torch.nn.functional.pad(mean + sign * offset, (1, 0), value=1)
            moments = lifted.outer(lifted)
            moments[1:, 1:] += covariance - offset.outer(offset)
            self.moments[half] = moments * self.moments[half, 0, 0]

    def maximise(self, laws: FreeLaws, rows: float, due: Tensor) -> None:
        """Fit all means, and the covariances and tails of the laws that are ``due``, to this many rows' statistics."""
        width = len(self.commonest)
        # Correlations need about as many rows as there are variables. With many more, tight ties must stay tight.
        scarcity = width / (width + rows)
        shrinkage = Shrinkage(pooled=width, pooled_diagonal=width * scarcity)
        covariances, shares = self._covariances(due)
        covariances = shrunk(covariances, shares * rows, shrinkage, self._floor().clamp_min(_TINY))
        scales, weights = self._statistics.fitted_scales(rows)
        laws.means.copy_(self._means_and_variances()[0])
        laws.factors[due] = cholesky(covariances[: len(due)]).to(laws.factors)
        laws.tails.scales[due] = scales[due].to(laws.factors)
        laws.tails.weights[due] = weights[due].to(laws.factors)

    def _covariances(self, due: Tensor) -> tuple[Tensor, Tensor]:
        """The covariances and shares of some laws, and then those of all the others pooled, if there are any."""
        shares = self._statistics.shares
        _, covariances = Statistics(*(part[due] for part in self._statistics)).centred()
        others = shares.index_fill(0, due, 0)
        if len(due) == len(shares):
            return covariances, shares[due]
        means, _ = self._means_and_variances()
        weights = others / others.sum().clamp_min(_TINY)
        squares = torch.tensordot(weights / self.moments[:, 0, 0].clamp_min(_TINY), self.moments, 1)[1:, 1:]
        pooled = torch.addmm(squares, means.T * weights, means, alpha=-1)
        return torch.cat([covariances, pooled[None]]), torch.cat([shares[due], others.sum()[None]])


class RunningCounts(Running):
    """How often each entry of the listed variables' table is used.

    Args:
        network: The network that they are for.
    """

    counts: Tensor

    def __init__(self, network: ListedNetwork) -> None:
        super().__init__()
        self._heights, self._top_rows = network.heights, network.top_rows()
        self.register_buffer("counts", torch.zeros(network.steps.shape, **TABLE))

    @property
    def averages(self) -> list[Tensor]:
        return [self.counts]

    def start(self, network: ListedNetwork, shares: Tensor) -> None:
        """Take on the counts that the network expects, which are those of a row with nothing observed."""
        blank = shares.new_full((network.tree.d - 1, 1), math.nan)
        self.counts.copy_(self.sums(network, blank, shares[:, None])[0])

    def sums(self, network: ListedNetwork, x: Tensor, responsibilities: Tensor) -> list[Tensor]:
        """A batch's expected counts."""
        return [ListedPart(network, network(), None).expected_counts(x, responsibilities)]

    def surprise(self, batch: list[Tensor]) -> Tensor:
        return ((batch[0] - self.counts) / (batch[0] + self.counts).div(2).clamp_min(_TINY).sqrt()).flatten()

    def split(self, parent: int, child: int) -> None:
        for rows in self._top_rows:
            counts = self.counts[rows, parent].clone()
            # In the order of their counts, the entries go by turns mostly to one half and mostly to the other.
            turns = counts.argsort(descending=True, stable=True).argsort() % 2
            self.counts[rows, parent] = counts * (0.5 + _SPLIT_TILT * (1 - 2 * turns))
            self.counts[rows, child] = counts - self.counts[rows, parent]

    def log_probabilities(self, rows: float) -> Tensor:
        """The table that fits the counts best, if they stand for this many rows."""
        tables = []
        for counts in (self.counts * rows).split(self._heights):
            average = counts.sum(1, keepdim=True) / counts.sum().clamp_min(_TINY)
            smoothed = counts + _SHARED_ROWS * average + _EVEN_ROWS / len(counts)
            tables.append(smoothed / smoothed.sum(0))
        return torch.cat(tables).log()
