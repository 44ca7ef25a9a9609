"""The bilateral likelihood on the statistics of one drawn network: steps 4 to 6 of Comola's procedure P2.

Where the shocks of a pair are correlated, `coef` ends with their correlation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxnet.inference.relabelling import PairRows, Permute, permute_nodes, split_regressor
from jaxnet.links.correlation import correlated_likelihood, correlated_probability, correlated_slopes
from jaxnet.links.effects import Outcome, average_effects
from jaxnet.links.rules import (
    LinkCounts,
    LinkOdds,
    Mirror,
    both_sides,
    link_likelihood,
    link_odds,
    link_probability,
)
from jaxnet.numerics.arrays import dot, fori_loop, library
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.numerics.shocks import Shocks, quantile
from jaxnet.runtime.precision import matmul
from jaxnet.stability.kernels.dependence import LinkErrors, SharedEnds, ShiftTerms

Features: TypeAlias = Float[Any, "pairs f"]
Coef = Float[Array, " p"]

Compare = Literal["coefficient", "effect"]
COMPARE: tuple[Compare, ...] = ("coefficient", "effect")

_GIVEN, _COVARIATES, _ALL, _SWAPPED = range(4)
_ENOUGH_FOR_A_RANK = 0.005  # standard errors from the maximum


class PairData(eqx.Module):
    """What all draws share, on ordered pairs. Regressor k is `covariates[:, k]` times feature `feature[k]`.

    Feature -1 is the constant 1. Padding has no observed pairs.
    """

    covariates: Float[Any, "pairs p"]
    counts: LinkCounts
    mirror: Mirror
    intercept: Bool[Any, " p"]
    feature: tuple[int, ...] = eqx.field(static=True)
    shocks: Shocks = eqx.field(static=True)

    @property
    def plain(self) -> Bool[np.ndarray, " p"]:
        """Marks the regressors that hold no statistic."""
        return np.array(self.feature) < 0

    @property
    def start(self) -> Coef:
        """Zeros, but for an intercept that about fits the density."""
        proposal = (self.counts.links.sum() / self.counts.observed.sum()) ** 0.5
        return quantile(proposal, self.shocks) * self.intercept

    def regressors(self, features: Any) -> Float[Any, "pairs p"]:
        """The design on one drawn network, in NumPy or JAX."""
        with_one = library(features).pad(features, ((0, 0), (0, 1)), constant_values=1)
        return self.covariates * with_one[:, np.array(self.feature)]

    def gains(self, coef: Any, features: int) -> Float[Any, "features+1 pairs"]:
        """What a link is worth apart from the statistics, and then what a unit of each feature adds."""
        owner = np.array(self.feature) == np.arange(-1, features)[:, None]
        return dot(owner * coef[None], self.covariates.T)

    def without_statistics(self) -> "PairData":
        """The plain regressors alone."""
        kept = np.flatnonzero(self.plain)
        return replace(
            self,
            covariates=self.covariates[:, kept],
            intercept=self.intercept[kept],
            feature=(-1,) * len(kept),
        )


class PairLabels(NamedTuple):
    """The nodes of each pair, each node's group, and the way back from two nodes to their row."""

    ego: Int[Array, " pairs"]
    alter: Int[Array, " pairs"]
    group: Int[Array, " n"]
    rows: PairRows


class DrawInfluence(NamedTuple):
    """How each link's residual moves the estimate from one draw. Both rows of a pair hold the same value.

    With a correlation ρ, `given_rho` takes it as known, and the coefficients move by `along_rho` for each unit
    of it. `score` and `information` are those of ρ, net of the coefficients. Without one, these three are empty.
    """

    given_rho: Float[Array, "pairs p"]
    along_rho: Float[Array, "p r"]
    score: Float[Array, "pairs r"]
    information: Float[Array, "r r"]
    shifts: ShiftTerms


