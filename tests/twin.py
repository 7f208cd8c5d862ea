"""Naive NumPy twins of the estimators: slow, literal, and sharing no code with the package."""

import itertools

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

ROTATIONS = {"crossfit": [(0, 1, 2), (1, 2, 0), (2, 0, 1)], "single": [(0, 1, 2)]}


def least_squares(design, target, weight):
    root = np.sqrt(weight)
    return np.linalg.lstsq(design * root[:, None], target * root, rcond=None)[0]


def residual(z, q, weight, rows):
    design = np.column_stack([np.ones(len(q)), z])
    # A column that is all zero in these rows keeps the whole sample's coefficient.
    q = q - design @ least_squares(design, q, weight)
    return q - design @ least_squares(design[rows], q[rows], weight[rows])


def difference_slopes(y, x, eta):
    """Averages the normal equations over every order of the tied rows, one run at a time."""
    order = np.argsort(eta)
    runs = np.split(order, np.flatnonzero(np.diff(eta[order]) > 1e-10) + 1)
    both = np.column_stack([x, y])
    moments = np.zeros((both.shape[1],) * 2)

    def mean_over(pairs):
        steps = np.array([both[i] - both[j] for i, j in pairs])
        return steps.T @ steps / len(steps)

    for run in runs:
        if len(run) > 1:  # Each of its len - 1 steps is between a random pair.
            moments += (len(run) - 1) * mean_over(itertools.permutations(run, 2))
    for run, following in itertools.pairwise(runs):
        moments += mean_over(itertools.product(run, following))
    return np.linalg.lstsq(moments[:-1, :-1], moments[:-1, -1], rcond=None)[0]


def matched_differences(outcome, eta, treated, controls):
    gaps = np.abs(eta[treated, None] - eta[None, controls])
    nearest = gaps <= gaps.min(axis=1, keepdims=True) + 1e-10
    return outcome[treated] - nearest @ outcome[controls] / nearest.sum(axis=1)


def matching(y, x, z, q, folds=None, split="crossfit", weight=None, used=True):
    weight = np.ones(len(y)) if weight is None else weight
    folds = np.zeros(len(y)) if split == "none" else folds
    treated, control, estimates = (q >= 0) & used, (q < 0) & used, []
    basis = natural_spline(residual(z, q, weight, weight > 0), control)[0]
    whole = least_squares(np.c_[x, basis][control], y[control], weight[control])
    y = y - x @ whole[: x.shape[1]]  # For a column that is all zero in a fold.
    for a, b, c in ROTATIONS.get(split, [(0, 0, 0)]):
        eta, second = residual(z, q, weight, folds == a), (folds == b) & control
        beta = difference_slopes(y[second], x[second], eta[second])
        arms = (folds == c) & treated, (folds == c) & control
        differences = matched_differences(y - x @ beta, eta, *arms)
        estimates.append(np.average(differences, weights=weight[arms[0]]))
    return np.mean(estimates)


def natural_spline(eta, rows):
    """Cardinal natural cubic splines and their slopes, on the knots of docs/method.md."""
    count = min(max(4, round(rows.sum() ** 0.2) + 1), 16)
    knots = np.quantile(eta[rows], np.linspace(0.025, 0.975, count))
    knots = 0.98 * knots + 0.02 * np.linspace(knots[0], knots[-1], count)
    spline, inside = CubicSpline(knots, np.eye(count), bc_type="natural"), eta.clip(*knots[[0, -1]])
    return spline(inside) + spline(inside, 1) * (eta - inside)[:, None], spline(inside, 1)


def control_fit(y, x, z, q, weight, used=True):
    eta, control = residual(z, q, weight, np.ones(len(y), bool)), (q < 0) & used
    basis, slopes = natural_spline(eta, control)
    design = np.column_stack([x, basis])
    coefficients = least_squares(design[control], y[control], weight[control])
    return eta, y - design @ coefficients, slopes @ coefficients[x.shape[1] :]


