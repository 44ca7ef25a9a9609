import numpy as np
import pandas as pd
import polars
import pytest

import jaxnet as jn
from tests.network.samples import EDGES, NODES, assert_clean, write


def links(net):
    return list(net.edges[["source", "target"]].itertuples(False, None))


def from_text(folder, edges, nodes=None, **options):
    nodes = nodes and write(folder, f"id\n{nodes}", "nodes.csv")
    return jn.read_network(write(folder, f"source,target\n{edges}"), nodes, directed=True, **options)


@pytest.mark.parametrize("nodes", [None, "007\n7\n7.0\nNA\n"])
def test_ids_that_look_alike_stay_apart_with_a_warning(nodes, tmp_path):
    with pytest.warns(jn.JaxnetWarning, match=r"look alike: \('007', '7', '7.0'\)"):
        net = from_text(tmp_path, "007,7\n7.0,NA\n", nodes)
    assert links(net) == [("007", "7"), ("7.0", "NA")]


@pytest.mark.parametrize("written", ["007", "7.5", "1e3", "+7", "-0"])
def test_a_table_of_numbers_keeps_their_spelling(written, tmp_path):
    assert links(from_text(tmp_path, f"1,2\n3,{written}\n"))[1] == ("3", written)


@pytest.mark.parametrize("outsiders", ["error", "drop"])
@pytest.mark.parametrize(("written", "node"), [("7", "007"), ("007", "7"), ("ann", "Ann"), ("1.1", "1.10")])
def test_a_near_miss_is_neither_merged_nor_dropped(written, node, outsiders, tmp_path):
    with pytest.raises(jn.DataError, match=f"Is '{written}' the node '{node}'"):
        from_text(tmp_path, f"2,{written}\n", f"2\n{node}\n", outsiders=outsiders)


def test_whole_numbers_join_whatever_their_type(tmp_path):
    for kind in (float, "float32", "Int64", "uint8", str, object, "category"):
        assert_clean(jn.read_network(EDGES.astype(kind), NODES, directed=True))
    with pytest.warns(jn.JaxnetWarning, match="'7.0' as the node '7'"):
        assert links(from_text(tmp_path, "2,7.0\n", "2\n7\n")) == [(2, 7)]


@pytest.mark.parametrize("base", [2**53, 2**63, 10**25])
def test_large_ids_are_exact(base, tmp_path):
    net = from_text(tmp_path, f"{base + 1},{base}\n", f"{base}\n{base + 1}\n{base + 2}\n")
    assert [int(id) for id in net.nodes["id"]] == [base, base + 1, base + 2]
    assert np.argwhere(net.adjacency()).tolist() == [[1, 0]]


def test_large_ids_survive_blanks_in_their_column(tmp_path):
    table = polars.DataFrame({"id": [2**53, 2**53 + 1], "friend": [2**53 + 1, None]})
    table.write_parquet(tmp_path / "a.parquet")
    for source in (table, tmp_path / "a.parquet"):
        assert links(jn.Network.from_nominations(source, friends="friend", directed=True)) == [
            (2**53, 2**53 + 1)
        ]


def test_ids_that_may_have_been_rounded_are_refused(tmp_path):
    pd.DataFrame({"source": [10**16 + 1], "target": [1]}).to_excel(tmp_path / "a.xlsx", index=False)
    tables = [
        np.array([[2.0**53, 1]]),
        np.array([[2**24 + 1, 1]], dtype=np.float32),
        tmp_path / "a.xlsx",
        write(tmp_path, "source,target\n1.23457E+11,1\n"),
    ]
    for table in tables:
        with pytest.raises(jn.DataError, match="may have lost digits"):
            jn.read_network(table, directed=True)


def test_a_total_row_is_pointed_out(tmp_path):
    with pytest.warns(jn.JaxnetWarning, match="Took 'Total'"):
        from_text(tmp_path, "a,b\n", "a\nb\nTotal\n")


def test_a_remark_below_the_table_is_pointed_out(tmp_path):
    with pytest.warns(jn.JaxnetWarning, match="Took 'Collected in May'"):
        jn.read_network([], write(tmp_path, "id,age\nAnn,3\nBo,4\n\nCollected in May\n"), directed=True)


def test_outsiders_are_refused_or_listed():
    nodes = NODES.assign(village=[1, 1, 1, 2, None])
    edges = pd.concat([EDGES, pd.DataFrame({"source": [7, 5], "target": ["teacher", 7]})])
    with pytest.raises(jn.DataError, match=r"unknown nodes: 'teacher' \(first in row 5\).*outsiders='drop'"):
        jn.read_network(edges, nodes, directed=True)
    with pytest.raises(jn.DataError, match=r"'village' is missing for nodes 5.*outsiders='drop'"):
        jn.read_network(EDGES, nodes, directed=True, group="village")
    net = jn.read_network(
        edges, nodes, edges.assign(z=range(6)), directed=True, group="village", outsiders="drop"
    )
    assert links(net) == [(11, 7), (11, 30), (7, 11)]
    assert net.dyads["z"].tolist() == [0, 1, 2]
    assert net.dropped.nodes.to_numpy().tolist() == [
        ["teacher", "not in the nodes table"],
        [5, "with no value of 'village'"],
    ]
    assert net.dropped.links.to_numpy().tolist() == [
        [7, "teacher", "names an outsider"],
        [30, 4, "across groups"],
    ]


def test_without_a_nodes_table_the_dyads_bring_the_isolates():
    dyads = pd.DataFrame({"source": [4], "target": [5], "z": [1]})
    assert list(jn.read_network(EDGES, dyads=dyads, directed=True).nodes["id"]) == [4, 5, 7, 11, 30]


def test_a_link_column_is_not_overlooked():
    edges = EDGES.assign(link=["Yes", "no", "yes", None])
    with pytest.warns(jn.JaxnetWarning, match="give link='link'"):
        jn.read_network(edges, NODES, directed=True)
    np.testing.assert_array_equal(
        jn.read_network(edges, NODES, directed=True, link="link").edges["link"], [1, 1, np.nan]
    )
