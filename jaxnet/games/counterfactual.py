"""The expected network under other attributes, pair covariates or coefficients."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxnet.errors import ConvergenceError, DataError, check_choice, listing, warn
from jaxnet.games.checks import misfit_notes, stability_notes
from jaxnet.games.game import Coef, Game
from jaxnet.games.layout import Layout, Model
from jaxnet.games.likelihood import PerCell
from jaxnet.games.outcomes import OUTCOMES, outcomes
from jaxnet.games.solving import search
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.numerics.fixed_point import FixedPoint, fixed_point
from jaxnet.numerics.precision import in_float64
from jaxnet.results.base import Summarised
from jaxnet.results.inference import delta_method, inference_table
from jaxnet.results.summary import Summary
from jaxnet.terms.coefficients import Coefficients, coefficient_changes, coefficient_vector
from jaxnet.terms.matrix import factor_tree

if TYPE_CHECKING:
    from jaxnet.games.result import GameFit

# Following a branch: steps shrink until no link probability moves by more than a share of the largest one.
_LONGEST_STEP, _SHORTEST_STEP, _SMALL_MOVE = 2.0**-2, 2.0**-12, 0.15
_QUANTITIES = ("baseline", "scenario", "effect", "direct", "feedback")
# Each quantity in terms of three networks: the baseline, the scenario at the old beliefs, and the scenario.
_CONTRASTS = np.array([[1, 0, 0], [0, 0, 1], [-1, 0, 1], [-1, 1, 0], [0, -1, 1]])


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(Summarised):
    """Outcomes before and after a change.

    The `effect` is the sum of a `direct` part, with beliefs as they were, and the `feedback` through beliefs.
    """

    _rows: pd.DataFrame
    selection: str
    notes: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """Estimates with standard errors and intervals, indexed by `quantity` and `outcome`."""
        return self._rows.copy()

    def summary(self) -> Summary:
        """One row for each outcome: the five quantities, and the interval of the effect."""
        table = pd.DataFrame({quantity: self._rows.loc[quantity, "estimate"] for quantity in _QUANTITIES})
        limits = self._rows.loc["effect", ["lower", "upper"]]
        table = pd.concat([table.iloc[:, :3], limits, table.iloc[:, 3:]], axis=1)
        return Summary.of("Counterfactual of a link game", {"Equilibrium": self.selection}, table, self.notes)


class _Change(NamedTuple):
    """Two games on the same cells. The second takes `values` for the coefficients marked `fixed`."""

    before: Game
    after: Game
    fixed: Bool[Array, " p"]
    values: Coef

    def new_coef(self, coef: Coef) -> Coef:
        return jnp.where(self.fixed, self.values, coef)


@in_float64
def counterfactual(
    fit: "GameFit",
    network: Network | None,
    new_values: Coefficients | None,
    selection: str,
    homophily: Sequence[str] | None,
    level: float,
) -> Counterfactual:
    """See `GameFit.counterfactual`."""
    check_choice("selection", selection, ("continued", "leung"))
    fitted = fit._fitted[0]
    changes = coefficient_changes(new_values, fitted.names)
    if network is not None:
        require_network(network, "The scenario")
    columns = _matched_columns(fitted.model) if homophily is None else np.atleast_1d(homophily).tolist()
    before, after = _layouts(fitted, fit.network if network is None else network, columns)
    coef = jnp.asarray(fit.coef.to_numpy())
    values = coefficient_vector({**fit.coef, **changes}, fitted.names)
    change = _Change(before.game, after.game, jnp.asarray(fit.coef.index.isin(list(changes))), values)

    cells = before.cells
    start = before.padded(fit._probability("link")[fitted.cells.locate(cells.ego, cells.alter)])
    baseline = _found(_partway(change, coef, jnp.asarray(0.0), jnp.asarray(start)), 0)
    notes = misfit_notes(before.game, baseline, start)
    if network is not None and eqx.tree_equal(before.game, after.game):
        read = listing([*fitted.model.formula.node_columns, *fitted.model.formula.pair_columns], most=20)
        notes.append(
            warn(
                f"The scenario's network changes nothing that the model reads, which is {read or 'no column'}."
            )
        )
    if selection == "leung":
        found = search(after, values, starts=32, seed=0)
        scenario = max(
            found, key=lambda sigma: cells.pairs @ np.log(np.maximum(after.trimmed(sigma), 1e-300))
        )
        notes.append(f"Equilibria found in the scenario: {len(found)}. The search is not exhaustive.")
    else:
        scenario, remarks = _continue(change, coef, baseline)
        notes += remarks
    notes += stability_notes(before.game, coef, baseline, "The baseline equilibrium")
    notes += stability_notes(after.game, values, scenario, "The scenario's equilibrium")

    alike = [jnp.asarray(_alike(layout, columns)) for layout in (before, after)]
    levels, jacobian = map(
        np.asarray, before.compiled(_compare)(change, coef, jnp.stack([baseline, scenario]), *alike)
    )
    names = [*OUTCOMES, *(f"homophily in {column}" for column in columns)]
    index = pd.MultiIndex.from_product([_QUANTITIES, names], names=["quantity", "outcome"])
    gradients = np.tensordot(_CONTRASTS, jacobian, 1).reshape(len(index), -1)
    estimate = pd.Series((_CONTRASTS @ levels).ravel(), index)
    rows = inference_table(estimate, delta_method(gradients, fit.vcov.to_numpy()), level)
    return Counterfactual(rows, selection, tuple(notes))


def _matched_columns(model: Model) -> list[str]:
    """The node columns that stand inside `same()`."""
    columns = []
    for factor in (factor for term in model.formula.terms for factor in term.factors):
        for node in ast.walk(factor_tree(factor)):
            match node:
                case ast.Call(func=ast.Name(id="same"), args=[ast.Name(id=column)]):
                    columns.append(column)
    return list(dict.fromkeys(columns))


def _layouts(fitted: Layout, changed: Network, homophily: Sequence[str]) -> tuple[Layout, Layout]:
    """The game before and after, on cells that are fine enough for both."""
    model, net = fitted.model, fitted.net
    if not (
        changed.nodes.index.equals(net.nodes.index) and np.array_equal(changed._grouping[0], net._grouping[0])
    ):
        raise DataError(
            "The scenario must have the fit's nodes, in the same order and groups. Make it with "
            "net.assign() or net.assign_pairs(); for other nodes, use jaxnet.games.equilibrium."
        )
    columns = [*model.formula.node_columns, *homophily]
    both = {
        f"{k} {when}": each._attribute(c)
        for k, c in enumerate(columns)
        for when, each in enumerate([net, changed])
    }
    cells = model.cells(net.assign(**both), list(both) if model.solves_by_type else None, ())
    return Layout.of(model, net, cells, fitted), Layout.of(model, changed, cells, fitted)


def _alike(layout: Layout, columns: Sequence[str]) -> np.ndarray:
    codes = [pd.factorize(layout.net._attribute(column))[0] for column in columns]
    marks = [code[layout.cells.ego] == code[layout.cells.alter] for code in codes]
    return layout.padded(np.reshape(marks, (len(columns), len(layout.cells))).T.astype(float))


def _continue(change: _Change, coef: Coef, sigma: PerCell) -> tuple[PerCell, list[str]]:
    """The equilibrium at the end of a gradual change, and a note if its branch broke off on the way."""
    share, step, notes = 0.0, _LONGEST_STEP, []
    while share < 1:
        target = min(share + step, 1.0)
        solution = _partway(change, coef, jnp.asarray(target), sigma)
        old, new = np.asarray(sigma), np.asarray(solution.value)
        smooth = solution.converged and np.abs(new - old).max() <= _SMALL_MOVE * max(old.max(), new.max())
        if not smooth and step > _SHORTEST_STEP:
            step /= 2
            continue
        share, sigma, step = target, _found(solution, target), min(2 * step, _LONGEST_STEP)
        if not smooth:
            message = (
                f"The equilibrium vanishes at {share:.0%} of the change, and the network jumps to another."
            )
            notes.append(warn(message))
    return sigma, notes


def _found(solution: FixedPoint, share: float) -> PerCell:
    if not solution.converged:
        raise ConvergenceError(
            f"No equilibrium was found at {share:.0%} of the change. Try a smaller change, selection='leung', "
            "or a fit with method='nested'."
        )
    return solution.value


@eqx.filter_jit
def _partway(change: _Change, coef: Coef, share: Float[Array, ""], start: PerCell) -> FixedPoint:
    before, after = change.before, change.after

    def respond(sigma: PerCell) -> PerCell:
        old, new = (
            before.index(coef, before.beliefs(sigma)),
            after.index(change.new_coef(coef), after.beliefs(sigma)),
        )
        return before.link_probability(old + share * (new - old)) * (before.pairs > 0)

    return fixed_point(respond, start, newton_steps=30, nearest=True)


def _compare(
    change: _Change, coef: Coef, sigmas: Float[Array, "2 cells"], old_alike: Array, new_alike: Array
) -> tuple[Float[Array, "3 outcomes"], Float[Array, "3 outcomes p"]]:
    """The outcomes of the three networks, and their Jacobian in the estimated coefficients."""
    before, after = change.before, change.after

    def three_networks(coef: Coef) -> tuple[Array, Array]:
        ends = (jnp.array([0.0, 1.0]), sigmas)
        old, new = jax.lax.map(lambda end: _partway(change, coef, *end).value, ends)
        held, new_coef = before.beliefs(old), change.new_coef(coef)
        levels = jnp.stack(
            [
                outcomes(before, before.index(coef, held), old_alike),
                outcomes(after, after.index(new_coef, held), new_alike),
                outcomes(after, after.index(new_coef, after.beliefs(new)), new_alike),
            ]
        )
        return levels, levels

    jacobian, levels = jax.jacfwd(three_networks, has_aux=True)(coef)
    return levels, jacobian
