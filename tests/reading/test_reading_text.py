"""Text files that could be misread quietly: decimal marks, headers, gaps and labels."""

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (tmp_path / "data.csv").write_bytes(text.encode())
        return sj.read_table(tmp_path / "data.csv", **options)

    return run


def assert_values(column, expected):
    assert [None if pd.isna(value) else value for value in column] == expected


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize(
    "codes",
    [
        ("1,2", "1,3"),
        ("3,1", "10,12"),
        ("2", "1,2"),
        ("01,02", "01,03"),
        ("1001,1002", "7"),
        ("1,", "1,2"),
        ("(1,2)", "(1,3)"),
    ],
)
def test_lists_of_codes_do_not_settle_the_decimal_mark(read, delimiter, codes):
    text = f'gpa~y~picked\n2.345~1~"{codes[0]}"\n3.125~0~"{codes[1]}"\n'.replace("~", delimiter)
    with pytest.raises(sj.DataError, match=r"'2\.345' on line 2.*decimal="):
        read(text)
    frame = read(text, decimal=".")
    assert frame["gpa"].tolist() == [2.345, 3.125] and tuple(frame["picked"]) == codes


@pytest.mark.parametrize(
    ("text", "mark", "first"),
    [
        ('pay,picked\n"1,234","1,2"\n"5,678","1,3"\n', ".", 1234),
        ('gpa,y\n2.345,1\n3.125,0\n"3,05",1\n', ".", 2.345),
        ('gpa,picked\n2.345,"1,2"\n999,"1,3"\n', ".", 2.345),
    ],
)
def test_other_weak_signs_of_the_decimal_mark(read, text, mark, first):
    with pytest.raises(sj.DataError, match="decimal="):
        read(text)
    assert read(text, decimal=mark).iloc[0, 0] == first


@pytest.mark.parametrize(
    "text",
    ["gpa\tid\n2.345\t123.456.789\n3.125\t223.456.789\n", "gpa;part\n2,345;1.1\n3,125;1.2\n"],
)
def test_codes_with_dots_are_no_sign(read, text):
    with pytest.raises(sj.DataError, match="decimal="):
        read(text)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("a;b\n1.234;-0,5\n5.678;2,5\n", 1234),
        ("a;b\n1.234;1,5\n987;2,5\n", 1234),
        ("a;b\n1.234;1.000.000\n5.678;2\n", 1234),
        ("a;b\n1,234;1,5\n5,678;2,5\n", 1.234),
        ('a,b\n"1,234",2.5\n"5,678",3.5\n', 1234),
        ("a;b\n1.234e+02;1\n5.678e+02;2\n", 123.4),
        ('a,b\n2.345,"1,2,3"\n3.125,"1,2"\n4.125,"2,3"\n', 2.345),
    ],
)
def test_good_signs_settle_it(read, text, first):
    assert read(text).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("text", "options", "message", "first"),
    [
        ('a,b\n1.234,"-0,05"\n5.678,"2,5"\n', {}, "thousands separator.*decimal=','", 1234),
        ('a,b\n"1,2",0.25\n"1,3",0.5\n', {}, "commas in column 'a'.*decimal='.'", 1.2),
        ("a,b\n0.5,1\n1.25,2\n", {"decimal": ","}, "'a' is not written with decimal=','", 0.5),
    ],
)
def test_unusual_readings_are_announced(read, text, options, message, first):
    with pytest.warns(sj.DataWarning, match=message):
        assert read(text, **options).iloc[0, 0] == first


@pytest.mark.parametrize("missing", [[-99], ["-99"], -99, "-99.0", [-99.0], np.array([-99, -98])])
@pytest.mark.parametrize("cell", ["-99", "-99.0", "-99,0", "-99,00", "-9.9e1", "(99)", "\u221299"])
def test_a_number_marks_a_gap_however_it_is_written(read, missing, cell):
    frame = read(f"a;b;c\n{cell};north;1\n5;{cell};NA\n7;south;3\n", missing=missing)
    assert_values(frame["a"], [None, 5, 7])
    assert_values(frame["b"], ["north", None, "south"])
    assert_values(frame["c"], [1, None, 3])


def test_marks_match_no_neighbours(read):
    text = "a,b,c\n-99.900002,9.999,0\n-99.90000152587891,9999,00\n-99.90001,0.5,1\n"
    frame = read(text, missing=[-99.9, 9.999, "00"])
    assert_values(frame["a"], [None, None, -99.90001])
    assert_values(frame["b"], [None, 9999, 0.5])
    assert_values(frame["c"], [0, None, 1])
    assert_values(read(f"a\n{2**60}\n{2**60 + 1}\n", missing=2**60)["a"], [None, str(2**60 + 1)])


