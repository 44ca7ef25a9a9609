"""Both models as arrays, with the three functions that work under `jit` and `vmap`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.errors import FormulaError
from jaxnet.inference.problem import Estimate, Problem, wald_p_value
from jaxnet.numerics.arrays import library
from jaxnet.peers.kernels import two_stage
from jaxnet.peers.kernels.dependence import Dependence
from jaxnet.peers.kernels.equations import GroupSums, Linearisation, full_ml, linearise_by_group
from jaxnet.peers.kernels.game import Game, correlation_matrix, draw_actions, equilibrium, linear_equilibrium
from jaxnet.peers.kernels.likelihood import activity_pairs, fit_correlation, node_likelihood
from jaxnet.peers.kernels.npl import npl, settled_effects
from jaxnet.peers.kernels.sample import Parameters, Sample
from jaxnet.peers.kernels.structure import Structure
from jaxnet.peers.kernels.variance import TwoSteps, two_steps
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import matmul


class BinaryProblem(Problem):
    """A game of binary activities, from `prepare_binary`. Its `data` are n x r actions, NaN where they are missing.

    Attributes:
        sample: The regressors, padded.
        effects: The group effects at which `draw` and `log_likelihood` work: those fitted to the observed actions.
        structure: The link to the reduced form, if an equation holds an intention.
        dependence: The clusters of the standard errors.
        compared: Each node's group or cluster, if the errors allow for terms that compare `units` of those.
        intercepts: Marks them in the reduced form, and among the structural coefficients.
        full: Whether to go on from NPL to full maximum likelihood.
    """

    sample: Sample
    effects: Float[Any, "groups r"]
    structure: Structure | None
    dependence: Dependence
    compared: Int[Any, " n"] | None
    intercepts: tuple[Bool[Any, " c"], Bool[Any, " s"]]
    units: int = eqx.field(static=True)
    full: bool = eqx.field(static=True)

    @eqx.filter_jit
    def estimate(
        self,
        data: Float[ArrayLike, "n r"],
        key: PRNGKeyArray | None = None,
        *,
        null: Float[ArrayLike, " p"] | None = None,
    ) -> Estimate:
        """NPL or full maximum likelihood, and then Amemiya's GLS. Where `binary` would try damping, this gives up."""
        sample, actions = self.sample, _padded(data, self.data.shape, self.sample, "data")
        pseudo = npl(sample, actions, settled_effects(sample, actions, len(self.effects)))
        index, converged = pseudo.indices, pseudo.converged
        pairs = [
            fit_correlation(index[:, pair], actions[:, pair], sample.counted)
            for pair in activity_pairs(actions.shape[1])
        ]
        interior = jnp.array([each.converged for each in pairs], bool)
        correlation = jnp.where(interior, jnp.array([each.coef[0] for each in pairs], index.dtype), 0)
        parameters = Parameters(pseudo.coef, correlation, pseudo.effects)
        if self.full:
            parameters, index, converged = full_ml(sample, actions, parameters, ndtr(index))
        steps = self.infer(parameters, interior, *self.linearised(actions, parameters, index, self.full))
        coef, vcov, df = steps.structural
        identified = jnp.concatenate([pseudo.identified(sample).repeat(len(coef) - len(pairs)), interior])
        p_value = wald_p_value(coef, vcov, null, jnp.minimum(df, self.dependence.count - 1))
        converged &= jnp.isfinite(vcov).all()
        return Estimate(coef, vcov, jnp.where(identified, p_value, 1), converged, identified)

    @eqx.filter_jit
    def draw(self, key: PRNGKeyArray, coef: Float[ArrayLike, " p"]) -> Float[Array, "n r"]:
        """Actions in equilibrium, or NaN if best responses reach none. Those that were missing stay so."""
        index, correlation = self._equilibrium(coef, None)
        index = index[: len(self.data)]
        actions = draw_actions(key, index, correlation_matrix(correlation, index.shape[1]))
        return jnp.where(jnp.isnan(self.data + index), jnp.nan, actions.astype(index.dtype))

    @eqx.filter_jit
    def log_likelihood(
        self, coef: Float[ArrayLike, " p"], data: Any = None, offset: Float[ArrayLike, "n *r"] | None = None
    ) -> Float[Array, ""]:
        """Exact for one or two activities, and pairwise for more. `offset` adds to the reduced form's indices."""
        actions = _padded(self.data if data is None else data, self.data.shape, self.sample, "data")
        nodes = node_likelihood(*self._equilibrium(coef, offset), actions, joint=True)
        return jnp.sum(nodes.loglik * self.sample.counted)

    def linearised(
        self, actions: Any, parameters: Parameters, index: Any, full: bool
    ) -> tuple[Linearisation, GroupSums | None]:
        """The estimating equations to first order, at parameters whose equilibrium has this `index`."""
        return linearise_by_group(self.sample, actions, parameters, index, self.compared, self.units, full)

    def infer(
        self,
        parameters: Parameters,
        interior: Bool[Any, " pairs"],
        linear: Linearisation,
        sums: GroupSums | None,
    ) -> TwoSteps:
        """The coefficients with their errors, in NumPy or JAX. Correlations that are not `interior` are left out."""
        xp = library(linear.bread)
        estimate = xp.concatenate([parameters.coef, parameters.correlation])
        kept = xp.concatenate([xp.ones(len(parameters.coef), bool), interior])
        return two_steps(estimate, kept, linear, sums, self.dependence, self.structure, self.intercepts)

    def _equilibrium(self, coef: Any, offset: Any) -> tuple[Float[Array, "n r"], Float[Array, " pairs"]]:
        coef = _vector(coef, self.names)
        reduced = coef if self.structure is None else self.structure.reduced(coef)
        slopes, correlation = jnp.split(reduced, [self.sample.columns.shape[1]])
        game = self.sample.game(Parameters(slopes, correlation, self.effects))
        if offset is not None:
            game = game.shifted(_padded(offset, self.data.shape, self.sample, "offset"))
        solution = equilibrium(game)
        return game.index(solution.value) + jnp.where(solution.converged, 0, jnp.nan), correlation


