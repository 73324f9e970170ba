"""How far a model's samples can be trusted."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torchtt.tabular.model import TableModel
from torchtt.tabular.training import Training


def make_report(
    model: TableModel,
    rows: pd.DataFrame,
    training_rows: pd.DataFrame | None,
    recipe: Training,
    rng: np.random.Generator,
) -> Any:
    """Judge the model's samples against real rows."""
    raise NotImplementedError("the report is not built yet")
