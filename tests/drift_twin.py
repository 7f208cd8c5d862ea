"""The adaptive, pooled and anchored models of docs/drift.md, dense, for ``twin.Controls``.

Each tau is one penalised regression on every column, by generalised least squares.
"""

import itertools

import numpy as np
from scipy import stats
from scipy.interpolate import make_interp_spline

import twin


def log_normal(median, sd, low, high, size):
    taus = np.geomspace(low, high, size)
    edges = np.r_[1e-300, np.sqrt(taus[1:] * taus[:-1]), np.inf]
    return taus, np.diff(stats.norm.cdf(np.log(edges / median) / sd))


WIDE = np.array([3.0]), np.ones(1)


def ramps(eta, rows):
    """Differences of bends, each of which is a hat function integrated twice, as its slope is."""
    count = min(max(4, round(rows.sum() ** 0.2) + 1), 16)
    knots = np.quantile(eta[rows], np.linspace(0.025, 0.975, count))
    unit = (knots[-1] - knots[0]) / (count - 1)
    knots = 0.98 * knots + 0.02 * np.linspace(knots[0], knots[-1], count)
    hats = make_interp_spline(knots, np.eye(count)[:, 1:-1] * 2 / (knots[2:] - knots[:-2]), k=1)
    beyond = np.maximum(eta - knots[-1], 0)[:, None]
    bends = hats.antiderivative(2)(eta.clip(*knots[[0, -1]])) + beyond
    steps = -np.diff(np.c_[eta - knots[0], bends, 0 * eta], axis=1) / unit
    return steps * np.r_[0.75, [3] * (count - 3), 0.75] / np.sqrt(count - 1)


def late_bends(rows):
    s, counted = (rows.q - rows.q.mean()) / rows.q.std(), rows.target > 0
    normal = stats.norm.ppf((stats.rankdata(rows.q) - 0.5) / len(s))
    distance = counted * np.maximum(*(v - v[rows.control].max() for v in (s, normal)))
    ends = np.r_[0, np.quantile(distance[counted], [*np.arange(1, 8) / 8, 0.99])]
    return np.maximum(distance[:, None] - ends[:-1], 0) * np.sqrt(np.diff(ends)), distance


def precision(rows, weight, y, rough, clustered):
    """The weight matrix in units of sigma, the effective rows, any uncounted shocks, and sigma
    squared over a row's own variance."""
    used = weight > 0
    error = (y - rough @ twin.least_squares(rough, y, weight))[used]
    error, n, scale = error - error.mean(), used.sum(), weight.sum() / np.sum(weight**2)
    best = np.log(np.mean(error**2)), np.diag(weight), np.zeros((len(y), 0)), 1
    exempt = 0 * y if rows.comparison is None else rows.comparison
    by_score = np.unique(np.c_[rows.q, exempt], axis=0, return_inverse=True)[1]
    candidates = []
    for label in [rows.clusters, by_score] if clustered else [by_score]:
        members = label[:, None] == np.unique(label)
        inside = members[used][:, members[used].any(axis=0)] * 1.0
        sizes, count = inside.sum(axis=0), inside.shape[1]
        if not 3 <= count <= 0.9 * n:
            continue
        means = error @ inside / sizes
        within = np.sum((error - inside @ means) ** 2) / (n - count)
        rho = (sizes @ means**2 - (count - 1) * within) / n / within
        if rho <= 0:
            continue
        q = rows.q[used]
        is_counted = label is rows.clusters
        shares_score = is_counted and np.var(q - inside @ (q @ inside / sizes)) < q.var() / 3
        sigma2 = rho + 1 / (min(n / count, 1 + 100 * rho) if shares_score else 1)
        matrix = np.diag(weight)
        for group in (members.T * weight)[members[used].any(axis=0)]:
            effective = group.sum() ** 2 / np.sum(group**2)
            matrix -= np.outer(group, group) / group.sum() * effective * rho / (1 + effective * rho)
        misfit = np.log(within) + np.log1p(sizes * rho).mean() * count / n
        loadings = members * np.sqrt(rho / sigma2) * (not is_counted)
        candidates.append((misfit, sigma2 * matrix, loadings, sigma2))
    _, matrix, loadings, sigma2 = min(candidates or [best], key=lambda candidate: candidate[0])
    return scale * matrix, scale * weight.sum(), loadings, sigma2


def rough_terms(rows, blocks):
    return np.hstack([rows.design, *(b[:, [0, 4, 12, 19, 27]] for b in blocks)])


