"""Data made ready once: checked, whitened and put in stored order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._kernels.arrays import UNSET, Array, add_up, cond, namespace, on_host, stop_gradient
from .._kernels.blocks import map_rows
from .._kernels.factors import Factors
from .._kernels.indexing import count, least_by, place, positions, sum_by, take, take_last
from .._kernels.linalg import Basis, dot, fitted_values, mean, ratio, whiten
from .._kernels.reductions import anywhere, largest, sum_of
from .._kernels.sorting import quantise, sort_by_keys, sort_keys
from .._kernels.tallies import quantile_of_copies, tally
from .sample import Clusters, Rows, Sample, Status, regress_score, unless, worst


class Data(NamedTuple):
    """The caller's arrays, of one float type. Rows are on the first axis.

    Absent rows are zero throughout, and so are y and x at rows that are not ``used``.
    If every row is used, z may be x itself, which is then whitened once.
    """

    y: Array
    x: Array
    z: Array
    #: The score less the cutoff.
    q: Array
    weight: Array
    treated: Array
    used: Array
    clusters: Array | None = None
    take_up: Array | None = None
    #: Two-way clusters, with shape (2, rows), in place of ``clusters``.
    ways: Array | None = None
    #: The absorbed levels, with shape (factors, rows). All are numbered in one series.
    levels: Array | None = None
    n_levels: int = 0
    #: The rows that the rule did not apply to. None is treated, and x and z hold their indicator.
    comparison: Array | None = None
    #: As in ``Rows``. An absent row has one.
    counts: Array | None = None


#: For each estimand, the arms that it averages over: 1 for the treated and -1 for the untreated.
ESTIMANDS = {"att": (1,), "atu": (-1,), "ate": (1, -1)}


class _Standardised(NamedTuple):
    """The rows before they have roles: centred and whitened, with the score regressed on z."""

    y: Array
    x: Array
    z: Array
    q: Array
    weight: Array
    take_up: Array | None
    x_basis: Basis
    z_basis: Basis
    #: The score before any absorbed levels were taken out of it and of z.
    margin: Array
    cutoff: Array
    factors: Factors | None
    gamma: Array
    residual: Array


def prepare_data(
    data: Data, n_clusters: int | None, trim: Array | float | None, sign: int = 1
) -> Sample:
    """``prepare``, on arrays of either library. A ``sign`` of -1 mirrors the score and the arms."""
    data = data if sign == 1 else data._replace(q=-data.q, treated=~data.treated)
    xp, n, slots = namespace(data.y), len(data.y), n_clusters or len(data.y)
    standard = _standardise(data)
    rows, stratum = _give_roles(data, standard, trim)
    order, tied = _stored_order(data, standard, rows, stratum)
    clusters = None
    if data.clusters is not None:
        order, label, stratum = order_clusters(order, stratum, data.clusters, slots)
        size = sum_by(xp.ones_like(label), label, slots)
        clusters = Clusters(label, xp.cumsum(size, dtype=np.int32) - size, size)
    factors, ways = standard.factors, data.ways
    return Sample(
        rows=_reorder(rows, order, z_is_x=standard.z is standard.x),
        x_basis=standard.x_basis,
        z_basis=standard.z_basis,
        gamma=standard.gamma,
        order=order,
        strata=xp.stack([count(stratum <= kind) for kind in range(ABSENT)]),
        clusters=clusters,
        tied=tied,
        status=_status(data, rows, slots),
        sign=xp.asarray(sign, data.y.dtype),
        cutoff=standard.cutoff,
        factors=factors and factors._replace(codes=take_last(factors.codes, order)),
        ways=None if ways is None else take_last(cross(xp.clip(ways, 0, n - 1)), order),
        has_residual=None if data.comparison is None else _has_residual(standard, data.comparison),
    )


def _standardise(data: Data) -> _Standardised:
    """Centre and whiten, so that no result depends on the units or the origin of a column."""
    xp, dtype, present = namespace(data.y), data.y.dtype, data.weight > 0

    def level(values: Array, rows: Array) -> Array:
        return stop_gradient(mean(values, rows.astype(dtype)))

    def centred(values: Array, rows: Array) -> Array:
        return xp.where(rows, values - level(values, rows), 0)

    y, cutoff = centred(data.y, data.used), -level(data.q, present)
    margin = xp.where(present, data.q + cutoff, 0)
    take_up = None if data.take_up is None else centred(data.take_up, data.used)
    typical = level(data.weight, present)
    if data.counts is not None:  # It is one copy's weight that averages one.
        typical = typical / level(data.counts, present)
    weight = xp.where(present, ratio(data.weight, typical), 0)
    x, x_basis = whiten(data.x, data.used)
    z, z_basis = (x, x_basis) if data.z is data.x else whiten(data.z, present)

    # Regress the score on z and any absorbed levels.
    factors, q = None, margin
    if data.levels is not None:
        labels = data.ways if data.clusters is None else data.clusters[None]
        codes = xp.clip(data.levels, 0, data.n_levels - 1)
        factors = make_factors(codes, data.n_levels, labels, present)
        z, q = (z.T - factors.fitted(weight, z.T)).T, q - factors.fitted(weight, q)
    score = regress_score(*stop_gradient((z.T, q, weight)), z_basis.metric)
    gamma, residual = score.gamma, stop_gradient(score.residual(z.T, q))
    return _Standardised(
        y, x, z, q, weight, take_up, x_basis, z_basis, margin, cutoff, factors, gamma, residual
    )


def _give_roles(
    data: Data, standard: _Standardised, trim: Array | float | None
) -> tuple[Rows, Array]:
    """The rows and their strata. A treated row is averaged over only if it has a comparison."""
    xp, control, treated = namespace(data.y), data.used & ~data.treated, data.used & data.treated
    stratum = xp.where(treated, TREATED, xp.where(data.weight > 0, SCORE_ONLY, ABSENT))
    stratum = xp.where(control, CONTROL, stratum).astype(np.int32)
    if trim is not None:
        treated &= within_range(standard.residual, control, trim, data.counts)
    if standard.factors is not None:
        treated &= standard.factors.reached(control)
    rows = Rows(
        y=standard.y,
        x=standard.x.T,
        z=standard.z.T,
        q=standard.q,
        weight=standard.weight,
        treated_weight=xp.where(treated, standard.weight, 0),
        control=control,
        take_up=standard.take_up,
        margin=None if standard.factors is None else standard.margin,
        comparison=data.comparison,
        past_cutoff=None if data.comparison is None else _past_cutoff(data, data.comparison),
        counts=data.counts,
    )
    return rows, stratum


def _stored_order(
    data: Data, standard: _Standardised, rows: Rows, stratum: Array
) -> tuple[Array, Array]:
    """An order of the rows that does not depend on the caller's, and whether any rows tie."""

    def breakers() -> list[Array]:
        given = (None if data.clusters is None else data.clusters[None], data.ways, data.levels)
        labels = [c.astype(data.y.dtype) for kind in given if kind is not None for c in kind]
        return [*_tie_breakers(rows, standard.x_basis, standard.z_basis), *labels]

    slopes = dot(standard.z_basis.matrix, standard.gamma)
    keys = _sort_keys(data, standard.margin, standard.residual, slopes)
    return order_rows(stratum, *keys, breakers)


