"""The public functions' arguments, checked and made into JAX arrays of one float type."""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._kernels.arrays import cond, optimization_barrier
from ._kernels.linalg import ratio
from ._kernels.tracing import Traced
from ._methods import METHODS
from ._methods.imputing import WHY_NOT_ABSORB, ImputingFit, trace_imputer
from ._methods.method import ArmFit, Feature, Method, Options, OutcomeWeights, require
from ._sample.folds import ROTATIONS
from ._sample.preparing import ESTIMANDS, Data, prepare_data
from ._sample.sample import Given, Sample, Status, unless, worst

F = TypeVar("F", bound=Callable[..., Any])


def as_floats(**arrays: tuple[ArrayLike, int]) -> list[Array]:
    """Arrays of one float type and one length, each with the stated number of axes."""
    values = [jnp.asarray(value) for value, _ in arrays.values()]
    for (name, (_, axes)), value in zip(arrays.items(), values, strict=True):
        if value.ndim != axes or len(value) != len(values[0]):
            shape = "(n,)" if axes == 1 else "(n, d)"
            raise ValueError(
                f"{name} must have shape {shape}, with the same n as the other arrays; "
                f"it has shape {value.shape}."
            )
    floats = [value.dtype for value in values if jnp.issubdtype(value.dtype, jnp.floating)]
    dtype = max(floats, key=lambda kind: kind.itemsize) if floats else jnp.result_type(float)
    return [value.astype(dtype if dtype.itemsize >= 4 else jnp.float32) for value in values]


def unit_weights(weights: ArrayLike | None, like: ArrayLike) -> ArrayLike:
    """The weights, or a one for each row of ``like``."""
    # Unless they are stored, XLA folds these ones at compile time, for minutes on large data.
    return optimization_barrier(jnp.ones(jnp.shape(like)[:1], bool)) if weights is None else weights


def as_flags(values: ArrayLike) -> tuple[Array, Array]:
    """The values as booleans, and which of them are neither 0 nor 1."""
    values = jnp.asarray(values)
    return values.astype(bool), (values != 0) & (values != 1)


def keep_rows(present: Array, *arrays: Array) -> list[Array]:
    """Zero the absent rows, so that whatever they hold cannot reach a sum."""
    return [jnp.where(present[:, None] if a.ndim == 2 else present, a, 0) for a in arrays]


class Arrays(NamedTuple):
    """The rows as the caller of ``estimate_att`` gives them, not yet checked."""

    y: ArrayLike
    x: ArrayLike
    z: ArrayLike
    q: ArrayLike
    cutoff: ArrayLike = 0.0
    weights: ArrayLike | None = None
    treated: ArrayLike | None = None
    clusters: ArrayLike | None = None
    subset: ArrayLike | None = None
    take_up: ArrayLike | None = None
    absorb: ArrayLike | None = None
    comparison: ArrayLike | None = None


def prepare_arrays(
    arrays: Arrays,
    n_clusters: int | None = None,
    n_levels: int | None = None,
    trim: ArrayLike | None = None,
    estimand: str = "att",
) -> list[Sample]:
    """A sample for each arm that is averaged over, with the rows as a user's function gets them."""
    data = gather_data(arrays, n_levels)
    # With cutoffs by row, the function's q is counted from them.
    score = data.q if jnp.ndim(arrays.cutoff) else jnp.asarray(arrays.q, data.q.dtype)
    weight = jnp.where(data.used, data.weight, 0)
    return [
        sample._replace(given=Given(data.y, data.x, score, weight, sample.sign, data.used))
        for sample in prepare_sides(data, n_clusters, trim, estimand)
    ]


