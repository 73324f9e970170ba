from datetime import date
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchtt.files import TableError, TableWarning
from torchtt.tabular import read_table, write_table


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_with_a_title_and_a_margin(tmp_path):
    rows = [["Sales"], [], [None, "day", "n", "zip"], [None, date(2024, 1, 2), 1.5, "007"], [], [None, None, "?", 12]]
    frame = read_table(workbook(tmp_path / "book.xlsx", data=rows))
    assert frame.iloc[0].to_dict() == {"day": pd.Timestamp("2024-01-02"), "n": 1.5, "zip": "007"}
    assert frame.iloc[1].dropna().to_dict() == {"zip": "12"}


def test_choosing_a_sheet(tmp_path):
    first, second = [["a", "b"], [1, 2]], [["c", "d"], [3, 4]]
    path = workbook(tmp_path / "book.xlsx", first=first, second=second)
    with pytest.raises(TableError, match="option sheet.*'first', 'second'"):
        read_table(path)
    with pytest.raises(TableError, match="no sheet 'third'"):
        read_table(path, sheet="third")
    assert list(read_table(path, sheet="second")) == list(read_table(path, sheet=2)) == ["c", "d"]
    with pytest.warns(TableWarning, match="'data' was read"):
        assert list(read_table(workbook(path, cover=[["Read me"]], data=first))) == ["a", "b"]


def test_a_formula_without_its_result_is_not_a_gap(tmp_path):
    with pytest.raises(TableError, match="Cell B2 holds a formula"):
        read_table(workbook(tmp_path / "book.xlsx", data=[["a", "b"], [1, "=A2*2"]]))


def test_parquet_types_index_and_options(tmp_path):
    frame = pd.DataFrame({"price": [Decimal("1.10")], "day": [date(2024, 1, 2)], "zip": [7], "n": [-999]})
    frame.set_axis(pd.Index(["k"], name="key")).to_parquet(path := tmp_path / "table")
    row = read_table(path, text_columns=["zip"], missing=["-999"]).iloc[0]
    assert row.dropna().to_dict() == {"price": 1.1, "day": pd.Timestamp("2024-01-02"), "zip": "7", "key": "k"}


def test_npy_vectors_and_records(tmp_path):
    np.save(path := tmp_path / "array.npy", np.array([1, 2]))
    assert read_table(path, columns=["n"]).to_dict("list") == {"n": [1, 2]}
    np.save(path, np.array([(1.5, b"a")], dtype=[("x", "f4"), ("kind", "S1")]))
    assert read_table(path).to_dict("list") == {"x": [1.5], "kind": ["a"]}


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.array([{}]), "Python objects"), (np.zeros((2, 2, 2)), "shape"), (np.zeros(2, complex), "complex")],
)
def test_arrays_that_are_not_tables(tmp_path, array, message):
    np.save(path := tmp_path / "array.npy", array)
    with pytest.raises(TableError, match=message):
        read_table(path)


@pytest.mark.parametrize("name", ["cut.npy", "cut.parquet", "cut.xlsx"])
def test_a_file_cut_short(tmp_path, name):
    path, frame = tmp_path / name, pd.DataFrame({"x": np.arange(50.0)})
    np.save(path, frame) if name.endswith("npy") else write_table(frame, path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(TableError, match="damaged"):
        read_table(path)
