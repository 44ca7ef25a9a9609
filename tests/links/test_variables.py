"""Marginal effects by variable, against link probabilities written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxnet as jn
from jaxnet.formula.pair_formula import parse_formula
from jaxnet.links.effects import LinkProbability
from jaxnet.links.prediction import predict_pairs
from jaxnet.links.variables import variable_effects
from jaxnet.network.blocks import pair_rows
from jaxnet.network.cells import make_cells
from tests.helpers import finite_differences, pair_matrix, random_network

NET = random_network(directed=False)
EGO, ALTER = NET.all_pairs()
MIRROR = pair_rows(NET, ALTER, EGO)
AGE, X, CASTE = (NET.nodes[column].to_numpy() for column in ("age", "x", "caste"))
KIN = pair_matrix(NET, "kin")[EGO, ALTER]


def effects(text, coef, rule="directed", net=NET, features=None):
    formula = parse_formula(text, net, model="a test", statistics=["common_friends", "geodesic_gain"])
    parts = (formula, formula.design(net, EGO, ALTER), net, (EGO, ALTER), np.ones(len(EGO)))
    options = {"features": features, "mirror": None if rule == "directed" else MIRROR}
    coef = np.array(coef, float)
    return variable_effects(*parts, LinkProbability(rule, "normal"), coef, np.eye(len(coef)), **options)


def slope(mean):
    return finite_differences(lambda h: mean(h[0]), [0.0])[0]


def test_a_variable_moves_through_squares_logs_and_interactions():
    text = "ego(log(age)) + kin + I(kin**2) + alter(x) + alter(x):kin + same(x) + same(x):ego(age)"
    coef = np.array([-1, 0.2, 0.5, -0.1, 0.3, 0.4, 0.6, -0.01])

    def mean(b=coef, age=AGE[EGO], kin=KIN, x=X[ALTER], same=None):
        same = x == X[EGO] if same is None else same
        parts = [1, np.log(age), kin, kin**2, x, x * kin, same, same * age]
        return special.ndtr(sum(c * part for c, part in zip(b, parts, strict=True))).mean()

    table = effects(text, coef)
    expected = {
        "ego(age)": slope(lambda h: mean(age=AGE[EGO] + h)),
        "kin": slope(lambda h: mean(kin=KIN + h)),
        "alter(x)": mean(x=1) - mean(x=0),
        "same(x)": mean(same=1) - mean(same=0),
    }
    assert table["estimate"].to_dict() == pytest.approx(expected, rel=1e-5)
    assert table["change"].tolist() == ["derivative", "derivative", "0 to 1", "0 to 1"]
    gradient = finite_differences(lambda b: mean(b, x=1) - mean(b, x=0), coef)
    assert table.loc["alter(x)", "se"] == pytest.approx(np.linalg.norm(gradient), rel=1e-6)


@pytest.mark.parametrize("rule", ["bilateral", "unilateral"])
def test_one_end_of_an_undirected_link_moves_both_sides_terms(rule):
    def mean(age=AGE[EGO], gap=0.0, kin=KIN):
        shared = -0.4 + 0.3 * kin - 0.02 * (np.abs(age - AGE[ALTER]) + gap)
        own, other = (
            special.ndtr(shared + 0.02 * a - 0.01 * b) for a, b in [(age, AGE[ALTER]), (AGE[ALTER], age)]
        )
        return np.mean(own * other if rule == "bilateral" else 1 - (1 - own) * (1 - other))

    table = effects("ego(age) + alter(age) + absdiff(age) + kin", [-0.4, 0.02, -0.01, -0.02, 0.3], rule)
    expected = {
        "age": slope(lambda h: mean(age=AGE[EGO] + h)),
        "absdiff(age)": slope(lambda h: mean(gap=h)),
        "kin": slope(lambda h: mean(kin=KIN + h)),
    }
    assert table["estimate"].to_dict() == pytest.approx(expected, rel=1e-5)


def test_categories_go_from_the_first_level_and_steps_rise_by_one():
    def mean(caste=CASTE[ALTER], kin=KIN, gap=np.abs(AGE[EGO] - AGE[ALTER])):  # noqa: B008
        index = 0.2 * (caste == "b") - 0.3 * (caste == "c") + 0.5 * (kin == 1) + 0.9 * (kin == 2)
        return special.ndtr(index - 0.7 * (gap > 5) - 0.1).mean()

    table = effects("alter(caste) + C(kin) + I(absdiff(age) > 5)", [-0.1, 0.2, -0.3, 0.5, 0.9, -0.7])
    expected = {
        **{f"alter(caste)[{level}]": mean(caste=level) - mean(caste="a") for level in "bc"},
        **{f"kin[{level}]": mean(kin=level) - mean(kin=0) for level in (1, 2)},
        "absdiff(age)": mean(gap=np.abs(AGE[EGO] - AGE[ALTER]) + 1) - mean(),
    }
    assert table["estimate"].to_dict() == pytest.approx(expected)
    assert table["change"].tolist() == ["a to b", "a to c", "0 to 1", "0 to 2", "+1"]


def test_comparisons_of_expressions_ties_and_truth_values():
    net = NET.assign(**{"size class": np.round(AGE / 10), "flag": X == 1})
    size = np.round(AGE / 10)
    gap = np.abs(np.log(size[EGO] / size[ALTER]))

    def mean(gap=gap, old=(AGE[EGO] > 40) == (AGE[ALTER] > 40), flag=X[EGO]):
        return special.ndtr(-0.5 * gap + 0.4 * old + 0.3 * flag).mean()

    table = effects("0 + absdiff(log(`size class`)) + same(age > 40) + ego(flag)", [-0.5, 0.4, 0.3], net=net)
    expected = [slope(lambda h: mean(gap=gap + h)), mean(old=1) - mean(old=0), mean(flag=1) - mean(flag=0)]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-5)


def test_a_statistic_moves_on_one_side_unless_it_is_symmetric():
    gain, common = np.random.default_rng(0).normal(size=(2, len(EGO)))
    common += common[MIRROR]

    def mean(own=0.0, both=0.0):
        def proposal(gain):
            return special.ndtr(0.3 * gain - 0.1 * gain**2 + 0.2 * (common + both))

        return np.mean(proposal(gain + own) * proposal(gain[MIRROR]))

    text = "0 + geodesic_gain(age, 2) + I(geodesic_gain(age, 2)**2) + common_friends()"
    table = effects(text, [0.3, -0.1, 0.2], "bilateral", features=np.column_stack([gain, gain**2, common]))
    expected = {"geodesic_gain(age, 2)": slope(mean), "common_friends()": slope(lambda h: mean(both=h))}
    assert table["estimate"].to_dict() == pytest.approx(expected, rel=1e-6)


def test_cells_give_what_pairs_give():
    text, coef = "same(caste) + kin + alter(x):kin", np.array([-0.5, 0.4, 0.3, 0.2])
    formula, cells = parse_formula(text, NET, model="a test"), make_cells(NET, ["caste", "x"], ["kin"])
    pairs, probability = (cells.ego, cells.alter), LinkProbability("bilateral", "normal")
    design = formula.design(NET, *pairs)
    table = variable_effects(
        formula, design, NET, pairs, cells.pairs, probability, coef, np.eye(4), mirror=cells.mirror
    )
    pd.testing.assert_frame_equal(table, effects(text, coef, "bilateral"))


def test_predictions_refuse_pairs_that_cannot_link():
    ids = NET.nodes.index
    pairs = pd.DataFrame({"source": ids[EGO[:3]], "target": ids[ALTER[:3]]})
    matrix = predict_pairs(NET, None, lambda ego, alter: ego + alter / 100)
    np.testing.assert_array_equal(
        predict_pairs(NET, pairs, lambda i, j: i + j / 100), matrix[EGO[:3], ALTER[:3]]
    )
    with pytest.raises(jn.DataError, match="cannot link"):
        predict_pairs(NET, pairs.assign(target=pairs["source"]), np.add)
