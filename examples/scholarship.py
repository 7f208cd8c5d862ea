"""A fuzzy design: did Colombia's Ser Pilo Paga scholarship raise enrolment?

    python examples/scholarship.py FILE

The data are from Londoño-Vélez, Rodríguez and Sánchez (2020). docs/validation.md says where they
are published. The comparison with rdrobust needs the extra `local`.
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
        anchored = sj.fit(data, "Y", "X1", **design, method="anchored")
        matching = sj.fit(data, "Y", "X1", **design)
        local = anchored.local()
    except sj.DataError as error:
        parser.error(str(error))
    print(anchored.summary())
    print("\nThe effect of taking up the scholarship on enrolment, with its 95% interval")
    results = {
        "Anchored": anchored,
        "The paper's matching": matching,
        "Effect at the cutoff": anchored.at_cutoff(),
        "The same, by rdrobust": local,
    }
    for name, result in results.items():
        low, high = result.confint()
        print(f"  {name:<23}{result.estimate:.2f} ({low:.2f}, {high:.2f})")
    print(
        "\nThe covariates explain little of the score, so few ineligible students resemble the\n"
        "eligible, and the summary's adaptive row is wide. The anchored row is narrower because\n"
        "it assumes that the effect varies along the score no more than real effects do."
    )


if __name__ == "__main__":
    main()
