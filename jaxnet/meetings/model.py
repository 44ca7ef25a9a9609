"""The model of meetings and preferences, and what it implies at given coefficients."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxnet.errors import DataError, FormulaError
from jaxnet.formula.coefficients import Coefficients, coefficient_vector
from jaxnet.formula.text import bind
from jaxnet.meetings.data import groups
from jaxnet.meetings.data.panel import LaterWaves, line_up
from jaxnet.meetings.data.rounds import Rounds, checked_rounds, rounds_table
from jaxnet.meetings.kernels import enumeration, utility
from jaxnet.meetings.kernels.paths import Waves
from jaxnet.meetings.kernels.utility import Indices, Regressors
from jaxnet.meetings.simulation import simulate_groups
from jaxnet.meetings.specification import BLOCKS, ModelDesign, build_design
from jaxnet.network import Network
from jaxnet.network.blocks import paired_groups, with_matrices
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key

_MOST_PAIRS_IN_LIKELIHOOD, _MOST_PAIRS_IN_MATRIX = 21, 12


@dataclass(frozen=True, kw_only=True)
class Model:
    """Who meets whom, and who then wants a link (Alvarez, Pinto and Ponczek, eqs. 6 and 7).

    Each round one ordered pair of a group meets, with a chance proportional to exp(meeting index). Then i
    holds the link to j with probability logistic(d_ij + g_ji m_ij + Σ_{l≠i,j} (g_jl v_il + g_li p_jl)).
    In an undirected network an unordered pair meets and decides together, every term is the mean of its two
    orders, and there is no mutual block.

    Attributes:
        meeting: The formula of the meeting index. It has no intercept. It may use `linked()`, `unlinked()`,
            `two_paths()`, `common_friends()`, `ego_outdegree()`, `ego_indegree()`, `alter_outdegree()` and
            `alter_indegree()` (if undirected, `ego_degree()` and `alter_degree()`), and functions of them.
            These are counts, which leave out the pair's own links.
        direct: The formula of d, the worth of a link. Like those below it has an intercept, `"1"` is the
            intercept alone, and `"0"` leaves the block out. In a directed network it may use
            `ego_outdegree()`, `alter_indegree()` and functions of either.
        mutual: The formula of m, the further worth of a link that is returned.
        indirect: The formula of v, the worth to i of reaching l through a friend.
        popularity: The formula of p, the worth of being a bridge between two others. By default p is v.
        closure: The formula of c, the worth to i of each transitive triplet i → j → k with i → k, taken at the
            pair (i, k). An undirected triangle is worth the mean of c over its sides to each of its nodes.
    """

    meeting: str = "0"
    direct: str = "1"
    mutual: str = "1"
    indirect: str = "1"
    popularity: str | None = None
    closure: str = "0"

    def __post_init__(self) -> None:
        for block in BLOCKS:
            if not isinstance(text := getattr(self, block), str | None):
                raise FormulaError(f"{block}= is a {type(text).__name__}. Give the formula as a string.")
            object.__setattr__(self, block, bind(text))

    def names(self, net: Network) -> list[str]:
        """The coefficients' names, block by block, such as `meeting.linked()` and `direct.Intercept`."""
        return list(self._design(net).names)

    def regressors(self, net: Network) -> list[Regressors]:
        """The arrays that the kernels take, for each group of two or more nodes, in order of its label."""
        return self._design(net).regressors

    @in_float64
    def simulate(self, before: Network, coef: Coefficients, *, rounds: Rounds, seed: Seed) -> Network:
        """The network after each group has played its rounds.

        `rounds` is a number, a mapping by group label, a node column, or a Series by cluster whose index is
        named after the clusters' node column.
        """
        design = self._design(before)
        before.require_observed("Simulating meetings")
        vector, table = np.asarray(coefficient_vector(coef, design.names)), rounds_table(rounds, before, 1)
        ends = simulate_groups(design.regressors, groups.matrices(before), vector, table[:, 0], as_key(seed))
        return with_matrices(before, ends)

    @in_float64
    def utilities(self, net: Network, coef: Coefficients) -> pd.DataFrame:
        """Each node's utility: `direct`, `mutual`, `indirect`, `popularity`, any `closure`, and their `total`."""
        design = self._design(net)
        values = np.zeros((net.n_nodes, len(design.components)))
        for nodes, indices, links in _by_group(design, coef):
            values[nodes] = np.asarray(_utilities(indices, links))[: len(nodes)]
        return pd.DataFrame(values, net.nodes.index, design.components).assign(total=values.sum(axis=1))

    @in_float64
    def potential(self, net: Network, coef: Coefficients) -> float:
        """Q(g), summed over groups. Adding a link changes it by that link's marginal utility."""
        total = 0.0
        for _, indices, links in _by_group(self._design(net), coef):
            if indices.directed and indices.closure is not None and np.any(indices.closure):
                raise FormulaError(
                    "Closure of directed links has no potential: a link also completes other people's triplets, "
                    "which its sender ignores. Use stationary_distribution(), or leave out closure=."
                )
            mutual, indirect, popularity = map(
                np.asarray, (indices.mutual, indices.indirect, indices.popularity)
            )
            if not np.allclose([mutual, indirect, popularity], [mutual.T, indirect.T, indirect], 1e-9, 1e-12):
                raise FormulaError(
                    "These preferences have no potential. It needs symmetric mutual and indirect terms, such as "
                    "same(x) but not ego(x), and popularity equal to the indirect index."
                )
            total += float(_potential(indices, links))
        return total

    def log_likelihood(
        self, before: Network, after: LaterWaves, coef: Coefficients, *, rounds: Rounds
    ) -> float | Float[Array, ""]:
        """The exact log likelihood of `after` given `before`, by enumeration. Unobserved links are summed over.

        Groups may have up to 5 nodes, or 7 if undirected. It returns a float, computed in double precision;
        under `jax.grad` or `jax.jit` it is a function of `coef` in the caller's precision.
        """
        panel = line_up(before, after, self._design)
        design = panel.design
        table, pairs = checked_rounds(rounds, panel), groups.pair_counts(before)
        _require_few_pairs(pairs.max(), _MOST_PAIRS_IN_LIKELIHOOD, "The exact likelihood")
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(coef))
        # A gradient keeps every group's distribution after every round.
        kept = np.sum(2.0**pairs * (8 * pairs + table.sum(axis=1))) if traced else 0
        require_memory(8 * kept, "The exact likelihood's gradient", "Use fewer rounds, or fit(method='mle').")

        alike: dict[tuple, list[int]] = {}
        for group, shape in enumerate(zip(pairs, map(tuple, table.tolist()), strict=True)):
            alike.setdefault(shape, []).append(group)
        with jax.enable_x64(not traced or jnp.result_type(float) == jnp.float64):
            vector, total = coefficient_vector(coef, design.names), jnp.zeros(())
            for (_, counts), chosen in alike.items():
                regressors, waves = groups.stack([panel.stretch(group, 0, panel.periods) for group in chosen])
                total += _log_likelihood(regressors, waves, vector, counts)
            return total if traced else float(total)

    def states(self, net: Network) -> Bool[np.ndarray, "states n n"]:
        """Every network on these few nodes, in the order of `transition_matrix` and `stationary_distribution`."""
        if len(net.group_sizes) > 1:
            raise DataError("Enumeration takes one group at a time. Choose one with net.subset().")
        _require_few_pairs(net.n_pairs, _MOST_PAIRS_IN_MATRIX, "Listing all networks")
        return enumeration.all_networks(net.n_nodes, directed=net.directed)

    @in_float64
    def transition_matrix(self, net: Network, coef: Coefficients) -> Float[np.ndarray, "states states"]:
        """Π of eq. 2, from row to column, for up to 4 nodes, or 5 if undirected. The links of `net` are unused."""
        return np.asarray(_transition_matrix(self._lone_indices(net, coef)))

    @in_float64
    def stationary_distribution(self, net: Network, coef: Coefficients) -> Float[np.ndarray, " states"]:
        """The long-run chance of each network in `states(net)`."""
        return np.asarray(_stationary_distribution(self._lone_indices(net, coef)))

    def _design(self, net: Network, like: ModelDesign | None = None) -> ModelDesign:
        return build_design(dataclasses.asdict(self), net, like)

    def _lone_indices(self, net: Network, coef: Coefficients) -> Indices:
        self.states(net)
        design = self._design(net)
        return _indices(design.regressors[0], coefficient_vector(coef, design.names))


