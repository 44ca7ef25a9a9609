"""Adjacency matrices and nomination lists."""

import numpy as np
import pandas as pd
import polars
import pytest

import jaxnet as jn
from tests.network.samples import CLEAN, MATRIX, NODES, assert_clean, write

SHUFFLED = MATRIX.iloc[[2, 0, 4, 1, 3], ::-1]
MATRICES = {
    "bare": MATRIX.to_csv(index=False, header=False),
    "bare by numpy": MATRIX.astype(float).to_csv(index=False, header=False, sep=" ", float_format="%.3e"),
    "bare with a title": "Wave 1, 2008\n\n" + MATRIX.to_csv(index=False, header=False),
    "labelled": SHUFFLED.to_csv(),
    "named corner": SHUFFLED.to_csv(index_label="id", sep=";"),
    "no corner": SHUFFLED.to_csv(index_label=False, sep=" "),
    "header only": MATRIX.iloc[::-1, ::-1].to_csv(index=False),
    "row labels only": MATRIX.iloc[::-1, ::-1].to_csv(header=False),
    "title and blank rows": "Who names whom\n" + SHUFFLED.to_csv(lineterminator="\r\n\r\n"),
    "marked diagonal": MATRIX.astype(str).mask(np.eye(5, dtype=bool), "-").to_csv(),
    "blank diagonal": MATRIX.mask(np.eye(5, dtype=bool)).to_csv(index=False, header=False),
}
NOMINATIONS = NODES.assign(friend_1=[7, 11, None, None, None], friend_2=[30, None, 4, None, None])


@pytest.mark.parametrize("form", MATRICES)
def test_matrix_files(form, tmp_path):
    assert_clean(jn.Network.from_adjacency(write(tmp_path, MATRICES[form]), NODES, directed=True))


def test_matrices_in_other_containers(tmp_path):
    SHUFFLED.to_excel(tmp_path / "a.xlsx", startrow=1)
    SHUFFLED.rename(columns=str).to_parquet(tmp_path / "a.parquet")
    path = write(tmp_path, MATRICES["named corner"])
    frames = [
        pd.read_csv(path, sep=";"),
        pd.read_csv(path, sep=";", index_col=0),
        polars.read_csv(path, separator=";"),
    ]
    for matrix in [
        tmp_path / "a.xlsx",
        *frames,
        MATRIX.to_numpy(dtype=bool),
        pd.DataFrame(MATRIX.to_numpy()),
    ]:
        assert_clean(jn.Network.from_adjacency(matrix, NODES, directed=True))


@pytest.mark.parametrize("first", [0, 1])
def test_labels_that_count_upwards_still_join_by_id(first, tmp_path):
    ids = pd.RangeIndex(first, first + 5)
    matrix, nodes = pd.DataFrame(MATRIX.to_numpy(), ids, ids), pd.DataFrame({"id": ids[::-1]})
    for source in [write(tmp_path, matrix.to_csv()), *[matrix] * first]:
        net = jn.Network.from_adjacency(source, nodes, directed=True)
        np.testing.assert_array_equal(net.adjacency(), CLEAN.adjacency()[::-1, ::-1])


def test_weights_are_refused():
    with pytest.raises(jn.DataError, match=r"holds 2\.0.*matrix > 0"):
        jn.Network.from_adjacency(2 * MATRIX, directed=True)


def test_row_numbers_that_may_be_ids_are_refused():
    with pytest.raises(jn.DataError, match="in another order"):
        jn.Network.from_adjacency(pd.DataFrame(np.zeros((3, 3))), {"id": [2, 0, 1]}, directed=True)


def test_a_header_in_capitals_still_names_the_rows(tmp_path):
    net = jn.Network.from_adjacency(write(tmp_path, "ID,BO,ANN\nAnn,1,0\nBo,0,0\n"), directed=True)
    assert net.edges.to_numpy().tolist() == [["Ann", "Bo", 1]]


def test_a_blank_row_did_not_answer_and_the_others_answer_for_it(tmp_path):
    path = write(tmp_path, "0,1,0\n,,\n0,0,0\n")
    np.testing.assert_array_equal(
        jn.Network.from_adjacency(path, directed=True).adjacency()[1], [np.nan, 0, np.nan]
    )
    net = jn.Network.from_adjacency(path, directed=False, reports="either")
    np.testing.assert_array_equal(net.adjacency(), [[0, 1, 0], [1, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    ("content", "nodes", "message"),
    [
        ("0,1,0,0\n1,0,0,1\n", None, "2 rows and 4 columns"),
        ("0,1,0\n1,0,9\n0,0,0\n", None, "holds '9' in row 2"),
        (",a,b,c\na,,1,\nb,,,1\nc,1,,\n", None, "blanks and no zeros"),
        (",a,b\na,0,1\nc,1,0\n", None, "rows 'c' and no such columns"),
        (MATRICES["bare"], NODES[:4], "5 rows and the nodes table 4"),
        (MATRICES["labelled"], NODES[:4], "unknown nodes: 5"),
        (MATRIX.iloc[:4, :4].to_csv(), NODES, "no row for the nodes 5"),
    ],
)
def test_bad_matrices_name_the_cause(content, nodes, message, tmp_path):
    with pytest.raises(jn.DataError, match=message):
        jn.Network.from_adjacency(write(tmp_path, content), nodes, directed=True)


@pytest.mark.parametrize("friends", ["friend*", ["Friend 1", "friend_2"]])
def test_nomination_lists(friends, tmp_path):
    text = NOMINATIONS.convert_dtypes().to_csv(index=False, na_rep="NA")
    for table in (NOMINATIONS, polars.from_pandas(NOMINATIONS), write(tmp_path, text)):
        assert_clean(jn.Network.from_nominations(table, friends=friends, directed=True))


def test_nominations_of_na_and_of_outsiders(tmp_path):
    path = write(tmp_path, "name,a,b\nAnn,NA,99\nNA,Bo\nBo\n")
    options = {"friends": ["a", "b"], "id": "name", "directed": True}
    with pytest.raises(jn.DataError, match=r"nominations table names unknown nodes: '99' \(first in row 2\)"):
        jn.Network.from_nominations(path, **options)
    dropped = jn.Network.from_nominations(path, outsiders="drop", **options)
    assert dropped.dropped.links[["source", "target"]].to_numpy().tolist() == [["Ann", "99"]]
    for net in (dropped, jn.Network.from_nominations(jn.File(path, missing=[99]), **options)):
        assert net.edges[["source", "target"]].to_numpy().tolist() == [["Ann", "NA"], ["NA", "Bo"]]


def test_people_with_no_row_of_nominations_are_pointed_out():
    with pytest.warns(jn.JaxnetWarning, match="naming nobody: 4, 5.*mark_surveyed"):
        assert_clean(jn.Network.from_nominations(NOMINATIONS[2::-1], NODES, friends="friend*", directed=True))
