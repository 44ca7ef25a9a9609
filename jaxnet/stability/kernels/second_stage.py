"""The bilateral likelihood on the statistics of one drawn network: steps 4 to 6 of Comola's procedure P2."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxnet.inference.relabelling import PairRows, Permute, permute_nodes, split_regressor
from jaxnet.links.effects import Outcome, average_effects
from jaxnet.links.rules import (
    LinkCounts,
    Mirror,
    both_sides,
    fit_links,
    link_likelihood,
    link_odds,
    link_probability,
)
from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.numerics.shocks import Shocks
from jaxnet.runtime.precision import matmul

Features = Float[Array, "pairs f"]
Coef = Float[Array, " p"]

_ENOUGH_FOR_A_RANK = 0.005  # standard errors from the maximum


class PairData(NamedTuple):
    """What all draws share, on ordered pairs. Regressor k is `covariates[:, k]` times feature `feature[k]`.

    Feature -1 is the constant 1. Padding has no observed pairs.
    """

    covariates: Float[Array, "pairs p"]
    feature: Int[Array, " p"]
    counts: LinkCounts
    mirror: Mirror

    def regressors(self, features: Features) -> Float[Array, "pairs p"]:
        """The design on one drawn network."""
        return self.covariates * jnp.pad(features, ((0, 0), (0, 1)), constant_values=1)[:, self.feature]


class Labels(NamedTuple):
    """The nodes of each pair, each node's group, and the way back from two nodes to their row."""

    ego: Int[Array, " pairs"]
    alter: Int[Array, " pairs"]
    group: Int[Array, " n"]
    rows: PairRows


def fit_draw(features: Features, sample: PairData, start: Coef, shocks: Shocks) -> Maximum:
    """The bivariate probit with partial observability (Comola 2016, eq. 6), with independent shocks."""
    return fit_links(sample.regressors(features), sample.counts, sample.mirror, "bilateral", shocks, start)


def influence(
    features: Features, maximum: Maximum, sample: PairData, shocks: Shocks
) -> Float[Array, "pairs p"]:
    """How each link's residual moves the estimate. Both rows of a pair hold the same value."""
    design = sample.regressors(features)
    odds = link_odds(matmul(design, maximum.coef), sample.mirror, "bilateral", shocks)
    residual = sample.counts.links - sample.counts.observed * jnp.exp(odds.log_p)
    score = residual[:, None] * both_sides(odds.slope[:, None] * design, sample.mirror, "bilateral")
    return solve_information(maximum.information, score.T).T


def probability(features: Features, coef: Coef, sample: PairData, shocks: Shocks) -> Float[Array, " pairs"]:
    """The probability of each link."""
    return link_probability(matmul(sample.regressors(features), coef), sample.mirror, "bilateral", shocks)


def effects(
    features: Features, coef: Coef, sample: PairData, shocks: Shocks, on: Outcome
) -> tuple[Coef, Float[Array, "p p"]]:
    """Average marginal effects, and their Jacobian in the coefficients."""
    design, weights = sample.regressors(features), sample.counts.observed

    def at(coef: Coef) -> Coef:
        return average_effects(coef, design, weights, sample.mirror, "bilateral", shocks, on)

    return at(coef), jax.jacfwd(at)(coef)


def statistic(maximum: Maximum, permute: Permute) -> Coef:
    """What QAP compares: the coefficient, as in the paper, or its z ratio if the residual is relabelled."""
    if permute == "regressor":
        return maximum.coef
    identity = jnp.eye(len(maximum.coef), dtype=maximum.coef.dtype)
    return maximum.coef / jnp.sqrt(jnp.diagonal(solve_information(maximum.information, identity)))


def permuted_statistic(
    key: PRNGKeyArray,
    features: Features,
    coef: Coef,
    column: Int[Array, ""],
    sample: PairData,
    labels: Labels,
    shocks: Shocks,
    permute: Permute,
) -> Float[Array, ""]:
    """The statistic of one regressor after its nodes are relabelled at random; NaN if the refit fails."""
    design, order = sample.regressors(features), permute_nodes(key, labels.group)
    stays, moves = split_regressor(design, sample.counts.observed, column, permute)
    relabelled = stays + moves[labels.rows.find(order[labels.ego], order[labels.alter])]
    design, start = design.at[:, column].set(relabelled), coef.at[column].set(0)

    def likelihood(coef: Coef) -> Evaluation:
        return link_likelihood(
            matmul(design, coef), design, sample.counts, sample.mirror, "bilateral", shocks
        )

    maximum = maximise(likelihood, start, tolerance=_ENOUGH_FOR_A_RANK)
    return jnp.where(maximum.converged, statistic(maximum, permute)[column], jnp.nan)
