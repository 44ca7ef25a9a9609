import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.runtime import chunks


@pytest.mark.parametrize("rule", ["bilateral", "directed"])
def test_reading_and_fitting_by_slices_changes_nothing(rule, monkeypatch):
    design = jn.datasets.link_game(600, rule=rule, seed=0)
    edges = design.network.edges[["source", "target"]].sample(frac=1, random_state=0)
    nodes = design.network.nodes.reset_index()

    def fit():
        net = jn.read_network(edges, nodes, directed=rule == "directed")
        return jn.games.fit(design.formula, net, rule=rule).tidy()

    monkeypatch.setattr(chunks, "CHUNK_BYTES", 64 * len(edges))
    at_once = fit()
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 64 * 997)
    pd.testing.assert_frame_equal(fit(), at_once, rtol=1e-10)
