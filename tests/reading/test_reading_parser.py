"""Arrow's parser and our checks around it, against known values and Python's csv and float."""

import csv
import io
import json
import os
import random
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading_inputs import ODD, saved
from reading_tools import assert_same, checked_outcome, in_blocks, outcome

from sattjax._reading import delimited


def in_one_pass():
    """Fail if the text of the numbers is held, or read again."""
    return mock.patch.object(delimited, "join", side_effect=AssertionError("a second pass"))


def survey(rows=300):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "score": rng.normal(size=rows) * 10.0 ** rng.integers(-9, 9, rows),
            "id": 2**60 + np.arange(rows),
            "age": pd.Series(rng.integers(18, 70, rows)).mask(rng.random(rows) < 0.2),
            "pay": rng.lognormal(3, 1, rows).round(2),
            "male": rng.random(rows) < 0.5,
            "city": rng.choice(["São Paulo", 'the "North"', "Washington, D.C.", "a\nb"], rows),
        }
    )


@pytest.mark.parametrize("block", [1500, 2**20])
@pytest.mark.parametrize(
    "style",
    [
        {},
        {"na_rep": "NA"},
        {"quoting": csv.QUOTE_ALL},
        {"lineterminator": "\r\n"},
        {"compression": "gzip"},
        {"sep": ";", "decimal": ","},
        {"sep": "\t", "encoding": "utf-16"},
    ],
    ids=str,
)
def test_clean_files_are_read_in_one_pass(tmp_path, style, block):
    survey().to_csv(tmp_path / "data", index=False, **style)
    with in_blocks(block), in_one_pass():
        frame, notes = outcome(tmp_path / "data")
    assert not notes
    pd.testing.assert_frame_equal(frame, survey(), check_exact=True)


@pytest.mark.parametrize("name", ["probation", "turkey", "scholarship", "transfers"])
def test_public_files_are_read_in_one_pass(real_data, name):
    path = real_data(f"{name}.csv")
    with in_one_pass():
        result = outcome(path)
    expected = pd.read_csv(path, dtype=str)
    for column in result[0].select_dtypes("number"):
        expected[column] = np.array(expected[column].tolist(), object).astype(
            result[0][column].dtype
        )
    assert_same(result, (expected, []))
    assert list(result[0].dtypes) == list(pd.read_csv(path).dtypes)


def test_one_odd_cell_far_down(tmp_path):
    """By then, each column has its own quick way of being parsed."""
    rows = [f"{k % 3 - 1.03125},{k % 2 * 7},{k % 3}.1,north" for k in range(9)]
    for cell in ODD:
        odd = ",".join(['"' + cell.replace('"', '""') + '"'] * 4)
        (tmp_path / "data").write_bytes("\n".join(["a,b,c,d", *rows, odd, *rows]).encode())
        checked_outcome(tmp_path / "data", 120)


def test_a_column_without_a_name_is_left_out_only_if_it_is_blank(tmp_path):
    (tmp_path / "data").write_text("a,b,,\n" + "-0.25,1,,\n" * 20 + "-0.5,2,,NA\n")
    frame, _ = checked_outcome(tmp_path / "data", 30, header_row=1)
    assert list(frame) == ["a", "b", "column 4"]


def test_minus_zero_keeps_its_sign_among_whole_numbers(tmp_path):
    (tmp_path / "data").write_text("a,b\n-0,1\n" + "1,1\n" * 20 + "0.5,1\n")
    frame, _ = checked_outcome(tmp_path / "data", 30)
    assert np.signbit(frame["a"][0])


WORD = st.text('ab"\n ,;§', max_size=4).map("w{}w".format)
FIELD = st.one_of(
    WORD.map(lambda word: '"' + word.replace('"', '""') + '"'),
    st.sampled_from(["", "a", "5'11\"", 'a""b', '""', '"a"b', " a", '  "a,\n\nb"']),
)


