"""Naive NumPy twins of the estimators: slow, literal, and sharing no code with the package."""

import itertools

import numpy as np
from scipy.interpolate import CubicSpline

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
