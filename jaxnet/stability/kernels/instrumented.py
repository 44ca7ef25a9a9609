"""Moments that keep the observed statistics as regressors, and instrument them by their expected values.

People act on expected statistics, of which the observed ones are a measure with noise. Noise inside F would
bias any instrumented estimate, so the link probability is made linear in the statistics, around their means
over networks drawn from the first stage. The noise then drops out of the moments' mean, and an error of the
first stage enters it only at second order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnet.links.rules import PerCell, fit_links, link_odds, link_probability
from jaxnet.numerics.arrays import dot, library, needs_jax, while_loop
from jaxnet.numerics.sandwich import inverse, solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.runtime.precision import matmul
from jaxnet.stability.kernels.dependence import LinkErrors, SharedEnds, ShiftTerms
from jaxnet.stability.kernels.second_stage import Coef, Features, PairData, fit_draw

_ROOT = 1e-8  # of half the moments' squared length, in double precision


class InstrumentedMoments(NamedTuple):
    """m(θ) = Σ Z_ij (G_ij - p_ij(θ)), given the `expected` features.

    Each row has half of its link's Z in `instruments`, and in `level` half of what Z would be for an intercept.
    """

    sample: PairData
    expected: Features
    instruments: Float[Array, "pairs p"]
    level: PerCell

    @classmethod
    def at(cls, pilot: Coef, expected: Features, sample: PairData) -> "InstrumentedMoments":
        """Z is the gradient of each link's log odds, at `pilot` and the expected features."""
        design, mirror, half = sample.regressors(expected), sample.mirror, sample.counts.observed / 2
        slope = link_odds(dot(design, pilot), mirror, "bilateral", sample.shocks).slope
        side = slope[:, None] * design
        return cls(sample, expected, half[:, None] * (side + side[mirror]), half * (slope + slope[mirror]))


class MomentRoot(NamedTuple):
    """Where the search ended, and the `pilot`: the fit of the covariates alone, if there are any."""

    coef: Any
    found: Bool[Any, ""]
    moments: InstrumentedMoments
    pilot: Maximum | None


def find_root(expected: Features, observed: Features, sample: PairData) -> MomentRoot:
    """Search from no externality or, failing that, from the likelihood's peak at the expected statistics."""
    xp, plain, pilot, start = library(expected), sample.without_statistics(), None, sample.start
    if plain.feature:  # instruments built on this fit owe nothing to the network terms' estimates
        pilot = fit_links(
            plain.covariates, plain.counts, plain.mirror, "bilateral", plain.shocks, plain.start
        )
        start = xp.where(sample.plain, pilot.coef[np.cumsum(sample.plain) - 1], 0)
    moments = InstrumentedMoments.at(start, expected, sample)

    def again(_: tuple) -> tuple:
        return *_solve(_peak(expected, sample, sample.start).coef, observed, moments), xp.asarray(False)

    first = *_solve(start, observed, moments), xp.asarray(True)
    coef, found, _ = while_loop(lambda state: ~state[1] & state[2], again, first)
    return MomentRoot(coef, found, moments, pilot)


