"""New values into a column's gaps, without changing its other cells."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandas.api import types

from torchtt.tabular.frames.backing import CAST_ERRORS, unwrap, wrap


def fill_gaps(values: pd.Series, gaps: np.ndarray, new: pd.Series) -> pd.Series:
    """A copy with one new value in each gap, from the top down.

    It keeps the column's dtype where that can hold the new values, and else takes theirs.
    """
    cells, new = unwrap(values), unwrap(new)
    try:
        filled = _in_own_dtype(cells, gaps, new)
    except CAST_ERRORS:
        filled = cells.astype(object)
        filled.iloc[gaps] = new.astype(object).array
        return filled.astype(new.dtype) if gaps.all() else filled.infer_objects()
    return wrap(filled, values.dtype)


def _in_own_dtype(cells: pd.Series, gaps: np.ndarray, new: pd.Series) -> pd.Series:
    filled = cells.copy()
    if isinstance(cells.dtype, pd.CategoricalDtype):
        new = new.astype(object)
        added = [label for label in new.dropna().unique() if label not in cells.cat.categories]
        filled = filled.cat.add_categories(added) if added else filled
    elif cells.dtype.kind == new.dtype.kind == "f":
        new = new.astype(cells.dtype)
    elif cells.dtype.kind == new.dtype.kind and cells.dtype.kind in "mM":
        new = new.dt.as_unit(cells.dt.unit)
    elif types.is_string_dtype(cells.dropna()) and not gaps.all():
        new = new.astype(object).map(str, na_action="ignore")
    filled.iloc[gaps] = new.array
    return filled
