"""No text from a file runs as code unless the user says so."""

import builtins
import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._formulas.matrices import evaluate
from sattjax._formulas.parsing import find_slips, parse

from helpers import FORMAT_1, fuzz_rounds, rewrite

#: Formulaic, after replacing the backticks, reads ``Trueforlogin...`` as keywords.
DISGUISED = (
    "{Q('x1', k=[log('canary', 'w') + TrueforloginTrue * I([Trueandopen])]) # `for` `in` `and`}"
)
ROWS = {
    "x": np.linspace(1, 2, 12),
    "a": np.arange(12.0) % 2,
    "my b": np.cos(np.arange(12)),
    "g": pd.Categorical(list("nse") * 4),
}
EXECUTED = []
sys.addaudithook(lambda event, args: EXECUTED.append(args[0]) if event == "exec" else None)


def with_formula(tmp_path, formula):
    def change(text):
        manifest = json.loads(text)
        terms = manifest["content"]["effects"]["features"]["features"]["terms"]["terms"]
        terms["formula"] = formula
        terms["state"] = {"dict": [["transforms", {"dict": []}], ["categories", {"dict": []}]]}
        terms["levels"]["dict"] += [[name, None] for name in ("TrueforloginTrue", "Trueandopen")]
        features = manifest["content"]["effects"]["features"]["features"]
        for name in ("TrueforloginTrue", "Trueandopen"):
            features["typical"]["dict"].append([name, 0.0])
            features["span"]["dict"].append([name, [0.0, 1.0]])
        return json.dumps(manifest)

    path = shutil.copy(FORMAT_1 / "spline.sattjax", tmp_path)
    rewrite(path, change)
    return path


def test_a_disguised_formula_runs_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = pd.read_csv(FORMAT_1 / "rows.csv").assign(TrueforloginTrue=1, Trueandopen=1)
    with pytest.raises(sj.DataError, match="trusted=True"):
        sj.load(with_formula(tmp_path, DISGUISED)).effect(rows)
    assert not (tmp_path / "canary").exists()


@pytest.mark.filterwarnings("ignore:.*outside what the treated cover")
def test_an_untrusted_formula_never_reaches_eval(monkeypatch):
    model, rows = sj.load(FORMAT_1 / "spline-formula.sattjax"), pd.read_csv(FORMAT_1 / "study.csv")
    expected = model.effect(rows)
    monkeypatch.setattr(builtins, "eval", None)
    np.testing.assert_array_equal(model.effect(rows), expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(__import__('os').getcwd())",
        "np.load('file')",
        "I(x.__class__)",
        "{(lambda: x)()}",
        "{[v for v in x]}",
        "I(x[0])",
        "I(f'{x}')",
        "I(np)",
        "C(x, eval)",
        "center(x, _state=x)",
        "np.log(x, out=x)",
        "I(`a` + open('`') + `b`)",
        "I(np.log.__self__.mean())",
    ],
)
def test_the_vocabulary_refuses(term):
    try:
        assert parse(f"x + {term}").untrusted_part(ROWS)
    except sj.DataError as error:
        assert "cannot be read" in str(error)
    with pytest.raises((sj.DataError, KeyError)):
        evaluate(parse(f"x + {term}"), ROWS, None, trusted=False)


@pytest.mark.parametrize(
    "term",
    [
        "{x + 9**9**9}",
        "{x + I(9)**I(9)**I(9)}",
        "C(x, levels=[0] * 999999)",
        "I(np.where(a, 'x', 'y') * 999999999)",
        "I(poly(x, 1) * x)",
        "bs(bs(x, df=5), df=5)",
        "poly(x, 10**9)",
        "np.maximum(x, a, x)",
        "{x + (1 << 10**12)}",
    ],
)
def test_what_would_never_finish_or_fill_the_memory_is_an_error(term):
    with pytest.raises(sj.DataError, match="cannot be evaluated"):
        evaluate(parse(term), ROWS, None, trusted=False)


def test_ordinary_formulas_need_no_trust():
    usual = "a*x + np.log(`my b` + 2) + I(x**2 / 3) + C(g, contr.treatment('n')):Q('my b')"
    usual += " + {x > 1.5} + bs(x, df=3, extrapolation='clip') + poly(x, 2) + I(x - x.mean())"
    assert parse(usual).untrusted_part(ROWS) is None


WORDS = [
    *("x", "a", "g", "`my b`", "`x`", "`for`", "`in`", "Q('my b')", "np.pi", "open", "np", "contr"),
    *("0", "1", "2", "3", "-1", "0.5", "1e308", "99999999999", "'n'", "'`'", "None", "True", "1j"),
    *("[1.2, 1.5]", "['n', 's', 'e']", "[[1], [2]]", "Sum", "contr.poly", "()", "b''", "..."),
]
CALLS = """
    I C Q center scale standardize poly bs cr cc log exp10 abs np.where np.clip np.power np.maximum
    np.mean np.quantile x.mean x.quantile g.max Treatment Poly contr.helmert np.load eval x.apply
"""
SIGNS = [*"+-*/%&|^<>@", "**", "//", "<<", "==", " and ", " in ", " is ", " if a else "]
KEYS = ["df", "degree", "levels", "knots", "raw", "center", "constraints", "scores", "out"]


def expression(rng, depth):
    choice = rng.random()
    if depth == 0 or choice < 0.3:
        return rng.choice(WORDS[:5] if rng.random() < 0.6 else WORDS)
    if choice < 0.55:
        return f"({expression(rng, depth - 1)}{rng.choice(SIGNS)}{expression(rng, depth - 1)})"
    if choice < 0.6:
        return rng.choice(["-", "~", "not "]) + expression(rng, depth - 1)
    parts = [expression(rng, depth - 1)] + [
        rng.choice(WORDS) for _ in range(rng.choice([0, 0, 1, 2]))
    ]
    parts += [f"{rng.choice(KEYS)}={rng.choice(WORDS)}"] * (rng.random() < 0.3)
    return f"{rng.choice(CALLS.split())}({', '.join(parts)})"


def random_formula(rng):
    text = ""
    for _ in range(rng.randint(1, 4)):
        term = rng.choice(["{%s}", "I(%s)", "%s"]) % expression(rng, rng.randint(0, 3))
        text = rng.choice(["%s", "%s", "(%s)", "(%s)**2"]) % (text + term)
        text += rng.choice(["+", "+", "*", ":", "-", "/", " %in% "])
    text += rng.choice(["x", "1", "0", "g"])
    for _ in range(rng.choice([0, 0, 0, 1, 3])):
        place = rng.randrange(len(text))
        text = text[:place] + rng.choice([*"`'\"\\#{}()[]\n\0é.~|", ""]) + text[place + 1 :]
    return text


def test_fuzzed_formulas_give_a_matrix_or_an_error_and_run_no_code():
    made = 0
    for rng in fuzz_rounds(1500):
        text = random_formula(rng)
        EXECUTED.clear()
        try:
            formula = parse(text)
            find_slips(formula, ["g"])
            if formula.factors and formula.untrusted_part(ROWS) is None:
                matrix, names, state = evaluate(formula, ROWS, None, trusted=False)
                assert matrix.shape == (12, len(names)), text
                again = evaluate(formula, ROWS, state, trusted=False)[0]
                np.testing.assert_array_equal(again, matrix, text)
                made += 1
        except sj.DataError:
            pass
        # Imports execute files, and data classes text; neither is the formula's.
        assert not [code for code in EXECUTED if code.co_filename in ("", "<formula>")], text
    assert made > 100