def fit_draw(features: Features, sample: PairData, start: Coef) -> Maximum:
    """The bivariate probit with partial observability (Comola 2016, eq. 6), with independent shocks.

    A link does not show whose index was high, so the likelihood can have several peaks. It is climbed from
    `start`, from the fit of the covariates alone, and from the best imitation of the higher of those with ego
    and alter swapped.
    """
    design = sample.regressors(features)
    weighted = sample.counts.observed[:, None] * design
    swap = solve_information(matmul(weighted.T, design), matmul(weighted.T, design[sample.mirror]))

    def climb(stage: Array, state: tuple[Maximum, Coef]) -> tuple[Maximum, Coef]:
        best, last = state
        free = (stage != _COVARIATES) | sample.plain

        def evaluate(coef: Coef) -> Evaluation:
            value = _likelihood(design, coef, sample)
            return Evaluation(value.loglik, value.score * free, value.information * jnp.outer(free, free))

        first = jnp.select([stage == _ALL, stage == _SWAPPED], [last, matmul(swap, best.coef)], start)
        tolerance = jnp.where(stage == _COVARIATES, 1.0, 0.0).astype(design.dtype)
        found = maximise(evaluate, first, max_steps=jnp.where(stage == _GIVEN, 500, 100), tolerance=tolerance)
        higher = found.loglik > best.loglik + 1e3 * jnp.finfo(design.dtype).eps * jnp.abs(best.loglik)
        sound = found.converged & is_identified(found.information, weighted)
        keep = (stage == _GIVEN) | ((stage != _COVARIATES) & sound & higher)
        return jax.tree.map(lambda new, old: jnp.where(keep, new, old), found, best), found.coef

    origin = Maximum(start, start[0], jnp.diag(start), jnp.array(False), jnp.array(0))
    return jax.lax.fori_loop(_GIVEN, _SWAPPED + 1, climb, (origin, start))[0]


def influence(features: Features, coef: Coef, sample: PairData) -> DrawInfluence:
    """The influence of each link, at the maximum `coef`."""
    design = sample.regressors(features)
    p, (odds, slopes) = design.shape[1], _slopes(design, coef, sample)
    observed, variance = sample.counts.observed, jnp.exp(odds.log_p + odds.log_q)
    residual, level = (
        sample.counts.links - observed * jnp.exp(odds.log_p),
        odds.slope + odds.slope[sample.mirror],
    )
    half = observed / 2
    shifts = ShiftTerms.of(
        half[:, None] * slopes, half * level, residual, variance[:, None] * slopes, variance * level
    )
    score, whole = residual[:, None] * slopes, shifts.bread
    inverse = solve_information(whole[:p, :p], jnp.eye(p, dtype=whole.dtype))
    along = -matmul(inverse, whole[:p, p:])
    net_score, net_information = (each[:, p:] + matmul(each[:, :p], along) for each in (score, whole[p:]))
    return DrawInfluence(matmul(score[:, :p], inverse), along, net_score, net_information, shifts)


def mean_over_draws(
    kernel: Callable, features: Float[Any, "draws pairs f"], coef: Float[Any, "#draws p"], *shared: Any
) -> Any:
    """The mean of `kernel(features[draw], coef[draw], *shared)`. On the host it compiles one draw, and loops."""
    xp = library(features, coef)
    coef = xp.broadcast_to(coef, (len(features), coef.shape[1]))
    one = eqx.filter_jit(kernel)

    def add(draw: Any, total: Any) -> Any:
        value = one(features[draw], coef[draw], *shared)
        return jax.tree.map(lambda sum_, new: sum_ + xp.asarray(new) / len(features), total, value)

    like = eqx.filter_eval_shape(one, features[0], coef[0], *shared)
    return fori_loop(len(features), add, jax.tree.map(lambda each: xp.zeros(each.shape, each.dtype), like))


def likelihood_errors(
    features: Float[Any, "draws pairs f"],
    coef: Float[Any, "draws p"],
    sample: PairData,
    dependence: SharedEnds,
) -> tuple[LinkErrors, Float[Any, " p"]]:
    """The errors of the mean estimate given the drawn networks, and its variances if links were independent."""
    mean = mean_over_draws(influence, features, coef, sample)
    on_rho = mean.score / mean.information.diagonal()[None]
    each = library(on_rho).column_stack([mean.given_rho + dot(on_rho, mean.along_rho.T), on_rho])
    return dependence.errors(each, mean.shifts), (each**2).sum(axis=0) / 2


def with_held(free: Bool[np.ndarray, " p"], coef: Any, errors: LinkErrors) -> tuple[Any, Any, Any]:
    """The estimates, their variance and degrees of freedom, with zero and no information for what is not `free`."""
    xp, own = library(coef), np.cumsum(free) - 1
    vcov = xp.where(np.outer(free, free), errors.vcov[np.ix_(own, own)], np.diag(np.where(free, 0, np.inf)))
    return xp.where(free, coef[..., own], 0), vcov, xp.where(free, errors.df[own], xp.inf)


