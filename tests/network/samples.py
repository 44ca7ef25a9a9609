"""One small network, as clean tables, for every reader to reproduce."""

import numpy as np
import pandas as pd

import jaxnet as jn

NODES = pd.DataFrame(
    {
        "id": [11, 7, 30, 4, 5],
        "caste": ["Zoë", "a, b", "None", "Zoë", "None"],
        "wealth": [1234.5, 0.125, np.nan, -2.0, 3.0],
        "age": [30, 41, 52, 63, 74],
    }
)
EDGES = pd.DataFrame({"source": [11, 11, 7, 30], "target": [7, 30, 11, 4]})
DYADS = pd.DataFrame({"source": [11, 4], "target": [7, 5], "km": [0.5, 2.25]})
CLEAN = jn.read_network(EDGES, NODES, DYADS, directed=True)
MATRIX = pd.DataFrame(CLEAN.adjacency().astype(int), NODES["id"].to_numpy(), NODES["id"].to_numpy())


def assert_clean(net):
    pd.testing.assert_frame_equal(net.nodes, CLEAN.nodes, check_dtype=False)
    np.testing.assert_array_equal(net.adjacency(), CLEAN.adjacency())


def write(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
