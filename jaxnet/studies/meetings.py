"""A Monte Carlo study of the meetings model on simulated schools."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnet import meetings, montecarlo
from jaxnet.datasets import meetings as designs
from jaxnet.errors import FormulaError, JaxnetWarning
from jaxnet.inference.problem import Problem
from jaxnet.montecarlo import Report
from jaxnet.runtime.random import Seed

_WORST_R_HAT = 1.1


def school(
    classes: int = 32,
    *,
    class_size: int = 6,
    rounds: int = 22,
    traits: int = 1,
    closure: float = 0.0,
    missing: float = 0.0,
    fit: dict[str, Any] | None = None,
    vectorize: bool = False,
    replications: int,
    seed: Seed,
    **run_options: Any,
) -> Report:
    """Fit `datasets.school` again and again. A seed gives the same schools whatever the method.

    `fit` holds arguments of `meetings.fit`, such as `method`, `prior` and `options`. The true rounds are
    given unless it has `rounds`: a number, None, or "bound" for `estimate_rounds`. A chain with R-hat above
    1.1 counts as failed. The report's draws also hold the 95% limits `lower` and `upper`, `r_hat`, the `rounds`
    used or inferred, and for a posterior the `observed_changes` and `predicted_changes` per class.

    With `vectorize=True` the method is "moments", and the replications share one school's pupils and first wave. They
    then run under `vmap` on every core or device, in the caller's precision, and hold `coef`, `se` and `converged`.
    """
    design: dict[str, Any] = {"classes": classes, "class_size": class_size, "rounds": rounds}
    design |= {"traits": traits, "closure": closure, "missing": missing}
    arguments, data = (
        {"rounds": rounds, **(fit or {})},
        designs.school(**design, seed=seed if vectorize else 0),
    )
    replicate: Any = functools.partial(_replicate, design, arguments)
    replicate.alike_after_upgrade = _same_school
    if vectorize:
        if arguments.pop("method", "moments") != "moments" or str(arguments["rounds"]) == "bound":
            raise FormulaError(
                "Only method='moments' can be vectorised, with rounds that are given or inferred."
            )
        world = meetings.prepare(data.model, data.before, data.after, rounds=rounds)
        model = meetings.prepare(data.model, data.before, data.after, **arguments)
        replicate = jax.tree_util.Partial(_traced, world, model, data.coef.to_numpy())
    run = montecarlo.run(replicate, replications, seed=seed, vectorize=vectorize, **run_options)
    title = f"Preferences and meetings: {classes} classes of about {class_size}"
    return montecarlo.report(run, data.coef, title=title)


def _traced(world: Problem, model: Problem, truth: jax.Array, key: PRNGKeyArray) -> dict[str, jax.Array]:
    data_key, fit_key = jax.random.split(key)
    found = model.estimate(world.draw(data_key, truth), fit_key)
    return {"coef": found.coef[: len(truth)], "se": found.se[: len(truth)], "converged": found.converged}


def _same_school(stored: dict[str, Any], fresh: dict[str, Any]) -> bool:
    """A chain turns a new rounding into other draws. So: the same data, and the same fit up to its sampling error."""
    return (
        stored["coef"].shape == fresh["coef"].shape
        and np.allclose(stored.get("observed_changes", 0), fresh.get("observed_changes", 0))
        and bool(np.all(np.abs(stored["coef"] - fresh["coef"]) < stored["se"]))
        and np.allclose(np.log(stored["se"] / fresh["se"]).mean(), 0, atol=0.2)
    )


def _replicate(design: dict[str, Any], arguments: dict[str, Any], key: PRNGKeyArray) -> dict[str, Any]:
    data_key, fit_key, check_key = jax.random.split(key, 3)
    data = designs.school(**design, seed=data_key)
    if isinstance(arguments["rounds"], str) and arguments["rounds"] == "bound":
        arguments = arguments | {"rounds": meetings.estimate_rounds(data.before, data.after)}
    if arguments.get("method", "exact") == "exact" and arguments.get("options") is None:
        arguments = arguments | {"options": meetings.Sampling()}  # every school gets the same number of draws
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxnetWarning)  # `converged` and `r_hat` carry the news
        result = meetings.fit(data.model, data.before, data.after, **arguments, seed=fit_key, progress=False)
    lower, upper = result.confint().to_numpy().T
    draws = {"coef": result.coef.to_numpy(), "se": result.se.to_numpy(), "lower": lower, "upper": upper}
    if not isinstance(result, meetings.MeetingsPosterior):
        return draws | {"converged": True}
    changes = result.predictive_check(draws=32, seed=check_key).loc["changes"]
    r_hat = result.r_hat.max()
    return draws | {
        "converged": not r_hat > _WORST_R_HAT,
        "r_hat": r_hat,
        "rounds": np.mean(result.auxiliary["rounds"] if result.rounds is None else result.rounds),
        "observed_changes": changes["observed"],
        "predicted_changes": changes["predicted"],
    }