def matching_untied(y, x, z, q, first, second, third):
    """One rotation by binary search, for large continuous data. The folds are row numbers."""
    design = np.c_[np.ones(len(y)), z]
    eta = q - design @ np.linalg.lstsq(design[first], q[first], rcond=None)[0]
    treated, second, third = third[q[third] >= 0], second[q[second] < 0], third[q[third] < 0]
    second, third = second[np.argsort(eta[second])], third[np.argsort(eta[third])]
    u = y - x @ np.linalg.lstsq(np.diff(x[second], axis=0), np.diff(y[second]), rcond=None)[0]
    nearest = third[np.searchsorted((eta[third][1:] + eta[third][:-1]) / 2, eta[treated])]
    return np.mean(u[treated] - u[nearest])


def smooth(y, x, z, q, weight, used=True):
    return np.average(control_fit(y, x, z, q, weight, used)[1], weights=weight * (q >= 0) * used)


def influence(a, y, x, z, q):
    """The textbook formula, with no small-sample correction."""
    eta, u, slope = control_fit(y, x, z, q, np.ones(len(y)))
    design, treated = np.column_stack([np.ones(len(y)), z]), q >= 0
    pull = np.linalg.solve(design.T @ design, design.T @ (a * slope))
    return a * (u - treated * u[treated].mean()) + design @ pull * eta


def constant(y, x, z, q):
    """The two blocks, really stacked, each divided by its residual standard deviation."""
    everyone, one = np.ones(len(y), bool), np.ones(len(y))
    eta, z = residual(z, q, one, everyone), z - z.mean(axis=0)
    basis, slopes = natural_spline(eta, everyone)
    pilot = np.column_stack([q >= 0, x, basis])
    first = least_squares(pilot, y, one)
    slope, noise = slopes @ first[1 + x.shape[1] :], np.std(y - pilot @ first)
    top = np.column_stack([pilot, slope[:, None] * z]) / noise
    bottom = np.column_stack([0 * pilot, -z]) / eta.std()
    target = np.concatenate([y / noise, eta / eta.std()])
    return least_squares(np.vstack([top, bottom]), target, np.ones(2 * len(y)))[0]


