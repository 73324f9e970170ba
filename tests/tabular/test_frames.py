"""Any frame goes in and comes back as it was."""

import datetime as dt
import enum
import json
import pickle
import uuid
import warnings
from decimal import Decimal

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

from tests.support import close
from torchtt.tabular import TableDensity
from torchtt.tabular.frames import Container, FrameFormat, literals

QUICK = {"components": 1, "random_state": 0, "relations": False, "options": {"max_steps": 1, "max_rank": 2}}
START = pd.Timestamp("2024-03-01")


def hours(k):
    return pd.Series(START + pd.to_timedelta(k * 7, "h"))


def zoned(zone):
    return lambda k: hours(k).dt.tz_localize("UTC").dt.tz_convert(zone)


def objects(make):
    return lambda k: pd.Series([make(number) for number in k.tolist()], dtype=object)


def arrow(make, kind):
    return lambda k: pd.Series(pd.arrays.ArrowExtensionArray(pa.array([make(n) for n in k.tolist()], kind)))


def text(make, dtype="str"):
    return lambda k: objects(make)(k).astype(dtype)


# Each makes a column from whole numbers below 120.
COLUMNS = {
    **{name: lambda k, name=name: pd.Series(k).astype(name) for name in ("int8", "uint64", "UInt16", "Int64")},
    **{name: lambda k, name=name: pd.Series(k / 4).astype(name) for name in ("float16", "float32", "Float64")},
    "hashes": lambda k: pd.Series(k.astype("uint64") << np.uint64(57)),
    "complex": lambda k: pd.Series(k % 3 + 1j),
    "bool": lambda k: pd.Series(k % 2 == 0),
    "boolean": lambda k: pd.Series(k % 2 == 0, dtype="boolean"),
    "object text": text(lambda n: "abc"[n % 3], object),
    "python string": text(lambda n: "abc"[n % 3], "string[python]"),
    "arrow string": text(lambda n: "abc"[n % 3], "string[pyarrow]"),
    "ordered": lambda k: pd.Series(pd.Categorical.from_codes(k % 3, ["S", "M", "L", "unused"], ordered=True)),
    "integer categories": lambda k: pd.Series(k % 3).astype("int8").astype("category"),
    "date categories": lambda k: hours(k % 3).dt.tz_localize("Asia/Tokyo").astype("category"),
    "cut": lambda k: pd.Series(pd.cut(k, [-1, 10.5, 50, 200])),
    "interval": lambda k: pd.Series(pd.arrays.IntervalArray.from_arrays(k * 1.0, k + 2.5, closed="left")),
    "date interval": lambda k: pd.Series(pd.arrays.IntervalArray.from_arrays(hours(k % 4), hours(k % 4 + 1))),
    "month": lambda k: pd.Series(pd.Period("2020-01", "M") + k),
    "quarter": lambda k: pd.Series(pd.Period("2020Q1", "Q-MAR") + k % 4),
    "seconds": lambda k: hours(k).dt.as_unit("s"),
    "nanoseconds": lambda k: hours(k).dt.as_unit("ns"),
    "duration": lambda k: (hours(k) - START).dt.as_unit("ms"),
    "UTC": zoned("UTC"),
    "named zone": zoned("America/New_York"),
    "fixed offset": zoned(dt.timezone(dt.timedelta(hours=5, minutes=45))),
    "dateutil zone": zoned("dateutil/Europe/Berlin"),
    "dateutil offset": zoned(dateutil.tz.tzoffset("IST", 19_800)),
    "dateutil UTC": zoned(dateutil.tz.tzutc()),
    "zoned objects": lambda k: zoned("Europe/Oslo")(k).astype(object),
    "dates": objects(lambda n: dt.date(2024, 1, 1) + dt.timedelta(n)),
    "times": objects(lambda n: dt.time(n // 10, n % 10)),
    "decimals": objects(lambda n: Decimal(n) / 4),
    "tuples": objects(lambda n: (n % 3, "a")),
    "lists": objects(lambda n: [n % 3, 1]),
    "mixed": objects(lambda n: [7, "seven", dt.date(2007, 7, 7)][n % 3]),
    "bytes": objects(lambda n: bytes([200 + n % 3, 0])),
    "UUID": objects(lambda n: uuid.UUID(int=n % 3)),
    "sparse float": lambda k: pd.Series(pd.arrays.SparseArray(np.maximum(k - 60.5, 0), fill_value=0.0)),
    "sparse text": lambda k: pd.Series(pd.arrays.SparseArray(np.array(["a", "b"], object)[k % 2])),
    "sparse gaps": lambda k: pd.Series(pd.arrays.SparseArray(k / 2)),
    "sparse integer": lambda k: pd.Series(pd.arrays.SparseArray(k % 3)),
    "sparse boolean": lambda k: pd.Series(pd.arrays.SparseArray(k % 3 == 0)),
    "arrow int": arrow(int, pa.int16()),
    "arrow float": arrow(lambda n: n / 4, pa.float32()),
    "arrow bool": arrow(lambda n: n % 2 == 0, pa.bool_()),
    "arrow text": arrow(lambda n: "abc"[n % 3], pa.large_string()),
    "arrow binary": arrow(lambda n: bytes([n % 3]), pa.binary()),
    "arrow decimal": arrow(lambda n: Decimal(n * 8) / 100, pa.decimal128(3, 2)),
    "arrow dictionary": arrow(lambda n: "abc"[n % 3], pa.dictionary(pa.int8(), pa.string())),
    "arrow date": arrow(lambda n: dt.date(2024, 1, 1) + dt.timedelta(n), pa.date32()),
    "arrow time": arrow(lambda n: dt.time(n // 10, n % 10), pa.time32("s")),
    "arrow moment": arrow(lambda n: n * 3_600_000, pa.timestamp("ms", "+05:30")),
    "arrow duration": arrow(int, pa.duration("s")),
    "arrow list": arrow(lambda n: [n % 3], pa.list_(pa.int8())),
    "arrow struct": arrow(lambda n: {"a": n % 3}, pa.struct([("a", pa.int8())])),
    "integer text": text(str),
    "real text": text(lambda n: f"{n / 4 - 3:.2f}", object),
    "money text": text(lambda n: f"${n * 101.5:,.2f}"),
    "comma text": text(lambda n: f"{n / 4:.2f} €".replace(".", ",")),
    "postcodes": text(lambda n: f"0{n % 3}12"),
    "ISO day": text(lambda n: f"{START + pd.Timedelta(days=n):%Y-%m-%d}"),
    "ISO Z": text(lambda n: f"{START + pd.Timedelta(minutes=n):%Y-%m-%dT%H:%M:%S}.250Z"),
    "ISO offset": text(lambda n: f"{START + pd.Timedelta(hours=n):%Y-%m-%d %H:%M}-03:30"),
}
NAMES = {
    "two levels": pd.MultiIndex.from_product([["p"], [1, 2]], names=["group", "number"]),
    "tuples": pd.Index([("a", 1), "b"], tupleize_cols=False),
    "days": pd.date_range("2020-01-01", periods=2, tz="Europe/Oslo", name="day"),
    "dates": pd.Index([dt.date(2020, 1, 1), dt.date(2020, 1, 2)]),
    "periods": pd.period_range("2020-01", periods=2, freq="M"),
    "intervals": pd.interval_range(0, 2),
    "categories": pd.CategoricalIndex(["b", "a"], ordered=True),
    "a number and its text": pd.Index([1, "1"]),
    "booleans": pd.Index([True, False]),
    "gaps": pd.Index([None, 2.5], dtype=object),
    "range": pd.RangeIndex(2),
}


def with_gaps(values, gaps):
    """The column with gaps in its own dtype, or as it is if that dtype has no gap."""
    if getattr(values.dtype, "subtype", values.dtype) in (np.int8, np.uint64, np.int64, np.bool_):
        return values
    return pd.Series(values.array.take(np.where(gaps, -1, np.arange(len(values))), allow_fill=True), dtype=values.dtype)


def cells(values):
    return [None if pd.isna(value) is True else value for value in values.tolist()]


def saved_and_loaded(estimator, folder):
    estimator.save(folder / "model")
    return TableDensity.load(folder / "model")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from(sorted(COLUMNS)),
    names=st.sampled_from(sorted(NAMES)),
    rows=st.lists(st.tuples(st.integers(0, 119), st.booleans()), min_size=1, max_size=12),
)
def test_the_boundary_loses_nothing(kind, names, rows):
    numbers, gaps = map(np.array, zip(*rows, (119, False), strict=True))
    values = with_gaps(COLUMNS[kind](numbers), gaps)
    frame = pd.DataFrame({"a": values, "b": 1.5}).set_axis(NAMES[names], axis=1)
    learned = FrameFormat.learn([frame], Container(), {})
    stored = FrameFormat.from_json(json.loads(json.dumps(learned.to_json())))
    restored = stored.from_plain(stored.to_plain(frame))
    assert_index_equal(restored.columns, frame.columns, exact=True)
    assert cells(restored.iloc[:, 0]) == cells(values)


@pytest.fixture(scope="module")
def every_dtype(tmp_path_factory):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({kind: make(rng.integers(120, size=90)) for kind, make in COLUMNS.items()})
    gappy = pd.DataFrame({kind: with_gaps(values, rng.random(90) < 0.1) for kind, values in frame.items()})
    estimator = saved_and_loaded(TableDensity(**QUICK).fit(gappy), tmp_path_factory.mktemp("dtypes"))
    return gappy, estimator, estimator.sample(30), estimator.impute(gappy)


@pytest.mark.parametrize("kind", COLUMNS)
def test_every_dtype_comes_back_from_a_saved_estimator(every_dtype, kind):
    gappy, estimator, drawn, filled = every_dtype
    present = gappy[kind].notna()
    assert estimator.columns_.loc[kind, "type"] not in ("identifier", "empty")
    for result in (drawn[kind], filled[kind]):
        assert result.dtype == gappy[kind].dtype and result.notna().all()
        assert set(map(type, result.tolist())) <= set(map(type, gappy[kind][present].tolist()))
    assert cells(filled[kind][present]) == cells(gappy[kind][present])


def test_an_estimator_reads_its_own_samples_and_conditions(every_dtype):
    _, estimator, drawn, _ = every_dtype
    assert np.isfinite(estimator.score_samples(drawn)).all()
    kinds = ["cut", "month", "tuples", "bytes", "arrow decimal", "money text", "ISO offset", "dateutil zone"]
    given = {kind: drawn[kind].iloc[0] for kind in kinds}
    assert estimator.sample(1, given)[kinds].iloc[0].tolist() == list(given.values())
    bands = estimator.predict_proba(drawn[["int8"]], "cut").columns
    assert bands.tolist() == drawn["cut"].cat.categories.tolist()
    months = estimator.probability({"month": ("2020-01", pd.Period("2024-12"))})
    close(months, 0.5, 0.15)


@pytest.mark.parametrize("kind", ["two levels", "days", "a number and its text"])
def test_names_come_back_and_are_matched(kind, tmp_path):
    names = NAMES[kind]
    frame = pd.DataFrame(np.random.default_rng(0).normal([0, 50], size=(40, 2)), columns=names)
    estimator = TableDensity(column_types={names[1]: "real"}, **QUICK).fit(frame)
    loaded = saved_and_loaded(estimator, tmp_path)
    assert loaded.column_types == {names[1]: "real"}
    assert_index_equal(loaded.sample(2, {names[0]: 0.5}).columns, names, exact=True)
    close(loaded.score_samples(frame.iloc[:, ::-1]), estimator.score_samples(frame))
    predicted = loaded.predict(frame, names[1])
    assert predicted.name == names[1] and predicted.between(48, 52).all()


def polars_table():
    k = pl.Series(np.random.default_rng(0).integers(100, size=80))
    return pl.DataFrame(
        {
            "count": k.cast(pl.UInt8).scatter([0, 5], None),
            "real": (k / 3).cast(pl.Float32).scatter([1], float("nan")),
            "size": pl.Series([["S", "L", None][n % 3] for n in k], dtype=pl.Enum(["S", "M", "L"])),
            "colour": pl.Series([["red", None, "blue"][n % 3] for n in k], dtype=pl.Categorical),
            "day": k.cast(pl.Date).scatter([2], None),
            "clock": (k * 60 * 10**9).cast(pl.Time).scatter([2], None),
            "moment": (k * 10**9).cast(pl.Datetime("us", "Asia/Tokyo")).scatter([3], None),
            "price": pl.Series([None, *(Decimal(n) / 4 for n in k[1:])], dtype=pl.Decimal(6, 2)),
        }
    )


@pytest.mark.parametrize("convert", [pl.DataFrame.clone, pl.DataFrame.to_arrow], ids=["polars", "arrow"])
def test_other_libraries_are_matched_by_name_and_come_back(convert, tmp_path):
    source = polars_table()
    table, reversed_table = convert(source), convert(source[source.columns[::-1]])
    estimator = saved_and_loaded(TableDensity(**QUICK).fit(table), tmp_path)
    close(estimator.score_samples(reversed_table), estimator.score_samples(table))
    close(estimator.score_samples(source.to_pandas()), estimator.score_samples(table))
    close(estimator.score_samples(source.lazy()), estimator.score_samples(table))

    filled = estimator.impute(table)
    for result in (estimator.sample(5), filled, estimator.transform(reversed_table), estimator.explain(table).expected):
        assert type(result) is type(table) and result.schema == table.schema
        assert pl.DataFrame(result).fill_nan(None).null_count().sum_horizontal().item() == 0
    assert pl.DataFrame(filled)["price"][1:].equals(source["price"][1:])
    assert type(estimator.predict(table, "day")) is type(table["day"])
    assert pl.DataFrame(estimator.predict_proba(table, "size")).columns == ["S", "L"]
    with pytest.raises(ValueError, match="unknown column 'cost'"):
        estimator.score_samples(convert(source.rename({"price": "cost"})))


def plain_values(cells, declared=None):
    frame = pd.DataFrame({"c": cells})
    learned = FrameFormat.learn([frame], Container(), {"c": declared} if declared else {})
    return learned.to_plain(frame)["c"].dropna().tolist()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ([" 12", "-3", "", "NA", "1e3"], [12, -3, 1000]),
        (["1.234,50", "7,25"], [1234.5, 7.25]),
        (["12.5%", "3%"], [12.5, 3]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        ([1, "2", 3.5], [1, 2, 3.5]),
        (
            ["2024-01-01T12:00:00+01:00", "2024-07-01T12:00:00+02:00"],
            [pd.Timestamp("2024-01-01 11:00Z"), pd.Timestamp("2024-07-01 10:00Z")],
        ),
        (["2024-01-01 12:00 UTC"], [pd.Timestamp("2024-01-01 12:00Z")]),
    ],
)
def test_text_is_read_as_numbers_and_dates(written, meant):
    assert plain_values(written) == meant


@pytest.mark.parametrize(
    "codes",
    [
        ["01234", "50667"],
        ["+4930123", "+4940123"],
        ["1.1", "1.10"],
        ["192.168.100.200"],
        ["$1", "€1"],
        ["1", "5+"],
        ["1" * 20],
        ["2024-02-30", "2024-01-01"],
    ],
)
def test_codes_stay_text(codes):
    assert plain_values(codes) == codes


def test_declared_types_decide_how_text_and_numbers_are_read():
    assert plain_values(["12", "13"], "text") == plain_values(["12", "13"], "categorical") == ["12", "13"]
    serials = [45292, 45322.75, None]
    assert plain_values(serials, "datetime") == [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-01-31 18:00")]
    with pytest.raises(ValueError, match="must hold dates"):
        TableDensity(column_types={0: "datetime"}).fit(np.array([[1.7e9], [1.8e9]]))
    with pytest.warns(UserWarning, match="read as text, since 'many' is no number"):
        plain_values([*map(str, range(30)), "many"])


def test_declared_booleans_and_times_keep_their_spelling():
    frame = pd.DataFrame({"paid": ["yes", "no", None] * 10, "at": ["09:30:00", None, "17:00:00"] * 10})
    filled = TableDensity(column_types={"paid": "boolean", "at": "time"}, **QUICK).fit_transform(frame)
    assert set(filled["paid"]) == {"yes", "no"} and set(filled["at"]) == {"09:30:00", "17:00:00"}


def test_a_time_without_a_zone_is_on_the_columns_clock():
    frame = pd.DataFrame({"at": zoned("Asia/Tokyo")(np.arange(5))})
    learned = FrameFormat.learn([frame], Container(), {})
    low, high = learned.conditions({"at": ("2024-03-01 09:00", "2024-03-01 09:00Z")})["at"]
    assert (low, high) == (pd.Timestamp("2024-03-01 00:00Z"), pd.Timestamp("2024-03-01 09:00Z"))


def test_case_and_spaces_are_forgiven_where_that_is_unambiguous():
    estimator = TableDensity(**QUICK).fit(pd.DataFrame({"unit": ["Volt"] * 20 + ["mW"] * 10 + ["MW"] * 30}))

    def scores(*units):
        return estimator.score_samples(pd.DataFrame({"unit": units}))

    with pytest.warns(UserWarning, match="read 'VOLT ' as 'Volt', ' mW' as 'mW'"):
        forgiven = scores("VOLT ", " mW")
    with pytest.warns(UserWarning, match="letter case"):
        assert estimator.sample(1, {"unit": "volt"})["unit"].item() == "Volt"
    with warnings.catch_warnings(action="error"):
        close(forgiven, scores("Volt", "mW"))
        close(scores("mw"), scores("never seen"))


def test_later_chunks_can_change_how_a_column_is_read():
    first = pd.DataFrame({"rooms": ["1", "2"] * 15, "late": None, "band": pd.Categorical([(1, 2)] * 30)})
    second = pd.DataFrame({"rooms": "5+", "late": ["2.5", "3.5"] * 15, "band": pd.Categorical([(3, 4)] * 30)})
    estimator = TableDensity(**QUICK).fit_chunks(lambda: [first, second])
    assert estimator.columns_["type"].tolist() == ["categorical", "real", "categorical"]
    drawn = estimator.sample(200)
    assert set(drawn["rooms"]) == {"1", "2", "5+"} and set(drawn["band"]) == {(1, 2), (3, 4)}
    assert set(drawn["late"]) == {"2.5", "3.5"}


def test_gaps_are_filled_in_the_dtype_that_is_given():
    frame = pd.DataFrame({"city": ["Oslo", "Lima"] * 20, "size": [1.5, 2.5] * 20})
    estimator = TableDensity(components=1, random_state=0).fit(frame)
    asked = pd.DataFrame({"city": pd.Categorical(["Oslo", None]), "size": pd.array([None, "2.5"], "string")})
    filled = estimator.impute(asked, "median")
    assert filled["city"].cat.categories.tolist() == filled["city"].tolist() == ["Oslo", "Lima"]
    assert_series_equal(filled["size"], pd.Series(["1.5", "2.5"], dtype="string", name="size"))


def test_an_identifier_is_not_stored(tmp_path):
    secrets = [f"secret-{k}" for k in range(30)]
    frame = pd.DataFrame({"a": pd.Categorical(secrets), "b": [(secret,) for secret in secrets], "x": range(30)})
    frame["c"] = [uuid.UUID(int=k) for k in range(30)]
    drawn = saved_and_loaded(TableDensity(**QUICK).fit(frame), tmp_path).sample(4)
    assert b"secret" not in (tmp_path / "model").read_bytes()
    assert drawn["a"].dtype == "category" and drawn["c"].is_unique and isinstance(drawn["c"][0], uuid.UUID)


class Suit(enum.Enum):
    HEARTS = 1
    SPADES = 2


def test_objects_of_an_unknown_class_are_pickled_but_saved_as_text():
    estimator = TableDensity(**QUICK).fit(pd.DataFrame({"suit": list(Suit) * 5}))
    assert_frame_equal(pickle.loads(pickle.dumps(estimator)).sample(9), estimator.sample(9))
    assert set(estimator.sample(50)["suit"]) == set(Suit)
    with pytest.warns(UserWarning, match="class Suit.*pickle"):
        assert literals.to_json(Suit.HEARTS) == "Suit.HEARTS"
