"""Arrays and the tables of other libraries as pandas frames, and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.utils.validation import check_array


@dataclass(frozen=True)
class Container:
    """The kind of object that holds a table.

    Attributes:
        library: "numpy", "pandas", or narwhals' name of another library, such as "polars" or "pyarrow".
        schema: The Arrow fields of another library's table. They tell apart such types as polars' Enum and Categorical.
    """

    library: str = "pandas"
    schema: pa.Schema | None = None

    @property
    def has_names(self) -> bool:
        """Whether columns are known by their names, and not by their positions."""
        return self.library != "numpy"

    def table(self, frame: pd.DataFrame) -> Any:
        """A frame with the table's own columns, as this kind of object."""
        if self.library == "numpy":
            return frame.to_numpy()
        if self.library == "pandas":
            return frame
        return self._foreign(frame).to_native()

    def answers(self, frame: pd.DataFrame) -> Any:
        """A frame of answers as this kind of object. Its names matter, so the answers to an array stay a frame."""
        if self.library in ("numpy", "pandas"):
            return frame
        return self._foreign(frame).to_native()

    def column(self, values: pd.Series) -> Any:
        """One column as this library's series."""
        if self.library == "numpy":
            return values.to_numpy()
        if self.library == "pandas":
            return values
        frame = self._foreign(values.to_frame())
        return frame.get_column(frame.columns[0]).to_native()

    def _foreign(self, frame: pd.DataFrame) -> nw.DataFrame[Any]:
        arrays = [pa.array(values, from_pandas=True) for _, values in frame.items()]
        fields = [self._field(str(name), array) for name, array in zip(frame.columns, arrays, strict=True)]
        table = pa.Table.from_arrays(arrays, schema=pa.schema(fields))
        try:
            return nw.from_arrow(table, backend=self.library)  # type: ignore[arg-type]
        except ImportError:
            raise ImportError(f"this estimator was fitted to a {self.library} table; install {self.library}") from None

    def _field(self, name: str, array: pa.Array) -> pa.Field:
        """The table's own field, with its metadata, if the values are still of its type."""
        for field in self.schema or ():
            if field.name == name and field.type == array.type:
                return field.with_nullable(field.nullable or array.null_count > 0)
        return pa.field(name, array.type)


def open_table(table: Any) -> tuple[pd.DataFrame, Container]:
    """Any table as a pandas frame with the same names and types, and the container that it came in.

    Args:
        table: A pandas frame, a table that narwhals knows or that offers an Arrow stream, an array, or a list of rows.

    Raises:
        ValueError: If the table has no columns, or two with one name.
    """
    if isinstance(table, pd.DataFrame):
        _check_names(table.columns)
        return table, Container("pandas")
    if isinstance(table, pa.RecordBatch | pa.RecordBatchReader):
        table = pa.table(table)
    if isinstance(table, pa.Table):
        _check_names(pd.Index(table.column_names))
    foreign = nw.from_native(table, pass_through=True)
    if isinstance(foreign, nw.LazyFrame):
        foreign = foreign.collect()
    if isinstance(foreign, nw.DataFrame):
        return _open_foreign(foreign)
    if isinstance(table, list):
        table = np.array(table, dtype=object)
    rows = check_array(table, dtype=None, ensure_all_finite=False)
    return pd.DataFrame(rows).infer_objects(), Container("numpy")


def _open_foreign(table: nw.DataFrame[Any]) -> tuple[pd.DataFrame, Container]:
    _check_names(pd.Index(table.columns))
    for name, dtype in table.schema.items():
        if dtype in (nw.Object, nw.Int128, nw.UInt128):
            raise ValueError(f"Arrow has no type for the column {name!r} of {dtype}; cast it to text or Int64")
    arrow = table.to_arrow().replace_schema_metadata()
    frame = pd.DataFrame({name: pd.arrays.ArrowExtensionArray(arrow[name]) for name in arrow.column_names})
    return frame, Container(str(table.implementation), arrow.schema)


def _check_names(names: pd.Index) -> None:
    if names.has_duplicates or not len(names):
        raise ValueError(f"a table needs columns with distinct names, but has {list(names)[:30]}; rename them")
