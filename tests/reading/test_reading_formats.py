"""Formats other than text: gaps, options, dates, identifiers, archives, and what is not read."""

import bz2
import datetime
import gzip
import io
import lzma
import os
import pickle
import tarfile
import threading
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pyarrow import feather

import sattjax as sj

TABLE = pd.DataFrame({"pay": [1.5, -99, 3.25], "region": ["north", "none", "south"]})
CSV = TABLE.to_csv(index=False).encode()
#: TABLE and a column of two dates and -99, as the ReadStat and xlwt libraries wrote them.
KEPT = {kind: Path(__file__).with_name(f"three_rows.{kind}.gz") for kind in ("sas7bdat", "xls")}


def write_stream(table, path):
    batch = pa.RecordBatch.from_pandas(table)
    with pa.ipc.new_stream(str(path), batch.schema) as writer:
        writer.write(batch)


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "old": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "arrows": write_stream,
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "por": lambda table, path: pyreadstat.write_por(table, str(path)),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
}


@pytest.fixture
def save(tmp_path):
    def run(suffix, table=TABLE):
        path = tmp_path / f"data.{suffix}"
        if isinstance(table, bytes):
            path.write_bytes(table)
        elif suffix in KEPT:
            path.write_bytes(gzip.decompress(KEPT[suffix].read_bytes()))
        else:
            WRITERS[suffix](table, path)
        return path

    return run


def values(frame):
    """The portable format has its names in capitals."""
    return {
        name.lower(): [None if pd.isna(value) else value for value in column]
        for name, column in frame.items()
    }


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("suffix", [*WRITERS, *KEPT])
def test_every_format_is_read_with_its_gaps(save, suffix):
    path = save(suffix)
    assert values(sj.read_table(path).iloc[:, :2]) == values(TABLE)
    for mark in (-99, "-99", "-99,0"):
        frame = sj.read_table(path, missing=[mark, "none"]).iloc[:, :2]
        assert values(frame) == {"pay": [1.5, None, 3.25], "region": ["north", None, "south"]}


@pytest.mark.parametrize("suffix", ["parquet", "dta", "sav", "xlsx"])
def test_gaps_in_every_kind_of_storage(save, suffix):
    table = pd.DataFrame(
        {"single": np.float32([-99.9, 2]), "small": np.int8([-99, 2]), "text": ["-99.0", "b"]}
    )
    frame = sj.read_table(save(suffix, table), missing=[-99, -99.9, 10**30, 1e300])
    assert values(frame) == {"single": [None, 2], "small": [None, 2], "text": [None, "b"]}


def test_gaps_in_the_types_that_only_arrow_has(save):
    table = pd.DataFrame(
        {
            "nullable": pd.array([-99, 2, None], "Int16"),
            "codes": pd.Categorical([-99, 2, 2]),
            "levels": pd.Categorical(["-99", "a\xa0", "a"], ordered=True),
            "long": [-99, 2**60, 2**60 + 1],
            "rounded": np.float32([999_999_999, 1, 2]),
            "day": pd.to_datetime(["1900-01-01", "2000-01-01", None]),
            "nested": [[1], [2], [3]],
        }
    )
    frame = sj.read_table(save("parquet", table), missing=[-99, 999_999_999, "1900-01-01"])
    assert values(frame.drop(columns="nested")) == {
        "nullable": [None, 2, None],
        "codes": [None, 2, 2],
        "levels": [None, "a", "a"],
        "long": [None, 2**60, 2**60 + 1],
        "rounded": [None, 1, 2],
        "day": [None, pd.Timestamp("2000"), None],
    }
    assert frame["levels"].cat.ordered and list(frame["levels"].cat.categories) == ["a"]


OPTIONS = {
    "delimiter": ",",
    "encoding": "utf-8",
    "decimal": ".",
    "header_row": 1,
    "sheet": "Sheet1",
}
USED = {
    "csv": "delimiter encoding decimal header_row",
    **dict.fromkeys(["xlsx", "xls"], "decimal header_row sheet"),
    **dict.fromkeys(["old", "sav", "xpt", "sas7bdat"], "encoding"),
}


@pytest.mark.parametrize("suffix", [*WRITERS, *KEPT])
def test_an_option_without_a_meaning_is_reported(save, suffix):
    with pytest.warns(sj.DataWarning, match="was not used") as caught:
        frame = sj.read_table(save(suffix), **OPTIONS)
    reported = {str(warning.message).replace("=", " ").split()[0] for warning in caught}
    assert reported == set(OPTIONS) - set(USED.get(suffix, "").split())
    assert values(frame.iloc[:, :2]) == values(TABLE)


