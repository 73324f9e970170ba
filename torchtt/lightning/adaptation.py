"""A callback that lets the layers of any LightningModule learn their trees and ranks while it trains."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchtt._support import watching
from torchtt.bases.base import whole_number
from torchtt.layer import DensityLayer
from torchtt.layer.sample import FEWEST_ROWS
from torchtt.lightning import replicas
from torchtt.lightning.board import Board, logged_step
from torchtt.lightning.packages import Callback
from torchtt.lightning.recent import RecentRows


class AdaptStructure(Callback):
    """Calls `DensityLayer.adapt` on a schedule, with the latest rows and contexts that each layer has trained on.

    An adaptation takes place just before the next batch, so none follows the last epoch. The new parameters take the
    place of the old in the optimisers, whose schedulers go on as before. A running average of the weights, such as
    that of ``WeightAveraging``, starts anew. Under DDP the rows of all processes count, and all get one structure.
    Checkpoints hold the rows, so a resumed training ends as an unbroken one does.

    Args:
        after_epochs: The numbers of finished epochs at which to adapt. Without any schedule they are 1, 2, 4, 8 and so
            on, since a network's features settle as it trains.
        every_n_epochs: Also adapt after every so many epochs.
        every_n_steps: Also adapt after every so many optimiser steps.
        max_rows: The most rows to keep for each layer in each process. They never span more than one epoch.
        layers: The layers' paths in the module, such as ``["decoder.head"]``; by default all in training mode.
        verbose: Whether to print what each adaptation did.
        **options: Those of `DensityLayer.adapt`, such as ``max_rank=16``.

    Attributes:
        reports: For each adaptation since the training started or resumed: the step, the layer's path, and what
            ``adapt`` returned.

    Raises:
        ValueError: If a count is not a positive whole number. At the start of the training, also if there is no such
            layer, or the strategy shards the parameters.

    Example:
        >>> import pytorch_lightning as pl
        >>> trainer = pl.Trainer(accelerator="cpu", max_epochs=20, callbacks=[AdaptStructure([1, 5], max_rank=16)])
    """

    def __init__(
        self,
        after_epochs: Iterable[int] | None = None,
        *,
        every_n_epochs: int | None = None,
        every_n_steps: int | None = None,
        max_rows: int = 10_000,
        layers: Sequence[str] | None = None,
        verbose: bool = True,
        **options: Any,
    ) -> None:
        super().__init__()
        if after_epochs is not None:
            epochs = after_epochs if isinstance(after_epochs, Iterable) else [after_epochs]
            after_epochs = {whole_number("each of after_epochs", epoch, 1) for epoch in epochs}
        self.after_epochs = after_epochs
        self.every_n_epochs = None if every_n_epochs is None else whole_number("every_n_epochs", every_n_epochs, 1)
        self.every_n_steps = None if every_n_steps is None else whole_number("every_n_steps", every_n_steps, 1)
        self.max_rows = whole_number("max_rows", max_rows, 1)
        self.layers = [layers] if isinstance(layers, str) else layers
        self.verbose, self.options = verbose, options
        self.reports: list[tuple[int, str, Any]] = []
        self._found: dict[str, DensityLayer] = {}
        self._samples: dict[str, RecentRows] = {}
        self._handles: list[RemovableHandle] = []
        self._rank, self._processes = 0, 1
        # The epoch and the optimiser step at which the last batch started.
        self._epoch, self._step = 0, 0
        self._loaded_samples: list[dict[str, Any]] = []

    @property
    def state_key(self) -> str:
        """Tells apart, in a checkpoint, callbacks that serve different layers."""
        return f"AdaptStructure{self.layers or ''}"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Forget any earlier training. A checkpoint is loaded after this."""
        if stage == "fit":
            self._epoch, self._step = trainer.current_epoch, trainer.global_step
            self.reports, self._loaded_samples = [], []

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Find the layers, and take up the rows of a checkpoint."""
        replicas.require_whole_parameters(trainer)
        self._rank, self._processes = trainer.global_rank, trainer.world_size
        self._found = self._find_layers(pl_module)
        # With more processes than the checkpoint had, the further ones start without rows.
        loaded = self._loaded_samples[self._rank] if self._rank < len(self._loaded_samples) else {}
        self._samples, self._loaded_samples = {}, []
        for name, layer in self._found.items():
            self._samples[name] = RecentRows(self.max_rows, layer.tree.d, layer.context)
            if name in loaded:
                self._samples[name].load_state_dict(loaded[name])

    def _find_layers(self, module: Any) -> dict[str, DensityLayer]:
        parts = replicas.live_modules(module)
        found = {name: part for name, part in parts.items() if isinstance(part, DensityLayer)}
        if not found:
            raise ValueError("AdaptStructure found no DensityLayer among the submodules; remove the callback")
        if unknown := [name for name in self.layers or () if name not in found]:
            raise ValueError(f"layers names {unknown}, but the module's DensityLayers are {list(found)}")
        return {name: layer for name, layer in found.items() if self.layers is None or name in self.layers}

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        """Adapt if that is due, and then note the rows that each layer sees in this batch."""
        self._stop_watching()  # in case the last batch was skipped, and never ended
        if self._is_due(trainer.current_epoch, trainer.global_step):
            self._adapt(trainer, pl_module)
        self._epoch, self._step = trainer.current_epoch, trainer.global_step
        for name, layer in self._found.items():
            if self._takes_part(layer):
                self._handles.append(watching.watch(layer, partial(self._samples[name].add, self._epoch, batch_idx)))

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Stop noting rows, so that none of a validation are kept."""
        self._stop_watching()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        """Stop noting rows."""
        self._stop_watching()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Let go of the module. The rows stay, for a checkpoint that is saved after the training."""
        self._stop_watching()
        self._found, self._processes = {}, 1

    def _stop_watching(self) -> None:
        while self._handles:
            self._handles.pop().remove()

    def _takes_part(self, layer: DensityLayer) -> bool:
        return layer.training or self.layers is not None

    def _is_due(self, epoch: int, step: int) -> bool:
        """Whether a scheduled moment has passed since the last batch started."""
        if self.every_n_steps and step // self.every_n_steps > self._step // self.every_n_steps:
            return True
        if epoch <= self._epoch:
            return False
        if (self.after_epochs, self.every_n_epochs, self.every_n_steps) == (None, None, None):
            return epoch.bit_count() == 1
        return epoch in (self.after_epochs or ()) or bool(self.every_n_epochs and epoch % self.every_n_epochs == 0)

    def _adapt(self, trainer: Any, module: Any) -> None:
        changed = []
        for name, layer in self._found.items():
            if not self._takes_part(layer):
                continue
            rows, contexts = self._samples[name].sample(module.device)
            count = _count_in_all_processes(trainer, rows)
            if 0 < count < FEWEST_ROWS:
                continue
            if not count:
                warnings.warn(
                    f"AdaptStructure saw no rows of {name}, so it keeps its structure. Rows that compiled code or "
                    "torch.func scores are not seen; score them outside it, or call layer.adapt yourself",
                    stacklevel=1,
                )
                continue
            report = layer.adapt(rows, contexts, optimizer=trainer.optimizers, **self.options)
            self._tell(trainer, module, name, report)
            if report.changed:
                changed.append(layer)
        if changed:
            replicas.wrap_again(trainer)
            replicas.restart_averages(trainer, module, changed)

    def _tell(self, trainer: Any, module: Any, name: str, report: Any) -> None:
        step = logged_step(trainer)
        self.reports.append((step, name, report))
        if self.verbose:
            module.print(f"{name}, step {step}: {report}")
        if trainer.is_global_zero:
            board = Board(trainer.loggers)
            board.scalars({f"{name}/adapt/before": report.before, f"{name}/adapt/after": report.after}, step)
            board.text(f"{name}/adapt", str(report), step)

    def state_dict(self) -> dict[str, Any]:
        """The place in the schedule, and the rows of every process. All processes must call this, as Lightning does."""
        samples = [{name: sample.state_dict() for name, sample in self._samples.items()}] * self._processes
        if self._processes > 1:
            torch.distributed.all_gather_object(samples, samples[0])
        return {"epoch": self._epoch, "step": self._step, "samples": samples}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take up a checkpoint's schedule and rows.

        Args:
            state_dict: A result of `state_dict`.
        """
        self._epoch, self._step = state_dict["epoch"], state_dict["step"]
        self._loaded_samples = state_dict["samples"]


def _count_in_all_processes(trainer: Any, rows: Tensor) -> int:
    return int(trainer.strategy.reduce(torch.tensor(len(rows), device=rows.device), reduce_op="sum"))
