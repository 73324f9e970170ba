import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from torchtt.files import TableError
from torchtt.tabular import read_table, write_table

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "'=quoted"]
TABLE = pd.DataFrame(
    {
        "=name": [*FORMULAS, None],
        "x": [-0.1 - 0.2, 1e-300, np.inf, 1.234, 2.0, None],
        "flag": pd.array([True, False, True, True, False, None]),
        "when": np.array(["2024-01-02T03:04:05.5"] * 5 + ["NaT"], "datetime64[us]"),
        "lasts": np.array([90_000_000] * 5 + ["NaT"], "timedelta64[us]"),
        "zip": ["007", "12", "13", "14", "15", None],
    }
)
TABLE["zoned"] = TABLE["when"].dt.tz_localize("UTC")


@pytest.mark.parametrize("name", ["t.csv", "t.TSV", "t.csv.gz", "t.gz", "t.parquet", "t.xlsx"])
def test_our_output_reads_back(tmp_path, name):
    write_table(iter([TABLE[:2], TABLE[2:]]), tmp_path / name)
    assert_frame_equal(read_table(tmp_path / name), TABLE, check_exact=True)


WORDS = st.text("xé =+-@'\",;|\t\n#", max_size=5).map(lambda text: (text + "x").strip())
COLUMNS = [st.floats(allow_nan=False), st.integers(-(2**62), 2**62), st.integers(0, 1), st.booleans(), WORDS]


@st.composite
def tables(draw):
    names = draw(st.lists(WORDS | st.sampled_from(["0", "1", "2020", "NA"]), min_size=1, max_size=3, unique=True))
    rows = draw(st.integers(1, 4))
    cells = [draw(st.lists(draw(st.sampled_from(COLUMNS)), min_size=rows, max_size=rows)) for _ in names]
    return pd.DataFrame(dict(zip(names, cells, strict=True)))


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(table=tables(), name=st.sampled_from(["t.csv", "t.tsv"]))
def test_any_small_table_reads_back(tmp_path_factory, table, name):
    path = tmp_path_factory.getbasetemp() / name
    write_table(table, path)
    assert_frame_equal(read_table(path), table, check_exact=True)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_numbered_columns_above_an_empty_row_read_back(tmp_path, name):
    table = pd.DataFrame({"0": [None, 0.5], "1": [None, 1.5]})
    write_table(table, tmp_path / name)
    assert_frame_equal(read_table(tmp_path / name), table)


def test_no_formula_reaches_a_spreadsheet(tmp_path, capsys):
    table = pd.DataFrame({"=name": pd.Categorical(FORMULAS), "x": -1.5})
    write_table(table)
    rows = list(csv.reader(capsys.readouterr().out.splitlines()))
    assert rows == [["'=name", "x"], *(["'" + formula, "-1.5"] for formula in FORMULAS)]
    write_table(table, tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"]] == [(t, "s") for t in ["=name", *FORMULAS]]
    assert sheet["B2"].value == -1.5


def test_a_carriage_return_starts_no_row(capsys):
    write_table(pd.DataFrame({"a": ["x\r=1"], "b": [1]}))
    assert capsys.readouterr().out == 'a,b\n"x\n=1",1\n'


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet", "t.xlsx"])
def test_a_failed_write_leaves_the_earlier_file(saved, name):
    path = saved("earlier", name)
    with pytest.raises(TableError, match="same columns"):
        write_table([TABLE, TABLE[["x"]]], path)
    assert path.read_text() == "earlier"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        (TABLE, "t.json", "end its name"),
        ([], "t.csv", "no frame"),
        (TABLE[["x", "x"]], "t.csv", "distinct names"),
        (pd.DataFrame({"a": [1, "x"]}), "t.parquet", "one type"),
        (pd.DataFrame({"a": ["\x01"]}), "t.xlsx", "control characters"),
        (pd.DataFrame({"a": np.zeros(2**20)}), "t.xlsx", "1,048,576 rows"),
    ],
)
def test_refusals(tmp_path, table, name, message):
    with pytest.raises(TableError, match=message):
        write_table(table, tmp_path / name)
    assert not list(tmp_path.iterdir())
