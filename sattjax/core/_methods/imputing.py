"""A user's method: ``impute(y, x, q, residual, controls)`` predicts each untreated outcome.

The estimate is ``shares @ (y - impute(y))``. If the function is linear in y, the outcome weights
are the shares less the derivative of ``shares @ impute(y)``. Made-up outcomes show whether it is.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._kernels.arrays import Array, cond, namespace, on_host, scalar, stop_gradient
from .._kernels.indexing import count, positions, take_last
from .._kernels.linalg import dot, mean, ratio, root
from .._kernels.tracing import FunctionError, Traced, trace
from .._kernels.words import as_key, random_words, seed_words
from .._regression import Model, regress
from .._sample.folds import SplitPlan, resample_counts
from .._sample.sample import Sample, Status, regress_score, unless, worst
from .._splits import DrawInputs
from .method import ArmFit, Drawn, Feature, OutcomeWeights, effect_in_fitted_outcome, has_both_arms

WHY_NOT_ABSORB = (
    "absorb cannot be used with a function as the method, since the function does not see the "
    "levels. Put the factor among the covariates instead, so that x holds its dummies."
)
#: The relative error that a check lets pass. It leaves room for float32 inside the function.
_TOLERANCE = 1e-3
#: The outcomes behind a sharp estimate: the user's own, the same centred, a constant, four
#: made-up ones, and the fit of our own regression.
OUTCOMES_AT_ONCE = 8


class Arguments(NamedTuple):
    """What the function takes after y, in the caller's order of the rows."""

    x: Array
    q: Array
    residual: Array
    controls: Array


def trace_imputer(function: Callable[..., Any], n: int, d: int, dtype: Any) -> Traced:
    """For n rows and d covariates."""
    column, x = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((n,), (n, d)))
    shapes = {"y": column, "x": x, "q": column, "residual": column, "controls": column}
    traced = trace(function, "method's function", shapes, derivative=True)
    if traced.shape != (n,):
        raise FunctionError(
            f"The method's function gives shape {traced.shape}. It must give each row's predicted "
            f"outcome without treatment, with shape ({n},)."
        )
    return traced


def respond(
    function: Traced, arguments: Arguments, outcomes: Array, shares: Array, *, guarded: bool
) -> tuple[Array, Array]:
    """The predictions of each outcome, and there the derivative of ``shares @ predictions``.

    A row whose prediction is 0 / 0 makes the whole derivative NaN, even if its share is zero.
    ``guarded`` prevents that, by putting a tiny number for each zero or NaN that the derivative
    would divide or multiply by.
    """

    def guard(values: Array) -> Array:
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return values
        tiny = float(jnp.finfo(values.dtype).tiny) ** 0.5
        return jnp.where(jnp.isfinite(values) & (values != 0), values, tiny)

    predictions, pull_back = jax.vjp(jax.vmap(lambda y: function(y, *arguments)), outcomes)
    return predictions, (jax.tree.map(guard, pull_back) if guarded else pull_back)(shares)[0]


#: ``respond``, or a compiled version of it that takes and gives NumPy arrays.
Respond = Callable[..., tuple[Array, Array]]


def _shown(sample: Sample, values: Array) -> Array:
    """Stored values at the rows that the function sees. An absent row repeats a present one."""
    given = sample.given
    return given.filled(sample.restore(values)[..., : len(given.y)])


def _stored(sample: Sample, values: Array) -> Array:
    """The way back, for a stack of values."""
    padding = (0, 0), (0, len(sample.order) - values.shape[1])
    return take_last(namespace(values).pad(values, padding), sample.order)


def _arguments(sample: Sample, residual: Array) -> Arguments:
    given, xp = sample.given, namespace(residual)
    controls = xp.where(_shown(sample, sample.rows.control), given.weight, 0)
    residual = given.direction * _shown(sample, residual)
    return Arguments(given.filled(given.x.T).T, given.filled(given.q), residual, controls)


