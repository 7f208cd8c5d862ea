"""Draw the README's figure.

python examples/readme_figure.py docs/figure.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import sattjax as sj

if __name__ == "__main__":
    data = sj.simulate(4000, "paper")
    fit = sj.fit(data, "y", "q", "x1 + x2 + x3", score_covariates="x1 + x2 + x3 + x4")
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    fit.plot_overlap(left)
    fit.ite().plot("x1", right, at={"x2": 0, "x3": 0, "residual": 0})
    grid = np.linspace(-2.3, 2.3)
    right.plot(grid, grid**2, "--", color="black", linewidth=1, label="Truth")
    right.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    figure.savefig(sys.argv[1], dpi=130)
