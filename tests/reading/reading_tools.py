"""What the tests of the reader share: reading with the warnings kept, and in several ways."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd

import sattjax as sj
from sattjax._reading import delimited, numbers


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


def in_blocks(size):
    """Treat a small file as a large one: in many blocks, on threads."""
    return mock.patch.object(delimited, "_LARGEST_BLOCK", size)


def by_python():
    """No column counts as plain numbers, so that every number goes through Python's ``float``."""
    return mock.patch.object(numbers.NumberColumn, "add", return_value=False)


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


def checked_outcome(path, block, **options):
    """The outcome, which must be the same in small blocks as with Python reading the numbers."""
    with in_blocks(block):
        usual = outcome(path, **options)
    with by_python():
        plain = outcome(path, **options)
    # Of several faults in a file, the size of the blocks decides which is met first.
    if not (isinstance(usual[0], str) and isinstance(plain[0], str)):
        assert_same(usual, plain)
    return usual
