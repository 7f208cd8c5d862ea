"""The first figure of a study: the outcome, any take-up and the density, along the score."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _limits
from .._checks import check_count
from .._data import terms
from .._data.cells import read_counts, read_sd
from .._data.rule import check_single, read_rule, read_subset
from .._data.settings import Settings
from .._data.study import Study
from .._data.table import Table
from .._errors import DataError, plural, warn
from .._runtime import memory
from ..core._kernels.tallies import tally
from .axes import (
    BLUE,
    FOOTNOTE,
    GREEN,
    GREY,
    ORANGE,
    compress_tails,
    grid_step,
    label_scores,
    legend,
    prepare,
    score_axis,
)
from .escapes import plain, plot_label

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The axis holds all but this share of each side's rows, and any others within half its length
#: again. A stray score would otherwise leave no room for the rest.
_STRAY, _FURTHER = 0.005, 0.5
#: A bin is thin if it has less than this share of the mean bin's rows.
_THIN = 0.2
#: By default a side has at most this many bins, or this many points if each is one score's.
_MOST_BINS, _MOST_VALUES = 25, 40
#: A curve is fitted to the means in this many narrow bins.
_NARROW_BINS = 150
#: Its kernel's standard deviation is one of these shares of its length, the smoothest first.
_BANDWIDTHS = (10, 0.5, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03)
#: The density has a square-root scale if its peak is this many times its height at the cutoff.
_TOWERING = 12
_BYTES_A_ROW = 100
#: In a figure that must not give a row away, a point is the mean of at least this many.
_FEWEST_SHOWN = 5


class _Rows(NamedTuple):
    """The rows to draw. The outcome and take-up are NaN where they are missing."""

    settings: Settings
    #: The score less the cutoff.
    offset: np.ndarray
    is_past: np.ndarray
    is_comparison: np.ndarray
    weight: np.ndarray
    outcome: np.ndarray
    take_up: np.ndarray | None
    #: How many rows of the subset could not be placed, for a missing value or a weight of zero.
    n_dropped: int
    #: A bin of fewer rows than this is joined to its neighbour.
    fewest: int = 1
    #: Where the rows are means: of how many outcomes, and their standard deviation if it is given.
    counts: np.ndarray | None = None
    sd: np.ndarray | None = None

    def tally(self, rows: np.ndarray) -> int:
        """How many outcomes a mask holds."""
        return int(tally(rows, self.counts))


class _Side(NamedTuple):
    """One side of the cutoff, and where distances from the cutoff lie along its axis."""

    ax: "Axes"
    cutoff: float
    is_past: bool
    #: 1 if it lies to the right of the cutoff, and -1 to the left.
    direction: float

    def score(self, distance: np.ndarray) -> np.ndarray:
        """The scores at these distances."""
        return self.cutoff + self.direction * distance

    def drawn(self, distance: Any) -> np.ndarray:
        """The distances as they look on an axis that may be compressed."""
        places = self.ax.xaxis.get_transform().transform(self.cutoff + np.append(distance, 0))
        return np.asarray(places[:-1] - places[-1])

    def distance(self, drawn: Any) -> np.ndarray:
        """The inverse of ``drawn``."""
        scale = self.ax.xaxis.get_transform()
        places = np.ravel(drawn) + scale.transform([self.cutoff])
        return np.asarray(scale.inverted().transform(places) - self.cutoff)

    def evenly(self, near: float, far: float, count: int) -> np.ndarray:
        """The edges of bins that look equally wide."""
        near, far = self.drawn([near, far])
        return self.distance(np.linspace(near, far, count + 1))


class _Series(NamedTuple):
    """The rows under the rule, or the comparison rows, on one side."""

    side: _Side
    is_comparison: bool
    rows: np.ndarray
    #: Its share of the axis.
    room: float

    @property
    def colour(self) -> str:
        """The series' colour, which is that of its arm in the figures of a fit."""
        return GREEN if self.is_comparison else ORANGE if self.side.is_past else BLUE


