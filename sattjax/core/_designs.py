"""Simulated designs with a known effect."""

import functools
from typing import Any, NamedTuple

import jax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ._shapes import OneKey, PerRow, Scalar


class Scenario(NamedTuple):
    """How a design departs from ``Q = x4 + eta`` with X = (x1, x2, x3)."""

    att: float = 1.0
    shift: float = 0.0
    #: How many of x1..x4 belong in the outcome model.
    n_covariates: int = 3


DESIGNS = {
    "paper": Scenario(att=4 / 3),
    "paper_cate": Scenario(),
    "constant": Scenario(),
    "few_treated": Scenario(shift=-1.5),
    "many_treated": Scenario(shift=0.8),
    "nonlinear": Scenario(n_covariates=4),
    "weak_overlap": Scenario(n_covariates=4),
    "curved": Scenario(n_covariates=4),
    "comparison": Scenario(n_covariates=4),
}


class Simulated(NamedTuple):
    """The result of ``simulate``. Rows with ``q >= 0`` are treated.

    In the design "comparison", the rule applies only to the rows with an even number.
    """

    #: The outcome.
    y: PerRow
    #: The outcome's covariates.
    x: Float[Array, "n d"]
    #: The score's covariates.
    z: Float[Array, "n 4"]
    #: The score.
    q: PerRow
    #: Each row's true effect.
    effect: PerRow
    #: The population's mean effect on the treated.
    att: Scalar


@functools.partial(jax.jit, static_argnames=("n", "design", "dtype"))
def simulate(key: OneKey, n: int, design: str = "paper", dtype: DTypeLike = float) -> Simulated:
    """Draw one data set from a design listed in docs/simulations.md.

    >>> simulate(jax.random.key(0), 100).x.shape
    (100, 3)
    """
    if design not in DESIGNS:
        raise ValueError(f"design must be one of {', '.join(DESIGNS)}, not {design!r}.")
    first, second = jax.random.split(key)
    normal = jax.random.normal(first, (n, 6), dtype)
    return assemble(design, normal, jax.random.uniform(second, (n,), dtype))


def comparison_rows(n: int, xp: Any) -> Any:
    """The rows of the design "comparison" that the rule does not apply to."""
    return xp.arange(n) % 2 == 1


def assemble(design: str, normal: Any, uniform: Any) -> Simulated:
    """Build a design from six standard normal columns and a uniform one, in NumPy or JAX."""
    xp, spec = normal.__array_namespace__(), DESIGNS[design]
    x1, x2, x3, x4, noise, eta = normal.T
    noise, effect = noise * 0.5**0.5, xp.ones_like(x1)
    if design == "weak_overlap":
        q, confounding = 0.6 * x4 + eta, eta
    else:
        eta = 2 * uniform - 1
        q, confounding = x4 + eta + spec.shift, eta / 2
    if design == "paper":
        effect = x1**2 + x2 * x3 + eta**2
    elif design == "paper_cate":
        effect = x1**2 + x2 * x3
    elif design == "nonlinear":
        effect, confounding, noise = 1 + x1, xp.sin(2 * eta) + eta**2, noise * (0.5 + abs(x2))
    elif design == "curved":
        confounding = confounding + 0.5 * x4**2
    treated = q >= 0
    if design == "comparison":  # The outcome bends, in both groups, only past the cutoff.
        exempt = comparison_rows(len(q), xp)
        treated &= ~exempt
        confounding = confounding + 0.5 * xp.maximum(q, 0) ** 2 + xp.where(exempt, 0.5, 0 * q)
    y = xp.where(treated, effect, 0) + x1 + x3 + confounding + noise
    att = xp.asarray(spec.att, dtype=y.dtype)
    return Simulated(y, normal[:, : spec.n_covariates], normal[:, :4], q, effect, att)
