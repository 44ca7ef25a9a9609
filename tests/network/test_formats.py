"""The field's own file formats, tables of flows, and matrices with codes."""

import gzip
import zipfile
from decimal import Decimal

import networkx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
from scipy import io, sparse

import jaxnet as jn

quiet = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")


@pytest.mark.parametrize(
    ("name", "part", "directed", "nodes", "links"),
    [
        ("Campnet.paj", None, True, 18, None),
        ("Sampson_Monks_N18.net", None, True, 18, None),
        ("Zachary_Karate_Club.dl", "ZACHE", False, 34, 78),
        ("Zachary_Karate_Club.dl", 2, False, 34, 78),
        ("PADGETT.DAT", "PADGM", False, 16, 20),
        ("PADGETT.DAT", "padgb", False, 16, 15),
        ("polbooks.gml", None, False, 105, 441),
        ("LesMiserables.gexf", None, False, 77, 254),
    ],
)
def test_well_known_files(data_folder, name, part, directed, nodes, links):
    path = data_folder / "formats" / name
    net = jn.read_network(jn.File(path, part=part), directed=directed)
    if links is None:
        arcs, edges = (
            {tuple(line.split()[:2]) for line in part.strip().splitlines()}
            for part in path.read_text().split("*Arcs")[1].split("*Edges")
        )
        links = len(arcs | edges | {(j, i) for i, j in edges})
    assert (net.n_nodes, net.n_links) == (nodes, links)
    assert any("'weight' holds other values" in note for note in net.notes) == (part == 2 or "Mis" in name)
    assert "polbooks" not in name or set(net.nodes["value"]) == set("cln")


def test_a_choice_among_matrices_is_asked_for(data_folder):
    with pytest.raises(jn.DataError, match=r"'PADGM', 'PADGB'.*part="):
        jn.read_network(data_folder / "formats/PADGETT.DAT", directed=False)


def written(matrix, names, form):
    n, pairs = len(matrix), np.argwhere(matrix)
    vertices = f"*Vertices {n}\n" + "".join(f'{k} "{name}" 0.1 0.2\n' for k, name in enumerate(names, 1))
    rows, quoted = [" ".join(map(str, row)) for row in matrix], [f'"{name}"' for name in names]
    labels = "labels:\n" + ",".join(quoted) + "\ndata:\n"
    lists = [" ".join(map(str, [i + 1, *np.flatnonzero(row) + 1])) for i, row in enumerate(matrix)]
    header, lines = {
        "arcs.net": (f"% a remark\n{vertices}*Arcs\n", [f"{i + 1} {j + 1} {matrix[i, j]}" for i, j in pairs]),
        "lists.net": (f"{vertices}*Arcslist\n", lists),
        "matrix.paj": (f"*Network one\n{vertices}*Matrix\n", rows),
        "full.dl": (f"dl n={n}\n{labels}", rows),
        "embedded.dl": (
            f"DL N = {n} labels embedded\ndata:\n{' '.join(quoted)}\n",
            map(" ".join, zip(quoted, rows, strict=True)),
        ),
        "edges.dl": (
            f"dl n={n} format=edgelist1\n{labels}",
            [f"{i + 1} {j + 1} {matrix[i, j]}" for i, j in pairs],
        ),
        "nodes.dl": (f"dl n={n}, format = nodelist1\n{labels}", lists),
    }[form]
    return header + "\n".join(lines) + "\n"


