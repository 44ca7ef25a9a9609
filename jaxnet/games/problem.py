"""`prepare`: the default estimator of a link game, its draws and its likelihood, as pure functions."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.errors import DataError, FormulaError
from jaxnet.games.checks import check_offset, check_plain_fit
from jaxnet.games.estimators.choice import EstimatorChoice
from jaxnet.games.estimators.instruments import STEPS, InstrumentedGame
from jaxnet.games.first_stage.observed import FirstStage, observe
from jaxnet.games.first_stage.smoothing import Smoothing
from jaxnet.games.kernels import widening
from jaxnet.games.kernels.blocks import Adjacency, NodeBlocks, with_offset
from jaxnet.games.kernels.first_stage import Sample, first_stage
from jaxnet.games.kernels.game import Coef, Game, solve
from jaxnet.games.kernels.groups import group_effects, informative
from jaxnet.games.kernels.instruments import (
    Covariates,
    Exclusions,
    fit_plain,
    instrument_parts,
    make_instruments,
)
from jaxnet.games.kernels.moments import solve_moments
from jaxnet.games.kernels.robust import GameDependence, layers
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.specification import GameModel
from jaxnet.inference.problem import Estimate, Problem, wald_p_value
from jaxnet.links.rules import LinkCounts, Rule, link_odds, share_of_link
from jaxnet.network import Network
from jaxnet.network.data import Links
from jaxnet.numerics.arrays import on_host
from jaxnet.numerics.shocks import Shocks
from jaxnet.runtime.padding import pad
from jaxnet.runtime.precision import in_float64
from jaxnet.statistics.catalogue import Statistics


class GameProblem(Problem):
    """A link game and its network. See `prepare`.

    Attributes:
        data: The links, as groups x size x size. Each group's nodes are in the network's order, padded with zeros.
        members: The position in the network of each of those nodes, or -1.
        game: The model as arrays, for the kernels.
    """

    members: Int[Any, "groups size"]
    game: Game
    _blocks: NodeBlocks
    _unobserved: Bool[Any, "groups size size"] | None
    _sample: Sample
    _smoother: Smoother
    _dependence: GameDependence | None
    _covariates: Covariates | None  # if instruments were named
    _excluded: tuple[int, ...] = eqx.field(static=True)
    _controlled: tuple[int, ...] = eqx.field(static=True)
    _free: tuple[bool, ...] = eqx.field(static=True)
    _n_nodes: int = eqx.field(static=True)

    def estimate(
        self, data: Any, key: PRNGKeyArray | None = None, *, null: Float[ArrayLike, " p"] | None = None
    ) -> Estimate:
        """The instrumented estimate with robust errors. A network term's p-value is Anderson and Rubin's.

        If the equations have no plausible root, nothing is `identified`: the coefficients are those without network
        terms, and their variance is infinite. The network terms' p-values still hold.
        """
        null = jnp.zeros(len(self.names)) if null is None else self._vector(null, "null")
        return _estimate(self._in_jax(), self._observed(data), null)

    def draw(self, key: PRNGKeyArray, coef: Float[ArrayLike, " p"]) -> Any:
        """Links from the equilibrium that best responses reach. Group effects keep each group's observed density."""
        own, coef = self._in_jax(), self._vector(coef, "coef")
        game, blocks = own.game, own._blocks
        if game.absorbs_groups:
            index = game.index(coef, first_stage(game, own._smoother, own._sample))
            effects = group_effects(game, own._sample.counts, index, 0 * index - 1)
            game = game.shifted(effects[game.group])
        links = blocks.draw(key, game, blocks.spread(game, solve(game, coef).value))
        return own._observed(links).astype(own.data.dtype)

    def log_likelihood(
        self, coef: Float[ArrayLike, " p"], data: Any = None, offset: Float[ArrayLike, "..."] | None = None
    ) -> Float[Array, ""]:
        """Σ G log σ + (1 - G) log(1 - σ) over observed pairs, at the equilibrium σ; NaN if none is found.

        `offset` adds to the index of i's proposal to j: n numbers, one for each i, or an n x n matrix.
        """
        if self.game.absorbs_groups:
            raise FormulaError(
                "A likelihood needs the groups' effects. Prepare without them, and give them as offset=."
            )
        own, coef = self._in_jax(), self._vector(coef, "coef")
        game, links = own.game, own._observed(own.data if data is None else data)
        if offset is None:
            counts = LinkCounts(own._blocks.cell_sums(game, links), own._sample.counts.observed)
        else:
            check_offset(offset, self._n_nodes)
            ends = jnp.broadcast_arrays(own.members[:, :, None], own.members[:, None, :])
            game = with_offset(own._blocks.by_pair(game), offset, *(end.ravel() for end in ends))
            known = 1 if own._unobserved is None else ~own._unobserved.ravel()
            counts = LinkCounts(links.ravel(), game.pairs * known)
        return _log_likelihood(game, counts, coef)

    def _in_jax(self) -> "GameProblem":
        """The arrays in the caller's precision."""
        return jax.tree.map(jnp.asarray, self)

    def _vector(self, values: Any, name: str) -> Coef:
        if (vector := jnp.asarray(getattr(values, "values", values), float)).shape != (len(self.names),):
            raise FormulaError(
                f"{name} has shape {vector.shape}. Give one number for each of {list(self.names)}."
            )
        return vector

    def _observed(self, data: Any) -> Adjacency:
        if jnp.shape(data) != self.data.shape:
            raise DataError(
                f"The data have shape {jnp.shape(data)}. Give links like problem.data: {self.data.shape}."
            )
        links = jnp.asarray(data, jnp.float32)
        return links if self._unobserved is None else jnp.where(self._unobserved, 0, links)


