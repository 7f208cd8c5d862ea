"""The result of ``sattjax.fit``."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._checks import check_flag
from .._diagnostics import figures, local, refits
from .._diagnostics.checks import run_checks
from .._diagnostics.figures import Diagnostics
from .._display import drift_plots, effect_plots, fit_plots
from .._display.fit_report import summarise_fit
from .._display.progress import working
from .._display.summary import Summary
from .._effects.learning import learn_effects
from .._estimation import coefficients, fuzzy, groups, projection
from .._estimation.analysis import Analysis
from .._estimation.anchoring import at_cutoff, pooled
from .._estimation.best_cutoff import best_cutoff
from .._estimation.contrasts import Contrast
from .._estimation.cutoffs import CutoffMove, move_cutoff, shift_cutoff
from .._estimation.drift import breakdown, robust, sensitivity
from .._estimation.estimator import Estimator
from .._estimation.fitting import on_each_outcome
from .._runtime import memory
from .._storage import saving
from .bootstrap import Bootstrap, bootstrap
from .checks import Checks
from .cutoff_choice import CutoffChoice
from .effect_model import EffectModel
from .report import write_report
from .tables import CutoffColumn, LocalColumn, TableColumn, tidy_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(TableColumn):
    """An estimate of an average effect. ``fit`` and ``load`` make these."""

    _analysis: Analysis

    @property
    def estimate(self) -> float:
        """The method's estimate. It allows for drift under "anchored", "adaptive" and "robust"."""
        return self._analysis.estimate

    @property
    def std_error(self) -> float:
        """The standard error, which counts every step, and clusters if there are any."""
        return self._analysis.std_error

    @property
    def degrees_of_freedom(self) -> float:
        """Of the t distribution behind ``p_value`` and ``confint``."""
        return self._analysis.degrees_of_freedom

    @property
    def p_value(self) -> float:
        """The two-sided p-value against no effect."""
        return self._analysis.contrast.p_value

    @property
    def n_obs(self) -> int:
        """The rows used. With ``counts``, every number of rows but ``n_dropped`` is of outcomes."""
        return self._analysis.study.n_outcomes

    @property
    def n_treated(self) -> int:
        """The treated among the rows used, trimmed ones included."""
        return self._analysis.study.tally(self._analysis.study.treated)

    @property
    def n_dropped(self) -> int:
        """The rows dropped, as for a missing value. Those outside ``subset`` do not count."""
        return self._analysis.study.n_dropped

    @property
    def n_trimmed(self) -> int:
        """The rows that ``trim`` left out of the average."""
        return self._analysis.n_trimmed

    def confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """The interval (low, high) that misses the effect with chance ``alpha``.

        In a fuzzy design it inverts a test, and is unbounded if the first stage may be zero.
        """
        return self._analysis.contrast.confint(alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row: term, estimate, std.error, statistic, p.value, conf.low and conf.high.

        A trimmed fit also has ``estimand`` and ``n.trimmed``. One that lost rows to absorbed
        levels with no comparison has ``estimand`` and ``n.without.comparison``.
        """
        return tidy_fit(self._analysis, alpha)

    @working("estimating coefficients")
    def coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        """``beta[name]`` for the outcome and ``gamma[name]`` for the score, as in ``tidy``.

        A beta that the controls cannot identify is NaN.
        """
        return coefficients.coefficients(self._analysis.estimator.arms[0], alpha)

    @working("allowing for drift")
    def robust(self, drift: float = 1.0) -> Contrast:
        """The estimate and interval that allow for the model to be wrong.

        An anchored or an adaptive fit follows its own model, and any other that of "robust".
        The model's error may change with the score. The controls show how it bends up to the
        cutoff, and past that it is taken to bend ``drift`` times as much. This cannot see a bend
        that begins only past the cutoff.
        ``drift`` here replaces any that was given to ``fit``.
        """
        return robust(self._analysis, drift)

    @working("estimating at the cutoff")
    def at_cutoff(self) -> Contrast:
        """The effect at the cutoff, from the anchored regression on every row. It has no bandwidth.

        It assumes that the untreated outcome is smooth there, and is the same whatever the fit's
        method and estimand. In a fuzzy design it is the effect on the compliers there. The result
        also serves as a column in maketables.
        """
        return CutoffColumn(
            **vars(at_cutoff(self._analysis)),
            _settings=self._analysis.study.settings,
            _n_obs=self.n_obs,
        )

    @working("pooling")
    def pooled(self) -> Contrast:
        """The ATT, if the effect varies smoothly with the score. Report it beside the adaptive one.

        The treated rows' outcomes then help to show the drift past the cutoff. The interval is
        narrow where they run parallel to the controls' prediction, and widens where they do not.
        It is the same whatever the fit's method. It needs a sharp design and no comparison rows.
        """
        return pooled(self._analysis)

    @working("allowing for drift")
    def sensitivity(
        self, drifts: Sequence[float] | None = None, alpha: float = 0.05, *, of: str = "drift"
    ) -> pd.DataFrame:
        """The robust interval at each drift: a frame of drift, estimate, conf.low and conf.high.

        With ``of="variation"`` it is the anchored interval, at each of these values of
        ``variation``, which then names the first column.
        """
        return sensitivity(self._analysis, drifts, alpha, of)

    @working("allowing for drift")
    def breakdown(self, alpha: float = 0.05, *, of: str = "drift") -> float:
        """The least drift at which the robust interval holds zero. It is 0 if it always does.

        With ``of="variation"`` it is the least ``variation`` at which the anchored interval does.
        """
        return breakdown(self._analysis, alpha, of)

    @working("running rdrobust")
    def local(
        self,
        *,
        bandwidth: float | tuple[float, float] | None = None,
        covariates: bool = True,
        kernel: str = "triangular",
        order: int = 1,
    ) -> Contrast:
        """The effect at the cutoff, from rdrobust, on the fit's rows.

        The estimate and its error are the conventional ones. The interval and the p-value are
        the bias-corrected ones that rdrobust recommends. The result also has ``bandwidth`` and
        ``n_obs``, the rows within it, and serves as a column in maketables.

        Args:
            bandwidth: In the score's units: one number, or a pair for below and above the cutoff.
                None lets rdrobust choose.
            covariates: Whether to adjust for the outcome's covariates. Any that are collinear with
                the score inside the bandwidth are left out, with a warning.
            kernel: "triangular", "epanechnikov" or "uniform".
            order: Of the polynomial on each side: 1 is a line. It is rdrobust's ``p``.
        """
        found = local.local(self._analysis, bandwidth, covariates, kernel, order)
        return LocalColumn(**vars(found), _settings=self._analysis.study.settings)

    def first_stage(self) -> Contrast:
        """In a fuzzy design, the effect of eligibility on take-up."""
        return fuzzy.effect_of_rule(self._analysis, on_take_up=True)

    def intention_to_treat(self) -> Contrast:
        """In a fuzzy design, the effect of eligibility on the outcome."""
        return fuzzy.effect_of_rule(self._analysis, on_take_up=False)

    @working("moving the cutoff")
    def move_cutoff(self, new: Any, robust: bool = False) -> CutoffMove:
        """The mean effect on the rows that would change arm, with ``n_rows`` and the ``total``.

        This assumes that no score would respond. Treating more rows also assumes what
        ``estimand="atu"`` does. In a fuzzy design it is the effect of eligibility. Rows that are
        not in the estimate are in neither figure; ``n_left_out`` counts those that would move.

        Args:
            new: The new cutoff: a number, a date, or a column of cutoffs.
            robust: Whether to allow for drift although the method does not.
        """
        return move_cutoff(self._analysis, self._estimator(robust), new)

    @working("moving the cutoff")
    def shift_cutoff(self, by: Any, robust: bool = False) -> CutoffMove:
        """``move_cutoff`` for the same shift of every row's cutoff.

        Args:
            by: What to add to each cutoff, in the score's units. For dates, days or a timedelta.
            robust: Whether to allow for drift although the method does not.
        """
        return shift_cutoff(self._analysis, self._estimator(robust), by)

    @working("choosing a cutoff")
    def best_cutoff(
        self, cost: Any = 0.0, alpha: float = 0.05, *, goal: str = "higher", robust: bool = False
    ) -> CutoffChoice:
        """The cutoff with the highest lower bound on its net gain, or else the present one.

        The net gain is the change in the outcome's total, less the cost of the change in the number
        treated. Its band holds over all the candidates at once. They lie on both sides where the
        fit allows, and assume what ``move_cutoff`` does.

        Args:
            cost: Of treating one row, in the outcome's units: a number, or a column.
            alpha: The chance that the band misses anywhere.
            goal: Whether a "higher" or a "lower" outcome is better.
            robust: Whether to allow for drift although the method does not.
        """
        choice = best_cutoff(self._analysis, self._estimator(robust), cost, alpha, goal)
        return CutoffChoice(choice, self._analysis.study.settings)

    @working("summarising")
    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimate with its rule, rows, method and warnings, to print or export."""
        return summarise_fit(self._analysis, alpha)

    @memory.refusing_exhaustion()
    def rows(self) -> pd.DataFrame:
        """For each row used, under the data's own index.

        The columns are treated, residual, matched_difference (NaN unless the row was matched),
        weight and influence. The estimate is the sum of weight times the outcome.
        """
        return figures.per_row_table(self._analysis)

    def bootstrap(
        self,
        draws: int = 1000,
        kind: str = "pairs",
        *,
        repeats: int = 1,
        seed: int = 0,
        batch_size: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        dtype: str = "float64",
        statistic: Callable[..., Any] | None = None,
    ) -> Bootstrap:
        """Bootstrap the estimate, by cluster if the fit has clusters, on every core and device.

        Draw b depends only on the seed and b, so asking for more draws keeps the earlier ones.

        Args:
            draws: How many.
            kind: "pairs" resamples and reruns every step, as in the paper. "wild" puts random
                signs on the influence values; it is far faster and matches ``std_error``.
            repeats: Splits averaged within each pairs draw.
            seed: Draws the resamples or the signs.
            batch_size: The most draws in one batch on a device. None chooses from its memory.
            checkpoint: A file that keeps the draws so far. The same call resumes from it.
            progress: Whether to report on standard error. None does for long, watched runs.
            dtype: "float32" halves the memory of a draw, and is meant for GPUs, where nothing
                here has been run.
            statistic: Your own JAX function of ``(y, x, z, q, treated, weights)``, to bootstrap in
                place of the estimate. It gives a number or a vector. ``weights`` counts how often
                a resample drew each row, times any sampling weight.
        """
        options = {"repeats": repeats, "seed": seed, "dtype": dtype, "statistic": statistic}
        return bootstrap(self._analysis, draws, kind, batch_size, checkpoint, progress, **options)

    @working("training")
    def ite(
        self,
        learner: Any = "mlp",
        *,
        features: str | Sequence[str] | None = None,
        residual: bool = True,
        seed: int = 0,
        width: int | None = None,
        depth: int | None = None,
        optimizer: Any = None,
        steps: int | None = None,
        factors: str = "dummies",
    ) -> EffectModel:
        """Learn each row's own effect from the treated rows' matched differences.

        Args:
            learner: "mlp", "spline", a scikit-learn style regressor, a flax NNX module, or a
                function ``(n_features, rngs)`` that builds one.
            features: Column names or a formula. None takes the fit's covariates.
            residual: Whether the effect may depend on the score's residual too. Without it
                this is the CATE, which needs no score to predict.
            seed: The same seed gives the same model.
            width: Units in each layer of "mlp"; None means 32.
            depth: Hidden layers of "mlp"; None means 2.
            optimizer: An optax transformation for a network; None means AdamW.
            steps: The most training steps for a network; None chooses from the rows.
            factors: "dummies", or "codes": a factor is then one column of whole numbers, unscaled,
                from 0 for its commonest level. "mlp" learns an embedding of them.
        """
        analysis = on_each_outcome(self._analysis, "ite()")
        network = {"width": width, "depth": depth, "optimizer": optimizer, "steps": steps}
        return EffectModel(
            learn_effects(analysis, learner, features, residual, factors, seed, **network)
        )

    @working("estimating group effects")
    def effect_by(
        self,
        column: Any,
        alpha: float = 0.05,
        *,
        robust: bool = False,
        versus: Any = None,
        joint: bool = False,
        at_cutoff: bool = False,
    ) -> pd.DataFrame:
        """The effect in each group of a column, or of your own labels for each row.

        The frame has the columns of ``tidy``, with the group as term, then ``n.treated``
        and ``p.equal``: the p-value that every group has the same effect. Where drift is
        allowed for, the covariates' slopes may drift too. Otherwise a ``ModelWarning`` says if the
        groups differ only when the model is exactly right.

        Args:
            column: Its name, or a label for each row of the data.
            alpha: The chance that an interval misses.
            robust: Whether to allow for drift although the method does not.
            versus: One of the groups. Each other group's row is then its effect less this one's.
            joint: Whether the intervals hold for all the rows at once. The p-values do not change.
            at_cutoff: Whether to give each group's effect at the cutoff, as ``at_cutoff`` does.
        """
        estimator, joint = self._estimator(robust), check_flag("joint", joint)
        at_cutoff = check_flag("at_cutoff", at_cutoff)
        return groups.effect_by(self._analysis, estimator, column, alpha, versus, joint, at_cutoff)

    @working("projecting the effect")
    def effect_on(
        self, terms: str | Sequence[str], alpha: float = 0.05, *, robust: bool = False
    ) -> pd.DataFrame:
        """The best linear projection of the effect on a few terms, among the rows averaged over.

        The frame has the columns of ``tidy``, with the intercept first. The effect need not be
        linear. A slope says how it goes with a term, not that the term causes it.

        Args:
            terms: Column names, or a formula's right side.
            alpha: The chance that an interval misses.
            robust: Whether to allow for drift although the method does not.
        """
        return projection.effect_on(self._analysis, self._estimator(robust), terms, alpha)

    @working("estimating group effects")
    def effect_by_score(
        self,
        bins: int = 8,
        alpha: float = 0.05,
        *,
        cumulative: bool = False,
        robust: bool = False,
        joint: bool = False,
    ) -> pd.DataFrame:
        """The effect in bins of the score of about equal size, nearest the cutoff first.

        The frame has the columns of ``effect_by``. Then come ``score.low``, ``score.high`` and
        ``score.mean``, and ``weak.overlap``, which marks a bin in which many rows lack comparable
        controls. With dates or with cutoffs by row, scores are counted from the cutoff.

        Args:
            bins: How many. There are fewer if scores tie, or if a bin would have under ten rows.
            alpha: The chance that an interval misses.
            cumulative: Whether row k is the mean over the k nearest bins. The last row is then
                the fit's own estimate, and there is no ``p.equal``.
            robust: Whether to allow for drift although the method does not.
            joint: Whether the intervals hold for all the bins at once.
        """
        return groups.effect_by_score(
            self._analysis,
            self._estimator(robust),
            bins,
            alpha,
            cumulative=check_flag("cumulative", cumulative),
            jointly=check_flag("joint", joint),
        )

    @working("running the checks")
    def checks(self, *, placebo_outcomes: Sequence[str] = (), alpha: float = 0.05) -> Checks:
        """Every check that a referee asks for, with a verdict for each family of them.

        Whatever the fit's method, they use the anchored estimator of its rows.

        Args:
            placebo_outcomes: Columns or expressions that treatment cannot affect.
            alpha: The chance that any verdict fails in a sound study, and that an interval misses.
        """
        verdicts = run_checks(self._analysis, placebo_outcomes, alpha)
        return Checks(self._analysis.study.settings, verdicts, alpha)

    @working("writing the report")
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        placebo_outcomes: Sequence[str] = (),
        groups: Sequence[str] = (),
        alpha: float = 0.05,
    ) -> None:
        """Write the whole study as one HTML file, which needs no network and holds no row.

        It leads with the anchored estimate, and gives the fit's own beside it.

        Args:
            path: The file, whose name ends in .html.
            placebo_outcomes: As in ``checks``.
            groups: Columns, in whose groups to give the effect.
            alpha: As in ``checks``.
        """
        write_report([self._analysis], path, placebo_outcomes, groups, alpha)

    @working("checking the fit")
    def diagnostics(self) -> Diagnostics:
        """Overlap, match quality, bias, the spread over splits, and bunching at the cutoff."""
        return figures.diagnose(self._analysis)

    @memory.refusing_exhaustion()
    def balance(self) -> pd.DataFrame:
        """Means and standardised mean differences (smd), before and after matching.

        Only the residual is meant to balance. Treated rows and their matches must differ in
        the score's covariates, and the outcome regression corrects for that.
        """
        return figures.balance(self._analysis)

    @working("running the placebo")
    def placebo(self) -> Contrast:
        """The effect of a false cutoff among the controls, which should be zero.

        A small p-value says that the outcome is not linear in the covariates.
        """
        return refits.placebo(self._analysis)

    @working("comparing")
    def compare_constant(self) -> Contrast:
        """The ATT less the estimate of ``method="constant"``, and a test that they agree."""
        return refits.compare_constant(self._analysis)

    @working("refitting")
    def most_influential(self, k: int = 10) -> pd.DataFrame:
        """The k rows whose removal moves the estimate most, under the data's own index.

        Candidates are picked by influence and weight. ``change`` and ``estimate_without``
        come from refitting without each one, on the same folds.
        """
        return refits.most_influential(self._analysis, k)

    @working("plotting")
    def plot_overlap(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the score's residuals among the treated, the controls and any comparison rows."""
        return fit_plots.overlap(self._analysis, ax)

    @working("plotting")
    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """Plot ``balance``."""
        return fit_plots.balance(self._analysis, ax)

    @working("estimating group effects")
    def plot_effect_by_score(
        self,
        ax: "Axes | None" = None,
        *,
        bins: int = 8,
        alpha: float = 0.05,
        cumulative: bool = False,
        joint: bool = False,
    ) -> "Axes":
        """Plot ``effect_by_score``, with the robust intervals and any conventional ones."""
        flags = check_flag("cumulative", cumulative), check_flag("joint", joint)
        return effect_plots.effect_by_score(self._analysis, ax, bins, alpha, *flags)

    @working("estimating group effects")
    def plot_effect_by(
        self,
        column: Any,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        versus: Any = None,
        joint: bool = False,
        at_cutoff: bool = False,
    ) -> "Axes":
        """Plot ``effect_by``, with the intervals that allow for drift and any conventional ones."""
        flags = check_flag("joint", joint), check_flag("at_cutoff", at_cutoff)
        return effect_plots.effect_by(self._analysis, column, ax, alpha, versus, *flags)

    @working("measuring the drift")
    def plot_drift(
        self,
        ax: "Axes | None" = None,
        *,
        bins: int = 10,
        alpha: float = 0.05,
        estimand: str | None = None,
    ) -> "Axes":
        """Plot the model's errors in bins of the score on each side, with the drift's band.

        There are fewer than ``bins`` if scores tie, or if they would average under three rows.
        Past the cutoff, the distance from the band to the points is the effect. Comparison rows
        are drawn too, and should run parallel to the controls. The ATE rests on two models:
        ``estimand`` picks the controls' ("att", the default) or the treated rows' ("atu").
        """
        return drift_plots.drift(self._analysis, ax, bins, alpha, estimand)

    @working("allowing for drift")
    def plot_sensitivity(
        self, ax: "Axes | None" = None, *, alpha: float = 0.05, of: str = "drift"
    ) -> "Axes":
        """Plot ``sensitivity``, with the breakdown value and the conventional interval."""
        return drift_plots.sensitivity(self._analysis, ax, alpha, of)

    @working("moving the cutoff")
    def plot_cutoffs(
        self, ax: "Axes | None" = None, *, cutoffs: Sequence[Any] | None = None, alpha: float = 0.05
    ) -> "Axes":
        """Plot the change in the outcome's total against the cutoff, and the mean effect beside it.

        By default it moves over up to half of each arm. With cutoffs by row, ``cutoffs`` are
        shifts. The axes returned hold the totals, and give up half their space to the mean effect.
        """
        return effect_plots.cutoffs(self._analysis, ax, cutoffs, alpha)

    @memory.refusing_exhaustion()
    def save(self, path: str | os.PathLike[str], *, columns: Sequence[str] = ()) -> None:
        """Write a file for ``load``. It holds the rows used, so guard it like the data.

        Only the columns that the fit used are kept, and any others named in ``columns``.
        """
        saving.save_fit(self._analysis, path, columns)

    def _estimator(self, robust: bool) -> Estimator:
        """The estimator that answers a question. Nothing below asks which it is."""
        own = self._analysis.estimator
        return own.robust if check_flag("robust", robust) else own

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()
