import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet.games import kernels
from jaxnet.games.first_stage.observed import lay_out
from jaxnet.games.specification import GameModel
from tests.games.reference import fit_in_two_steps
from tests.helpers import assert_lowers_for_cuda, compiles_nothing

DATA = jn.datasets.link_game(300, design="comola-dekel", seed=0)


def problem(smoothing=None):
    model = GameModel.parse(DATA.formula, DATA.network, "bilateral", "normal", ())
    options = {"types": None, "first_stage": None, "equilibrium": True}
    return lay_out(model, DATA.network, smoothing=smoothing or jn.games.Smoothing(), **options)


def single(tree):
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if eqx.is_inexact_array(leaf) else leaf, tree)


@pytest.mark.parametrize(
    "smoothing", [jn.games.Smoothing(0.1), jn.games.Smoothing(0.1, scheme="comola-dekel")]
)
def test_the_smoothed_two_step_estimator_lowers_for_cuda(smoothing):
    ready = problem(smoothing)
    assert_lowers_for_cuda(
        lambda *inputs: tuple(kernels.two_step(*inputs)[:3]), ready.layout.game, ready.sample, ready.smoother
    )


def test_the_other_kernels_and_their_gradients_lower_for_cuda():
    ready = problem()

    def everything(game, sample, smoother, coef, key):
        first, sigma = kernels.two_step(game, sample, smoother), kernels.solve(game, coef).value
        return [
            jax.grad(lambda coef: kernels.solve(game, coef, nearest=True).value.sum())(coef),
            jax.value_and_grad(kernels.spectral_radius, 1)(game, coef, sigma),
            kernels.two_step(game, sample._replace(sums=None)).vcov,
            kernels.draw_counts(key, game, sigma).links,
            kernels.nested(game, sample, first).vcov,
            kernels.npl(game, sample, first).vcov,
        ]

    assert_lowers_for_cuda(
        everything, ready.layout.game, ready.sample, ready.smoother, DATA.coef.to_numpy(), jax.random.key(0)
    )


def test_float32_agrees_with_float64():
    ready = problem()
    inputs, coef = (ready.layout.game, ready.sample, ready.smoother), jnp.asarray(DATA.coef)
    precise, sigma = kernels.two_step(*inputs), kernels.solve(inputs[0], coef).value
    with jax.enable_x64(False):
        game, sample, smoother = jax.tree.map(np.asarray, single(inputs))
        rough, solution = kernels.two_step(game, sample, smoother), kernels.solve(game, single(coef))
        radius, counts = (
            kernels.spectral_radius(game, single(coef), solution.value),
            kernels.draw_counts(jax.random.key(0), game, solution.value),
        )
        found = jn.games.equilibrium(DATA.formula, DATA.network, DATA.coef, rule="bilateral")
        fit = fit_in_two_steps(DATA.formula, DATA.network, rule="bilateral")
    assert rough.converged
    assert solution.converged
    assert rough.coef.dtype == found.sigma.dtype == jnp.float32
    np.testing.assert_allclose((rough.coef - precise.coef) / fit.se.to_numpy(), 0, atol=0.02)
    np.testing.assert_allclose(np.diag(rough.vcov), np.diag(precise.vcov), rtol=0.02)
    np.testing.assert_allclose(solution.value, sigma, atol=1e-5)
    np.testing.assert_allclose(radius, kernels.spectral_radius(inputs[0], coef, sigma), rtol=1e-3)
    assert np.sum(np.asarray(counts.links)) == pytest.approx(float(sigma @ game.pairs), rel=0.04)
    np.testing.assert_allclose(fit.coef, precise.coef, rtol=1e-12)  # a fit is in float64 regardless


def test_a_second_fit_of_like_size_compiles_nothing():
    other = jn.datasets.link_game(340, design="comola-dekel", seed=1)
    fit_in_two_steps(DATA.formula, DATA.network, rule="bilateral").marginal_effects()
    with compiles_nothing():
        fit_in_two_steps(other.formula, other.network, rule="bilateral").marginal_effects()
