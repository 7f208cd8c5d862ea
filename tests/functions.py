"""Methods and statistics written as a researcher would write them."""

import jax.numpy as jnp

from sattjax import core


def kernel(y, x, q, residual, controls, bandwidth=0.1):
    near = controls * jnp.exp(-0.5 * ((residual[:, None] - residual) / bandwidth) ** 2)
    near = near / near.sum(axis=1, keepdims=True)
    beta = core.score_regression(x - near @ x, y - near @ y, controls).gamma
    return x @ beta + near @ (y - x @ beta)


def five_neighbours(y, x, q, residual, controls):
    def matched(values):
        found = core.match_residuals(values, residual, controls == 0, neighbours=5)
        return values - found.difference

    terms = jnp.column_stack([x, residual, residual**2, residual**3])
    linear = x @ core.score_regression(terms, y, controls).gamma[:-3]
    return linear + matched(controls * (y - linear)) / matched(controls)


def least_squares(terms, y, controls):
    terms = jnp.column_stack([jnp.ones_like(y), terms])
    weighted = terms.T * controls
    return terms @ jnp.linalg.solve(weighted @ terms, weighted @ y)


def line(y, x, q, residual, controls):
    return least_squares(jnp.column_stack([x, residual]), y, controls)


def spline(y, x, q, residual, controls):
    """``method="smooth"`` for up to 1,800 controls, from the textbook's natural cubic spline."""
    count = jnp.clip(jnp.round((controls > 0).sum() ** 0.2).astype(int) + 1, 4, 5)
    place = jnp.minimum(jnp.arange(5) / (count - 1), 1)
    raw = jnp.nanquantile(jnp.where(controls > 0, residual, jnp.nan), 0.025 + 0.95 * place)
    knots = 0.98 * raw + 0.02 * (raw[0] + place * (raw[-1] - raw[0]))
    cubes = jnp.maximum(residual[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / jnp.maximum(knots[-1] - knots[:-1], 1e-9)
    bends = (slopes[:, :3] - slopes[:, count - 2][:, None]) * (jnp.arange(3) < count - 2)
    terms = jnp.column_stack([jnp.ones_like(y), x, residual, bends])
    root = jnp.sqrt(controls)
    return terms @ (jnp.linalg.pinv(terms * root[:, None], rtol=1e-10) @ (root * y))


def quantiles(values, weights, shares):
    order = jnp.argsort(values)
    below = jnp.cumsum(weights[order])
    return values[order][jnp.searchsorted(below, shares * below[-1])]


def median(y, x, z, q, treated, weights):
    return quantiles(y, weights * treated, 0.5)


def quartiles(y, x, z, q, treated, weights):
    return quantiles(y, weights * treated, jnp.array([0.25, 0.5, 0.75]))
