"""A stability model as arrays: its estimators, its draws and its likelihood under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.errors import FormulaError
from jaxnet.inference.problem import Estimate, Problem, wald_p_value
from jaxnet.links.rules import fit_links
from jaxnet.network import Network
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.shocks import Shocks, cdf
from jaxnet.runtime.padding import pad
from jaxnet.runtime.precision import in_float64, matmul
from jaxnet.runtime.random import Seed
from jaxnet.stability.estimators.first_stage import first_stage_design, thresholds
from jaxnet.stability.estimators.plan import Method, StabilityPlan
from jaxnet.stability.estimators.second_stages import Average
from jaxnet.stability.estimators.variance import Variance
from jaxnet.stability.kernels import second_stage
from jaxnet.stability.kernels.beliefs import settle_beliefs
from jaxnet.stability.kernels.blocks import GroupBlocks
from jaxnet.stability.kernels.dependence import SharedEnds
from jaxnet.stability.kernels.instrumented import find_root, instrumented_errors, moment_ratio
from jaxnet.stability.kernels.second_stage import PairData
from jaxnet.statistics.catalogue import Statistics

Links = Float[ArrayLike, " pairs"]


class StabilityProblem(Problem):
    """A stability model on one set of nodes. `data` has the link of each of the ordered `pairs`, and then padding.

    `first_stage` holds that probit's regressors, and a link of a drawn network is there if its probability exceeds its
    number in `thresholds`. Both are None if no networks are drawn. The terms that are not `free` are held at zero.
    """

    pairs: Int[np.ndarray, "2 pairs"]
    sample: PairData
    blocks: GroupBlocks
    dependence: SharedEnds
    first_stage: Float[np.ndarray, "pairs k"] | None
    thresholds: Float[np.ndarray, "draws pairs"] | None
    free: tuple[bool, ...] = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    average: Average = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def estimate(
        self, data: Links, key: PRNGKeyArray | None = None, *, null: Float[ArrayLike, " p"] | None = None
    ) -> Estimate:
        """As `fit`, without its permutation test. A `key` gives other drawn networks."""
        sample, free = self._with_links(data), np.array(self.free)
        links, features, converged = self._networks(sample, key)
        if self.method == "instrumented":
            observed = self.blocks.features_of(sample.counts.links > 0)
            root = find_root(features.mean(axis=0), observed, sample)
            errors, *relevance = instrumented_errors(
                root, observed, (links, features), self.dependence, _each
            )
            coef, identified, converged = root.coef, root.found, converged & root.found
        else:
            features, sample = self._averaged(features), sample if free.all() else sample.without_statistics()
            maxima = _each(second_stage.fit_draw, features, sample, sample.start)
            errors = second_stage.likelihood_errors(features, maxima.coef, sample, self.dependence)[0]
            designs = jax.vmap(lambda each: sample.counts.observed[:, None] * sample.regressors(each))(
                features
            )
            identified = jax.vmap(is_identified)(maxima.information, designs).all()
            coef, converged = maxima.coef.mean(axis=0), converged & maxima.converged.all() & identified

        coef, vcov, df = second_stage.with_held(free, coef, errors)
        if self.dependence.clustered:
            df = jnp.minimum(df, self.dependence.sizes[0] - 1)
        distance = coef - (0 if null is None else jnp.asarray(null))
        ratio = distance / jnp.sqrt(vcov.diagonal())
        if self.method == "instrumented":
            # The narrowest interval that holds a value also holds all beyond it that are rejected less.
            robust = moment_ratio(-distance, jnp.sqrt(vcov.diagonal()), *relevance)
            ratio = jnp.where(sample.plain, ratio, jnp.minimum(robust, jnp.sqrt(relevance[0])))
        return Estimate(
            coef, vcov, wald_p_value(ratio, jnp.eye(len(coef)), df=df), converged, identified & free
        )

    def draw(self, key: PRNGKeyArray, coef: Float[ArrayLike, " p"]) -> Links:
        """Independent links, once beliefs agree with them; with no first stage, the end of an improving path.

        The links are NaN if the beliefs or the path do not settle. No estimate converges on those.
        """
        sample, coef = self._with_links(self.data), jnp.asarray(coef, float)
        observed = sample.counts.observed
        if self.first_stage is None and self.blocks.features:
            parts = sample.gains(coef, len(self.blocks.features))
            noise = jax.random.normal if sample.shocks == "normal" else jax.random.logistic
            for_shocks, for_path = jax.random.split(key)
            return self.blocks.stable_links(for_path, parts[0] + noise(for_shocks, observed.shape), parts[1:])

        def respond(beliefs: Array) -> Array:
            links = beliefs[None] > (0 if self.thresholds is None else self.thresholds)
            features = self._averaged(jax.lax.map(self.blocks.features_of, links))
            real = self.pairs[0] != self.pairs[1]
            return real * second_stage.mean_over_draws(second_stage.probability, features, coef[None], sample)

        chance, settled = settle_beliefs(respond, self._beliefs(sample)[0])
        return jnp.where(settled, observed * (self._uniform(key, 1)[0] < chance), jnp.nan)

    def log_likelihood(
        self,
        coef: Float[ArrayLike, " p"],
        data: Links | None = None,
        offset: Float[ArrayLike, "..."] | None = None,
    ) -> Float[Array, ""]:
        """That of the second stage, averaged as `average` says, with the statistics taken as given.

        `offset` adds to i's gain from a link with j: entry i of a vector, or entry (i, j) of an n x n matrix.
        """
        sample = self._with_links(self.data if data is None else data)
        shift = jnp.zeros(self.nodes) if offset is None else jnp.asarray(offset)
        if shift.shape not in ((self.nodes,), (self.nodes,) * 2):
            raise FormulaError(
                f"offset= has the shape {shift.shape}. Give one number for each of the {self.nodes:,} nodes, or a "
                "square matrix with one for each pair."
            )
        features, shift = (
            self._averaged(self._networks(sample, None)[1]),
            shift[tuple(self.pairs[: shift.ndim])],
        )
        coef = jnp.asarray(coef, float)
        return second_stage.mean_over_draws(second_stage.log_likelihood, features, coef[None], sample, shift)

    def _with_links(self, links: Links) -> PairData:
        sample = jax.tree.map(jnp.asarray, self.sample)
        return eqx.tree_at(
            lambda each: each.counts.links, sample, jnp.asarray(links, float) * sample.counts.observed
        )

    def _beliefs(self, sample: PairData) -> tuple[Float[Array, " pairs"], Bool[Array, ""]]:
        """The first stage's link probabilities, and whether it converged."""
        if self.first_stage is None:
            return sample.counts.links, jnp.array(True)
        design = jnp.asarray(self.first_stage)
        found = fit_links(design, sample.counts, sample.mirror, "directed", "normal")
        return cdf(matmul(design, found.coef), "normal") * (self.pairs[0] != self.pairs[1]), found.converged

    def _networks(self, sample: PairData, key: PRNGKeyArray | None) -> tuple[Array, Array, Array]:
        """The networks on which the statistics are taken, their features, and whether the first stage converged."""
        chance, converged = self._beliefs(sample)
        numbers: Any = 0 if self.thresholds is None else self.thresholds
        if key is not None and self.thresholds is not None:
            numbers = self._uniform(key, len(numbers))
        links = chance[None] > numbers
        return links, jax.lax.map(self.blocks.features_of, links), converged

    def _averaged(self, features: Float[Array, "draws pairs f"]) -> Array:
        return features.mean(axis=0, keepdims=True) if self.average == "regressors" else features

    def _uniform(self, key: PRNGKeyArray, count: int) -> Float[Array, "count pairs"]:
        mirror = self.sample.mirror
        return jax.random.uniform(key, (count, len(mirror)))[:, jnp.minimum(jnp.arange(len(mirror)), mirror)]