def _by_group(design: ModelDesign, coef: Coefficients) -> Iterator[tuple[np.ndarray, Indices, np.ndarray]]:
    """Each group's node positions, with its indices and links, padded."""
    design.net.require_observed("Utility")
    vector = coefficient_vector(coef, design.names)
    members, matrices = paired_groups(design.net), groups.matrices(design.net)
    for size, chosen in groups.size_classes([len(nodes) for nodes in members]):
        for group in chosen:
            regressors, links = groups.pad_nodes((design.regressors[group], matrices[group]), size)
            yield members[group], _indices(regressors, vector), links


_indices = jax.jit(Regressors.indices)
_utilities, _potential = jax.jit(utility.utilities), jax.jit(utility.potential)
_transition_matrix = jax.jit(enumeration.transition_matrix)
_stationary_distribution = jax.jit(enumeration.stationary_distribution)


@eqx.filter_jit
def _log_likelihood(regressors: Regressors, waves: Waves, coef: Array, rounds: tuple[int, ...]) -> Array:
    def one_group(arrays: tuple[Regressors, Waves]) -> Array:
        return enumeration.log_likelihood(arrays[0].indices(coef), arrays[1], rounds)

    return jax.lax.map(one_group, (regressors, waves)).sum()


def _require_few_pairs(pairs: int, most: int, task: str) -> None:
    if pairs > most:
        raise DataError(
            f"{task} would go through 2^{pairs} networks, and the limit is 2^{most}. For larger groups use "
            "simulate(), or fit(), which samples paths instead."
        )