def _centred(outcomes: Array, arguments: Arguments) -> Array:
    """Less the controls' mean, so that a large offset costs a float32 function no precision."""
    return outcomes - mean(outcomes, arguments.controls)[..., None]


def _noise(like: Array) -> Array:
    """Four fixed vectors of random numbers between -1 and 1."""
    xp, words = namespace(like), seed_words(0)
    key = words if on_host(like) else as_key(xp.asarray(words))
    halves = xp.stack(random_words(key, positions(2 * len(like), xp)))
    return halves.reshape(4, -1).astype(like.dtype) / 2.0**31 - 1


def _made_up_outcomes(model: Model, y: Array, noise: Array) -> list[Array]:
    """One that is smooth, and noise that is tiny, that has outliers, and that is huge.

    A chosen bandwidth or model differs between the first and the rest. An added offset shows in
    the second, a median or a trimmed mean in the third, and a clip in the fourth.
    """
    xp, rows = namespace(y), model.sample.rows
    residual = ratio(model.residual, root(mean(model.residual**2, rows.weight)))
    smooth = _shown(model.sample, xp.sin(3 * residual) + rows.x.sum(axis=0))
    spread, size = xp.where(y.std() > 0, y.std(), 1), xp.abs(y).max() + 1
    outliers = noise[1] / (1.001 - abs(noise[1]))
    return [spread * smooth, 1e-4 * spread * noise[0], spread * outliers, 1e4 * size * noise[2]]


def _weigh(run: Respond, model: Model, targets: Array | None) -> OutcomeWeights:
    sample, xp = model.sample, namespace(model.residual)
    given, arguments = sample.given, _arguments(sample, model.residual)
    whole = ratio(sample.rows.treated_weight, sample.rows.treated_weight.sum())[None]
    shares = whole if targets is None else whole * targets
    y, own = _centred(_shown(sample, sample.rows.y), arguments), given.filled(given.y)
    noise = _noise(y)
    checked = xp.stack(
        [own, y, xp.ones_like(y), *stop_gradient(_made_up_outcomes(model, own, noise))]
    )
    models = [model]
    if sample.rows.take_up is not None:
        models.append(model.of_outcome(sample.with_rows(y=sample.rows.take_up)))
    fits = xp.stack([each.sample.rows.y - each.error for each in models])
    outcomes = xp.concatenate([checked, _centred(_shown(sample, fits), arguments)])
    # The first shares have random signs, so that errors which cancel in a mean are seen too.
    asked = sample.restore(xp.concatenate([whole, shares]))[:, : len(y)]
    averaged, is_control = asked[0] > 0, arguments.controls > 0
    asked = xp.concatenate([asked[:1] * noise[3:], asked[1:]])

    predictions, pulled = _respond_to_all(run, given.function, arguments, outcomes, asked)
    differences = _stored(sample, xp.where(averaged[None], outcomes - predictions, 0))
    predictions = xp.where(averaged[None], predictions[: len(checked)], 0)
    status = _judge(*stop_gradient((checked, predictions, asked, pulled)), averaged, is_control)

    # What passed the checks as rounding is taken out, so that the weights sum to zero exactly.
    pulled = xp.where(is_control[None], pulled[1:], 0)
    even = ratio(arguments.controls, arguments.controls.sum())
    pulled = pulled + (shares.sum(axis=1) - pulled.sum(axis=1))[:, None] * even[None]
    weights = shares - _stored(sample, pulled)
    as_fitted = tuple(map(_less_what_is_missed, models, differences[len(checked) :]))
    # Faults of the data come first, since they would make any function fail.
    of_data = worst(sample.status, has_both_arms(sample))
    status = xp.where(of_data == 0, status, of_data)
    no_beta = xp.full_like(model.beta, np.nan)
    return OutcomeWeights(
        weights, weights, differences[1], no_beta, status=status, models=as_fitted
    )