@in_float64
def prepare(
    formula: str,
    net: Network,
    *,
    first_stage: str | None,
    method: Method = "drawn",
    draws: int | None = None,
    average: Average = "coefficients",
    vcov: Variance = "dyadic",
    cluster: bool | str = False,
    shocks: Shocks = "normal",
    statistics: Statistics = (),
    seed: Seed = 0,
) -> StabilityProblem:
    """The arrays behind `fit`, whose arguments these are, for use under `jit` and `vmap`. Shocks are independent.

    Example:
        >>> data = jn.datasets.risk_sharing(20, externality=0.0, seed=0)
        >>> problem = jn.stability.prepare(data.formula, data.network, first_stage=None)
        >>> value = problem.log_likelihood(data.coef.to_numpy())
    """
    options = first_stage, method, draws, average, False, vcov, cluster, shocks, statistics, seed
    plan = StabilityPlan.of(formula, net, *options)
    spec, design, numbers = plan.spec, None, None
    sample = spec.sample(shocks)
    rows = len(sample.mirror)
    if plan.first is not None:
        design = pad(first_stage_design(plan.first.formula, spec).matrix, rows)
        drawn = thresholds(plan.keys[0], plan.first.predict()[spec.pairs], spec, plan.draws)
        numbers = pad(np.array(list(drawn)), plan.draws, rows, fill=1)
    return StabilityProblem(
        names=tuple(plan.names),
        data=sample.counts.links,
        pairs=pad(np.stack(spec.pairs), 2, rows),
        sample=sample,
        blocks=spec.blocks(),
        dependence=plan.dependence,
        first_stage=design,
        thresholds=numbers,
        free=tuple(plan.free.tolist()),
        method=method,
        average=plan.average,
        nodes=net.n_nodes,
    )


def _each(function: Callable, items: Any, *shared: Any) -> Any:
    return jax.lax.map(lambda item: function(item, *shared), items)
