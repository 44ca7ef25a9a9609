"""Expressions mean what plain floats on all pairs would give, at the fit and on changed data."""

import inspect
import json
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.formula.pair_formula import parse_formula
from jaxnet.network.cells import make_cells
from tests.helpers import pair_matrix, random_network

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")

DTYPES = ["bool", "boolean", "uint8", "int8", "int64", "Int32", "float32", "float64", "Float64", "object"]


def with_columns(net, seed):
    rng = np.random.default_rng(seed)
    values = {dtype: rng.choice([0, 1] if "bool" in dtype else [1, 7, 120], net.n_nodes) for dtype in DTYPES}
    return net.assign(**{f"c_{dtype}": pd.Series(each).astype(dtype).array for dtype, each in values.items()})


BEFORE = with_columns(random_network((16, 11), directed=True), 0)
AFTER = with_columns(BEFORE, 1).assign_pairs(kin=lambda kin: 2 * kin)
EGO, ALTER = BEFORE.all_pairs()
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / (1 + abs({})))": lambda a, b: a / (1 + np.abs(b)),
    "({} > {} + 0.37)": lambda a, b: 1.0 * (a > b + 0.37),
    "np.maximum({}, {})": np.maximum,
    "(({} > 0.5) | ({} > 6.5))": lambda a, b: 1.0 * ((a > 0.5) | (b > 6.5)),
}
UNARY = {
    "(-{})": np.negative,
    "({} ** 2)": np.square,
    "log(1 + abs({}))": lambda a: np.log1p(np.abs(a)),
    "(~({} > 0.5))": lambda a: 1.0 * (a <= 0.5),
    "np.where({} > 0.5, 2, -1)": lambda a: np.where(a > 0.5, 2.0, -1.0),
}
LEARNED = {
    "center({0})": np.mean,
    "({0} - np.nanmedian({0}))": np.median,
    "({0} - ({0}).max())": np.max,
}


def expression(rng, depth, of_nodes):
    """Its text, and a function from a network to its floats on all nodes or all pairs."""
    if depth == 0 and of_nodes:
        name = f"c_{rng.choice(DTYPES)}"
        return name, lambda net: net.nodes[name].to_numpy(float)
    if depth == 0 and rng.random() < 0.2:
        return "kin", lambda net: pair_matrix(net, "kin")[EGO, ALTER]
    if depth == 0:
        text, value = expression(rng, rng.integers(2), True)
        name = rng.choice(["ego", "alter", "absdiff"])
        ends = {
            "ego": lambda x: x[EGO],
            "alter": lambda x: x[ALTER],
            "absdiff": lambda x: np.abs(x[EGO] - x[ALTER]),
        }
        return f"{name}({text})", lambda net: ends[name](value(net))
    table = [BINARY, BINARY, UNARY, LEARNED][rng.integers(4)]
    form, function = list(table.items())[rng.integers(len(table))]
    texts, values = zip(
        *(expression(rng, depth - 1, of_nodes) for _ in range(1 + (table is BINARY))), strict=True
    )
    if table is LEARNED:
        return form.format(*texts), lambda net: values[0](net) - function(values[0](BEFORE))
    return form.format(*texts), lambda net: function(*(value(net) for value in values))


@pytest.mark.parametrize("seed", range(60))
def test_cells_all_pairs_and_plain_floats_agree(seed):
    text, value = expression(np.random.default_rng(seed), 1 + seed % 3, False)
    formula = parse_formula(f"I({text}) - 1", BEFORE, model="a test")
    for columns in (formula.node_columns, None):
        fitted = None
        for net in (BEFORE, AFTER):
            cells = make_cells(net, columns, formula.pair_columns)
            design = formula.design(net, cells.ego, cells.alter, fitted)
            found, expected, fitted = design.matrix[cells.locate(EGO, ALTER), 0], value(net), design
            np.testing.assert_allclose(
                found, expected, atol=1e-9 * (1 + np.abs(expected).max()), err_msg=text
            )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I((ego(religion)=='Muslim') + (alter(religion)=='Muslim'))", -0.038),
        ("I(absdiff(m) > np.nanmedian(absdiff(m)))", 0.191),
        ("absdiff(members) + I(absdiff(members)**2)", None),
    ],
)
def test_values_on_nyakatoke(nyakatoke, text, expected):
    net = nyakatoke.assign(m=np.minimum(nyakatoke.nodes["members"], 9))
    coef = jn.dyadic.fit(text, net).coef
    assert coef.iloc[1] == pytest.approx(0.019 if expected is None else expected, abs=6e-4)


