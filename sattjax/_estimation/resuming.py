"""Whether the draws in a checkpoint belong to this bootstrap, and may be continued."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._data.dummies import covariances_with_every_level
from .._data.functions import fingerprint
from .._data.study import Study
from .._errors import DataError, warn
from .._formulas.parsing import parse
from ..core._inference.variance import SamplingUnits
from .analysis import Analysis
from .arm import Arm
from .functions import Statistic

#: ``redraw(count, corrected)`` makes the first draws again, here and now.
Redraw = Callable[[int, bool], np.ndarray]
#: A resample's fold misses so many rows or clusters with a chance of about 1e-17.
_SPREAD = 120


class Kept(NamedTuple):
    """What a checkpoint holds."""

    identity: dict[str, Any]
    estimates: np.ndarray
    #: The format of its file.
    version: int

    @property
    def uncorrected(self) -> bool:
        """Made when lost rank gave a coefficient of zero, and incomplete rows went first."""
        return self.version == 1

    def may_depend_on_first_levels(self, study: Study) -> bool:
        """Made when a level that a resample lacked was measured against the first level."""
        designs = study.x, study.z
        return self.version < 5 and any(
            covariances_with_every_level(each) is not None for each in designs
        )


class Store(Protocol):
    """Somewhere to keep the draws made so far."""

    def load(self, identity: dict[str, Any]) -> Kept:
        """What is kept. If nothing is, that is no draws under this identity."""

    def refuse(self, changes: list[str]) -> DataError:
        """The error for draws that belong to another job."""

    def save(self, identity: dict[str, Any], estimates: np.ndarray) -> None:
        """Replace what is kept."""

    def keep_copy(self) -> str:
        """Copy what is kept, and say where to."""


def identify(arm: Arm, job: dict[str, Any], statistic: Statistic | None = None) -> dict[str, Any]:
    """What the draws depend on, in a form that is the same on every machine and row order."""
    study, digest = arm.study, hashlib.sha256()
    scored, order = study.scored, arm.order

    def add(values: np.ndarray, dtype: str = "<f8") -> None:
        rows = order if len(values) == scored.n else order[order < study.n]
        digest.update((values[rows].astype(dtype) + 0).tobytes())

    parts = [study.y, scored.margin, scored.treated, scored.weight]
    parts += [design.values[:, i] for design in (study.x, study.z) for i in design.working]
    if scored.clusters is not None:
        parts.append(np.diff(scored.clusters[order], prepend=-1)[np.argsort(order)] != 0)
    if study.take_up is not None:
        parts.append(study.take_up)
    parts += [values for values in (scored.comparison, scored.counts) if values is not None]
    for codes in () if scored.levels is None else scored.levels:
        parts.append(pd.factorize(codes[order])[0][np.argsort(order)])
    if scored.n > study.n:
        parts.append(np.arange(scored.n) < study.n)
    # A user's function also sees the order of the columns, and the score itself.
    given, functions = arm.sample.given, {}
    if statistic is not None:
        rows, functions["statistic"] = (
            statistic.inputs.rows,
            fingerprint(statistic.inputs.statistic),
        )
        parts += map(np.asarray, [rows.q, *rows.x.T, *rows.z.T])
    elif given is not None and job["kind"] == "pairs":
        functions["function"] = fingerprint(given.function)
        parts += map(np.asarray, [given.q, *given.x.T])
    for part in parts:
        add(part)
    digest.update(repr((len(study.x.working), len(study.z.working))).encode())
    settings = study.settings
    split = arm.splits.plan.split
    identity = {**job, "method": arm.fit.name, "split": split, "trim": settings.trim}
    if settings.estimand != "att" or settings.fuzzy:
        identity |= {"estimand": settings.estimand, "fuzzy": settings.fuzzy}
    identity |= arm.fit.tuning()
    if job["kind"] == "wild" and split != "none":
        # Wild draws are built on the fit's own splits.
        identity["fit repeats"] = arm.splits.repeats
        identity["fit seed"] = settings.seed if scored.folds is None else None
        if scored.folds is not None:
            add(scored.folds, "<i4")
    return {**identity, **functions, "data": digest.hexdigest()}


def resume(
    store: Store, analysis: Analysis, identity: dict[str, Any], redraw: Redraw
) -> np.ndarray:
    """The kept draws that are right for this bootstrap. Another job's are refused."""
    kept, arm = store.load(identity), analysis.estimator.arms[0]
    changes = [
        _change(key, kept.identity.get(key), identity.get(key))
        for key in {**identity, **kept.identity}
        if key != "data" and kept.identity.get(key) != identity.get(key)
    ]
    same = kept.identity.get("data") == identity["data"]
    is_statistic, is_double = "statistic" in identity, identity["dtype"] == "float64"

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        if first.shape != second.shape:
            return False
        if is_statistic:  # It has no standard error but that of these draws.
            scale = np.nan_to_num(np.abs(second)).max(axis=0, initial=0)
            tolerance = (1e-9 if is_double else 1e-3) * scale
        else:
            tolerance = (1e-7 if is_double else 1e-2) * analysis.std_error
        return bool(np.isclose(first, second, rtol=0, atol=tolerance, equal_nan=True).all())

    def reproduces(corrected: bool) -> bool:
        head = kept.estimates[:8]
        return agree(redraw(len(head), corrected), head)

    # What a formula learns can round differently, which changes the digest and not the draws.
    if not same and not changes and _learns(analysis.study):
        same = reproduces(not kept.uncorrected)
    rows_changed = not same and kept.uncorrected and _rows_changed(analysis.study, kept, identity)
    if changes or not (same or rows_changed):
        raise store.refuse(changes + ([] if same or rows_changed else ["other data"]))
    count = len(kept.estimates)
    if not count:
        return kept.estimates
    if is_statistic or identity["method"] == "function":
        # A hash cannot see a call back to Python, and wild draws have none of the function.
        if not reproduces(True):
            raise store.refuse(["another function, whose draws this one does not give"])
        return kept.estimates
    if rows_changed:
        sound = False
    elif kept.may_depend_on_first_levels(analysis.study):
        head = kept.estimates[: count if _may_lose_rank(arm) else 8]
        sound = agree(redraw(len(head), True), head)
    elif identity["kind"] == "wild" or "drift" in identity:
        # These rest on the fit's stored numbers, or on a model of the drift that was corrected.
        sound = reproduces(True)
    elif kept.uncorrected and _may_lose_rank(arm):
        sound = agree(redraw(count, False), redraw(count, True))
    else:
        sound = True
    if sound:
        return kept.estimates
    copy = store.keep_copy()
    warn(
        f"The checkpoint's {count:,} draws were made before a correction that changes them (see "
        "docs/upgrading.md). A copy is "
        f"kept as {copy!r}, and they are being drawn again."
    )
    store.save(identity, np.empty(0))
    return np.empty(0)


