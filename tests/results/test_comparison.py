import csv
import io
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxnet as jn
from jaxnet.results.fit import label

HOSTILE = [r"=SUM(A1)&50%_#$\bad{x}$", "<script>a|b</script>", "[1] *b* `c`~^\nnext", "@x;=1", "-1+1"]


def fit(names, coef, se, **fields):
    coef, vcov = label(names, np.array(coef), np.diag(np.square(se)))
    return jn.Fit(coef=coef, vcov=vcov, **{"title": "Probit", "nobs": 7021, **fields})


@pytest.fixture
def fits():
    return {
        "short": fit(["Intercept", "kin"], [-1.0, 0.5], [0.1, 0.24], loglik=-1606.054),
        "long": fit(
            ["Intercept", "wealth", "kin"], [-2.0, 3e-9, -1e-5], [1.1, 1e-9, 0.3], notes=("Thin cells.",)
        ),
    }


@pytest.fixture
def hostile():
    one = fit(HOSTILE, np.ones(5), np.ones(5), title=HOSTILE[0], notes=tuple(HOSTILE[1:]))
    return jn.compare(dict.fromkeys(HOSTILE, one))


@pytest.fixture
def posterior():
    samples = np.random.default_rng(0).exponential(size=(1, 500, 1))
    return jn.Posterior(samples=samples, names=("kin",), title="ABC", nobs=9, independent_draws=500)


def test_text(fits):
    assert str(jn.compare(fits, stars=True)).splitlines() == [
        "                    short          long",
        "------------------------------------------",
        "Intercept          -1.000***     -2.000*",
        "                   (0.100)       (1.100)",
        "kin                 0.500**       0.000",
        "                   (0.240)       (0.300)",
        "wealth                         3.00e-09***",
        "                              (1.00e-09)",
        "------------------------------------------",
        "Observations        7,021         7,021",
        "Log likelihood  -1,606.05",
        "------------------------------------------",
        "Standard errors in parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01.",
        "All: Probit.",
        "In long: Thin cells.",
    ]


def test_terms_labels_and_digits(fits):
    table = jn.compare(
        fits.values(), terms=["wealth", "kin"], labels={"kin": "Family"}, digits=1, notes=False
    )
    lines = table.to_latex().splitlines()
    assert lines[2] == r" & (1) & (2) \\"
    assert lines[4] == r"wealth &  & $3.00 \times 10^{-9}$ \\"
    assert lines[6] == r"Family & $0.5$ & $0.0$ \\"
    assert "Thin" not in table.to_markdown()
    assert table.tidy()["se"].to_dict() == {
        ("(1)", "Family"): 0.24,
        ("(2)", "wealth"): 1e-9,
        ("(2)", "Family"): 0.3,
    }


def test_csv_holds_the_numbers_unrounded(fits, tmp_path):
    jn.compare(fits).to_csv(tmp_path / "table.csv")
    rows = list(csv.reader((tmp_path / "table.csv").read_text(encoding="utf-8").splitlines()))
    assert rows[0] == ["term", "statistic", "short", "long"]
    assert rows[3:6] == [
        ["kin", "estimate", "0.5", "-1e-05"],
        ["kin", "se", "0.24", "0.3"],
        ["wealth", "estimate", "", "3e-09"],
    ]


@pytest.mark.parametrize("separator", ",;")
def test_no_cell_is_a_spreadsheet_formula(hostile, separator):
    cells = [cell for row in csv.reader(io.StringIO(hostile.to_csv()), delimiter=separator) for cell in row]
    assert [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))] == []
    assert "'=SUM(A1)" in hostile.to_csv()


def test_html_shows_the_text_as_written(hostile):
    page = ElementTree.fromstring(f"<div>{hostile.to_html()}</div>")
    assert {element.tag for element in page.iter()} == {
        "div",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
        "p",
    }
    assert [cell.text for cell in page.find("table/thead/tr")][1:] == [
        " ".join(name.split()) for name in HOSTILE
    ]


