"""Draw networks from a one-wave model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxnet.ergm.host.solving import HostChain, Solved, chain_for, degenerate, solve
from jaxnet.ergm.specification import Specification
from jaxnet.errors import DataError, check_count
from jaxnet.formula.coefficients import Coefficients, coefficient_vector
from jaxnet.network import Network
from jaxnet.network.io.tables import Table
from jaxnet.network.network import as_network
from jaxnet.runtime.limits import memory_budget
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator
from jaxnet.statistics.catalogue import Statistics

_LEAST_BURN_IN, _MEMORIES = 200, 30  # sweeps, and times the chain's memory
_BYTES_PER_LINK = 400


@in_float64
def simulate(
    formula: str,
    net: Network | Table,
    coef: Coefficients,
    *,
    effects: Float[ArrayLike, "*sides n"] | None = None,
    keep_degrees: bool = False,
    max_degree: int | None = None,
    sweeps: int = 2000,
    statistics: Statistics = (),
    seed: Seed,
    progress: bool | None = None,
) -> Network:
    """Draw a network with probability proportional to exp(Σ_links x_ij'β + θ't(g) + Σ_i A_i d_i).

    Args:
        formula, max_degree, statistics: As in `fit`.
        net: The nodes and covariates. The chain starts at its links. A table of nodes makes an undirected network.
        coef: By name, or in the formula's order.
        effects: Each node's sociability A, in the order of `net.nodes`; or two rows, as sender and as receiver.
        keep_degrees: Draw among the networks with the degrees of `net`. There is then no intercept.
        sweeps: How long the chain runs. A sweep offers each link about one move. Strong closure needs more.
    """
    check_count("sweeps", sweeps)
    net = as_network(net, directed=False)
    spec = Specification.of(formula, net, "fixed" if keep_degrees else "none", max_degree, statistics)
    shape = (1 + net.directed, net.n_nodes)
    if effects is not None and (
        np.shape(effects) not in (shape, shape[1:]) or not np.isfinite(effects).all()
    ):
        raise DataError(
            f"effects= has shape {np.shape(effects)}, or gaps. Give a number for each of {net.n_nodes:,} nodes."
        )
    given = None if effects is None else np.array(np.broadcast_to(effects, shape), float)[None]
    model = Population(
        spec, spec.by_column(np.asarray(coefficient_vector(coef, spec.names))), given, sweeps / _MEMORIES
    )
    return model.network(as_generator(seed), progress, int(memory_budget() / _BYTES_PER_LINK))


class Population(NamedTuple):
    """A model with all that it takes to draw from it.

    Attributes:
        effects: Draws of the nodes' effects, if there are any.
        memory: The sweeps that make one independent network.
    """

    spec: Specification
    coef: Float[np.ndarray, " k"]
    effects: Float[np.ndarray, "draws sides n"] | None
    memory: float

    @classmethod
    def with_effects(
        cls, spec: Specification, coef: np.ndarray, rng: np.random.Generator, progress: bool | None
    ) -> "Population":
        """The model at these slopes, with normal effects drawn given the observed network, and an intercept to match.

        Effects that reproduced each degree would take in luck, and the closure that helped to make it.
        """
        spec = replace(spec, sociability="random")
        with chain_for(spec, progress) as chain:
            solved = solve(chain, rng, np.append(np.nan, coef[1:]), tolerance=0.2)
            memory = solved.found.memory * int(solved.found.state.pace)
            return cls(spec, solved.found.coef, draw_effects(solved, 20), memory / 2)

    def states(
        self, chain: HostChain, rng: np.random.Generator, runs: int, each: int
    ) -> Iterator[tuple[Any, Any]]:
        """Nearly independent states of the chain, with their effects. Each run takes one draw of those."""
        state, burn_in = (
            chain.start(self.spec.net.present_links, rng),
            max(_MEMORIES * self.memory, _LEAST_BURN_IN),
        )
        first = 0 if self.effects is None else rng.integers(len(self.effects))
        for run in range(runs):
            effects = None if self.effects is None else self.effects[(first + run) % len(self.effects)]
            if run == 0 or effects is not None:
                for adapt in (True, True, False):
                    sweeps = int(burn_in / (3 if run == 0 else 12)) + 1
                    state = chain.run(
                        chain.tuned(state, self.coef, effects, adapt), self.coef, effects, 1, sweeps
                    )[0]
            for _ in range(each):
                state, statistics = chain.run(state, self.coef, effects, 1, int(self.memory) + 1)
                if statistics[0, :, 0].sum() > 0.9 * chain.most_links:
                    raise degenerate(self.spec, "At these coefficients")
                yield state, effects

    def networks(
        self, rng: np.random.Generator, count: int, progress: bool | None, most_links: int | None = None
    ) -> Iterator[Network]:
        """So many networks on the model's nodes."""
        with chain_for(self.spec, progress, most_links) as chain:
            for state, _ in self.states(chain, rng, -(-count // 5), min(count, 5)):
                yield self.spec.net.with_links(*chain.links(state))

    def network(
        self, rng: np.random.Generator, progress: bool | None = None, most_links: int | None = None
    ) -> Network:
        """One of them."""
        [drawn] = self.networks(rng, 1, progress, most_links)
        return drawn


def draw_effects(solved: Solved, count: int) -> Float[np.ndarray, "count sides n"]:
    """The nodes' effects from their posterior, evenly spaced over a run of 400 updates."""
    state, drawn = solved.found.state, []
    for _ in range(count):
        state = solved.scorer.gap(state, solved.found.coef, 800 // count)[0]
        drawn.append(state.effects)
    return np.array(drawn)
