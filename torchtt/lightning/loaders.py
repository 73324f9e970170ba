"""A trainer's data as a learner's rows.

A step of a learner reads all rows itself, so an epoch of the trainer needs only one batch to run that step.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, RandomSampler, SequentialSampler

from torchtt.lightning.data import DensityDataModule, NoRows


@dataclass(frozen=True)
class EpochSettings:
    """The two settings of a trainer that are changed while it measures the length of an epoch."""

    limit_train_batches: int | float
    log_every_n_steps: int

    @classmethod
    def shorten_epochs(cls, trainer: Any) -> EpochSettings:
        """Make an epoch one batch long, and return what the user had set."""
        users = cls(trainer.limit_train_batches, trainer.log_every_n_steps)
        if users.limit_train_batches != 0:
            cls(1, min(1, users.log_every_n_steps)).apply(trainer)
        return users

    def apply(self, trainer: Any) -> None:
        trainer.limit_train_batches = self.limit_train_batches
        trainer.log_every_n_steps = self.log_every_n_steps


def learner_rows(module: Any) -> dict[str, Any]:
    """The data arguments of the learner in this process. Those that the data does not set are left out."""
    trainer = module.trainer
    if isinstance(trainer.datamodule, DensityDataModule):
        shard = trainer.datamodule.shard(module.global_rank, trainer.world_size, module.device)
        return {name: rows for name, rows in shard.items() if rows is not None}
    rows = {"x": _Reader(module, _only(_listed(trainer.train_dataloader)), trainer.limit_train_batches)}
    if trainer.enable_validation:
        # The trainer puts this off until its first validation, which may be some epochs away.
        trainer.fit_loop.epoch_loop.val_loop.setup_data()
        loaders = _listed(trainer.val_dataloaders)
        if loaders and not isinstance(loaders[0], NoRows):
            rows["validation"] = _Reader(module, loaders[0], trainer.limit_val_batches)
    return rows


def variable_names(trainer: Any) -> Sequence[str] | None:
    """The names that the trainer's data gives its variables, if any."""
    if isinstance(trainer.datamodule, DensityDataModule):
        return trainer.datamodule.names
    return None


def _listed(loaders: Any) -> list[Any]:
    if isinstance(loaders, dict):
        return list(loaders.values())
    if isinstance(loaders, list | tuple):
        return list(loaders)
    return [loaders]


def _only(loaders: list[Any]) -> Any:
    if len(loaders) != 1:
        raise ValueError(
            f"a DensityModule trains on one loader, but got {len(loaders)}; join their data sets with ConcatDataset, "
            "or pass a list of batches as DensityDataModule(batches)"
        )
    return loaders[0]


class _Reader:
    """A loader's batches, after the user's hooks that move and transform them. The precision setting is left out."""

    def __init__(self, module: Any, loader: Any, limit: int | float) -> None:
        self.module, self.loader = module, loader
        self.limit: int | None = None
        if isinstance(limit, int):
            self.limit = limit
        elif limit < 1:
            self.limit = max(1, int(limit * len(loader)))
        else:
            self.loader = _in_order(loader)

    def __iter__(self) -> Iterator[Any]:
        for batch in itertools.islice(self.loader, self.limit):
            batch = self.module._on_before_batch_transfer(batch)
            yield self.module.trainer.strategy.batch_to_device(batch)


def _in_order(loader: Any) -> Any:
    """A loader that yields each of this process's rows once, in a fixed order; or the same one, if it is unusual.

    Shuffling would change the held-out rows from run to run, ``drop_last`` would lose rows, and a
    ``DistributedSampler`` would repeat some.
    """
    if type(loader) is not DataLoader or type(loader.batch_sampler) is not BatchSampler:
        return loader
    sampler: Any = loader.batch_sampler.sampler
    if type(sampler) is DistributedSampler:
        rank, size = sampler.rank, sampler.num_replicas
    elif _takes_each_row_once(sampler, loader.dataset):
        rank, size = 0, 1
    else:
        return loader
    rows = len(loader.dataset)  # type: ignore[arg-type]
    return DataLoader(
        loader.dataset,
        loader.batch_sampler.batch_size,
        sampler=range(rows * rank // size, rows * (rank + 1) // size),
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        generator=torch.Generator(),
    )


def _takes_each_row_once(sampler: Any, dataset: Any) -> bool:
    if type(sampler) not in (SequentialSampler, RandomSampler) or getattr(sampler, "replacement", False):
        return False
    return len(sampler) == len(dataset)
