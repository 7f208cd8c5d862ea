"""The effect at the cutoff, from rdrobust, which is optional because of its licence."""

import dataclasses
import math
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._checks import as_real, check_choice, check_count, check_flag
from .._data.assembly import without_indicator
from .._data.cells import written_out
from .._data.study import Study, WithoutAbsorb
from .._errors import DataError, ModelWarning, filter_warnings, listing, p_clause, plural, warn
from .._estimation.analysis import Analysis
from .._estimation.contrasts import Contrast, Student

#: One for both sides of the cutoff, or one below it and one above.
Bandwidth = float | tuple[float, float]
#: A row's weight, from its distance to the cutoff in bandwidths, up to one.
_KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "triangular": lambda distance: 1 - distance,
    "epanechnikov": lambda distance: 1 - distance**2,
    "uniform": np.ones_like,
}
_HIGHEST_ORDER = 8
#: Columns are collinear if a combination of them has less than this share of their variance.
_COLLINEAR = 1e-8
#: A step in the comparison rows is a warning below this p-value. In small samples rdrobust's
#: p-values are too small, and this keeps false warnings to about 1% there.
_STEP = 0.002
#: A column this many standard deviations from zero loses half its digits in a cross product.
_FAR = 1e4
#: Warnings about rdrobust's code, which say nothing of the data.
_NOT_OF_THE_DATA = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class LocalEffect(Contrast):
    """The effect at the cutoff.

    Attributes:
        bandwidth: In the score's units. If a pair was given, it is that pair.
        n_obs: The rows within the bandwidth, on both sides together.
    """

    bandwidth: Bandwidth
    n_obs: int

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}, from {self.n_obs:,} rows within a bandwidth of "
            f"{describe_bandwidth(self.bandwidth)}"
        )


class _Jump(NamedTuple):
    """What rdrobust finds at the cutoff, in the data's units."""

    estimate: float
    std_error: float
    corrected: float
    robust_error: float
    #: The estimate's, ``h``, and the bias correction's, ``b``: on the untreated side and the other.
    bandwidths: dict[str, np.ndarray]
    n_obs: int
    notes: list[str]
    #: The covariates that were left out, by their place.
    collinear: list[int]


def local(
    analysis: Analysis,
    bandwidth: Any = None,
    covariates: bool = True,
    kernel: str = "triangular",
    order: int = 1,
) -> LocalEffect:
    """The conventional estimate and error, with the bias-corrected interval, as it reports them."""
    study = written_out(analysis.study, "local()", "Use at_cutoff(), which takes any counts.")
    settings = study.settings
    bandwidth = None if bandwidth is None else _check_bandwidth(bandwidth)
    check_choice("kernel", kernel, _KERNELS)
    order = check_count("order", order, 0, _HIGHEST_ORDER)
    rows, names = _rows(study, check_flag("covariates", covariates))
    if study.scored.ways is not None:
        raise DataError("rdrobust has no two-way clusters. For local(), fit with one of the two.")
    if settings.absorb:
        warn(
            "rdrobust cannot absorb fixed effects, so local() leaves them out. At the cutoff it "
            "does not need them."
        )
        _warn_of_lost_levels(study)
    # rdrobust always sees the treated on the right, so a rule that treats low scores swaps sides.
    is_mirrored = settings.sign < 0
    given = {} if bandwidth is None else {"h": np.broadcast_to(bandwidth, 2)[:: int(settings.sign)]}
    under_rule = rows if rows.comparison is None else _select(rows, ~rows.comparison)
    jump = _jump(under_rule, given, kernel, order)

    for note in jump.notes:
        has_sides = is_mirrored and "left" in note
        warn(f"rdrobust says: {note}" + (" Its left is above the cutoff." if has_sides else ""))
    if jump.collinear:
        warn(
            f"local() leaves out {listing([names[j] for j in jump.collinear])}: collinear with the "
            "score inside the bandwidth, so that a jump at the cutoff could not be told from the "
            "covariates' own part. A wider bandwidth may separate them."
        )
    _warn_of_step(rows, "=" in settings.treated, jump.bandwidths, kernel, order)
    return LocalEffect(
        "Effect at the cutoff",
        jump.estimate,
        jump.std_error,
        np.inf,
        Student(jump.corrected, jump.robust_error, np.inf),
        bandwidth=bandwidth or float(jump.bandwidths["h"][0]),
        n_obs=jump.n_obs,
    )


def _jump(rows: WithoutAbsorb, bandwidths: dict[str, np.ndarray], kernel: str, order: int) -> _Jump:
    """Run rdrobust, and again without any covariates that are collinear inside its bandwidth."""
    # A covariate may vary only among the comparison rows, or mark them.
    varying = kept = np.flatnonzero(np.ptp(rows.x, axis=0) > 0)
    while True:
        arguments, score_unit, effect_unit = _standardised(
            dataclasses.replace(rows, x=rows.x[:, kept])
        )
        arguments |= {name: list(pair / score_unit) for name, pair in bandwidths.items()}
        found, notes = _run_rdrobust({**arguments, "kernel": kernel, "p": order})
        used = dict(zip("hb", np.asarray(found.bws, float), strict=True))
        is_collinear = _collinear(arguments, used["h"], kernel, order)
        if not is_collinear.any():
            break
        kept = kept[~is_collinear]
    estimate, _, corrected = (effect_unit * float(value) for value in np.ravel(found.coef))
    error, _, robust_error = (effect_unit * float(value) for value in np.ravel(found.se))
    return _Jump(
        estimate,
        error,
        corrected,
        robust_error,
        {name: score_unit * pair for name, pair in used.items()},
        int(sum(found.N_h)),
        notes,
        np.setdiff1d(varying, kept).tolist(),
    )


