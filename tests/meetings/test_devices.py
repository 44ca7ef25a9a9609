import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet.meetings import kernels
from tests.helpers import assert_lowers_for_cuda, compiles_nothing
from tests.meetings import literal
from tests.meetings.triples import make_triples

START = np.array([[0, 1, 0], [0, 0, 1], [1, 1, 0]])
END = np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]])
WAVES = kernels.Waves(np.array([START, END], dtype=float), np.ones((2, 3, 3), dtype=bool), True, False)


def path():
    return kernels.Path(
        jnp.array([1, 2, 5, 5, 1, 1], jnp.int32), jnp.array([0.2, 0.7, 0.4, 0.5, np.inf, np.inf])
    )


SMOOTH = {
    "marginal_utility": lambda indices: kernels.marginal_utility(indices, START),
    "utilities": lambda indices: kernels.utilities(indices, START),
    "potential": lambda indices: kernels.potential(indices, START),
    "flip_probabilities": lambda indices: kernels.flip_probabilities(indices, START),
    "transition_matrix": kernels.transition_matrix,
    "stationary_distribution": kernels.stationary_distribution,
    "log_likelihood": lambda indices: kernels.log_likelihood(indices, WAVES, (6,)),
    "path_log_density": lambda indices: kernels.path_log_density(
        indices, WAVES, kernels.timeline(WAVES, path()), np.array([6.0])
    ),
}
RANDOM = {
    "simulate": lambda indices, key: kernels.simulate(indices, START, key, 6),
    "move_path": lambda indices, key: kernels.move_path(indices, WAVES, path(), np.array([6.0]), key, 5, 4),
}


@pytest.fixture(scope="module")
def regressors():
    return literal.DIRECTED.regressors(literal.network(START))[0]


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_kernels_and_their_gradients_lower_for_cuda(regressors, name):
    total = jax.value_and_grad(lambda coef: jnp.sum(SMOOTH[name](regressors.indices(coef)) ** 2))
    assert_lowers_for_cuda(total, literal.DIRECTED_COEF)


@pytest.mark.parametrize("name", RANDOM)
def test_random_kernels_lower_for_cuda(regressors, name):
    batch = jax.vmap(lambda coef, key: RANDOM[name](regressors.indices(coef), key), (None, 0))
    assert_lowers_for_cuda(
        lambda coef: batch(coef, jax.random.split(jax.random.key(0), 4)), literal.DIRECTED_COEF
    )


def test_smooth_kernels_agree_in_single_precision(regressors):
    def evaluate(coef):
        return {name: kernel(regressors.indices(coef)) for name, kernel in SMOOTH.items()}

    double = jax.device_get(jax.jit(evaluate)(literal.DIRECTED_COEF))
    with jax.enable_x64(False):
        single = jax.jit(evaluate)(literal.DIRECTED_COEF)
    for name, value in single.items():
        assert value.dtype == np.float32
        np.testing.assert_allclose(value, double[name], rtol=1e-4, atol=1e-6)


def test_path_moves_in_single_precision_draw_the_right_number_of_flips(regressors):
    """The chance of no needless flip is the two direct paths' share of the likelihood."""
    matrix = literal.DIRECTED.transition_matrix(literal.network(START), literal.DIRECTED_COEF)
    (first, last), stay = literal.state_numbers([START, END], True), np.diag(np.diagonal(matrix))
    by_flips = np.kron(np.eye(3), stay) + np.kron(np.eye(3, k=1), matrix - stay)
    direct = (
        np.linalg.matrix_power(by_flips, 6)[first, 128 + last]
        / np.linalg.matrix_power(matrix, 6)[first, last]
    )
    with jax.enable_x64(False):
        indices, keys = (
            regressors.indices(jnp.array(literal.DIRECTED_COEF)),
            jax.random.split(jax.random.key(0), 1000),
        )
        moved, _ = jax.jit(
            jax.vmap(lambda key: kernels.move_path(indices, WAVES, path(), np.array([6.0]), key, 60, 8))
        )(keys)
    assert moved.time.dtype == np.float32
    assert np.mean(np.isfinite(np.asarray(moved.time)).sum(axis=1) == 2) == pytest.approx(direct, abs=0.05)


def test_simulator_in_single_precision_survives_weights_that_dwarf_the_rest():
    """Once the one favoured pair has linked, the others meet, though they weigh e^-100 as much."""
    net = literal.network(np.zeros((3, 3))).assign_pairs(favoured=np.eye(3, k=2))
    (regressors,) = jn.meetings.Model(meeting="unlinked():favoured", mutual="0", indirect="0").regressors(net)
    with jax.enable_x64(False):
        indices, keys = (
            regressors.indices(jnp.array([100.0, 30.0])),
            jax.random.split(jax.random.key(0), 4000),
        )
        ends = np.asarray(
            jax.jit(jax.vmap(lambda key: kernels.simulate(indices, np.zeros((3, 3)), key, 2)))(keys)
        )
    np.testing.assert_allclose(
        ends.mean(axis=0), np.where(np.eye(3, k=2), 1, 1 / 6) * (1 - np.eye(3)), atol=0.025
    )


def test_a_second_approximate_fit_compiles_nothing():
    options = {
        "method": "ep-abc",
        "rounds": 5,
        "options": jn.meetings.ABC(simulations=200, acceptance=0.3),
        "seed": 0,
    }
    first, second = make_triples(8, rounds=5), make_triples(7, rounds=5, seed=1)
    jn.meetings.fit(*first[:3], **options)
    with compiles_nothing():
        jn.meetings.fit(*second[:3], **options)
