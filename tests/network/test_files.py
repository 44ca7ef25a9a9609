import gzip

import networkx
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import jaxnet as jn
from jaxnet.formula.pair_formula import parse_formula
from tests.network.samples import CLEAN, DYADS, EDGES, NODES, assert_clean, write

SAVED = {
    "plain": lambda table: table.to_csv(index=False),
    "tabs": lambda table: table.to_csv(index=False, sep="\t"),
    "bars": lambda table: table.to_csv(index=False, sep="|"),
    "spaces": lambda table: table.to_csv(index=False, sep=" ", na_rep="NA"),
    "decimal comma": lambda table: table.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal comma": lambda table: table.to_csv(index=False, decimal=","),
    "declared separator": lambda table: "sep=:\n" + table.to_csv(index=False, sep=":"),
    "all quoted": lambda table: table.to_csv(index=False, quoting=1, na_rep="."),
    "windows": lambda table: table.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"),
    "old mac": lambda table: table.to_csv(index=False, lineterminator="\r"),
    "utf-16": lambda table: table.to_csv(index=False, sep="\t").encode("utf-16"),
    "unmarked utf-16": lambda table: table.to_csv(index=False).encode("utf-16-be"),
    "utf-32": lambda table: table.to_csv(index=False).encode("utf-32"),
    "title": lambda table: "Survey, wave 1; all villages\n,,,\n\n" + table.to_csv(index=False),
    "blank rows": lambda table: table.to_csv(index=False, lineterminator="\n").replace("\n", "\n\n,,\n \n"),
    "blank columns": lambda table: (
        "," + table.to_csv(index=False, lineterminator="\n").replace("\n", ",,\n,")
    ),
    "padded": lambda table: table.to_csv(index=False, sep=";").replace(";", " ; "),
    "joined": lambda table: table[:1].to_csv(index=False) + table[1:].to_csv(index=False),
}


def read_nodes(folder, content, **options):
    return jn.read_network([], jn.File(write(folder, content), **options), directed=True).nodes


def column(folder, *cells, separator=";", **options):
    rows = "".join(f"{id}{separator}{cell}\n" for id, cell in enumerate(cells))
    return read_nodes(folder, f"id{separator}x\n{rows}", **options)["x"].tolist()


@pytest.mark.parametrize("form", SAVED)
def test_text_as_it_is_saved(form, tmp_path):
    paths = [write(tmp_path, SAVED[form](table), f"{k}.txt") for k, table in enumerate([EDGES, NODES, DYADS])]
    net = jn.read_network(*paths, directed=True)
    assert_clean(net)
    pd.testing.assert_frame_equal(net.dyads, CLEAN.dyads)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("xlsx", lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1)),
        (
            "dta",
            lambda table, path: table.astype({table.columns[0]: "float32"}).to_stata(
                path, write_index=False, version=118
            ),
        ),
        ("parquet", lambda table, path: table.set_index(table.columns[0]).to_parquet(path)),
        ("feather", lambda table, path: table.to_feather(path)),
        ("csv.gz", lambda table, path: path.write_bytes(gzip.compress(table.to_csv(index=False).encode()))),
    ],
)
def test_formats(name, save, tmp_path):
    paths = [tmp_path / f"{k}.{name}" for k in range(3)]
    for table, path in zip([EDGES, NODES, DYADS], paths, strict=True):
        save(table, path)
    net = jn.read_network(*paths, directed=True)
    assert_clean(net)
    pd.testing.assert_frame_equal(net.dyads, CLEAN.dyads)


@pytest.mark.parametrize(
    "container",
    [
        polars.from_pandas,
        lambda table: polars.from_pandas(table).lazy(),
        pyarrow.table,
        lambda table: table.to_dict("list"),
    ],
)
def test_containers(container):
    assert_clean(jn.read_network(*map(container, [EDGES, NODES, DYADS]), directed=True))


