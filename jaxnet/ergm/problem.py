"""A one-wave model as arrays, for `jit`, `vmap` and accelerators."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from jaxnet.ergm.host.dense import dense_chain, matrices
from jaxnet.ergm.host.solving import chain_for, node_facts, search_for
from jaxnet.ergm.kernels.chain import DenseChain, DenseState
from jaxnet.ergm.kernels.estimator import CONVERGED, Scorer, Search, estimate
from jaxnet.ergm.kernels.scores import NodeFacts, scorer
from jaxnet.ergm.kernels.variance import variance
from jaxnet.ergm.specification import Sociability, Specification
from jaxnet.errors import FormulaError, check_count
from jaxnet.inference.clusters import Clusters
from jaxnet.inference.problem import Estimate, Problem, wald_p_value
from jaxnet.network import Network
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator, as_key
from jaxnet.statistics.catalogue import Statistics


class ErgmEstimate(Estimate):
    """An `Estimate`, with the Monte Carlo error of each coefficient as a share of its standard error."""

    monte_carlo_error: Float[Array, " p"]


class ErgmProblem(Problem):
    """A one-wave `Problem`. Its `data` are an adjacency matrix for each group, padded to the largest."""

    chain: DenseChain
    search: Search
    places: Int[np.ndarray, " p"]
    nodes: NodeFacts | None
    cluster: Int[np.ndarray, " groups"] | None
    seed: UInt32[np.ndarray, " words"]
    clusters: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)

    def estimate(
        self, data: Any, key: PRNGKeyArray | None = None, *, null: Float[ArrayLike, " p"] | None = None
    ) -> ErgmEstimate:
        """See `Problem.estimate`. Its tests are Wald's, and a statistic at its bound is not `identified`."""
        scores, observed = self._started(data, as_key(jnp.asarray(self.seed)) if key is None else key)
        found = estimate(scores, observed, jax.tree.map(jnp.asarray, self.search))
        vcov, df = variance(found, self.cluster, self.clusters, self.chain.conditional)
        coef, vcov, df = found.coef[self.places], vcov[self.places][:, self.places], df[self.places]
        p_value = wald_p_value(coef, vcov, null, jnp.minimum(df, self.clusters - 1) if self.clusters else df)
        identified = (found.free & (found.reach.bound == 0))[self.places]
        return ErgmEstimate(
            coef, vcov, p_value, found.status == CONVERGED, identified, found.error[self.places]
        )

    def draw(self, key: PRNGKeyArray, coef: Float[ArrayLike, " p"]) -> Float[Array, "groups w w"]:
        """The network after `sweeps` sweeps from the observed one, with its degrees if sociability is fixed.

        Random effects are drawn given the observed network.
        """
        scores, observed = self._started(self.data, key)
        by_column = jnp.zeros(self.chain.columns, observed.links.dtype).at[self.places].set(jnp.asarray(coef))
        state = scores.gap(scores.start(observed, 0), by_column, self.sweeps)[0]
        return scores.drawn(state).links

    def statistics(self, data: Any = None) -> Float[Array, " p"]:
        """The statistic that goes with each coefficient. Given the degrees, a covariate's is net of node effects."""
        links = jnp.asarray(self.data if data is None else data, float)
        return self.chain.statistics(DenseState(links, jax.random.key(0))).sum(axis=0)[self.places]

    def log_likelihood(self, coef: Any, data: Any = None, offset: Any = None) -> Any:
        """Refused: it holds a sum over every possible network."""
        raise FormulaError(
            "The likelihood of a one-wave model holds a sum over every possible network, which cannot be computed. Its "
            "gradient is statistics(data) less the mean of statistics(draw(key, coef))."
        )

    def _started(self, data: Any, key: PRNGKeyArray) -> tuple[Scorer, DenseState]:
        observed = DenseState(jnp.asarray(data, float), key)
        return scorer(self.chain, observed, jax.tree.map(jnp.asarray, self.nodes)), observed


@in_float64
def prepare(
    formula: str,
    net: Network,
    sociability: Sociability | Literal["auto"] = "auto",
    max_degree: int | None = None,
    *,
    cluster: bool | str = False,
    statistics: Statistics = (),
    seed: Seed = 0,
    sweeps: int = 200,
) -> ErgmProblem:
    """The `Problem` behind `fit`, whose options these are. `sweeps` is how long `draw` runs its chain.

    A step of this chain takes matrix products as wide as a group. That suits small groups, many replications at once
    and accelerators; for one network on a CPU, `fit` is far quicker.
    """
    check_count("sweeps", sweeps)
    spec, links = Specification.of(formula, net, sociability, max_degree, statistics), net.present_links
    spec.check_terms()
    clusters = Clusters.of(net, cluster)
    with chain_for(spec, False) as chain:
        search = search_for(chain, chain.start(links, as_generator(seed)))
    return ErgmProblem(
        names=spec.names,
        data=matrices(net, links.source, links.target),
        chain=dense_chain(spec),
        search=search,
        places=spec.places,
        nodes=node_facts(spec),
        cluster=clusters.of_groups(net),
        seed=np.asarray(jax.random.key_data(as_key(seed))),
        clusters=clusters.size,
        sweeps=sweeps,
    )
