"""Draw the README's figure.

python examples/readme_figure.py docs/figure.png
"""

import sys

import matplotlib.pyplot as plt
from causaldata import close_elections_lmb

import sattjax as sj

if __name__ == "__main__":
    house = close_elections_lmb.load_pandas().data.rename(columns={"score": "liberal_voting"})
    fit = sj.fit(
        house,
        outcome="liberal_voting",
        score="demvoteshare",
        cutoff=0.5,
        covariates=["lagdemvoteshare", "lagdemocrat"],
        absorb="year",
        cluster="state",
    )
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    fit.plot_drift(left)
    fit.plot_sensitivity(right)
    figure.savefig(sys.argv[1], dpi=130)
