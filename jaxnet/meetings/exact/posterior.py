"""The exact posterior as a result, with warnings about what the chains or the data left unsettled."""

import dataclasses
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxnet.errors import Caution, ConvergenceError, FormulaError, JaxnetWarning, listing, warn
from jaxnet.meetings.approximate.moments import simulated_moments
from jaxnet.meetings.approximate.unknowns import Unknowns
from jaxnet.meetings.checks import on_closure
from jaxnet.meetings.data.rounds import ELASTICITY, RoundsPrior
from jaxnet.meetings.exact.chains import Chains, Draws
from jaxnet.meetings.exact.target import Target, set_up_paths
from jaxnet.meetings.options import Moments, Sampling
from jaxnet.meetings.priors import COEF, Prior
from jaxnet.meetings.results import CONTINUATIONS, MeetingsPosterior
from jaxnet.meetings.task import Task

_GOOD_R_HAT = 1.05
_MOSTLY_PRIOR = 0.7  # a ratio of posterior to prior spread at which the prior supplies half the precision
_RARE = 0.01


def sample_posterior(
    task: Task, prior: Prior, sampling: Sampling, key: PRNGKeyArray, progress: bool | None
) -> MeetingsPosterior:
    """Start the chains, and run them for as long as `sampling` asks."""
    setup, start = set_up_paths(task.design, task.panel, task.rounds, prior), None
    if sampling.start is not None:
        start = _position(setup.target, Unknowns.of(task, prior), sampling.start, key, progress)
    chains = Chains(setup, sampling, key, start)
    return _go_on(task, chains, sampling.most_draws, sampling.draws, sampling.ess, progress)


def exact_posterior(task: Task, draws: Draws, prior_sd: Float[np.ndarray, " p"]) -> MeetingsPosterior:
    """Label the chains' draws, and diagnose them."""
    result = _labelled(task, draws)
    notes = [*_on_mixing(result, prior_sd), *_on_rounds(task, result), *_on_sampler(draws)]
    notes += on_closure(task.design, result.confint())
    return dataclasses.replace(result, notes=(*result.notes, *notes))


def _go_on(
    task: Task, chains: Chains, most: int, draws: int, ess: int | None, progress: bool | None
) -> MeetingsPosterior:
    """Take `draws` more, and then up to `most` new draws in all, until the sample is worth `ess`."""
    limit, prior_sd, short = max(chains.steps, chains.warmup) + most, chains.setup.prior_sd, []
    chains = chains.after(draws, progress)
    while ess is not None:
        table = (
            _labelled(task, chains.draws)
            .tidy(auxiliary=True)
            .drop(np.array(task.design.names)[prior_sd == 0])
        )
        least, kept = table["ess"].min(), chains.steps - chains.warmup
        if least >= ess and table["r_hat"].max() < _GOOD_R_HAT:
            break
        if chains.steps >= limit:
            message = f"The least effective sample size is {least:.0f} of the {ess:,} wanted. Call extend() for more."
            short = [warn(message, "few-effective-draws")] if least < ess else []
            break
        more = int(np.ceil(kept * np.clip(1.1 * ess / least - 1, 0.25, 2)))
        chains = chains.after(min(more, limit - chains.steps), progress)
    result = exact_posterior(task, chains.draws, prior_sd)
    result = dataclasses.replace(result, notes=(*result.notes, *short))
    CONTINUATIONS[result] = partial(_go_on, task, chains, max(most, Sampling.most_draws))
    return result


def _position(
    target: Target, unknowns: Unknowns, start: Any, key: PRNGKeyArray, progress: bool | None
) -> np.ndarray:
    """An estimate in the sampler's coordinates."""
    if isinstance(start, str):
        with warnings.catch_warnings(action="ignore", category=JaxnetWarning):  # the posterior has its own
            start = simulated_moments(unknowns, Moments(), jax.random.fold_in(key, 2**31 - 1), progress)
    if tuple(start.unknowns.index) != unknowns.names:
        raise FormulaError(
            f"start= estimates {listing(start.unknowns.index)}, and this fit has {listing(unknowns.names)}. "
            "Fit both with the same model and rounds."
        )
    point = (start.unknowns.to_numpy() - unknowns.mean) / unknowns.sd
    return (point - np.asarray(target.centre)) / np.asarray(target.spread)


def _labelled(task: Task, draws: Draws) -> MeetingsPosterior:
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
    return task.posterior(
        "exact posterior", details, [], samples=samples, auxiliary=auxiliary, _diverging=draws.diverging
    )


def _on_mixing(result: MeetingsPosterior, prior_sd: np.ndarray) -> list[str]:
    fixed = result.coef.index[prior_sd == 0]
    notes: list[str] = []
    table = result.tidy(auxiliary=True).drop(fixed)
    if len(vague := result.se.index[(result.se > _MOSTLY_PRIOR * prior_sd) & (prior_sd > 0)]):
        text = f"The data say little about {listing(vague, most=10)}: the prior sets most of the spread."
        notes.append(Caution(text, "mostly-prior"))
    if len(slow := table[~(table["r_hat"] < _GOOD_R_HAT)].sort_values("r_hat", ascending=False)):
        # Paths pin down far more than the waves do, so chains are slow where the data are weak.
        worst, unknowns = slow.index[0], result._unknowns
        with np.errstate(all="ignore"):
            ties = np.corrcoef([chains.ravel() for chains in unknowns.values()])[list(unknowns).index(worst)]
        partners = [
            name for name, tie in zip(unknowns, ties, strict=True) if name != worst and abs(tie) > 0.5
        ]
        trade = f" {worst!r} trades off against {listing(partners)}." if partners else ""
        text = (
            f"The chains have not mixed: R-hat is {slow['r_hat'].iloc[0]:.2f} at worst, and the least effective "
            f"sample size is {table['ess'].min():.0f}. The waves leave {listing(slow.index, most=10)} weakly "
            f"identified.{trade} Take more draws with extend(), give the rounds, tighten the prior or "
            "simplify the model."
        )
        notes.append(warn(text, "not-mixed"))
    return notes


def _on_rounds(task: Task, result: MeetingsPosterior) -> list[str]:
    if not isinstance(task.rounds, RoundsPrior):
        return []
    spreads = zip(task.schedule.names, task.schedule.prior(task.rounds)[1], strict=True)
    if weak := [
        name for name, sd in spreads if name != ELASTICITY and np.log(result.auxiliary[name]).std() > sd / 2
    ]:
        return [
            warn(
                f"The rounds are weakly identified: {listing(weak)} keep over half of their prior's spread. So does "
                "the split between how often pairs meet and how readily they link. Give rounds= if you can.",
                "weak-rounds",
            )
        ]
    return []


def _on_sampler(draws: Draws) -> list[str]:
    notes = []
    if (share := draws.diverging.mean()) > _RARE:
        text = f"{share:.0%} of the steps diverged, so the tails may be missed. Tighten the prior, or warm up longer."
        notes.append(warn(text, "divergences"))
    if draws.crowding.mean() > _RARE / 10:
        text = (
            "The latent paths often ran out of room, which biases the posterior toward few changes. Give "
            "rounds= or a tighter RoundsPrior; with a PathKernel, raise room=."
        )
        notes.append(warn(text, "paths-crowded"))
    return notes
