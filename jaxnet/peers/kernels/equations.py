"""The estimating equations through the equilibrium: their variance, and full maximum likelihood."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Evaluation, maximise
from jaxnet.numerics.shocks import cdf
from jaxnet.peers.kernels.game import density, equilibrium, propagate
from jaxnet.peers.kernels.likelihood import NodeLikelihood, node_likelihood
from jaxnet.peers.kernels.sample import Parameters, Sample
from jaxnet.runtime.lapack import items_at_once
from jaxnet.runtime.precision import einsum, matmul


class Linearisation(NamedTuple):
    """An estimator to first order, with the group effects partialled out.

    The c common parameters (coefficients, then correlations) err by `bread`⁻¹ times the sum of `scores`.
    A group's effects err by the sum of its nodes' `effect_errors`, plus `effect_slope` times that error.
    """

    loglik: Float[Array, ""]
    bread: Float[Array, "c c"]
    scores: Float[Array, "n c"]
    effect_slope: Float[Array, "groups r c"]
    effect_errors: Float[Array, "n r"]


class GroupSums(NamedTuple):
    """What `GroupShifts.of` takes, with a row for each group's index of each activity."""

    cross: Float[Array, "rows c"]
    slope: Float[Array, "rows c"]
    score: Float[Array, " rows"]
    weight: Float[Array, " rows"]


class FullMaximum(NamedTuple):
    """Where full maximum likelihood stopped, and the indices of the equilibrium there."""

    parameters: Parameters
    indices: Float[Array, "n r"]
    converged: Bool[Array, ""]


@functools.partial(jax.jit, static_argnames="full")
def linearise(
    sample: Sample,
    actions: Float[Array, "n r"],
    parameters: Parameters,
    index: Float[Array, "n r"],
    *,
    full: bool,
) -> Linearisation:
    """Linearise NPL, or `full` maximum likelihood, at parameters whose equilibrium has this `index`.

    Both solve Σ_i Z_i' s_i = 0, where s_i is node i's score in its indices. The indices move with the
    parameters by D = (I - Λ̃ W f)⁻¹ [X, WΨ]. Full ML takes Z = D, and NPL takes Z = [X, WΨ]; either way the
    bread is Σ_i Z_i' H_i D_i. The last probit's own standard errors leave D out.
    """
    return linearise_by_group(sample, actions, parameters, index, None, 0, full)[0]


@functools.partial(jax.jit, static_argnames=("count", "full"))
def linearise_by_group(
    sample: Sample,
    actions: Float[Array, "n r"],
    parameters: Parameters,
    index: Float[Array, "n r"],
    compared: Int[Array, " n"] | None,
    count: int,
    full: bool,
) -> tuple[Linearisation, GroupSums | None]:
    """`linearise`, and how the equations answer a shift in the index of each of `count` groups that are `compared`."""
    r, slopes = index.shape[1], _slopes(sample, actions, parameters, index, full)
    linear, (nodes, instruments, moved) = _linearise(sample, parameters, *slopes)[0], slopes
    if compared is None:
        return linear, None
    cross = sum(
        nodes.curvature[:, k, :r, None] * instruments[:, None, k] for k in range(instruments.shape[1])
    )
    parts = cross, moved[:, :r], nodes.score[:, :r], jnp.diagonal(nodes.curvature, axis1=1, axis2=2)[:, :r]
    compared = jnp.where(sample.counted > 0, compared, count)  # padding falls outside, and is dropped
    sums = (jax.ops.segment_sum(part, compared, count) for part in parts)
    return linear, GroupSums(*(each.reshape(-1, *each.shape[2:]) for each in sums))


@jax.jit
def full_ml(
    sample: Sample, actions: Float[Array, "n r"], start: Parameters, beliefs: Float[Array, "n r"]
) -> FullMaximum:
    """Maximise the likelihood, solving for the equilibrium at each trial from `beliefs`.

    It is the exact likelihood for one or two activities, and the pairwise one for more.
    """
    first, unravel = ravel_pytree(start)

    def solve_game(parameters: Parameters) -> Float[Array, "n r"]:
        game = sample.game(parameters)
        solution = equilibrium(game, beliefs)
        return jnp.where(solution.converged, game.index(solution.value), jnp.nan)

    def evaluate(vector: Float[Array, " all"]) -> Evaluation:
        parameters = unravel(vector)
        index = solve_game(parameters)
        linear, score = _linearise(sample, parameters, *_slopes(sample, actions, parameters, index, True))
        # The step comes from the partialled system, so the information of all groups is never formed.
        common = solve_information(linear.bread, linear.scores.sum(axis=0))
        effects = sample.by_group(linear.effect_errors, len(start.effects)) + matmul(
            linear.effect_slope, common
        )
        return Evaluation(linear.loglik, score, (jnp.concatenate([common, effects.ravel()]), index))

    best = maximise(evaluate, first, solve=lambda step_and_index, _: step_and_index[0], max_steps=200)
    return FullMaximum(unravel(best.coef), best.information[1], best.converged)


