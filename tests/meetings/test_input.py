"""Data and models that cannot be fitted, or not identified, say so before any sampling."""

import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.meetings import ABC, Model, RoundsPrior, Sampling
from jaxnet.meetings.data.rounds import rounds_table
from jaxnet.meetings.task import checked_task
from tests.helpers import random_network, random_tables
from tests.meetings import literal


@pytest.fixture(scope="module")
def waves():
    before = random_network((6, 1, 5, 7), directed=True)
    before = before.assign(district=np.where(before.nodes["village"] < 3, "east", "west"))
    return before, Model().simulate(before, [0, 0, 0], rounds=20, seed=0)


def test_waves_with_different_people(waves):
    before, after = waves
    gone = before.nodes["id"].iloc[0]
    with pytest.raises(jn.DataError, match=f"different people: '{gone}' only in the first wave"):
        jn.meetings.fit(Model(), before, after.subset(after.nodes["id"] != gone), seed=0)
    with pytest.raises(jn.DataError, match="only in wave 3"):
        jn.meetings.fit(
            Model(),
            *[before.subset(before.nodes["id"] != gone)],
            [after.subset(after.nodes["id"] != gone), after],
            seed=0,
        )


def test_waves_with_different_groups_or_kinds(waves):
    before, after = waves
    with pytest.raises(jn.DataError, match="not with their first group"):
        jn.meetings.fit(
            Model(),
            before,
            jn.meetings.reassign(after, 10 * after.nodes["village"] + after.nodes["x"]),
            seed=0,
        )
    with pytest.raises(jn.DataError, match="directed"):
        jn.meetings.fit(Model(), before, random_network((6, 1, 5, 7), directed=False), seed=0)
    with pytest.raises(jn.DataError, match="No link is seen to change"):
        jn.meetings.fit(Model(), before, before, seed=0)
    halves = jn.read_network(*random_tables(directed=True)[:2], directed=False, reports="half")
    with pytest.raises(jn.DataError, match="has half links"):
        jn.meetings.fit(Model(), halves, halves, seed=0)


@pytest.mark.parametrize("method", ["exact", "moments", "mle", "ep-abc", "abc"])
def test_fewer_rounds_than_changed_links(waves, method):
    most = jn.meetings.estimate_rounds(*waves)
    with pytest.raises(jn.DataError, match=f"{most} links changed in group .* only {most - 1} rounds"):
        jn.meetings.fit(Model(), *waves, method=method, rounds=most - 1, seed=0)


def test_changes_hidden_by_a_gap_also_need_rounds():
    hidden = np.where(np.eye(3), 0, np.nan)
    before, *after = map(literal.network, [np.zeros((3, 3)), hidden, 1 - np.eye(3)])
    with pytest.raises(jn.DataError, match="while unobserved"):
        jn.meetings.fit(Model(), before, after, rounds=2, seed=0)


def test_ways_to_give_rounds(waves):
    before, after = waves
    changed = pd.Series(np.abs(after.adjacency() - before.adjacency()).sum(axis=1), before.nodes["village"])
    by_village, by_district = (
        changed.groupby(level=0).sum(),
        jn.meetings.estimate_rounds(*waves, by="district"),
    )
    assert by_district.to_dict() == {"east": by_village[[0, 2]].max(), "west": by_village[3]}

    def table(rounds, later=after):
        return checked_task(
            Model(), before.assign(days=30 + before.nodes["village"]), later, rounds, "exact"
        ).rounds.tolist()

    assert table(by_district + 1) == [[by_district[each] + 1] for each in ("east", "east", "west")]
    assert table({3: 33, 0: 30, 2: 32}) == table("days") == [[30], [32], [33]]
    assert table([25, "days"], [after, before]) == [[25, 30], [25, 32], [25, 33]]
    assert "Left out the groups with one node: 1." in checked_task(Model(), *waves, 20, "exact").notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rounds": 20.5}, "whole numbers"),
        ({"rounds": {0: 20}}, "no value for 2, 3"),
        ({"rounds": [20, 20]}, "one for each of the 1 periods"),
        ({"rounds": "age"}, "varies within"),
        ({"rounds": RoundsPrior({"east": 1}, by="district")}, "no value for 'west'"),
        ({"rounds": RoundsPrior(by="age"), "method": "moments"}, "varies within"),
        ({"options": Sampling(), "method": "moments"}, "Moments"),
        ({"options": Sampling(ess=50), "method": "mle"}, "belong to method='exact'"),
        ({"present": ["x"]}, "each of the 2 waves"),
        ({"present": ["x", "x"]}, "calls absent"),
        ({"method": "nuts"}, "Choose from"),
        ({"options": ABC()}, "Sampling"),
        ({"options": Sampling(), "method": "ep-abc"}, "ABC"),
        ({"prior": 1.0, "method": "mle"}, "no prior"),
        ({"prior": -1.0}, "not a distribution"),
        ({"prior": {"direct": (0, 1)}}, "not a coefficient"),
        ({"prior": lambda: [0, 0, 0]}, "numpyro.sample"),
        ({"prior": lambda: [0, 0, 0], "method": "abc"}, "normal prior"),
        ({"options": ABC(proposal=([0, 0, 0], -np.eye(3))), "method": "abc"}, "positive definite"),
    ],
)
def test_bad_options(waves, options, message):
    with pytest.raises(jn.JaxnetError, match=message):
        jn.meetings.fit(Model(), *waves, seed=0, **options)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"meeting": "same(x) + linked()", "direct": "same(x)"}, "No covariate .* is excluded"),
        (
            {"meeting": "kin + linked():same(x)", "mutual": "absdiff(x)"},
            r"rank condition.*linked\(\):same\(x\)",
        ),
        ({"meeting": "kin + linked() + unlinked()"}, "rank condition.*collinear"),
        ({"direct": "same(village)"}, "rank condition.*direct"),
    ],
)
def test_failures_of_identification_warn(waves, formulas, message):
    with pytest.warns(jn.JaxnetWarning, match=message):
        assert checked_task(Model(**formulas), *waves, 20, "exact").notes


