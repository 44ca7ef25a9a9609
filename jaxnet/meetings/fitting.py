"""The one call that fits the model, by any method."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxnet.meetings.after.plan import as_plan
from jaxnet.meetings.approximate.moments import simulated_moments
from jaxnet.meetings.approximate.propagation import expectation_propagation
from jaxnet.meetings.approximate.rejection import rejection_abc
from jaxnet.meetings.approximate.unknowns import Unknowns
from jaxnet.meetings.data.panel import LaterWaves
from jaxnet.meetings.data.rounds import Rounds, RoundsPrior
from jaxnet.meetings.exact.mle import maximum_likelihood
from jaxnet.meetings.exact.posterior import sample_posterior
from jaxnet.meetings.model import Model
from jaxnet.meetings.options import ABC, Moments, Sampling, settings_of
from jaxnet.meetings.priors import Prior
from jaxnet.meetings.results import MeetingsFit, MeetingsPosterior
from jaxnet.meetings.task import checked_task
from jaxnet.network import Network
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key

_BY_SIMULATION: dict[str, Any] = {
    "moments": simulated_moments,
    "abc": rejection_abc,
    "ep-abc": expectation_propagation,
}


@in_float64
def fit(
    model: Model,
    before: Network,
    after: LaterWaves,
    *,
    method: str = "exact",
    rounds: Rounds | RoundsPrior | None = None,
    prior: Prior = None,
    present: Sequence[Any] | None = None,
    options: Sampling | Moments | ABC | None = None,
    seed: Seed,
    progress: bool | None = None,
) -> MeetingsPosterior | MeetingsFit:
    """Estimate meetings and preferences from a network seen twice or more.

    Args:
        model: The formulas.
        before: The first wave. It supplies the groups and the covariates.
        after: The next wave, or a list of later waves. They hold the same people, joined by id.
        method: "exact" samples the posterior through latent paths. "moments" matches simulated statistics: it is
            much faster and less precise. "mle" maximises the likelihood. Those two return a `MeetingsFit`.
            "ep-abc" and "abc" are the paper's approximations.
        rounds: The meetings in each group between two waves: a number, a mapping by group label, a node
            column, a Series by cluster, or a list with one of those for each period. With a `RoundsPrior`
            they are inferred. So they are with None, except that the ABC methods then use `estimate_rounds`.
        prior: By default each coefficient is N(0, 2²) per large change in its term: the step of a binary
            term, and two standard deviations of any other. A number is the standard deviation of every raw
            coefficient (the paper's is 2). A mapping gives some of them their own (mean, standard deviation).
            For "exact" it may also be a NumPyro distribution, or a NumPyro model that returns the coefficients.
            "moments" takes the prior as a penalty, which matters only where the data are weak.
        present: If people join or leave, a list that says who is there in each wave, in any way that
            `Network.subset` takes. `before` then lists everyone, and later waves may lack the absent.
        options: A `Sampling` for "exact" and "mle", `Moments` for "moments", or an `ABC` for the others.
            By default "exact" takes `Sampling(warmup=150, ess=100, most_draws=4000)`.
        seed: An integer or a JAX key.
        progress: Whether to show a progress bar. By default one shows on a terminal or in a notebook.

    Example:
        >>> school = jn.datasets.school(20, class_size=6, rounds=22, traits=1, seed=0)
        >>> fit = jn.meetings.fit(school.model, school.before, school.after, method="moments", seed=0)
        >>> check = fit.predictive_check(seed=0)
    """
    settings, key = settings_of(method, options, prior), as_key(seed)
    task = checked_task(model, before, after, rounds, method, present)
    plan = as_plan(method=method, rounds=rounds, prior=prior, present=present, options=options, seed=seed)
    task = dataclasses.replace(task, plan=plan)
    if method == "mle":
        return maximum_likelihood(task, settings, key, progress)
    if method == "exact":
        return sample_posterior(task, prior, settings, key, progress)
    return _BY_SIMULATION[method](Unknowns.of(task, prior), settings, key, progress)
