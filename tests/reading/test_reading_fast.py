"""The fast path takes clean files, and gives just what the careful path gives."""

import csv
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading_inputs import ODD, saved
from reading_tools import assert_paths_agree, assert_same, careful, in_blocks, only_fast, outcome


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
def test_clean_files_take_the_fast_path(tmp_path, style, block):
    survey().to_csv(tmp_path / "data", index=False, **style)
    (frame, notes), was_fast = assert_paths_agree(tmp_path / "data", block)
    assert was_fast and not notes
    pd.testing.assert_frame_equal(frame, survey(), check_exact=True)


@pytest.mark.parametrize("name", ["probation", "turkey", "scholarship", "transfers"])
def test_public_files_take_the_fast_path(real_data, name):
    path = real_data(f"{name}.csv")
    with only_fast():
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
        with in_blocks(120):
            usual = outcome(tmp_path / "data")
        with careful(shortcuts=False):
            assert_same(usual, outcome(tmp_path / "data"))


def test_minus_zero_keeps_its_sign_among_whole_numbers(tmp_path):
    (tmp_path / "data").write_text("a,b\n-0,1\n" + "1,1\n" * 20 + "0.5,1\n")
    (frame, _), was_fast = assert_paths_agree(tmp_path / "data", 30)
    assert was_fast and np.signbit(frame["a"][0])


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
def test_the_paths_agree_on_any_cells(tmp_path, data, kinds, delimiter, quoted):
    rows = data.draw(st.lists(st.tuples(*kinds), min_size=1, max_size=8))
    field = (lambda cell: '"' + cell.replace('"', '""') + '"') if quoted else str
    lines = [delimiter.join(map(field, row)) for row in ["abc"[: len(kinds)], *rows]]
    (tmp_path / "data").write_bytes("\n".join(lines).encode())
    assert_paths_agree(tmp_path / "data", data.draw(st.sampled_from([9, 40, 2**20])))


@settings(max_examples=30)
@given(st.integers(0, 2**32))
def test_the_paths_agree_on_whole_tables(tmp_path, seed):
    content, options = saved(random.Random(seed), damaged=False)
    (tmp_path / "data").write_bytes(content)
    assert_paths_agree(tmp_path / "data", max(len(content) // 6, 1), **options)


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
    assert 0 < counts["fast"] < counts["frame"] < counts["inputs"]
