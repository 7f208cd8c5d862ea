"""Files beyond the limits are refused early, by name, and reading stays light."""

import gzip
import subprocess
import sys
import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sattjax as sj
from sattjax._reading import limits
from sattjax._runtime import memory


def repeated(unit, megabytes, start=b"a,b\n1,2\n"):
    """Gzip members can be joined, so a huge content is cheap to make."""
    return gzip.compress(start) + gzip.compress(unit * (10**6 // len(unit))) * megabytes


HUGE = {
    "one line": (lambda: repeated(b"x", 600, b""), "limit of 8 MiB"),
    "a later line": (lambda: repeated(b"1,", 60), "limit of 8 MiB"),
    "a line of UTF-16": (lambda: repeated(b"x\x00", 600, b"\xff\xfe"), "limit of 8 MiB"),
    "blank lines": (lambda: repeated(b"\n", 150), "500 times its size"),
    "zeros": (lambda: repeated(b"\x00", 60), "NUL byte"),
    "columns": (lambda: (b"x," * 99_999 + b"x\n") * 3, "100,000 columns.*limit of 32,767"),
    "columns below": (lambda: b"a,b\n1,2\n" + b"1," * 99_999 + b"1\n", "Line 3 has 100,000 col"),
    "packings": (lambda: gzip.compress(gzip.compress(gzip.compress(repeated(b"1", 0)))), "3 times"),
}


@pytest.mark.parametrize("name", HUGE)
def test_huge_content_is_refused_in_little_memory(tmp_path, name):
    make, message = HUGE[name]
    (tmp_path / "huge.csv.gz").write_bytes(make())
    tracemalloc.start()
    try:
        with pytest.raises(sj.DataError, match=rf"huge\.csv\.gz.*{message}"):
            sj.read_table(tmp_path / "huge.csv.gz")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("limit", "text", "message"),
    [
        ("PADDING", "x," * 99 + "x\n" + "1,2\n" * 50, "lack over the limit"),
        ("ROW_BYTES", "a,b\n" + ('"' + "x" * 10**5 + '\n",') * 40, "row is over the limit"),
    ],
    ids=["short lines", "a row of many lines"],
)
def test_other_ways_to_grow(tmp_path, monkeypatch, limit, text, message):
    monkeypatch.setattr(limits, limit, 1000)
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(sj.DataError, match=message):
        sj.read_table(tmp_path / "data.csv", header_row=1)


def test_stored_formats_have_limits_too(tmp_path, monkeypatch):
    pq.write_table(pa.table({name: pa.nulls(10**6) for name in "abcde"}), tmp_path / "data")
    monkeypatch.setattr(memory, "available", lambda: 10**6)
    with pytest.raises(sj.DataError, match="40 MB more memory"):
        sj.read_table(tmp_path / "data")
    monkeypatch.setattr(limits, "COLUMNS", 4)
    with pytest.raises(sj.DataError, match="5 columns, over the limit of 4"):
        sj.read_table(tmp_path / "data")


def test_reading_imports_little(tmp_path):
    (tmp_path / "data.csv").write_text("a,b\n1,2\n")
    code = "import sys, sattjax; sattjax.read_table(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", code, tmp_path / "data.csv"]
    modules = set(
        subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    )
    assert not modules & {"jax", "scipy", "formulaic", "matplotlib", "openpyxl", "pyreadstat"}
    ours = {name.split(".")[1] for name in modules if name.startswith("sattjax.")}
    assert ours <= {"_reading", "_errors", "_checks", "_limits", "_runtime"}
