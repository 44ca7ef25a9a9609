"""Simulate a pairwise-stable network, along an improving path."""

from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import Caution, FormulaError, check_choice, check_count, warn
from jaxnet.formula.coefficients import Coefficients
from jaxnet.network import Network
from jaxnet.network.blocks import as_matrix, as_rows, group_rows
from jaxnet.network.network import as_network
from jaxnet.numerics.shocks import SHOCKS, Shocks
from jaxnet.runtime.compiling import interruptible
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator, as_key
from jaxnet.stability.checks import SPLIT_THE_DATA, require_known_links
from jaxnet.stability.kernels.dynamics import walk
from jaxnet.stability.networks.deviations import Stability, deviation_table
from jaxnet.stability.specification import StabilitySpecification
from jaxnet.statistics.catalogue import Statistics

Start = Literal["direct", "empty", "complete", "observed"]
STARTS: tuple[Start, ...] = ("direct", "empty", "complete", "observed")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Stability):
    """Where an improving path ended.

    Attributes:
        taste: The n x n shocks, with i's shock for j in row i.
        steps: The number of links added or severed, over all groups.
        cycled: Whether the path was seen to return to an earlier network. It may still have ended stable.
    """

    taste: Float[np.ndarray, "n n"]
    steps: int
    cycled: bool


@in_float64
def simulate(
    formula: str,
    nodes: pd.DataFrame | Network,
    coef: Coefficients,
    *,
    transfers: bool = False,
    shocks: Shocks | None = "normal",
    start: Start = "direct",
    max_steps: int = 10_000,
    statistics: Statistics = (),
    seed: Seed,
    progress: bool | None = None,
) -> Simulation:
    """Draw shocks, then let pairs add and sever links, one at a time in random order, until none wants to.

    A stable network need not exist. If none is reached, the call warns, and the result has `stable=False`
    and lists the pairs that would still move.

    Args:
        formula, coef: The gain of i from a link with j, before the shock.
        nodes: A table of nodes, or a network whose nodes, groups and pair covariates are used.
        transfers: Whether the two sides can pay each other, so that only the sum of their gains counts.
        shocks: The distribution of each ordered pair's independent shock, or None for no shocks.
        start: "direct" has the links that pairs would form in an otherwise empty network (Comola 2016,
            section 4); "observed" has those of `nodes`. The start matters if several networks are stable.
        max_steps: The most changes of a link in each group.
        statistics: Your own, as in `fit`.
        progress: Whether to show a bar over the groups; by default, only in a long run.
    """
    check_choice("shocks", shocks, [*SHOCKS, None])
    check_choice("start", start, STARTS)
    check_count("max_steps", max_steps, 0)
    if start == "observed":
        if not isinstance(nodes, Network):
            raise FormulaError("start='observed' needs links. Give a Network instead of a table of nodes.")
        require_known_links(nodes, "start='observed'")
    spec = StabilitySpecification.of(formula, as_network(nodes, directed=False), statistics=statistics)
    result = settle(
        spec, spec.coefficients(coef), bool(transfers), shocks, start, max_steps, seed, progress=progress
    )
    for note in result.network.notes:
        warn(note, "not-stable")
    return result


def settle(
    spec: StabilitySpecification,
    coef: np.ndarray,
    transfers: bool,
    shocks: Shocks | None,
    start: Start,
    max_steps: int,
    seed: Seed,
    rho: float = 0.0,
    progress: bool | None = False,
) -> Simulation:
    """Walk an improving path in each group. A failure to settle is in the network's notes, with no warning."""
    net, (ego, alter) = spec.net, spec.pairs
    require_memory(8.0 * net.n_nodes**2, f"A table of shocks for {net.n_nodes:,} nodes", SPLIT_THE_DATA)
    shock, limit = draw_taste(seed, shocks, ego.shape), np.asarray(min(max_steps, 2**31 - 2), np.int32)
    if rho:  # the mixture that leaves each shock standard
        angle = np.arcsin(rho) / 2
        shock = np.cos(angle) * shock + np.sin(angle) * shock[spec.mirror]
    links = spec.links() > 0 if start == "observed" else np.full(len(shock), start == "complete")
    steps, cycled, trapped = 0, False, False
    groups = list(group_rows(net))
    for number, (members, rows) in enumerate(
        progress_bar(len(groups), progress, iterable=groups, desc="Groups")
    ):
        size, padded = len(members), spec.padded(len(members))
        preferences = spec.preferences(coef, members, rows, padded)
        taste, first = as_matrix(shock[rows], size, padded), as_matrix(links[rows], size, padded)
        key = jax.random.fold_in(as_key(seed), number)
        path = jax.device_get(
            interruptible(walk)(key, preferences, taste, first, start == "direct", transfers, limit)
        )
        links[rows] = as_rows(path.adjacency, size)
        steps, cycled = steps + int(path.steps), cycled or bool(path.cycled)
        trapped = trapped or bool(path.cycled and not path.stable)

    table = deviation_table(spec, coef, links, shock, transfers)
    once = links & (ego < alter)
    notes = () if table.empty else (_unstable(len(table), steps, trapped),)
    network = net.with_links(ego[once], alter[once], notes=notes)
    matrix = np.zeros((net.n_nodes, net.n_nodes))
    matrix[ego, alter] = shock
    return Simulation(network=network, deviations=table, taste=matrix, steps=steps, cycled=cycled)


def draw_taste(seed: Seed, shocks: Shocks | None, shape: tuple[int, ...]) -> np.ndarray:
    """Independent standard shocks."""
    generator = as_generator(seed)
    if shocks is None:
        return np.zeros(shape)
    return generator.standard_normal(shape) if shocks == "normal" else generator.logistic(size=shape)


def _unstable(pairs: int, steps: int, cycled: bool) -> Caution:
    cause = (
        "The path went round in cycles, so these shocks may admit no stable network: try another start or seed."
        if cycled
        else "No cycle was seen: raise max_steps."
    )
    text = (
        f"The network is not pairwise stable: after {steps:,} changes, {pairs:,} more would follow. {cause}"
    )
    return Caution(text, "not-stable")