@pytest.mark.parametrize("options", [{"missing": [[1]]}, {"missing": True}, {"delimiter": 9}])
def test_options_of_the_wrong_type(read, options):
    with pytest.raises(sj.DataError, match=next(iter(options))):
        read("a,b\n1,2\n", **options)


BODIES = {
    "numbers": {"a": [1.5, 2.5, 3.5], "b": [4, 5, 6]},
    "one column": {"a": [1.5, 2.5, 3.5]},
    "gaps first": {"a": [NAN, 2.5, 3.5], "b": [NAN, 5, 6], "c": [NAN, 1, 2]},
    "labels": {"a": ["x", "y", "z"], "b": [4, 5, 6]},
    "only labels": {"a": ["x", "y", "z"], "b": ["u", "v", "w"]},
    "years as names": {"2019": [1.5, 2.5, 3.5], "2020": [4, 5, 6]},
    "numbered": {"0": [1.5, 2.5, 3.5], "1": [4, 5, 6]},
}


@pytest.mark.parametrize("name", BODIES)
@pytest.mark.parametrize("levels", [1, 2, 4])
@pytest.mark.parametrize("index", [[0, 1, 2], ["Ohio", "Utah", "Iowa"]])
def test_index_levels_without_names(read, name, levels, index):
    table = pd.DataFrame(BODIES[name], index)
    for level in range(1, levels):
        table = pd.concat({f"A{level}": table, f"B{level}": table})
    frame = read(table.to_csv(na_rep="NA"))
    assert list(frame) == [*(f"column {j + 1}" for j in range(levels)), *table]
    pd.testing.assert_frame_equal(frame[list(table)], table.reset_index(drop=True))


@pytest.mark.parametrize("header", ["a,,,d", "a,b,,", ",b,,d", '"a","","",d'])
def test_blank_names_elsewhere(read, header):
    with pytest.warns(sj.DataWarning, match="names were taken from line 1"):
        frame = read(header + "\nOhio,5,2,7\nUtah,3,4,1\nIowa,5,6,2\n")
    assert frame.iloc[:, 0].tolist() == ["Ohio", "Utah", "Iowa"] and frame.shape == (3, 4)


def test_titles_are_still_titles(read):
    assert list(read("GDP,,\n,,in euros\nstate,2019,2020\nOhio,1,2\nUtah,3,4\n"))[1] == "2019"
    assert list(read("Survey,,,\n,,a,b\nA,0,1,2\nA,1,3,4\nB,0,5,6\n"))[2:] == ["a", "b"]
    assert list(read("# made, today\nstate,a\nOhio,1\nUtah,3\n")) == ["state", "a"]


def test_a_file_without_names(read):
    with pytest.warns(sj.DataWarning, match="Line 1 was taken for the names.*looks like a row"):
        read("Ohio,1.5,2\nUtah,2.5,3\nIowa,3.5,4\n")
    assert len(read("0,1\n0,1\n1,1\n", header_row=1)) == 2


@pytest.mark.parametrize(
    "text",
    ['"a" "b"\n"4" 1.5 2\n"9" 2.5 3\n', "a,b\n1,1.5,2\n2,2.5,3\n", "a\tb\nx\t1.5\t2\ny\t2.5\t3"],
)
def test_row_names_as_r_writes_them(read, text):
    with pytest.warns(sj.DataWarning, match="one name fewer"):
        frame = read(text)
    assert frame["a"].tolist() == [1.5, 2.5] and frame["b"].tolist() == [2, 3]


def test_decimal_commas_between_spaces(read):
    frame = read('"a" "b"\n"-0,5" "1,25"\n"2,5" "3,05"\n"4,5" "1,5"\n')
    assert frame.to_dict("list") == {"a": [-0.5, 2.5, 4.5], "b": [1.25, 3.05, 1.5]}


def test_unquoted_commas_are_not_row_names(read):
    with pytest.raises(sj.DataError, match="Line 2 has 3 fields"):
        read("state,pay\nOhio,1,5\nUtah,2,5\n")


def test_two_levels_of_names(read):
    table = pd.DataFrame({"g": list("aabbcc"), "y": range(6)}).groupby("g").agg(["min", "max"])
    with pytest.warns(sj.DataWarning, match="lines 1 to 3"):
        frame = read(table.to_csv())
    assert frame.to_dict("list") == {"g": list("abc"), "y min": [0, 2, 4], "y max": [1, 3, 5]}


