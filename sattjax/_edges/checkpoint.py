"""A bootstrap's draws on disk, so that a killed run can resume."""

import dataclasses
import os
from typing import Any

import numpy as np

from .._errors import DataError
from . import archive, atomic


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The first draws of one bootstrap, with what identifies it."""

    path: atomic.PathLike

    def load(self, identity: dict[str, Any]) -> np.ndarray:
        """The draws in the file. A new file is written at once, to find a bad path early."""
        name = os.fspath(self.path)
        if not os.path.exists(os.path.expanduser(name)):
            self.save(identity, np.empty(0))
        kind, content, arrays = archive.read(self.path)
        advice = "It has been left as it is. Give another path, or delete it to start again."
        if kind != "checkpoint":
            raise DataError(f"{name!r} holds a saved {kind}, not a checkpoint. {advice}")
        with archive.damage(name):
            changes = [
                "other data" if key == "data" else f"{key}={content.get(key)!r}, not {value!r}"
                for key, value in identity.items()
                if content.get(key) != value
            ]
            (estimates,) = arrays
        if changes:
            raise DataError(f"The checkpoint {name!r} was made with {'; '.join(changes)}. {advice}")
        return estimates.reshape(-1)

    def save(self, identity: dict[str, Any], estimates: np.ndarray) -> None:
        """Replace the file atomically."""
        archive.write(self.path, "checkpoint", identity, [estimates])