class LinearProblem(Problem):
    """A linear-in-means model, from `prepare_linear`. Its `data` are the n outcomes.

    Attributes:
        sample: The regressors, and after them any controls, padded.
        held: The part of the index that `names` leave out: group effects and controls, as fitted to the observed data.
        spread: The standard deviation of the shocks that `draw` gives, likewise.
        bases: Orthonormal bases of the exogenous regressors, and of the instruments net of those.
        tested: The same, with any `peers(1)` or `degree()` that the formula lacks among the regressors.
        dependence: Whose shocks the standard errors allow to be correlated.
        intercept: Marks it, and the controls.
        reach: The feedback among peers that a coefficient of 1 gives, for each term in the peers' outcome.
        place: Each node's separate network, and its rank in that.
    """

    sample: Sample
    held: Float[Any, " n"]
    spread: Float[Any, ""]
    bases: tuple[Float[Any, "n q"], Float[Any, "n k"]]
    tested: tuple[Float[Any, "n r"], Float[Any, "n j"]]
    dependence: Dependence
    intercept: Bool[Any, " p"]
    reach: Float[Any, " e"]
    place: tuple[Int[Any, " n"], Int[Any, " n"]]
    blocks: tuple[int, int] = eqx.field(static=True)  # the separate networks, and the size of the largest
    endogenous: tuple[int, ...] = eqx.field(static=True)
    factor: float = eqx.field(static=True)

    @eqx.filter_jit
    def estimate(
        self,
        data: Float[ArrayLike, " n"],
        key: PRNGKeyArray | None = None,
        *,
        null: Float[ArrayLike, " p"] | None = None,
    ) -> Estimate:
        """Two-stage least squares. A peer effect whose instruments are not strong is tested by its own moment."""
        n, p, places = len(self.data), len(self.names), np.array(self.endogenous, int)
        outcome = _padded(data, (n, 1), self.sample, "data")
        both = self._within(jnp.concatenate([self.sample.regressors(outcome), outcome], axis=1)[:n])
        x, y = both[:, :-1], both[:, -1]
        unexplained = two_stage.net_of(self.bases[1], two_stage.net_of(self.bases[0], x[:, places]))
        weights = two_stage.influence(x.at[:, places].add(-unexplained))
        coef = matmul(y, weights)
        residual = y - matmul(x, coef)
        vcov, df = (
            self.factor * self.dependence.variance(weights * residual[:, None]),
            jnp.full_like(coef, jnp.inf),
        )
        if self.dependence.cluster is not None and self.sample.group is None:
            vcov, df = two_stage.allow_for_clusters(
                vcov, self.dependence, weights, x, residual, self.intercept
            )
        df = jnp.minimum(df[:p], np.floor(self.dependence.count) - 1)
        gap = (0 if null is None else _vector(null, self.names)) - coef[:p]
        se = jnp.sqrt(vcov.diagonal()[:p])
        size = gap / se
        for j, k in enumerate(self.endogenous):
            own, strength = self._own_test(coef, x[:, places], residual, j, gap[k], se[k])
            size = size.at[k].set(jnp.where(strength < two_stage.STRONG_F, own, size[k]))
        identified = jnp.isfinite(se) & (se > 0)
        p_value = jnp.where(identified, wald_p_value(size, jnp.eye(p, dtype=size.dtype), None, df), 1)
        return Estimate(coef[:p], vcov[:p, :p], p_value, jnp.isfinite(coef).all(), identified)

    @eqx.filter_jit
    def draw(self, key: PRNGKeyArray, coef: Float[ArrayLike, " p"]) -> Float[Array, " n"]:
        """Outcomes in equilibrium, with independent normal shocks. NaN if the equilibrium is not stable."""
        shocks = self.spread * jax.random.normal(key, self.held.shape, self.held.dtype)
        return linear_equilibrium(self._game(coef, shocks))[: len(self.data), 0]

    @eqx.filter_jit
    def log_likelihood(
        self, coef: Float[ArrayLike, " p"], data: Any = None, offset: Float[ArrayLike, " n"] | None = None
    ) -> Float[Array, ""]:
        """For independent normal shocks, with their variance at its best value.

        It is log |I - γW| - n (log 2πσ² + 1) / 2, and holds each separate network as a dense matrix.
        """
        n, (count, width), (block, rank) = len(self.data), self.blocks, self.place
        remedy = "Read the network with group=, if it has separate parts."
        require_memory(32.0 * count * width**2, "The likelihood's determinant", remedy)
        game = self._game(coef, 0 * self.held if offset is None else offset)
        outcome = _padded(self.data if data is None else data, (n, 1), self.sample, "data")
        shocks = (outcome - game.base - game.influence(outcome))[:n]
        marks = _padded(jax.nn.one_hot(rank, width, dtype=shocks.dtype), (n, width), self.sample, "")
        feedback = (
            jnp.zeros((count, width, width), shocks.dtype)
            .at[block, rank]
            .set(game.influence(marks[:, None])[:n, 0])
        )
        volume = jnp.linalg.slogdet(jnp.eye(width, dtype=shocks.dtype)[None] - feedback)[1].sum()
        return volume - n * (jnp.log(2 * jnp.pi * jnp.mean(shocks**2)) + 1) / 2

    def _game(self, coef: Any, offset: Any) -> Game:
        """Without group effects and controls as such, which `held` stands for."""
        coef = jnp.pad(_vector(coef, self.names), (0, len(self.intercept) - len(self.names)))
        game = self.sample.game(Parameters(coef, coef[:0], jnp.zeros((self.blocks[0], 1), coef.dtype)))
        shape = len(self.data), 1
        return game.shifted(
            _padded(self.held, shape, self.sample, "") + _padded(offset, shape, self.sample, "offset")
        )

    def _within(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        if self.sample.group is None:
            return values
        block, count = self.place[0], self.blocks[0]
        totals, sizes = (
            jax.ops.segment_sum(each, block, count) for each in (values, jnp.ones_like(values[:, :1]))
        )
        return values - (totals / sizes)[block]

    def _own_test(
        self, coef: Array, target: Array, residual: Array, j: int, gap: Array, se: Array
    ) -> tuple[Array, Array]:
        """The statistic of the narrowest interval that holds the estimate plus `gap`, and the instruments' strength."""
        (included, excluded), n, places = self.tested, len(residual), np.array(self.endogenous)
        if excluded.shape[1] < len(places):
            return jnp.zeros_like(gap), jnp.zeros_like(gap)
        echoed = None
        if self.dependence.independent:
            bound = jnp.maximum(jnp.sum(jnp.abs(coef[places]) * self.reach), two_stage.STRONGEST_ECHO)
            feedback = matmul(self.sample.columns[:, places], coef[places]) * two_stage.STRONGEST_ECHO / bound
            weights = self.sample.columns[:, [places[j]]] * _padded(excluded, excluded.shape, self.sample, "")
            back = jax.linear_transpose(self.sample.means, weights)
            echoed = two_stage.echo(lambda values: back(values)[0], feedback, weights)[:n]
        residual, target = (two_stage.net_of(included, each) for each in (residual, target))
        moment = two_stage.OwnMoment.of(self.dependence, excluded, residual, target, j, echoed)
        changes = jnp.concatenate(
            [jnp.stack([0 * gap, gap]), se * jnp.asarray(two_stage.fan(_POINTS), se.dtype)]
        )
        sizes = moment.statistic(changes, self.dependence.count, self.factor)
        beyond = jnp.min(jnp.where((changes - gap) * gap >= 0, sizes, jnp.inf))
        return jnp.sqrt(jnp.maximum(beyond**2 - sizes[0] ** 2, 0)), moment.strength


_POINTS = 41  # at which the test is followed beyond the value tested


def _vector(coef: Any, names: tuple[str, ...]) -> Float[Array, " p"]:
    if jnp.shape(coef := jnp.asarray(coef, float)) != (len(names),):
        raise FormulaError(f"The model has {len(names)} coefficients. Give a vector in the order of `names`.")
    return coef


def _padded(values: Any, shape: tuple[int, ...], sample: Sample, role: str) -> Float[Array, "rows k"]:
    """Values by node as the kernels take them. A single column may come as a vector."""
    values = jnp.asarray(values, float)
    if (values := values[:, None] if values.ndim == 1 else values).shape != shape:
        raise FormulaError(
            f"{role}= has the shape {values.shape}, and needs {shape}: a row for each node, and a column "
            "for each outcome."
        )
    return jnp.pad(values, ((0, len(sample.counted) - shape[0]), (0, 0)))