def _change(key: str, old: Any, new: Any) -> str:
    if key not in ("function", "statistic"):
        return f"{key}={old!r}, not {new!r}"
    if old is None or new is None:
        return f"no {key} of your own" if old is None else f"a {key} of your own"
    return f"another {key}, or with this one under another version of JAX"


def _learns(study: Study) -> bool:
    recipes = (study.x.terms, study.z.terms, study.score_terms)
    outcome = study.settings.outcome not in study.columns and "(" in study.settings.outcome
    return outcome or any(
        terms.formula
        and (terms.state.get("transforms") or parse(terms.formula).untrusted_part(terms.levels))
        for terms in recipes
    )


def _rows_changed(study: Study, kept: Kept, identity: dict[str, Any]) -> bool:
    """Whether these are the draws of this job as it was once run, on the complete rows alone."""
    if any(
        terms.formula and "exp10(" in terms.formula
        for terms in (study.x.terms, study.z.terms, study.score_terms)
    ):
        return True
    if not study.omissions.dropped or study.settings.subset is not None:
        return False
    if _learns(study):
        return True  # What was learnt from those rows cannot be told any more.
    complete = Arm.of(study.without_score_only_rows())
    return bool(identify(complete, identity)["data"] == kept.identity.get("data"))


def _may_lose_rank(arm: Arm) -> bool:
    """False if every direction of X and Z is spread over many rows or clusters."""
    rows = arm.sample.rows
    for covariates, present in ((rows.x, rows.control), (rows.z, rows.weight > 0)):
        basis = np.linalg.qr(np.c_[np.ones(present.sum()), covariates.T[present]])[0]
        leverage = np.zeros(len(present))
        leverage[present] = np.sum(basis**2, axis=1)
        if SamplingUnits.stored(arm.sample).sums(leverage).max() > 1 / _SPREAD:
            return True
    return False