@pytest.mark.parametrize("gaps", ["NA,NA,NA", ",,", ".,.,.", "-,-,-", ".a,n.a.,#DIV/0!", "NA,,?"])
@pytest.mark.parametrize("first", ["state", ""])
def test_a_first_row_of_gaps_is_a_row(read, gaps, first):
    frame = read(f"{first},a,b,c\nOhio,{gaps}\nUtah,1,2,3\nIowa,4,5,6\n")
    assert frame.iloc[:, 0].tolist() == ["Ohio", "Utah", "Iowa"]
    assert_values(frame["b"], [None, 2, 5])


def test_dashes_alone_are_not_a_row(read):
    with pytest.warns(sj.DataWarning, match="Line 2 has no numbers"):
        assert read("s,a,b\n,-,-\nUtah,1,2\nIowa,4,5\n")["a"].tolist() == [1, 4]


def test_other_rows_without_numbers(read):
    rest = "\nUtah,1,2\nIowa,4,5\nMaine,7,8\n"
    assert_values(read("s,a,b\nOhio,x,x" + rest, missing="x")["a"], [None, 1, 4, 7])
    assert read("s,a,b\nOhio,refused,NA" + rest)["a"].tolist() == ["refused", 1, 4, 7]
    assert read("s,a,b\nUtah,(D),(D)" + rest)["a"].tolist() == ["(D)", 1, 4, 7]
    assert read("s,a,b" + rest + "New York,,\n")["s"].iloc[-1] == "New York"
    with pytest.warns(sj.DataWarning, match="1 line of notes"):
        assert len(read("s,a,b" + rest + "Source: us,,\n")) == 3


@pytest.mark.parametrize("space", "\u00a0\u2003\u2009\u202f\u3000")
def test_every_space_is_a_space(read, space):
    cells = ["New York", f"New York{space}", f"{space}New York\u200b", f"New{space}York"]
    frame = read(f"the{space}city\ufeff,y\n" + "".join(f"{cell},1{space}\n" for cell in cells))
    assert frame.to_dict("list") == {"the city": ["New York"] * 4, "y": [1] * 4}


@pytest.mark.parametrize(
    "codes",
    [
        ["1.1", "1.10", "2.1"],
        ["007", "7", "12"],
        ["1,1", "1,10"],
        ["01.1", "1.1"],
        ["1E2", "10E1", "3"],
        ["1.1", "1.10", "-99.0", "NA"],
        ["250.0", "250.00", "401.1", "V70.0"],
        ["9007199254740992.0", "9007199254740993.0"],
        [f"{a}.{b}" for b in (1, 10, *range(2, 10), 11, 12) for a in range(1, 9)],
    ],
)
@pytest.mark.parametrize("times", [1, 40])
def test_codes_that_merge_bring_a_warning(read, codes, times):
    with pytest.warns(sj.DataWarning, match=f"'g', '{codes[0]}' and .* the same number"):
        read("g;y\n" + "".join(f"{code};1\n" for code in codes * times))


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "1.0", "2", "2.00"],
        ["2.5", "2.50", "3", "3.00"],
        ["2.5", "2.50", "-1.25"],
        ["007", "012", "120"],
        ["1.10", "1.20", "1.25"],
        ["100000", "1e+05"],
        [form.format(k / 100) for k in range(101, 200) for form in ("{:.2f}", "{:g}")],
    ],
)
def test_ordinary_numbers_stay_quiet(read, cells):
    frame = read("a,y\n" + "".join(f"{cell},1\n" for cell in cells))
    assert frame["a"].tolist() == [float(cell) for cell in cells]


@pytest.mark.parametrize("other", ["", "-", "refused", "-5", str(2**70)])
@pytest.mark.parametrize("sign", [1, -1])
def test_long_identifiers_stay_distinct(read, other, sign):
    ids = [sign * (2**60 + k) for k in range(3)]
    frame = read("id,y\n" + "".join(f"{cell},1\n" for cell in [*ids, other]))
    assert [int(value) for value in frame["id"][:3]] == ids


@pytest.mark.parametrize("text", ['a,b\nx,"1\ny,2\nz,3"\n', 'a,b\n1,"x\nsome\nmore\n'])
def test_a_stray_quote_in_a_narrow_file(read, text):
    with pytest.raises(sj.DataError, match="quote that opens on line 2"):
        read(text)