def test_what_was_learned_at_the_fit_stays_in_a_counterfactual(nyakatoke):
    net = nyakatoke.assign(w=np.round(np.log1p(nyakatoke.nodes["wealth"])))

    def effect(text):
        table = (
            jn.games.fit(text, net, rule="bilateral").counterfactual(net.assign(w=net.nodes["w"] + 1)).tidy()
        )
        return table.loc[("effect", "mean degree"), "estimate"]

    assert effect("I(ego(scale(w)) * alter(scale(w)))") == pytest.approx(2.004, abs=1e-3)
    assert effect("ego(w - w.mean())") == pytest.approx(effect("ego(w)"), rel=1e-6)


def values(text, net=BEFORE, like=None):
    return parse_formula(text, net, model="a test").design(net, EGO, ALTER, like)


def test_ends_counts_the_members_of_each_category():
    caste = BEFORE.nodes["caste"].to_numpy()
    expected = np.column_stack([1.0 * (caste[EGO] == level) + (caste[ALTER] == level) for level in "bc"])
    assert values("ends(caste)").names[1:] == ("ends(caste)[T.b]", "ends(caste)[T.c]")
    for text in ("ends(caste)", "I(ego(caste) + alter(caste))", "ends(C(caste))"):
        np.testing.assert_array_equal(values(text).matrix[:, 1:], expected)


def test_numpy_and_pandas_beyond_the_syntax_still_work_and_are_frozen():
    nodes = BEFORE.nodes
    cases = {
        "ego(caste.str.upper() == 'A')": nodes["caste"] == "a",
        "ego(caste.map({'a': 1, 'b': 5, 'c': 2}).astype('float'))": nodes["caste"].map(
            {"a": 1, "b": 5, "c": 2}
        ),
        "ego(np.heaviside(age - 40, 0))": nodes["age"] > 40,
        "ego(w.rank())": nodes["w"].rank(),
        "ego(age - age.groupby(caste).transform('mean'))": nodes["age"]
        - nodes.groupby("caste")["age"].transform("mean"),
        "ego(age / np.linalg.norm(age))": nodes["age"] / np.linalg.norm(nodes["age"]),
    }
    for text, expected in cases.items():
        np.testing.assert_allclose(values(text).matrix[:, 1], expected.to_numpy(float)[EGO], err_msg=text)
    ranks = values("ego(w.rank())")
    assert (
        values("ego(w.rank())", BEFORE.assign(w=2.5), ranks).matrix[:, 1] == nodes["w"].rank().max()
    ).all()
    with pytest.raises(jn.FormulaError, match="no value for data that the fit did not see"):
        values("ego(w.rank())", BEFORE.assign(w=3.0), ranks)


@pytest.mark.parametrize(
    ("fit", "text"),
    [
        (jn.dyadic.fit, "I(absdiff(age) > {})"),
        (partial(jn.games.fit, rule="directed"), "I(absdiff(age) > {})"),
        (jn.peers.linear, "w ~ I(age > 30 + {}) + peers(x)"),
    ],
)
def test_the_callers_variables_are_frozen_and_saved(fit, text, tmp_path):
    cut = 8
    found, expected = fit(text.format("cut"), BEFORE), fit(text.format(cut), BEFORE).predict()
    found.save(tmp_path / "fit")
    cut = 20
    for each in (found, jn.load(tmp_path / "fit")):
        np.testing.assert_allclose(each.predict(), expected)


