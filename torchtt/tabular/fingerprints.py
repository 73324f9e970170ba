"""Recognising the training table from a few hashes, without keeping its rows.

References:
    Broder (1997), On the resemblance and containment of documents.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchtt.tabular.columns import Unmodelled
from torchtt.tabular.schema import Schema

_KEPT = 32


def _hashes(schema: Schema, cells: np.ndarray) -> np.ndarray:
    """The sorted distinct hashes of the rows, short enough for JSON. Single precision survives a text file."""
    modelled = [not isinstance(column, Unmodelled) for column in schema]
    with np.errstate(over="ignore"):
        rows = pd.DataFrame(np.nan_to_num(cells[:, modelled], nan=-0.123).astype(np.float32))
    if not rows.size:
        return np.empty(0, dtype=np.uint64)
    return np.unique(pd.util.hash_pandas_object(rows, index=False).to_numpy() >> 16)


def smallest_hashes(schema: Schema, cells: np.ndarray) -> list[int]:
    """The smallest hashes of a table's rows, which are a random sample of them."""
    return _hashes(schema, cells)[:_KEPT].tolist()


def has_training_rows(schema: Schema, cells: np.ndarray, fingerprints: Sequence[int]) -> bool:
    """Whether a good part of some rows are among those whose smallest hashes were kept."""
    if not fingerprints:
        return False
    hashes = _hashes(schema, cells)
    comparable = hashes[hashes <= max(fingerprints)]
    return bool(np.isin(comparable, np.array(fingerprints, dtype=np.uint64)).sum() > 0.1 * len(comparable))
