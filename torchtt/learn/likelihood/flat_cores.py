"""All cores of a non-negative network as one vector, and the smoothing that turns counts into them.

Ranks differ from edge to edge, so few cores share a shape. In one vector, a few operations update them all.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchtt.leaves import Leaf

Smoothing = Mapping[str, float]
"""The pseudo-rows of each hidden state, by kind of core. A kind that is not listed has `FIRST_PSEUDO_ROWS`."""

FIRST_PSEUDO_ROWS = 1.0
# What no row has shown, such as a tail, gets half a row. Many such things in one core share two rows or, after Good
# and Turing, as many rows as there are things that were seen once.
_UNSEEN_ROWS, _UNSEEN_ROWS_A_CORE = 0.5, 2.0
# These keep a state without rows defined, and let an entry that has fallen to 0 come back.
_LEAST_STATE_ROWS, _LEAST_ENTRY_ROWS = 1e-6, 1e-4


def kind_of(leaf: Leaf | None) -> str:
    """The name under which a core shares its smoothing with similar ones. None stands for an inner node."""
    if leaf is None:
        return "inner"
    if leaf.discrete:
        return f"under {2 ** leaf.size.bit_length()} categories"
    return "continuous" if len(leaf.columns) == 1 else "block"


class FlatCores:
    """Where each core, as a matrix with a column for each state of its parent, lies in the vector.

    Args:
        shapes: Each node's shape.
        kinds: Each node's kind of smoothing.
        order: The nodes in the order in which they are laid out.
        device: That of the vectors.
    """

    def __init__(
        self, shapes: Sequence[Sequence[int]], kinds: Sequence[str], order: Sequence[int], device: torch.device
    ) -> None:
        self.order = list(order)
        self.shapes = [(math.prod(shape[:-1]), shape[-1]) for shape in shapes]
        self.starts: dict[int, int] = {}
        self.size = 0
        for node in order:
            self.starts[node] = self.size
            self.size += math.prod(shapes[node])
        self.kinds = sorted(set(kinds))

        # The rows and the columns of all the matrices are numbered consecutively.
        heights, widths = torch.tensor([self.shapes[node] for node in order], device=device).T
        self._core_of_row, self._core_of_column = map(torch.repeat_interleave, (heights, widths))
        row_widths = widths[self._core_of_row]
        self._row = torch.repeat_interleave(row_widths)
        offsets = (widths.cumsum(0) - widths)[self._core_of_row] - (row_widths.cumsum(0) - row_widths)
        self._column = torch.arange(self.size, device=device) + offsets[self._row]
        kind_of_core = torch.tensor([self.kinds.index(kinds[node]) for node in order], device=device)
        self._kind_of_column = kind_of_core[self._core_of_column]

    def joined(self, cores: Sequence[Tensor]) -> Tensor:
        """The vector of the cores, which are listed by node."""
        return torch.cat([cores[node].flatten() for node in self.order])

    def matrix(self, vector: Tensor, node: int, height: int | None = None) -> Tensor:
        """A view of one node's matrix. With a greater ``height`` it runs on through the next nodes of equal width."""
        own_height, width = self.shapes[node]
        start = vector.storage_offset() + self.starts[node]
        return vector.as_strided((height or own_height, width), (width, 1), start)

    def smoothed(self, counts: Tensor, smoothing: Smoothing) -> Tensor:
        """Conditional probabilities from expected counts.

        A column's pseudo-rows follow the geometric mean of the column and its core's marginal. That pulls the states
        together, yet leaves near 0 what a state rules out.
        """
        rows, columns, cores = len(self._core_of_row), len(self._core_of_column), len(self.order)
        marginal = _sums(counts, self._row, rows)
        totals = _sums(counts, self._column, columns) + _LEAST_STATE_ROWS

        unseen = (_UNSEEN_ROWS - marginal).clamp_min(0)
        seen_once = _sums((1 - (marginal - 1).abs()).clamp_min(0) * (unseen == 0), self._core_of_row, cores)
        excess = _sums(unseen, self._core_of_row, cores) / seen_once.clamp_min(_UNSEEN_ROWS_A_CORE)
        unseen /= excess.clamp_min(1)[self._core_of_row]
        shares = totals / _sums(totals, self._core_of_column, cores)[self._core_of_column]
        counts = counts.addcmul(self._by_row(unseen), self._by_column(shares))

        prior = self._by_row(marginal + unseen).mul_(counts + _LEAST_ENTRY_ROWS).sqrt_()
        pseudo_rows = counts.new_tensor([smoothing.get(kind, FIRST_PSEUDO_ROWS) for kind in self.kinds])
        counts.addcmul_(prior, self._by_column(pseudo_rows[self._kind_of_column] / _sums(prior, self._column, columns)))
        return counts.div_(self._by_column(_sums(counts, self._column, columns)))

    def sums_by_kind(self, vector: Tensor) -> dict[str, float]:
        """The sum of the entries of each kind of core."""
        sums = _sums(vector.double(), self._by_column(self._kind_of_column), len(self.kinds))
        return dict(zip(self.kinds, sums.tolist(), strict=True))

    def _by_row(self, values: Tensor) -> Tensor:
        return values.index_select(0, self._row)

    def _by_column(self, values: Tensor) -> Tensor:
        return values.index_select(0, self._column)


def _sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    return values.new_zeros(count).scatter_add_(0, groups, values)