def test_markdown_and_latex_leave_no_markup_in_the_text(hostile):
    for line in hostile.to_markdown().split("\n\n")[0].splitlines():
        bare = re.sub(r"\\.", "", line)
        assert bare.count("|") == 7
        assert not set(bare) & set("<>*_`[]$&")
    for line in hostile.to_latex().splitlines()[4:14:2]:
        bare = re.sub(r"\\text\w+\{\}|\\[&%$#_{}]|\{[][*]\}|\$-\$", "", line.split(" & ")[0])
        assert line.count(" & ") == 5
        assert not set(bare) & set("\\&%$#_{}~^<>|[]*")


def test_a_posterior_gets_no_stars_and_its_own_interval(fits, posterior):
    table = jn.compare({"ml": fits["short"], "abc": posterior}, stars=True)
    row = next(line for line in str(table).splitlines() if line.startswith("kin"))
    assert row.split() == ["kin", "0.500**", f"{posterior.samples.mean():.3f}"]
    assert "standard deviations in parentheses: abc" in " ".join(str(table).split())
    ax = table.plot(Figure().subplots(), level=0.9)
    interval = ax.collections[1].get_segments()[0][:, 0]
    np.testing.assert_allclose(interval, np.quantile(posterior.samples, [0.05, 0.95]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["ml", "abc"]


def test_the_coefficient_plot_shows_each_slope_with_its_interval(fits, hostile):
    ax = fits["long"].plot(Figure().subplots())
    assert [text.get_text() for text in ax.get_yticklabels()] == ["wealth", "kin"]
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], fits["long"].confint()[1:])
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), fits["long"].coef[1:])
    hostile.plot(Figure().subplots()).figure.savefig(io.BytesIO(), dpi=30)  # bad mathematics would raise


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fits: jn.compare([]), "nothing to compare"),
        (lambda fits: jn.compare([fits["short"].coef]), "is a Series"),
        (lambda fits: jn.compare(fits, terms=["kim"]), "Did you mean 'kin'"),
        (lambda fits: jn.compare(fits, labels={"kin": "wealth"}), "Several terms are labelled 'wealth'"),
        (lambda fits: jn.compare(fits).to_latex("no/such/folder.tex"), "Cannot write"),
    ],
)
def test_mistakes_name_the_cause(fits, call, message):
    with pytest.raises(jn.JaxnetError, match=message):
        call(fits)


def test_latex_holds_only_what_pdflatex_can_set():
    names = ["Δx ≠ Σξ", "km² é ő 村", "b"]
    fit = jn.Fit(coef=pd.Series(1.0, names), vcov=pd.DataFrame(np.eye(3), names, names), title="T", nobs=3)
    text = jn.compare([fit], labels={"b": jn.Latex(r"$\beta_1$")}).to_latex()
    assert text.isascii()
    assert (
        r"$\Delta$x $\neq$ $\Sigma$$\xi$" in text
        and r"km\textsuperscript{2} \'{e} \H{o}" in text
        and r"$\beta_1$ &" in text
    )
    assert "<0.0001" in replace(fit, vcov=fit.vcov * 1e-9).summary()


@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
def test_a_table_has_a_papers_rows_and_takes_effects_and_scenarios():
    fit = jn.dyadic.fit("same(x1) + absdiff(x2)", jn.datasets.link_game(100, seed=0).network)
    text = jn.compare([fit, fit], rows={"Controls": ["no", "yes"], "Log likelihood": None}).to_text()
    assert all(name in text for name in ("Nodes", "Links", "Outcome mean", "Standard errors  ", "Controls"))
    assert "Log likelihood" not in text
    effects, scenario = fit.marginal_effects(), fit.counterfactual(coef={"same(x1)": 0})
    text = jn.compare({"Effects": effects, "No homophily": scenario}).to_text()
    for row in (effects.loc["same(x1)"], scenario.tidy().loc["effect", "mean degree"]):
        assert f"{row['estimate']:.3f}" in text and f"({row['se']:.3f})" in text
    with pytest.raises(jn.FormulaError, match="list of 2 values"):
        jn.compare([fit, fit], rows={"Controls": ["no"]})
