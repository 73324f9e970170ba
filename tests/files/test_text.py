import bz2
import gzip
import lzma
import os
import threading
import unicodedata

import numpy as np
import pandas as pd
import pytest
from pandas import Timestamp
from pandas.testing import assert_frame_equal

from torchtt.files import MAX_COLUMNS, TableError, TableWarning
from torchtt.tabular import read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "city,age,size,member,zip\nKöln,34,1.5,true,01234\nNîmes,51,,false,50667\nOslo,28,-2.25,true,00501\n"
EXPECTED = pd.DataFrame(
    {
        "city": ["Köln", "Nîmes", "Oslo"],
        "age": [34, 51, 28],
        "size": [1.5, np.nan, -2.25],
        "member": [True, False, True],
        "zip": ["01234", "50667", "00501"],
    }
)
BODY = CLEAN.split("\n", 1)[1]
SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode("utf-16")) for module in (gzip, bz2, lzma)},
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("Oslo,", '"Oslo" , ').replace(",false", ', "false"'),
    "all quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"\n',
    "question mark": CLEAN.replace(",,", ", ?,"),
    "spreadsheet error": CLEAN.replace(",,", ",#DIV/0!,"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n  \n,,,,\n"),
    "title": "Members, by city\n" + CLEAN,
    "padded title": "Members,,,,\nExported,2024-01-31,,,\n,,,,\n" + CLEAN,
    "last separator": CLEAN.replace("\n", ",\n"),
    "last separator in rows": CLEAN.replace("\n", ",\n").replace("zip,", "zip"),
    "comment": "# members, 2024\n" + CLEAN,
    "accounting": CLEAN.replace("-2.25", "($2.25)"),
    "typographic minus": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_clean_table(saved, content):
    assert_frame_equal(read_table(saved(content)), EXPECTED)


@pytest.mark.parametrize("title", ["", "|1x3 A title\n", "# made by a, b\n", "Members,,,,\n\n"])
def test_without_a_header_columns_are_numbered(saved, title):
    assert_frame_equal(read_table(saved(title + BODY)), EXPECTED.set_axis(list("01234"), axis=1))


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["São Paulo", "Köln", "€ à l’été"]),
        ("cp1250", ["Łódź", "Kraków", "Gdańsk"]),
        ("cp1250", ["Dvořák", "Plzeň", "České Budějovice"]),
        ("cp1254", ["İstanbul", "Muğla", "Çorum"]),
        ("cp1251", ["Москва", "Казань", "Самара"]),
        ("cp932", ["東京", "名古屋", "さいたま"]),
    ],
)
def test_a_code_page_is_guessed_aloud(saved, encoding, words):
    path = saved(("city,n\n" + "".join(f"{word},1\n" for word in words)).encode(encoding))
    with pytest.warns(TableWarning, match="option encoding"):
        assert read_table(path)["city"].tolist() == words
    assert read_table(path, encoding=encoding)["city"].tolist() == words


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("0,1\n1,0\n", {}, {"0": [0, 1], "1": [1, 0]}),
        ("# of rooms,b\n1,2\n", {}, {"# of rooms": [1], "b": [2]}),
        ("0\nred\nNA\n", {}, {"0": ["red", None]}),
        ("0\n0.5\n", {}, {"0": [0, 0.5]}),
        ("1,5 2,5\n3,5 4,25\n", {}, {"0": [1.5, 3.5], "1": [2.5, 4.25]}),
        ("# x y\n1.5 2\n3.5 4\n", {}, {"x": [1.5, 3.5], "y": [2, 4]}),
        ("0,1,2\n.5,.25,.75\n", {}, {"0": [0.5], "1": [0.25], "2": [0.75]}),
        ("land,2019,2020\nFR,1,2\nDE,3,4\n", {}, {"land": ["FR", "DE"], "2019": [1, 3], "2020": [2, 4]}),
        (",a,a\n0,1,2\n", {}, {"unnamed_0": [0], "a": [1], "a.1": [2]}),
        ("Ann,,\nBob,1,2\n", {}, {"0": ["Ann", "Bob"], "1": [None, 1], "2": [None, 2]}),
        ("Title,,\n1,2,3\n4,5,6\n", {}, {"0": [1, 4], "1": [2, 5], "2": [3, 6]}),
        ("a,b\nx,y\nx,z\n", {}, {"a": ["x", "x"], "b": ["y", "z"]}),
        ("x,y\nx,z\nw,y\n", {}, {"0": ["x", "x", "w"], "1": ["y", "z", "y"]}),
        ("city\nNew York\nSan Jose\n", {}, {"city": ["New York", "San Jose"]}),
        ('"a\nb",c\n"x\n\ny",2\n', {}, {"a\nb": ["x\n\ny"], "c": [2]}),
        ("a,b\n", {}, {"a": [], "b": []}),
        ("a;b\n1.234;2,5\n", {}, {"a": [1234], "b": [2.5]}),
        ('a,b\n"1,234.5",12%\n', {}, {"a": [1234.5], "b": [12]}),
        (
            "a,b\n$5,10.100.100.100\n€5,10.100.100.101\n",
            {},
            {"a": ["$5", "€5"], "b": ["10.100.100.100", "10.100.100.101"]},
        ),
        ("a,b\n9007199254740993,1\n,1" + "0" * 20, {}, {"a": [2**53 + 1, None], "b": ["1", "1" + "0" * 20]}),
        ("a,b\nNone,1\nyes,None\n", {}, {"a": ["None", "yes"], "b": [1, None]}),
        ("a,b\nNA,-999\nFR,?\nDE,2\n", {"missing": ["-999"]}, {"a": ["NA", "FR", "DE"], "b": [None, None, 2]}),
        ("a,b\n1.10,2\n?,3\n", {"text_columns": ["a"]}, {"a": ["1.10", None], "b": [2, 3]}),
        ("d\n01/02/2024\n13/02/2024\n", {}, {"d": [Timestamp("2024-02-01"), Timestamp("2024-02-13")]}),
        (
            "d\n01/02/24 1:05 PM\n1/13/24 12:00 AM\n",
            {},
            {"d": [Timestamp("2024-01-02 13:05"), Timestamp("2024-01-13")]},
        ),
        ('d\n01.02.2024\n"March 5, 2021"\n', {}, {"d": [Timestamp("2024-02-01"), Timestamp("2021-03-05")]}),
        ("d\n2024-01-01T10:00:00.25-02:30\n", {}, {"d": [Timestamp("2024-01-01 12:30:00.25Z")]}),
        ("t\n09:30\n", {}, {"t": [pd.Timedelta(minutes=570)]}),
        ("red,big\n", {"columns": ["colour", "size"]}, {"colour": ["red"], "size": ["big"]}),
        ("Size,colour\nbig,red\n", {"columns": ["colour", "size"]}, {"size": ["big"], "colour": ["red"]}),
        ("7,\n", {"columns": ["a", "b"], "text_columns": ["a"]}, {"a": ["7"], "b": [None]}),
        ("7,8,\n", {"columns": ["a", "b"]}, {"a": [7], "b": [8]}),
        ("0,1\n", {"columns": ["0", "1"]}, {"0": [0], "1": [1]}),
        ("x\ny\n1\n", {"skip_rows": 1}, {"y": [1]}),
    ],
)
def test_small_tables(saved, content, options, expected):
    frame = read_table(saved(content), **options)
    assert list(frame) == list(expected)
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == expected


