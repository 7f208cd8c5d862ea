"""Save and load fits and effect models."""

import functools
import json
import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._effects.model import Effects
from .._errors import DataError
from .._estimation.analysis import Analysis
from . import archive, atomic
from .fits import load_fit, load_fits, store_fit, store_fits
from .models import load_effects, store_effects
from .schema import Record, require
from .upgrades import upgrade
from .values import Encoder, decode

#: A fit, the fits of several outcomes, or an effect model.
Saved = Analysis | list[Analysis] | Effects
_LOADERS: dict[str, Callable[[Record, bool], Saved]] = {
    "analysis": load_fit,
    "outcomes": load_fits,
    "effects": load_effects,
}


def save_fit(analysis: Analysis, path: atomic.PathLike, columns: Iterable[str]) -> None:
    """Write the used rows of the used columns, any further ``columns``, and the result."""
    _save(store_fit(analysis, columns), "fit", path)


def save_fits(analyses: list[Analysis], path: atomic.PathLike, columns: Iterable[str]) -> None:
    """The same for the fits of several outcomes, in one file."""
    _save(store_fits(analyses, columns), "set of fits", path)


def save_effects(effects: Effects, path: atomic.PathLike) -> None:
    """Write the effect function and the refits behind its intervals."""
    _save(store_effects(effects), "effect model", path)


def load(path: atomic.PathLike, trusted: bool) -> Saved:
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


def _save(root: Record, kind: str, path: atomic.PathLike) -> None:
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
