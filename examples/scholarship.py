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
        fit = sj.fit(data, "Y", "X1", background, treatment="D", fuzzy=True)
        print(fit.summary(), end="\n\n")
        print(fit.local())
    except sj.DataError as error:
        parser.error(str(error))
    print(
        "\nThe covariates explain little of the score, so few ineligible students resemble the\n"
        "eligible. These data say far more about the cutoff than about the students beyond it."
    )


if __name__ == "__main__":
    main()