class Controls:
    """The controls' regression in dense matrices, with errors corrected as docs/method.md says."""

    def __init__(
        self,
        x,
        z,
        q,
        weight=None,
        used=True,
        clusters=None,
        trim=None,
        treated=None,
        comparison=None,
    ):
        n, self.covariates, self.comparison = len(q), x, comparison
        self.used, self.has_residual = (
            np.broadcast_to(used, n),
            z.shape[1] > 0 or comparison is None,
        )
        if comparison is not None:
            x, z, treated = np.c_[x, comparison], np.c_[z, comparison], (q >= 0) & ~comparison
        self.weight = w = np.ones(n) if weight is None else weight / weight.mean()
        self.clusters = np.arange(n) if clusters is None else clusters
        treated = q >= 0 if treated is None else treated
        self.q, self.eta, self.control = q, residual(z, q, w, w > 0), ~treated & used
        self.target = w * (treated & used)
        if trim is not None:
            low, high = np.quantile(self.eta[self.control], [trim, 1 - trim])
            self.target = self.target * ((self.eta >= low) & (self.eta <= high))
        basis, slopes = natural_spline(self.eta, self.control)
        if not self.has_residual:
            basis, slopes = np.ones((n, 1)), np.zeros((n, 1))
        self.design, self.slopes = np.c_[x, basis], np.c_[0 * x, slopes]
        self.z, self.w = z - np.average(z, axis=0, weights=w), w * self.control
        root = np.sqrt(self.w)
        self.solver = np.linalg.pinv(self.design * root[:, None], rtol=1e-9) * root

    def sums(self, values):
        return np.bincount(self.clusters, values)

    def smooth_weights(self, among=True):
        share = self.target * among / np.sum(self.target * among)
        return share - share @ self.design @ self.solver

    def corrected(self, error, design, w):
        """Each cluster's mean error is scaled up by the leverage of its mean row."""
        inverse, result = np.linalg.pinv(design.T * w @ design, rtol=1e-13), error.copy()
        for rows in (
            np.flatnonzero((self.clusters == c) & (w > 0)) for c in set(self.clusters[w > 0])
        ):
            total = w[rows] @ design[rows]
            leverage = total @ inverse @ total / w[rows].sum()
            result[rows] += np.average(error[rows], weights=w[rows]) * ((1 - leverage) ** -0.5 - 1)
        return result

    def influence(self, a, y):
        b, lead = self.solver @ y, a * (self.target > 0)
        u = self.corrected(y - self.design @ b, self.design, self.w)
        leverage = self.sums(lead / lead.sum())[self.clusters]
        u = np.where(self.target > 0, (u - lead @ u / lead.sum()) / np.sqrt(1 - leverage), u)
        return a * u + self.through_gamma(a, b)

    def through_gamma(self, a, b):
        pull = np.linalg.solve(self.z.T * self.weight @ self.z, (a * (self.slopes @ b)) @ self.z)
        return self.z @ pull * self.weight * self.corrected(self.eta, self.z, self.weight)

    def dof(self, a):
        load = self.sums(np.abs(a)) ** 2
        return min(load.sum() ** 2 / np.sum(load**2), np.count_nonzero(load) - 1)

    def drift_terms(self, groups=None):
        """For each block of docs/drift.md: its terms, which of them are unseen, and its scale."""
        rows = slice(None) if self.comparison is None else self.control | (self.target > 0)
        s = (self.q - self.q[rows].mean()) / self.q[rows].std()

        def hinges(count, controls):
            knots = np.quantile(s[rows], (np.arange(count) + 0.5) / count)
            steps = np.diff(stats.norm.ppf(np.clip(np.arange(count + 1) / count, 0.005, 0.995)))
            terms = np.c_[s, np.maximum(s[:, None] - knots, 0) * np.sqrt(steps)]
            return terms, np.r_[False, knots >= s[controls].max()]

        blocks = [(*hinges(30, self.control), 0.17)]
        if self.comparison is not None:
            terms, unseen = hinges(30, self.control & ~self.comparison)
            blocks.append(
                (terms * ~self.comparison[:, None], unseen, 0.1 if self.has_residual else 0.25)
            )
        if groups is not None:
            x, (terms, unseen) = self.covariates, hinges(6, self.control)
            x = np.clip((x - x[self.used].mean(axis=0)) / x[self.used].std(axis=0), -4, 4)
            groups = [group for group in groups if np.any(group & self.control)]
            bending, straight = (groups, []) if len(groups) <= 20 else ([], groups)
            columns = [*(x.T / np.sqrt(x.shape[1])), *(0.5 * group for group in bending)]
            slopes = [terms * column[:, None] for column in columns]
            levels = [10.0 * group[:, None] for group in groups]
            levels += [(s * group)[:, None] for group in straight]
            unseen = np.r_[np.tile(unseen, len(columns)), np.zeros(len(levels), bool)]
            blocks.append((np.hstack([*slopes, *levels]), unseen, 0.17))
            if self.comparison is not None:  # These have a tau of 3, and so no scale.
                x = np.c_[self.covariates, self.comparison]
                x = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)[0] * np.sqrt(len(x))
                own = np.column_stack([x, *groups]) * ~self.comparison[:, None]
                blocks.append((own, np.zeros(own.shape[1], bool), None))
        return blocks

    def drift(self, y, among=True, drift=1.0, groups=None, versus=None):
        """Mean outcome weights, and for each tau its weight, estimate and variance from drift.

        With ``groups``, only the departure from the mean effect comes from drifting slopes.
        """
        blocks, share, base = self.drift_terms(groups), self.target * among, 0
        share = share / share.sum()
        if versus is not None:
            share = share - self.target * versus / np.sum(self.target * versus)
        elif groups is not None:
            share, base = share - self.target / self.target.sum(), self.drift(y)[0]
        terms = np.hstack([block[0] for block in blocks])
        size = np.where(np.concatenate([block[1] for block in blocks]), drift, 1)
        w = self.w * self.w.sum() / np.sum(self.w**2)
        rank = np.linalg.matrix_rank(self.design[self.control])
        freedom = w.sum() * (1 - rank / self.control.sum())
        scales = [scale for *_, scale in blocks if scale]
        taus = np.geomspace(0.002, 50, {1: 48, 2: 16, 3: 10}[len(scales)])
        edges = np.r_[0, np.sqrt(taus[1:] * taus[:-1]), np.inf]
        priors = [np.diff(stats.cauchy.cdf(edges / scale)) for scale in scales]
        both, found = np.c_[self.design, terms], []
        # The same least-squares problem as on every row, in fewer.
        rotation, triangle = np.linalg.qr(np.c_[both, y] * np.sqrt(w)[:, None])
        for point in itertools.product(range(len(taus)), repeat=len(scales)):
            tau = np.repeat(
                [*taus[list(point)], 3][: len(blocks)], [block[0].shape[1] for block in blocks]
            )
            ridge = np.c_[np.zeros((len(tau), self.design.shape[1])), np.diag(1 / tau)]
            q, r = np.linalg.qr(np.r_[triangle[:, :-1], ridge])
            target = np.r_[triangle[:, -1], 0 * tau]
            squares = np.sum((target - q @ (q.T @ target)) ** 2)
            log_det = 2 * np.log(np.abs(np.diag(r))).sum() + 2 * np.log(tau).sum()
            fitted = q[: len(triangle)] @ np.linalg.solve(r.T, share @ both)
            a = base + share - np.sqrt(w) * (rotation @ fitted)
            left = a @ terms
            if len(blocks) > len(scales):  # The mean effect takes no account of those levels.
                left[-blocks[-1][0].shape[1] :] = (a - base) @ blocks[-1][0]
            variance = squares / freedom * np.sum((left * size * tau) ** 2)
            prior = sum(np.log(each[i]) for each, i in zip(priors, point, strict=True))
            found.append((a, prior - 0.5 * (log_det + freedom * np.log(squares)), variance))
        a, evidence, variance = map(np.array, zip(*found, strict=True))
        posterior = np.exp(evidence - evidence.max())
        return posterior @ a / posterior.sum(), posterior / posterior.sum(), a @ y, variance

    def projection(self, y, terms):
        """The smooth method's coefficients and standard errors, with HC2 among the treated."""
        design, share = np.c_[np.ones(len(y)), terms], self.target / self.target.sum()
        picks = np.linalg.solve(design.T * share @ design, design.T * share)
        b = self.solver @ y
        u = self.corrected(y - self.design @ b, self.design, self.w)
        hat = np.sum(design @ picks * (self.clusters[:, None] == self.clusters), axis=1)
        u = np.where(share > 0, (u - design @ picks @ u) / np.sqrt(1 - hat * (share > 0)), u)
        weights = picks - picks @ self.design @ self.solver
        errors = [np.linalg.norm(self.sums(a * u + self.through_gamma(a, b))) for a in weights]
        return weights @ y, errors

    def robust(self, y, among=True, drift=1.0, alpha=0.05, groups=None):
        a, posterior, centre, variance = self.drift(y, among, drift, groups)
        sampling = np.sum(self.sums(self.influence(a, y)) ** 2)
        most = len(set(self.clusters[(self.target * among) > 0])) - 1
        freedom = self.dof(a) if among is True else min(self.dof(a), most)
        return a @ y, *mixture_interval(posterior, centre, variance, sampling, freedom, alpha)


def mixture_interval(weight, centre, variance, sampling, freedom, alpha=0.05):
    """Each part is Student's t, in Wallace's approximation."""
    variance = variance + sampling
    nu = freedom * (variance / sampling) ** 2

    def below(value, share):
        t = (value - centre) / np.sqrt(variance)
        z = np.sign(t) * (8 * nu + 1) / (8 * nu + 3) * np.sqrt(nu * np.log1p(t**2 / nu))
        return weight @ stats.norm.cdf(z) - share

    return [brentq(below, -1e3, 1e3, (p,), xtol=1e-13) for p in (alpha / 2, 1 - alpha / 2)]