def draw_data(
    data: Any, settings: Settings, subset: Any, comparison: Any, bins: int | None
) -> "Axes":
    """Draw a new figure, and return the axes of the outcome."""
    import matplotlib.pyplot as plt

    bins = None if bins is None else check_count("bins", bins, 1, _limits.GROUPS)
    rows = _read(Table(data), settings, subset, comparison)
    return _draw(plt.figure(layout="constrained"), rows, bins)


def draw_study(study: Study, figure: "Figure") -> "Axes":
    """Draw the rows that a fit used. No point shows fewer than a few of them."""
    settings, margin = study.settings, study.margin
    is_past = study.treated | (margin >= 0 if "=" in settings.treated else margin > 0)
    weight = study.weight / study.weight.max()
    rows = _Rows(
        settings, settings.sign * margin, is_past, ~study.under_rule, weight, study.y,
        study.take_up, study.n_dropped, fewest=_FEWEST_SHOWN, counts=study.counts,
    )  # fmt: skip
    return _draw(figure, rows, None)


def _draw(figure: "Figure", rows: _Rows, bins: int | None) -> "Axes":
    (cutoff, label), settings = score_axis(rows.settings), rows.settings
    panels = [(settings.outcome, rows.outcome, 3.0)]
    if rows.take_up is not None:
        panels.append((str(settings.treatment), rows.take_up, 1.3))
    heights = [*(height for _, _, height in panels), 1.0]
    figure.set_size_inches(6.4, 1 + sum(heights))
    axes = figure.subplots(len(heights), height_ratios=heights, sharex=True)
    top, foot = axes[0], axes[-1]
    series = _lay_out(foot, rows, cutoff)
    for ax, (name, values, height) in zip(axes, panels, strict=False):
        for each in series:
            _draw_means(ax, each, rows, values, bins)
        ax.set_ylabel(_wrapped(f"Mean of {name}", round(12 * height)))
    _draw_density(foot, series, rows)
    for ax in axes:
        prepare(ax).axvline(cutoff, color=GREY, linestyle="--", linewidth=1)
    ends = [end(rows.offset[each.rows]) for each in series for end in (np.min, np.max)]
    label_scores(foot, label, cutoff + np.array(ends), cutoff)
    legend(top, 2, list(_legend_entries(series, rows)))
    foot.figure.align_ylabels()
    return top


def _read(table: Table, settings: Settings, subset: Any, comparison: Any) -> _Rows:
    """Read the columns as a fit does, but keep a row that lacks only its outcome or take-up."""
    outcome = terms.request_number(table, settings.outcome, answers=True)
    if not (n := len(table.index)):
        raise DataError("The data have no rows.")
    memory.require(_BYTES_A_ROW * n, f"A plot of {n:,} rows")
    rule = read_rule(table, settings)
    settings, offset, everywhere = rule.settings, rule.offset, np.ones(n, bool)
    chosen = everywhere if subset is None else read_subset(table, subset)
    exempt = ~everywhere if comparison is None else read_subset(table, comparison, "comparison")
    used = (chosen == 1) & ~np.isnan(offset) & ~np.isnan(exempt)
    weight = None
    if settings.weights is not None:
        weight = _numbers(terms.request_number(table, settings.weights), everywhere, "weights")
        if count := int(np.sum(weight < 0)):
            raise DataError(
                f"Column {settings.weights!r} has {plural(count, 'negative weight')}. Sampling "
                "weights must be zero or more."
            )
        used &= weight > 0
    if (counts := read_counts(table, settings)) is not None:
        weight = counts if weight is None else weight * counts
        used &= counts > 0
    sd = read_sd(table, settings, counts)
    if not used.any():
        raise DataError(
            f"No row can be drawn, of {n:,}: each is outside the subset, or lacks its score, its "
            "cutoff, a weight above zero or what decides comparison. Check those columns."
        )
    offset, is_comparison = offset[used], exempt[used] == 1
    terms.check_finite(offset[:, None], rule.terms.names, used)
    terms.check_magnitude(offset[:, None], rule.terms.names, np.flatnonzero(used))
    is_past = (settings.sign * offset > 0) | ((offset == 0) & ("=" in settings.treated))
    _check_arms(settings, rule.score[used][~is_comparison], is_past[~is_comparison])
    for note in rule.rounding_notes(used):
        warn(note)
    take_up = None
    if settings.treatment is not None:
        request = terms.request_number(table, settings.treatment, answers=True)
        take_up = _numbers(request, used, "treatment")
    return _Rows(
        settings,
        offset,
        is_past,
        is_comparison,
        np.broadcast_to(1.0, offset.shape) if weight is None else weight[used] / weight[used].max(),
        _numbers(outcome, used, "outcome"),
        take_up,
        int(np.sum((chosen != 0) & ~used)),
        counts=None if counts is None else counts[used],
        sd=None if sd is None else sd[used],
    )


