"""From a table, whole or in pieces, to its schema and a fitted model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtt.density import Density
from torchtt.learn.fit import fit_l2, fit_likelihood
from torchtt.tabular.columns import Numbers
from torchtt.tabular.inference import infer_columns
from torchtt.tabular.model import TableModel
from torchtt.tabular.schema import Schema

Chunks = Callable[[], Iterable[pd.DataFrame]]
_MOST_REPEATS = 5
_FEWEST_ROWS_FOR_A_MIXTURE = 500
_COMPONENTS = 4
_KNOT_ROWS = 100_000


@dataclass
class Training:
    method: str
    components: int | None
    column_types: Mapping[Any, str]
    seed: int
    options: Mapping[str, Any]
    relations: Any = True

    def _schema(self, frames: Iterable[pd.DataFrame]) -> Schema:
        if self.method not in ("em", "gradient", "l2"):
            raise ValueError(f'method must be "em", "gradient" or "l2", got {self.method!r}')
        schema = Schema(*infer_columns(frames, self.column_types, atoms=self.method != "l2"))
        if schema.rows < 2:
            raise ValueError(f"the table has {schema.rows} sample(s) of weight above zero; a fit needs at least 2 rows")
        return schema

    def on_frame(self, frame: pd.DataFrame, weights: Any) -> TableModel:
        if weights is not None:
            weights = np.asarray(weights, dtype=float)
            if weights.shape != (len(frame),) or not (np.isfinite(weights) & (weights >= 0)).all():
                raise ValueError(f"sample_weight must be {len(frame)} finite numbers, one a row and none negative")
            # Small whole weights mean repeats, as everywhere in scikit-learn.
            repeats = not (weights % 1).any() and weights.mean() <= _MOST_REPEATS
            frame = frame.take(np.repeat(np.arange(len(frame)), weights.astype(int) if repeats else weights > 0))
            weights = None if repeats else weights[weights > 0]
        schema = self._schema([frame])
        x = schema.encode(frame)[0]
        # In sorted order, the result does not depend on the order of the rows.
        order = np.lexsort(x.T)
        x = schema.training_rows(x[order], np.random.default_rng(self.seed))
        return TableModel(schema, self._fit(schema, x, x, None if weights is None else weights[order]))

    def on_chunks(self, chunks: Chunks) -> TableModel:
        schema = self._schema(chunks())
        batches = _Batches(chunks, schema, self.seed)
        sample = np.empty((0, len(schema.columns)))
        if any(isinstance(column, Numbers) and column.atoms for column in schema):
            sample = np.concatenate([x[:: 1 + schema.rows // _KNOT_ROWS].copy() for x in batches])
        return TableModel(schema, self._fit(schema, batches, sample, None))

    def _fit(self, schema: Schema, x: Any, sample: np.ndarray, weights: Any) -> Density:
        bases: list[Any] = [column.basis(values) for column, values in zip(schema, sample.T, strict=True)]
        arguments = {"weights": weights, "seed": self.seed, "distributed": False, **self.options}
        if self.method == "l2":
            if self.components not in (None, 1):
                raise ValueError("the L2 fit has one component; leave components out, or fit by likelihood")
            return fit_l2(x, bases, **arguments)
        components = self.components
        if components is None:
            components = _COMPONENTS if schema.rows >= _FEWEST_ROWS_FOR_A_MIXTURE and len(bases) > 1 else 1
        return fit_likelihood(x, bases, method=self.method, components=components, **arguments)


@dataclass
class _Batches:
    chunks: Chunks
    schema: Schema
    seed: int

    def __iter__(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(self.seed)
        return (self.schema.training_rows(self.schema.encode(frame)[0], rng) for frame in self.chunks())