def _less_what_is_missed(model: Model, missed: Array) -> Model:
    """Our model of the outcome, without the part that the function does not adjust for.

    That part is noise to the function, as a covariate is to a plain kernel in the residual, so it
    belongs in the errors. ``missed`` is our fit less the function's prediction of it, at the
    averaged rows. A regression on the model's own terms carries it over to the controls.
    """
    rows, controls = model.sample.rows, model.regression.weight
    # Together the controls count as one more row at which nothing is missed. That tames the
    # regression where the averaged rows are few.
    rows_averaged = count(rows.treated_weight > 0).astype(missed.dtype)
    weight = rows_averaged * ratio(rows.treated_weight, rows.treated_weight.sum())
    weight = weight + ratio(controls, controls.sum())
    sample, knots = model.sample.with_rows(y=missed), model.regression.knots
    fit, coefficients = regress(sample, rows.x, model.residual, weight, knots=knots)
    spline, slope = fit.curve(coefficients)
    error = model.error + spline + fit.linear_part(coefficients, missed)
    return model._replace(
        error=error, corrected_error=model.leverage.correct(error), slope=model.slope - slope
    )


def _respond_to_all(
    run: Respond, function: Traced, arguments: Arguments, outcomes: Array, shares: Array
) -> tuple[Array, Array]:
    """``respond``, for any numbers of outcomes and of shares."""
    xp, most = namespace(outcomes), max(len(outcomes), len(shares))
    paired = (
        xp.pad(outcomes, ((0, most - len(outcomes)), (0, 0)), mode="edge"),
        xp.pad(shares, ((0, most - len(shares)), (0, 0))),
    )
    predictions, plain = run(function, arguments, *paired, guarded=False)
    pulled = cond(
        xp.isfinite(plain).all(),
        lambda: plain,
        lambda: run(function, arguments, *paired, guarded=True)[1],
    )
    return predictions[: len(outcomes)], pulled[: len(shares)]


def _judge(
    outcomes: Array, predictions: Array, shares: Array, pulled: Array, averaged: Array,
    is_control: Array,
) -> Array:  # fmt: skip
    """The first check that the function fails. The outcomes are in the order of ``_weigh``."""
    xp, finite = namespace(outcomes), namespace(outcomes).isfinite
    is_finite = finite(predictions[0]).all() & (
        finite(pulled[0]).all() | ~finite(predictions).all()
    )

    # A linear function's derivative, taken at any outcome, gives its value at every other. For
    # noise the error is measured against the standard error, and otherwise against the values.
    gap = abs(dot(shares, predictions[1:].T) - dot(pulled, outcomes[1:].T))
    weights, size = xp.abs(shares) + xp.abs(pulled), root((outcomes[1:] ** 2).mean(axis=1))
    total, length = weights.sum(axis=1)[:, None], root((weights**2).sum(axis=1))[:, None]
    is_noise = positions(len(size), xp)[None] >= 3
    is_linear = (gap <= _TOLERANCE * xp.where(is_noise, length, total) * size[None]).all()

    elsewhere = xp.where(is_control[None], 0, abs(pulled)).sum(axis=1)
    checks = [
        (is_finite, Status.NOT_FINITE),
        (is_linear, Status.NOT_LINEAR),
        ((elsewhere <= _TOLERANCE * xp.abs(shares).sum(axis=1)).all(), Status.READS_TREATED),
        (_gives_ones(predictions[2], averaged), Status.MISSES_CONSTANT),
    ]
    status = scalar(np.int32(0))
    for is_sound, code in reversed(checks):
        status = xp.where(is_sound, status, np.int32(code.value))
    return status


def _gives_ones(predictions: Array, averaged: Array) -> Array:
    return (~averaged | (namespace(predictions).abs(predictions - 1) <= _TOLERANCE)).all()


