"""The game of binary activities at given coefficients: its equilibrium, and draws of the actions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy import sparse

from jaxnet.errors import ConvergenceError, FormulaError, listing, warn
from jaxnet.formula.coefficients import Coefficients, coefficient_vector, is_named
from jaxnet.network import Network
from jaxnet.numerics.fixed_point import FixedPoint
from jaxnet.peers.kernels import game as games
from jaxnet.peers.specification import System
from jaxnet.peers.survey.weights import feedback_bound
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key


class Equilibrium(NamedTuple):
    """Each node's `probability` of each activity, in the order of the nodes and the formulas.

    It is reached by best responses from one half. `contraction` bounds the feedback among peers. Outside a JAX
    transformation a failure raises, and `converged` is always true.
    """

    probability: Float[Array, "n r"]
    converged: Bool[Array, ""]
    contraction: Float[Array, ""]

    @property
    def unique(self) -> Bool[Array, ""]:
        """Whether the sufficient condition for a unique equilibrium holds."""
        return self.contraction < 1


def equilibrium(
    formulas: str | Sequence[str],
    net: Network,
    coef: Coefficients,
    *,
    group_effects: pd.DataFrame | pd.Series | None = None,
    by: str | None = None,
) -> Equilibrium:
    """Solve Ψ = N(WΨΛ̃ + Xα̃ + group effects), in the caller's precision and differentiably in `coef`.

    Args:
        formulas: As in `binary`. The outcomes need not be among the nodes.
        net: The network.
        coef: The structural coefficients, named as by `binary`. A mapping may leave out correlations of 0.
        group_effects: Those of the reduced form, with a row for each group and a column for each activity.
            They replace the intercepts.
        by: As in `binary`.
    """
    game, _, _ = _game(formulas, net, coef, group_effects, by)
    solution = _solve_or_raise(game)
    return Equilibrium(solution.value[: net.n_nodes], solution.converged, games.contraction_bound(game))


@in_float64
def simulate(
    formulas: str | Sequence[str],
    net: Network,
    coef: Coefficients,
    *,
    group_effects: pd.DataFrame | pd.Series | None = None,
    by: str | None = None,
    seed: Seed,
) -> Network:
    """The network with a node column of 0 and 1 for each activity, drawn in equilibrium with correlated shocks.

    The arguments are those of `equilibrium`. A column with an outcome's name is replaced.
    """
    game, values, system = _game(formulas, net, coef, group_effects, by)
    require_columns(system)
    correlation = shock_correlations(system, np.asarray(values))
    solution, bound = _solve_or_raise(game), contraction(system, np.asarray(game.peer), system.mean)
    if bound >= 1:
        warn(
            f"The equilibrium may not be unique: the contraction bound is {bound:.2f}, and must be below 1. The "
            "actions are drawn from the one that best responses reach from one half.",
            "several-equilibria",
        )
    actions = np.asarray(games.draw_actions(as_key(seed), game.index(solution.value), correlation))
    return net.assign(**dict(zip(system.outcomes, actions[: net.n_nodes].T.astype(int), strict=True)))


def require_columns(system: System) -> None:
    """Refuse to draw an outcome that is an expression, since no column could hold it."""
    if computed := [
        each.outcome.expr for each in system.formulas if each.outcome.eval_method.value != "lookup"
    ]:
        raise FormulaError(f"The outcome {listing(computed)} is not a column's name. Give it one to draw it.")


def shock_correlations(system: System, values: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, "r r"]:
    """The correlations of a node's shocks. Refuses values that no shocks have."""
    correlation = games.correlation_matrix(values, len(system.outcomes))
    if np.linalg.eigvalsh(correlation)[0] <= 0:
        raise FormulaError(
            f"No shocks have these values of {listing(system.correlation_names)}. Make them smaller."
        )
    return correlation


def contraction(system: System, peer: Float[np.ndarray, "n r r"], mean: sparse.csr_array) -> float:
    """`kernels.contraction_bound` on the host, from each node's `Game.peer`.

    For sums over peers, whose norm the largest degree would set, it is the tighter spectral bound.
    """
    size = np.abs(peer[: mean.shape[0]])
    received = size.sum(axis=1).max(axis=1)
    bound = min(received[np.diff(mean.indptr) > 0].max(initial=0), (mean.T @ size.sum(axis=2)).max())
    if any(system.role(each).summed and system.role(each).peers_of >= 0 for each in system.reduced):
        bound = min(bound, feedback_bound(mean, received))
    return float(bound / math.sqrt(2 * math.pi))


def _solve_or_raise(game: games.Game) -> FixedPoint:
    solution = games.equilibrium(game)
    if not isinstance(solution.converged, jax.core.Tracer) and not solution.converged:
        raise ConvergenceError(
            "Best responses do not settle on an equilibrium. Make the peer effects smaller, and check that the "
            "intentions' coefficients leave I - Φ invertible."
        )
    return solution


def _game(
    formulas: str | Sequence[str], net: Network, coef: Any, group_effects: Any, by: str | None
) -> tuple[games.Game, Float[Array, " pairs"], System]:
    system = System(formulas, net, group_effects=group_effects is not None, by=by)
    if is_named(coef):
        coef = dict.fromkeys(system.correlation_names, 0.0) | dict(coef)
    vector = coefficient_vector(coef, [*system.names, *system.correlation_names])
    structural, correlation = jnp.split(vector, [len(system.names)])
    parameters = system.parameters(system.structure().reduced(structural), _effects(system, group_effects))
    return system.sample(net).game(parameters), correlation, system


def _effects(system: System, table: pd.DataFrame | pd.Series | None) -> Float[np.ndarray, "groups r"]:
    if table is None:
        return np.zeros((0, len(system.outcomes)))
    if isinstance(table, pd.Series):
        table = table.to_frame(system.outcomes[0])
    if isinstance(table, pd.DataFrame):
        values = table.reindex(index=system.groups, columns=system.outcomes).to_numpy(dtype=float)
        if not np.isnan(values).any():
            return values
    raise FormulaError(
        f"group_effects needs a data frame with a row for each of the groups {listing(system.groups)} and a "
        f"column for each of {listing(system.outcomes)}."
    )
