import time

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from swath.data.design import learn_design, response_values
from swath.data.formula import FirstRules, parse_formula


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "n": rng.integers(1, 3000, 40),
            "qa": rng.integers(0, 16, 40),
            "x": rng.uniform(1, 2, 40),
            "flag": rng.random(40) < 0.5,
            "cover": rng.choice(["crop", "a^b"], 40),
            "sea level": rng.random(40),
            "sea level 2": rng.random(40),
            "sea-level": rng.random(40),
        }
    )


def design_of(terms, table, kind=str):
    return learn_design(parse_formula(kind(f"y ~ {terms}")), table)


def centred(column):
    return column - column.mean()


@pytest.mark.parametrize(
    ("term", "meaning"),
    [
        ("I(n^2)", lambda t: t.n**2),
        ("I(2*n^2 + 1)", lambda t: 2 * t.n**2 + 1),
        ("I((2*n)^2)", lambda t: 4 * t.n**2),
        ("I(-x^2)", lambda t: -(t.x**2)),
        ("I(n^-1)", lambda t: 1 / t.n),
        ("I(n**7)", lambda t: t.n.astype(float) ** 7),
        ("I(n*n*n*n*n*n*n)", lambda t: t.n.astype(float) ** 7),
        ("I((x > 1.2) + (x > 1.5))", lambda t: np.digitize(t.x, [1.2, 1.5])),
        ("I(-(x > 1.5))", lambda t: -1.0 * (t.x > 1.5)),
        ("I(1.2 < x < 1.5)", lambda t: t.x.between(1.2, 1.5)),
        ("I(flag & (x > 1.5))", lambda t: t.flag & (t.x > 1.5)),
        ("I(qa >> 2 & 1 == 0)", lambda t: t.qa // 4 % 2 == 0),
        ("I(cover == 'a^b')", lambda t: t.cover != "crop"),
        ("log(n, 10)", lambda t: np.log10(t.n)),
        ("log(n, base=2)", lambda t: np.log2(t.n)),
        ("exp(`x`)", lambda t: np.exp(t.x)),
        ("I(center(x) * center(x))", lambda t: centred(t.x) ** 2),
        (
            "I(`sea level` * center(`sea level`))",
            lambda t: t["sea level"] * centred(t["sea level"]),
        ),
        ("I(`sea level 2` - `sea level`)", lambda t: t["sea level 2"] - t["sea level"]),
        (
            "I(center(`sea-level`) / exp(center(`sea level`)))",
            lambda t: centred(t["sea-level"]) / np.exp(centred(t["sea level"])),
        ),
    ],
)
def test_a_term_means_what_it_says_on_all_rows_and_on_one(table, term, meaning):
    design, matrix = design_of(term, table)
    np.testing.assert_allclose(matrix[:, 1], meaning(table).astype(float), rtol=1e-12)
    np.testing.assert_allclose(design.matrix(table[3:4]), matrix[3:4], rtol=1e-12)


@pytest.mark.filterwarnings("ignore::swath.errors.DataWarning")
@pytest.mark.parametrize(
    "terms",
    [
        "(x + n + cover)**2",
        "0 + cover / x",
        "C(qa // 4) * scale(x) + poly(n, 3)",
        "bs(x, df=5):cover + cr(n, 4) + cc(qa, df=3, constraints='center')",
        "C(cover, levels=['crop', 'a^b']) + log(`sea level`) + I(x > 1.5)",
    ],
)
def test_names_and_values_are_formulaics(table, terms):
    design, matrix = design_of(terms, table)
    expected = model_matrix(terms, table, context={})
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(matrix, expected.astype(float))
    np.testing.assert_allclose(design.matrix(table[5:8]), matrix[5:8], atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x^2", r"I\(x\*\*2\)"),
        ("x + x**2", r"I\(x\*\*2\)"),
        ("x * 2", "inside I"),
        ("x / 2", "inside I"),
        ("minimum(x, n, qa)", "two values"),
        ("maximum(x)", "two values"),
        ("sqrt(x, n)", "one value"),
        ("exp(x, where=False)", "one value"),
        ("log(x, n)", "must be a constant"),
        ("poly(x, n)", "must be a constant"),
        ("center(x, _state=1)", "one value"),
        ("I(x > 1 & flag)", "Bracket each comparison"),
        ("I(n & qa)", "join conditions"),
        ("I((x > 1) ^ (n > 1))", "exclusive-or"),
        ("I(qa == '3')", "never match"),
        ("I(x @ x)", "not allowed"),
        ("I(cover * 2)", "needs numbers"),
        ("I(x * 9**9**9)", "infinite"),
        ("I(x + [1] * 10**10)", "needs numbers"),
        ("I(cover == 'a' * 10**10)", "needs numbers"),
        ("poly(x, 10**9)", "between 0 and 30"),
        ("bs(x, df=10**9)", "between 0 and 1000"),
        ("(x + n + qa)^99", "from 1 to 20"),
        ("(x + n + qa)^20", "thousands of terms"),
        ("*".join(f"a{i}" for i in range(40)), "thousands of terms"),
        ("C(x):C(n):C(`sea level`)", "too many to fit"),
        (":".join(f"C(n > {i})" for i in range(30)), "too many"),
        ("I(" + "-" * 5000 + "x)", "cannot be read|too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_what_could_mislead_or_hang_is_refused(table, terms, message):
    started = time.process_time()
    with pytest.raises(ValueError, match=message):
        design_of(terms, table)
    assert time.process_time() - started < 10


@pytest.mark.parametrize("response", ["x - n", "x^2", "x + 0"])
def test_arithmetic_on_the_response_needs_brackets(response):
    with pytest.raises(ValueError, match=r"I\("):
        parse_formula(f"{response} ~ 1")


def test_a_gap_stays_a_gap_under_a_comparison():
    frame = pd.DataFrame({"rain": [0, 2, np.nan]})
    values = response_values(parse_formula("I(rain > 0) ~ 1"), frame)
    np.testing.assert_array_equal(values, [0, 1, np.nan])


def test_the_first_rules_keep_their_values_but_cannot_hang(table):
    terms = "I(n^2) + I((x > 1.2) + (x > 1.5)) + x**2"
    design, matrix = design_of(terms, table, FirstRules)
    expected = model_matrix(terms, table, context={})
    assert design.names == list(expected.columns)
    np.testing.assert_array_equal(matrix, expected.astype(float))
    with pytest.raises(ValueError, match="infinite"):
        design_of("I(x * 9**9**9)", table, FirstRules)
