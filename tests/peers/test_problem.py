"""Both models under `jit` and `vmap`, and the verbs that fit them again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxnet as jn
from benchmarks.peers import designs
from tests.helpers import assert_lowers_for_cuda
from tests.peers.literal import dense_means, index_in_equilibrium, linear_arrays
from tests.verdicts import assert_one_verdict

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")

BINARY = "acts ~ x + trait + peers(1) + peers(acts)"


@pytest.fixture(scope="module")
def net():
    """Its groups have shocks of their own, and a `trait` that does nothing."""
    rng = np.random.default_rng(0)
    net = designs.friends(rng, [10, 20, 30] * 8, degree=3, directed=True)
    trait, shock = rng.normal(size=(2, 24))[:, net.group_codes]
    net = designs.linear_outcome(rng, net.assign(trait=trait, shock=shock), strength=0.3, extra=0.3 * shock)
    return jn.peers.simulate("acts ~ x + shock + peers(acts)", net, [-0.5, 1, 0.6, 1], seed=0)


def assert_agrees(problem, fit, rtol=1e-5):
    found = problem.estimate(problem.data)
    assert problem.names == tuple(fit.coef.index) and found.converged and found.identified.all()
    np.testing.assert_allclose(found.coef, fit.coef, rtol=1e-6)
    np.testing.assert_allclose(found.se, fit.se, rtol=1e-5)
    np.testing.assert_allclose(found.p_value, fit.tidy()["p_value"], rtol=rtol, atol=1e-9)
    assert_one_verdict(fit)


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_binary_problem_is_the_fit_and_its_likelihood_is_literal(net):
    problem, fit = jn.peers.prepare_binary(BINARY, net), jn.peers.binary(BINARY, net)
    assert_agrees(problem, fit)
    assert "between-groups" in fit.codes and fit.degrees_of_freedom["trait"] < 23
    mean, nodes, offset = dense_means(net), net.nodes, 0.1 * net.nodes["z"].to_numpy()

    def literal(coef):
        base = (
            coef[0]
            + nodes[["x", "trait"]].to_numpy() @ coef[1:3]
            + coef[3] * mean.sum(axis=1)
            + coef[5] * offset
        )
        index = index_in_equilibrium(mean, base[:, None], coef[None, 4:5])[:, 0]
        return stats.norm.logcdf((2 * nodes["acts"] - 1) * index).sum()

    def ours(coef):
        return problem.log_likelihood(coef[:5], offset=coef[5] * offset)

    point, both = np.append(fit.coef, 1.0), jax.jit(jax.value_and_grad(ours))
    assert both(point)[0] == pytest.approx(literal(point))
    np.testing.assert_allclose(both(point)[1], optimize.approx_fprime(point, literal, 1e-7), atol=1e-3)
    assert both(np.append(fit.coef, 0.0))[0] == pytest.approx(fit.loglik)


@pytest.mark.slow
def test_a_system_with_group_effects_is_the_fit_too(example, example_fit):
    problem = jn.peers.prepare_binary(example.formula, example.network, group_effects=True)
    assert_agrees(problem, example_fit)
    assert problem.log_likelihood(example_fit.coef.to_numpy()) == pytest.approx(example_fit.loglik)
    drawn = jax.vmap(problem.draw, (0, None))(
        jax.random.split(jax.random.key(0), 200), example_fit.coef.to_numpy()
    )
    np.testing.assert_allclose(drawn.mean(axis=(0, 1)), example_fit.predict().mean(), atol=0.006)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"cluster": False, "group_effects": True, "instruments": "z"},
            marks=[pytest.mark.slow, pytest.mark.in_ci],
        ),
        pytest.param({"vcov": "network", "by": "acts"}, marks=pytest.mark.slow),
    ],
)
def test_the_linear_problem_is_the_fit(net, options):
    formula = designs.LINEAR + " + trait" * (not options)
    fit = jn.peers.linear(formula, net, **options)
    assert fit.inverted_terms
    assert_agrees(jn.peers.prepare_linear(formula, net, **options), fit, rtol=5e-3)


def test_the_linear_likelihood_and_draws_are_those_of_a_normal_model(net):
    problem, (mean, exogenous, _) = jn.peers.prepare_linear(designs.LINEAR, net), linear_arrays(net)
    coef, y = np.array([1, 0.3, 0.3, 0.2, 0, 0.4]), net.nodes["y"].to_numpy()
    solve, offset = np.linalg.inv(np.eye(len(y)) - 0.4 * mean), net.nodes["shock"].to_numpy()
    index = exogenous @ coef[:5] + offset
    normal = stats.multivariate_normal(
        solve @ index, np.mean((y - 0.4 * mean @ y - index) ** 2) * solve @ solve.T
    )
    assert problem.log_likelihood(coef, offset=offset) == pytest.approx(normal.logpdf(y))
    drawn = np.asarray(problem.draw(jax.random.key(0), coef))
    assert (
        stats.kstest((drawn - 0.4 * mean @ drawn - exogenous @ coef[:5]) / problem.spread, "norm").pvalue
        > 0.01
    )
    with pytest.raises(jn.FormulaError, match="offset= has the shape"):
        problem.log_likelihood(coef, offset=offset[1:])
    with pytest.raises(jn.DataError, match="cannot be traced"):
        jn.peers.prepare_linear(
            "y ~ x", designs.with_gaps(np.random.default_rng(0), net, "y"), missing="keep"
        )


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize(("model", "formula"), [("binary", BINARY), ("linear", designs.LINEAR)])
def test_a_replication_lowers_for_cuda_in_float32(net, model, formula):
    with jax.enable_x64(False):
        problem = getattr(jn.peers, f"prepare_{model}")(formula, net, cluster=model == "binary")
        assert {leaf.dtype for leaf in jax.tree.leaves(problem) if leaf.dtype.kind == "f"} == {
            np.dtype(float)
        }
        coef = jnp.full(len(problem.names), 0.3)

        def replicate(key):
            data = problem.draw(key, coef)
            return problem.estimate(data, null=coef), jax.grad(problem.log_likelihood)(coef, data)

        keys = jax.random.split(jax.random.key(0), 2)
        assert_lowers_for_cuda(lambda keys: jax.tree.leaves(jax.vmap(replicate)(keys)), keys)


@pytest.mark.parametrize(
    "model", [pytest.param("binary", marks=[pytest.mark.slow, pytest.mark.in_ci]), "linear"]
)
def test_a_saved_fit_is_made_again_and_its_redraws_are_refits(net, model, tmp_path):
    formula = {"binary": BINARY, "linear": designs.LINEAR + " + trait"}[model]
    getattr(jn.peers, model)(formula, net).save(tmp_path / "fit.jaxnet")
    fit, rng = jn.load(tmp_path / "fit.jaxnet"), np.random.default_rng(0)
    donors = np.array([rng.permutation(net.n_nodes) for _ in range(2)])
    for row, each in zip(fit._redrawn("x", donors, False), donors, strict=True):
        again = fit.refit(net.assign(x=net.nodes["x"].to_numpy()[each]))
        np.testing.assert_allclose(row, again.coef / again.se, rtol=1e-4)
    found = fit.randomization_test("x", within="group", draws=24).loc["x"]
    assert found["permutations"] >= 19 and found["p_value"] == 2 / (1 + found["permutations"])


def test_power_grows_with_the_survey(net):
    fit = jn.peers.linear(designs.LINEAR, net)
    few, many = (
        fit.power({"peers(y)": 0.5, "z": 0.5}, copies, draws=12).loc["peers(y)"] for copies in (1, 8)
    )
    assert many["power"] == 1 and many["width"] < few["width"] / 2


@pytest.mark.slow
def test_the_vectorised_study_covers():
    report = jn.studies.activities(1000, groups=2, vectorize=True, replications=100, seed=0)
    assert report.failures <= 2 and report.table["coverage"].mean() == pytest.approx(0.95, abs=0.03)
