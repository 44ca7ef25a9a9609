"""One chain of meetings, as an item of a batch."""

import jax
from jaxtyping import Array, PRNGKeyArray

from jaxnet.links.rules import independent_links
from jaxnet.meetings.kernels.flips import simulate_flips
from jaxnet.meetings.kernels.rounds import simulate
from jaxnet.meetings.kernels.utility import Indices, Regressors, utilities


def one_group(item: tuple, coef: Array, key: PRNGKeyArray, longest: int) -> Array:
    regressors, links, rounds, group = item
    return simulate(
        regressors.indices(coef), links, jax.random.fold_in(key, group), rounds, max_rounds=longest
    )


def one_draw(
    item: tuple, regressors: Regressors, start: Array, key: PRNGKeyArray, longest: int | None, uncertain: bool
) -> Array:
    coef, rounds, draw = item
    key = jax.random.fold_in(key, draw)
    links = (
        independent_links(start, jax.random.fold_in(key, 1), regressors.directed) if uncertain else start > 0
    )
    return run_chain(regressors.indices(coef), links, key, rounds, longest)


def one_history(
    item: tuple, regressors: Regressors, start: Array, key: PRNGKeyArray, longest: int | None
) -> tuple[Array, Array]:
    behaviour, tastes, stages, draw = item
    keys = jax.random.split(jax.random.fold_in(key, draw), len(stages) + 1)
    acting, valuing = regressors.indices(behaviour), regressors.indices(tastes)

    def stage(links: Array, step: tuple[Array, PRNGKeyArray]) -> tuple[Array, Array]:
        links = run_chain(acting, links, step[1], step[0], longest)
        return links, utilities(valuing, links).sum(axis=0)

    return jax.lax.scan(stage, independent_links(start, keys[0], regressors.directed), (stages, keys[1:]))


def run_chain(indices: Indices, links: Array, key: PRNGKeyArray, rounds: Array, longest: int | None) -> Array:
    """Round by round, given a bound on the rounds; else from flip to flip."""
    if longest is None:
        return simulate_flips(indices, links, key, rounds)
    return simulate(indices, links, key, rounds, max_rounds=longest)