def ridges(free, blocks, priors, matrix, freedom, y, target):
    """For each tau: the weights of ``target @ coefficients``, its posterior, tau, and sigma."""
    columns, found = np.hstack([free, *blocks]), []
    weighted = matrix @ columns
    gram = columns.T @ weighted
    for point in itertools.product(*(range(len(taus)) for taus, _ in priors)):
        picked = [(taus[i], chances[i]) for (taus, chances), i in zip(priors, point, strict=True)]
        tau = np.repeat([tau for tau, _ in picked], [block.shape[1] for block in blocks])
        size = np.r_[np.ones(free.shape[1]), tau]
        penalised = size[:, None] * gram * size + np.diag(np.arange(len(size)) >= free.shape[1])
        solved = size[:, None] * np.linalg.solve(
            penalised, size[:, None] * np.c_[y @ weighted, target]
        )
        squares = y @ matrix @ y - y @ weighted @ solved[:, 0]
        evidence = sum(np.log(chance) for _, chance in picked)
        evidence -= 0.5 * (np.linalg.slogdet(penalised)[1] + freedom * np.log(squares))
        found.append((weighted @ solved[:, 1], evidence, tau, np.sqrt(squares / freedom)))
    weights, evidence, taus, sigmas = map(np.array, zip(*found, strict=True))
    posterior = np.exp(evidence - evidence.max())
    return weights, posterior / posterior.sum(), taus, sigmas


def independent(columns):
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > 1e-9 * values[0]]


def adaptive(rows, y, *, clustered=False, among=True, drift=1.0, alpha=0.05):
    """The estimate and its interval."""
    bends, compared = rows.drift_terms(), rows.comparison is not None
    blocks = [ramps(rows.eta, rows.control), *(terms for terms, *_ in bends)]
    unseen = np.concatenate([np.zeros(blocks[0].shape[1]), *(each for _, each, _ in bends)])
    rough = rough_terms(rows, blocks[1:])
    priors = [
        log_normal(0.02, 1.5, 0.01, 3, 4 - compared),
        log_normal(0.11, 1, 0.015, 15, 13 - 3 * compared),
    ]
    if compared:
        step = (rows.q >= 0)[:, None] * 1.0
        blocks, unseen, rough = [*blocks, step], np.r_[unseen, 0], np.c_[rough, step]
        priors += [log_normal(0.06, 1, 0.015, 8, 9), log_normal(0.02, 1.5, 0.01, 2, 2)]
    free = independent(
        np.c_[np.ones(len(y)), rows.covariates, rows.eta, rows.comparison if compared else 0 * y]
    )
    matrix, effective, shocks, _ = precision(rows, rows.w, y, rough, clustered)
    freedom = effective * (1 - free.shape[1] / rows.control.sum())
    share, terms = rows.target * among / np.sum(rows.target * among), np.hstack(blocks)
    fits, posterior, taus, sigmas = ridges(
        free, blocks, priors, matrix, freedom, y, share @ np.c_[free, terms]
    )
    each, a = share - fits, share - posterior @ fits
    variance = sigmas**2 * np.sum((each @ terms * taus * np.where(unseen, drift, 1)) ** 2, axis=1)
    variance += (posterior @ sigmas) ** 2 * np.sum((a @ shocks) ** 2)
    late_taus, chances = log_normal(0.13, 0.8, 0.04, 1, 5)
    late = 0 if compared else drift**2 * sigmas**2 * np.sum((share @ late_bends(rows)[0]) ** 2)
    sampling = np.sum(rows.sums(rows.influence(a, y)) ** 2)
    most = np.inf if among is True else len(set(rows.clusters[share > 0])) - 1
    return a @ y, *twin.mixture_interval(
        np.outer(chances, posterior).ravel(),
        np.tile(each @ y, 5),
        (variance + late_taus[:, None] ** 2 * late).ravel(),
        sampling,
        min(rows.dof(a), most),
        alpha,
    )


