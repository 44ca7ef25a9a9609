"""`prepare`: the traced estimator agrees with `fit`, and the likelihood with dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnet as jn
from tests.games.reference import DenseGame
from tests.helpers import assert_lowers_for_cuda, finite_differences, random_network

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
TERMS, TRUTH = ["ego(x)", "same(caste)", "alter_degree()"], np.array([-0.9, 0.7, 0.6, 1.0])
FORMULA = " + ".join(TERMS)


@pytest.fixture(scope="module")
def school():
    data = jn.datasets.link_game(300, seed=0)
    return data, jn.games.prepare(data.formula, data.network, rule="bilateral")


@pytest.fixture(scope="module")
def small():
    net = jn.games.simulate(FORMULA, random_network((14, 9), directed=False), TRUTH, rule="bilateral", seed=1)
    return net, jn.games.prepare(FORMULA, net, rule="bilateral")


def assert_agrees(found, fit):
    """A network term's test is compared with the curve, from which the fit reads its own verdict."""
    free = ~fit.coef.index.isin(fit.unidentified)
    assert found.converged and found.identified.tolist() == free.tolist()
    np.testing.assert_allclose(found.coef, fit.coef, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(found.se, fit.se, rtol=1e-4)
    p_value = fit.tidy()["p_value"]
    for term in fit.inverted_terms:
        p_value[term] = 2 * stats.norm.sf(fit._curves[term][0.0])
    np.testing.assert_allclose(found.p_value, p_value, rtol=5e-3, atol=1e-9)


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_estimator_agrees_with_fit_and_its_tests_have_their_size(school):
    data, problem = school
    drawn = jax.vmap(lambda key: problem.draw(key, data.coef))(jax.random.split(jax.random.key(0), 200))
    nulls = np.vstack([0 * data.coef, *[data.coef] * 200])
    stacked = jnp.concatenate([problem.data[None], drawn])
    found = jax.jit(jax.vmap(lambda links, null: problem.estimate(links, null=null)))(stacked, nulls)
    assert_agrees(
        jax.tree.map(lambda each: each[0], found), jn.games.fit(data.formula, data.network, rule="bilateral")
    )
    assert found.converged.all() and 0.005 <= np.mean(found.p_value[1:, -1] < 0.05) <= 0.08
    assert np.median(found.coef[1:, -1]) == pytest.approx(3, abs=0.2)  # three of its standard errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("alter_indegree() + supported()", {}),
        ("alter_indegree()", {"group_effects": True, "instruments": ["same(caste)"], "cluster": True}),
        ("alter_indegree() + reciprocity()", {"first_stage": "plug-in"}),
        ("ego(village)", {}),
    ],
)
def test_every_option_agrees_with_fit(terms, options):
    rng = np.random.default_rng(0)
    nodes = random_network((60, 50, 40, 55), directed=True)
    nodes = nodes.assign(caste=rng.choice(4, 205, p=[0.55, 0.25, 0.15, 0.05]), x=1 * (rng.random(205) < 0.25))
    net = jn.games.simulate("same(caste) + same(x)", nodes, [-1.8, 1, 0.6], rule="directed", seed=0)
    net = (
        net.mark_surveyed((np.arange(205) % 5 > 0) | (net.nodes["caste"] + net.nodes["x"] > 0).to_numpy())
        if "first_stage" in options
        else net
    )
    arguments = f"same(caste) + same(x) + {terms}", net
    problem = jn.games.prepare(*arguments, rule="directed", **options)
    fit = jn.games.fit(*arguments, rule="directed", **options)
    assert_agrees(problem.estimate(problem.data), fit)
    drawn = problem.draw(jax.random.key(0), fit.coef)
    assert drawn.sum() == pytest.approx(problem.data.sum(), rel=0.1)


def test_everything_lowers_for_cuda_and_follows_the_callers_precision(small):
    net, problem = small

    def everything(key, coef, offset):
        return problem.estimate(problem.draw(key, coef)).vcov, jax.grad(problem.log_likelihood, 2)(
            coef, None, offset
        )

    with jax.enable_x64(False):
        arguments = jax.random.key(0), jnp.asarray(TRUTH), jnp.zeros(net.n_nodes)
        assert_lowers_for_cuda(everything, *arguments)
    assert problem.game.covariates.dtype == np.float64


@pytest.mark.slow
def test_the_likelihood_and_the_equilibrium_take_an_offset_by_node_or_by_pair(small):
    net, problem = small
    dense = DenseGame(net, ["Intercept", *TERMS], "bilateral", [])

    def literal(coef):
        p, links = dense.equilibrium(coef)[dense.independent], dense.adjacency[dense.independent]
        return np.log(np.where(links, p, 1 - p)).sum()

    # An offset that is a covariate times a number moves that coefficient.
    x, caste = (net.nodes[column].to_numpy() for column in ("x", "caste"))
    assert problem.log_likelihood(TRUTH) == pytest.approx(literal(TRUTH))
    same = 1.0 * (caste[:, None] == caste)
    slope = jax.grad(lambda size: problem.log_likelihood(TRUTH, offset=size * same))(0.0)
    assert slope == pytest.approx(finite_differences(literal, TRUTH)[2], rel=1e-5)
    moved = jax.jit(
        lambda offset: jn.games.equilibrium(FORMULA, net, TRUTH, rule="bilateral", offset=offset)
    )(0.2 * x)
    np.testing.assert_allclose(
        moved.link_probability(), dense.equilibrium(TRUTH + 0.2 * np.eye(4)[1]), atol=1e-9
    )