def _numbers(request: terms.Request, rows: np.ndarray, role: str) -> np.ndarray:
    """A column or an expression at these rows, with NaN where it is missing."""
    known = rows & ~terms.any_of(request.missing.values(), len(rows))
    if not known.any():
        name = request.formula or next(iter(request.columns))
        raise DataError(f"The {role} {name!r} is missing in every row to be drawn. Check it.")
    recipe, values, _ = terms.build(request, known)
    check_single(recipe, role)
    terms.check_finite(values, recipe.names, known)
    terms.check_magnitude(values, recipe.names, np.flatnonzero(known))
    result = np.full(int(rows.sum()), np.nan)
    result[known[rows]] = values[:, 0]
    return result


def _check_arms(settings: Settings, score: np.ndarray, treated: np.ndarray) -> None:
    """The arrays follow the rows under the rule."""
    if not len(score):
        raise DataError(
            "comparison picks all the rows, so the rule applied to none. It should pick only the "
            "rows that the rule did not apply to."
        )
    if treated.all() or not treated.any():
        raise DataError(
            f"{'Every' if treated.all() else 'No'} row is treated under the rule {settings.rule}: "
            f"the score runs from {score.min():.6g} to {score.max():.6g}. Check cutoff and any "
            "subset."
        )


def _lay_out(ax: "Axes", rows: _Rows, cutoff: float) -> list[_Series]:
    """Choose the scale of the axis and how far it reaches, and sort the rows into series."""
    shares = np.linspace(_STRAY, 1 - _STRAY, 100)
    compress_tails(ax, cutoff + np.quantile(rows.offset, shares, method="nearest"), cutoff)
    sign, distance = rows.settings.sign, np.abs(rows.offset)
    sides = [_Side(ax, cutoff, False, -sign), _Side(ax, cutoff, True, sign)]
    parts = [
        (side, is_comparison, chosen)
        for is_comparison in (False, True)
        for side in sides
        if (chosen := (rows.is_past == side.is_past) & (rows.is_comparison == is_comparison)).any()
    ]
    reach = [0.0, 0.0]
    for side, _, chosen in parts:
        share = 1 - _STRAY if chosen.sum() >= 10 else 1
        (far,) = side.drawn(np.quantile(distance[chosen], share, method="lower"))
        reach[side.is_past] = max(reach[side.is_past], far)
    series = []
    for side, is_comparison, chosen in parts:
        (limit,) = side.distance(reach[side.is_past] + _FURTHER * sum(reach))
        room = reach[side.is_past] / sum(reach)
        series.append(_Series(side, is_comparison, chosen & (distance <= limit), room))
    return series