def instrumented_errors(
    root: MomentRoot,
    observed: Features,
    networks: tuple,
    dependence: SharedEnds,
    each: Callable,
) -> tuple[LinkErrors, Coef, Coef]:
    """The errors, and every coefficient's strength and endogeneity, as in `StabilityFit.instruments`.

    `networks` has the links and features of the draws, and `each(function, items, *shared)` maps over them.
    """
    xp, (coef, _, moments, _) = library(root.coef), root
    probability, gradient, rise = _linear_probability(moments, coef, observed)
    usual, residual = (
        _linear_probability(moments, coef, moments.expected)[1],
        moments.sample.counts.links - probability,
    )
    terms = ShiftTerms.of(moments.instruments, moments.level, residual, gradient, rise)
    undo = inverse(terms.bread)
    weights = 2 * dot(moments.instruments, undo.T)
    influence = weights * residual[:, None]

    # A link also moves the statistics of other pairs, which only whole drawn networks show.
    values, jacobians = each(on_network, networks, coef, moments)
    drawn, joint = dot(values, undo.T), []
    for k in np.flatnonzero(~moments.sample.plain):
        # How the coefficients follow the kth if its own moment is set aside, and the noise in that moment's slope.
        path = undo[:, k] / undo[k, k]
        noise = xp.column_stack([influence[:, k], weights[:, k] * dot(gradient - usual, path)])
        floor = _covariance(xp.column_stack([drawn[:, k], dot(dot(jacobians, path), undo[k])]))
        joint.append(dependence.variance(noise, floor)[1])
    (error, both), (_, slope) = xp.moveaxis(xp.stack(joint)[np.cumsum(~moments.sample.plain) - 1], 0, -1)
    return dependence.errors(influence, terms, _covariance(drawn)), 1 / slope, both / xp.sqrt(error * slope)


def moment_ratio(distance: Any, se: Any, strength: Any, endogeneity: Any) -> Any:
    """The size of a coefficient's own moment over its standard deviation, at a `distance` from the estimate.

    The moments are taken as linear around the estimate, so this is Fieller's test of a ratio. It tends to √strength.
    """
    return (
        abs(distance)
        / (se**2 - 2 * distance * se * endogeneity / strength**0.5 + distance**2 / strength) ** 0.5
    )


def on_network(
    network: tuple[PerCell, Features], coef: Coef, moments: InstrumentedMoments
) -> tuple[Coef, Float[Array, "p p"]]:
    """The moments, and minus their Jacobian, given a network's links and features."""
    links, features = network
    probability, gradient, _ = _linear_probability(moments, coef, features)
    return matmul(links - probability, moments.instruments), matmul(moments.instruments.T, gradient)


@needs_jax
def _linear_probability(
    moments: InstrumentedMoments, coef: Coef, features: Features
) -> tuple[Array, Array, Array]:
    """p(θ), linear in the `features` of one network, and its slopes in the coefficients and in the whole index."""
    sample = moments.sample
    design = sample.regressors(moments.expected)
    surprise = sample.regressors(features) - design

    def linear(point: Array) -> tuple[PerCell, PerCell]:
        level, change = jax.jvp(
            lambda index: link_probability(index, sample.mirror, "bilateral", sample.shocks),
            (matmul(design, point[:-1]) + point[-1],),
            (matmul(surprise, point[:-1]),),
        )
        return level + change, level + change

    slopes, value = jax.jacfwd(linear, has_aux=True)(jnp.append(coef, 0))
    return value, slopes[:, :-1], slopes[:, -1]


@needs_jax
def _solve(start: Coef, observed: Features, moments: InstrumentedMoments) -> tuple[Coef, Bool[Array, ""]]:
    """Gauss-Newton steps towards m(θ) = 0, and whether they reached it."""
    links, pairs = moments.sample.counts
    scale = matmul(moments.instruments.T, moments.instruments) * links.sum() / pairs.sum()

    def evaluate(coef: Coef) -> Evaluation:
        value, jacobian = on_network((links, observed), coef, moments)
        weighted = solve_information(scale, jnp.column_stack([value, jacobian]))
        products = matmul(jacobian.T, weighted)
        return Evaluation(-jnp.sum(value * weighted[:, 0]) / 2, products[:, 0], products[:, 1:])

    found = maximise(evaluate, start, max_steps=100)
    return found.coef, found.converged & (found.loglik > -max(_ROOT, 1e3 * jnp.finfo(start.dtype).eps))


def _covariance(draws: Float[Any, "draws k"]) -> Float[Any, "k k"]:
    centred = draws - draws.mean(axis=0, keepdims=True)
    return dot(centred.T, centred) / (len(draws) - 1)


_peak = needs_jax(fit_draw)
