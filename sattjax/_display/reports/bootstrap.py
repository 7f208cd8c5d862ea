"""What the summary of a bootstrap says."""

from ..._estimation import fuzzy
from ..._estimation.analysis import Analysis
from ..._estimation.bootstrap import Job
from ..summary import Facts
from .set_up import describe_columns

IGNORES_COUNTS = (
    "The method's function predicts the same however often a resample draws a control, so this "
    "interval is too narrow. Weight its sums by controls, or use kind='wild'."
)


def describe_bootstrap(analysis: Analysis, job: Job) -> tuple[Facts, list[str]]:
    """The facts of a bootstrap, and notes on what its interval does and does not describe."""
    study, result = analysis.study, analysis.result
    unit = "row" if study.clusters is None else f"cluster of {study.settings.cluster}"
    facts = [("Drawn by", unit), ("Seed", str(job.seed)), ("Precision", job.dtype)]
    if job.statistic is not None:
        x, z = describe_columns("x", study.x.names), describe_columns("z", study.z.names)
        note = (
            "These draws count the statistic's sampling error, and no drift. It is given the fit's "
            "rows, and nothing of its method, estimand, trimming, take-up or fixed effects."
        )
        return [("Statistic", f"{job.statistic.name}, with {x} and {z}"), *facts], [note]
    found = (analysis.model_note, analysis.overlap_note, *fuzzy.first_stage_notes(analysis))
    notes = [f"Warning: {note}" for note in found if note]
    notes.append(_drift_note(analysis, job))
    splits = len(result.comparisons[0].split_estimates)
    if job.kind == "pairs" and job.repeats < splits:
        each = "one split" if job.repeats == 1 else f"{job.repeats} splits"
        notes.append(
            f"Each draw uses {each}, as in the paper, while the fit averages {splits}. So this "
            "interval is wider than the fit's, whose standard error is "
            f"{result.std_error:.3g}. "
            "Raise repeats, or use kind='wild', to describe the averaged estimate."
        )
    if job.kind == "pairs" and study.settings.estimator.splits and not study.settings.splits:
        notes.append("Without splitting, the pairs bootstrap overstates matching's variance.")
    if result.degrees_of_freedom < 30:
        notes.append(
            "A few rows or clusters carry this estimate. The interval of confint() allows for "
            "that, and a percentile interval does not."
        )
    return facts, notes


def _drift_note(analysis: Analysis, job: Job) -> str:
    if not analysis.study.settings.estimator.drift:
        return (
            "This bootstrap takes the model as right. With method='adaptive' it allows for drift "
            "too."
        )
    note = "These draws count the drift as well as the sampling error, as the fit's interval does."
    if job.kind == "pairs":
        note += (
            " Each takes the drift's size (tau) from the whole sample's posterior, since a "
            "resample would mistake its repeated rows for drift."
        )
    return note
