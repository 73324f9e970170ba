"""A block's part in `DensityLayer.update`. Its statistics are float64 averages in which recent rows count most."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtt._support.float64 import Float64Buffers
from torchtt.bases.base import TABLE
from torchtt.bases.features import DenseFeatures
from torchtt.leaves import Leaf, LeafEM
from torchtt.leaves.normal import Conditioned, Laws, Shrinkage, Statistics
from torchtt.leaves.normal.laws import cholesky, floored_exp
from torchtt.leaves.normal.shared import WIDE
from torchtt.leaves.normal.statistics import shrunk

OVERDUE = 1e9
"""The wait of a covariance that must be factorised at the next step."""
_TINY = 1e-30
# The least variance, as a share of the variable's typical one. It keeps exact linear ties finite.
_RELATIVE_FLOOR = 1e-7
# A variable's commonest value is blurred by this share of the squared distance of its other values.
_TIE_BLUR = 0.1
# A split moves the halves apart by this many standard deviations along the widest direction.
_SPLIT_DISTANCE = 0.6
_POWER_ITERATIONS = 8
# A row whose squared distance is more than this many times the usual one counts less, so that it wrecks no covariance.
_WILD_DISTANCE = 100.0
# Every covariance is refitted if the batch has this many rows for each variable, or if that takes this little work.
_ROWS_A_VARIABLE_FOR_ALL = 4
_CHEAP_WORK = 2**23


class BlockStatistics(Float64Buffers):
    """The running statistics of N components of k standardised variables.

    Args:
        size: The number N of components.
        width: The number k of variables.
        scales: The number of scales in each component.

    Attributes:
        commonest: Each variable's commonest value in the first batch.
        ties: For each variable, the share of rows that show it, the share at its commonest value, and the mean
            squared distance from that value.
        waits: The steps since each component's covariance was set.
    """

    moments: Tensor
    scale_shares: Tensor
    scale_distances: Tensor
    scale_counts: Tensor
    commonest: Tensor
    ties: Tensor
    waits: Tensor

    def __init__(self, size: int, width: int, scales: int) -> None:
        super().__init__()
        self.register_buffer("moments", torch.zeros(size, width + 1, width + 1, **TABLE))
        for name in Statistics._fields[1:]:
            self.register_buffer(name, torch.zeros(size, scales, **TABLE))
        self.register_buffer("commonest", torch.zeros(width, **TABLE))
        self.register_buffer("ties", torch.zeros(3, width, **TABLE))
        self.register_buffer("waits", torch.full((size,), OVERDUE, **TABLE))

    @property
    def _statistics(self) -> Statistics:
        return Statistics(self.moments, self.scale_shares, self.scale_distances, self.scale_counts)

    @property
    def averages(self) -> list[Tensor]:
        """The buffers that are running averages."""
        return [*self._statistics, self.ties]

    def start(self, laws: Laws, shares: Tensor, z: Tensor) -> None:
        """Take on the statistics that some laws expect, and find the commonest values in the first rows z (k, n)."""
        for own, expected in zip(self._statistics, Statistics.expected(laws, shares), strict=True):
            own.copy_(expected)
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

    def surprise(self, batch: Sequence[Tensor]) -> Tensor:
        """How a batch's averages differ from the running ones, as a vector whose entries are about equally noisy."""
        means, variances = self._means_and_variances()
        moments = batch[0]
        masses, firsts, seconds = moments[:, :1, 0], moments[:, 0, 1:], moments.diagonal(dim1=1, dim2=2)[:, 1:]
        widened = (variances + self._floor()).clamp_min(_TINY)
        of_means = (firsts - masses * means) / widened.sqrt()
        of_variances = (seconds - 2 * firsts * means + masses * (means.square() - variances)) / (2 * widened)
        noise = (masses + self.moments[:, :1, 0]).div(2).clamp_min(_TINY).sqrt()
        return (torch.cat([of_means, of_variances], 1) / noise).flatten()

    def split(self, parent: int, child: int) -> None:
        """Give half of one component's statistics to another, and move the two apart."""
        self.waits[parent] = self.waits[child] = OVERDUE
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

    def _due(self, batch_rows: float) -> Tensor:
        """The components whose covariances are factorised anew. Wide ones take turns, since that costs k³."""
        size, width = len(self.waits), len(self.commonest)
        count = max(math.ceil(size * batch_rows / (_ROWS_A_VARIABLE_FOR_ALL * width)), _CHEAP_WORK // width**3)
        count = max(count, int((self.waits >= OVERDUE).sum()))
        due = self.waits.argsort(descending=True, stable=True)[:count]
        self.waits.add_(1).index_fill_(0, due, 0)
        return due

    def maximise(self, block: Any, rows: float, batch_rows: float) -> None:
        """Fit a block's means, and the covariances and tails that are due, to statistics of this many rows."""
        width, due = len(self.commonest), self._due(batch_rows)
        # Correlations need about as many rows as there are variables. With many more, tight ties must stay tight.
        scarcity = width / (width + rows)
        shrinkage = Shrinkage(pooled=width, pooled_diagonal=width * scarcity)
        covariances, shares = self._covariances(due)
        covariances = shrunk(covariances, shares * rows, shrinkage, self._floor().clamp_min(_TINY))
        scales, weights = self._statistics.fitted_scales(rows)
        block.means.copy_(self._means_and_variances()[0])
        block.factors[due] = cholesky(covariances[: len(due)]).to(block.factors)
        block.tails.scales[due] = scales[due].to(block.factors)
        block.tails.weights[due] = weights[due].to(block.factors)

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


class _ScoredBatch(NamedTuple):
    """A batch's scores (k, n), and the block's components given them."""

    scores: Tensor
    given: Conditioned


class RunningBlockEM(LeafEM):
    """A layer's block in the network's EM. Unlike a fit's, it reads and writes the block itself.

    Attributes:
        trust: The weight (n,) of each row of the latest batch: 1, unless it lies wildly far from every component.
        batch_rows: The number of rows in the latest batch of all processes, which the caller sets.
    """

    statistics_count = 5

    def __init__(self, block: Any, running: BlockStatistics, dtype: torch.dtype) -> None:
        self.block, self.running, self.dtype = block, running, dtype
        self.trust, self.batch_rows = torch.ones(()), 0.0

    def prepare(self, x: Tensor) -> _ScoredBatch:
        bound = self.block.bind()
        scores = bound.scores(x)
        given = bound.laws.conditioned(scores)
        distances = given.distances.amin(0).double()
        self.trust = (_WILD_DISTANCE * (distances.median() + len(x) + 10) / distances).clamp_max(1)
        return _ScoredBatch(scores, given)

    def features(self, prepared: _ScoredBatch, power: float) -> DenseFeatures:
        log_values = prepared.given.log_densities()
        peak = log_values.amax(0)
        return DenseFeatures(floored_exp(log_values - peak).to(self.dtype), peak.double())

    def statistics(self, prepared: _ScoredBatch, responsibilities: Tensor) -> list[Tensor]:
        responsibilities = responsibilities.double()
        if len(prepared.scores) >= WIDE:
            # One component explains such a row far best, and only that one's moments are worth the product.
            best, weights = responsibilities.argmax(0, keepdim=True), responsibilities.sum(0, keepdim=True)
            responsibilities = torch.zeros_like(responsibilities).scatter_(0, best, weights)
        return self.running.sums(prepared.given, prepared.scores, responsibilities)

    def maximise(self, statistics: Sequence[Tensor], count: float) -> None:
        self.running.maximise(self.block, count, self.batch_rows)

    def leaf(self) -> Leaf:
        return self.block.detached()
