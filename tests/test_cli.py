import re

import jaxnet as jn
from jaxnet.cli import main
from tests import data


def test_the_demo_covers_the_truth(capsys):
    assert main(["demo", "--nodes", "1000"]) == 0
    row = re.search(r"^alter_degree\(\) +(.*)$", capsys.readouterr().out, re.MULTILINE)
    truth, _, _, lower, upper = map(float, row[1].split())
    assert lower < truth == 3 < upper


def test_fit_prints_and_saves_the_nyakatoke_estimates(capsys, tmp_path):
    edges, nodes, dyads = map(str, data.tables("nyakatoke"))
    formula = "family + same(clan) + same(religion) + alter_degree() + alter_triangles()"
    options = ["--nodes", nodes, "--dyads", dyads, "--rule", "bilateral", "--types", "religion,clan"]
    options += ["--method", "two-step"]
    assert main(["fit", formula, edges, *options, "--save", str(tmp_path / "fit")]) == 0
    assert re.search(r"alter_degree\(\) +13\.341", capsys.readouterr().out)
    assert round(jn.load(tmp_path / "fit").coef["family"], 4) == 0.9355


def test_a_failure_is_a_message_and_a_status(capsys, tmp_path):
    assert main(["fit", "1", str(tmp_path / "absent.csv"), "--rule", "directed"]) == 1
    captured = capsys.readouterr()
    assert "absent.csv" in captured.err
    assert captured.out == ""