def _collinear(
    arguments: dict[str, Any], bandwidth: np.ndarray, kernel: str, order: int
) -> np.ndarray:
    """Marks the covariates in any combination that each side's polynomial reproduces.

    rdrobust would divide rounding error by rounding error there. They all go, since the estimate
    would depend on which one went. Covariates that are collinear only with each other do no harm.
    """
    if "covs" not in arguments:
        return np.zeros(0, bool)
    is_past = arguments["x"] >= 0
    distance = np.abs(arguments["x"]) / bandwidth[is_past.astype(int)]
    weight = _KERNELS[kernel](distance) * arguments.get("weights", 1)
    inside = (distance <= 1) & (weight > 0)
    values, weight, is_past = arguments["covs"][inside], weight[inside], is_past[inside, None]
    root = np.sqrt(weight)[:, None]
    values = values - values[0]  # So that a constant is exactly zero.
    values = root * (values - np.average(values, axis=0, weights=weight))
    lengths = np.linalg.norm(values, axis=0)
    values /= np.where(lengths > 0, lengths, 1)

    powers = root * np.polynomial.legendre.legvander(2 * distance[inside] - 1, order)
    polynomials = np.hstack([powers * is_past, powers * ~is_past])
    unexplained = values - polynomials @ np.linalg.lstsq(polynomials, values)[0]
    variances, combinations = np.linalg.eigh(unexplained.T @ unexplained)
    reproduced = combinations[:, variances < _COLLINEAR]
    # Of those, the ones that are not constant inside the bandwidth.
    variances, combinations = np.linalg.eigh((values @ reproduced).T @ (values @ reproduced))
    loadings = reproduced @ combinations[:, variances > math.sqrt(_COLLINEAR)]
    return np.asarray(np.sum(loadings**2, axis=1) > _COLLINEAR)


def _warn_of_step(
    rows: WithoutAbsorb,
    treats_ties: bool,
    bandwidths: dict[str, np.ndarray],
    kernel: str,
    order: int,
) -> None:
    """Say so if the same estimator finds a jump in the comparison rows, where no rule applied."""
    if rows.comparison is None:
        return
    rows = _select(rows, rows.comparison)
    is_past = rows.margin >= 0 if treats_ties else rows.margin > 0
    units = np.arange(len(is_past)) if rows.clusters is None else rows.clusters
    is_near = np.abs(rows.margin) < bandwidths["h"][is_past.astype(int)]
    # rdrobust's normal p-value is too small where a side has few rows or clusters.
    dof = min(len(np.unique(units[is_near & side])) for side in (is_past, ~is_past)) - order - 2
    if dof < 1 or np.ptp(rows.y[is_near]) == 0:
        return
    try:
        sharp = dataclasses.replace(rows, treated=is_past, take_up=None)
        jump = _jump(sharp, bandwidths, kernel, order)
    except DataError:  # They have too few scores near the cutoff to show a step.
        return
    if (p_value := Student(jump.corrected, jump.robust_error, dof).p_value()) < _STEP:
        warn(
            f"The comparison rows show a step at the cutoff too: their outcome changes by "
            f"{jump.estimate:.3g} on the treated side ({p_clause(p_value)}). If the other rows "
            "share that step, local() counts it as part of the effect. Find out what else changes "
            "at the cutoff, such as an older rule. method='anchored' allows for such a step.",
            ModelWarning,
        )


def _check_bandwidth(given: Any) -> Bandwidth:
    is_pair = isinstance(given, list | tuple) or np.ndim(given) == 1
    widths = list(given) if is_pair else [given]
    if len(widths) != (2 if is_pair else 1) or not all(0 < as_real(w) < math.inf for w in widths):
        raise DataError(
            "bandwidth must be a positive number in the score's units (days, for dates), or a pair "
            f"of them for below and above the cutoff; not {given!r}. None lets rdrobust choose."
        )
    return (float(widths[0]), float(widths[1])) if is_pair else float(given)


def describe_bandwidth(bandwidth: Bandwidth) -> str:
    """A bandwidth, or a pair of them, in a few digits."""

    def short(width: float) -> str:
        return f"{width:,.0f}" if 1e3 <= width < 1e12 else f"{width:.4g}"

    if isinstance(bandwidth, tuple):
        return f"{short(bandwidth[0])} below and {short(bandwidth[1])} above"
    return short(bandwidth)


def _rows(study: Study, with_covariates: bool) -> tuple[WithoutAbsorb, list[str]]:
    """The fit's rows with those that only ``absorb`` kept out of it, and their covariates' names.

    Levels with both arms are not a fair sample near the cutoff: a row just below it is kept if
    the rest of its level lies above, and the other way round.
    """
    x = without_indicator(study.x)
    rows = study.without_absorb or WithoutAbsorb(
        margin=study.margin,
        treated=study.treated,
        y=study.y,
        x=x.values[:, x.kept],
        weights=None if study.settings.weights is None else study.weight,
        clusters=study.clusters,
        take_up=study.take_up,
        comparison=study.comparison,
    )
    if not with_covariates:
        return dataclasses.replace(rows, x=rows.x[:, :0]), []
    if rows.x.shape[1] == len(x.names):
        return rows, x.names
    # The further rows brought columns of their own, such as a level's, whose names are not kept.
    return rows, [f"column {j + 1} of the covariates" for j in range(rows.x.shape[1])]


def _select(rows: WithoutAbsorb, chosen: np.ndarray) -> WithoutAbsorb:
    parts: dict[str, Any] = {
        name: None if values is None else values[chosen] for name, values in vars(rows).items()
    }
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
    """The result of rdrobust, and what it printed or warned of."""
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
        remedy += " or a lower order" * (arguments["p"] > 1)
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