@pytest.mark.parametrize("fit", [jn.dyadic.fit, partial(jn.games.fit, rule="directed")])
def test_large_means_and_offsets(fit):
    net = BEFORE.assign(t=np.arange(BEFORE.n_nodes) % 6, year=2004 + np.arange(BEFORE.n_nodes) % 6)
    far, near = fit("ego(year) + ego(year**2) + I(kin + 1e6)", net), fit("ego(t) + ego(t**2) + kin", net)
    np.testing.assert_allclose(far.tidy().iloc[2:], near.tidy().iloc[2:], rtol=1e-5)
    np.testing.assert_allclose(far.predict(), near.predict(), atol=1e-7)
    shifted = fit("ego(t) + ego(t**2) + kin + offset(0.5 * kin)", net)
    np.testing.assert_allclose(shifted.coef, near.coef - [0, 0, 0, 0.5], atol=1e-6)
    np.testing.assert_allclose(shifted.predict(), near.predict(), atol=1e-7)


STORED = Path(__file__).parents[1] / "results/stored"
CALLS = [
    *(
        "predict",
        "marginal_effects",
        "social_multiplier",
        "goodness_of_fit",
        "simulate",
        "predictive_check",
        "qap",
    ),
    *("counterfactual", "transitivity", "reciprocity", "plot_draws"),
]


@pytest.mark.parametrize(
    "name", ["dyadic", "dyadic-fixed-effects", "games", "meetings", "peers-linear", "stability"]
)
def test_a_loaded_result_never_runs_code_from_its_file(name, tmp_path):
    """Each formula in the file, in turn, gets a term that would write a file."""
    with zipfile.ZipFile(STORED / f"{name}-v1.jaxnet") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    manifest, marker = json.loads(members["manifest.json"]), tmp_path / "ran.npy"
    payload = f" + I(np.save({str(marker)!r}, 1))"

    def places(node):
        for key, value in (
            node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
        ):
            if key in ("formula", "direct", "meeting"):
                yield node, key
            elif key == "formulas":
                yield value["tuple"], 0
            else:
                yield from places(value)

    found = list(places(manifest))
    assert found
    for owner, key in found:
        owner[key] += payload
        with zipfile.ZipFile(tmp_path / "changed", "w") as archive:
            for member, content in (members | {"manifest.json": json.dumps(manifest)}).items():
                archive.writestr(member, content)
        owner[key] = owner[key].removesuffix(payload)
        result, refusals = jn.load(tmp_path / "changed"), []
        assert len(result.tidy())
        for method in (getattr(result, call) for call in CALLS if hasattr(result, call)):
            try:
                method(**{"seed": 0} if "seed" in inspect.signature(method).parameters else {})
            except (jn.JaxnetError, TypeError) as error:
                refusals.append(str(error))
        assert not marker.exists()
        assert any("trusted=True" in text for text in refusals)


def test_ones_own_file_can_be_trusted(tmp_path):
    fit = jn.dyadic.fit("ego(age.rank())", BEFORE)
    fit.save(tmp_path / "fit")
    with pytest.raises(jn.FormulaError, match="trusted=True"):
        jn.load(tmp_path / "fit").predict()
    np.testing.assert_allclose(jn.load(tmp_path / "fit", trusted=True).predict(), fit.predict())


def test_a_model_of_meetings_freezes_the_callers_variables():
    cut = 8
    model, expected = jn.meetings.Model(direct="I(absdiff(age) > cut)"), f"I(absdiff(age) > {cut})"
    cut = 20
    for found, same in zip(
        model.regressors(BEFORE), jn.meetings.Model(direct=expected).regressors(BEFORE), strict=True
    ):
        np.testing.assert_array_equal(found.direct, same.direct)


def test_an_unlisted_value_for_only_some_columns_of_a_full_table():
    ids = BEFORE.nodes["id"].to_numpy()
    dyads = pd.DataFrame({"source": ids[EGO], "target": ids[ALTER], "a": EGO % 3 // 2, "b": ALTER % 4 // 3})
    some, none = (
        jn.read_network(
            BEFORE.edges, BEFORE.nodes, dyads, directed=True, group=BEFORE.group, unlisted=unlisted
        )
        for unlisted in ({"a": 0}, None)
    )
    np.testing.assert_allclose(jn.dyadic.fit("a + b", some).coef, jn.dyadic.fit("a + b", none).coef)
