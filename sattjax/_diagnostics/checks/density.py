"""Whether rows steered their scores: the jump in the density, and in the counts, at the cutoff."""

import math
from statistics import NormalDist

import numpy as np

from ..._estimation.analysis import Analysis
from ..._estimation.contrasts import Contrast
from ..._screening.selection import RuleRows, explain_jump, rule_rows
from .records import Family, Finding, Verdict

#: A density that doubles has jumped by this share of its mean on the two sides.
_DOUBLED = 2 / 3
#: The two nearest bins must hold this many rows between them.
_FEWEST_ROWS = 20
#: The counts are compared with those around these quantiles of the score.
_FALSE_CUTOFFS = np.linspace(0.025, 0.975, 39)
#: A score is a heap if it has this many times as many rows as is usual nearby.
_HEAP = 3
#: With fewer false cutoffs than this, the counts cannot be told from heaps.
_FEWEST_PLACES = 3


def density(analysis: Analysis, alpha: float) -> Family:
    """Each jump is a share of the mean of the two sides, and is positive on the treated side."""
    study, (ratio, p_value) = analysis.study, analysis.bunching
    findings, notes = [], []
    if not math.isnan(p_value):
        z, jump = -NormalDist().inv_cdf(max(p_value, 1e-300) / 2), 2 * (ratio - 1) / (ratio + 1)
        found = Contrast("", jump, abs(jump) / z if z else math.nan, math.inf)
        findings.append(Finding.of("local linear density", found, alpha)._replace(p_value=p_value))
    if p_value < alpha and (reason := explain_jump(study)):
        findings[0] = findings[0]._replace(p_value=math.nan)
        notes.append(f"The local linear density jumps, but {reason}.")
    if (counted := count_test(rule_rows(study))) is not None:
        findings.append(Finding.of("count of the nearest rows", counted, alpha))
    unsure = Verdict.INCONCLUSIVE if notes else Verdict.TOO_FEW
    return Family("density", findings, _DOUBLED, notes, has_one_flaw=True, unsure=unsure)


def count_test(rows: RuleRows) -> Contrast | None:
    """Whether the bins next to the cutoff hold as many rows as the bins beyond them imply.

    A bin holds whole steps of a discrete score. Heaps make real counts rougher than chance does, so
    the standard error is raised by as much as the same test varies at false cutoffs.
    """
    order = np.argsort(rows.margin, kind="stable")
    ordered, n_controls = rows.margin[order], int(np.sum(~rows.treated))
    weight, labels = rows.weight[order], None if rows.clusters is None else rows.clusters[order]
    sizes = np.ones(len(order)) if rows.counts is None else rows.counts[order]
    below = np.append(0, np.cumsum(sizes))

    def at(n_below: int, weight: np.ndarray = weight) -> tuple[float, float, np.ndarray]:
        """The excess, its standard error, and the edges of the four bins."""
        edges = _edges(ordered, below, n_below)
        if below[edges[3]] - below[edges[1]] < _FEWEST_ROWS or not np.diff(edges).all():
            return math.nan, math.nan, edges
        # A third difference of the counts, which is zero under any slope and curvature.
        inside = slice(edges[0], edges[-1])
        terms = np.repeat([1 / 3, -1, 1, -1 / 3], np.diff(edges)) * weight[inside]
        sums = (
            terms / np.sqrt(sizes[inside]) if labels is None else np.bincount(labels[inside], terms)
        )
        mean = weight[edges[1] : edges[3]].sum() / 2
        return terms.sum() / mean, float(np.linalg.norm(sums) / mean), edges

    excess, error, own = at(n_controls)
    levelled = at(n_controls, weight * _levelling(ordered, sizes, slice(own[0], own[-1])))
    if not abs(levelled[0]) * error >= abs(excess) * levelled[1]:
        excess, error, _ = levelled
    quantiles = ordered[below.searchsorted(_FALSE_CUTOFFS * below[-1], "right") - 1]
    places = {*ordered.searchsorted(quantiles, "left"), *ordered.searchsorted(quantiles, "right")}
    others = [
        found / spread
        for found, spread, edges in map(at, sorted(places - {0, len(ordered)}))
        if spread > 0 and (edges[-1] <= own[1] or edges[0] >= own[3])
    ]
    if not error > 0 or len(others) < _FEWEST_PLACES:
        return None
    roughness = max(1.0, math.sqrt(np.mean(np.square(others))))
    return Contrast("", float(excess), error * roughness, len(others))


def _levelling(ordered: np.ndarray, sizes: np.ndarray, inside: slice) -> np.ndarray:
    """Weights that bring each heap among these rows down to the usual number at one score.

    Steering outlasts that, since it takes rows from the other side. A heap at the cutoff stays.
    """
    factors = np.ones(len(ordered))
    values, codes = np.unique(ordered[inside], return_inverse=True)
    counts = np.bincount(codes, sizes[inside])
    if len(values) > 1:
        usual, is_apart = np.median(counts), np.abs(values) > 0.01 * np.median(np.diff(values))
        is_heap = (counts > _HEAP * usual) & (counts >= _FEWEST_ROWS / 2) & is_apart
        factors[inside] = np.where(is_heap, usual / counts, 1)[codes]
    return factors


def _edges(ordered: np.ndarray, below: np.ndarray, n_below: int) -> np.ndarray:
    """Where four equally wide bins around a cutoff start and end, among the sorted scores.

    ``below`` holds the number of outcomes before each score, and then that of them all.
    """
    size = max(_FEWEST_ROWS, round(2 * math.sqrt(below[-1])))
    first = below.searchsorted(max(below[n_below] - size, 0), "right") - 1
    near = ordered[first : below.searchsorted(below[n_below] + size)]
    gap = ordered[n_below] - ordered[n_below - 1]
    # Analysts move a heap off the cutoff by a trifle, so the usual step counts, and not that gap.
    beyond = ordered.searchsorted(near[0], "left") - 1, ordered.searchsorted(near[-1], "right")
    steps = np.diff(np.unique(np.append(near, ordered[np.clip(beyond, 0, len(ordered) - 1)])))
    step = float(np.quantile(steps, 0.5, method="lower"))
    width = step * max(1, round(np.ptp(near) / 2 / step - 1e-6))
    centre = ordered[n_below - 1] + gap / 2
    edges = ordered.searchsorted(centre + width * np.arange(-2, 3) + 1e-6 * step)
    edges[2] = n_below
    return np.asarray(edges)
