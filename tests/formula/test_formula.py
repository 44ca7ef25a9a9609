import numpy as np
import pytest

import jaxnet as jn
from jaxnet.formula.coefficients import coefficient_vector
from jaxnet.formula.pair_formula import parse_formula
from tests.helpers import pair_matrix, random_network, random_tables

NET = random_network(directed=True)
EGO, ALTER = NET.all_pairs()


def design(text, net=NET, **options):
    formula = parse_formula(
        text, net, model="a test", statistics=["reciprocity", "alter_indegree"], **options
    )
    return formula, formula.design(net, EGO, ALTER)


def test_terms_are_named_and_ordered_as_written():
    _, found = design("ego(x):kin + I(alter(age)**2) + same(caste) + absdiff(log(w)) + ego(age>40) + kin")
    x, age, caste, w = (NET.nodes[column].to_numpy() for column in ("x", "age", "caste", "w"))
    kin = pair_matrix(NET, "kin")[EGO, ALTER]
    expected = {
        "Intercept": np.ones(len(EGO)),
        "ego(x):kin": x[EGO] * kin,
        "I(alter(age)**2)": age[ALTER] ** 2,
        "same(caste)": caste[EGO] == caste[ALTER],
        "absdiff(log(w))": np.abs(np.log(w[EGO] / w[ALTER])),
        "ego(age>40)": age[EGO] > 40,
        "kin": kin,
    }
    assert found.names == tuple(expected)
    np.testing.assert_allclose(found.matrix, np.column_stack(list(expected.values())), atol=1e-14)


@pytest.mark.parametrize("term", ["ego(caste)", "C(ego(caste))", "ego(C(caste))"])
def test_categories_are_coded_against_the_first(term):
    _, found = design(term)
    assert found.names == ("Intercept", f"{term}[T.b]", f"{term}[T.c]")
    np.testing.assert_array_equal(found.matrix[:, 2], NET.nodes["caste"].to_numpy()[EGO] == "c")


def test_statistics_become_features_times_covariates():
    formula, found = design("reciprocity() + ego(x):reciprocity() + log(1+alter_indegree(weight=w))")
    assert [call.name for call in formula.statistics] == ["reciprocity", "alter_indegree"]
    assert formula.node_columns == ("x", "w")
    assert found.names[1:] == ("reciprocity()", "ego(x):reciprocity()", "log(1+alter_indegree(weight=w))")
    assert found.feature == (-1, 0, 0, 1)
    assert formula.features[1].evaluate([0.0, 3.0], np) == np.log(4)


def test_a_column_name_is_never_run():
    edges, nodes, dyads = random_tables(directed=True)
    odd = "exit(1) + 1"
    tables = edges, nodes.rename(columns={"x": "my x"}), dyads.rename(columns={"kin": odd})
    net = jn.read_network(*tables, directed=True, group="village", unlisted=0)
    found = design(f"`{odd}` + ego(`my x`)", net)[1]
    np.testing.assert_array_equal(found.matrix, design("kin + ego(x)")[1].matrix)


def test_new_data_keep_the_old_coding():
    formula, first = design("ego(caste) + ego(scale(age))")
    rows = NET.nodes["caste"].to_numpy()[EGO] == "c"
    np.testing.assert_allclose(
        formula.design(NET, EGO[rows], ALTER[rows], like=first).matrix, first.matrix[rows]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("same(cast)", "no column 'cast'. Did you mean 'caste'"),
        ("age", r"node column.*ego\(age\)"),
        ("ego(kin)", "'kin' is a pair column"),
        ("smae(x)", "unknown function 'smae'. Did you mean 'same'"),
        ("linked()", "cannot enter a test: it belongs to the meeting formula"),
        ("absdiff(caste)", "needs numbers"),
        ("I(absdiff(age)^2)", "not a power"),
        ("I(reciprocity()^2)", "not a power"),
        ("ego(~age)", "needs true or false"),
        ("ego(np.cumsum(x))", "depends on the order"),
        ("offset(kin)", "belongs to dyadic models"),
        ("I(reciprocity() * ego(x))", "write an interaction"),
        ("y ~ ego(x)", "no ~"),
        ("ego(x", "cannot be parsed"),
        ("0", "no terms"),
    ],
)
def test_bad_formulas_name_the_cause(text, message):
    with pytest.raises(jn.FormulaError, match=message):
        design(text)


def test_an_infinite_term_names_a_pair():
    with pytest.raises(jn.DataError, match=r"'log\(kin\)' is -inf for the pair \('p"):
        design("log(kin)")


def test_coefficients_by_name_or_position():
    np.testing.assert_array_equal(coefficient_vector({"b": 2, "a": 1}, ["a", "b"]), [1.0, 2.0])
    for wrong, message in [
        ({"a": 1}, "'b' have no value"),
        ([1], "2 coefficients"),
        ([1, np.nan], "not finite"),
    ]:
        with pytest.raises(jn.FormulaError, match=message):
            coefficient_vector(wrong, ["a", "b"])


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("same(x) + absdiff(age)**2", r"write I\(absdiff\(age\)\*\*2\)"),
        ("ego(C(caste, contr.treatment('b')))", r"write C\(ego\(x\), ...\)"),
    ],
)
def test_what_formulaic_would_drop_in_silence_is_refused(text, remedy):
    with pytest.raises(jn.FormulaError, match=remedy):
        parse_formula(text, random_network(directed=True), model="a model")


def test_a_polynomial_of_an_attribute_spans_its_powers():
    net = random_network(directed=True)
    ego, alter = net.all_pairs()
    matrix = parse_formula("alter(poly(age, 2))", net, model="a model").design(net, ego, alter).matrix
    powers = net.nodes["age"].to_numpy()[alter, None] ** np.arange(3)
    np.testing.assert_allclose(matrix @ np.linalg.lstsq(matrix, powers)[0], powers)


def test_numbers_inside_c_are_categories():
    net = jn.datasets.activities(60, groups=1, seed=0).network
    assert len(jn.peers.linear("x1 ~ C(kind)", net.assign(kind=[0, 1, 2] * 20)).coef) == 3
