import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from densurf._support.errors import InputError
from densurf.tables.formula import Formula, variables_of
from densurf.tables.read import read_table

A = np.array([1.5, 2, 3.25, 4, 5.5, 7, 8, 9.5, 11, 12, 14, 15.5])
B = np.array([2.0, 1, 5, 3, 8, 4, 9, 6, 7, 12, 10, 11])
F, G = np.tile(["p", "Q", "r"], 4), np.tile(np.repeat(["no", "yes"], 3), 2)
ONE, YES = np.ones(12), G == "yes"


@pytest.fixture
def table():
    return read_table(pd.DataFrame({"a": A, "sea.state": B, "f": F, "g": G, "year": np.repeat([9, 10], 6)}))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("", {"Intercept": ONE}),
        ("~ sea.state + g", {"Intercept": ONE, "sea.state": B, "g[yes]": YES}),
        ("f", {"Intercept": ONE, "f[Q]": F == "Q", "f[r]": F == "r"}),
        ("as.factor(year)", {"Intercept": ONE, "as.factor(year)[10]": np.arange(12) > 5}),
        ("a * g", {"Intercept": ONE, "a": A, "g[yes]": YES, "a:g[yes]": A * YES}),
        ("a:g + a", {"Intercept": ONE, "a": A, "a:g[yes]": A * YES}),
        ("g / a", {"Intercept": ONE, "g[yes]": YES, "g[no]:a": A * ~YES, "g[yes]:a": A * YES}),
        ("g + f - 1", {"g[no]": ~YES, "g[yes]": YES, "f[Q]": F == "Q", "f[r]": F == "r"}),
        ("0 + a", {"a": A}),
        ("(a + g)^2 - a:g", {"Intercept": ONE, "a": A, "g[yes]": YES}),
        ("I(-a^2) + I(2^-a)", {"Intercept": ONE, "I(-a^2)": -(A**2), "I(2^-a)": 2**-A}),
        (
            "log(a + 1):sqrt(`sea.state`)",
            {"Intercept": ONE, "log(a + 1):sqrt(sea.state)": np.log1p(A) * B**0.5},
        ),
        ("I(a > 5)", {"Intercept": ONE, "I(a > 5)[TRUE]": A > 5}),
        ("relevel(g, ref='yes')", {"Intercept": ONE, 'relevel(g, ref = "yes")[no]': ~YES}),
        ("scale(a)", {"Intercept": ONE, "scale(a)": (A - A.mean()) / A.std(ddof=1)}),
        ("poly(a, 2, raw=T) - 1", {"poly(a, 2, raw = TRUE)[1]": A, "poly(a, 2, raw = TRUE)[2]": A**2}),
        ("SEA_STATE", {"Intercept": ONE, "SEA_STATE": B}),
    ],
)
def test_the_matrix_is_the_one_that_r_builds(table, text, columns):
    formula = Formula.learn(text, table)
    assert formula.names == tuple(columns)
    assert_allclose(formula.matrix(table), np.column_stack(list(columns.values())).astype(float), rtol=1e-14)


def test_polynomials_are_the_orthonormal_ones(table):
    orthogonal, triangle = np.linalg.qr(np.vander(A, 4, increasing=True))
    expected = (orthogonal * np.sign(np.diag(triangle)))[:, 1:]
    assert_allclose(Formula.learn("poly(a, 3) - 1", table).matrix(table), expected, atol=1e-12)


def test_a_new_table_gets_the_levels_and_scales_that_were_learned(table):
    formula = Formula.learn("poly(a, 2) + scale(sea.state) + f + factor(year)", table)
    part = table.iloc[[7, 2]].assign(f=["Q", "r"], year=["10", "9"])
    restored = Formula.from_state(formula.to_state())
    assert_allclose(restored.matrix(part), formula.matrix(table)[[7, 2]], atol=1e-14)
    assert restored.variables == variables_of(formula.text) == ("a", "sea.state", "f", "year")


def test_coordinates_in_the_millions_are_not_taken_for_constants(table):
    assert len(Formula.learn("a + I(a^2)", table.assign(a=A * 100 + 7e6)).names) == 3


def test_an_unseen_level_and_a_missing_value_are_named_by_row(table):
    formula = Formula.learn("f + log(a)", table)
    with pytest.raises(InputError, match=r"'f' has a level that the fit never saw \('s'\) in row 3"):
        formula.matrix(table.assign(f=np.where(A == 3.25, "s", F)))
    with pytest.raises(InputError, match=r"'a', which the formula .* needs, is missing in rows 1, 2"):
        formula.matrix(table.assign(a=np.where(A < 3, np.nan, A)))
    with pytest.raises(InputError, match=r"'log\(a\)' is not a finite number in row 1\."):
        formula.matrix(table.assign(a=A - 1.5))
    with pytest.raises(InputError, match="there is no column 'a'"):
        formula.matrix(table.drop(columns="a"))


def test_numbers_with_stray_text_become_a_factor_only_on_request():
    table = read_table(pd.DataFrame({"beaufort": ["1", "2", "4+", "1", "2"]}))
    with pytest.raises(InputError, match=r"'beaufort' has text \('4\+'\) where a number belongs in row 3"):
        Formula.learn("beaufort", table)
    assert Formula.learn("factor(beaufort)", table).names[1:] == (
        "factor(beaufort)[2]",
        "factor(beaufort)[4+]",
    )


def test_a_level_spelled_two_ways_is_refused():
    with pytest.raises(InputError, match=r"look-alike levels \('yes', 'Yes'\) in row 4"):
        Formula.learn("turbid", read_table(pd.DataFrame({"turbid": ["yes", "no", "yes", "Yes"]})))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("count ~ a", "only what follows the ~"),
        ("a +", "ends too soon"),
        ("log(a", "not closed"),
        ("a g", "out of place"),
        ("a^2", r"write I\(a\^2\)"),
        ("s(a)", "is a smooth"),
        ("(1 | g)", "random_intercept"),
        ("lgo(a)", "cannot call 'lgo'"),
        ("log(a, 2, 3)", "wrong arguments"),
        ("poly(a, 12)", "needs more than 12 distinct values"),
        ("log(f)", "'f' has text"),
        ("a + I(2 * a)", r"effect of 'I\(2 \* a\)' cannot be estimated"),
        ("factor(a > 0)", "in every row"),
        ("(" * 500 + "a" + ")" * 500, "more than 400"),
        ("*".join(f"v{n}" for n in range(30)), "more than 2,000 columns"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(table, text, message):
    with pytest.raises(InputError, match=message):
        Formula.learn(text, table)


@pytest.mark.parametrize("call", ["open('{}', 'w')", "I(open('{}', 'w'))", "__import__('os').mkdir('{}')"])
def test_a_formula_runs_no_code(table, tmp_path, call):
    with pytest.raises(InputError):
        Formula.learn(call.format(tmp_path / "made"), table)
    assert not list(tmp_path.iterdir())