@in_float64
def prepare(
    formula: str,
    net: Network,
    *,
    rule: Rule,
    types: Sequence[str] | None = None,
    shocks: Shocks = "normal",
    first_stage: FirstStage | None = None,
    smoothing: Smoothing | float | Literal["cv"] = 0.0,
    statistics: Statistics = (),
    cluster: bool | str = False,
    group_effects: bool = False,
    instruments: Sequence[str] | None = None,
) -> GameProblem:
    """The default estimator of `fit`, whose arguments these are, for use under `jit` and `vmap`.

    It holds each group's links as a matrix, and never rounds. What `fit` chooses from the data stays as it is for
    this network: bins, smoothing, and which terms have no instrument.

    Example:
        >>> data = jn.datasets.link_game(300, seed=0)
        >>> problem = jn.games.prepare(data.formula, data.network, rule="bilateral")
        >>> keys = jax.random.split(jax.random.key(0), 20)
        >>> found = jax.vmap(lambda key: problem.estimate(problem.draw(key, data.coef)))(keys)
    """
    model = GameModel.parse(formula, net, rule, shocks, statistics, group_effects)
    choice = EstimatorChoice.of(model, net, cluster=cluster, instruments=instruments)
    observed = observe(model, net, types, first_stage, smoothing, choice.method, solves=True, whole=True)
    game, blocks = InstrumentedGame(observed, choice), observed.layout.blocks()
    check_plain_fit(observed, game.sources.plain)
    sources, named, size = game.sources, instruments is not None, blocks.kind.shape[1]
    links, gaps = (_as_blocks(net, each, size) for each in (net.present_links, net.unobserved_links))
    problem = GameProblem(
        names=observed.layout.names,
        data=links if net.has_half_links else links > 0,
        members=np.stack([pad(each, size, fill=-1) for each in net.group_members]),
        game=observed.layout.game,
        _blocks=blocks,
        _unobserved=np.isnan(gaps) if len(net.unobserved_links.value) else None,
        _sample=observed.sample,
        _smoother=observed.smoother,
        _dependence=game.dependence if choice.vcov == "robust" else None,
        _covariates=sources.covariates if named and sources.terms else None,
        _excluded=tuple(np.flatnonzero(sources.excluded).tolist()) if named else (),
        _controlled=tuple(np.flatnonzero(sources.controlled).tolist()) if named else (),
        _free=tuple(column not in game.unidentified for column in range(len(observed.layout.names))),
        _n_nodes=net.n_nodes,
    )
    return on_host(problem)


