import numpy as np
import pytest

import jaxnet as jn
from jaxnet.peers.specification import System
from tests.helpers import random_network
from tests.peers.literal import dense_means, dummies


@pytest.fixture(scope="module")
def net():
    net = random_network((14, 9, 1), directed=True, density=0.15)
    return net.assign(y=net.nodes["x"].to_numpy()[::-1], **{"net worth": lambda nodes: nodes["age"] ** 2})


def columns(formulas, net, **options):
    system = System(formulas, net, **{"group_effects": False, "by": None, **options})
    return dict(zip(map(system.name, system.reduced), system.columns(net, system.mean).T, strict=True))


def test_terms_have_their_values_and_the_names_as_written(net):
    mean, age, caste = dense_means(net), net.nodes["age"].to_numpy(), dummies(net.nodes["caste"])
    assert (mean.sum(axis=1) == 0).any()
    found = columns(
        "y ~ peers(age) + I(age-peers(log(age))) + peers(caste) + peers(1) + age:peers(y) + peers(`net worth`)",
        net,
    )
    expected = {
        "Intercept": 1,
        "peers(age)": mean @ age,
        "I(age-peers(log(age)))": age - mean @ np.log(age),
        "peers(caste)[T.b]": mean @ caste[:, 1],
        "peers(caste)[T.c]": mean @ caste[:, 2],
        "peers(1)": mean.sum(axis=1),
        "age:peers(y)": age,
        "peers(`net worth`)": mean @ age**2,
    }
    assert list(found) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, err_msg=name)


def test_degrees_and_sums(net):
    links, age = net.adjacency(), net.nodes["age"].to_numpy()
    expected = {
        "degree()": links.sum(axis=1),
        "log(1 + degree('in'))": np.log1p(links.sum(axis=0)),
        "peers_sum(age)": links @ age,
        "peers(degree())": dense_means(net) @ links.sum(axis=1),
        "age:peers_sum(y)": age * links.sum(axis=1),
    }
    found = columns(f"y ~ 0 + {' + '.join(expected)}", net.assign(degree=0))
    np.testing.assert_allclose(list(found.values()), list(expected.values()))
    assert list(found) == list(expected)


@pytest.mark.parametrize("name", ["Diff", "Sum", "Poly", "Treatment"])
def test_a_column_may_have_the_name_of_a_contrast(net, name):
    terms = "{0} + peers({0}) + log({0}) + C(caste, Helmert)"
    found = columns(f"y ~ {terms.format(name)}", net.assign(**{name: net.nodes["age"]}))
    np.testing.assert_allclose(
        list(found.values()), list(columns(f"y ~ {terms.format('age')}", net).values())
    )
    outcome = jn.peers.linear(f"{name} ~ w", net.assign(**{name: net.nodes["age"]}), cluster=False)
    np.testing.assert_allclose(outcome.coef, np.polyfit(net.nodes["w"], net.nodes["age"], 1)[::-1])


def test_half_a_link_weighs_half():
    matrix = np.array([[0, 1, 1], [1, 0, 0], [0, 0, 0]])
    net = jn.Network.from_adjacency(matrix, directed=False, reports="half").assign(x=[0, 3, 6])
    np.testing.assert_allclose(columns("y ~ peers(x)", net)["peers(x)"], [4, 0, 0])


def test_new_data_keep_the_categories_and_scales(net):
    system = System(
        "y ~ scale(age) + peers(scale(age)) + peers(C(x)) + caste", net, group_effects=False, by=None
    )
    before = system.columns(net, system.mean)
    after = system.columns(
        net.assign(age=lambda nodes: nodes["age"] + nodes["age"].std(), caste="c", x=1), system.mean
    )
    linked = dense_means(net).sum(axis=1)
    np.testing.assert_allclose(after[:, 1:3] - before[:, 1:3], np.column_stack([np.ones(24), linked]))
    np.testing.assert_allclose(after[:, 3:], np.column_stack([linked, np.zeros(24), np.ones(24)]))
    with pytest.raises(jn.DataError, match="category"):
        system.columns(net.assign(caste="d"), system.mean)


def test_no_spelling_turns_an_outcome_into_an_attribute(net):
    assert System("y ~ age + peers(Y)", net, group_effects=False, by=None).peers_of.tolist() == [-1, -1, 0]
    assert System("log(age) ~ peers(log( age ))", net, group_effects=False, by=None).peers_of.tolist() == [
        -1,
        0,
    ]


def test_group_effects_absorb_one_intercept_among_communities_that_share_groups(net):
    assert list(columns("y ~ age", net, group_effects=True, by="x")) == [
        "Intercept[x=1]",
        "age[x=0]",
        "age[x=1]",
    ]
    assert list(columns("y ~ age", net, group_effects=True, by="village")) == [
        f"age[village={k}]" for k in range(3)
    ]


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ("age + peers(y)", "does not have one outcome"),
        ("y + x ~ age", "does not have one outcome"),
        (["y ~ age", "y ~ w"], "'y' has several formulas"),
        ([], "no formula"),
        ("y ~ agee", "Did you mean 'age'"),
        ("y ~ same(caste)", r"same\(\)"),
        ("y ~ degree(age)", r"degree\('in'\)"),
        ("y ~ y", "explains itself"),
        ("y ~ I(peers(y) ** 2)", "transforms the outcome y"),
        ("y ~ peers(y * age)", "transforms the outcome y"),
        ("y ~ peers(peers(age))", "no other peers"),
        (["y ~ x:age", "x ~ w"], "by="),
        (["y ~ peers(x):peers(y)", "x ~ w"], "multiplies outcomes"),
    ],
)
def test_bad_formulas_are_explained(net, formulas, message):
    with pytest.raises(jn.FormulaError, match=message):
        columns(formulas, net)


def test_a_term_that_is_not_finite_names_the_nodes(net):
    with pytest.raises(jn.DataError, match=r"'log\(peers\(age\)\)' is not finite for nodes 'p"):
        columns("y ~ log(peers(age))", net)
