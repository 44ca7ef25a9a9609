"""Random networks with isolates, gaps, absent people and awkward values read back equal, whoever wrote them."""

import csv
import zipfile

import igraph
import networkx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import io, sparse

import jaxnet as jn

IDS = {
    "numbers": [99999, 100000, 101, 7, 20100103, 3, 12, 2000000],
    "text": ["Ann Lee", "Zoë", "b-2", "O'Neil", "x9", "Ünal", "m.n", "q"],
}


def survey(seed):
    """An adjacency matrix by id, with one isolate, and its nodes."""
    rng, directed = np.random.default_rng(seed), seed % 2 == 0
    ids = rng.permutation(np.array(IDS["text" if seed % 3 == 1 else "numbers"], object)).tolist()
    links = (rng.random((8, 8)) < 0.4) * (1 - np.eye(8))
    links = links if directed else np.triu(links) + np.triu(links).T
    links[seed % 8], links[:, seed % 8] = 0, 0
    share, faith = (
        rng.choice([1e-5, 2.5e10, -0.125, 3.0], 8),
        rng.choice(["none at all", "Ünïcode", "a;b"], 8),
    )
    return pd.DataFrame(links, ids, ids), pd.DataFrame({"id": ids, "share": share, "faith": faith}), directed


def with_gaps(matrix, directed, seed):
    """One person was absent, and one pair is unknown."""
    matrix, (absent, first, second) = matrix.copy(), (seed * 7 + np.arange(3)) % 8
    matrix.iloc[absent], matrix.iloc[:, absent], matrix.iloc[first, second] = np.nan, np.nan, np.nan
    return matrix if directed else matrix.mask(matrix.T.isna())


def assert_reads_as(net, matrix, nodes=None, ids=None):
    order = pd.Index(net.nodes["id"] if ids is None else ids).map(str).get_indexer(matrix.index.map(str))
    assert net.n_nodes == 8 and order.min() >= 0
    np.testing.assert_array_equal(net.adjacency()[np.ix_(order, order)], np.where(np.eye(8), 0, matrix))
    if nodes is not None:
        np.testing.assert_allclose(net.nodes["share"].iloc[order], nodes["share"])
        assert net.nodes["faith"].iloc[order].tolist() == nodes["faith"].tolist()


def as_r(table, path, **options):
    table = (
        table.astype(object)
        .replace({100000: "1e+05", 2000000: "2e+06"})
        .set_axis([str(k + 1) for k in range(len(table))])
    )
    table.to_csv(path, quoting=csv.QUOTE_NONNUMERIC, na_rep="NA", **options)


def zipped(table, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", table.to_csv(index=False))


TABLES = {
    "a.csv": lambda table, path: table.to_csv(path, index=False),
    "european.csv": lambda table, path: table.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-8-sig"
    ),
    "a.tsv.gz": lambda table, path: table.to_csv(path, sep="\t"),
    "write.csv": as_r,
    "write.table.txt": lambda table, path: as_r(table, path, sep=" ", index_label=False),
    "a.zip": zipped,
    "a.xlsx": lambda table, path: table.to_excel(path, index=False),
    "a.parquet": lambda table, path: table.to_parquet(path),
    "a.feather": lambda table, path: table.to_feather(path),
    "a.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "a.sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
}
seeds = pytest.mark.parametrize("seed", range(4))


@seeds
@pytest.mark.parametrize("name", TABLES)
def test_edge_lists_and_nominations(name, seed, tmp_path):
    whole, nodes, directed = survey(seed)
    matrix, ids = with_gaps(whole, directed, seed), nodes["id"].to_numpy()
    source, target = np.nonzero(
        (matrix != 0) & (1 - np.eye(8) if directed else np.triu(np.ones((8, 8)), 1)).astype(bool)
    )
    edges = pd.DataFrame(
        {"source": ids[source], "target": ids[target], "link": matrix.to_numpy()[source, target]}
    )
    named = pd.DataFrame([ids[row > 0].tolist() for row in whole.to_numpy()]).add_prefix("friend")
    named = named.convert_dtypes() if name.endswith(("csv", "gz", "txt", "zip")) else named
    paths = [tmp_path / f"{role}.{name}" for role in ("edges", "nodes", "named")]
    for table, path in zip((edges, nodes, nodes.join(named)), paths, strict=True):
        TABLES[name](table, path)
    assert_reads_as(jn.read_network(*paths[:2], directed=directed, link="link"), matrix, nodes)
    assert_reads_as(jn.Network.from_nominations(paths[2], friends="friend*", directed=directed), whole, nodes)


def r_names(matrix):
    names = (
        matrix.columns.map(str)
        .str.replace(r"[^\w.]", ".", regex=True)
        .str.replace("^(?=[0-9])", "X", regex=True)
    )
    return matrix.set_axis(names, axis=1)


MATRICES = {
    "labelled.csv": lambda matrix, path: matrix.to_csv(path),
    "shuffled.csv": lambda matrix, path: matrix.iloc[:, ::-1].to_csv(path, sep=";", float_format="%d"),
    "a.xlsx": lambda matrix, path: matrix.to_excel(path),
    "write.csv": lambda matrix, path: r_names(matrix).to_csv(path, na_rep="NA"),
    "write.table.txt": lambda matrix, path: matrix.to_csv(path, sep="\t", na_rep="NA", index_label=False),
    "bare.csv": lambda matrix, path: matrix.to_csv(path, index=False, header=False),
    "bare.txt": lambda matrix, path: np.savetxt(path, matrix),
}


@seeds
@pytest.mark.parametrize("name", MATRICES)
def test_matrices(name, seed, tmp_path):
    whole, nodes, directed = survey(seed)
    MATRICES[name](matrix := with_gaps(whole, directed, seed), tmp_path / name)
    assert_reads_as(jn.Network.from_adjacency(tmp_path / name, nodes, directed=directed), matrix, nodes)


@seeds
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "writer",
    [
        "networkx.gml",
        "networkx.gexf",
        "networkx.graphml",
        "igraph.gml",
        "igraph.graphml",
        "igraph.net",
        "scipy.mtx",
    ],
)
def test_graph_files(writer, seed, tmp_path):
    matrix, nodes, directed = survey(seed)
    (library, kind), path = writer.split("."), tmp_path / writer
    graph = networkx.from_numpy_array(
        matrix.to_numpy(), create_using=networkx.DiGraph if directed else networkx.Graph
    )
    nodes = nodes.assign(faith=nodes["faith"].str.replace("Ünï", "Uni"))  # GML holds only ASCII
    networkx.set_node_attributes(graph, nodes[["share", "faith"]].to_dict("index"))
    if library == "networkx":
        getattr(networkx, f"write_{kind}")(graph, path)
    elif library == "igraph":
        igraph.Graph.from_networkx(graph).write(str(path), {"net": "pajek"}.get(kind, kind))
    else:
        io.mmwrite(path, sparse.coo_array(matrix.to_numpy()))
    net = jn.read_network(path, directed=directed)
    assert_reads_as(net, matrix, None if kind in ("net", "mtx") else nodes, ids=nodes["id"])
