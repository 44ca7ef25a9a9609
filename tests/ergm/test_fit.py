"""The estimator against enumeration, statsmodels and other programs, and what it says when it cannot estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import jaxnet as jn
from benchmarks.ergm.models import GIVEN_DEGREES, REFERENCE
from tests import data
from tests.ergm.literal import Tiny
from tests.helpers import assert_lowers_for_cuda, random_network, random_tables
from tests.verdicts import assert_one_verdict

LINKS = [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5), (0, 4)]
ARCS = [(0, 1), (1, 0), (1, 2), (0, 2), (2, 3), (3, 4), (4, 2)]
EXACT = {
    "classical": (Tiny(LINKS, False), ["Intercept", "near", "gwesp(0.5)"], "none", {}),
    "gaps": (Tiny(LINKS, False, [(1, 3)], [(1, 5), (2, 5)]), ["Intercept", "near", "gwesp(0.5)"], "none", {}),
    "degrees": (Tiny(LINKS, False), ["near", "triangles()"], "fixed", {"given_degrees": True}),
    "directed degrees": (
        Tiny(ARCS, True, [(3, 0)]),
        ["near", "reciprocity()"],
        "fixed",
        {"given_degrees": True},
    ),
}


def assert_near(fit, coef, se, within=0.2):
    """Four of the Monte Carlo errors that a fit may have, which are 0.04 in a tiny network."""
    assert fit.monte_carlo_error.max() < 0.1
    np.testing.assert_array_less(np.abs(fit.coef - np.array(coef)), within * fit.se)
    np.testing.assert_allclose(fit.se.iloc[-np.size(se) :], se, rtol=0.2)


@pytest.mark.parametrize("case", EXACT)
def test_the_estimate_is_that_of_enumeration(case):
    tiny, names, sociability, which = EXACT[case]
    fit = jn.ergm.fit(" + ".join(names).replace("Intercept", "1"), tiny.net, sociability)
    assert_near(fit, *tiny.maximum_likelihood(names, **which))
    np.testing.assert_allclose(fit.observed, tiny.statistics(names, tiny.links[None])[0])
    assert_one_verdict(fit)


def test_without_network_terms_it_is_a_logit_with_its_offset_and_clusters():
    net = random_network((16,) * 20, directed=True, density=0.2)
    fit = jn.ergm.fit("same(caste) + kin + offset(0.1 * absdiff(age))", net, "none", cluster=True)
    (ego, alter), nodes = net.all_pairs(), net.nodes
    age, caste = nodes["age"].to_numpy(), nodes["caste"].to_numpy()
    x = np.column_stack([np.ones(len(ego)), caste[ego] == caste[alter], net.pair_values(["kin"], ego, alter)])
    logit = sm.GLM(
        net.adjacency()[ego, alter], x, sm.families.Binomial(), offset=0.1 * abs(age[ego] - age[alter])
    )
    expected = logit.fit(cov_type="cluster", cov_kwds={"groups": net.group_codes[ego]})
    np.testing.assert_array_less(np.abs(fit.coef - expected.params), 0.36 * logit.fit().bse)
    np.testing.assert_allclose(fit.se, expected.bse, rtol=0.2)
    assert fit.reference_df == 19


@pytest.mark.parametrize(
    "name", [name for name in (*REFERENCE, *GIVEN_DEGREES) if (REFERENCE | GIVEN_DEGREES)[name].coef]
)
def test_published_values_are_reproduced(name, data_folder):
    model = (REFERENCE | GIVEN_DEGREES)[name]
    fit = model.fit(model.network())
    assert_near(fit, model.coef, model.se, within=0.36)
    assert model.observed is None or fit.observed.iloc[-1] == pytest.approx(model.observed)


def test_a_degenerate_model_is_refused_with_a_remedy(data_folder):
    model = REFERENCE["Lazega, friendship"]
    with pytest.raises(jn.ConvergenceError, match=r"degenerate.*sociability='fixed'"):
        model.fit(model.network())


def test_random_sociability_lies_between_the_classical_model_and_free_effects(nyakatoke):
    fit = jn.ergm.fit("family + same(religion) + gwesp(0.5)", nyakatoke, "random")
    assert fit.coef["gwesp(0.5)"] == pytest.approx(0.62, abs=0.04)


def test_random_effects_are_calibrated():
    effects = np.random.default_rng(0).normal(0, 0.6, 150)
    net = jn.ergm.simulate("1", pd.DataFrame(index=range(150)), [-3.0], effects=effects, sweeps=200, seed=0)
    slope = np.polyfit(jn.ergm.fit("1", net, "random").effects["effect"], effects, 1)[0]
    assert slope == pytest.approx(1, abs=0.2)


def test_a_statistic_at_its_bound_gets_the_exact_one_sided_interval():
    tiny = Tiny([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 5), (0, 3)], False)
    with pytest.warns(jn.JaxnetWarning, match="at a bound"):
        fit = jn.ergm.fit("triangles()", tiny.net)
    lower, upper = fit.confint().iloc[0]
    counts = tiny.statistics(["triangles()"], tiny.networks(given_degrees=True))[:, 0]
    assert lower == -np.inf and special.softmax(upper * counts) @ (counts == 0) == pytest.approx(
        0.05, abs=0.02
    )
    assert_one_verdict(fit)


def test_a_statistic_that_cannot_move_is_not_identified():
    edges, nodes, _ = random_tables((24,), directed=False, density=0.5)
    x = nodes.set_index("id")["x"]
    across = edges[x[edges["source"]].to_numpy() != x[edges["target"]].to_numpy()]
    with pytest.warns(jn.JaxnetWarning, match="cannot identify"):
        fit = jn.ergm.fit(
            "same(caste) + triangles() + gwdsp(0.3)",
            jn.read_network(across, nodes, directed=False, modes="x"),
        )
    assert fit.unidentified == ("triangles()",)
    assert_one_verdict(fit)


def test_terms_of_one_node_are_named_and_left_out_given_the_degrees():
    net = random_network((25, 20), directed=True, density=0.15)
    with pytest.warns(jn.JaxnetWarning, match="alter\\(age\\)"):
        fit = jn.ergm.fit("alter(age) + ego(C(village)) + same(x) + isolates()", net)
    assert (
        list(fit.coef.index) == ["same(x)"]
        and len(fit.removed) == 4
        and "removed-by-conditioning" in fit.codes
    )


def test_relabelling_and_rescaling_change_only_the_monte_carlo_error():
    edges, nodes, _ = random_tables((40,), directed=False, density=0.15)
    first = jn.ergm.fit("absdiff(age) + gwesp(0.5)", jn.read_network(edges, nodes, directed=False))
    other = jn.read_network(edges[::-1], nodes[::-1].assign(age=nodes["age"] * 1e4 + 1e7), directed=False)
    second = jn.ergm.fit("absdiff(age) + gwesp(0.5)", other)
    np.testing.assert_array_less(np.abs(second.coef * [1e4, 1] - first.coef), 0.45 * first.se)
    pd.testing.assert_frame_equal(first.refit(first.network).tidy(), first.tidy())


def test_a_cap_comes_from_the_nominations():
    named = pd.DataFrame({"id": range(12), "f1": np.arange(1, 13) % 12, "f2": [11, 0, 5, 2, 7, None] * 2})
    net = jn.Network.from_nominations(
        named.assign(f2=named["f2"].mask(named["id"] == 7, 6)), friends="f*", directed=True
    )
    fit = jn.ergm.fit("1", net, "none")
    assert fit.max_degree == 2 and fit.simulate(seed=0).degree().max() == 2
    with pytest.warns(jn.JaxnetWarning, match="allows for the cap"):
        assert jn.dyadic.fit("1", net, link="logit", vcov="independent").coef.iloc[0] < fit.coef.iloc[0] - 1


def test_a_users_own_statistic_gives_the_built_in_fit():
    def closed(links):
        return jnp.trace(links @ links @ links) / 6

    tiny, names, _, which = EXACT["degrees"]
    assert_near(
        jn.ergm.fit("near + closed()", tiny.net, statistics=[closed]),
        *tiny.maximum_likelihood(names, **which),
    )


@pytest.mark.parametrize("case", [pytest.param("degrees", marks=pytest.mark.in_ci), "gaps"])
@pytest.mark.slow
def test_the_problem_estimates_and_draws_under_vmap(case):
    tiny, names, sociability, which = EXACT[case]
    problem, (coef, se) = (
        jn.ergm.prepare(" + ".join(names).replace("Intercept", "1"), tiny.net, sociability, sweeps=10),
        tiny.maximum_likelihood(names, **which),
    )
    found = jax.jit(jax.vmap(lambda key: problem.estimate(problem.data, key)))(
        jax.random.split(jax.random.key(0), 2)
    )
    assert found.converged.all() and (np.abs(np.array(found.coef) - coef) < 0.2 * se).all()
    np.testing.assert_allclose(found.se, [se, se], rtol=0.2)
    drawn = jax.vmap(lambda key: problem.statistics(problem.draw(key, coef)))(
        jax.random.split(jax.random.key(1), 400)
    )
    mean, variance = tiny.moments(names, coef, **which)
    assert abs(drawn[:, -1].mean() - mean[-1]) < 4 * np.sqrt(variance[-1, -1] / 400)
    with pytest.raises(jn.FormulaError, match="cannot be computed"):
        problem.log_likelihood(coef)


def test_the_problem_exports_for_cuda_with_random_effects_and_clusters():
    problem = jn.ergm.prepare(
        "same(x) + gwesp(0.5)", random_network((6, 5, 5), directed=True), "random", cluster=True
    )
    assert_lowers_for_cuda(
        lambda key: problem.estimate(problem.draw(key, np.zeros(3))).vcov, jax.random.key(0)
    )


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("ego(age) + gwesp(0.5)", {}, jn.FormulaError, "ends\\(x\\)"),
        ("same(x):gwesp(0.5)", {}, jn.FormulaError, "must stand alone"),
        ("gwesp()", {}, jn.FormulaError, "Write gwesp\\(0.5\\)"),
        ("gwesp(30)", {}, jn.FormulaError, "from 0 to 20"),
        ("gwsep(0.5)", {}, jn.FormulaError, "Did you mean 'gwesp'"),
        ("reciprocity()", {}, jn.FormulaError, "needs directed links"),
        ("alter_degree()", {}, jn.FormulaError, "link games"),
        ("ends(age)", {}, jn.IdentificationError, "nothing is left"),
        ("same(x) + I(ego(x) * alter(x))", {}, jn.IdentificationError, "traits of nodes"),
        ("same(x)", {"max_degree": 1}, jn.DataError, "more than max_degree=1"),
        ("same(x)", {"cluster": "caste"}, jn.DataError, "whole networks"),
    ],
)
def test_bad_input_names_its_cause(formula, options, error, words):
    with pytest.raises(error, match=words):
        jn.ergm.fit(formula, random_network(directed=False), **options)


def test_gaps_rule_out_conditioning():
    with pytest.raises(jn.DataError, match="sociability='random'"):
        jn.ergm.fit("near", EXACT["gaps"][0].net, "fixed")


def test_other_families_point_here():
    with pytest.raises(jn.FormulaError, match=r"jaxnet\.ergm"):
        jn.dyadic.fit("gwesp(0.5)", data.nyakatoke())
