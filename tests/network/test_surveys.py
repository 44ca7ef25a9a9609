"""Files and gaps as surveys bring them: each kind reads right, or is refused with its cause."""

import zipfile

import networkx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxnet as jn
from tests.helpers import pair_matrix, random_network

CHAIN = pd.DataFrame({"source": [1, 2], "target": [2, 3]})


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def links(net):
    return [tuple(row) for row in net.edges.dropna()[["source", "target"]].to_numpy().tolist()]


def nodes_of(file, **options):
    return jn.read_network(CHAIN, jn.File(file, **options), directed=True).nodes


@pytest.mark.parametrize("cell", ["-99", "-99.0", "-99,00", "-9.9e1", " -99 "])
def test_a_missing_code_is_known_however_it_is_spelt(saved, cell):
    assert nodes_of(saved(f"id;x\n1;4\n2;{cell}\n3;5\n"), missing=[-99])["x"].isna().tolist() == [0, 1, 0]


def test_missing_codes_apply_by_column_and_in_every_format(saved, tmp_path):
    table = pd.DataFrame({"id": [1, 2, 3], "kids": [9, 1, 2], "age": np.float32([9, 99.9, 30])})
    table.to_stata(stata := tmp_path / "nodes.dta", write_index=False)
    for file in (stata, saved(table.to_csv(index=False))):
        found = nodes_of(file, missing={"kids": 9, "age": [99.9]})
        assert found[["kids", "age"]].isna().to_numpy().tolist() == [[1, 0], [0, 1], [0, 0]]
        with pytest.raises(jn.DataError, match="Did you mean 'kids'"):
            nodes_of(file, missing={"kid": [9]})
    graph = networkx.path_graph(3)
    networkx.set_node_attributes(graph, {0: 4, 1: -99, 2: 5}, "x")
    for kind in ("gml", "gexf", "graphml"):
        getattr(networkx, f"write_{kind}")(graph, path := tmp_path / f"net.{kind}")
        assert jn.read_network(jn.File(path, missing=[-99]), directed=False).nodes["x"].isna().sum() == 1
        with pytest.raises(jn.DataError, match="separator= does not apply"):
            jn.read_network(jn.File(path, separator=";"), directed=False)
    for file, option in ((stata, {"encoding": "cp1251"}), (saved("id\n1\n2\n3\n"), {"sheet": "a"})):
        with pytest.raises(jn.DataError, match="does not apply"):
            nodes_of(file, **option)


def test_a_lower_triangle_and_absent_people_keep_their_places(saved):
    text = ",a,b,c,d,e\na,,,,,\nb,1,,,,\nc,0,1,,,\nd,0,0,1,,\ne,1,0,0,0,\n"
    net = jn.Network.from_adjacency(saved(text), directed=False, reports="either")
    assert links(net) == [("a", "b"), ("a", "e"), ("b", "c"), ("c", "d")]
    for text in (",,,\n,0,1,0\n,0,0,1\n,0,0,0\n", "0,,1,0\n,,,\n0,,0,1\n0,,0,0\n"):
        net = jn.Network.from_adjacency(saved(text), directed=True)
        assert net.n_nodes == 4 and links(net)[-1] == (2, 3) and net.n_observed == 6


def test_the_files_of_r(saved):
    for header in ('"","X101","X102","X103"', '"X101","X102","X103"', '"","V1","V2","V3"'):
        net = jn.Network.from_adjacency(
            saved(f'{header}\n"101",0,1,0\n"102",0,0,1\n"103",0,0,0\n'), directed=True
        )
        assert links(net) == [(101, 102), (102, 103)]
    edges = saved('"source" "target"\n"1" 99999 1e+05\n"2" 1e+05 100001\n', "edges.txt")
    nodes = saved('"age"\t"x"\n"99999"\t30\t1\n"1e+05"\t40\t0\n"100001"\t50\t1\n', "nodes.txt")
    net = jn.read_network(edges, nodes, directed=True)
    assert links(net) == [(99999, 100000), (100000, 100001)] and net.nodes.loc[100000, "age"] == 40


def test_people_by_clubs_make_two_modes(saved):
    table = pd.DataFrame([[1, 0], [1, 1], [0, 0], [0, 1]], list("abcd"), ["choir", "chess"])
    for matrix in (table, table.reset_index(), saved(table.to_csv())):
        net = jn.Network.from_adjacency(matrix, directed=False)
        assert (net.n_nodes, net.n_links, net.n_observed) == (6, 4, 8) and ("d", "chess") in links(net)
    assert jn.Network.from_adjacency(table, directed=True).n_observed == 8


