"""The exact posterior as a result, with warnings about what the chains or the data left unsettled."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxnet.errors import ConvergenceError, listing, warn
from jaxnet.meetings.chains import Draws
from jaxnet.meetings.checks import on_closure
from jaxnet.meetings.priors import COEF
from jaxnet.meetings.results import MeetingsPosterior
from jaxnet.meetings.rounds import RoundsPrior, rounds_names
from jaxnet.meetings.task import Task

_GOOD_R_HAT = 1.05
_MOSTLY_PRIOR = 0.7  # a ratio of posterior to prior spread at which the prior supplies half the precision
_RARE = 0.01


def exact_posterior(task: Task, draws: Draws, prior_sd: Float[np.ndarray, " p"]) -> MeetingsPosterior:
    """Label the chains' draws, and diagnose them."""
    samples = np.asarray(draws.sites[COEF], dtype=float)
    if not np.isfinite(samples).all():
        raise ConvergenceError("The sampler reached coefficients that are not finite. Tighten the prior.")
    auxiliary = {}
    for name, values in draws.sites.items():
        # A prior that draws the coefficients themselves would otherwise show them twice.
        for position in np.ndindex(values.shape[2:]):
            chains = np.asarray(values[:, :, *position], dtype=float)
            if not (samples == chains[..., None]).all(axis=(0, 1)).any():
                auxiliary[name + (str(list(position)) if position else "")] = chains
    details = {"Chains": samples.shape[0], "Draws in each": samples.shape[1]}
    result = task.posterior("exact posterior", details, [], samples=samples, auxiliary=auxiliary)
    notes = [*_on_mixing(result, prior_sd), *_on_rounds(task, result), *_on_sampler(draws)]
    notes += on_closure(task.design, result.confint())
    return dataclasses.replace(result, notes=(*result.notes, *notes))


def _on_mixing(result: MeetingsPosterior, prior_sd: np.ndarray) -> list[str]:
    fixed = result.coef.index[prior_sd == 0]
    notes, table = [], result.tidy(auxiliary=True).drop(fixed)
    if len(vague := result.se.index[(result.se > _MOSTLY_PRIOR * prior_sd) & (prior_sd > 0)]):
        notes.append(
            f"The data say little about {listing(vague, most=10)}: the prior sets most of the spread."
        )
    if len(slow := table[~(table["r_hat"] < _GOOD_R_HAT)].sort_values("r_hat", ascending=False)):
        # Paths pin down far more than the waves do, so chains are slow where the data are weak.
        worst, unknowns = slow.index[0], result._unknowns
        with np.errstate(all="ignore"):
            ties = np.corrcoef([chains.ravel() for chains in unknowns.values()])[list(unknowns).index(worst)]
        partners = [
            name for name, tie in zip(unknowns, ties, strict=True) if name != worst and abs(tie) > 0.5
        ]
        trade = f" {worst!r} trades off against {listing(partners)}." if partners else ""
        notes.append(
            warn(
                f"The chains have not mixed: R-hat is {slow['r_hat'].iloc[0]:.2f} at worst, and the least effective "
                f"sample size is {table['ess'].min():.0f}. The waves leave {listing(slow.index, most=10)} weakly "
                f"identified.{trade} Take more draws, give the rounds, tighten the prior or simplify the model."
            )
        )
    return notes


def _on_rounds(task: Task, result: MeetingsPosterior) -> list[str]:
    if not isinstance(task.rounds, RoundsPrior):
        return []
    spreads = {name: np.log(result.auxiliary[name]).std() for name in rounds_names(task.panel.periods)}
    if weak := [name for name, spread in spreads.items() if spread > task.rounds.spread / 2]:
        return [
            warn(
                f"The rounds are weakly identified: {listing(weak)} keep over half of their prior's spread. So does "
                "the split between how often pairs meet and how readily they link. Give rounds= if you can."
            )
        ]
    return []


def _on_sampler(draws: Draws) -> list[str]:
    notes = []
    if (share := draws.diverging.mean()) > _RARE:
        notes.append(
            warn(
                f"{share:.0%} of the steps diverged, so the tails may be missed. Tighten the prior, or warm up longer."
            )
        )
    if draws.crowding.mean() > _RARE / 10:
        notes.append(
            warn(
                "The latent paths often ran out of room, which biases the posterior toward few changes. Give "
                "rounds= or a tighter RoundsPrior; with a PathKernel, raise room=."
            )
        )
    return notes
