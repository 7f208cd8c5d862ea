"""A test for rows that sorted themselves around the cutoff."""

import math

import numpy as np

#: A score with more values than this has many within the window of the test.
_COARSE = 100


def bunching(
    margin: np.ndarray, treated: np.ndarray, weight: np.ndarray, clusters: np.ndarray | None
) -> tuple[float, float]:
    """Compare local linear estimates of the density on the two sides, after McCrary (2008).

    The boundary is put midway between the arms and the window is a whole number of
    steps, so that a score on a grid is treated alike on both sides.
    """
    top, bottom = margin[~treated].max(), margin[treated].min()
    steps = [np.diff(np.unique(margin[arm])) for arm in (treated, ~treated)]
    step = float(np.median(np.concatenate(steps))) if sum(map(len, steps)) else bottom - top
    size = np.clip(np.round(1.5 * margin.std() * len(margin) ** -0.2 / step), 2, 2.0**53)
    distance = np.abs(margin - (top + bottom) / 2) / (size * step)
    # The line 4 - 6 d, adjusted so that it removes a slope exactly on a grid of this size.
    tilt = 6 / (1 - size**-2)
    kernel = weight * np.where(distance < 1, 1 + tilt * (0.5 - distance), 0)
    signed = np.where(treated, kernel, -kernel)
    if np.count_nonzero(kernel) < 20:
        return math.nan, math.nan
    deviations = signed - signed.mean()
    deviations = deviations if clusters is None else np.bincount(clusters, deviations)
    statistic = abs(signed.sum()) / np.linalg.norm(deviations)
    sides = kernel[treated].sum(), kernel[~treated].sum()
    ratio = float(sides[0] / sides[1]) if min(sides) > 0 else math.nan
    return ratio, math.erfc(statistic / math.sqrt(2))


def stands_out(
    margin: np.ndarray, weight: np.ndarray, clusters: np.ndarray | None, p_value: float
) -> bool:
    """Whether the jump exceeds those that a coarse, lumpy score has all along."""
    from scipy.special import ndtri

    if len(np.unique(margin)) > _COARSE:
        return True
    places = np.unique(np.quantile(margin, np.linspace(0.1, 0.9, 9), method="higher"))
    others = [
        bunching(margin, margin >= at, weight, clusters)[1] for at in places if at > margin.min()
    ]
    sizes = -ndtri(np.maximum([p_value, *others], 1e-300) / 2)
    usual = np.median(sizes[1:][~np.isnan(sizes[1:])]) if np.isfinite(sizes[1:]).any() else 0
    return bool(sizes[0] > 2.5 * usual or (p_value < 1e-300 and usual < 30))