def _as_blocks(net: Network, links: Links, size: int) -> Float[np.ndarray, "groups size size"]:
    blocks, rank = np.zeros((len(net.group_sizes), size, size)), net.group_ranks
    links = links if net.directed else links.both_ways()
    blocks[net.group_codes[links.source], rank[links.source], rank[links.target]] = links.value
    return blocks


@eqx.filter_jit
def _estimate(problem: GameProblem, links: Adjacency, null: Coef) -> Estimate:
    game, blocks, smoother, free = problem.game, problem._blocks, problem._smoother, np.array(problem._free)
    sample = blocks.sample(game, problem._sample, links)
    sample = sample._replace(counts=(counts := informative(game, sample.counts)))
    plain, exclusions, dependence = fit_plain(game, sample, smoother), None, problem._dependence
    if problem._covariates is not None:
        parts = instrument_parts(game, sample, smoother, plain, problem._covariates)
        excluded, controlled = (
            parts[np.array(each, int)] for each in (problem._excluded, problem._controlled)
        )
        exclusions = Exclusions(excluded.sum(axis=0), controlled)
    instruments = make_instruments(game, counts, plain, free, exclusions)
    if dependence is not None:
        gaps = 0 if problem._unobserved is None else problem._unobserved * blocks.spread(game, plain.sigma)
        dependence = blocks.dependence(game, dependence, links, links + gaps)

    root = solve_moments(game, counts, plain, instruments, plain.maximum.coef, -1, STEPS)
    sums = root.sums(game, counts, plain, instruments)
    variance = layers(game, sample, smoother, dependence, sums)
    vcov = variance.total()
    if game.features and sample.sums is not None:
        added = widening.coarseness_variance(game, sums, sample.sums - game.pairs[:, None] * plain.beliefs)
        vcov += added * widening.has_clear_effect(game, root.coef, vcov)
    vcov, df = widening.with_group_shifts(
        game, counts, dependence, sums, vcov, np.array(problem.names) == "Intercept"
    )
    if dependence is not None and dependence.clusters is not None:
        df = jnp.minimum(df, variance.df)
    sound = root.is_root & root.is_unique(free) & (variance.type_sd.max() < 1)
    p_value, converged = (
        jnp.where(sound & free, wald_p_value(root.coef, vcov, null, df), 1),
        plain.maximum.converged,
    )

    def test(column: Int[Array, ""]) -> tuple[Array, Array]:
        value, tangent = null[column], root.curvature[:, column] / root.curvature[column, column]
        start = jnp.where(
            sound & (value != 0), root.coef + (value - root.coef[column]) * tangent, plain.maximum.coef
        )
        found = solve_moments(game, counts, plain, instruments, start.at[column].set(value), column, STEPS)
        own = layers(game, sample, smoother, dependence, found.sums(game, counts, plain, instruments, column))
        return wald_p_value(found.step[column][None], own.variances()[None], df=own.df)[0], found.converged

    if len(tested := np.flatnonzero(game.is_network & free)):
        robust, solved = jax.lax.map(test, jnp.asarray(tested))
        p_value, converged = p_value.at[tested].set(robust), converged & solved.all()
    identified = sound & free
    vcov = jnp.where(jnp.outer(identified, identified), vcov, jnp.diag(jnp.where(identified, 0, jnp.inf)))
    return Estimate(jnp.where(sound, root.coef, plain.maximum.coef), vcov, p_value, converged, identified)


@eqx.filter_jit
def _log_likelihood(game: Game, counts: LinkCounts, coef: Coef) -> Float[Array, ""]:
    found = solve(game, coef)
    odds = link_odds(game.index(coef, game.beliefs(found.value)), game.mirror, game.rule, game.shocks)
    total = jnp.sum(counts.links * odds.log_p + (counts.observed - counts.links) * odds.log_q)
    return jnp.where(found.converged, share_of_link(game.rule) * total, jnp.nan)