@pytest.mark.parametrize(
    ("content", "cause", "option", "first_column"),
    [
        ("a,b\n1,2\n3\n4,5\n", "Line 3 has 1 cells", {"drop_lines": [3]}, [1, 4]),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells", {"drop_lines": [3]}, [1, 6]),
        ("1,2\n3,4,5\n6,7,8\n", "Line 1 has 2 cells", {"drop_lines": [1]}, [3, 6]),
        ('a,b\n1,"x\n2,y\n3,"z"\n', "Line 2 has a quote", {"drop_lines": [2]}, [2, 3]),
        ("a,b\nkg,m\n1,2\n3,4\n", "Lines 1 and 2", {"drop_lines": [2]}, [1, 3]),
        ("a,b\n-,-\n1,2\n3,4\n", "Lines 1 and 2", {"drop_lines": [2]}, [1, 3]),
        ("a,b\nx,1\ny,2\nTotal,3\n", "Line 4.*totals", {"totals": True}, ["x", "y"]),
        ("a,b\nShell,1\nTotal,3\n", "Line 3.*totals", {"totals": False}, ["Shell", "Total"]),
        ("a;b\n1,234;2\n", "'1,234' in column 'a'", {"decimal": ","}, [1.234]),
        ("a\n1,5\n2,5\n", "one column", {"decimal": ","}, [1.5, 2.5]),
        ("a\n01/02/2024\n", "'01/02/2024'", {"day_first": True}, [Timestamp("2024-02-01")]),
        (
            "a\n01.02.2024\n03.04.2024\n05.06.2024\n12.31.2024\n",
            "Line 5: '12.31.2024'",
            {"day_first": False},
            [Timestamp(2024, month, day) for month, day in [(1, 2), (3, 4), (5, 6), (12, 31)]],
        ),
        ("id,7\n1,2\n3,4\n", "Line 1 may", {"header": True}, [1, 3]),
        ("a\n1.5\n2.5\nc. 3\n4\n", "Line 4: 'c. 3'", {"text_columns": ["a"]}, ["1.5", "2.5", "c. 3", "4"]),
        ("a,b\néè,1\n".encode() + b"\xe9,2\n", "byte 0xe9", {"encoding": "cp1252"}, ["Ã©Ã¨", "é"]),
    ],
)
def test_an_error_names_the_cause_and_the_option_that_settles_it(saved, content, cause, option, first_column):
    path = saved(content)
    with pytest.raises(TableError, match=f"{cause}.*{next(iter(option))}"):
        read_table(path)
    assert read_table(path, **option).iloc[:, 0].tolist() == first_column