def test_graphml_brings_its_nodes(tmp_path):
    networkx.write_graphml(CLEAN.to_networkx(), tmp_path / "net.graphml")
    assert_clean(jn.read_network(tmp_path / "net.graphml", directed=True))
    networkx.write_graphml(CLEAN.to_networkx().to_undirected(), tmp_path / "net.graphml")
    with pytest.raises(jn.DataError, match="directed=False"):
        jn.read_network(tmp_path / "net.graphml", directed=True)


def test_a_graph_keeps_its_own_ids_and_link_values():
    graph = networkx.grid_2d_graph(2, 2)
    networkx.set_edge_attributes(graph, 1, "tie")
    graph.edges[(0, 0), (0, 1)]["tie"] = 0
    net = jn.Network.from_networkx(graph, link="tie")
    np.testing.assert_array_equal(net.adjacency(), networkx.to_numpy_array(graph, weight="tie"))
    assert list(net.nodes["id"]) == list(graph)


def test_capitals_and_spaces_in_headers(tmp_path):
    def shouted(table):
        return write(
            tmp_path,
            table.rename(columns=lambda name: f" {name.upper()} ").to_csv(index=False),
            str(table.shape),
        )

    net = jn.read_network(
        *map(shouted, [EDGES, NODES.assign(g=1), DYADS]), directed=True, group="g", unlisted={"km": 9}
    )
    np.testing.assert_array_equal(net.adjacency(), CLEAN.adjacency())
    assert net.attribute("age").tolist() == NODES["age"].tolist()
    assert net.pair_values(["km"], np.array([0, 0]), np.array([1, 2]))["km"].tolist() == [0.5, 9]


def test_a_code_page_is_never_guessed_in_silence(tmp_path):
    with pytest.warns(jn.JaxnetWarning, match=r"Line 2 .* Windows-1252: '11,Zoë.*encoding="):
        assert_clean(
            jn.read_network(EDGES, write(tmp_path, NODES.to_csv(index=False).encode("cp1252")), directed=True)
        )
    assert read_nodes(tmp_path, "id\nИван\n".encode("cp1251"), encoding="cp1251").index[0] == "Иван"


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.234,5", "2"], {}, [1234.5, 2]),
        (["1,234.5", "−2", "1 000", "12,34,567"], {}, [1234.5, -2, 1000, 1234567]),
        (["1.234", "2"], {"decimal": ","}, [1234, 2]),
        (["1.234", "2"], {"separator": ","}, [1.234, 2]),
        (["0.30000000000000004", "1e-3"], {}, [0.1 + 0.2, 0.001]),
        (["1", "-", "#DIV/0!", "n/a", "-99"], {"missing": [-99]}, [1, *[np.nan] * 4]),
        (["TRUE", "false"], {}, [True, False]),
        (["NA", "ZA"], {"missing": []}, ["NA", "ZA"]),
        (["9007199254740993", "9007199254740992"], {}, [2**53 + 1, 2**53]),
    ],
)
def test_values(cells, options, values, tmp_path):
    np.testing.assert_array_equal(column(tmp_path, *cells, **options), values)


def test_an_ambiguous_mark_is_settled_by_other_columns_or_refused(tmp_path):
    assert read_nodes(tmp_path, "id;x;y\n1;1,250;0,5\n")["x"].item() == 1.25
    assert read_nodes(tmp_path, "id;x;y\n1;1,250;0.5\n")["x"].item() == 1250
    with pytest.raises(jn.DataError, match=r"'1,250' \(column 'x', row 3\).*decimal="):
        column(tmp_path, "3", "1,250")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "3 years"], r"read as categories, because of '3 years' \(column 'x', row 4\)"),
        (["$5", "$6"], "read as categories"),
        (["Hindu", "hindu"], r"differ only by case or spaces.*\('Hindu', 'hindu'\)"),
        (["Hindu", "Hindu "], "Trimmed spaces in 'x', which merges categories"),
    ],
)
def test_doubtful_cells_get_a_warning(cells, message, tmp_path):
    with pytest.warns(jn.JaxnetWarning, match=message):
        assert column(tmp_path, *cells) == [cell.strip() for cell in cells]


