"""The method of simulated moments on every core, and what its result must say. See `kernels.moments`."""

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from scipy import special

from jaxnet.errors import ConvergenceError, listing, warn
from jaxnet.meetings.approximate.unknowns import Unknowns
from jaxnet.meetings.kernels.changes import in_all, simulated_statistics
from jaxnet.meetings.kernels.moments import FEWEST_STEPS, inflation, match_moments
from jaxnet.meetings.options import Moments
from jaxnet.meetings.problem import SIDE_BY_SIDE, MeetingsProblem, observe
from jaxnet.meetings.results import MeetingsFit
from jaxnet.runtime.batching import batched_map
from jaxnet.runtime.progress import progress_bar


def simulated_moments(
    unknowns: Unknowns, options: Moments, key: PRNGKeyArray, progress: bool | None
) -> MeetingsFit:
    """What `MeetingsProblem.estimate` computes, in a loop that shows progress and can be interrupted."""
    problem, names = MeetingsProblem.of(unknowns, options, key), pd.Index(unknowns.names)

    def simulate(points: np.ndarray, streams: np.ndarray) -> np.ndarray:
        items = unknowns.mean + unknowns.sd * points, streams
        found = batched_map(simulated_statistics, items, problem.batches, key, batch_size=SIDE_BY_SIDE)
        bar.total = max(bar.total, bar.n + 1)
        bar.update()
        return found

    observed = in_all(problem.batches, list(map(observe, problem.batches, problem.data)))
    with progress_bar(FEWEST_STEPS, progress, desc="Matching moments") as bar:
        found = match_moments(simulate, observed, problem.search)
    if not found.converged:
        unsettled = np.maximum(found.noise, np.abs(found.ratios))
        raise ConvergenceError(
            f"The simulated moments did not converge: the estimates still move by {unsettled.max():.2f} standard "
            f"errors, most of all {names[np.argmax(unsettled)]!r}. The model may be unable to match the data. "
            "Simplify it, give the rounds, raise Moments(simulations=), or use method='exact'."
        )
    estimate, notes = problem.in_own_units(found), []
    if (fits := special.chdtrc(found.freedom, found.misfit)) < 0.01:
        text = (
            f"The model cannot match all of its statistics at once (Hansen's test has p = {fits:.1g}). The standard "
            f"errors are widened by a factor of {inflation(found.misfit, found.freedom) ** 0.5:.2f}, and the "
            "estimates may differ from the exact posterior's. See what predictive_check() finds missing."
        )
        notes.append(warn(text, "moments-misfit"))
    if len(vague := names[~np.asarray(estimate.identified)]):
        text = (
            f"The moments say little about {listing(vague, most=10)}: the prior's penalty sets most of the "
            "estimate and its standard error. Give the rounds, simplify the model, or use method='exact'."
        )
        notes.append(warn(text, "mostly-prior"))
    details = {
        "Simulations": 2 * len(problem.search.directions) * int(found.steps),
        "Monte Carlo error": f"at most {found.noise.max():.2f} standard errors",
        "Largest convergence ratio": float(np.abs(found.ratios).max()),
        "Hansen's J": f"{found.misfit:.1f} on {found.freedom:.0f} degrees of freedom",
        "Over-identification p": float(fits),
    }
    convergence = pd.Series(found.ratios, names, name="ratio")
    return unknowns.task.fit("moments", estimate.coef, estimate.vcov, details, notes, convergence=convergence)
