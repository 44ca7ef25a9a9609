import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.network.cells import make_cells
from jaxnet.network.network import as_network
from tests.helpers import pair_matrix, random_network


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("columns", [["x", "caste"], [], None])
def test_cells_partition_the_pairs(directed, columns):
    net = random_network(directed=directed)
    cells = make_cells(net, columns, ["kin"])
    ego, alter = net.all_pairs()
    cell = cells.locate(ego, alter)
    np.testing.assert_array_equal(np.bincount(cell), cells.pairs)
    np.testing.assert_array_equal(cells.mirror[cell], cells.locate(alter, ego))
    links = np.bincount(cell, net.adjacency()[ego, alter])
    np.testing.assert_array_equal(cells.count(net.present_links, directed), links)

    kin = pair_matrix(net, "kin")
    np.testing.assert_array_equal(kin[ego, alter], kin[cells.ego, cells.alter][cell])
    for column in ["village", *(["id"] if columns is None else columns)]:
        values = net.nodes[column].to_numpy()
        np.testing.assert_array_equal(values[ego], values[cells.ego][cell])
        np.testing.assert_array_equal(values[alter], values[cells.alter][cell])


def test_pair_counts_pass_two_to_the_31():
    net = as_network(pd.DataFrame({"x": np.zeros(100_000)}), directed=True)
    assert make_cells(net, ["x"]).pairs.tolist() == [100_000 * 99_999]
    with pytest.raises(jn.DataError, match=r"100,000 nodes needs about [\d,.]+ GB.*Round continuous"):
        make_cells(net, None)