def log_likelihood(features: Features, coef: Coef, sample: PairData, offset: Float[Array, " pairs"]) -> Array:
    """With independent shocks, and an `offset` in the index."""
    odds = link_odds(
        matmul(sample.regressors(features), coef) + offset, sample.mirror, "bilateral", sample.shocks
    )
    return (
        jnp.sum(
            sample.counts.links * odds.log_p + (sample.counts.observed - sample.counts.links) * odds.log_q
        )
        / 2
    )


def probability(features: Features, coef: Coef, sample: PairData) -> Float[Array, " pairs"]:
    """The probability of each link."""
    p = len(sample.feature)
    index = matmul(sample.regressors(features), coef[:p])
    if len(coef) > p:
        return correlated_probability(index, index[sample.mirror], coef[p], "bilateral")
    return link_probability(index, sample.mirror, "bilateral", sample.shocks)


def effects(
    features: Features, coef: Coef, sample: PairData, on: Outcome
) -> tuple[Coef, Float[Array, "p p"]]:
    """Average marginal effects, and their Jacobian in the coefficients."""
    design, weights = sample.regressors(features), sample.counts.observed

    def at(coef: Coef) -> Coef:
        return average_effects(coef, design, weights, sample.mirror, "bilateral", sample.shocks, on)

    return at(coef), jax.jacfwd(at)(coef)


def statistic(
    design: Float[Array, "pairs p"],
    coef: Coef,
    sample: PairData,
    permute: Permute,
    compare: Compare,
) -> Coef:
    """What QAP compares: the effect on a link, or the coefficient, or its z ratio if the residual is relabelled."""
    p = design.shape[1]
    if compare == "effect":
        return average_effects(
            coef, design, sample.counts.observed, sample.mirror, "bilateral", sample.shocks, "link"
        )
    if permute == "regressor":
        return coef[:p]
    information = _likelihood(design, coef, sample).information[:p, :p]
    return coef[:p] / jnp.sqrt(jnp.diagonal(solve_information(information, jnp.eye(p, dtype=coef.dtype))))


def permuted_statistic(
    key: PRNGKeyArray,
    features: Features,
    coef: Coef,
    column: Int[Array, ""],
    sample: PairData,
    labels: PairLabels,
    permute: Permute,
    compare: Compare,
) -> Float[Array, ""]:
    """The statistic of one regressor after its nodes are relabelled at random; NaN if the refit fails.

    A correlation stays as it is.
    """
    design, order = sample.regressors(features), permute_nodes(key, labels.group)
    stays, moves = split_regressor(design, sample.counts.observed, column, permute)
    relabelled = stays + moves[labels.rows.find(order[labels.ego], order[labels.alter])]
    design, p = design.at[:, column].set(relabelled), design.shape[1]

    def likelihood(free: Coef) -> Evaluation:
        value = _likelihood(design, coef.at[:p].set(free), sample)
        return Evaluation(value.loglik, value.score[:p], value.information[:p, :p])

    maximum = maximise(likelihood, coef[:p].at[column].set(0), tolerance=_ENOUGH_FOR_A_RANK)
    found = statistic(design, coef.at[:p].set(maximum.coef), sample, permute, compare)
    return jnp.where(maximum.converged, found[column], jnp.nan)


def _likelihood(design: Float[Array, "pairs p"], coef: Coef, sample: PairData) -> Evaluation:
    p = design.shape[1]
    parts = (matmul(design, coef[:p]), design, sample.counts, sample.mirror)
    if len(coef) > p:
        return correlated_likelihood(*parts, "bilateral", coef[p])
    return link_likelihood(*parts, "bilateral", sample.shocks)


def _slopes(design: Float[Array, "pairs p"], coef: Coef, sample: PairData) -> tuple[LinkOdds, Array]:
    """Each link's odds, and the gradient of its log odds."""
    p = design.shape[1]
    index = matmul(design, coef[:p])
    if len(coef) > p:
        return correlated_slopes(index, design, sample.mirror, "bilateral", coef[p])
    odds = link_odds(index, sample.mirror, "bilateral", sample.shocks)
    return odds, both_sides(odds.slope[:, None] * design, sample.mirror, "bilateral")
