"""The codec for numbers that are held as text. Results are spelled as the column was."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchtt.files.parsers import UNITS, parse_numbers, plain_numbers
from torchtt.learn.data import MAX_CATEGORIES
from torchtt.tabular.frames.codecs import Codec, is_text
from torchtt.tabular.frames.text import look_like, without_gap_markers

_PLAIN_NUMBER = r"-?(?:(?:0|[1-9]\d{0,17})(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
"""A leading zero, a leading plus or more digits than 64 bits hold mark a code, such as a postcode."""
_MOST_SECTION_NUMBERS = 100
_EXACT_IN_A_FLOAT = 2**53


@dataclass
class NumberText(Codec):
    """Numbers such as "12", "3.50", "1.234,5" or "$1,200".

    Attributes:
        dtype: The column's dtype.
        comma: Whether the decimal mark is a comma.
        decimals: The number of decimals, if every cell has the same.
        group: The mark between thousands, if there is one.
        prefix: A unit before the digits.
        suffix: A unit after them.
    """

    dtype: Any
    comma: bool = False
    decimals: int | None = None
    group: str = ""
    prefix: str = ""
    suffix: str = ""

    @classmethod
    def of(cls, values: pd.Series) -> NumberText | None:
        """The codec of a column of text, or None unless all of it is numbers in one spelling."""
        if not look_like(values, "number"):
            return None
        cells = without_gap_markers(values).dropna().drop_duplicates()
        if cells.empty:
            return None
        if cells.str.fullmatch(_PLAIN_NUMBER).all():
            codec = cls(values.dtype, decimals=_shared_decimals(cells, "."))
            return None if codec._are_codes(cells) else codec
        for comma in (False, True):
            codec = cls._spelled_like(cells, comma, values.dtype)
            if codec.covers(cells):
                return codec
        return None

    def _are_codes(self, cells: pd.Series) -> bool:
        """Whether distinct cells of plain digits name things, and do not measure them."""
        if len(cells) <= _MOST_SECTION_NUMBERS:
            # "1.1" beside "1.10" are two sections or versions.
            return bool(self._numbers(cells[cells.str.contains(r"\..*[1-9]")]).duplicated().any())
        # No measurement takes every whole number of so long a range, but a key does.
        is_long_run = len(cells) > MAX_CATEGORIES and self.decimals == 0
        return is_long_run and np.ptp(self._numbers(cells)) + 1 == len(cells)

    @classmethod
    def _spelled_like(cls, cells: pd.Series, comma: bool, dtype: Any) -> NumberText:
        mark, other_mark = (",", ".") if comma else (".", ",")
        longest = cells.iloc[int(cells.str.len().argmax())]
        prefix = re.search(rf"^-?([{UNITS}] ?)", longest)
        suffix = re.search(rf" ?[{UNITS}]$", longest)
        groups = cells.str.extract(rf"\d([{other_mark} '’])\d{{3}}")[0].dropna()
        return cls(
            dtype,
            comma,
            _shared_decimals(cells, mark),
            group="".join(groups.head(1)),
            prefix=prefix[1] if prefix else "",
            suffix=suffix[0] if suffix else "",
        )

    def covers(self, values: pd.Series) -> bool:
        cells = without_gap_markers(values).dropna()
        if not (self.comma or self.group or self.prefix or self.suffix):
            return bool(cells.str.fullmatch(_PLAIN_NUMBER).all())
        # Anything but plain digits counts as a number only if it can be written again to the letter.
        numbers = self._numbers(cells)
        return bool(numbers.notna().all()) and [self._spell(number) for number in numbers] == cells.tolist()

    def to_plain(self, values: pd.Series) -> pd.Series:
        if values.dtype.kind != "O":
            return values
        if not is_text(values):
            values = values.astype(object).map(self._spell_if_number, na_action="ignore")
        cells = without_gap_markers(values)
        numbers = self._numbers(cells)
        misfits = cells.notna() & numbers.isna()
        if misfits.any():
            raise ValueError(
                f"the column {values.name!r} must hold finite numbers, but has {cells[misfits].iloc[0]!r}; "
                "correct it, mark it as missing, or change the column's type"
            )
        return numbers

    def _numbers(self, cells: pd.Series) -> pd.Series:
        text = pa.array(cells, pa.string(), from_pandas=True)
        numbers = parse_numbers(text, self.comma).to_pandas()
        if numbers.abs().max() >= _EXACT_IN_A_FLOAT and cells.dropna().str.fullmatch(r"-?\d{1,18}").all():
            numbers = plain_numbers(text, self.comma).cast("i8").to_pandas(types_mapper=lambda _: pd.Int64Dtype())
        return numbers.set_axis(cells.index).rename(cells.name)

    def from_plain(self, values: pd.Series) -> pd.Series:
        return values.astype(object).map(self._spell, na_action="ignore").astype(self.dtype)

    def _spell_if_number(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        return str(value).replace(".", ",") if self.comma else str(value)

    def _spell(self, number: float) -> str:
        if self.decimals:
            digits = f"{abs(number):,.{self.decimals}f}"
        elif self.decimals == 0 or (number % 1 == 0 and abs(number) < _EXACT_IN_A_FLOAT):
            digits = f"{abs(round(number)):,}"
        else:
            digits = f"{abs(number):,}"
        digits = digits.translate({ord(","): self.group, ord("."): "," if self.comma else "."})
        sign = "-" if number < 0 else ""
        return f"{sign}{self.prefix}{digits}{self.suffix}"


def _shared_decimals(cells: pd.Series, mark: str) -> int | None:
    counts = cells.str.extract(rf"[{mark}](\d+)")[0].str.len().fillna(0)
    if counts.nunique() > 1 or cells.str.contains("[eE]").any():
        return None
    return int(counts.iloc[0])
