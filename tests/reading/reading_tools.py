"""What the tests of the reader share: reading with the warnings kept, and by each path."""

import contextlib
import warnings
from unittest import mock

import numpy as np
import pandas as pd

import sattjax as sj
from sattjax._reading import delimited, fast, source
from sattjax._reading.values import plain


def outcome(path, **options):
    """The frame or the error's message, and the warnings, all of which must be our own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = sj.read_table(path, **options)
        except sj.DataError as error:
            result = str(error)
    assert [w for w in caught if w.category is not sj.DataWarning] == []
    return result, [str(w.message) for w in caught]


def only_fast():
    return mock.patch.object(delimited, "to_frame", side_effect=AssertionError("not fast"))


@contextlib.contextmanager
def careful(shortcuts):
    """No fast path. Without shortcuts, every number goes through Python's ``float``."""
    with (
        mock.patch.object(fast, "read_body", side_effect=fast.DoubtError),
        mock.patch.object(plain, "_FEW_ROWS", 1 if shortcuts else float("inf")),
    ):
        yield


@contextlib.contextmanager
def in_blocks(size):
    """Treat a small file as a large one: in many blocks, on threads."""
    with mock.patch.object(source, "BLOCK", size), mock.patch.object(fast, "_BYTES_PER_COLUMN", 1):
        yield


def assert_same(one, other):
    assert one[1] == other[1]
    assert type(one[0]) is type(other[0]), (one[0], other[0])
    if isinstance(one[0], str):
        assert one[0] == other[0]
        return
    pd.testing.assert_index_equal(one[0].index, other[0].index, exact=True)
    pd.testing.assert_index_equal(one[0].columns, other[0].columns, exact=True)
    for (name, left), (_, right) in zip(one[0].items(), other[0].items(), strict=True):
        assert left.dtype == right.dtype, name
        if left.dtype == np.float64:
            assert left.to_numpy().tobytes() == right.to_numpy().tobytes(), name
        else:
            assert list(map(repr, left.tolist())) == list(map(repr, right.tolist())), name


def assert_paths_agree(path, block, **options):
    """Returns the outcome, and whether the fast path gave it."""
    with in_blocks(block):
        with mock.patch.object(delimited, "to_frame", wraps=delimited.to_frame) as slow:
            usual = outcome(path, **options)
        for shortcuts in (False, True):
            with careful(shortcuts):
                assert_same(usual, outcome(path, **options))
    return usual, isinstance(usual[0], pd.DataFrame) and not slow.called