@settings(max_examples=60)
@given(
    st.lists(st.lists(FIELD, max_size=2), min_size=1, max_size=12),
    st.sampled_from(",;§ "),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([1, 9, 2**20]),
)
def test_fields_are_split_as_by_the_csv_module(tmp_path, rows, delimiter, end, block):
    """With quotes of every kind, short rows and empty lines, wherever the blocks end."""
    lines = [delimiter.join(["row", *row]) if row else "" for row in rows]
    text = "\n".join([delimiter.join("xyz"), delimiter.join("cde"), *lines])
    (tmp_path / "data").write_bytes(text.replace("\n", end).encode())
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    expected, short, line = [], [], 1
    for cells in reader:
        if cells:
            expected.append([*cells, "", ""][:3])
            short += [line] * (len(cells) == 2)
        line = reader.line_num + 1
    with in_blocks(block):
        frame, notes = outcome(tmp_path / "data", delimiter=delimiter, header_row=1, footer_rows=0)
    assert [list(frame), *frame.fillna("").to_numpy().tolist()] == expected
    assert len(notes) == bool(short) and all(f"from line {short[0]}," in note for note in notes)


@pytest.mark.parametrize("block", [50, 2**20])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (b"1,2,3,4", "Line 1204 has 4 fields"),
        (b'1,"2,3\n4,5,6\n7,8",9', "quote that opens on line 1204"),
        (b'1,"2,3', "quote that opens on line 1204"),
        (b"1,2,\x00", "Line 1204 has a NUL"),
        (b"1,2,\xff", "Line 1204 is not utf-8"),
        (b"1,2," + b"x" * 140_000, "Line 1204 has a field over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_far_down_are_named_by_their_line(tmp_path, fault, message, block):
    rows = b'-0.25,7,"two\nlines"\r\n\r' * 400
    (tmp_path / "data").write_bytes(b"Title\n\na,b,c\n" + rows + fault + b"\n1,2,x\n" * 3)
    with in_blocks(block * 20):
        assert message in outcome(tmp_path / "data", encoding="utf-8")[0]


DIGITS = st.text("0159", max_size=4)
CELLS = st.sampled_from(
    [
        st.floats().map(repr),
        st.integers(-(2**64), 2**64).map(str),
        st.tuples(st.sampled_from(["", "-", "+"]), DIGITS, st.sampled_from(".,e"), DIGITS).map(
            "".join
        ),
        st.text('019.,-"; \t\r\na\xa0', max_size=5),
        st.sampled_from(ODD),
    ]
)


@settings(max_examples=30)
@given(st.data(), st.lists(CELLS, min_size=1, max_size=3), st.sampled_from(",;\t"), st.booleans())
def test_arrow_and_python_agree_on_any_cells(tmp_path, data, kinds, delimiter, quoted):
    rows = data.draw(st.lists(st.tuples(*kinds), min_size=1, max_size=8))
    field = (lambda cell: '"' + cell.replace('"', '""') + '"') if quoted else str
    lines = [delimiter.join(map(field, row)) for row in ["abc"[: len(kinds)], *rows]]
    (tmp_path / "data").write_bytes("\n".join(lines).encode())
    checked_outcome(tmp_path / "data", data.draw(st.sampled_from([9, 40, 2**20])))


@settings(max_examples=30)
@given(st.integers(0, 2**32))
def test_arrow_and_python_agree_on_whole_tables(tmp_path, seed):
    content, options = saved(random.Random(seed), damaged=False)
    (tmp_path / "data").write_bytes(content)
    checked_outcome(tmp_path / "data", max(len(content) // 6, 1), **options)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_fuzzing(tmp_path):
    seconds = os.environ.get("SATTJAX_FUZZ_SECONDS", "1")
    command = [
        sys.executable,
        Path(__file__).with_name("reading_fuzzer.py"),
        tmp_path,
        seconds,
        "30",
    ]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    counts = json.loads(run.stdout)
    print(counts)
    assert 0 < counts["frame"] < counts["inputs"]
