"""What every family owes its users, whatever the model."""

import networkx
import numpy as np
import pandas as pd
import polars
import pytest

import jaxnet as jn
from tests.helpers import random_tables

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")

EDGES, NODES, _ = random_tables((24, 20), directed=False)
NODES = NODES.assign(acts=np.random.default_rng(0).integers(2, size=len(NODES)))
OPTIONS = {"directed": False, "group": "village"}
NET = jn.read_network(EDGES, NODES, **OPTIONS)
LATER = jn.read_network(EDGES[3:], NODES, **OPTIONS)
ROUGH = jn.meetings.ABC(simulations=400, acceptance=0.2)

FITS = {
    "dyadic": lambda net: jn.dyadic.fit("same(caste) + absdiff(age)", net),
    "games": lambda net: jn.games.fit("same(caste) + alter_degree()", net, rule="bilateral"),
    "stability": lambda net: jn.stability.fit(
        "geodesic_gain(w, 2)", net, first_stage="absdiff(age)", draws=2, permutations=0, seed=0
    ),
    "meetings": lambda net: jn.meetings.fit(
        jn.meetings.Model(direct="absdiff(age)"), net, LATER, method="abc", rounds=9, options=ROUGH, seed=0
    ),
    "peers.binary": lambda net: jn.peers.binary("acts ~ age + peers(age)", net),
    "peers.linear": lambda net: jn.peers.linear("age ~ w + caste + peers(age)", net),
}


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    folder = tmp_path_factory.mktemp("containers")
    writers = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet", "dta": "to_stata"}
    found = {}
    for suffix, writer in writers.items():
        paths = [folder / f"{name}.{suffix}" for name in ("edges", "nodes")]
        for table, path in zip((EDGES, NODES), paths, strict=True):
            getattr(table, writer)(path, **{"write_index" if suffix == "dta" else "index": False})
        found[suffix] = jn.read_network(*paths, **OPTIONS)
    networkx.write_graphml(NET.to_networkx(), folder / "net.graphml")
    labelled = pd.DataFrame(NET.adjacency(), NET.nodes.index, NET.nodes.index)
    friends = EDGES.assign(place=EDGES.groupby("source").cumcount()).pivot(
        index="source", columns="place", values="target"
    )
    nominations = NODES.join(friends.add_prefix("friend"), on="id")
    return found | {
        "graphml": jn.read_network(folder / "net.graphml", **OPTIONS),
        "polars": jn.read_network(polars.from_pandas(EDGES), polars.from_pandas(NODES), **OPTIONS),
        "networkx": jn.Network.from_networkx(NET.to_networkx(), group="village"),
        "sparse": jn.Network.from_adjacency(NET.sparse_adjacency(), NET.nodes, **OPTIONS),
        "labelled": jn.Network.from_adjacency(labelled.iloc[::-1], NODES, **OPTIONS),
        "nominations": jn.Network.from_nominations(nominations, friends="friend*", **OPTIONS),
    }


@pytest.mark.parametrize("family", FITS)
def test_every_container_gives_the_same_fit(family, copies):
    expected = FITS[family](NET).tidy()[["estimate", "se"]]
    for container, net in copies.items():
        np.testing.assert_allclose(
            FITS[family](net).tidy()[["estimate", "se"]], expected, rtol=1e-7, err_msg=container
        )


@pytest.mark.parametrize("family", FITS)
def test_a_table_in_place_of_a_network_is_refused(family):
    with pytest.raises(jn.DataError, match="read_network"):
        FITS[family](EDGES)


@pytest.mark.parametrize(
    "call",
    [
        lambda net: jn.dyadic.fit("common_friends()", net),
        lambda net: jn.stability.fit("common_friends()", net, first_stage=None, seed=0),
        lambda net: jn.stability.geodesic_gain(net, "sex", 2),
        lambda net: jn.peers.binary("I(sex > 1) ~ 1", net),
        lambda net: jn.peers.linear("sex ~ 1", net),
    ],
)
def test_knechts_gaps_are_named_with_a_remedy(call, data_folder):
    dyads, nodes = (data_folder / "knecht" / f"{table}.csv" for table in ("dyads", "nodes"))
    with pytest.raises(jn.DataError, match=r"needs every link observed.*drop_unobserved"):
        call(jn.read_network(dyads, nodes, directed=False, link="link_3"))