def test_options_with_a_meaning_are_honoured(save):
    with pytest.warns(sj.DataWarning, match="Left out the last 1 row"):
        assert len(sj.read_table(save("parquet"), footer_rows=1)) == 2
    path = save("old", pd.DataFrame({"city": ["Muş".encode("cp1254").decode("latin-1")]}))
    assert sj.read_table(path, encoding="cp1254")["city"].tolist() == ["Muş"]


@pytest.mark.parametrize("suffix", ["parquet", "dta", "sav", "xlsx"])
def test_spaces_around_levels(save, suffix):
    table = pd.DataFrame({"city": ["New York", "New York\xa0", "New\u2009York "], "y": 1})
    assert sj.read_table(save(suffix, table))["city"].tolist() == ["New York"] * 3


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather])
def test_long_integers_with_a_null(tmp_path, write):
    columns = {"id": [2**60, 2**60 + 1, None], "low": [-(2**60), -(2**60) - 1, None]}
    unsigned = pa.array([2**64 - 1, 2**64 - 2, None], pa.uint64())
    write(pa.table({**columns, "top": unsigned, "age": [30, 40, None]}), tmp_path / "data")
    frame = sj.read_table(tmp_path / "data")
    assert values(frame) == {**columns, "top": unsigned.to_pylist(), "age": [30, 40, None]}
    assert frame["age"].dtype == np.float64


def stata_with_format(path, counts, shown):
    pd.DataFrame({"when": counts}).to_stata(path, write_index=False, version=118)
    data = path.read_bytes()
    start = data.index(b"<formats>") + len(b"<formats>")
    path.write_bytes(data[:start] + shown.encode().ljust(57, b"\x00") + data[start + 57 :])
    return path


@pytest.mark.parametrize(
    ("shown", "count", "expected"),
    [
        ("%td", 10988, "1990-01-31"),
        ("%tdDD/NN/CCYY", -1, "1959-12-31"),
        ("%-td", -150_000, "1549-04-25"),
        ("%d", 1, "1960-01-02"),
        ("%tc", 86_400_500, "1960-01-02T00:00:00.500"),
        ("%tC", 21915 * 86_400_000 + 27_000, "2020-01-01"),
        ("%tw", 53, "1961-01-08"),
        ("%tm", -1, "1959-12-01"),
        ("%tq", 201, "2010-04-01"),
        ("%th", 3, "1961-07-01"),
    ],
)
def test_stata_dates(tmp_path, shown, count, expected):
    path = stata_with_format(tmp_path / "data.dta", [count, np.nan, -99], shown)
    dates = sj.read_table(path, missing=-99)["when"].to_numpy()
    assert dates[0] == np.datetime64(expected) and np.isnat(dates[1:]).all()


def test_stata_formats_that_give_numbers(tmp_path):
    for shown in ("%ty", "%tyCCYY", "%tg"):
        path = stata_with_format(tmp_path / "data.dta", [1990, np.nan, 2020], shown)
        assert values(sj.read_table(path)) == {"when": [1990, None, 2020]}
    with pytest.warns(sj.DataWarning, match="'when'.*outside the years"):
        frame = sj.read_table(stata_with_format(tmp_path / "data.dta", [1e12], "%td"))
    assert frame["when"].tolist() == [1e12]


@pytest.mark.parametrize("suffix", ["xlsx", "sav", "xpt"])
def test_dates_in_other_formats(save, suffix):
    days = [datetime.date(1990, 1, 31), None, datetime.date(2001, 2, 3)]
    moments = pd.to_datetime(["1990-01-31 12:30", None, "2001-02-03 00:00"])
    frame = sj.read_table(save(suffix, pd.DataFrame({"day": days, "moment": moments, "y": 1})))
    assert [dtype.kind for dtype in frame.dtypes[:2]] == ["M", "M"]
    expected = pd.DataFrame({"day": pd.to_datetime(days), "moment": moments, "y": 1})
    assert values(frame) == values(expected)


@pytest.mark.parametrize("suffix", KEPT)
def test_a_mark_among_dates(suffix):
    born = sj.read_table(KEPT[suffix], missing=-99)["born"]
    assert born.dtype.kind == "M"
    assert born.tolist() == [pd.Timestamp("1960"), pd.Timestamp("1990-01-31"), pd.NaT]


def test_transport_files_that_would_give_wrong_rows(save):
    data = save("xpt").read_bytes()
    for content, message in ((data[:-50], "cut short"), (data + data[240:], "several SAS data")):
        with pytest.raises(sj.DataError, match=message):
            sj.read_table(save("xpt", content))


