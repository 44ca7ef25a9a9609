"""The one call that fits the model, by any method."""

from collections.abc import Sequence
from typing import Any

from jaxnet.errors import FormulaError, check_choice
from jaxnet.meetings.exact import sample_posterior
from jaxnet.meetings.mle import maximum_likelihood
from jaxnet.meetings.model import Model
from jaxnet.meetings.moments import simulated_moments
from jaxnet.meetings.options import ABC, Moments, Sampling
from jaxnet.meetings.panel import LaterWaves
from jaxnet.meetings.priors import Prior
from jaxnet.meetings.propagation import expectation_propagation
from jaxnet.meetings.rejection import rejection_abc
from jaxnet.meetings.results import MeetingsFit, MeetingsPosterior
from jaxnet.meetings.rounds import Rounds, RoundsPrior
from jaxnet.meetings.task import prepare
from jaxnet.meetings.unknowns import Unknowns
from jaxnet.network import Network
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key

_OPTIONS: dict[str, type] = {
    "exact": Sampling,
    "moments": Moments,
    "mle": Sampling,
    "ep-abc": ABC,
    "abc": ABC,
}
_UNTIL_MIXED = Sampling(warmup=150, ess=100, most_draws=4000)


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
    check_choice("method", method, _OPTIONS)
    settings: Any = _OPTIONS[method]() if options is None else options
    _check_settings(method, settings, prior)
    key, task = as_key(seed), prepare(model, before, after, rounds, method, present)
    if method == "mle":
        return maximum_likelihood(task, settings, key, progress)
    if method == "exact":
        return sample_posterior(task, prior, _UNTIL_MIXED if options is None else settings, key, progress)
    by_simulation: Any = {
        "moments": simulated_moments,
        "abc": rejection_abc,
        "ep-abc": expectation_propagation,
    }
    return by_simulation[method](Unknowns.of(task, prior), settings, key, progress)


def _check_settings(method: str, settings: Any, prior: Prior) -> None:
    """Refuse settings that the method would ignore."""
    if not isinstance(settings, _OPTIONS[method]):
        raise FormulaError(
            f"method={method!r} takes options=jaxnet.meetings.{_OPTIONS[method].__name__}(...)."
        )
    if method == "mle" and prior is not None:
        raise FormulaError("Maximum likelihood has no prior. Leave out prior=, or use method='exact'.")
    if (
        method == "mle"
        and isinstance(settings, Sampling)
        and (settings.ess is not None or settings.start is not None)
    ):
        raise FormulaError("ess= and start= belong to method='exact'. Leave them out.")
    if method == "ep-abc" and isinstance(settings, ABC) and settings.proposal is not None:
        raise FormulaError(
            "EP-ABC draws from its own approximation. Leave out proposal=, or use method='abc'."
        )
    if method == "abc" and isinstance(settings, ABC) and (settings.passes > 1 or settings.debias):
        raise FormulaError("passes= and debias= belong to method='ep-abc'. Leave them out.")
