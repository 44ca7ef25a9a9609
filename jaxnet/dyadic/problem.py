"""A dyadic model as arrays, whose estimator, draws and likelihood work under `jit` and `vmap`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.dyadic.kernels.estimates import allow_between, is_positive
from jaxnet.dyadic.kernels.influence import Influence, RowClusters
from jaxnet.dyadic.kernels.leverage import Units
from jaxnet.dyadic.kernels.listed import (
    ListedInformation,
    ListedPairs,
    dispersion,
    fit_listed,
    informative_rows,
)
from jaxnet.dyadic.listed.levels import EffectLevels
from jaxnet.dyadic.listed.maximum import ListedMaximum, listed_pairs
from jaxnet.dyadic.options import DyadicOptions, Invalid, PairEffects, Variance
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.dyadic.variance.choice import PairErrors, choose_errors, compared_groups
from jaxnet.errors import DataError, FormulaError
from jaxnet.inference.problem import Estimate, Problem, wald_p_value
from jaxnet.network import Network
from jaxnet.network.periods import NetworkPanel
from jaxnet.numerics.arrays import choose
from jaxnet.numerics.diagnosis import check_rank, is_identified
from jaxnet.numerics.distributions import BINARY, DISTRIBUTIONS, Link
from jaxnet.runtime.precision import matmul

Outcome = Float[ArrayLike, " rows"]


class _Sandwich(NamedTuple):
    """One kind of error: the rows that may be correlated, its small-sample factor and its degrees of freedom."""

    clusters: RowClusters | None
    factor: float
    df: float


class DyadicProblem(Problem):
    """See `Problem`. `data` holds the link or amount of each observed pair, and an undirected pair comes once.

    Attributes:
        ego, alter: The two nodes of each of those pairs, as positions in the network's `nodes`.
    """

    ego: Int[ArrayLike, " rows"]
    alter: Int[ArrayLike, " rows"]
    _rows: ListedPairs  # the regressors are times the basis
    _basis: Float[ArrayLike, "p p"]
    _shift: Outcome  # the fitted effects
    _settled: Bool[ArrayLike, " rows"]
    _held: Bool[ArrayLike, " p"]
    _scale: Float[ArrayLike, ""]  # of a linear model's amounts
    _sandwiches: tuple[_Sandwich, ...]  # each is the fallback of the one before
    _units: Units | None
    _group: Int[ArrayLike, " rows"] | None
    _groups: int = eqx.field(static=True)
    _nodes: int = eqx.field(static=True)
    _link: Link = eqx.field(static=True)
    _directed: bool = eqx.field(static=True)
    _amounts: bool = eqx.field(static=True)
    _corrected: bool = eqx.field(static=True)
    _cautious: bool = eqx.field(static=True)
    _clustered: bool = eqx.field(static=True)

    @jax.jit
    def estimate(
        self, data: Outcome, key: PRNGKeyArray | None = None, *, null: Float[ArrayLike, " p"] | None = None
    ) -> Estimate:
        """The coefficients, with the correction and the errors that `fit` gives. It needs no `key`."""
        p, basis, rows = len(self.names), jnp.asarray(self._basis), self._informative(data)
        plain = ListedInformation.of(rows, rows.count)
        maximum = fit_listed(rows, plain, self._link)
        influence = Influence.of(rows, maximum.coef, self._link, self._corrected, self._units)
        chosen = None
        for clusters, factor, df in reversed(self._sandwiches):
            found = influence.estimates(clusters, None, self._cautious)
            own = factor * found.vcov, jnp.full(p, df, found.vcov.dtype)
            chosen = own if chosen is None else choose(is_positive(own[0]), own, chosen)
        assert chosen is not None
        coef, vcov = matmul(basis, found.corrected().value), matmul(matmul(basis, chosen[0]), basis.T)
        degrees = chosen[1]
        if self._group is not None:
            totals, intercept = (
                influence.by_group(self._group, self._groups),
                np.array(self.names) == "Intercept",
            )
            vcov, left = allow_between(
                vcov, influence.information.profile, totals, basis, intercept, self._clustered
            )
            degrees = jnp.minimum(degrees, left)
        reach, held = jnp.abs(plain.net * rows.count[None]).max(axis=1), jnp.asarray(self._held)
        # A held term has no information, and is not why the others would lack it.
        information = influence.information.profile / dispersion(rows, self._link) + jnp.diag(
            reach == 0
        ) * jnp.diag(held)
        identified = ~held & (is_identified(information, jnp.diag(2 * reach)) if p else True)
        p_value = jnp.where(held, 1, wald_p_value(coef, vcov, null, degrees))
        return Estimate(jnp.where(held, 0, coef), vcov, p_value, maximum.converged, identified)

    def draw(self, key: PRNGKeyArray, coef: Float[ArrayLike, " p"]) -> Float[Array, " rows"]:
        """Independent outcomes, with any effects as fitted. The pairs that those predict perfectly stay as they are.

        Amounts are Poisson counts, or normal with the residuals' variance: more than the estimator assumes.
        """
        index = self._index(coef) + self._shift
        if self._link in BINARY or self._amounts:
            drawn = self._scale * DISTRIBUTIONS[self._link].draw(key, index / self._scale)
        else:
            drawn = (
                jax.random.uniform(key, index.shape, jnp.float32)
                < DISTRIBUTIONS[self._link].response(index).mean
            )
        return jnp.where(self._settled, self.data, drawn)

    @jax.jit
    def log_likelihood(
        self,
        coef: Float[ArrayLike, " p"],
        data: Outcome | None = None,
        offset: Float[ArrayLike, "..."] | None = None,
    ) -> Float[Array, ""]:
        """The log likelihood: up to a constant if Poisson, and minus half the squared errors if linear.

        `offset` is an n x n matrix, a value for each row of `data`, or one for each node, which adds to the pairs that
        it sends or, if they are undirected, is in. Any effects are maximised out, and then only the first derivatives
        allow for how they move.
        """
        rows = self._informative(self.data if data is None else data)
        index = self._index(coef) + (0 if offset is None else self._on_rows(jnp.asarray(offset)))
        if rows.factors.size:
            alone = rows._replace(regressors=rows.regressors[:0], offset=index)
            alone = jax.lax.stop_gradient(alone)
            effects = fit_listed(alone, ListedInformation.of(alone, alone.count), self._link).coef
            index += rows.factors.spread(effects)
        return matmul(rows.count, DISTRIBUTIONS[self._link].log_density(index * rows.count, rows.outcome))

    def _informative(self, data: Outcome) -> ListedPairs:
        if jnp.shape(data) != jnp.shape(self.data):
            raise DataError(
                f"The data have shape {jnp.shape(data)}. Give one value for each of {len(self.data):,} pairs."
            )
        rows = self._rows._replace(outcome=jnp.asarray(data, self._rows.count.dtype))
        return rows._replace(count=rows.count * informative_rows(rows, self._link))

    def _index(self, coef: Float[ArrayLike, " p"]) -> Float[Array, " rows"]:
        own = jnp.linalg.solve(self._basis, jnp.asarray(coef, float))
        return matmul(own, self._rows.regressors) + self._rows.offset

    def _on_rows(self, offset: Array) -> Float[Array, " rows"]:
        if offset.shape == (self._nodes, self._nodes):
            return offset[self.ego, self.alter]
        if offset.shape == (self._nodes,):
            return offset[self.ego] + (0 if self._directed else offset[self.alter])
        if offset.shape not in ((), jnp.shape(self.data)):
            raise DataError(
                f"The offset has shape {offset.shape}. Give a value for each of {self._nodes:,} nodes or "
                f"{len(self.data):,} pairs, or a square matrix."
            )
        return offset


def prepare(
    formula: str,
    net: Network | NetworkPanel,
    *,
    link: Link = "probit",
    fixed_effects: bool = False,
    group_effects: bool = False,
    pair_effects: PairEffects = False,
    bias_correction: bool = True,
    vcov: Variance | None = None,
    cluster: bool | str = False,
    invalid: Invalid = "error",
) -> DyadicProblem:
    """The model of `fit`, with its options, as a `Problem` on the list of observed pairs.

    Example:
        >>> problem = jn.dyadic.prepare("same(x)", net)
        >>> found = jax.vmap(lambda key: problem.estimate(problem.draw(key, coef)))(keys)
    """
    options = DyadicOptions(
        link, fixed_effects, group_effects, pair_effects, bias_correction, vcov, cluster, invalid
    )
    specification = DyadicSpecification.of(formula, net, (), options)
    if specification.statistics:
        raise FormulaError(
            f"With {specification.statistic_names} pairs are not independent, so this model has no likelihood. Use "
            "jaxnet.ergm.prepare."
        )
    errors: PairErrors | None = choose_errors(specification, options)
    assert errors is not None
    as_listed, clustered = specification.listed is not None, errors.separate
    if vcov == "independent" and link not in BINARY and not as_listed:
        raise FormulaError('A prepared linear model has no classical errors. Give vcov="pair".')
    unit = compared_groups(specification, options, errors)
    specification = specification.on_list().well_conditioned()
    sample, p = specification.sample, len(specification.names)
    levels = EffectLevels(sample, options)
    rows, fitted = _rows_and_fit(specification, options, levels)
    sandwiches = []
    while errors is not None:
        sandwiches.append(
            _Sandwich(levels.clusters(errors.dependence), errors.factor, errors.clusters.df or np.inf)
        )
        errors = errors.fallback
    # Links of one period are corrected only for a probit's or logit's bias, as on matrices.
    corrected = bias_correction and (options.absorbs if link in BINARY else as_listed)
    return DyadicProblem(
        names=specification.names,
        data=sample.outcome,
        ego=sample.ego,
        alter=sample.alter,
        _rows=rows,
        _basis=np.eye(p) if specification.basis is None else specification.basis[:p, :p],
        _sandwiches=tuple(sandwiches),
        _units=levels.units() if corrected and link not in BINARY else None,
        _group=None if unit is None else unit[specification.net.group_codes[sample.ego]],
        _groups=0 if unit is None else int(unit.max()) + 1,
        _nodes=specification.net.n_nodes,
        _link=link,
        _directed=net.directed,
        _amounts=sample.amounts is not None,
        _corrected=corrected,
        _cautious=corrected and as_listed,
        _clustered=clustered,
        **fitted,
    )


def _rows_and_fit(
    specification: DyadicSpecification, options: DyadicOptions, levels: EffectLevels
) -> tuple[ListedPairs, dict[str, Any]]:
    """The rows, and what draws take from the observed data: effects, settled pairs and the scale of amounts."""
    p, link = len(specification.names), options.link
    if not options.absorbs and specification.amounts is None:
        check_rank((rows := listed_pairs(specification, levels)).regressors.T, specification.names)
        zero = np.zeros(())
        return rows, {"_shift": zero, "_settled": zero > 0, "_held": np.zeros(p, bool), "_scale": zero + 1}
    solved = ListedMaximum.solve(specification, options)
    rows, residual = solved.rows, solved.rows.outcome - solved.rows.fitted(solved.parameters)
    fitted = {
        "_shift": rows.factors.spread(solved.parameters[p:]),
        "_settled": rows.count == 0,
        "_held": solved.held,
        "_scale": np.asarray(residual.std() if link == "linear" else 1.0),
    }
    count = np.ones(len(rows.count)) if link in BINARY else rows.count
    return rows._replace(count=count, factors=levels.factors), fitted