def test_a_frame_gets_the_same_care_and_is_left_unchanged():
    nodes = NODES.assign(caste=["a", "A ", " ", "b", "b"])
    with pytest.warns(jn.JaxnetWarning, match="differ only by case or spaces"):
        net = jn.read_network(EDGES, nodes, directed=True)
    assert net.drop_missing("caste").dropped.nodes["id"].tolist() == [30]
    assert nodes["caste"][2] == " "


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "is empty"),
        ("source,target\n1,2\n3,4,5\n", "a.csv", "Rows 3 .* more cells than its header"),
        ("source,target\n1,2,3\n3,4,5\n", "a.csv", "Rows 2, 3 .* more cells than its header"),
        ('source,target\n1,"2\n3,4\n', "a.csv", "quotation mark"),
        ("source,target,source\n1,2,3\n", "a.csv", "several columns named 'source'"),
        ("Title\n\nsource,target\n1,2\n\n3,\n", "a.csv", "no 'target' in rows 6"),
        ("Title\nfrom;to\n1;2\n", "a.csv", "no column 'source'.*'from', 'to'"),
        ("1 2\n2 3\n", "a.txt", "no header.*columns="),
        (b"\x00\x01\x00\x00\x02", "a.bin", "is not text"),
        (b"PK\x03\x04 cut short", "a.xlsx", "cannot be read"),
        ("source,target", "a.dta", "cannot be read"),
        ("source,target", "a.parquet", "cannot be read"),
        ("<graphml", "a.graphml", "cannot be read"),
    ],
)
def test_bad_files_name_the_cause(content, name, message, tmp_path):
    with pytest.raises(jn.DataError, match=message):
        jn.read_network(write(tmp_path, content, name), directed=True)


def test_a_file_without_a_header(tmp_path):
    path = write(tmp_path, "# From To\n# 4 links\n" + EDGES.to_csv(index=False, header=False, sep=" "))
    assert_clean(jn.read_network(jn.File(path, columns=["source", "target"]), NODES, directed=True))


def test_sheets_are_found_by_their_columns_or_named(tmp_path):
    path = tmp_path / "survey.xlsx"
    with pd.ExcelWriter(path) as book:
        for name, table in {"people": NODES, "wave 1": EDGES[:1], "wave 2": EDGES}.items():
            table.to_excel(book, sheet_name=name, index=False)
    assert_clean(jn.read_network(jn.File(path, sheet="Wave 2"), path, directed=True))
    with pytest.raises(jn.DataError, match=r"sheets 'wave 1', 'wave 2'.*sheet="):
        jn.read_network(path, path, directed=True)


def test_stata_labels_name_categories_but_never_ids(tmp_path):
    path = tmp_path / "people.dta"
    labels = {"id": {1: "Ann"}, "faith": {1: "Muslim", 2: "Catholic"}, "age": {99: "refused"}}
    pd.DataFrame({"id": [1, 2], "faith": [2, 1], "age": [30, 99]}).to_stata(
        path, write_index=False, value_labels=labels
    )
    with pytest.warns(jn.JaxnetWarning, match=r"'age' as numbers.*\('refused', 99\)"):
        nodes = jn.read_network([], path, directed=True).nodes
    assert nodes.to_numpy().tolist() == [[1, "Catholic", 30], [2, "Muslim", 99]]
    assert list(nodes["faith"].cat.categories) == ["Muslim", "Catholic"]
    nodes = jn.read_network([], jn.File(path, missing=[99], labels=False), directed=True).nodes
    np.testing.assert_array_equal(nodes, [[1, 2, 30], [2, 1, np.nan]])


def test_names_and_cells_are_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('ran','w')"
    nodes = pd.DataFrame({"id": [code, "b"], code: [code, "=1+1"]})
    net = jn.read_network([(code, "b")], write(tmp_path, nodes.to_csv(index=False)), directed=True)
    design = parse_formula(f"ego(`{code}`)", net, model="a test").design(net, *net.all_pairs())
    assert design.matrix.tolist() == [[1, 1], [1, 0]]
    assert not (tmp_path / "ran").exists()
