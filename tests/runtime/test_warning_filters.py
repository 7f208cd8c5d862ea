"""Warnings filtered for one thread."""

import threading
import warnings

import pytest

from sattjax._errors import filter_warnings


def test_only_the_blocks_own_warnings_are_filtered():
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with filter_warnings("ignore") as messages:
            warnings.warn("ours", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=["theirs"])
            other.start()
            other.join()
        warnings.warn("later", stacklevel=1)
        assert warnings.filters == before
    assert messages == ["ours"]
    assert [str(warning.message) for warning in shown] == ["theirs", "later"]


def test_the_innermost_block_decides_even_for_a_warning_already_shown():
    def complain(category):
        warnings.warn("again", category, stacklevel=1)

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        complain(UnicodeWarning)
        with filter_warnings("ignore"), filter_warnings("error", UnicodeWarning, BytesWarning):
            complain(FutureWarning)
            with pytest.raises(UnicodeWarning):
                complain(UnicodeWarning)
    assert len(shown) == 1


def test_blocks_that_overlap_leave_nothing_behind():
    before, entered, may_leave = list(warnings.filters), threading.Event(), threading.Event()

    def second():
        with filter_warnings("ignore"):
            entered.set()
            may_leave.wait(60)

    other = threading.Thread(target=second)
    with filter_warnings("ignore"):
        other.start()
        entered.wait(60)
    may_leave.set()
    other.join()
    assert warnings.filters == before
