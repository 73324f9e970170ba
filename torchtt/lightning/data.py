"""A data module for rows that are already in an array or a file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchtt.density.inputs import as_numbers
from torchtt.learn.batches import holds_batches
from torchtt.lightning.packages import LightningDataModule

# Queries are fastest on thousands of rows at once.
_ROWS_A_BATCH = 4096


class DensityDataModule(LightningDataModule):
    """Rows for a `DensityModule`, in any form that the fit functions take, or as the path of a ``.npy`` file.

    With several processes each takes its own run of an array's rows, so none is repeated.

    Args:
        x: The training rows.
        weights: One for each training row.
        validation: Held-out rows, which ``trainer.validate`` scores too; or the share of x to hold out.
        names: The variables' names, for the pictures.
        sharded: Whether x and validation already are this process's shards, as batches must be.
        test: The rows for ``trainer.test`` and ``trainer.predict``. Without them, ``predict`` scores x.

    Example:
        >>> data = DensityDataModule(torch.zeros(90, 2), test=torch.zeros(10, 2), names=["age", "pay"])
        >>> [tuple(batch.shape) for batch in data.test_dataloader()]
        [(10, 2)]
    """

    def __init__(
        self,
        x: Any,
        weights: Any = None,
        validation: Any = None,
        names: Sequence[str] | None = None,
        sharded: bool = False,
        test: Any = None,
    ) -> None:
        super().__init__()
        self.x, self.validation, self.test = _opened(x), _opened(validation), _opened(test)
        self.weights, self.names, self.sharded = weights, names, sharded

    def shard(self, rank: int, size: int, device: torch.device) -> dict[str, Any]:
        """The learner's data arguments for one process.

        Args:
            rank: The number of the process.
            size: The number of processes.
            device: Where arrays in memory are put.

        Returns:
            Its ``x``, ``weights`` and ``validation``.

        Raises:
            ValueError: If there are several processes and the rows are batches that are not ``sharded``.
        """

        def own(rows: Any) -> Any:
            if rows is None or isinstance(rows, Real):
                return rows
            if size > 1 and not self.sharded:
                if holds_batches(rows):
                    raise ValueError("only arrays can be sharded here; give each process its batches, and sharded=True")
                rows = rows[len(rows) * rank // size : len(rows) * (rank + 1) // size]
            if device.type == "cpu" or isinstance(rows, np.memmap) or holds_batches(rows):
                return rows
            return as_numbers(rows).to(device)

        return {"x": own(self.x), "weights": own(self.weights), "validation": own(self.validation)}

    def train_dataloader(self) -> Any:
        """One placeholder batch for each epoch, since the learner reads the rows itself."""
        return range(1)

    def val_dataloader(self) -> Any:
        """Batches of the validation rows."""
        if self.validation is not None and not isinstance(self.validation, Real):
            return _loader(self.validation)
        if self.trainer is not None and self.trainer.state.fn == "fit":
            return NoRows()
        raise ValueError("there are no rows to validate on; pass DensityDataModule(x, validation=rows)")

    def test_dataloader(self) -> Any:
        """Batches of the test rows."""
        if self.test is None:
            raise ValueError("there are no rows to test on; pass DensityDataModule(x, test=rows)")
        return _loader(self.test)

    def predict_dataloader(self) -> Any:
        """Batches of the test rows, or else of the training rows."""
        return _loader(self.x if self.test is None else self.test)


def _opened(rows: Any) -> Any:
    if isinstance(rows, str | os.PathLike):
        return np.load(rows, mmap_mode="r")
    return rows


def _loader(rows: Any) -> Any:
    if not holds_batches(rows):
        return DataLoader(_Table(rows), batch_size=_ROWS_A_BATCH, collate_fn=as_numbers, generator=torch.Generator())
    if isinstance(rows, list | tuple):
        return _Batches(rows)
    return rows


class NoRows:
    """A validation loader for a fit that has none. Lightning would warn of no loader, and of one of length 0."""

    def __iter__(self) -> Iterator[Any]:
        return iter(())


class _Table(Dataset):
    """An array's rows, a whole batch at a time."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows if isinstance(rows, np.ndarray) else as_numbers(rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitems__(self, numbers: list[int]) -> np.ndarray | Tensor:
        return self.rows[numbers]


class _Batches:
    """Hides a list of batches, which Lightning would take for a list of loaders."""

    def __init__(self, batches: Sequence[Any]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)
