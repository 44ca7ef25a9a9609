"""The subsidies to people's proposals that do the most for an outcome of the equilibrium."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxnet.errors import ConvergenceError, FormulaError
from jaxnet.games.after.counterfactual import Baseline
from jaxnet.games.checks import misfit_notes
from jaxnet.games.kernels.change import effects_drift, with_drift
from jaxnet.games.kernels.game import Coef, solve, spectral_radius
from jaxnet.games.simulation import Equilibrium, as_equilibrium
from jaxnet.games.specification import GameLayout
from jaxnet.links import policy
from jaxnet.links.rules import PerCell, share_of_link
from jaxnet.runtime.random import Seed

Outcome = Callable[[Equilibrium], Float[Array, ""]]

_ACROSS = "links across "


class GameObjective(policy.Objective):
    """An outcome of the equilibrium that best responses reach from the `baseline`.

    Attributes:
        kind: That of each cell's ego, whose subsidy it gets.
        weights: What a link in each cell counts for, unless there is an `outcome`.
    """

    baseline: Equilibrium
    kind: Int[Array, " cells"]
    weights: PerCell
    outcome: Outcome | None = eqx.field(static=True)

    def __call__(self, subsidy: Float[Array, " kinds"]) -> Float[Array, ""]:
        return self.value(self.baseline.coef, subsidy)

    def value(self, coef: Coef, subsidy: Float[Array, " kinds"]) -> Float[Array, ""]:
        """The outcome at these coefficients."""
        found = self.settle(coef, subsidy)
        value = jnp.sum(self.weights * found.sigma) if self.outcome is None else self.outcome(found)
        if jnp.shape(value):
            raise FormulaError(f"The objective returned the shape {jnp.shape(value)}. Return one number.")
        return jnp.where(found.converged, value, jnp.nan)

    def settle(self, coef: Coef, subsidy: Float[Array, " kinds"]) -> Equilibrium:
        """The equilibrium with the subsidy."""
        game, start = self.baseline.game, self.baseline.sigma
        game = with_drift(game, effects_drift(game, self.baseline.coef, game.beliefs(start)), coef)
        game = game.shifted(subsidy[self.kind])
        found = solve(game, coef, start, newton_steps=0)
        return replace(self.baseline, game=game, coef=coef, sigma=found.value, converged=found.converged)

    def slopes(self, subsidy: Float[np.ndarray, " kinds"]) -> Float[np.ndarray, " k"]:
        return np.asarray(_slopes(self, subsidy))

    def feedback(self, subsidy: Float[np.ndarray, " kinds"]) -> float:
        return float(_feedback(self, subsidy))


def best_policy(
    start_from: Baseline,
    budget: float,
    objective: str | Outcome | None,
    by: str | Sequence[str],
    cap: float | None,
    level: float,
    seed: Seed,
    progress: bool | None,
) -> policy.BestPolicy:
    """See `GameFit.best_policy`."""
    fitted, fit = start_from.layout, start_from.fit
    model, net, name = fitted.model, fitted.net, "links" if objective is None else objective
    if not (callable(name) or name == "links" or (isinstance(name, str) and name.startswith(_ACROSS))):
        raise FormulaError(
            f"objective={name!r} is not available. Give 'links', 'links across' and a node column, as in "
            "'links across caste', or a JAX function of an Equilibrium."
        )
    across = [name.removeprefix(_ACROSS)] if isinstance(name, str) and name != "links" else []
    policies = policy.Policies.of(net, by, budget, cap)
    columns = [*model.formula.node_columns, *across, *([by] if isinstance(by, str) else by)]
    cells = model.cells(net, list(dict.fromkeys(columns)) if model.solves_by_type(net) else None, ())
    layout, coef = GameLayout.of(model, net, cells, fitted), jnp.asarray(fit.coef.to_numpy())

    weights = layout.host_game.pairs * share_of_link(model.rule)
    for codes in (pd.factorize(net.attribute(column))[0] for column in across):
        weights = weights * layout.padded(codes[cells.ego] != codes[cells.alter])
    start = start_from.probability_on(layout)
    if not (baseline := solve(layout.game, coef, jnp.asarray(start), newton_steps=0)).converged:
        raise ConvergenceError(
            "Best responses do not settle at these estimates, so no policy can be followed from them. Fit with "
            "method='nested', which prefers a stable equilibrium."
        )
    goal = GameObjective(
        as_equilibrium(layout, coef, baseline.value, baseline.converged),
        kind=jnp.asarray(layout.padded(policies.kind[cells.ego])),
        weights=jnp.asarray(weights),
        outcome=name if callable(name) else None,
    )
    title = name if isinstance(name, str) else getattr(name, "__name__", "your objective")
    notes = [*misfit_notes(layout.game, baseline.value, start), *start_from.weakness_notes()]
    return policy.best_policy(
        goal, title, policies, net, fit._derived, level=level, seed=seed, progress=progress, notes=notes
    )


@eqx.filter_jit
def _slopes(objective: GameObjective, subsidy: Float[Any, " kinds"]) -> Coef:
    return jax.grad(objective.value)(objective.baseline.coef, subsidy)


@eqx.filter_jit
def _feedback(objective: GameObjective, subsidy: Float[Any, " kinds"]) -> Float[Array, ""]:
    found = objective.settle(objective.baseline.coef, subsidy)
    return spectral_radius(found.game, found.coef, found.sigma)