def gather_data(arrays: Arrays, n_levels: int | None = None) -> Data:
    """Check the shapes and types, and blank the rows that are left out."""
    y, x, z, q, cutoff, weights, treated, clusters, subset, take_up, absorb, comparison = arrays
    weights = unit_weights(weights, y)
    y, x, z, q, weight = as_floats(y=(y, 1), x=(x, 2), z=(z, 2), q=(q, 1), weights=(weights, 1))
    q, present = q - jnp.asarray(cutoff, q.dtype), weight > 0
    for flags in (treated, subset, comparison):
        if flags is not None and jnp.shape(flags) == y.shape:  # NaN sets the status to BAD_INPUT.
            weight = jnp.where(present & as_flags(flags)[1], jnp.nan, weight)
    used = present if subset is None else present & jnp.asarray(subset, bool)
    (y, x), (z, margin) = keep_rows(used, y, x), keep_rows(present, z, q)
    treated = q >= 0 if treated is None else jnp.asarray(treated, bool)
    labels = None if clusters is None else jnp.asarray(clusters, jnp.int32)
    if take_up is not None:
        (take_up,) = keep_rows(used, as_floats(y=(y, 1), take_up=(take_up, 1))[1].astype(y.dtype))
    data = Data(
        y,
        x,
        z,
        q=margin,
        weight=weight,
        treated=treated,
        used=used,
        clusters=labels,
        take_up=take_up,
    )
    if comparison is not None:
        data = _with_comparison(data, jnp.asarray(comparison, bool))
    if labels is not None and labels.ndim > 1:
        if labels.shape != (len(y), 2):
            raise ValueError(
                f"clusters must have shape (n,) or (n, 2); it has shape {labels.shape}."
            )
        data = data._replace(clusters=None, ways=labels.T)
    if absorb is None:
        return data
    codes, size = jnp.asarray(absorb, jnp.int32).reshape(len(y), -1).T, n_levels or len(y)
    numbered = codes + size * jnp.arange(len(codes), dtype=jnp.int32)[:, None]
    levels = jnp.where((codes >= 0) & (codes < size), numbered, -1)
    return data._replace(levels=levels, n_levels=size * len(codes))


def _with_comparison(data: Data, comparison: Array) -> Data:
    """Those rows are controls at any score, and their indicator joins both regressions."""
    if comparison.shape != data.y.shape:
        raise ValueError(f"comparison must have shape (n,); it has shape {comparison.shape}.")
    comparison = comparison & (data.weight > 0)
    return data._replace(
        x=jnp.column_stack([data.x, (comparison & data.used).astype(data.x.dtype)]),
        z=jnp.column_stack([data.z, comparison.astype(data.z.dtype)]),
        treated=data.treated & ~comparison,
        comparison=comparison,
    )


def prepare_sides(
    data: Data, n_clusters: int | None, trim: ArrayLike | None, estimand: str
) -> list[Sample]:
    """A sample for each arm that the estimand averages over."""
    if estimand not in ESTIMANDS:
        raise ValueError(f"estimand must be 'att', 'atu' or 'ate', not {estimand!r}.")
    if estimand != "att" and data.comparison is not None:
        raise ValueError(
            "Comparison rows show only untreated outcomes, so they need estimand='att'."
        )
    trim = None if trim is None else jnp.asarray(trim)
    return [prepare_data(data, n_clusters, trim, sign) for sign in ESTIMANDS[estimand]]


def jit_by_method(covariates: Callable[..., Any], *static: str) -> Callable[[F], F]:
    """``jax.jit``, for a function whose ``method`` is a name or a user's function.

    A name is static. A function is traced at each call, and goes in as a ``Traced``.
    ``covariates(**arguments)`` has the shape and the float type of the x that it will get.
    """

    def decorate(function: F) -> F:
        by_name = jax.jit(function, static_argnames=("method", *static))
        by_trace, signature = jax.jit(function, static_argnames=static), inspect.signature(function)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            arguments = signature.bind(*args, **kwargs).arguments
            if not callable(arguments.get("method")):
                return by_name(*args, **kwargs)
            x = covariates(**arguments)
            traced = trace_imputer(arguments["method"], x.shape[0], x.shape[1], x.dtype)
            return by_trace(**arguments | {"method": traced})

        for name in ("lower", "trace", "eval_shape", "clear_cache"):
            setattr(call, name, getattr(by_name, name))
        return call  # type: ignore[return-value]

    return decorate


