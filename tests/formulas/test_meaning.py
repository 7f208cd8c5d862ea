"""A formula means what its writer meant, or says that it does not."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sattjax as sj
from sattjax._formulas.matrices import evaluate
from sattjax._formulas.parsing import parse

from helpers import assert_same, confounded, fit_confounded

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the treated cover")
DATA = confounded(900)
DATA = DATA.assign(**{"my x": DATA["b"], "n": np.exp(DATA["b"]), "u": DATA["a"] > 0})
DATA["v"], DATA["k"] = DATA["b"] > 0, DATA["g"] % 3
DATA["e"] = pd.Categorical.from_codes(DATA["k"] + 1, ["none", "lo", "mid", "hi"], ordered=True)


@pytest.mark.parametrize(
    "text",
    [
        "a*b + C(k)",
        "(a + b + z)**2 - a:b",
        "0 + C(k):a + 2:b",
        "C(k, contr.sum) + C(g, Treatment(3)):z",
        "bs(a, df=5) + poly(b, 3) + cr(z, df=4, constraints='center') + scale(`my x`)",
        "a %in% C(k) + {a > 0.5} + Q('my x') + C(np.where(a > 0, 1, 2))",
        "a.clip(-1, 1) + I(np.log(b.abs())) + {(lambda: 2)() * z}",
    ],
)
def test_the_matrix_is_formulaics_own(text):
    columns = {name: DATA[name].to_numpy(float) for name in parse(text).columns}
    matrix, names, _ = evaluate(parse(text), columns, None, trusted=True)
    expected = formulaic.model_matrix(text, pd.DataFrame(columns), context={})
    expected = expected.drop(columns="Intercept", errors="ignore")
    assert names == list(expected.columns)
    np.testing.assert_allclose(matrix, expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(u & v)", DATA["u"] & DATA["v"]),
        ("I(~u | (k == 1))", ~DATA["u"] | (DATA["k"] == 1)),
        ("I(u and not v)", DATA["u"] & ~DATA["v"]),
        ("I(u - v)", 1.0 * DATA["u"] - DATA["v"]),
        ("I(k in [0, 2])", DATA["k"] != 1),
        ("I(-1 < b < 1)", DATA["b"].abs() < 1),
        ('I(e > "lo")', DATA["k"] > 0),
        ('I((e > "none") * (e < "hi") * z)', (DATA["k"] < 2) * DATA["z"]),
        ("np.log(`n` + 1)", np.log(DATA["n"] + 1)),
        ("exp10(b / 4)", 10 ** (DATA["b"] / 4)),
    ],
)
def test_terms_equal_the_columns_they_stand_for(term, column):
    found = fit_confounded(DATA, covariates=f"a + b + {term}", method="smooth")
    made = fit_confounded(DATA.assign(made=column), covariates="a + b + made", method="smooth")
    assert_same(found, made)


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        *((f"z + {square}", r"I\(z\*\*2\)") for square in ("z**2", "z^2", "z*z", "z:z", "(z)**2")),
        ("z:b:z", r"I\(z\*\*2\)"),
        ("z*z*z", r"I\(z\*\*3\)"),
        ("np.sin(`my x`)**3", r"I\(np.sin\(`my x`\)\*\*3\)"),
        ("z - n", r"I\(z - n\)"),
        ("z / n", r"I\(z / n\)"),
    ],
)
def test_arithmetic_that_a_formula_reads_otherwise(slip, remedy):
    with pytest.warns(sj.DataWarning, match=remedy):
        result = fit_confounded(DATA, covariates=f"a + b + {slip}", method="smooth")
    assert "I(" in result.summary()


@pytest.mark.parametrize(
    "text", ["(a + b)**2", "a*b - a:b", "a + b + C(k)**2", "a + (a + b)^2 - 1"]
)
def test_interactions_stay_quiet(text):
    assert "Warning: In" not in fit_confounded(DATA, covariates=text, method="smooth").summary()


LEARNT = [
    "I(a - a.mean())",
    "I((a - np.median(a)) / a.std())",
    "center(`my x` * `my x`)",
    "I(center(a) * center(a))",
    "a.clip(upper=a.quantile(0.9))",
    "poly(a, 2) + C(k)",
    "C(a > a.median())",
    'I(e > "lo")',
]


@given(
    st.sampled_from(LEARNT),
    st.sampled_from(["matching", "smooth"]),
    st.sampled_from([None, "g"]),
    st.lists(st.integers(0, 899), min_size=1, max_size=5),
)
def test_a_rows_effect_is_the_same_alone_as_in_any_frame(features, method, cluster, rows):
    result = fit_confounded(DATA, score="q - q.median()", method=method, cluster=cluster)
    model = result.ite("spline", features=features)
    np.testing.assert_allclose(model.effect(DATA.iloc[rows]), model.effect(DATA)[rows], atol=1e-10)


@pytest.mark.parametrize("features", LEARNT[:4])
def test_and_after_saving(features, tmp_path):
    model = fit_confounded(DATA, method="smooth").ite("spline", features=features)
    model.save(tmp_path / "model")
    alone = sj.load(tmp_path / "model").effect(DATA[3:4])
    np.testing.assert_allclose(alone, model.effect(DATA)[3:4], atol=1e-10)


@pytest.mark.parametrize(
    "term",
    ["a.rank()", "I(a - np.average(a))", "I(a / len(a))", "I(a.groupby(k).transform('max'))"],
)
def test_a_term_that_mixes_rows_is_quoted(term):
    model = fit_confounded(DATA, method="smooth").ite("spline", features=term)
    with pytest.raises(sj.DataError, match="depends on the other rows") as caught:
        model.effect(DATA[:1])
    assert term in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": ["y", "b"]}, "The outcome 'b' is among the covariates"),
        ({"covariates": DATA["a"]}, r"write covariates=\['a'\]"),
        ({"covariates": [DATA["a"], DATA["b"]]}, "not the columns' values"),
        ({"covariates": DATA[["a", "b"]].to_numpy()}, "not the columns' values"),
        ({"covariates": "a + poly(b, degree)"}, "'degree'.* not your variables"),
        ({"covariates": "a + I(b^2)"}, r"write a power with \*\*"),
        ({"subset": "a & b"}, "each comparison in brackets"),
    ],
)
def test_messages_are_about_the_mistake(options, message):
    with pytest.raises(sj.DataError, match=message):
        fit_confounded(DATA, **options)


def test_names_may_come_in_any_collection():
    for names in (DATA.columns[:2], pd.Series(["a", "b"]), np.array(["a", "b"]), iter("ab")):
        assert_same(fit_confounded(DATA, covariates=names), fit_confounded(DATA))