def test_links_that_run_from_one_mode():
    edges, nodes = (
        CHAIN.assign(source=[1, 2], target=3),
        pd.DataFrame({"id": [1, 2, 3, 4], "side": list("bbss")}),
    )
    with pytest.warns(jn.JaxnetWarning, match="modes={'side': 'b'}"):
        jn.read_network(edges, nodes, directed=True, modes="side")
    assert jn.read_network(edges, nodes, directed=True, modes={"side": "b"}).describe()["density"] == 0.5


def test_graph_files_as_other_programs_write_them(saved):
    gml = 'graph [ node [ id 0 share 1e-05 name "a 1e-05" ] node [ id 1 share 2E+3 ] edge [ source 0 target 1 ] ]'
    nodes = jn.read_network(saved(gml, "a.gml"), directed=False, reports="both").nodes
    assert nodes["share"].tolist() == [1e-5, 2000] and nodes["name"].iloc[0] == "a 1e-05"
    graphml = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
    <key id="k" for="all" attr.name="x" attr.type="int"><default>7</default></key><graph edgedefault="directed">
    <node id="a"/><node id="b"><data key="k">1</data></node><edge source="a" target="b"/></graph></graphml>"""
    net = jn.read_network(saved(graphml, "a.graphml"), directed=True, link="x == 7")
    assert net.nodes["x"].tolist() == [7, 1] and net.n_links == 1
    gexf = """<gexf xmlns="http://www.gexf.net/1.3" version="1.3"><graph defaultedgetype="directed"><nodes>
    <node id="a"/><node id="b"/><node id="c"/></nodes><edges><edge id="0" source="a" target="b" type="mutual"/>
    <edge id="1" source="b" target="c" type="undirected"/><edge id="2" source="a" target="c" STAMP/>
    </edges></graph></gexf>"""
    assert jn.read_network(saved(gexf.replace("STAMP", ""), "a.gexf"), directed=True).n_links == 5
    with pytest.warns(jn.JaxnetWarning, match="time stamps"):
        jn.read_network(
            saved(
                gexf.replace("STAMP", 'start="2.0"').replace("<graph ", '<graph timeformat="double" '),
                "a.gexf",
            ),
            directed=True,
        )
    assert jn.Network.from_networkx(networkx.path_graph(4), reports="both").n_links == 3


def test_pajek_and_ucinet(saved):
    top = '*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n'
    relations = saved(top + '*Arcs :1 "likes"\n1 2\n*Arcs :2 "helps"\n2 3\n', "a.net")
    assert links(jn.read_network(jn.File(relations, part=2), directed=True)) == [("b", "c")]
    with pytest.raises(jn.DataError, match="vertex 2 again"):
        jn.read_network(saved(top + '2 "d"\n*Arcs\n1 2\n', "a.net"), directed=True)
    with pytest.warns(jn.JaxnetWarning, match="time stamps"):
        jn.read_network(saved(top + "*Arcs\n1 2 1 [2-3]\n", "a.net"), directed=True)
    both = top + "*Arcs\n1 2\n*Partition x.clu\n*Vertices 3\n1\n1\n2\n*Vector x.vec\n*Vertices 3\n.5\n1\n2\n"
    assert jn.read_network(saved(both, "a.paj"), directed=True).nodes.columns.tolist() == [
        "id",
        "x",
        "x_vector",
    ]
    for body in (
        "format=edgelist1\nlabels embedded\ndata:\nANN bob\nBob cy",
        "format=nodelist1b\ndata:\n1 2\n1 3\n0",
    ):
        net = jn.read_network(saved(f"DL N=3\nlabels:\nAnn,Bob,Cy\n{body}\n", "a.dl"), directed=True)
        assert links(net) == [("Ann", "Bob"), ("Bob", "Cy")]


def test_a_workbook_in_a_zip(tmp_path):
    CHAIN.to_excel(tmp_path / "edges.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "edges.zip", "w") as archive:
        archive.write(tmp_path / "edges.xlsx", "edges.xlsx")
    assert links(jn.read_network(tmp_path / "edges.zip", directed=True)) == [(1, 2), (2, 3)]


def test_codes_that_would_merge_warn_and_statas_gaps_are_missing(saved):
    for first, second in (("7.1", "7.10"), ("0111", "111")):
        with pytest.warns(jn.JaxnetWarning, match="read as one number"):
            nodes_of(saved(f"id,room\n1,{first}\n2,{second}\n3,8\n"))
    assert nodes_of(saved("id,faith\n1,hindu\n2,.a\n3,.b\n"))["faith"].isna().sum() == 2


def test_nominations_in_single_precision_are_refused():
    table = pd.DataFrame({"id": [20100103, 20100104, 5], "friend": np.float32([5, np.nan, 20100103])})
    with pytest.raises(jn.DataError, match="lost digits"):
        jn.Network.from_nominations(table, friends="friend", directed=True)


def test_ids_that_start_again_in_each_group():
    nodes = pd.DataFrame({"id": [1, 2, 1, 2], "room": list("aabb"), "friend": [2, None, None, 1]})
    edges = pd.DataFrame({"source": [1, 2], "target": [2, 1], "room": ["a", "b"]})
    named = jn.Network.from_nominations(nodes, friends="friend", directed=True, group="room")
    for net in (named, jn.read_network(edges, nodes, edges.assign(kin=1), directed=True, group="room")):
        assert links(net) == [("a:1", "a:2"), ("b:2", "b:1")] and net.nodes["id_in_group"].tolist() == [
            1,
            2,
            1,
            2,
        ]


def test_a_condition_picks_among_stacked_waves():
    edges = pd.concat(
        [
            CHAIN.assign(wave=1, tie=[1, None]),
            CHAIN.assign(wave=2, tie=[0, 1]),
            CHAIN.assign(wave=3, tie=[None, 1]),
        ]
    )
    edges["often"] = ["daily", "monthly", "weekly"] * 2

    def read(link, table=edges):
        return jn.read_network(table, directed=True, link=link).edges["link"].fillna(-1).tolist()

    assert read("(wave == 2) & (tie == 1)") == read("wave == 2 and tie") == [1]
    assert read("(wave > 2) & (tie == 1)") == [-1, 1] and read("often in ['daily']") == [1, 1]
    for link, words in (
        ("often >= 'monthly'", "no order"),
        ("often == 'dayly'", "Did you mean 'daily'"),
        ("wave == 2 & tie == 1", "brackets"),
    ):
        with pytest.raises(jn.DataError, match=words):
            read(link)
    ordered = edges[:2].assign(
        often=pd.Categorical(["daily", "monthly"], ["monthly", "weekly", "daily"], ordered=True)
    )
    assert read("often >= 'weekly'", ordered) == [1]


@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
def test_yes_and_no_are_one_and_zero():
    net = random_network((30,), directed=True)
    net = net.assign(said=pd.Categorical.from_codes(net.nodes["x"], ["No", "Yes"]))
    assert net.assign(y=lambda nodes: nodes["said"] == 1).nodes["y"].equals(net.nodes["x"] == 1)
    assert net.subset("said").n_nodes == net.nodes["x"].sum() and set(net.assign(said=1).nodes["said"]) == {
        "Yes"
    }
    for fit, formula in ((jn.dyadic.fit, "I(ego({}) == 1)"), (jn.peers.linear, "{} ~ age")):
        np.testing.assert_allclose(*(fit(formula.format(name), net).coef for name in ("said", "x")))
    with pytest.raises(jn.FormulaError, match=r"labels '[abc]'"):
        jn.dyadic.fit("I(ego(caste) == 1)", net)


@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
def test_dates_and_quoted_names_enter_formulas():
    net = random_network((30,), directed=True)
    days = net.nodes["age"].round()
    born = pd.Timestamp("2001-03-04") + pd.to_timedelta(days, "D")
    net = net.assign(
        days=days, born=born, text=born.astype(str), **{"class": net.nodes["caste"], "yield": net.nodes["w"]}
    )
    expected = jn.dyadic.fit("absdiff(days) + same(caste)", net).coef
    for column in ("born", "text"):
        np.testing.assert_allclose(jn.dyadic.fit(f"absdiff({column}) + same(`class`)", net).coef, expected)
    assert "peers(`yield`)" in jn.peers.linear("age ~ `yield` + peers(`yield`)", net).coef


def test_pair_covariates_that_are_sparse_missing_or_one_way(nyakatoke):
    net = random_network(directed=True)
    kin = pair_matrix(net, "kin")
    np.testing.assert_array_equal(pair_matrix(net.assign_pairs(back=sparse.csr_array(kin.T)), "back"), kin.T)
    assert "mirror_pairs" in net.notes[-1] and not net.mirror_pairs().notes
    np.testing.assert_array_equal(pair_matrix(net.mirror_pairs("kin"), "kin"), np.where(kin > 0, kin, kin.T))
    with pytest.raises(jn.DataError, match=r"351 pairs.*drop_missing"):
        jn.dyadic.fit("distance_km", nyakatoke)
    assert jn.dyadic.fit("distance_km", nyakatoke.drop_missing("distance_km")).nobs == 7021 - 351


@pytest.mark.parametrize("both_ends", [False, True])
def test_a_sampled_network_is_described_as_the_whole(nyakatoke, both_ends):
    rng, measures = np.random.default_rng(0), ["mean degree", "degree s.d.", "transitivity"]
    found = [
        nyakatoke.mark_surveyed(rng.random(119) < 0.5, both_ends=both_ends).describe() for _ in range(40)
    ]
    np.testing.assert_allclose(
        pd.DataFrame(found)[measures].mean(), nyakatoke.describe()[measures], rtol=0.08
    )
    assert "unobserved" in found[0].name
