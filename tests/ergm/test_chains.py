"""Both chains draw from the model: against enumeration, and against the meeting model's own long run."""

import jax
import numpy as np
import pytest

import jaxnet as jn
from jaxnet.ergm.host.chain import SparseChain
from jaxnet.ergm.host.dense import dense_chain, matrices
from jaxnet.ergm.kernels.chain import DenseState
from jaxnet.ergm.kernels.estimator import long_run_variance
from jaxnet.ergm.specification import Specification
from jaxnet.meetings import kernels as meetings
from tests.ergm.literal import Tiny, statistic
from tests.helpers import random_network

UNDIRECTED = ["same(x)", "near", "gwesp(0.5)", "triangles()", "gwdsp(0.3)", "gwdegree(0.7)", "isolates()"]
DIRECTED = [
    *(
        "same(x)",
        "near",
        "reciprocity()",
        "triangles()",
        "gwdegree(0.7, 'in')",
        "gwdegree(0.7, 'out')",
        "isolates()",
    ),
    *(
        f"{term}, type='{kind}')"
        for term in ("gwesp(0.5", "gwdsp(0.3")
        for kind in ("OTP", "ITP", "OSP", "ISP")
    ),
]
RING = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 5), (0, 2)]
ARCS = [(0, 1), (1, 0), (1, 2), (2, 3), (3, 4), (4, 2), (4, 0)]
CASES = {
    "undirected": (Tiny(RING[:4], False, impossible=[(0, 4)]), {"cap": 3}),
    "directed": (Tiny(ARCS[:4], True, impossible=[(3, 0)]), {"cap": 2}),
    "gaps": (Tiny(ARCS[:4], True, unobserved=[(3, 0), (3, 1), (3, 2), (0, 2)]), {"given_observed": True}),
    "degrees": (Tiny(RING, False, impossible=[(1, 4), (0, 3)]), {"given_degrees": True}),
    "directed degrees": (Tiny(ARCS, True, impossible=[(0, 3)]), {"given_degrees": True}),
}


def on_host(spec, coef, gaps, count=6000):
    chain = SparseChain(spec, 10**6)
    state = chain.tuned(chain.start(spec.net.present_links, np.random.default_rng(0)), coef, None, True)
    state = chain.tuned(chain.run(state, coef, None, 50, 1, gaps)[0], coef, None, False)
    return chain.run(state, coef, None, count, 2, gaps)[1].sum(axis=1)


def in_jax(spec, coef, gaps, count=3000):
    chain, links = dense_chain(spec), spec.net.present_links
    state = DenseState(matrices(spec.net, links.source, links.target), jax.random.key(0))
    return np.asarray(jax.jit(lambda state: chain.run(state, coef, None, count, 1, gaps)[1])(state)).sum(
        axis=1
    )


def assert_mean_is(records, expected):
    error = np.sqrt(long_run_variance(records) / len(records))
    assert (np.abs(records.mean(axis=0) - expected) <= 4 * error + 1e-9).all(), (
        records.mean(axis=0),
        expected,
    )


@pytest.mark.parametrize("run", [on_host, in_jax])
@pytest.mark.parametrize("case", CASES)
def test_a_chain_matches_enumeration(case, run):
    tiny, which = CASES[case]
    names = ["Intercept", *(DIRECTED if tiny.directed else UNDIRECTED)]
    coef = np.random.default_rng(1).normal(0, 0.35, len(names))
    fixed = "given_degrees" in which
    spec = Specification.of(" + ".join(names[1:]), tiny.net, "fixed" if fixed else "none", which.get("cap"))
    assert spec.columns == tuple(names)
    records = run(spec, coef, "given_observed" in which)
    # Given the degrees, a covariate is counted net of its node parts, which is a constant.
    links = tiny.net.present_links
    cell, c = spec.cells.look_up(links.source, links.target), spec.raw.shape[1]
    records[:, :c] += (spec.raw - spec.covariates)[cell].sum(axis=0) * fixed
    mean, variance = tiny.moments(names, coef, **which)
    assert_mean_is(records, mean)
    assert_mean_is((records - mean) ** 2, variance.diagonal())


@pytest.mark.parametrize("run", [on_host, in_jax])
def test_a_cycle_of_three_turns_round(run):
    tiny = Tiny([(0, 1), (1, 2), (2, 0)], True)
    records = run(Specification.of("near", tiny.net, "fixed"), np.zeros(2), False, 1000)[:, 1]
    assert 0.4 < np.mean(records > records.mean()) < 0.6


def test_a_worm_that_is_undone_leaves_the_chain_true(monkeypatch):
    monkeypatch.setattr(SparseChain, "_log", np.empty((3, 2), np.int64))
    test_a_chain_matches_enumeration("degrees", on_host)


@pytest.mark.parametrize("directed", [False, True])
def test_the_tally_stays_the_definition_while_lists_grow(directed):
    net, names = (
        random_network((30, 9), directed=directed, density=0.02),
        (DIRECTED if directed else UNDIRECTED)[2:],
    )
    chain = SparseChain(spec := Specification.of(" + ".join(names), net, "none"), 10**6)
    coef = 2.0 * (np.arange(len(spec.columns)) == 0)
    state = chain.run(
        chain.tuned(chain.start(net.present_links, np.random.default_rng(0)), coef, None, False),
        coef,
        None,
        1,
        100,
    )[0]
    drawn = net.with_links(*chain.links(state)).adjacency()
    assert drawn.sum(axis=1).max() > 24
    for members, tally in zip(net.group_members, chain.statistics(state), strict=True):
        g = drawn[np.ix_(members, members)][None]
        np.testing.assert_allclose(
            tally, [statistic(name, g, directed, members, 0)[0] for name in spec.columns]
        )


def test_the_long_run_of_meetings_is_this_model():
    tiny, model = Tiny([(0, 1), (1, 2)], True), jn.meetings.Model(direct="same(x)", mutual="1")
    indices = model.regressors(tiny.net)[0].indices(np.array([-0.4, 0.7, 0.9]))
    chance, every = (
        meetings.stationary_distribution(indices),
        np.asarray(meetings.all_networks(3, directed=True), float),
    )
    expected = np.asarray(chance) @ tiny.statistics(["Intercept", "same(x)", "reciprocity()"], every)
    spec = Specification.of("same(x) + reciprocity()", tiny.net, "none")
    assert_mean_is(on_host(spec, np.array([-0.4, 0.7, 0.9]), False), expected)
