"""From a file to a table and a figure for three outcomes: Islamic mayors and schooling in Turkey.

    SATTJAX_DATA=FOLDER python examples/three_outcomes.py

FOLDER holds turkey.csv, from Meyersson (2014); docs/validation.md says where it is published.
Whether the party also won in 1989 was settled before treatment, so it should show no effect.
This writes outcomes.tex and outcomes.png in the current folder.
"""

import os
from pathlib import Path

import sattjax as sj

names = {"Y": "Women in high school", "hischshr1520m": "Men in high school", "i89": "Won in 1989"}
data = sj.read_table(Path(os.environ["SATTJAX_DATA"], "turkey.csv")).rename(columns=names)
covariates = "vshr_islam1994 + partycount + lpop1994 + merkezi + merkezp + ageshr19 + sexr + shhs"
fits = sj.fit(data, list(names.values()), "X", covariates, treated=">", method="anchored")
print(fits.summary())
Path("outcomes.tex").write_text(fits.summary().to_latex(), encoding="utf-8")
fits.plot().figure.savefig("outcomes.png", dpi=200)
