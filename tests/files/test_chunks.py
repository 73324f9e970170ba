import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

from torchtt.files import TableError, arrays
from torchtt.tabular import read_chunks, read_table


def check_chunks(path, expected, rows):
    chunks = list(read_chunks(path, rows))
    assert len(chunks) == -(-len(expected) // rows)
    for index, chunk in enumerate(chunks):
        assert_frame_equal(chunk, expected.iloc[index * rows : (index + 1) * rows], check_exact=True)
    assert_frame_equal(read_table(path), expected, check_exact=True)


@pytest.mark.parametrize("rows", [7, 30, 1000])
def test_the_last_row_decides_the_type_of_every_chunk(saved, small_blocks, rows):
    path = saved("real,gap,code,note,flag,day\n" + "0,1,10,,true,01/02/2024\n" * 59 + "0.5,,07,late,,13/02/2024\n")
    expected = pd.DataFrame(
        {
            "real": [0] * 59 + [0.5],
            "gap": [1] * 59 + [np.nan],
            "code": ["10"] * 59 + ["07"],
            "note": [None] * 59 + ["late"],
            "flag": pd.array([True] * 59 + [None]),
            "day": np.array(["2024-02-01"] * 59 + ["2024-02-13"], "datetime64[us]"),
        }
    )
    check_chunks(path, expected, rows)


def test_cells_may_run_over_the_ends_of_blocks(tmp_path, small_blocks):
    rng = np.random.default_rng(0)
    notes = ['a, "b"' + "\nmore" * count for count in rng.integers(0, 9, 80)]
    expected = pd.DataFrame({"x": rng.normal(size=80), "note": notes})
    expected.to_csv(path := tmp_path / "notes.csv.gz", index=False)
    check_chunks(path, expected, 9)


@pytest.mark.parametrize(("line", "message"), [("1.5\n", "has 1 cells"), ("oops,x\n", "'oops' is not")])
def test_early_chunks_come_before_a_late_fault_is_seen(saved, small_blocks, line, message):
    path = saved("a,b\n" + '1.5,"x\ny"\n\n' * 150 + line + "1.5,x\n")
    chunks = read_chunks(path, 10)
    assert next(chunks)["a"].tolist() == [1.5] * 10
    with pytest.raises(TableError, match=f"Line 452:? {message}"):
        list(chunks)
    assert len(read_table(path, drop_lines=[452])) == 151


def test_parquet_with_a_late_gap_and_a_late_category(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 4)
    parts = [
        pa.table({"n": numbers, "kind": pa.array(kinds).dictionary_encode()})
        for numbers, kinds in [([1, 2, 3], list("aab")), ([4, None], list("ca"))]
    ]
    with pq.ParquetWriter(path := tmp_path / "parts.parquet", parts[0].schema) as writer:
        for part in parts:
            writer.write_table(part)
    check_chunks(path, pd.DataFrame({"n": pd.array([1, 2, 3, 4, None]), "kind": pd.Categorical(list("aabca"))}), 2)


def test_npy(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 8)
    values = np.arange(30.0).reshape(10, 3)
    np.save(path := tmp_path / "values.npy", np.asfortranarray(values.astype(">f8")))
    check_chunks(path, pd.DataFrame(values, columns=list("012")), 4)


def test_no_rows_give_one_empty_chunk(saved):
    assert [chunk.shape for chunk in read_chunks(saved("a,b\n"))] == [(0, 2)]


def test_a_bad_size_is_refused_at_once(saved):
    with pytest.raises(TableError, match="rows must"):
        read_chunks(saved("a\n1\n"), 0)
