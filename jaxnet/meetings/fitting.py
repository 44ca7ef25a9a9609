"""The one call that fits the model, by any method."""

from typing import Any

from jaxnet.errors import FormulaError, check_choice
from jaxnet.meetings.chains import run_chains
from jaxnet.meetings.exact import exact_posterior
from jaxnet.meetings.mle import maximum_likelihood
from jaxnet.meetings.model import Model
from jaxnet.meetings.options import ABC, Sampling
from jaxnet.meetings.panel import LaterWaves
from jaxnet.meetings.priors import Prior, normal_prior
from jaxnet.meetings.propagation import expectation_propagation
from jaxnet.meetings.rejection import rejection_abc
from jaxnet.meetings.results import MeetingsPosterior
from jaxnet.meetings.rounds import Rounds, RoundsPrior
from jaxnet.meetings.target import build_problem
from jaxnet.meetings.task import prepare
from jaxnet.network import Network
from jaxnet.results import Fit
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key

_OPTIONS: dict[str, type] = {"exact": Sampling, "mle": Sampling, "ep-abc": ABC, "abc": ABC}


@in_float64
def fit(
    model: Model,
    before: Network,
    after: LaterWaves,
    *,
    method: str = "exact",
    rounds: Rounds | RoundsPrior | None = None,
    prior: Prior = None,
    options: Sampling | ABC | None = None,
    seed: Seed,
    progress: bool | None = None,
) -> MeetingsPosterior | Fit:
    """Estimate meetings and preferences from a network seen twice or more.

    Args:
        model: The formulas.
        before: The first wave. It supplies the groups and the covariates.
        after: The next wave, or a list of later waves. They hold the same people, joined by id.
        method: "exact" samples the posterior through latent paths. "ep-abc" and "abc" are the paper's
            approximations. "mle" maximises the likelihood, and returns a `Fit`.
        rounds: The meetings in each group between two waves: a number, a mapping by group label, a node
            column, a Series by cluster, or a list with one of those for each period. With None or a
            `RoundsPrior`, "exact" and "mle" infer them. With None, the ABC methods use `estimate_rounds`.
        prior: By default each coefficient is N(0, 2²) per large change in its term: the step of a binary
            term, and two standard deviations of any other. A number is the standard deviation of every raw
            coefficient (the paper's is 2). A mapping gives some of them their own (mean, standard deviation).
            For "exact" it may also be a NumPyro distribution, or a NumPyro model that returns the coefficients.
        options: A `Sampling` for "exact" and "mle", or an `ABC` for the others.
        seed: An integer or a JAX key.
        progress: Whether to show a progress bar. By default one shows on a terminal or in a notebook.
    """
    check_choice("method", method, _OPTIONS)
    settings: Any = _OPTIONS[method]() if options is None else options
    _check_settings(method, settings, prior)
    key, task = as_key(seed), prepare(model, before, after, rounds, method)
    if method == "mle":
        return maximum_likelihood(task, settings, key, progress)
    if method == "exact":
        problem = build_problem(task.design, task.panel, task.rounds, prior)
        return exact_posterior(task, run_chains(problem, settings, key, progress), problem.prior_sd)
    approximate = rejection_abc if method == "abc" else expectation_propagation
    return approximate(task, normal_prior(prior, task.design), settings, key, progress)


def _check_settings(method: str, settings: Any, prior: Prior) -> None:
    """Refuse settings that the method would ignore."""
    if not isinstance(settings, _OPTIONS[method]):
        raise FormulaError(
            f"method={method!r} takes options=jaxnet.meetings.{_OPTIONS[method].__name__}(...)."
        )
    if method == "mle" and prior is not None:
        raise FormulaError("Maximum likelihood has no prior. Leave out prior=, or use method='exact'.")
    if method == "ep-abc" and isinstance(settings, ABC) and settings.proposal is not None:
        raise FormulaError(
            "EP-ABC draws from its own approximation. Leave out proposal=, or use method='abc'."
        )
    if method == "abc" and isinstance(settings, ABC) and (settings.passes > 1 or settings.debias):
        raise FormulaError("passes= and debias= belong to method='ep-abc'. Leave them out.")
