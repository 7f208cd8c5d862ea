"""The errors and warnings that users see."""

import contextlib
import inspect
import os
import warnings


class DataError(ValueError):
    """The data, a file or an option cannot be used. The message gives the cause and a remedy."""


class DataWarning(UserWarning):
    """There is a result, but something about the data should be checked before using it."""


class OverlapWarning(UserWarning):
    """Some treated rows have no comparable controls, so the estimate may be biased."""


class ModelWarning(UserWarning):
    """The data contradict a model: the controls the outcome's, or held-out rows the learner's."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the caller's line, outside this package."""
    frame, level, package = inspect.currentframe(), 1, os.path.dirname(__file__) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
