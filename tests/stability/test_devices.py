import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet.stability import kernels
from tests.helpers import assert_lowers_for_cuda, compiles_nothing, random_network
from tests.stability.literal import random_adjacency

GENERATOR = np.random.default_rng(0)
LINKS, VALUES, TASTE = (
    random_adjacency(4, 0.5, 0),
    GENERATOR.normal(size=4),
    GENERATOR.normal(size=(20, 4, 4)),
)


def taste():
    return jnp.array(TASTE.tolist())  # in the caller's precision


def preferences(values):
    base = jnp.where(jnp.eye(4, dtype=bool), -jnp.inf, -0.1)
    statistics = (kernels.GeodesicGain(values, 2), kernels.CommonFriends())
    return kernels.Preferences(base, jnp.full((2, 4, 4), 0.3), statistics)


def path(values):
    return kernels.improve(jax.random.key(0), lambda g: preferences(values)(g) + taste()[0], LINKS)


CALLS = {
    "geodesic_gain": lambda values: kernels.geodesic_gain(LINKS, values, 2),
    "gradient": jax.grad(lambda values: jnp.sum(kernels.geodesic_gain(LINKS, values, 2) ** 2)),
    "improve": path,
    "outer_bounds": lambda values: kernels.outer_bounds(
        preferences(values), jnp.arange(2), taste()[:, :2, :2]
    ),
    "sharp_bounds": lambda values: kernels.sharp_bounds(preferences(values), jnp.arange(2), taste()),
}


@pytest.mark.parametrize("name", CALLS)
def test_kernels_lower_for_cuda(name):
    assert_lowers_for_cuda(CALLS[name], VALUES)


def test_single_precision_agrees_with_double():
    def everything(values):
        return [call(values) for call in CALLS.values()]

    double = jax.jit(everything)(VALUES)
    with jax.enable_x64(False):
        single = jax.jit(everything)(VALUES.astype(np.float32))
    assert single[0].dtype == np.float32
    for ours, theirs in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_a_network_of_like_size_compiles_nothing():
    def run(net):
        jn.stability.geodesic_gain(net, "w", net.n_nodes - 8)
        jn.stability.simulate("geodesic_gain(w, 2)", net, [-0.5, 0.01 * net.n_nodes], transfers=True, seed=1)

    run(random_network((10,), directed=False))
    with compiles_nothing():
        run(random_network((11,), directed=False))
