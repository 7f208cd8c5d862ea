"""Searching a block in pieces, against Python's own search of the whole."""

import re
from unittest import mock

from hypothesis import example, given
from hypothesis import strategies as st

from sattjax._reading import text as reader


@given(st.text("a\r\né", max_size=40), st.integers(1, 8))
@example("", 1)
@example("a\r\na\r", 2)
def test_nothing_is_lost_or_found_twice_where_pieces_meet(text, piece):
    data = text.encode()
    with mock.patch.object(reader, "_PIECE_BYTES", piece):
        assert reader.count_character(data, "\n") == data.count(b"\n")
        pairs = reader.find_pairs(data, "\r", "\n")
    assert pairs.tolist() == [found.start() for found in re.finditer(b"\r\n", data)]


@given(st.binary(max_size=6) | st.text(max_size=6).map(str.encode))
@example(b"\xed\xb3\xbf")  # A lone surrogate, which marks bytes that did not decode.
@example(b"\xc0\xaf")  # A slash in two bytes.
@example(b"\xf4\x90\x80\x80")  # Past the last character.
@example("né".encode()[:-1])
def test_utf8_is_what_python_decodes(data):
    assert reader.is_utf8(data) == (data.decode(errors="ignore").encode() == data)
