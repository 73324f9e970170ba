"""Writing to a trainer's loggers. Every logger gets the numbers, and TensorBoard gets the rest too."""

from __future__ import annotations

import dataclasses
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary

from torchtt.learn import L2Options, Learner, LikelihoodOptions
from torchtt.lightning.packages import TENSORBOARD_LOGGERS

# TensorBoard shows the first few columns of the HParams tab, so the options that are changed most come first.
_LEADING_OPTIONS = ("components", "max_rank")


class Board:
    """The loggers of one trainer."""

    def __init__(self, loggers: Sequence[Any]) -> None:
        self.loggers = loggers
        self.writers = [logger.experiment for logger in loggers if isinstance(logger, TENSORBOARD_LOGGERS)]

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        for logger in self.loggers if values else ():
            logger.log_metrics(values, step)

    def histogram(self, tag: str, values: Sequence[float], step: int) -> None:
        for writer in self.writers:
            writer.add_histogram(tag, np.array(values), step, bins="auto")

    def picture(self, tag: str, image: Image.Image, step: int) -> None:
        """``add_image`` would take several times as long, to convert the picture twice and compress it hard."""
        image.save(encoded := io.BytesIO(), "PNG", compress_level=1)
        entry = Summary.Image(
            height=image.height, width=image.width, colorspace=3, encoded_image_string=encoded.getvalue()
        )
        for writer in self.writers:
            writer._get_file_writer().add_summary(Summary(value=[Summary.Value(tag=tag, image=entry)]), step)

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


def settings_of(method: str, arguments: Mapping[str, Any], learner: Learner) -> dict[str, Any]:
    """A fit's settings. TensorBoard takes its columns and their types from one run, so every fit has the same."""
    settings: dict[str, Any] = {"method": method, "rows": learner.data.rows, "seed": learner.seed}
    settings |= dict.fromkeys(_LEADING_OPTIONS)
    for field in (*dataclasses.fields(L2Options), *dataclasses.fields(LikelihoodOptions)):
        settings[field.name] = _word(getattr(learner.options, field.name, "-"))  # type: ignore[attr-defined]
    settings |= {name: _word(arguments.get(name)) for name in ("ranks", "tree", "bases")}
    return settings | {"method": method, "variables": learner.data.d}


def _word(value: Any) -> str:
    if value is None:
        return "auto"
    if isinstance(value, Mapping | list | tuple) or callable(value):
        return "given"
    return repr(value).strip("'")
