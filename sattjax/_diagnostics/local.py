"""The effect at the cutoff, from rdrobust, which is optional because of its licence."""

import dataclasses
import math
import numbers
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._data.comparison import without_indicator
from .._data.study import Study, WithoutAbsorb
from .._errors import DataError, filter_warnings, warn
from .._estimation.analysis import Analysis
from .._estimation.contrasts import Contrast, Student
from .._phrases import plural

#: One for both sides of the cutoff, or one below it and one above.
Bandwidth = float | tuple[float, float]
#: A column this many standard deviations from zero loses half its digits in a cross product.
_FAR = 1e4
#: Warnings about rdrobust's code, which say nothing of the data.
_NOT_OF_THE_DATA = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class LocalEffect(Contrast):
    """The effect at the cutoff: a ``Contrast`` that can also be a column in maketables.

    Attributes:
        bandwidth: In the score's units. If a pair was given, it is that pair.
        n_obs: The rows within the bandwidth, on both sides together.
    """

    bandwidth: Bandwidth
    n_obs: int
    _outcome: str
    _cluster: str | None

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}, from {self.n_obs:,} rows within a bandwidth of "
            f"{_describe(self.bandwidth)}"
        )

    # The hooks through which maketables reads a result.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std.error": "se", "statistic": "t", "p.value": "p"}
        names |= {"conf.low": "ci95l", "conf.high": "ci95u"}
        return self.tidy().set_index("term").rename(columns=names).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._outcome

    @property
    def __maketables_fixef_string__(self) -> None:
        return None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        kind = "hetero" if self._cluster is None else "cluster"
        return {"vcov_type": kind, "clustervar": self._cluster}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        # Labels come from a table's first column alone, so this key must be able to serve as one.
        return ["N", "Bandwidth", "method"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        of_fits = {"n_treated": "Treated", "n_trimmed": "Trimmed", "n_kept": "Rows averaged"}
        return {"bandwidth": "Bandwidth", "method": "Method", "estimand": "Estimand", **of_fits}

    def __maketables_stat__(self, key: str) -> Any:
        known = {
            "N": self.n_obs,
            "bandwidth": _describe(self.bandwidth),
            "Bandwidth": _describe(self.bandwidth),
            "method": "rdrobust",
            "estimand": "At the cutoff",
        }
        return known.get(key)


def local(analysis: Analysis, bandwidth: Any = None) -> LocalEffect:
    """The conventional estimate and error, with the bias-corrected interval, as it reports them."""
    study, settings = analysis.study, analysis.study.settings
    bandwidth = None if bandwidth is None else _check_bandwidth(bandwidth)
    if study.scored.ways is not None:
        raise DataError("rdrobust has no two-way clusters. For local(), fit with one of the two.")
    if settings.absorb:
        warn(
            "rdrobust cannot absorb fixed effects, so local() leaves them out. At the cutoff it "
            "does not need them."
        )
        _warn_of_lost_levels(study)
    arguments, score_unit, effect_unit = _standardised(_rows(study))
    # rdrobust always sees the treated on the right, so a rule that treats low scores swaps sides.
    is_mirrored = settings.sign < 0
    if isinstance(bandwidth, tuple):
        arguments["h"] = [h / score_unit for h in (bandwidth[::-1] if is_mirrored else bandwidth)]
    elif bandwidth is not None:
        arguments["h"] = bandwidth / score_unit

    found, notes = _run_rdrobust(arguments)
    for note in notes:
        has_sides = is_mirrored and "left" in note
        warn(f"rdrobust says: {note}" + (" Its left is above the cutoff." if has_sides else ""))
    estimate, _, corrected = (effect_unit * float(value) for value in np.ravel(found.coef))
    error, _, robust_error = (effect_unit * float(value) for value in np.ravel(found.se))
    return LocalEffect(
        "Effect at the cutoff",
        estimate,
        error,
        np.inf,
        Student(corrected, robust_error, np.inf),
        bandwidth=bandwidth or score_unit * float(found.bws.iloc[0, 0]),
        n_obs=int(sum(found.N_h)),
        _outcome=settings.outcome,
        _cluster=settings.cluster,
    )


def _check_bandwidth(given: Any) -> Bandwidth:
    is_pair = isinstance(given, list | tuple) or np.ndim(given) == 1
    widths = list(given) if is_pair else [given]
    if len(widths) != (2 if is_pair else 1) or not all(map(_is_positive, widths)):
        raise DataError(
            "bandwidth must be a positive number in the score's units (days, for dates), or a pair "
            f"of them for below and above the cutoff; not {given!r}. None lets rdrobust choose."
        )
    return (float(widths[0]), float(widths[1])) if is_pair else float(given)


def _is_positive(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)
    return is_number and 0 < value < math.inf


def _describe(bandwidth: Bandwidth) -> str:
    def short(width: float) -> str:
        return f"{width:,.0f}" if 1e3 <= width < 1e12 else f"{width:.4g}"

    if isinstance(bandwidth, tuple):
        return f"{short(bandwidth[0])} below and {short(bandwidth[1])} above"
    return short(bandwidth)


def _rows(study: Study) -> WithoutAbsorb:
    """The rows under the rule, with those that only ``absorb`` kept out of the fit.

    Levels with both arms are not a fair sample near the cutoff: a row just below it is kept if
    the rest of its level lies above, and the other way round.
    """
    rows = study.without_absorb
    if rows is None:
        x = without_indicator(study.x)
        rows = WithoutAbsorb(
            margin=study.margin,
            treated=study.treated,
            y=study.y,
            x=x.values[:, x.kept],
            weights=None if study.settings.weights is None else study.weight,
            clusters=study.clusters,
            take_up=study.take_up,
            comparison=study.comparison,
        )
    if rows.comparison is None:
        return rows
    parts: dict[str, Any] = {
        name: None if values is None else values[~rows.comparison]
        for name, values in vars(rows).items()
    }
    # A covariate may vary only among the comparison rows, or mark them.
    parts["x"] = parts["x"][:, np.ptp(parts["x"], axis=0) > 0]
    return WithoutAbsorb(**parts)


def _warn_of_lost_levels(study: Study) -> None:
    """Say so if the rows that ``absorb`` cost cannot be put back."""
    dropped = study.omissions.dropped
    lost = sum(
        dropped.get(reason, 0) for reason in ("alone in a level", "level with no comparison")
    )
    if lost and study.without_absorb is None:
        warn(
            f"local() lacks the {plural(lost, 'row')} of absorbed levels that this fit dropped, "
            "which can bias it. For local(), fit again without absorb."
        )


def _standardised(rows: WithoutAbsorb) -> tuple[dict[str, Any], float, float]:
    """The arguments for rdrobust, and the units in which it then sees the score and the effect.

    Its estimator does not depend on units or origins, but its arithmetic does: it inverts raw
    cross products, and drops what looks small beside the rest.
    """
    # rdrobust treats a row at the cutoff, which a strict rule does not.
    just_below = -1e-9 * np.abs(rows.margin[rows.margin != 0]).min()
    margin = np.where((rows.margin == 0) & ~rows.treated, just_below, rows.margin)
    is_near = np.abs(margin) <= np.quantile(np.abs(margin), 0.1)

    def centred(values: np.ndarray) -> np.ndarray:
        # On a value that occurs, so that a dummy that is constant near the cutoff is exactly zero.
        origin = np.quantile(values[is_near], 0.5, axis=0, method="lower")
        if rows.take_up is not None:
            # Its bandwidth for a fuzzy design depends on the origins. To agree with it, only
            # those are moved that would spoil its arithmetic.
            origin = np.where(np.abs(origin) > _FAR * values.std(axis=0), origin, 0)
        return np.asarray(values - origin)

    outcome = centred(rows.y)
    score_unit, effect_unit = _unit(margin), _unit(outcome)
    arguments = {"y": outcome / effect_unit, "x": margin / score_unit, "cluster": rows.clusters}
    if rows.x.shape[1]:
        covariates = centred(rows.x)
        arguments["covs"] = covariates / [_unit(column) for column in covariates.T]
    if rows.weights is not None:
        arguments["weights"] = rows.weights / _unit(rows.weights)
    if rows.take_up is not None:
        take_up = rows.take_up.astype(float)
        arguments["fuzzy"] = take_up / _unit(take_up)
        effect_unit /= _unit(take_up)
    return arguments, score_unit, effect_unit


def _unit(values: np.ndarray) -> float:
    """A power of two near the values' mean size. Dividing by it rounds nothing."""
    return math.ldexp(1.0, math.frexp(np.abs(values).mean())[1])


def _run_rdrobust(arguments: dict[str, Any]) -> tuple[Any, list[str]]:
    """Its result, and what it printed or warned of."""
    try:
        from rdrobust import rdrobust
    except ModuleNotFoundError:
        raise DataError(
            "local() needs the rdrobust package, which is under the GPL: run "
            "`pip install rdrobust`, or install sattjax with its extra, `local`."
        ) from None
    printed: list[str] = []
    try:
        with filter_warnings("ignore") as warned, filter_warnings("ignore", *_NOT_OF_THE_DATA):
            found = _printing_to(printed, rdrobust)(c=0, **arguments)
        if not np.isfinite([*np.ravel(found.coef), *np.ravel(found.se)]).all():
            raise ValueError("its estimate is not finite")
    except MemoryError:
        raise
    except Exception as error:  # It raises plain exceptions.
        remedy = "a wider bandwidth" if "h" in arguments else "fewer covariates"
        raise DataError(
            f"rdrobust could not estimate the effect at the cutoff ({str(error).rstrip('.')}). It "
            f"needs many distinct scores near the cutoff on both sides; try {remedy}."
        ) from error
    notes = dict.fromkeys(note.strip() for note in [*printed, *warned])
    # It adjusts for ties in the score by itself, and says so whenever there are any.
    return found, [note for note in notes if note and "Mass points" not in note]


def _printing_to(printed: list[str], function: Any) -> Callable[..., Any]:
    """A copy of a function whose ``print`` adds to a list, as does that of its package's helpers.

    Redirecting ``sys.stdout`` would also take the output of every other thread.
    """

    def record(*values: Any, **_: Any) -> None:
        printed.append(" ".join(map(str, values)))

    def copy(original: Any, names: dict[str, Any]) -> Callable[..., Any]:
        namespace = {**original.__globals__, **names, "print": record}
        made = types.FunctionType(
            original.__code__, namespace, None, original.__defaults__, original.__closure__
        )
        made.__kwdefaults__ = original.__kwdefaults__
        return made

    helpers = {
        name: copy(value, {})
        for name, value in function.__globals__.items()
        if isinstance(value, types.FunctionType)
        and value.__module__.startswith("rdrobust")
        and "print" in value.__code__.co_names
    }
    return copy(function, helpers)
