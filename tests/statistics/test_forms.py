"""Every statistic's faster forms agree with its value, and a new file is all that a new one needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet import statistics
from jaxnet.network.cells import make_cells
from jaxnet.statistics.base import StatisticCall
from jaxnet.statistics.catalogue import built_in, make_statistic
from tests.helpers import random_network

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")

WEIGHTED = {"options": (("same", "caste"), ("weight", "w"))}
ARGUMENTS = {
    **dict.fromkeys(["alter_degree", "alter_indegree", "alter_outdegree"], WEIGHTED),
    "alter_diffusion": {"arguments": (0.3, 3)},
    "alter_targeting": {"arguments": (0.05,)},
    "geodesic_gain": {"arguments": ("w", 2)},
}


@pytest.mark.parametrize("name", built_in())
def test_the_forms_agree(name):
    net = random_network((11,), directed=bool(built_in()[name].directed))
    statistic = make_statistic(StatisticCall(name, **ARGUMENTS.get(name, {})), net, {})
    adjacency, pairs = jnp.asarray(net.adjacency()), net.all_pairs()
    value, tables = statistic(adjacency)[pairs], jax.tree.map(lambda values: values[None], statistic)
    np.testing.assert_allclose(statistic.on_pairs(net, *pairs), value, atol=1e-12)
    if statistic.has("mean"):
        np.testing.assert_allclose(
            tables.mean(adjacency[None], jnp.ones((1, 11)))[0][pairs], value, atol=1e-12
        )
    if statistic.has("sparse"):
        np.testing.assert_allclose(tables.sparse(net, make_cells(net, None)).cell_sums(), value, atol=1e-12)


NEW = """
from jaxnet.statistics.base import Statistic

class New(Statistic):
    name, directed, separable = {name!r}, False, {separable}

    def __call__(self, adjacency):
        links = adjacency.astype(float)
        return {value}
"""


@pytest.fixture
def add_statistic(tmp_path, monkeypatch):
    def add(name, separable, value):
        (tmp_path / f"{name}.py").write_text(NEW.format(name=name, separable=separable, value=value))
        monkeypatch.setattr(statistics, "__path__", [*statistics.__path__, str(tmp_path)])
        built_in.cache_clear()

    yield add
    built_in.cache_clear()


def test_one_file_adds_a_statistic_to_games(add_statistic):
    add_statistic("popularity", True, "(links.sum(axis=0)[None, :] - links) / (len(links) - 1)")
    net, options = (
        random_network((30,), directed=False),
        {"rule": "bilateral", "types": ["caste"], "method": "two-step"},
    )
    new, old = (
        jn.games.fit(f"same(x) + {name}()", net, **options) for name in ("popularity", "alter_degree")
    )
    np.testing.assert_allclose(new.tidy(), old.tidy(), rtol=1e-6)
    with pytest.raises(jn.FormulaError, match="belongs to undirected link games"):
        jn.dyadic.fit("popularity()", net)


@pytest.mark.parametrize(
    "fit",
    [
        lambda formula, net: jn.dyadic.fit(formula, net, vcov="dyadic"),
        lambda formula, net: jn.stability.fit(formula, net, first_stage=None, permutations=0, seed=0),
    ],
)
def test_one_file_adds_a_statistic_to_the_models_of_observed_networks(add_statistic, fit):
    add_statistic("shared", False, "links @ links")
    net = random_network((30,), directed=False)
    np.testing.assert_allclose(fit("shared()", net).tidy(), fit("common_friends()", net).tidy(), rtol=1e-6)