def _draw_means(
    ax: "Axes", series: _Series, rows: _Rows, values: np.ndarray, bins: int | None
) -> None:
    """The mean in each bin, and a curve through them."""
    side, known = series.side, series.rows & ~np.isnan(values)
    if rows.tally(known) < rows.fewest:
        return
    is_outcome = values is rows.outcome
    distance, values, weight = np.abs(rows.offset[known]), values[known], rows.weight[known]
    # A few copies of a mean are enough to give it a point of its own.
    copies = 1 if rows.counts is None else np.minimum(rows.counts[known], _FEWEST_SHOWN).astype(int)
    ordered = np.sort(distance.repeat(copies))

    def means(starts: np.ndarray, values: np.ndarray = values) -> np.ndarray:
        """The weight, the mean distance and the mean value of each bin that has rows."""
        codes = np.searchsorted(_with_enough(starts, ordered, rows.fewest), distance, "right")
        total, *sums = (np.bincount(codes, w) for w in (weight, weight * distance, weight * values))
        return np.array([total[total > 0], *(s[total > 0] / total[total > 0] for s in sums)])

    starts = _usual_starts(series, ordered) if bins is None else _starts(side, ordered, bins)
    total, place, mean = means(starts)
    style: dict[str, Any] = {"color": series.colour, "zorder": 2 if series.is_comparison else 3}
    area = 6 + 24 * np.sqrt(total / total.max())
    marker = "s" if series.is_comparison else "o"
    ax.scatter(side.score(place), mean, area, marker=marker, alpha=0.7, linewidths=0, **style)
    if is_outcome and rows.sd is not None and rows.counts is not None:
        variance = means(starts, weight * rows.sd[known] ** 2 / rows.counts[known])[2] / total
        reach = 1.96 * np.sqrt(variance)
        ax.vlines(side.score(place), mean - reach, mean + reach, linewidth=0.8, alpha=0.5, **style)

    along = side.evenly(ordered[0], place[-1] if len(place) > 1 else ordered[-1], 100)
    total, place, mean = means(_starts(side, ordered, _NARROW_BINS))
    if len(place) > 1:
        # A heap at one score must not decide the curve at the others.
        total = np.minimum(total, 2 * np.quantile(total, 0.9))
        curve = _curve(side.drawn(place), mean, total, side.drawn(along))
        ax.plot(side.score(along), curve.clip(values.min(), values.max()), linewidth=1.4, **style)


def _with_enough(starts: np.ndarray, ordered: np.ndarray, fewest: float) -> np.ndarray:
    """The starts that leave ``fewest`` rows in the bin before them, and as many after them."""
    kept, n_binned = [], 0
    for start, n_nearer in zip(starts, np.searchsorted(ordered, starts), strict=True):
        if min(n_nearer - n_binned, len(ordered) - n_nearer) >= fewest:
            kept.append(start)
            n_binned = n_nearer
    return np.array(kept)


def _starts(side: _Side, ordered: np.ndarray, count: int) -> np.ndarray:
    """Where each bin after the first starts, from the rising distances of the rows."""
    is_new = ordered[1:] > ordered[:-1]
    if np.count_nonzero(is_new) < count:
        return np.asarray(ordered[1:][is_new])
    far = ordered[-1 - int(_THIN * len(ordered) / count)]  # The last bin takes in the thin tail.
    return side.evenly(ordered[0], far if far > ordered[0] else ordered[-1], count)[1:-1]


def _usual_starts(series: _Series, ordered: np.ndarray) -> np.ndarray:
    """A bin for each value of a discrete score. Otherwise a thin bin is joined to the next."""
    n, n_values = len(ordered), 1 + int(np.count_nonzero(ordered[1:] > ordered[:-1]))
    if n_values <= min(_MOST_VALUES, n / 3):
        return _starts(series.side, ordered, n_values)
    count = max(2, min(round(n**0.42), _MOST_BINS, 2 + round(2 * _MOST_BINS * series.room)))
    starts = _starts(series.side, ordered, count)
    return _with_enough(starts, ordered, _THIN * n / count)


def _curve(x: np.ndarray, y: np.ndarray, weight: np.ndarray, along: np.ndarray) -> np.ndarray:
    """A local linear regression: the smoothest that predicts a left-out point about as well as any.

    About as well means within a standard error, as is usual in cross-validation.
    """
    x, along = x / np.ptp(x), along / np.ptp(x)

    def fitted(at: np.ndarray, bandwidth: float, counted: Any = 1) -> np.ndarray:
        gap = x - at[:, None]
        # The floor gives a line across a stretch that has no rows.
        kernel = counted * weight * (np.exp(-((gap / bandwidth) ** 2) / 2) + 1e-12)
        kernel /= kernel.sum(axis=1, keepdims=True)
        centre, level = np.sum(kernel * gap, axis=1), kernel @ y
        gap -= centre[:, None]
        slope = np.sum(kernel * gap * (y - level[:, None]), axis=1) / np.sum(
            kernel * gap**2, axis=1
        )
        return np.asarray(level - slope * centre)

    if len(x) < 4:
        return fitted(along, _BANDWIDTHS[0])
    losses = np.array([weight * (y - fitted(x, h, 1 - np.eye(len(x)))) ** 2 for h in _BANDWIDTHS])
    excess = losses - losses[np.argmin(losses.sum(axis=1))]
    is_good = excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(len(x))
    return fitted(along, _BANDWIDTHS[int(np.argmax(is_good))])


