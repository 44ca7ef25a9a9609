import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnet.peers import kernels
from tests.helpers import assert_lowers_for_cuda


@pytest.fixture(scope="module")
def calls(example):
    """Each kernel's main result, with arguments of the shapes that a fit of the example has compiled."""
    sample, actions, settled, structure, _ = kernels.inputs(
        example.formula, example.network, group_effects=True
    )
    pseudo = kernels.npl(sample, actions, settled, 0.0, 200)
    parameters = kernels.Parameters(pseudo.coef, np.array([0.5]), pseudo.effects)
    game, index = sample.game(parameters), pseudo.indices
    beliefs = kernels.equilibrium(game).value
    return {
        "equilibrium": (lambda game: kernels.equilibrium(game).value, game),
        "contraction_bound": (kernels.contraction_bound, game),
        "npl": (lambda *data: kernels.npl(*data, 0.0, 200).coef, sample, actions, settled),
        "fit_correlation": (
            lambda *data: kernels.fit_correlation(*data).coef,
            index,
            actions,
            sample.counted,
        ),
        "linearise": (
            lambda *data: kernels.linearise(*data, full=False).bread,
            sample,
            actions,
            parameters,
            index,
        ),
        "full_ml": (
            lambda *data: kernels.full_ml(*data).parameters.coef,
            sample,
            actions,
            parameters,
            beliefs,
        ),
        "sensitivity": (lambda *data: kernels.sensitivity(*data).own, game, 0.4 * beliefs, np.ones((512, 1))),
        "amemiya_gls": (
            lambda *data: kernels.amemiya_gls(*data).coef,
            structure,
            pseudo.coef,
            np.eye(7),
        ),
    }


KERNELS = [
    *("equilibrium", "contraction_bound", "npl", "fit_correlation"),
    *("linearise", "full_ml", "sensitivity", "amemiya_gls"),
]


@pytest.mark.parametrize("name", KERNELS)
def test_float32_lowers_for_cuda_and_agrees_with_float64(calls, name):
    function, *arguments = calls[name]
    double = np.asarray(function(*arguments))
    with jax.enable_x64(False):
        arguments = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), arguments)
        assert_lowers_for_cuda(function, *arguments)
        single = np.asarray(function(*arguments))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, atol=2e-3 * np.abs(double).max())


def test_draws_lower_for_cuda_and_keep_their_frequency_in_float32():
    with jax.enable_x64(False):
        arguments = jax.random.key(0), jnp.full((20_000, 2), 0.5), jnp.eye(2)
        assert_lowers_for_cuda(kernels.draw_actions, *arguments)
        assert np.mean(np.asarray(kernels.draw_actions(*arguments))) == pytest.approx(0.6915, abs=0.01)


def test_gradients_lower_for_cuda(calls):
    def take_up(base, peer, means):
        return kernels.equilibrium(kernels.Game(means, base, peer)).value.mean()

    game = calls["equilibrium"][1]
    _, structure, reduced, vcov = calls["amemiya_gls"]
    assert_lowers_for_cuda(
        jax.jacfwd(lambda reduced: kernels.amemiya_gls(structure, reduced, vcov).coef), reduced
    )
    _, index, actions, _ = calls["fit_correlation"]
    assert_lowers_for_cuda(
        jax.grad(lambda *point: kernels.bivariate_probit(*point, actions).loglik.sum(), (0, 1)), index, 0.3
    )
    assert_lowers_for_cuda(jax.grad(take_up, (0, 1)), game.base, game.peer, game.means)