def test_the_papers_specification_is_identified_and_collinearity_stops_maximum_likelihood(waves):
    model = Model(
        meeting="same(x) + linked() + unlinked():absdiff(age)", direct="same(x)", indirect="same(x)"
    )
    notes = checked_task(model, *waves, 20, "mle").notes
    assert len(set(notes) - set(waves[0].notes)) == 1  # the group of one
    with pytest.raises(jn.IdentificationError, match="collinear"):
        jn.meetings.fit(Model(direct="same(x) + absdiff(x)"), *waves, method="mle", seed=0)


def test_terms_and_sizes_that_the_model_cannot_take(waves, monkeypatch):
    with pytest.raises(jn.FormulaError, match="meeting formula"):
        Model(direct="linked()").names(waves[0])
    with pytest.raises(jn.FormulaError, match="Every undirected link is mutual"):
        Model(mutual="same(x)").names(random_network(directed=False))
    with pytest.raises(jn.DataError, match=r"2\^42 networks"):
        Model().log_likelihood(*waves, [0, 0, 0], rounds=20)
    monkeypatch.setenv("JAXNET_MEMORY_GB", "0.0001")
    with pytest.raises(jn.DataError, match="GB of memory"):
        jn.meetings.fit(Model(), *waves, seed=0)


@pytest.fixture(scope="module")
def school():
    return jn.datasets.school(6, class_size=6, rounds=25, traits=1, seed=0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Model(meeting="absdiff(position) + ego(classroom)"), r"'meeting.ego\(classroom\)' does not vary"),
        (Model(direct="ego(age + 2000)"), "far from zero"),
    ],
)
def test_terms_that_the_data_cannot_speak_to_warn(school, model, message):
    with pytest.warns(jn.JaxnetWarning, match=message):
        checked_task(model, school.before, school.after, 25, "exact")


def test_rounds_may_be_a_node_column_by_name_by_value_or_by_group(school):
    net = school.before.assign(days=lambda nodes: 30 + nodes["classroom"])
    for rounds in ("days", net.nodes["days"], net.nodes.set_index("classroom")["days"]):
        assert rounds_table(rounds, net, 1).ravel().tolist() == list(range(30, 36))
    with pytest.raises(jn.FormulaError, match="several values"):
        rounds_table(net.nodes.set_index("classroom")["position"], net, 1)


def test_a_large_group_is_refused_before_allocating():
    net = jn.read_network(
        pd.DataFrame({"source": [0], "target": [1]}), pd.DataFrame({"id": range(10**6)}), directed=True
    )
    with pytest.raises(jn.DataError, match="needs about"):
        jn.meetings.estimate_rounds(net, net)


def test_pairs_that_cannot_link_are_refused_in_any_wave():
    codes = np.array([[0, 1, 10], [0, 0, 1], [1, 0, 0]])
    plain, coded = (
        jn.Network.from_adjacency(each, directed=True, codes={10: "impossible"})
        for each in (codes.T % 10, codes)
    )
    for waves in [(plain, coded), (coded, plain)]:
        with pytest.raises(jn.DataError, match="present="):
            jn.meetings.fit(Model(), *waves, seed=0)