def test_the_likelihood_is_that_of_the_equilibrium_by_pair(small):
    net, problem = small
    dense, x = DenseGame(net, ["Intercept", *TERMS], "bilateral", []), net.nodes["x"].to_numpy()
    p, links = (
        dense.equilibrium(TRUTH + 0.2 * np.eye(4)[1])[dense.independent],
        dense.adjacency[dense.independent],
    )
    assert problem.log_likelihood(TRUTH, offset=0.2 * x) == pytest.approx(
        np.log(np.where(links, p, 1 - p)).sum()
    )


def test_wrong_shapes_are_refused(small):
    net, problem = small
    with pytest.raises(jn.DataError, match="Give 23 numbers"):
        problem.log_likelihood(TRUTH, offset=np.zeros(3))
    with pytest.raises(jn.DataError, match=r"like problem\.data"):
        problem.estimate(net.adjacency())
    with pytest.raises(jn.FormulaError, match="one number for each of"):
        problem.draw(jax.random.key(0), [1.0])


@pytest.mark.slow
def test_a_hierarchical_prior_over_villages_recovers_their_spread():
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS

    rng = np.random.default_rng(0)
    nodes = pd.DataFrame({"village": np.arange(192) // 16, "x": 1 * (rng.random(192) < 0.3)})
    empty = jn.Network.from_adjacency(np.zeros((192, 192)), nodes, directed=True, group="village")
    shifts, formula = rng.normal(0, 0.3, 12), "same(x) + alter_indegree()"
    truth = empty.assign(shift=shifts[nodes["village"]])
    net = jn.games.simulate(f"{formula} + offset(ego(shift))", truth, [-1.4, 0.8, 1], rule="directed", seed=0)
    problem, village = jn.games.prepare(formula, net, rule="directed"), nodes["village"].to_numpy()

    def model():
        coef = numpyro.sample("coef", dist.Normal(0, 1).expand([3]))
        spread = numpyro.sample("spread", dist.HalfNormal(0.5))
        shift = numpyro.sample("shift", dist.Normal(0, spread).expand([12]))
        numpyro.factor("links", problem.log_likelihood(coef, offset=shift[village]))

    start = numpyro.infer.init_to_median
    chain = MCMC(
        NUTS(model, dense_mass=True, max_tree_depth=5, init_strategy=start),
        num_warmup=150,
        num_samples=150,
        progress_bar=False,
    )
    chain.run(jax.random.key(0))
    draws = chain.get_samples()
    assert (abs(draws["coef"].mean(0) - np.array([-1.4, 0.8, 1])) < 3 * draws["coef"].std(0)).all()
    assert draws["spread"].mean() == pytest.approx(shifts.std(), abs=0.12)
    assert np.corrcoef(draws["shift"].mean(0), shifts)[0, 1] > 0.85


@pytest.mark.slow
def test_a_neural_index_is_trained_through_the_equilibrium():
    import equinox as eqx
    import optax

    age = np.random.default_rng(0).uniform(-1, 1, 160)
    index = -0.6 + 0.6 * np.cos(3 * age)
    formula, nodes = "0 + alter_degree()", pd.DataFrame({"index": index})
    net = jn.games.simulate(f"{formula} + offset(ego(index))", nodes, [1.5], rule="bilateral", seed=0)
    problem = jn.games.prepare(formula, net, rule="bilateral", types=["index in 8 bins"])

    def loss(model):
        network, effect = model
        return -problem.log_likelihood(effect[None], offset=jax.vmap(network)(age[:, None])) / net.n_pairs

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimiser.update(eqx.filter_grad(loss)(model), state)
        return eqx.apply_updates(model, updates), state

    model = eqx.nn.MLP(1, "scalar", 16, 1, jnp.tanh, key=jax.random.key(0)), jnp.array(0.0)
    state = (optimiser := optax.adam(0.05)).init(eqx.filter(model, eqx.is_array))
    for _ in range(300):
        model, state = step(model, state)
    learnt = jax.vmap(model[0])(age[:, None])
    found, true = (
        jn.games.equilibrium(formula, nodes, [effect], rule="bilateral", offset=offset).link_probability()
        for effect, offset in [(model[1], learnt), (1.5, index)]
    )
    assert np.corrcoef(learnt, index)[0, 1] > 0.97 and abs(found - true).mean() < 0.02


@pytest.mark.slow
def test_the_vectorised_study_covers_with_sociability():
    options = {"node_sociability": 0.3, "type_sociability": 0.05, "replications": 200, "seed": 0}
    report = jn.studies.link_game(340, method="instrumented", vectorize=True, **options)
    assert report.failures < 60 and report.table["coverage"].iloc[-1] > 0.9
