"""Writing to a trainer's loggers. Every logger gets the numbers, and TensorBoard gets the rest too."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary

from torchtt.learn import Learner
from torchtt.lightning.packages import TENSORBOARD_LOGGERS
from torchtt.network import TreeSearch


class Board:
    """The loggers of one trainer."""

    def __init__(self, loggers: Sequence[Any]) -> None:
        self.loggers = loggers
        self.writers = [logger.experiment for logger in loggers if isinstance(logger, TENSORBOARD_LOGGERS)]

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        """TensorBoard gets them as one event, since each event costs a tenth of a millisecond and a write."""
        if not values:
            return
        for logger in self.loggers:
            # A writer that was closed has no file until one of its own methods opens another.
            file = getattr(logger.experiment, "file_writer", None) if isinstance(logger, TENSORBOARD_LOGGERS) else None
            if file is None:
                logger.log_metrics(values, step)
            else:
                entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
                file.add_summary(Summary(value=entries), step)

    def histogram(self, tag: str, values: Sequence[float], step: int) -> None:
        for writer in self.writers:
            writer.add_histogram(tag, np.array(values), step, bins="auto")

    def text(self, tag: str, text: str, step: int) -> None:
        for writer in self.writers:
            writer.add_text(tag, text, step)

    def picture(self, tag: str, image: Image.Image, step: int) -> None:
        """``add_image`` takes several times as long, to convert the picture twice and compress it hard."""
        image.save(encoded := io.BytesIO(), "PNG", compress_level=1)
        entry = Summary.Image(
            height=image.height, width=image.width, colorspace=3, encoded_image_string=encoded.getvalue()
        )
        for writer in self.writers:
            file = getattr(writer, "file_writer", None)
            if file is None:
                writer.add_image(tag, np.array(image), step, dataformats="HWC")
            else:
                file.add_summary(Summary(value=[Summary.Value(tag=tag, image=entry)]), step)

    def group(self, prefixes: Sequence[str]) -> None:
        """On the tab Custom Scalars, draw all figures whose tags start with one prefix in one chart."""
        charts = {prefix.rstrip("/"): ["Multiline", [f"^{re.escape(prefix)}"]] for prefix in prefixes}
        for writer in self.writers:
            writer.add_custom_scalars({"ranks": charts})

    def run(self, settings: Mapping[str, Any], results: Mapping[str, float], step: int) -> None:
        """Add this run's line to the tab HParams."""
        for logger in self.loggers:
            if isinstance(logger, TENSORBOARD_LOGGERS):
                logger.log_hyperparams(dict(settings), dict(results))
            else:
                logger.log_hyperparams(dict(settings))
                logger.log_metrics(results, step)


def logged_step(trainer: Any) -> int:
    """The step at which ``self.log`` writes. With several optimisers, ``global_step`` runs ahead of it."""
    # Lightning has no public name for it.
    return getattr(trainer.fit_loop.epoch_loop, "_batches_that_stepped", trainer.global_step)


def settings_of(method: str, arguments: Mapping[str, Any], learner: Learner) -> dict[str, Any]:
    """A fit's settings for the tab HParams.

    TensorBoard takes the columns and their types from one run, and shows the first five. So every fit has the same
    few, and the other arguments share one.
    """
    own_columns = {"components": arguments.get("components", 1), "seed": learner.seed}
    words = {name: _word(value) for name, value in sorted(arguments.items()) if value is not None}
    max_rank = words.pop("max_rank", "auto")
    others = ", ".join(f"{name}={word}" for name, word in words.items() if name not in own_columns)
    numbers = {name: int(value) for name, value in own_columns.items()}
    return {"method": method, "max_rank": max_rank, "options": others or "none", "rows": learner.data.rows, **numbers}


def _word(value: Any) -> str:
    if isinstance(value, Number | str | torch.dtype | TreeSearch):
        return str(value)
    return "given"
