"""Save and load fits, effect models and a bootstrap's checkpoints."""

import dataclasses
import functools
import itertools
import json
import os
import shutil
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._effects.model import Effects
from .._errors import DataError
from .._estimation.analysis import Analysis
from .._estimation.resuming import Kept
from . import archive
from .archive import Encoder, decode
from .fits import load_fit, load_fits, store_fit, store_fits
from .models import load_effects, store_effects
from .schema import FLOATS_OR_GAPS, Record, require, upgrade

#: A fit, the fits of several outcomes, or an effect model.
Saved = Analysis | list[Analysis] | Effects
_LOADERS: dict[str, Callable[[Record, bool], Saved]] = {
    "analysis": load_fit,
    "outcomes": load_fits,
    "effects": load_effects,
}


def save_fit(analysis: Analysis, path: archive.PathLike, columns: Iterable[str]) -> None:
    """Write the used rows of the used columns, any further ``columns``, and the result."""
    _save(store_fit(analysis, columns), "fit", path)


def save_fits(analyses: list[Analysis], path: archive.PathLike, columns: Iterable[str]) -> None:
    """Write the fits of several outcomes to one file, with any further ``columns``."""
    _save(store_fits(analyses, columns), "set of fits", path)


def save_effects(effects: Effects, path: archive.PathLike) -> None:
    """Write the effect function and the refits behind its intervals."""
    _save(store_effects(effects), "effect model", path)


def load(path: archive.PathLike, trusted: bool) -> Saved:
    """Read a file of any format so far, and check it. No formula is evaluated here."""
    name, stored = os.fspath(path), archive.read(path)
    if stored.kind == "checkpoint":
        raise DataError(f"{name!r} is a checkpoint. Pass it to fit.bootstrap(checkpoint=...).")
    with archive.damage(name):
        try:
            return _build(stored.content, stored.arrays, stored.version, trusted)
        except DataError as error:
            raise DataError(f"Cannot load {name!r}. {error}") from None


def _build(content: Any, arrays: list[np.ndarray], version: int, trusted: bool) -> Saved:
    root = decode(content, arrays, functools.partial(upgrade, version=version))
    require(isinstance(root, Record) and root.tag in _LOADERS, "it holds no result")
    return _LOADERS[root.tag](root, trusted)


def _save(root: Record, kind: str, path: archive.PathLike) -> None:
    encoder = Encoder()
    content = encoder(root)
    try:  # A file that would not load is worse than none, and must not replace a good one.
        _build(json.loads(json.dumps(content)), encoder.arrays, archive.FORMAT, trusted=True)
    except archive.MALFORMED as error:
        raise DataError(
            f"This {kind} cannot be saved, as it would not load again ({error}). Give the index "
            "and the labels plain values, such as numbers, text or dates."
        ) from error
    archive.write(path, kind, content, encoder.arrays)


# A bootstrap's draws on disk, so that a killed run can resume.


_ADVICE = "It has been left as it is. Give another path, or delete it to start again."


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The first draws of one bootstrap, with what identifies it."""

    path: archive.PathLike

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
            return Kept(dict(stored.content), estimates, stored.version)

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
        with archive.replacing(copy) as draft:
            shutil.copy(name, draft)
        return copy