@quiet
@pytest.mark.parametrize(
    "form", ["arcs.net", "lists.net", "matrix.paj", "full.dl", "embedded.dl", "edges.dl", "nodes.dl"]
)
def test_round_trips_and_damage(form, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / form
    for n in (2, 5, 12):
        matrix = rng.integers(1, 4, (n, n)) * (rng.random((n, n)) < 0.4) * (1 - np.eye(n, dtype=int))
        names = [f"Né {k}" for k in rng.permutation(n)]
        path.write_text(text := written(matrix, names, form), encoding="utf-8")
        net = jn.read_network(path, directed=True)
        assert net.nodes["id"].tolist() == names
        np.testing.assert_array_equal(net.adjacency(), matrix > 0)
    refused = 0
    for trial in range(80):
        cut = rng.integers(len(text))
        garbled = text[:cut] + "".join(rng.choice(list('*"9- \nx:=!'), 3)) + text[cut + rng.integers(6) :]
        path.write_text(garbled if trial % 2 else text[:cut], encoding="utf-8")
        try:
            jn.read_network(path, directed=True)
        except jn.DataError as error:
            refused += 1
            assert "Check it, or save it as CSV" not in str(error), "The parser failed by accident."
    assert refused > 20


@pytest.mark.parametrize(
    "form", ["snap.txt", "out.konect", "links.csv.zip", "links.mtx", "links.sav", "links.gml.gz"]
)
def test_other_containers(form, tmp_path):
    edges, path = pd.DataFrame({"source": [1, 2, 2, 4], "target": [2, 3, 4, 1]}), tmp_path / form
    rows = edges.to_csv(index=False, header=False, sep="\t" if "snap" in form else " ")
    if form in ("snap.txt", "out.konect"):
        path.write_text(
            (
                "# Directed graph, a sample\n# FromNodeId\tToNodeId\n"
                if "snap" in form
                else "% asym\n% 4 4 4\n"
            )
            + rows
        )
    elif form.endswith("zip"):
        edges.to_csv(path, index=False)
    elif form.endswith("mtx"):
        io.mmwrite(path, sparse.coo_array((np.ones(4), edges.to_numpy().T - 1), shape=(4, 4)))
    elif form.endswith("sav"):
        pyreadstat.write_sav(edges, str(path))
    else:
        links = "".join(f"edge [ source {i} target {j} ]" for i, j in edges.to_numpy())
        path.write_bytes(
            gzip.compress(
                f"graph [ directed 1 {' '.join(f'node [ id {k} ]' for k in range(1, 5))} {links} ]".encode()
            )
        )
    found = jn.read_network(path, directed=True).edges[["source", "target"]]
    assert sorted(found.to_numpy().tolist()) == edges.to_numpy().tolist()


def test_spss_labels_decimals_and_a_spare_id(tmp_path):
    nodes = pd.DataFrame({"new_id": [1, 2, 3], "id": [7, 8, 9], "sex": [2, 1, 2]})
    pyreadstat.write_sav(nodes, str(tmp_path / "nodes.sav"), variable_value_labels={"sex": {1: "m", 2: "f"}})
    net = jn.read_network([(1, 2)], tmp_path / "nodes.sav", directed=True, id="new_id")
    assert net.nodes["sex"].tolist() == ["f", "m", "f"] and net.nodes["id_attribute"].tolist() == [7, 8, 9]
    pd.DataFrame({"id": [1, 2], "pay": [Decimal("1.50"), None]}).to_parquet(tmp_path / "nodes.parquet")
    assert jn.read_network([(1, 2)], tmp_path / "nodes.parquet", directed=True).nodes["pay"].dtype == float


@pytest.mark.parametrize(
    ("name", "advice"), [("a.rda", "write.csv"), ("a.RDS", "write.csv"), ("a.mat", "loadmat")]
)
def test_a_format_that_is_not_read_is_named(name, advice, tmp_path):
    (tmp_path / name).write_bytes(b"\x1f\x8b\x08\x00")
    with pytest.raises(jn.DataError, match=advice):
        jn.read_network(tmp_path / name, directed=True)


def test_several_graphs_are_not_cut_to_the_first(tmp_path):
    text = "\n".join(networkx.generate_graphml(networkx.path_graph(2)))
    inner = '<graph edgedefault="undirected"><node id="9" /></graph>'
    for changed in (
        text.replace("</graphml>", f"{inner}</graphml>"),
        text.replace('<node id="1" />', f'<node id="1">{inner}</node>'),
    ):
        (tmp_path / "net.graphml").write_text(changed)
        with pytest.raises(jn.DataError, match="several graphs"):
            jn.read_network(tmp_path / "net.graphml", directed=False)


@pytest.mark.parametrize("ending", ["gz", "zip", "xz"])
def test_a_file_past_the_limit_is_refused(ending, tmp_path, monkeypatch):
    pd.DataFrame({"source": np.ones(10**6, int), "target": 2}).to_csv(
        path := tmp_path / f"big.csv.{ending}",
        index=False,
        compression={"method": {"gz": "gzip"}.get(ending, ending)},
    )
    monkeypatch.setenv("JAXNET_MEMORY_GB", "0.01")
    monkeypatch.setattr(zipfile.ZipFile, "read", None)
    monkeypatch.setattr(gzip.GzipFile, "read", None)
    with pytest.raises(jn.DataError, match="the limit is"):
        jn.read_network(path, directed=True)


def test_trade_flows(data_folder):
    pairs, nodes = data_folder / "gravity/dyads.csv", data_folder / "gravity/nodes.csv"
    with pytest.warns(jn.JaxnetWarning) as caught:
        jn.read_network(pairs, nodes, pairs, directed=True)
    assert "link='flow > 0'" in str(caught[0].message)
    assert "leaves out 4,802 pairs" in jn.read_network(pairs, nodes, directed=True, link="trade").notes[0]
    net = jn.read_network(pairs, nodes, pairs, directed=True, link="flow > 0", omitted="unobserved")
    fit = jn.dyadic.fit("log(distw) + rta + ego(log(gdp))", net)
    table = pd.read_csv(pairs).merge(pd.read_csv(nodes), left_on="source", right_on="id")
    regressors = sm.add_constant(
        np.column_stack([np.log(table["distw"]), table["rta"], np.log(table["gdp"])])
    )
    assert (net.n_links, fit.nobs) == (17_088, 22_588)
    np.testing.assert_allclose(
        fit.coef, sm.Probit(table["flow"] > 0, regressors).fit(disp=0).params, rtol=1e-6
    )


def test_two_modes(tmp_path):
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame({"id": range(50), "board": np.arange(50) >= 35, "x": rng.integers(0, 3, 50)})
    person, board = np.nonzero(linked := rng.random((35, 15)) < 0.3)
    net = jn.read_network(np.column_stack([person, board + 35]), nodes, directed=False, modes="board")
    fit, alike = jn.dyadic.fit("same(x)", net), nodes["x"].to_numpy()[:35, None] == nodes["x"].to_numpy()[35:]
    np.testing.assert_allclose(
        fit.coef,
        sm.Probit(linked.ravel(), sm.add_constant(1.0 * alike.ravel())).fit(disp=0).params,
        atol=1e-6,
    )
    fit.save(tmp_path / "fit")
    for each in (fit, jn.load(tmp_path / "fit")):
        assert not each.predict()[:35, :35].any() and not np.nansum(
            each.simulate(seed=0).adjacency()[35:, 35:]
        )
    assert repr(net.subset([0, 1, 40])).endswith("1 pairs that cannot link)")
    with pytest.raises(jn.DataError, match="these cannot"):
        jn.games.fit("same(x) + alter_degree()", net, rule="bilateral")
    with pytest.raises(jn.DataError, match="are linked, though"):
        jn.read_network([(0, 1)], nodes, directed=False, modes="board")


def test_rsienas_codes(data_folder):
    path, nodes = data_folder / "glasgow/wave_2.csv", data_folder / "glasgow/nodes.csv"
    with pytest.raises(jn.DataError, match="codes="):
        jn.Network.from_adjacency(path, nodes, directed=True)
    net = jn.Network.from_adjacency(path, nodes, directed=True, codes={2: 1, 10: "impossible"})
    cells = pd.read_csv(path, index_col=0).to_numpy()[~np.eye(160, dtype=bool)]
    assert net.n_links == np.isin(cells, (1, 2)).sum()
    assert net.n_observed == np.isin(cells, (0, 1, 2)).sum() and len(net.impossible_keys) == np.sum(
        cells == 10
    )


def test_row_numbers_are_not_taken_for_ids_in_silence():
    nodes = pd.DataFrame({"id": [3, 2, 1, 0], "wealth": [10, 20, 30, 40]})
    net = jn.read_network([(0, 1)], nodes, directed=True)
    for change in (lambda: net.assign(x=nodes["wealth"]), lambda: net.subset(nodes["wealth"] >= 20)):
        with pytest.warns(jn.JaxnetWarning, match="could be row numbers"):
            change()
    assert net.assign(x=net.nodes["wealth"]).nodes["x"].tolist() == [10, 20, 30, 40]
    with pytest.warns(jn.JaxnetWarning, match="left out 2 links and kept 0"):
        jn.read_network([(7, 8), (8, 9)], nodes, directed=True, outsiders="drop")