def _reorder(rows: Rows, order: Array, *, z_is_x: bool) -> Rows:
    """The rows in this order. If z is x, they share one copy."""
    rows = jax.tree.map(lambda v: take_last(v, order), rows._replace(z=UNSET) if z_is_x else rows)
    return rows._replace(z=rows.x) if z_is_x else rows


def _status(data: Data, rows: Rows, n_clusters: int) -> Array:
    """Whether every number is finite, every label is in range, and each arm has two rows."""
    given = (data.y, data.x, data.z, data.q, data.weight, data.take_up)
    sums = add_up(sum_of(a) for a in given if a is not None)
    sound = ~anywhere(data.weight < 0) & namespace(data.y).isfinite(sums)
    clusters = None if data.clusters is None else data.clusters[None]
    ranges = (data.levels, data.n_levels), (clusters, n_clusters), (data.ways, len(data.y))
    for labels, size in ranges:
        if labels is not None:
            sound &= ((data.weight <= 0)[None, :] | ((labels >= 0) & (labels < size))).all()
    own_controls = rows.control if data.comparison is None else rows.control & ~data.comparison
    treated, controls = (
        tally(arm, data.counts) for arm in (rows.treated_weight != 0, own_controls)
    )
    both_arms = (treated >= 2) & (controls >= 2)
    return worst(unless(sound, Status.BAD_INPUT), unless(both_arms, Status.EMPTY_ARM))