def _draw_density(ax: "Axes", series: list[_Series], rows: _Rows) -> None:
    """A histogram of each group, with no bar across the cutoff."""
    distinct = np.unique(rows.offset)
    is_discrete = len(distinct) < 0.9 * rows.tally(np.isfinite(rows.offset))
    step, peak, at_cutoff = grid_step(distinct), 0.0, 0.0
    for each in series:
        side, group = each.side, rows.is_comparison == each.is_comparison
        distance = np.abs(rows.offset[each.rows])
        near, far = distance.min(), distance.max()
        count = max(1, round(each.room * min(80, 2 * rows.tally(group) ** 0.42)))
        if is_discrete:
            # Each bar holds whole steps of the score, or the bars would make a comb.
            edges = side.evenly(near - step / 2, far + step / 2, count)
            edges = near + step * (np.unique(np.round((edges - near) / step + 0.5)) - 0.5)
        else:
            edges = side.evenly(near if far / count < near < far else 0, far or step, count)
        codes = np.searchsorted(edges[1:-1], distance, "right")
        share = (
            np.bincount(codes, rows.weight[each.rows], len(edges) - 1) / rows.weight[group].sum()
        )
        density = share / np.diff(side.drawn(edges))
        peak, at_cutoff = max(peak, density.max()), max(at_cutoff, density[0])
        if not each.is_comparison:
            ax.stairs(density, side.score(edges), fill=True, color=each.colour, alpha=0.25)
        ax.stairs(density, side.score(edges), color=each.colour, linewidth=1.1)
    ax.set_ylabel("Density")
    if peak > _TOWERING * at_cutoff:
        ax.set_yscale("function", functions=(lambda height: np.sqrt(np.abs(height)), np.square))
        ax.set(ylim=(0, 1.1 * peak), ylabel="Density\n(root scale)")
        ax.locator_params("y", nbins=2)
    if ax.get_xscale() != "linear":  # It is then the density along the axis, in no useful unit.
        ax.set_yticks([])


def _legend_entries(series: list[_Series], rows: _Rows) -> Iterator["Artist"]:
    """Each group with its rows, the rule, and any rows that the outcome's panel does not show."""
    from matplotlib.lines import Line2D

    is_treated, has_outcome = rows.is_past & ~rows.is_comparison, ~np.isnan(rows.outcome)
    is_fuzzy = rows.take_up is not None and np.any(np.abs(rows.take_up - is_treated) > 0)
    controls, treated = ("Ineligible", "Eligible") if is_fuzzy else ("Controls", "Treated")
    groups = {BLUE: (controls, "o"), ORANGE: (treated, "o"), GREEN: ("Comparison rows", "s")}
    for colour, (name, marker) in groups.items():
        if counts := [rows.tally(own.rows & has_outcome) for own in series if own.colour == colour]:
            label = f"{name} ({sum(counts):,})"
            yield Line2D([], [], color=colour, marker=marker, markersize=4.5, label=label)
    rule = _wrapped(f"{treated} if {rows.settings.rule}", 70)
    yield Line2D([], [], color=GREY, linestyle="--", linewidth=1, label=rule)

    is_shown = terms.any_of((each.rows for each in series), len(has_outcome))
    lacking = "a missing value" + " or no weight" * (rows.settings.weights is not None)
    unseen = {
        f"with {lacking}": rows.n_dropped + int(np.sum(is_shown & ~has_outcome)),
        "beyond the axis": int(np.sum(~is_shown)),
    }
    for reason, count in unseen.items():
        if count:
            label = f"Not shown: {plural(count, 'row')} {reason}"
            yield Line2D([], [], color=GREY, linestyle="", marker=FOOTNOTE, label=label)


def _wrapped(text: str, width: int) -> str:
    """A label that holds the user's text, on up to three lines."""
    return "\n".join(map(plot_label, textwrap.wrap(plain(text), width, max_lines=3)))
