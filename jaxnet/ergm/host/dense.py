"""A model as the JAX kernel's matrices, and that kernel behind the face of a chain on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxnet.ergm.kernels.chain import Coef, DenseChain, DenseState, Effects
from jaxnet.ergm.specification import Specification
from jaxnet.network import Network
from jaxnet.network.data import Links
from jaxnet.network.pairs import Positions
from jaxnet.numerics.arrays import on_host
from jaxnet.runtime.limits import require_memory


def matrices(
    net: Network, ego: Positions, alter: Positions, values: Any = 1.0, fill: Any = 0.0
) -> np.ndarray:
    """Values of some pairs in a matrix for each group, both ways if links are undirected."""
    width, group, rank = net.group_sizes.max(), net.group_codes[ego], net.group_ranks
    found = np.full((len(net.group_sizes), width, width, *np.shape(values)[1:]), fill)
    found[group, rank[ego], rank[alter]] = values
    if not net.directed:
        found[group, rank[alter], rank[ego]] = values
    return found


def dense_chain(spec: Specification) -> DenseChain:
    """The kernel for this model."""
    net, width = spec.net, int(spec.net.group_sizes.max())
    needed = 8.0 * len(net.group_sizes) * width**2 * (16 + 2 * len(spec.columns))
    require_memory(
        needed, "The chain in JAX", "Use jaxnet.ergm.fit with built-in terms, which holds only the links."
    )
    pairs, cannot = net.all_pairs(), net.impossible_links
    cell, members = spec.cells.look_up(*pairs), np.full((len(net.group_sizes), width), net.n_nodes)
    members[net.group_codes, net.group_ranks] = np.arange(net.n_nodes)
    return DenseChain(
        matrices(net, *pairs, spec.covariates[cell]),
        matrices(net, *pairs, spec.offset[cell], -np.inf)
        + matrices(net, cannot.source, cannot.target, -np.inf),
        matrices(net, *spec.gaps, True, False),
        members,
        spec.tables,
        spec.own,
        n=net.n_nodes,
        columns=len(spec.columns),
        directed=net.directed,
        conditional=spec.sociability == "fixed",
        has_gaps=len(spec.gaps[0]) > 0,
        cap=net.n_nodes if spec.sociability == "fixed" else int(spec.cap or net.n_nodes),
        steps=width + int(np.bincount(net.group_codes[net.present_links.source], minlength=1).max()),
    )


@dataclass(eq=False)
class HeldState:
    """The kernel's state, wrapped so that the estimator loops on the host."""

    dense: DenseState
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class HostedChain:
    """What `SparseChain` offers, by the JAX kernel. That alone can run a user's own statistics."""

    spec: Specification
    most_links: int
    tick: Callable[[int], Any]

    @property
    def has_gaps(self) -> bool:
        """Whether some links are unobserved."""
        return self._kernel.has_gaps

    def start(self, links: Links, rng: np.random.Generator) -> HeldState:
        """At these links."""
        return self._held(jax.device_put(matrices(self.spec.net, links.source, links.target)), rng)

    def run(
        self, state: HeldState, coef: Coef, effects: Effects | None, count: int, thin: Any, gaps: bool = False
    ) -> tuple[HeldState, Float[np.ndarray, "count groups k"]]:
        """See `Chain.run`."""
        records = []
        for _ in range(count):
            state.dense, record = _run(self._kernel, state.dense, coef, effects, 1, np.asarray(thin), gaps)
            records.append(on_host(record))
            self.tick(int(thin))
        return state, np.concatenate(records)

    def statistics(self, state: HeldState) -> Float[np.ndarray, "groups k"]:
        """See `Chain.statistics`."""
        return on_host(_statistics(self._kernel, state.dense))

    def degrees(self, state: HeldState) -> Effects:
        """See `Chain.degrees`."""
        net, links = self.spec.net, np.asarray(state.dense.links)
        return np.stack(
            [links.sum(axis=axis)[net.group_codes, net.group_ranks] for axis in (2, 1)[: 1 + net.directed]]
        )

    def fork(self, state: HeldState, stream: Any) -> HeldState:
        """See `Chain.fork`."""
        return self._held(state.dense.links, state.rng.spawn(1)[0])

    def normal(self, state: HeldState, shape: tuple[int, ...]) -> tuple[HeldState, np.ndarray]:
        """See `Chain.normal`."""
        return state, state.rng.standard_normal(shape)

    def tuned(self, state: HeldState, coef: Coef, effects: Effects | None, adapt: bool) -> HeldState:
        """See `DenseChain.tuned`."""
        return state

    def links(self, state: HeldState) -> tuple[Positions, Positions]:
        """The present links, each once."""
        links = np.asarray(state.dense.links)
        group, *ends = np.nonzero(links if self.spec.net.directed else np.triu(links))
        ego, alter = (np.asarray(self._kernel.members)[group, end] for end in ends)
        return ego, alter

    def changes(self, state: HeldState, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs k"]:
        """What each pair's link adds to each statistic, given the rest of the network."""
        net = self.spec.net
        return on_host(
            _changes(self._kernel, state.dense, net.group_codes[ego], *net.group_ranks[[ego, alter]])
        )

    @cached_property
    def _kernel(self) -> DenseChain:
        return jax.device_put(dense_chain(self.spec))

    def _held(self, links: Any, rng: np.random.Generator) -> HeldState:
        return HeldState(DenseState(links, jax.random.key(rng.integers(2**31))), rng)


_run: Callable = eqx.filter_jit(DenseChain.run)
_statistics: Callable = eqx.filter_jit(DenseChain.statistics)
_changes: Callable = eqx.filter_jit(DenseChain.changes)
