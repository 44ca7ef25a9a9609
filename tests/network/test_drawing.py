import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure

import jaxnet as jn
from jaxnet.network.placement import layout
from tests.helpers import random_network


def drawn(ax, kind):
    return [each for each in ax.collections if isinstance(each, kind)]


@pytest.mark.parametrize("directed", [True, False])
def test_every_link_joins_its_nodes_and_colours_follow_the_column(directed):
    net = random_network(directed=directed)
    net = net.assign(caste=net.nodes["caste"].map({"a": r"$\a$", "b": "_b"}))
    ax = net.plot(Figure().subplots(), color="caste", size="w", labels=True)
    ax.figure.savefig(io.BytesIO(), dpi=30)
    places = layout(net, 0)[0]
    ends = net.nodes.index.get_indexer(net.edges[["source", "target"]].to_numpy().ravel()).reshape(-1, 2)
    np.testing.assert_array_equal(drawn(ax, LineCollection)[0].get_segments(), places[ends])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$\a\$", "_b", "missing"]
    np.testing.assert_array_equal(
        drawn(ax, PathCollection)[1].get_offsets(), places[net.nodes["caste"] == "_b"]
    )


def test_numbers_get_a_colour_bar():
    ax = random_network(directed=False).plot(color="age")
    assert ax.figure.axes[1].get_ylabel() == "age"
    pyplot.close(ax.figure)


def test_a_path_is_laid_out_in_order():
    places = layout(jn.read_network([(k, k + 1) for k in range(9)], directed=False), 0)[0]
    assert (np.diff(np.hypot(*(places - places[0]).T)) > 0).all()


@pytest.mark.parametrize("edges", [[], [(1, 2)]])
def test_isolates_and_lone_pairs_get_places_of_their_own(edges):
    net = jn.read_network(edges, {"id": [1, 2, 3, 4], "g": [1, 1, 1, 2]}, directed=True, group="g")
    places = layout(net, 0)[0]
    assert (np.linalg.norm(places[:, None] - places, axis=-1) + np.eye(4) > 0.05).all()


def test_a_huge_drawing_is_refused(monkeypatch):
    monkeypatch.setenv("JAXNET_MEMORY_GB", "1e-6")
    with pytest.raises(jn.DataError, match=r"drawing of 14 nodes.*subset"):
        random_network(directed=False).plot()