class ImputingFit(ArmFit):
    """The method whose function the sample holds, in ``given``."""

    name = "function"
    title = "a function of the user's"
    features: ClassVar = frozenset({Feature.VARYING_EFFECTS})
    inapplicable: ClassVar[tuple[str, ...]] = ("split_sd", "split_error")
    bias_verdict: ClassVar = "in doubt; see the warning"
    draw_failure: ClassVar = (
        "a resample lacked an arm, or on it the function gave NaN, missed a constant or read rows "
        "that controls leaves out"
    )
    balancing: ClassVar = "weighting", ""
    #: A fit replaces this with a compiled version.
    respond: ClassVar[Respond] = staticmethod(respond)

    def outcome_weights(self, targets: Array | None) -> OutcomeWeights:
        """The shares less the function's derivative, once it has passed its checks."""
        return _weigh(type(self).respond, self.model, targets)

    def beta_weights(self) -> Array:
        """A function reports no slopes, and those of our own regression are not its."""
        return self.sample.rows.x[:0]

    def bias(self, found: OutcomeWeights) -> float:
        """What the function fails to adjust for."""
        return effect_in_fitted_outcome(self.model, found)

    def differences_in(self, outcomes: Array, compared: Array) -> Array:
        """Each of some other outcomes less the function's prediction of it."""
        sample, xp = self.sample, namespace(outcomes)
        arguments = _arguments(sample, self.model.residual)
        outcomes = _centred(_shown(sample, outcomes), arguments)
        function, run = sample.given.function, type(self).respond
        predictions, _ = run(function, arguments, outcomes, 0 * outcomes, guarded=False)
        averaged = sample.rows.treated_weight[None] > 0
        return xp.where(averaged, _stored(sample, outcomes - predictions), 0)

    def draw_inputs(self) -> list[DrawInputs]:
        """The function is checked once, on the whole sample."""
        return [
            DrawInputs(model.sample._replace(status=_weigh(type(self).respond, model, None).status))
            for model in self.models
        ]

    @classmethod
    def draw(cls, key: Array, inputs: DrawInputs, plan: SplitPlan) -> Drawn:
        """Refit the score on a resample, whose counts reach the function through ``controls``."""
        sample = inputs.sample.reweighted(resample_counts(key, inputs.sample))
        rows, given = sample.rows, sample.given
        score = regress_score(rows.z, rows.q, rows.weight, sample.z_basis.metric, sample.gamma)
        arguments = _arguments(sample, score.residual(rows.z, rows.q))
        y = _centred(_shown(sample, rows.y), arguments)
        weight = sample.restore(rows.treated_weight)[: len(y)]

        # A resample can leave a row with no controls near it, which a constant shows.
        constant = (arguments.controls > 0).astype(y.dtype)
        predicted, ones = jax.vmap(lambda y: given.function(y, *arguments))(
            jnp.stack([y, constant])
        )
        estimate = mean(jnp.where(weight > 0, y - predicted, 0), weight)
        status = unless(_gives_ones(ones, weight > 0), Status.MISSES_CONSTANT)
        status = jnp.where(jnp.isfinite(estimate), status, np.int32(Status.NOT_FINITE.value))
        of_data = worst(sample.status, has_both_arms(sample))
        return Drawn(estimate, jnp.where(of_data == 0, status, of_data), weight.sum())

    @classmethod
    def draw_cost(cls, inputs: DrawInputs, seconds: float, width: int) -> tuple[float | None, int]:
        """Only a trial can tell how long a function takes."""
        return None, width

    def ignores_counts(self) -> bool:
        """Whether the function predicts the same under other counts. This is for NumPy arrays."""
        rows = self.sample.rows
        times = np.random.default_rng(0).integers(1, 4, len(rows.y))
        model = self.model._replace(sample=self.sample.reweighted(times))
        once, often = (
            fit.differences_in(rows.y[None], rows.y)
            for fit in (self, dataclasses.replace(self, models=(model,)))
        )
        spread = rows.y[rows.control].std()
        return bool(spread > 0 and np.abs(once - often).max() < 1e-6 * spread)