def _sort_keys(data: Data, margin: Array, residual: Array, slopes: Array) -> tuple[Array, Array]:
    """What orders the rows of a stratum, first and second. Large data go by a rough residual."""
    if data.clusters is not None or len(margin) < LARGE:
        return margin, residual
    xp, present = namespace(margin), data.weight > 0
    large = count(present) >= LARGE
    rough = rough_residual(*stop_gradient((data.z.T, data.q)), slopes, present)
    return xp.where(large, rough, margin), xp.where(large, margin, residual)


def _past_cutoff(data: Data, comparison: Array) -> Array:
    """The rows whose scores the rule would treat. The arms show its side, and if it is strict."""
    xp, dtype = namespace(data.q), data.q.dtype
    treated, controls = data.used & data.treated, data.used & ~data.treated & ~comparison
    rises = mean(data.q, treated.astype(dtype)) >= mean(data.q, controls.astype(dtype))
    q = xp.where(rises, data.q, -data.q)
    last, first = xp.where(controls, q, -np.inf).max(), xp.where(treated, q, np.inf).min()
    return (q >= first) | ((q > last) & (q >= 0))


def _has_residual(standard: _Standardised, comparison: Array) -> Array:
    """Whether the fitted score varies among the comparison rows, or among the others."""
    score, weight = standard.margin, standard.weight
    fitted = score - standard.residual
    groups = (weight * comparison.astype(weight.dtype), weight * (~comparison).astype(weight.dtype))
    spread = sum(mean((fitted - mean(fitted, group)) ** 2, group) for group in groups)
    return stop_gradient(spread > np.finfo(score.dtype).eps ** 0.7 * mean(score**2, weight))


def within_range(
    residual: Array, control: Array, trim: Array | float, counts: Array | None = None
) -> Array:
    """The rows between the ``trim`` and ``1 - trim`` quantiles of the controls' residuals."""
    ends = namespace(residual).asarray([trim, 1 - trim], residual.dtype)
    low, high = quantile_of_copies(residual, control, counts, ends)
    margin = 64 * np.finfo(residual.dtype).eps * (high - low)
    return (residual >= low - margin) & (residual <= high + margin)


def _tie_breakers(rows: Rows, x_basis: Basis, z_basis: Basis) -> list[Array]:
    """What orders rows of equal score, by quantities that ignore the covariates' units and order.

    Only the last depends on the order of the columns. It is reached in exactly
    balanced designs, where different rows have the same leverage.
    """
    xp = namespace(rows.y)

    def blend(covariates: Array, basis: Basis) -> Array:
        # Rows of the basis are scaled to unit length, which removes the columns' units.
        length = xp.sqrt((basis.matrix**2).sum(axis=1))
        mix = xp.sqrt(xp.arange(2, 2 + len(length), dtype=length.dtype))
        return fitted_values((basis.matrix * ratio(mix, length)[:, None]).sum(axis=0), covariates)

    leverage = (rows.x**2).sum(axis=0) + 0.37 * (rows.z**2).sum(axis=0)
    return [
        leverage,
        rows.weight,
        rows.y,
        blend(rows.x, x_basis) + 0.37 * blend(rows.z, z_basis),
        *(values for values in (rows.take_up, rows.counts) if values is not None),
    ]


# A stored order of the rows, over which folds and resamples are drawn.


#: Rows and clusters are stored by stratum: controls, mixed clusters, the treated, and then
#: those that inform only the score regression.
CONTROL, MIXED, TREATED, SCORE_ONLY, ABSENT = range(5)
#: From this many rows the data outgrow a CPU's cache, so rows are stored by residual:
#: those that a sorted fold reads one after another then lie close together.
LARGE = 1 << 17


def ranked(stratum: Array, rank: Array) -> Array:
    """One key that sorts by stratum, and then by a rank of 29 bits."""
    return stratum.astype(np.uint32) << 29 | rank.astype(np.uint32)


