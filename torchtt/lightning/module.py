"""The learners under a stock Lightning ``Trainer``: one epoch is one step of the learner."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchtt.bases import Basis
from torchtt.density import Density
from torchtt.density.inputs import as_numbers
from torchtt.density.storage import describe, describe_basis, rebuild, rebuild_basis
from torchtt.learn import L2Learner, Learner, LikelihoodLearner, Record
from torchtt.learn.history import restored_history
from torchtt.network import TreeSearch
from torchtt.plots import plot_tree
from torchtt.tree import DimensionTree, Ranks

_MOST_LOGGED_NODES = 64


class DensityDataModule(pl.LightningDataModule):
    """Rows for a :class:`DensityModule`, in any form that the fit functions take, or the path of a ``.npy`` file.

    With several processes each takes its own run of an array's rows; none is repeated, as ``DistributedSampler``
    would. Pass ``sharded=True`` if x and validation already are this process's shards, as batches must be.
    """

    def __init__(
        self,
        x: Any,
        weights: Any = None,
        validation: Any = None,
        names: Sequence[str] | None = None,
        sharded: bool = False,
    ) -> None:
        super().__init__()
        self.x, self.validation = (
            np.load(part, mmap_mode="r") if isinstance(part, str | os.PathLike) else part for part in (x, validation)
        )
        self.weights, self.names, self.sharded = weights, names, sharded

    def shard(self, rank: int, size: int, device: torch.device) -> dict[str, Any]:
        """The learner's data arguments for one process."""

        def own(rows: Any) -> Any:
            if rows is None or isinstance(rows, float | int):
                return rows
            if size > 1 and not self.sharded:
                if not hasattr(rows, "shape"):
                    raise ValueError("only arrays can be sharded here; give each process its batches, and sharded=True")
                rows = rows[len(rows) * rank // size : len(rows) * (rank + 1) // size]
            in_memory = hasattr(rows, "shape") and not isinstance(rows, np.memmap)
            return as_numbers(rows).to(device) if in_memory and device.type != "cpu" else rows

        return {"x": own(self.x), "weights": own(self.weights), "validation": own(self.validation)}

    def train_dataloader(self) -> DataLoader:
        """One placeholder batch an epoch, since a step reads the rows itself."""
        return DataLoader([0])  # type: ignore[arg-type]


class DensityModule(pl.LightningModule):
    """``method`` is "l2", "em" or "gradient"; the other arguments are those of the fit functions.

    It logs ``train_risk``, ``val_risk``, ``complexity``, ``max_rank``, ``rank/<node>`` and a picture of each new tree
    or set of ranks, and stops the trainer when the learner is done. ``model`` is the best density so far.
    """

    def __init__(
        self,
        method: str = "l2",
        bases: Sequence[Basis | None] | None = None,
        tree: Any = None,
        ranks: Ranks | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        if method not in ("l2", "em", "gradient"):
            raise ValueError(f'method must be "l2", "em" or "gradient", got {method!r}')
        self.method, self.automatic_optimization = method, False
        self.arguments: dict[str, Any] = {"bases": bases, "tree": tree, "ranks": ranks, "seed": seed, **options}
        # Checkpoints need optimiser steps to be counted, and DDP needs a parameter of fixed shape.
        self.clock = nn.Parameter(torch.zeros(()))
        self.learner: Learner | None = None
        self._saved: Mapping[str, Any] | None = None
        self._validation_risk: float | None = None
        self._drawn: Any = None

    @property
    def model(self) -> Density:
        if self.learner is not None and self.learner.steps:
            return self.learner.model()
        if self._saved is None:
            raise ValueError("there is no model yet; run Trainer.fit, or use load_from_checkpoint")
        model = rebuild(self._saved["model"])
        model.history = restored_history(self._saved["learner"]["history"])
        return model

    def forward(self, x: Tensor) -> Tensor:
        """The log-density of the best model so far."""
        return self.model.log_prob(x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.clock], lr=0.0)

    def on_train_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, DensityDataModule):
            raise ValueError("pass the rows as trainer.fit(module, datamodule=DensityDataModule(x))")
        arguments = self.arguments | data.shard(self.global_rank, self.trainer.world_size, self.device)
        if self.method == "l2":
            self.learner = L2Learner(**arguments)
        else:
            self.learner = LikelihoodLearner(**arguments, method=self.method)
        if data.names is not None and len(data.names) != self.learner.data.d:
            raise ValueError(
                f"there are {self.learner.data.d} variables but {len(data.names)} names; give one a variable"
            )
        if self._saved is not None and self.trainer.ckpt_path is not None:
            self.learner.load_state_dict(self._saved["learner"])
        known = [record.validation_risk for record in self.learner.history if record.validation_risk is not None]
        self._validation_risk = known[-1] if known else None

    def training_step(self, batch: Any) -> None:
        assert self.learner is not None
        record = self.learner.history[-1] if self.learner.done else self.learner.step()
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop |= self.learner.done
        for stopper in self.trainer.early_stopping_callbacks if self.learner.restarts else ():
            stopper.wait_count = -1  # it adds this step before it looks
        # Steps on all rows repeat the last held-out figure, so that callbacks which monitor it keep working.
        if record.validation_risk is not None:
            self._validation_risk = record.validation_risk
        held_out = record.train_risk if self._validation_risk is None else self._validation_risk
        metrics = {"train_risk": record.train_risk, "val_risk": held_out, "complexity": record.complexity}
        for name, value in (metrics | {"max_rank": max(record.rank_list)}).items():
            shown = torch.tensor(value, dtype=torch.float64, device=self.device)
            self.log(name, shown, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, reduce_fx="max")
        if self.trainer.is_global_zero:
            self._log_structure(record)

    def _log_structure(self, record: Record) -> None:
        assert self.learner is not None
        ranks, names = record.ranks, self.trainer.datamodule.names  # type: ignore[attr-defined]
        scalars: dict[str, float] = dict(self.model.diagnostics) if self.learner.done else {}
        if len(ranks) <= _MOST_LOGGED_NODES:
            scalars |= {"rank/" + "-".join(map(str, sorted(node))): rank for node, rank in list(ranks.items())[:-1]}
        for logger in self.loggers:
            logger.log_metrics(scalars, record.step)
            if isinstance(logger, TensorBoardLogger) and (ranks != self._drawn or record.stage == "adapt"):
                logger.experiment.add_figure("tree", plot_tree(record, names), record.step, close=False)
        self._drawn = ranks

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Plain values and tensors only, so that the checkpoint loads without unpickling code."""
        state = self.learner.state_dict() if self.learner else (self._saved or {}).get("learner")
        checkpoint["torchtt"] = {"model": describe(self.model), "learner": state}
        checkpoint["torchtt"] |= {"method": self.method, "arguments": _plain_arguments(self.arguments)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "torchtt" not in checkpoint:
            raise ValueError("this checkpoint was not written by a DensityModule")
        self._saved, self.learner = checkpoint["torchtt"], None

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: str | Path, *args: Any, **kwargs: Any) -> DensityModule:  # type: ignore[override]
        """The module with the checkpoint's arguments and model. A custom ``optimizer`` must be passed again."""
        module = super().load_from_checkpoint(checkpoint_path, *args, **kwargs)
        assert module._saved is not None
        given = {name: value for name, value in module.arguments.items() if name in kwargs}
        module.method, module.arguments = (module._saved["method"], _rich_arguments(module._saved["arguments"]) | given)
        return module


def _plain_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    plain = {name: value for name, value in arguments.items() if name != "optimizer"}
    return {
        name: _CONVERSIONS[name][0](value) if name in _CONVERSIONS and value is not None else value
        for name, value in plain.items()
    }


def _rich_arguments(plain: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _CONVERSIONS[name][1](value) if name in _CONVERSIONS and value is not None else value
        for name, value in plain.items()
    }


_CONVERSIONS: dict[str, tuple[Any, Any]] = {
    "bases": (
        lambda bases: [basis and describe_basis(basis) for basis in bases],
        lambda plain: [basis and rebuild_basis(basis) for basis in plain],
    ),
    "tree": (
        lambda tree: (tree if isinstance(tree, DimensionTree) else DimensionTree(tree)).children,
        DimensionTree.from_children,
    ),
    "ranks": (
        lambda ranks: (
            [(sorted(node), int(rank)) for node, rank in ranks.items()] if isinstance(ranks, Mapping) else int(ranks)
        ),
        lambda plain: plain if isinstance(plain, int) else {frozenset(node): rank for node, rank in plain},
    ),
    "start": (describe, rebuild),
    "search": (vars, lambda plain: TreeSearch(**plain)),
}
