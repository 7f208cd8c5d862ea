"""A bootstrap's draws on disk, so that a killed run can resume."""

import dataclasses
import itertools
import os
import shutil
from typing import Any

import numpy as np

from .._errors import DataError
from .._estimation.resuming import Kept
from . import archive, atomic
from .schema import FLOATS_OR_GAPS, require

_ADVICE = "It has been left as it is. Give another path, or delete it to start again."


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The first draws of one bootstrap, with what identifies it."""

    path: atomic.PathLike

    def load(self, identity: dict[str, Any]) -> Kept:
        """What the file holds. A new file is written at once, to find a bad path early."""
        name = os.fspath(self.path)
        if not os.path.exists(os.path.expanduser(name)):
            self.save(identity, np.empty(0))
        stored = archive.read(self.path)
        if stored.kind != "checkpoint":
            raise DataError(f"{name!r} holds a saved {stored.kind}, not a checkpoint. {_ADVICE}")
        with archive.damage(name):
            (estimates,) = stored.arrays
            is_table = estimates.ndim == 2 and "statistic" in stored.content
            require(
                FLOATS_OR_GAPS(estimates.ravel() if is_table else estimates),
                "its draws are not numbers",
            )
            return Kept(dict(stored.content), estimates, uncorrected=stored.version == 1)

    def refuse(self, changes: list[str]) -> DataError:
        """The error for a file that belongs to another job."""
        name = os.fspath(self.path)
        return DataError(f"The checkpoint {name!r} was made with {'; '.join(changes)}. {_ADVICE}")

    def save(self, identity: dict[str, Any], estimates: np.ndarray) -> None:
        """Replace the file atomically."""
        archive.write(self.path, "checkpoint", identity, [estimates])

    def keep_copy(self) -> str:
        """Copy the file beside itself, under a name that is free, and return that name."""
        name = os.path.expanduser(os.fspath(self.path))
        names = (f"{name}.old{number or ''}" for number in itertools.count())
        copy = next(candidate for candidate in names if not os.path.lexists(candidate))
        with atomic.replacing(copy) as draft:
            shutil.copy(name, draft)
        return copy