def _slopes(
    sample: Sample,
    actions: Float[Array, "n r"],
    parameters: Parameters,
    index: Float[Array, "n r"],
    full: bool,
) -> tuple[NodeLikelihood, Array, Array]:
    """Each node's likelihood, its Z, and its H D."""
    partial, total = _index_slopes(sample, parameters, index, full)
    nodes = node_likelihood(index, parameters.correlation, actions, joint=full)
    moved = sum(nodes.curvature[:, :, k, None] * total[:, None, k] for k in range(total.shape[1]))
    return nodes, (total if full else partial) * sample.counted[:, None, None], jnp.asarray(moved)


def _linearise(
    sample: Sample, parameters: Parameters, nodes: NodeLikelihood, instruments: Array, moved: Array
) -> tuple[Linearisation, Float[Array, " all"]]:
    """The linearisation, and the sum of the estimating equations in all parameters."""
    n, r, groups, dtype = len(moved), sample.equation.shape[1], len(parameters.effects), moved.dtype
    common = len(parameters.coef) + len(parameters.correlation)
    scores = jnp.sum(instruments * nodes.score[:, :, None], axis=1)
    bread = einsum("nka,nkb->ab", instruments, moved)[:common, :common]
    loglik, own_scores, scores = (
        jnp.sum(nodes.loglik * sample.counted),
        scores[:, common:],
        scores[:, :common],
    )
    if sample.group is None:
        nothing = jnp.zeros((0, r, common), dtype), jnp.zeros((n, r), dtype)
        return Linearisation(loglik, bread, scores, *nothing), scores.sum(axis=0)

    def block(rows: slice, columns: slice) -> Array:
        products = instruments[:, :, rows, None] * moved[:, :, None, columns]
        return sample.by_group(jnp.asarray(sum(products[:, k] for k in range(products.shape[1]))), groups)

    above, beside = block(slice(common), slice(common, None)), block(slice(common, None), slice(None))
    settled = jnp.isinf(parameters.effects)[:, :, None] * jnp.eye(r, dtype=dtype)[None]
    inverse = jax.lax.map(jnp.linalg.inv, beside[:, :, common:] + settled, batch_size=items_at_once(r))
    slope = -matmul(inverse, beside[:, :, :common])
    errors = jnp.sum(inverse[sample.group] * own_scores[:, None], axis=2)
    partialled = scores - jnp.sum(above[sample.group] * errors[:, None], axis=2)
    linear = Linearisation(loglik, bread + einsum("gar,grb->ab", above, slope), partialled, slope, errors)
    return linear, jnp.concatenate([scores.sum(axis=0), sample.by_group(own_scores, groups).ravel()])


def _index_slopes(
    sample: Sample, parameters: Parameters, index: Float[Array, "n r"], full: bool
) -> tuple[Array, Array]:
    """The derivatives of each node's indices and correlations, with beliefs fixed and in equilibrium.

    The last axis runs over coefficients, correlations and the node's own group's r effects. No link leaves a
    group, so one column serves for an effect of every group.
    """
    (n, r), p, pairs = index.shape, len(parameters.coef), len(parameters.correlation)
    partial = sample.regressors(cdf(index, "normal"))[:, None] * sample.equation.T[None]
    if sample.group is not None:
        partial = jnp.concatenate(
            [partial, jnp.broadcast_to(jnp.eye(r, dtype=index.dtype), (n, r, r))], axis=2
        )
    game, slope = sample.game(parameters), density(index)[:, :, None]
    # A CPU gathers four columns at a time, and a remainder one by one.
    impulse = jnp.pad(partial, ((0, 0), (0, 0), (0, -partial.shape[2] % 4)))
    # Under NPL the derivative enters the variance alone, which needs fewer digits.
    total = propagate(
        lambda change: game.influence(slope * change), impulse, sample.newton, 1e-11 if full else 1e-6
    )[:, :, : partial.shape[2]]

    def with_correlations(slopes: Array) -> Array:
        slopes = jnp.concatenate(
            [slopes[:, :, :p], jnp.zeros((n, r, pairs), index.dtype), slopes[:, :, p:]], axis=2
        )
        own = jnp.eye(pairs, slopes.shape[2], p, dtype=index.dtype)
        return jnp.concatenate([slopes, jnp.broadcast_to(own, (n, *own.shape))], axis=1)

    return with_correlations(partial), with_correlations(total)