@pytest.mark.parametrize("separator", "./-")
@pytest.mark.parametrize("year", ["2024", "24"])
@pytest.mark.parametrize(("day_first", "month"), [(False, 1), (True, 2)])
def test_day_first_holds_for_every_separator(saved, separator, year, day_first, month):
    path = saved(f"day,v\n01{separator}02{separator}{year} 10:30,1\n")
    assert read_table(path, day_first=day_first)["day"].tolist() == [Timestamp(2024, month, 3 - month, 10, 30)]


def test_a_word_among_whole_numbers_gives_text_and_a_warning(saved):
    with pytest.warns(TableWarning, match="'5\\+' on line 4"):
        assert read_table(saved("rooms\n1\n2\n5+\n"))["rooms"].tolist() == ["1", "2", "5+"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("\n \n", {}, "empty"),
        (bytes(range(256)), {}, "known format"),
        ('[\n {"a": 1}\n]', {}, "JSON"),
        (b"\xd0\xcf\x11\xe0", {}, "old or password"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cut short"),
        ("1," * MAX_COLUMNS + "1\n", {}, "limit is 10,000"),
        ("1 " * MAX_COLUMNS + "1\n", {}, "limit is 10,000"),
        ("1,2,3\n", {"columns": ["a", "b"]}, "3 columns, where 2"),
        (CLEAN, {"text_columns": ["zap"]}, "'zap'"),
        (CLEAN, {"encoding": "klingon"}, "Unknown encoding"),
        (CLEAN, {"separator": "::"}, "one ASCII character"),
        (CLEAN, {"decimal": ";"}, "decimal must"),
        (CLEAN, {"header": 0}, "header must"),
        (CLEAN, {"skip_rows": -1}, "skip_rows must"),
        (CLEAN, {"drop_lines": 2}, "drop_lines must"),
    ],
    # Names come from the messages alone: workers must agree on them, and file contents can hold a time.
    ids=lambda value: value if isinstance(value, str) and value.isprintable() else "",
)
def test_refusals(saved, content, options, message):
    with pytest.raises(TableError, match=message):
        read_table(saved(content), **options)


def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[CLEAN.encode()], daemon=True).start()
    assert_frame_equal(read_table(pipe), EXPECTED)
