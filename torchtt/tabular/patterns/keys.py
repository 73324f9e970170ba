"""Running keys: integers that name their rows and measure nothing."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

# A quantity that should repeat this often never fails to by chance.
_EXPECTED_REPEATS = 12
_KEY_NAME = re.compile(r"(?i:(^|[\W_])(id|key|index|idx|no|nr|number|pk|row)$|^unnamed: 0$)|[a-z]I[Dd]$")


def never_repeats(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether sorted integers are all distinct, although they lie so close that a quantity would have repeated."""
    if counts.max() > 1 or len(values) <= 20:
        return False
    gaps = np.diff(values).astype(float)
    # Among random values with the mean gap g, one in 2g repeats another. The median gap is about 0.7 g.
    return bool(len(values) * 0.7 / (2 * np.median(gaps)) >= _EXPECTED_REPEATS or (gaps == 1).all())


def is_named_like_a_key(name: Any) -> bool:
    """Whether a column's name ends like "id", "order_no" or "CustomerID"."""
    return bool(_KEY_NAME.search(str(name)))
