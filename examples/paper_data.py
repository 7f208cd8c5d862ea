"""Analyse the paper's Turkey or probation data, and set the result beside the paper's.

    python examples/paper_data.py FILE

docs/validation.md says where the two files are published.
"""

import argparse
import warnings
from typing import NamedTuple

import pandas as pd

import sattjax as sj


class Study(NamedTuple):
    """One of the paper's analyses."""

    outcome: str
    covariates: str
    published: tuple[float, float, float]  #: The estimate, and the ends of its interval.
    remark: str

    def fit(self, data: pd.DataFrame, method: str = "matching") -> sj.Fit:
        """In both files the score is X, and T marks the rows with X > 0."""
        # The paper drops incomplete rows from every step, the score regression included.
        data = data.dropna(subset=[name for name in data if name in self.outcome.split()])
        data = data.dropna(subset=self.covariates.split(" + "))
        return sj.fit(
            data, self.outcome, "X", self.covariates, treated=">", treatment="T", method=method
        )


STUDIES = {
    "turkey": Study(
        "I(Y - hischshr1520m)",
        "vshr_islam1994 + partycount + lpop1994 + merkezi + merkezp + subbuyuk + buyuk"
        " + ageshr19 + ageshr60 + sexr + shhs",
        (0.65, -0.62, 2.13),
        "A single random split moves the estimate by about 0.4 from seed to seed. We average 100.",
    ),
    "probation": Study(
        "nextGPA",
        "hsgrade_pct + totcredits_year1 + loc_campus1 + loc_campus2 + male + bpl_north_america"
        " + age_at_entry + english",
        (0.28, 0.22, 0.32),
        "Overlap is weak in these data, so a few controls carry much of the estimate.",
    ),
}


def comparison(published: tuple[float, ...], ours: tuple[float, ...]) -> str:
    """Two estimates with their intervals, and how far apart they are."""
    (theirs, their_low, their_high), (estimate, low, high) = published, ours
    place = "inside" if low <= theirs <= high else "outside"
    return (
        f"  as published  {theirs:.2f} ({their_low:.2f}, {their_high:.2f})\n"
        f"  by sattjax    {estimate:.2f} ({low:.2f}, {high:.2f})\n\n"
        f"The published estimate lies {place} our interval, which is "
        f"{(high - low) / (their_high - their_low):.1f} times as wide as the paper's."
    )


def conclusion(anchored: sj.Fit) -> str:
    """What the anchored interval says. The paper's holds only if the model is exactly right."""
    low, high = anchored.confint()
    if low <= 0 <= high:
        finding = "includes zero, so these data do not establish"
    else:
        finding = "excludes zero, so these data point to"
    return (
        f"Allowing for the model to be wrong, the effect is {anchored.estimate:.2f} "
        f"({low:.2f}, {high:.2f}).\nThat interval {finding} an average effect on the treated."
    )


def main() -> None:
    """Recognise the study by the file's columns, and compare the estimates."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the Turkey or the probation data, as CSV or Stata")
    warnings.simplefilter("ignore", UserWarning)  # The summary repeats them.
    try:
        data = sj.read_table(parser.parse_args().file)
        study = STUDIES["probation" if "nextGPA" in data else "turkey"]
        anchored, matching = study.fit(data, "anchored"), study.fit(data, "matching")
    except sj.DataError as error:
        parser.error(str(error))
    print(anchored.summary())
    ours = matching.estimate, *matching.bootstrap(1000).confint()
    print("\nThe paper's estimator, with the 95% interval of the pairs bootstrap")
    print(comparison(study.published, ours))
    print(f"{study.remark}\n\n{conclusion(anchored)}")


if __name__ == "__main__":
    main()