def rough_residual(z: Array, q: Array, gamma: Array, present: Array) -> Array:
    """Nearly the residual, and the same to the last bit in any order of the rows.

    Sums depend on that order, so the columns are scaled by their ranges and the
    coefficients are rounded. z has shape (covariates, rows).
    """
    xp = namespace(q)

    def reach(variables: Array) -> tuple[Array, Array]:
        where = present[None, :]
        low = xp.min(variables, axis=1, where=where, initial=np.inf)
        return low, xp.max(variables, axis=1, where=where, initial=-np.inf) - low

    (z_low, z_span), (q_low, q_span) = reach(z), reach(q[None])
    slopes = xp.round(ratio(gamma * z_span, q_span) * 2**16) / 2**16

    def block(q: Array, z: Array) -> Array:
        scaled = ratio(z - z_low[:, None], z_span[:, None]) - 0.5
        return ratio(q - q_low, q_span) - 0.5 - (scaled * slopes[:, None]).sum(axis=0)

    return map_rows(block, q, z)


def order_rows(
    stratum: Array, first: Array, second: Array, tie_breakers: Callable[[], list[Array]]
) -> tuple[Array, Array]:
    """Sort by stratum, by ``first``, by ``second``, and then by each tie-breaker in turn.

    Also returns whether any rows needed the tie-breakers.
    """
    xp, present = namespace(first), stratum != ABSENT

    def key(values: Array) -> Array:
        # In a balanced design many values are zero but for rounding, and zero divides two levels.
        size = xp.where(present, abs(values), 0)
        values = xp.where(size < 1024 * np.finfo(np.float64).eps * largest(size), 0, values)
        return quantise(values, present, 29).astype(np.uint32)

    def keys_of(*values: Array) -> list[Array]:
        # Stacked, they compile to one set of kernels.
        return list(map(key, values) if on_host(first) else jax.vmap(key)(xp.stack(values)))

    keys = keys_of(first, second)
    keys[0] = ranked(stratum, keys[0])
    order = sort_by_keys(positions(len(first), xp), keys)
    high, low = (take(values, order) for values in keys)
    tied = anywhere((high[1:] == high[:-1]) & (low[1:] == low[:-1]) & (high[1:] >> 29 != ABSENT))
    return cond(
        tied, lambda: sort_by_keys(order, [*keys, *keys_of(*tie_breakers())]), lambda: order
    ), tied


def order_clusters(
    order: Array, stratum: Array, cluster: Array, n_clusters: int
) -> tuple[Array, Array, Array]:
    """Bring each cluster's rows together, clusters in order of stratum and first row.

    Returns the new order, the new number of each row's cluster, and each cluster's stratum.
    """
    xp, n = namespace(order), len(order)
    stratum = take(stratum, order)
    label = xp.where(stratum == ABSENT, n_clusters, take(cluster, order))
    first = least_by(positions(n, xp), label, n_clusters, n)
    low = least_by(stratum, label, n_clusters, ABSENT)
    high = -least_by(xp.where(stratum == SCORE_ONLY, CONTROL, -stratum), label, n_clusters, 0)
    kind = xp.where(low >= high, low, MIXED)
    _, by_rank = sort_keys(ranked(kind, first))
    number = xp.append(place(positions(n_clusters, xp), by_rank), np.int32(n_clusters))
    label, moved = sort_keys(take(number, label))
    return take(order, moved), label.astype(np.int32), take(kind, by_rank)


# Two-way clusters and absorbed factors, made ready from the caller's labels.


def cross(labels: Array) -> Array:
    """Two ways of labelling, and a third that numbers their combinations."""
    xp, order = namespace(labels), sort_keys(labels[1])[1]
    order = take(order, sort_keys(take(labels[0], order))[1])
    first, second = (take(way, order) for way in labels)
    opens = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    cells = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(opens, dtype=np.int32)])
    return xp.concatenate([labels, place(cells, order)[None]])


def make_factors(codes: Array, size: int, clusters: Array | None, present: Array) -> Factors:
    """The absorbed factors. ``clusters`` has shape (ways, rows).

    As in fixest, a factor nested in clusters costs no degrees of freedom: its effects cancel
    within each cluster's sum.
    """
    xp, most = namespace(codes), np.iinfo(np.int32).max

    def is_nested(factor: Array, cluster: Array) -> Array:
        level = xp.where(present, factor, size)
        return xp.all(~present | (take(least_by(cluster, level, size, most), level) == cluster))

    counted = xp.ones(len(codes), bool)
    for cluster in () if clusters is None else clusters:
        counted &= ~xp.stack([is_nested(factor, cluster) for factor in codes])
    return Factors(codes, xp.zeros(size, bool), counted)
