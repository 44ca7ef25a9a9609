import dataclasses
import datetime
import decimal
import json
import os
import pickle
import sys
import uuid
import zipfile
import zoneinfo

import jax
import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.results.fit import label
from jaxnet.results.storage import kinds
from jaxnet.results.storage.saving import save
from tests.helpers import random_network, random_tables
from tests.results.sameness import assert_same


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Holder(jn.Fit):
    held: object = None
    statistics: dict = dataclasses.field(default_factory=dict)


@pytest.fixture
def holder(monkeypatch):
    """Makes results that hold any value."""
    monkeypatch.setitem(kinds.KINDS, "test.Holder", __name__)
    return lambda held=None, **fields: fit(Holder, held=held, **fields)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.jaxnet"


def fit(cls=jn.Fit, **fields):
    coef, vcov = label(["Intercept", "same(clan)"], [0.1 + 0.2, -1e-300], [[2.0, 0.1], [0.1, 1 / 3]])
    return cls(coef=coef, vcov=vcov, title="Probit", nobs=2**40, details={"Cells": 3}, notes=("é",), **fields)


def rewrite(path, change):
    """Edit the manifest as text, and keep the checksums right."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = change(members["manifest.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_a_fit_comes_back_whole(path):
    original = fit(loglik=-3.5)
    save(original, path)
    loaded = jn.load(str(path))
    assert_same(loaded, original)
    assert loaded.summary() == original.summary()
    assert loaded.wald("same(clan)") == original.wald("same(clan)")
    assert list(path.parent.iterdir()) == [path]


NAIROBI = zoneinfo.ZoneInfo("Africa/Nairobi")
COLUMNS = {
    "text ids": pd.array(["007", "7", "7.0"], dtype="str"),
    "text with gaps": pd.Series(["NA", None, "a\0"]),
    "nullable text": pd.array(["", None, "nan"], dtype="string"),
    "objects that are text": pd.Series(["a", "b", "\ud800"], dtype=object),
    "mixed ids": pd.Series([7, "7", 7.0], dtype=object),
    "tuples": pd.Series([(1, "a"), (2, "b"), (3, "c")], dtype=object),
    "kinds of missing": pd.Series([None, np.nan, pd.NA], dtype=object),
    "huge": pd.Series([2**53 + 1, 2**70, -1], dtype=object),
    "uint64": np.array([2**64 - 1, 2**53 + 1, 0], dtype=np.uint64),
    "int8": np.array([1, 2, 3], dtype=np.int8),
    "float32": np.array([0.1, np.inf, np.nan], dtype=np.float32),
    "Int64": pd.array([2**53 + 1, None, 0], dtype="Int64"),
    "boolean": pd.array([True, None, False], dtype="boolean"),
    "Float32": pd.array([0.1, None, 2], dtype="Float32"),
    "categories": pd.Categorical(["low", None, "high"], categories=["low", "unused", "high"], ordered=True),
    "cut": pd.cut([1, 5, 9], [0, 4, 10]),
    "intervals": pd.Series([pd.Interval(0, 1.5), pd.Interval(0, 2, "both"), "x"], dtype=object),
    "dates": pd.to_datetime(["2020-01-01", None, "1999-12-31"]).as_unit("ms"),
    "zoned": pd.to_datetime(["2020-01-01", None, "1999-12-31"]).tz_localize(NAIROBI),
    "durations": pd.to_timedelta([1, None, 3], unit="D"),
    "periods": pd.PeriodIndex(["2020Q1", None, "2021Q3"], freq="Q"),
    "sparse": pd.arrays.SparseArray([0, 0, 3]),
    "arrow text": pd.array(["a", None, "c"], dtype="large_string[pyarrow]"),
    "arrow integers": pd.array([2**53 + 1, None, 3], dtype="int64[pyarrow]"),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_survives_as_values_and_as_labels(name, holder, path):
    column = pd.Series(COLUMNS[name], name=name)
    labels = pd.Index(column, dtype=column.dtype, tupleize_cols=False)
    original = holder([column, column.iloc[:0], column.to_frame().set_axis(labels)])
    save(original, path)
    assert_same(jn.load(path), original)


def test_other_plain_values_survive(holder, path):
    grid = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["x", None])
    values = [
        *(None, True, 1, 1.0, -0.0, float("nan"), float("-inf"), 2**80, 1j, "", b"\0", range(1, 9, 2)),
        *((), [()], {"array": "0"}, {(1, 2): {3}, None: frozenset("a")}),
        *(
            np.float32(0.1),
            np.bool_(True),
            np.str_("a"),
            np.zeros((0, 3)),
            np.array(2),
            np.array(["a", "bc"]),
        ),
        *(np.asfortranarray(np.arange(6).reshape(2, 3)), np.array([[1, "a"], [None, 2.5]], dtype=object)),
        *(datetime.date(2020, 1, 2), datetime.time(3, 4), datetime.timedelta(1, 2, 3)),
        *(datetime.datetime(2020, 1, 2, 3), datetime.datetime(2020, 1, 2, tzinfo=NAIROBI)),
        *(pd.Timestamp("2020-01-02 03:04:05.123456789", tz="UTC"), pd.Timestamp("1500-01-01"), pd.NaT),
        *(pd.Timedelta(5, "ns"), pd.Period("2020-03", "M"), decimal.Decimal("1.10"), uuid.UUID(int=7)),
        *(pd.DataFrame(np.eye(4), grid, grid), pd.DataFrame([[1, "a"]], columns=["x", "x"])),
        *(pd.DataFrame(), pd.DataFrame(index=["a", "b"]), jax.random.key(3), fit()),
    ]
    save(holder(values), path)
    assert_same(jn.load(path).held, values)


@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
@pytest.mark.parametrize(("directed", "reports"), [(True, "either"), (False, "half")])
def test_a_network_survives_and_is_stored_once(directed, reports, holder, path):
    edges, nodes, dyads = random_tables(directed=True)
    edges["link"] = np.resize([1, 1, np.nan], len(edges))
    nodes["caste"] = pd.Categorical(nodes["caste"], categories=["c", "b", "z", "a"])
    options = {"group": "village", "link": "link", "unlisted": 0, "reports": reports}
    net = jn.read_network(edges, nodes, dyads, directed=directed, **options)
    net = net.subset(net.nodes.index[2:])
    save(holder([net, net]), path)
    first, second = jn.load(path).held
    assert first is second
    assert_same(first, net)
    pd.testing.assert_frame_equal(first.edges, net.edges)
    pd.testing.assert_frame_equal(first.dyads, net.dyads)
    assert len(first.dropped.nodes) == 2


def test_statistics_are_stored_by_name_and_supplied_again(holder, path):
    save(holder(holder(statistics={"stars": min}), statistics={"stars": min, "rings": max}), path)
    bare = jn.load(path)
    assert bare.statistics == {"stars": None, "rings": None}
    save(bare, path)
    loaded = jn.load(path, statistics={"rings": max, "stars": min, "spare": abs})
    assert (loaded.statistics, loaded.held.statistics) == ({"stars": min, "rings": max}, {"stars": min})
    with pytest.raises(jn.FormulaError, match="Did you mean 'stars'"):
        jn.load(path, statistics={"star": min, "rings": max})
    with pytest.raises(jn.FormulaError, match="functions by name"):
        jn.load(path, statistics=[min])


def test_what_cannot_be_stored_is_named_and_the_old_file_kept(holder, path):
    save(fit(), path)
    before = path.read_bytes()
    net = random_network(directed=True).assign(shape=lambda nodes: [object()] * len(nodes))
    with pytest.raises(jn.DataError, match=r"Holder\.held\['net'\]\.nodes: it holds a value of type object"):
        save(holder({"net": net}), path)
    with pytest.raises(jn.DataError, match="Cannot save a Mine"):
        save(fit(type("Mine", (jn.Fit,), {})), path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("mishap", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_write_that_stops_halfway_leaves_the_old_file(mishap, path, monkeypatch):
    save(fit(), path)
    before = path.read_bytes()

    def fail(*arguments, **options):
        raise mishap

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises((KeyboardInterrupt, jn.DataError)):
        save(fit(loglik=1.0), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_again_keeps_a_link_and_a_private_mode(path):
    save(fit(), path)
    path.chmod(0o600)
    (link := path.with_name("latest")).symlink_to(path)
    save(fit(loglik=1.0), link)
    assert link.is_symlink() and jn.load(path).loglik == 1.0
    assert path.stat().st_mode & 0o777 == 0o600


def test_bad_paths(tmp_path):
    with pytest.raises(jn.DataError, match="Cannot open"):
        jn.load(tmp_path / "absent")
    with pytest.raises(jn.DataError, match="folder that exists"):
        save(fit(), tmp_path / "absent" / "fit")
    with pytest.raises(jn.DataError, match="Give a file name"):
        save(fit(), tmp_path)


def test_damage_anywhere_is_reported_or_harmless(path):
    save(original := fit(), path)
    whole = path.read_bytes()
    for cut in range(70, len(whole), 53):
        path.write_bytes(whole[:cut])
        with pytest.raises(jn.DataError, match="damaged or incomplete"):
            jn.load(path)
    reported = 0
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert_same(jn.load(path), original)
        except jn.DataError:
            reported += 1
    assert reported > len(whole) / 6


def test_foreign_files_are_named_as_such(path):
    with path.open("wb") as file:
        np.savez(file, x=np.zeros(2))
    for content in (path.read_bytes(), b"", b"id,age\n", pickle.dumps({"coef": 1})):
        path.write_bytes(content)
        with pytest.raises(jn.DataError, match="not a jaxnet result file"):
            jn.load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1', '"version":2', "format version 2.*Upgrade"),
        ('"jaxnet result"', '"jaxnet checkpoint"', "checkpoint file, not a result"),
        ('"Fit"', '"this:s"', "holds a 'this:s'.*Upgrade"),
        ('"nobs"', '"weights"', "field 'weights'.*Upgrade"),
        ('"title":"Probit",', "", "damaged"),
    ],
)
def test_what_this_release_cannot_read_is_refused_and_never_imported(old, new, message, path):
    save(fit(), path)
    rewrite(path, lambda text: text.replace(old, new))
    with pytest.raises(jn.DataError, match=message):
        jn.load(path)
    assert "this" not in sys.modules


def test_a_field_that_an_older_file_lacks_takes_its_default(path):
    save(fit(), path)
    rewrite(path, lambda text: text.replace('"loglik":null,', ""))
    assert jn.load(path).loglik is None


def test_a_file_is_plain_json_and_arrays_and_a_pickled_array_is_refused(holder, path):
    save(holder(pd.DataFrame(COLUMNS)), path)
    with np.load(path, allow_pickle=False) as members:
        assert json.loads(members["manifest.json"])["version"] == 1
        assert not any(members[name].dtype.hasobject for name in members if name != "manifest.json")
    with zipfile.ZipFile(path, "a") as archive, archive.open("extra.npy", "w") as member:
        np.save(member, np.array([None], dtype=object))
    with pytest.raises(jn.DataError, match="allow_pickle"):
        jn.load(path)
