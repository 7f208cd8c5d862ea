"""A fuzzy design: did Colombia's Ser Pilo Paga scholarship raise enrolment?

    python examples/scholarship.py FILE

The data are from Londoño-Vélez, Rodríguez and Sánchez (2020). docs/validation.md says where they
are published. The comparison with rdadaptive needs the extra `local`.
"""

import argparse
import warnings

import sattjax as sj


def main() -> None:
    """Print the effect on everyone who took it up, beside the effect at the cutoff."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the scholarship data, as CSV")
    warnings.simplefilter("ignore", UserWarning)  # The summary repeats them.
    try:
        data = sj.read_table(parser.parse_args().file)
        background = [name for name in data if name.startswith("icfes_")]
        design = {"covariates": background, "treatment": "D", "fuzzy": True}
        adaptive = sj.fit(data, "Y", "X1", **design, method="adaptive")
        matching = sj.fit(data, "Y", "X1", **design)
        local = adaptive.local()
    except sj.DataError as error:
        parser.error(str(error))
    print(adaptive.summary())
    print("\nThe effect of taking up the scholarship on enrolment, with its 95% interval")
    results = {
        "Adaptive": adaptive,
        "The paper's matching": matching,
        "Effect at the cutoff": local,
    }
    for name, result in results.items():
        low, high = result.confint()
        print(f"  {name:<22}{result.estimate:.2f} ({low:.2f}, {high:.2f})")
    print(
        "\nThe adaptive interval says that the scholarship raised enrolment, but hardly by how\n"
        "much. The covariates explain little of the score, so few ineligible students resemble\n"
        "the eligible. These data say far more about the cutoff than about the students beyond it."
    )


if __name__ == "__main__":
    main()