@pytest.fixture
def sheet(tmp_path):
    def run(rows, far=None, **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        if far:
            book.active[far] = "A note"
        book.save(tmp_path / "data.xlsx")
        return sj.read_table(tmp_path / "data.xlsx", **options)

    return run


def test_a_sheet_with_index_levels(tmp_path):
    pd.concat({"A": TABLE, "B": TABLE}).to_excel(tmp_path / "data.xlsx")
    frame = sj.read_table(tmp_path / "data.xlsx")
    assert list(frame) == ["column 1", "column 2", "pay", "region"]
    assert frame["column 1"].tolist() == list("AAABBB")


def test_numbers_and_text_in_one_sheet(sheet):
    rows = [["a", "b", "c"], [1.234, "x", 0.5], ["2,5", 0.25, 1], [3.125, "y", 2]]
    frame = sheet(rows, decimal=",")
    assert values(frame) == {"a": [1.234, 2.5, 3.125], "b": ["x", "0.25", "y"], "c": [0.5, 1, 2]}
    with pytest.warns(sj.DataWarning, match="'1,234' was read as having a thousands separator"):
        sheet([["a", "b"], ["1,234", 0.5], ["2,345", 1.5]])
    with pytest.warns(sj.DataWarning, match=r"'1\.1' and '1\.10'"):
        sheet([["g", "b"], [1.1, 1], ["1.10", 2]])


def test_a_stray_cell_far_from_the_table(sheet):
    with pytest.warns(sj.DataWarning, match="notes under the table"):
        assert sheet([["a", "b"], [1, 2], [3, 4]], far="XFD20000").shape == (2, 2)


PACKED = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped({"in/data": data, "__MACOSX/._data": "x", "README.txt": "Hello"}),
    "zip.gz": lambda data: gzip.compress(zipped({"data": data})),
}


@pytest.mark.parametrize("packing", PACKED)
@pytest.mark.parametrize("suffix", ["csv", "old", "xlsx"])
def test_packed_files(save, packing, suffix):
    data = PACKED[packing](save(suffix).read_bytes())
    assert values(sj.read_table(save(packing, data))) == values(TABLE)
    with pytest.raises(sj.DataError, match="damaged"):
        sj.read_table(save(packing, data[:-25]))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(save, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    content = save("parquet").read_bytes()
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert values(sj.read_table(pipe)) == values(TABLE)


R_OBJECT = b"X\n\x00\x00\x00\x03\x00\x04\x03\x01\x00\x03\x05\x00\x00\x00\x00\x05UTF-8"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (R_OBJECT, "an R object.*readRDS"),
        (b"A\n3\n262913\n197888\n5\nUTF-8\n", "an R object.*readRDS"),
        (b"RDX3\n" + R_OBJECT, r"an R workspace.*load\(\).*write.csv"),
        (b"RDA2\nA\n2\n262913\n", "an R workspace"),
    ],
)
def test_r_files_are_named_with_a_remedy(save, pack, content, message):
    with pytest.raises(sj.DataError, match=message):
        sj.read_table(save("rda", pack(content)))


class Canary:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("protocol", range(6))
def test_pickles_are_never_opened(save, tmp_path, protocol):
    for content in (TABLE, {"a": [1, 2]}, Canary(tmp_path / "ran")):
        with pytest.raises(sj.DataError, match="a pickle"):
            sj.read_table(save("bin", pickle.dumps(content, protocol)))
    assert not (tmp_path / "ran").exists()


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


FOREIGN = {
    "NumPy array": written(lambda file: np.save(file, np.arange(9))),
    "tar archive": tarfile.TarInfo("data.csv").tobuf() + CSV,
    "Zstandard archive": pa.compress(CSV, "zstd", asbytes=True),
    "several files: 'a.csv', 'b.csv'": zipped({"a.csv": CSV, "b.csv": CSV}),
    "OpenDocument": zipped({"content.xml": "", "META-INF/manifest.xml": ""}),
    "JSON": TABLE.to_json(orient="records", lines=True).encode(),
    "HTML": TABLE.to_html().encode(),
    "PDF": b"%PDF-1.7\n1 0 obj\n",
    "control characters": bytes(np.random.default_rng(0).integers(1, 256, 900, np.uint8)),
    "not text": np.arange(1, 900, dtype="<i2").repeat(3).tobytes(),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_other_files_never_come_back_as_garbage(save, name):
    with pytest.raises(sj.DataError, match=name):
        sj.read_table(save("csv", FOREIGN[name]))


@pytest.mark.parametrize("name", ["PAR1", "BZh", "X", "A", "RDX2", "<5", "[id]", "€"])
def test_names_that_resemble_a_format(save, name):
    frame = sj.read_table(save("csv", f"{name},y\n2,1\n".encode()))
    assert frame.to_dict("list") == {name: [2], "y": [1]}
