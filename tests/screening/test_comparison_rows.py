"""The screens, with rows that the rule did not apply to."""

import dataclasses

import numpy as np
import pytest
from screening_tools import fit_and_warnings, study_of, warned

import sattjax as sj
from sattjax._screening import overlap
from sattjax._screening.selection import bunching_notes, study_bunching

from helpers import confounded

DATA = confounded(6000, seed=1).assign(old=lambda d: d["g"] < 10)
DATA["y"] -= DATA["old"] & (DATA["q"] >= 0)
OLD, Q = DATA["old"], DATA["q"]
REACH = "do not reach as far past the cutoff"


def test_comparison_rows_like_the_others_bring_no_warning():
    assert fit_and_warnings(DATA, comparison="old")[1] == []


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("strays", [0, 2])
def test_comparison_rows_that_stop_short(sign, strays):
    far = DATA.index[OLD & (Q > 1)]
    data = DATA.drop(Q[far].sort_values().index[: len(far) - strays]).assign(q=sign * Q)
    (message,) = warned(data, REACH, comparison="old", treated=">=" if sign > 0 else "<=")
    share = np.mean(Q[~OLD & (Q >= 0)] > 1)
    shown = int(message.split("where ")[1].split("%")[0]) / 100
    assert shown == pytest.approx(share, abs=0.015)


def test_bunching_is_tested_on_the_rules_own_rows():
    steered = Q.where(~Q.between(-0.4, 0) | (DATA.index % 7 < 2), -Q)
    for rows, bunched in ((OLD, False), (~OLD, True)):
        data = DATA.assign(q=Q.where(~rows, steered))
        study = study_of(fit_and_warnings(data, comparison="old", cluster="g")[0])
        alone, _ = fit_and_warnings(data[~OLD], cluster="g")
        assert study_bunching(study) == pytest.approx(study_bunching(study_of(alone)))
        assert bool(bunching_notes(study, *study_bunching(study))) == bunched


def test_comparison_rows_neither_make_nor_fill_a_hole():
    for rows, hole in ((OLD, False), (~OLD, True)):
        data = DATA[~(rows & (Q.abs() < 0.5))]
        assert bool(warned(data, "around the cutoff", comparison="old")) == hole


def test_few_comparison_rows_or_few_controls_of_the_rule():
    for rows, words in ((OLD, "12 comparison rows"), (~OLD & (Q < 0), "12 control rows")):
        assert warned(DATA.drop(DATA.index[rows][12:]), words, comparison="old")


def test_other_methods_need_covariates_and_name_the_one_that_does_not():
    with pytest.raises(sj.DataError, match=r"no covariates that vary.*method='robust'"):
        sj.fit(DATA, "y", "q", [], comparison="old", method="smooth")


def test_without_covariates_there_is_no_overlap_to_judge():
    study = study_of(fit_and_warnings(DATA, comparison="old")[0])
    study = dataclasses.replace(study, z=dataclasses.replace(study.z, kept=study.z.kept[-1:]))
    apart = np.where(study.treated, 1.0, -1.0)
    assert overlap.judge(study, overlap.measure(study, apart, study.treated), 0, 1) is None
