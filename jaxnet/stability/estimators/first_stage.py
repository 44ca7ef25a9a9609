"""Beliefs from an instrumented probit, and networks drawn from them: steps 1 and 2 of procedure P2."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet.formula.pair_formula import Design, PairFormula, parse_formula
from jaxnet.network.cells import combined_codes
from jaxnet.numerics.diagnosis import in_span
from jaxnet.runtime.random import Seed, as_generator
from jaxnet.stability.specification import StabilitySpecification
from jaxnet.statistics.catalogue import offered

_CIRCULAR = "it is a function of the observed network, which the first stage is there to replace. Remove it."


def first_stage_formula(first_stage: str, spec: StabilitySpecification) -> PairFormula:
    """The first stage's terms, none of which may read the network."""
    refusals = dict.fromkeys([*offered(directed=False, beliefs=False)[0], *spec.functions], _CIRCULAR)
    return parse_formula(first_stage, spec.net, model="a first stage", refusals=refusals)


def first_stage_design(first_stage: str, spec: StabilitySpecification) -> Design:
    """The first stage's regressors on the rows of the second."""
    return first_stage_formula(first_stage, spec).design(spec.net, *spec.pairs)


def excluded_instruments(first_stage: str, spec: StabilitySpecification) -> list[str]:
    """The first-stage regressors that the second stage's covariates, of either side, do not span."""
    first = first_stage_design(first_stage, spec)
    own = spec.design.matrix[:, np.array(spec.design.feature) < 0]
    spanned = in_span(first.matrix, np.column_stack([np.ones(len(own)), own, own[spec.mirror]]))
    return [name for name, included in zip(first.names, spanned, strict=True) if not included]


def draw_networks(
    seed: Seed, probability: Float[np.ndarray, " pairs"], spec: StabilitySpecification, draws: int
) -> Bool[np.ndarray, "draws pairs"]:
    """Networks with independent links. They do not depend on the nodes' ids or on the order of the tables."""
    return np.array([each < probability for each in thresholds(seed, probability, spec, draws)])


def thresholds(
    seed: Seed, probability: Float[np.ndarray, " pairs"], spec: StabilitySpecification, draws: int
) -> Iterator[Float[np.ndarray, " pairs"]]:
    """For each of those networks, the uniform number that each link's probability must exceed."""
    ego, alter = _ranks(spec, probability)[np.stack(spec.pairs)]
    rows = np.flatnonzero(ego < alter)
    rows = rows[np.lexsort((alter[rows], ego[rows]))]
    generator = as_generator(seed)
    for _ in range(draws):
        numbers = np.empty(len(probability))
        numbers[rows] = numbers[spec.mirror[rows]] = generator.random(len(rows))
        yield numbers


def _ranks(spec: StabilitySpecification, probability: np.ndarray) -> Int[np.ndarray, " n"]:
    """An order of the nodes by their data alone: short walks in the network, expected degree, attributes."""
    net, links = spec.net, spec.net.sparse_adjacency()
    degree = links.sum(axis=1)
    expected = np.bincount(spec.pairs[0], probability, net.n_nodes).round(5)
    attributes = [net.attribute(column) for column in spec.formula.node_columns]
    code = combined_codes(
        [net.group_codes, degree, links @ degree, links @ (links @ degree), expected, *attributes]
    )
    return np.argsort(np.argsort(code, kind="stable"))
