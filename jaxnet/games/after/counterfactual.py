"""The expected network under other attributes, pair covariates or coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxnet.errors import Caution, ConvergenceError, check_choice, listing, warn
from jaxnet.formula.coefficients import Coefficients, coefficient_changes, coefficient_vector
from jaxnet.games.checks import misfit_notes, stability_notes
from jaxnet.games.kernels.change import GameChange, compare, partway
from jaxnet.games.kernels.game import Coef, spectral_radius
from jaxnet.games.kernels.outcomes import OUTCOMES
from jaxnet.games.simulation import search
from jaxnet.games.specification import GameLayout
from jaxnet.links.rules import PerCell
from jaxnet.links.scenarios import Counterfactual, scenario_network, unchanged_note
from jaxnet.network import Network
from jaxnet.numerics.fixed_point import FixedPoint
from jaxnet.results.fit import Fit
from jaxnet.runtime.precision import in_float64

# Following a branch: steps shrink until no link probability moves by more than a share of the largest one.
_LONGEST_STEP, _SHORTEST_STEP, _SMALL_MOVE = 2.0**-2, 2.0**-12, 0.15


class Baseline(NamedTuple):
    """A fit, with its layout, its link probabilities, and the network terms whose instruments are weak."""

    layout: GameLayout
    probability: np.ndarray
    fit: Fit
    weak: list[str]

    def probability_on(self, finer: GameLayout) -> np.ndarray:
        """The fitted link probabilities on other cells."""
        found = self.probability[self.layout.cells.locate(finer.cells.ego, finer.cells.alter)]
        return finer.padded(found) * (finer.host_game.pairs > 0)

    @property
    def identified(self) -> str:
        """How the `weak` terms are."""
        return "not identified" if self.fit.unidentified else "weakly identified"

    def weakness_notes(self) -> list[str]:
        """Warn of those terms."""
        terms = listing(self.fit.unidentified or self.weak)
        text = f"The effect of {terms} is {self.identified}. The same goes for the baseline and the feedback."
        return [warn(text, "weak-feedback")] if self.weak else []


@in_float64
def counterfactual(
    start_from: Baseline,
    network: Network | None,
    new_values: Coefficients | None,
    selection: str,
    homophily: Sequence[str] | None,
    level: float,
) -> Counterfactual:
    """See `GameFit.counterfactual`."""
    check_choice("selection", selection, ("continued", "leung"))
    fitted, fit = start_from.layout, start_from.fit
    changes = coefficient_changes(new_values, fitted.names)
    changed = fitted.net if network is None else scenario_network(fitted.net, network)
    columns = fitted.model.formula.homophily_columns(homophily)
    before, after = _layouts(fitted, changed, columns)
    coef = jnp.asarray(fit.coef.to_numpy())
    values = coefficient_vector({**fit.coef, **changes}, fitted.names)
    change = GameChange(before.game, after.game, jnp.asarray(fit.coef.index.isin(list(changes))), values)

    cells, start = before.cells, start_from.probability_on(before)
    baseline = _found(partway(change, coef, jnp.asarray(0.0), jnp.asarray(start)), 0)
    notes = misfit_notes(before.game, baseline, start)
    cautions = ["the baseline is far from the data"] * len(notes)
    cautions += [f"the network effect is {start_from.identified}"] * bool(start_from.weak)
    notes += start_from.weakness_notes()
    if network is not None and eqx.tree_equal(before.game, after.game):
        notes.append(unchanged_note([*fitted.model.formula.node_columns, *fitted.model.formula.pair_columns]))
    if selection == "leung":
        found = search(after, values, starts=32, seed=0)
        scenario = max(
            found, key=lambda sigma: cells.pairs @ np.log(np.maximum(after.trimmed(sigma), 1e-300))
        )
        text = f"Equilibria found in the scenario: {len(found)}. The search is not exhaustive."
        notes.append(Caution(text, "equilibria-found"))
    else:
        scenario, remarks = _continue(change, coef, baseline)
        notes += remarks
    notes += stability_notes(spectral_radius(before.game, coef, baseline), "The baseline equilibrium")
    notes += stability_notes(spectral_radius(after.game, values, scenario), "The scenario's equilibrium")

    alike = [jnp.asarray(_alike(layout, columns)) for layout in (before, after)]
    levels, jacobian = map(
        np.asarray, before.compiled(compare)(change, coef, jnp.stack([baseline, scenario]), *alike)
    )
    names = [*OUTCOMES, *(f"homophily in {column}" for column in columns)]
    return Counterfactual.of(
        fit, "a link game", names, levels, jacobian, level, notes, selection=selection, cautions=cautions
    )


def _layouts(fitted: GameLayout, changed: Network, homophily: Sequence[str]) -> tuple[GameLayout, GameLayout]:
    """The game before and after, on cells that are fine enough for both."""
    model, net = fitted.model, fitted.net
    columns = [*model.formula.node_columns, *homophily]
    both = {
        f"{k} {when}": each.attribute(c)
        for k, c in enumerate(columns)
        for when, each in enumerate([net, changed])
    }
    cells = model.cells(net.assign(**both), list(both) if model.solves_by_type(net) else None, ())
    return GameLayout.of(model, net, cells, fitted), GameLayout.of(model, changed, cells, fitted)


def _alike(layout: GameLayout, columns: Sequence[str]) -> np.ndarray:
    codes = [pd.factorize(layout.net.attribute(column))[0] for column in columns]
    marks = [code[layout.cells.ego] == code[layout.cells.alter] for code in codes]
    return layout.padded(np.reshape(marks, (len(columns), len(layout.cells))).T.astype(float))


def _continue(change: GameChange, coef: Coef, sigma: PerCell) -> tuple[PerCell, list[str]]:
    """The equilibrium at the end of a gradual change, and a note if its branch broke off on the way."""
    share, step, notes = 0.0, _LONGEST_STEP, []
    while share < 1:
        target = min(share + step, 1.0)
        solution = partway(change, coef, jnp.asarray(target), sigma)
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
            notes.append(warn(message, "equilibrium-jumps"))
    return sigma, notes


def _found(solution: FixedPoint, share: float) -> PerCell:
    if not solution.converged:
        raise ConvergenceError(
            f"No equilibrium was found at {share:.0%} of the change. Try a smaller change, selection='leung', "
            "or a fit with method='nested'."
        )
    return solution.value
