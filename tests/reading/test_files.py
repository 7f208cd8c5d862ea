"""Files as people save them give the clean file's table, or a message that settles the doubt."""

import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sattjax as sj

CLEAN = "pay,age,région\n1234.5,30,süd\n-0.25,,north\n1000000.125,41,north\n7,52,east\n"
TABLE = pd.DataFrame(
    {
        "pay": [1234.5, -0.25, 1000000.125, 7],
        "age": [30, np.nan, 41, 52],
        "région": ["süd", "north", "north", "east"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def run(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return sj.read_table(tmp_path / name, **options)

    return run


def assert_table(frame):
    pd.testing.assert_frame_equal(frame, TABLE, check_dtype=False, check_column_type=False)


SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(GERMAN.encode(), mtime=0),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "grouped with dots": GERMAN.replace("1234", "1.234").replace("1000000", "1.000.000"),
    "grouped with spaces": GERMAN.replace("1000000", "1\u00a0000\u202f000"),
    "grouped with commas": CLEAN.replace("1234.5", '"1,234.5"').replace(
        "1000000.125", '"1,000,000.125"'
    ),
    "accounting": CLEAN.replace("-0.25", "($0.25)").replace("1234.5", "$1234.5"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "title": "Survey of 2020, first wave\n\n" + CLEAN,
    "padded title": "Survey;;\nExported:;2020-01-01;\n;;\n" + GERMAN,
    "excel hint": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("süd\n", "süd\n\n,,\n") + ",,\n",
    "spaces": CLEAN.replace(",", " , "),
    "empty column": CLEAN.replace("\n", ",\n"),
    "decomposed accents": CLEAN.replace("é", "e\u0301").replace("ü", "u\u0308"),
    "joined files": CLEAN.replace("7,52", "pay,age,région\n7,52"),
    **{f"gap {mark}": CLEAN.replace(",,", f",{mark},") for mark in ("NA", ".", "#N/A", "-", ".a")},
}


@pytest.mark.parametrize("name", SAVED)
def test_text_files(read, name):
    assert_table(read(SAVED[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "read as Windows-1252"),
        (CLEAN + "Source: a survey\n", "1 line of notes"),
    ],
)
def test_guesses_are_announced(read, content, message):
    with pytest.warns(sj.DataWarning, match=message):
        assert_table(read(content))


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("a;b\n1.234;2\n5.678;3\n", "'1.234' on line 2.*decimal=", {"decimal": ","}, 1234),
        ("a;b\n1,234;2\n5,678;3\n", "'1,234' on line 2.*decimal=", {"decimal": ","}, 1.234),
        ('a,b\n"1,234",2\n5,3\n', "'1,234' on line 2.*decimal=", {"decimal": "."}, 1234),
        ("a,b\n1,2\n3,4\nTotal,6\n", "Line 4 looks like a summary row", {"footer_rows": 1}, 1),
        ("2019,2020\n1,2\n3,4\n", "holds only numbers.*header_row=1", {"header_row": 1}, 1),
    ],
)
def test_doubts_name_the_option_that_settles_them(read, content, message, options, first):
    with pytest.raises(sj.DataError, match=message):
        read(content)
    assert read(content, **options).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        (CLEAN + "1,2,3,4\n", "Line 6 has 4 fields"),
        (CLEAN.replace("süd", '"süd'), "quote that opens on line 2"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (b"PAR1 and then nothing", "damaged"),
        (b"PK\x03\x04 and then nothing", "damaged"),
        (bytes(range(256)) * 4, "not text"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(sj.DataError, match=message):
        read(content)


def test_a_row_of_units(read):
    with pytest.warns(sj.DataWarning, match="Line 2 has no numbers"):
        assert read("pay,age\n(euros),years\n1.5,30\n2.5,40\n")["pay"].tolist() == [1.5, 2.5]


def test_stray_text_and_long_identifiers_are_kept(read):
    frame = read("a;id\n1,5;90071992547409931\nrefused;90071992547409932\n2,5;\n")
    assert frame["a"].tolist() == [1.5, "refused", 2.5] and frame["id"].nunique() == 2


def test_own_marks_for_gaps(read):
    frame = read("country,pay\nNA,-99\nZA,3\n", missing=["-99"])
    assert frame["country"].tolist() == ["NA", "ZA"] and frame["pay"].isna().tolist() == [
        True,
        False,
    ]


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=5), st.booleans())
def test_numbers_are_read_to_the_last_bit(read, values, german):
    frame = pd.DataFrame({"a": [*values, 0.5], "b": 1})
    text = frame.to_csv(index=False, sep=";" if german else ",", decimal="," if german else ".")
    assert read(text)["a"].tolist() == frame["a"].tolist()


def test_workbooks(tmp_path):
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="notes", index=False)
        TABLE.to_excel(book, sheet_name="2020", index=False, startrow=2, startcol=1, na_rep="#N/A")
        book.sheets["2020"]["A1"] = "Table 1"
    assert_table(sj.read_table(path))
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE.to_excel(book, sheet_name="2021", index=False)
    with pytest.raises(sj.DataError, match=r"Several sheets.*sheet='2020'"):
        sj.read_table(path)
    assert_table(sj.read_table(path, sheet="2021"))


def test_parquet_and_labelled_stata_and_spss_files(tmp_path):
    TABLE.to_parquet(tmp_path / "data.parquet")
    labels = {"age": {30: "thirty", 41: "forty-one"}}
    TABLE.to_stata(tmp_path / "data.dta", write_index=False, version=118, value_labels=labels)
    pyreadstat.write_sav(TABLE, tmp_path / "data.sav", variable_value_labels=labels)
    for path in tmp_path.iterdir():
        assert_table(sj.read_table(path))


def test_a_missing_reader_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(sj.DataError, match="pip install pyreadstat"):
        read(b"$FL2", "data.sav")
