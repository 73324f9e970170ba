"""Categories that differ from known ones only in letter case or outer spaces."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pandas as pd

_MOST_EXAMPLES = 3


def match_spellings(values: pd.Series, known: Sequence[Any]) -> pd.Series:
    """Replace each unknown category by the known one that it resembles, with a warning, if there is just one."""
    if values.dtype.kind != "O":
        return values
    exact = set(known)
    unknown = [label for label in values.dropna().unique() if isinstance(label, str) and label not in exact]
    if not unknown:
        return values
    by_trimmed, by_folded = defaultdict(list), defaultdict(list)
    for label in known:
        by_trimmed[str(label).strip()].append(label)
        by_folded[str(label).strip().casefold()].append(label)

    matches = {}
    for label in unknown:
        # Case may tell two known categories apart, as in "mW" and "MW"; then spaces alone can still be forgiven.
        candidates = by_trimmed[label.strip()] or by_folded[label.strip().casefold()]
        if len(candidates) == 1 and str(candidates[0]) != label:
            matches[label] = candidates[0]
    if not matches:
        return values
    examples = ", ".join(f"{label!r} as {match!r}" for label, match in list(matches.items())[:_MOST_EXAMPLES])
    warnings.warn(
        f"the column {values.name!r} has categories that differ from known ones only in letter case or outer spaces; "
        f"read {examples}",
        stacklevel=2,
    )
    return values.astype(object).map(lambda label: matches.get(label, label))