def pooled(rows, y, *, clustered=False, alpha=0.05, anchored=None, jump=None):
    """The estimate and its interval. The effect's terms are the treated rows' alone.

    ``anchored`` is a value of ``variation``, for the anchored priors. With ``jump``, the rows'
    shares at the cutoff, the result is only the estimate there.
    """
    treated, (late, distance) = (rows.target > 0)[:, None], late_bends(rows)
    shared = rows.drift_terms()[0][0]
    line = rows.eta[:, None] / np.sqrt(np.average(rows.eta**2, weights=rows.weight))
    effect = treated * np.c_[distance, late, 0.5 * line]
    curve, square = ramps(rows.eta, rows.control), np.zeros((len(y), 0))
    if anchored is not None:
        index, effect = rows.q - rows.eta, anchored * effect
        if index.std() > 1e-6:
            square = 0.5 * np.clip((index - index.mean()) / index.std(), -4, 4)[:, None] ** 2
    blocks = [line, np.c_[curve, square], late, effect, shared]
    terms, own = np.hstack(blocks), np.c_[np.ones(len(y)), rows.covariates]
    rough, arms = np.c_[rough_terms(rows, [shared]), late[:, [0, 4]], square], []
    for weight in (rows.w, rows.target):
        matrix, effective, shocks, sigma2 = precision(rows, weight, y, rough, clustered)
        freedom = effective * (1 - own.shape[1] / np.sum(weight > 0))
        # Each arm's noise comes from its own regression, with a tau of one.
        columns = np.c_[own, terms]
        gram = columns.T @ matrix @ columns
        hat = np.linalg.inv(gram + np.diag(np.arange(len(gram)) >= own.shape[1]))
        error = y - columns @ hat @ columns.T @ matrix @ y
        left = error @ matrix @ error, freedom + own.shape[1] - np.trace(hat @ gram)
        arms.append((matrix, freedom, left, shocks * (weight > 0)[:, None]))
    squares, dofs = np.transpose([arm[2] for arm in arms])
    noises = squares / dofs
    if anchored is not None:
        noises = (squares + 10 * squares.sum() / dofs.sum()) / (dofs + 10)
        noises = np.maximum(noises, 0.1 * noises.max())
    arms = [(*arm[:2], size, arm[3]) for arm, size in zip(arms, noises, strict=True)]
    (first, freedom, noise, _), (second, more_freedom, other_noise, _) = arms
    priors = [
        WIDE,
        log_normal(0.02, 1.5, 0.02, 1.5, 3),
        log_normal(0.3, 0.6, 0.08, 2, 6),
        log_normal(0.8, 1.8, 0.015, 30, 9),
        log_normal(0.11, 1, 0.02, 6, 8),
    ]
    if anchored is not None:
        priors[2:] = (
            log_normal(0.15, 0.9, 0.05, 1.2, 4),
            log_normal(0.1, 1.5, 0.02, 12, 7),
            log_normal(0.11, 1, 0.035, 3, 5),
        )
    share, free = rows.target / rows.target.sum(), np.c_[own, own * treated]
    untreated = np.hstack([own, 0 * own, *(0 * b if b is effect else b for b in blocks)])
    matrix = first + second * noise / other_noise
    fits, posterior, taus, sigmas = ridges(
        free, blocks, priors, matrix, freedom + more_freedom, y, share @ untreated
    )
    left = (share @ untreated[:, free.shape[1] :] - fits @ terms) * taus
    variance = sigmas**2 * np.sum(left**2, axis=1)
    if anchored is not None:
        # The effect's size, from the model's own variance at each tau, sets the second prior.
        of_fit = np.sum(fits @ np.linalg.pinv(matrix, 1e-11, hermitian=True) * fits, axis=1)
        of_mean = other_noise / noise / sigma2 * np.sum(rows.target**2) / rows.target.sum() ** 2
        size = posterior @ (((share - fits) @ y) ** 2 + variance + sigmas**2 * (of_fit + of_mean))
        median = np.hypot(0.03, 0.25 * np.sqrt(size / (posterior @ sigmas**2)))
        chances = 0.9 * log_normal(median, 1, 0.02, 12, 7)[1]
        chances += 0.1 * log_normal(0.8, 1.8, 0.02, 12, 7)[1]
        posterior = posterior.reshape(3, 4, 7, 5) * (chances / priors[3][1])[:, None]
        posterior = posterior.ravel() / posterior.sum()
    if jump is not None:
        last, nearest = rows.q[rows.control].max(), rows.q[rows.target > 0].min()
        at_cutoff = effect[rows.q == nearest][0, :-1] * -last / (nearest - last)
        there = np.r_[at_cutoff, anchored * 0.5 * jump @ line]
        wanted = [there if b is effect else np.zeros(b.shape[1]) for b in blocks]
        target = np.concatenate([0 * own[0], jump @ own, *wanted])
        return posterior @ ridges(free, blocks, priors, matrix, freedom, y, target)[0] @ y
    each, a = share - fits, share - posterior @ fits
    variance += sum(size * np.sum((a @ shocks) ** 2) for *_, size, shocks in arms)

    # The treated rows' weights beyond their shares meet the errors of their own spline regression.
    extra = np.where(rows.target > 0, a - share, 0)
    slopes = twin.least_squares(rows.design, y, rows.target)
    errors = rows.corrected(y - rows.design @ slopes, rows.design, rows.target)
    values = rows.influence(a - extra, y) + extra * errors + rows.through_gamma(extra, slopes)
    sampling = np.sum(rows.sums(values) ** 2)
    return a @ y, *twin.mixture_interval(
        posterior, each @ y, variance, sampling, rows.dof(a), alpha
    )
