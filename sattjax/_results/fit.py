"""The result of ``sattjax.fit``."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from .. import _limits
from .._checks import check_count
from .._diagnostics import balance, figures, refits
from .._diagnostics.figures import Diagnostics
from .._display import plots
from .._display.progress import progress_bar
from .._display.reports import describe_bootstrap, summarise_fit
from .._display.summary import Summary
from .._effects.model import learn_effects
from .._estimation import coefficients, groups
from .._estimation.analysis import Analysis
from .._estimation.bootstrap import Job, run_bootstrap
from .._estimation.contrasts import Contrast
from .._runtime import host
from .._storage import saving
from .._storage.checkpoint import Checkpoint
from .bootstrap import Bootstrap
from .effect_model import EffectModel
from .working import working

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An estimate of the average effect on the treated. ``fit`` and ``load`` make these."""

    _analysis: Analysis

    @property
    def estimate(self) -> float:
        """The average effect on the treated."""
        return self._analysis.result.estimate

    @property
    def std_error(self) -> float:
        """The standard error, which counts every step, and clusters if there are any."""
        return self._analysis.result.std_error

    @property
    def degrees_of_freedom(self) -> float:
        """Of the t distribution behind ``p_value`` and ``confint``."""
        return self._analysis.result.degrees_of_freedom

    @property
    def p_value(self) -> float:
        """The two-sided p-value against no effect."""
        return self._contrast.p_value

    @property
    def n_obs(self) -> int:
        """The rows used."""
        return self._analysis.study.n

    @property
    def n_treated(self) -> int:
        """The treated among the rows used, trimmed ones included."""
        return int(self._analysis.study.treated.sum())

    @property
    def n_dropped(self) -> int:
        """The rows dropped for a gap or a weight of zero. Those outside ``subset`` do not count."""
        return self._analysis.study.n_dropped

    @property
    def n_trimmed(self) -> int:
        """The treated rows that ``trim`` left out of the average."""
        return self.n_treated - int(self._analysis.result.counted.sum())

    def confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """The interval (low, high) that misses the effect with chance ``alpha``."""
        return self._contrast.confint(alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row: term, estimate, std.error, statistic, p.value, conf.low and conf.high.

        A trimmed fit also has ``estimand`` and ``n.trimmed``.
        """
        table = self._contrast.tidy(alpha)
        if self._analysis.study.settings.trim is not None:
            table["estimand"], table["n.trimmed"] = self._estimand, self.n_trimmed
        return table

    @working("estimating coefficients")
    def coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        """``beta[name]`` for the outcome and ``gamma[name]`` for the score, as in ``tidy``.

        A beta that the controls cannot identify is NaN.
        """
        return coefficients.coefficients(self._analysis.workspace, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimate with its rule, rows, method and warnings, to print or export."""
        return summarise_fit(self._analysis, alpha)

    def rows(self) -> pd.DataFrame:
        """For each row used, under the data's own index.

        The columns are treated, residual, matched_difference (NaN unless the row was matched),
        weight and influence. The estimate is the sum of weight times the outcome.
        """
        return balance.per_row_table(self._analysis)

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
        """
        analysis, draws = self._analysis, check_count("draws", draws, 2, _limits.DRAWS)
        job = Job.checked(analysis, kind, repeats, seed, dtype)
        if batch_size is not None:
            batch_size = check_count("batch_size", batch_size, 1, _limits.DRAWS)
        store = None if checkpoint is None else Checkpoint(checkpoint)
        with host.scope(), progress_bar(draws, progress) as report:
            estimates = run_bootstrap(analysis, job, draws, batch_size, store, report)
        return Bootstrap(estimates, self.estimate, job.kind, *describe_bootstrap(analysis, job))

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
        """
        network = {"width": width, "depth": depth, "optimizer": optimizer, "steps": steps}
        return EffectModel(
            learn_effects(self._analysis, learner, features, residual, seed, **network)
        )

    @working("estimating group effects")
    def effect_by(self, column: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The ATT in each group of a column, or of your own labels for each row.

        The frame has the columns of ``tidy``, with the group as term, then ``n.treated``
        and ``p.equal``: the p-value that every group has the same effect.
        """
        return groups.effect_by(self._analysis, column, alpha)

    @working("checking the fit")
    def diagnostics(self) -> Diagnostics:
        """Overlap, match quality, bias, the spread over splits, and bunching at the cutoff."""
        return figures.diagnose(self._analysis)

    def balance(self) -> pd.DataFrame:
        """Means and standardised mean differences (smd), before and after matching.

        Only the residual is meant to balance. Treated rows and their matches must differ in
        the score's covariates, and the outcome regression corrects for that.
        """
        return balance.balance(self._analysis)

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

    def plot_overlap(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the residuals of the treated and of the controls."""
        return plots.overlap(self._analysis, ax)

    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """Plot ``balance``."""
        return plots.balance(self.balance(), ax)

    @working("estimating group effects")
    def plot_effect_by_score(
        self, ax: "Axes | None" = None, *, bins: int = 8, alpha: float = 0.05
    ) -> "Axes":
        """Plot the effect in bins of the score, to show how it changes away from the cutoff."""
        table = groups.effect_by_score(self._analysis, bins, alpha)
        return plots.effect_by_score(self._analysis, table, alpha, ax)

    def save(self, path: str | os.PathLike[str], *, columns: Sequence[str] = ()) -> None:
        """Write a file for ``load``. It holds the rows used, so guard it like the data.

        Only the columns that the fit used are kept, and any others named in ``columns``.
        """
        saving.save_fit(self._analysis, path, columns)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @property
    def _contrast(self) -> Contrast:
        return Contrast("ATT", self.estimate, self.std_error, self.degrees_of_freedom)

    @property
    def _estimand(self) -> str:
        trim = self._analysis.study.settings.trim
        return "ATT" if trim is None else f"ATT, trimmed at {trim:g}"

    # The hooks through which maketables reads a result.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std.error": "se", "statistic": "t", "p.value": "p"}
        names |= {"conf.low": "ci95l", "conf.high": "ci95u"}
        return (
            self._contrast.tidy().set_index("term").rename(columns=names).rename_axis("Coefficient")
        )

    @property
    def __maketables_depvar__(self) -> str:
        return self._analysis.study.settings.outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        cluster = self._analysis.study.settings.cluster
        return {"vcov_type": "hetero" if cluster is None else "cluster", "clustervar": cluster}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        trimmed = [] if self._analysis.study.settings.trim is None else ["n_trimmed"]
        return ["N", "n_treated", *trimmed, "method", "estimand"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "n_treated": "Treated",
            "n_trimmed": "Trimmed",
            "method": "Method",
            "estimand": "Estimand",
        }

    def __maketables_stat__(self, key: str) -> Any:
        study = self._analysis.study
        known: dict[str, Any] = {
            "N": self.n_obs,
            "n_treated": self.n_treated,
            "n_clusters": study.n_clusters,
        }
        known |= {"n_trimmed": self.n_trimmed, "estimand": self._estimand}
        return {**known, "method": study.settings.method}.get(key)