def choose_method(
    name: Any, samples: list[Sample], *, plain: bool, drift: Any = None, variation: Any = None
) -> tuple[Method, list[Sample], Options]:
    """The method, the samples as it reads them, and its options. What it cannot do is refused.

    ``name`` may be a user's function. A ``plain`` question is the ATT of a sharp design.
    """
    method: Method = ImputingFit
    if isinstance(name, Traced):
        samples = [each._replace(given=each.given._replace(function=name)) for each in samples]
    elif name in METHODS:
        method, samples = METHODS[name], [each._replace(given=None) for each in samples]
    else:
        names = ", ".join(map(repr, METHODS))
        raise ValueError(f"method must be one of {names} or a function, not {name!r}.")
    first = samples[0]
    has_only_indicator = first.rows.comparison is not None and len(first.rows.z) == 1
    asked = {
        Feature.VARYING_EFFECTS: not plain,
        Feature.ABSORB: first.factors is not None,
        Feature.DRIFT: drift is not None,
        Feature.VARIATION: variation is not None,
        Feature.COMPARISON_ALONE: has_only_indicator and first.factors is None,
    }
    for feature in filter(asked.get, asked):
        require(method, feature, ValueError(_REFUSALS[feature].format(method.name)))
    given = {"multiple": drift, "variation": variation}
    return method, samples, Options(**{k: v for k, v in given.items() if v is not None})


_REFUSALS = {
    Feature.VARYING_EFFECTS: (
        "method={!r} assumes one effect for everyone, and a sharp rule. "
        "Leave out estimand, take_up and among, or use another method."
    ),
    Feature.ABSORB: WHY_NOT_ABSORB,
    Feature.DRIFT: (
        "drift applies only to method='robust', 'adaptive' and 'anchored'. Use one of them, or "
        "leave out drift."
    ),
    Feature.VARIATION: "variation applies only to method='anchored'. Use that, or leave it out.",
    Feature.COMPARISON_ALONE: (
        "Only method='robust', 'adaptive' and 'anchored' can do without covariates of the score. "
        "Give z."
    ),
}


def fit_with_drift(name: str, samples: list[Sample], drift: Any, variation: Any) -> list[ArmFit]:
    """Fit each arm by a method that allows for drift, and refuse any other."""
    refusal = ValueError(f"method must be 'anchored', 'adaptive' or 'robust' here, not {name!r}.")
    require(METHODS.get(name, ArmFit), Feature.DRIFT, refusal)
    method, samples, options = choose_method(
        name, samples, plain=False, drift=drift, variation=variation
    )
    return [method.of(each, options) for each in samples]


def check_split(split: str) -> None:
    """Refuse an unknown kind of split."""
    if split not in ROTATIONS:
        raise ValueError(f"split must be one of {', '.join(map(repr, ROTATIONS))}, not {split!r}.")


# The argument ``among``: a mean over some of the rows.


T = TypeVar("T")


def average_among(
    fits: list[ArmFit], among: ArrayLike | None, summarise: Callable[[list[OutcomeWeights]], T]
) -> T:
    """``summarise`` of each arm's weights for the mean under these target weights, or over all."""
    if among is None:
        return summarise([fit.weigh() for fit in fits])
    sample = fits[0].sample
    rows = sample.restore(sample.rows.weight) > 0
    given = jnp.where(rows, jnp.asarray(among).astype(sample.rows.q.dtype), 0)
    sound = unless(jnp.all(jnp.isfinite(given) & (given >= 0)), Status.BAD_INPUT)
    members = jnp.where(sound == 0, ratio(given, given.max()), 1)
    arms = [(fit, members[fit.sample.order][None]) for fit in fits]

    def checked(weights: list[OutcomeWeights]) -> T:
        return summarise([each._replace(status=worst(each.status, sound)) for each in weights])

    def as_band() -> T:
        return checked([fit.weigh_means(group) for fit, group in arms])

    def as_group() -> T:
        both = ((fit.comparing(jnp.concatenate([1 - group, group])), group) for fit, group in arms)
        return checked([fit.weigh_means(group) for fit, group in both])

    is_group = functools.reduce(operator.or_, (fit.needs_comparing(group) for fit, group in arms))
    return cond(is_group, as_group, as_band)
