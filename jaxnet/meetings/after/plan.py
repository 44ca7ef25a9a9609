"""The options of a fit as plain data that can be saved with it, and back."""

from collections.abc import Mapping
from typing import Any

from jaxnet.errors import FormulaError, warn
from jaxnet.formula.text import bind
from jaxnet.meetings.data.rounds import RoundsPrior
from jaxnet.meetings.options import OPTIONS

_METHODS = {
    "exact": "exact",
    "simulated": "moments",
    "maximum": "mle",
    "EP-ABC": "ep-abc",
    "rejection": "abc",
}


class Unsaved(dict):
    """A NumPyro prior, which is code. A file holds an empty mapping in its place."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple:
        return dict, ()


def as_plan(**options: Any) -> dict[str, Any]:
    """Settings and priors of the rounds become mappings. `present` is kept only if it names columns."""
    if isinstance(options["rounds"], RoundsPrior):
        options["rounds_prior"] = vars(options.pop("rounds"))
    if (settings := options.get("options")) is not None:
        options["options"] = dict(vars(settings))
        if hasattr(getattr(settings, "proposal", None), "vcov"):
            options["options"]["proposal"] = settings.proposal.coef, settings.proposal.vcov
    if callable(options.get("prior")):
        options["own_prior"] = Unsaved(options.pop("prior"))
    if (present := options.pop("present", None)) and all(isinstance(each, str) for each in present):
        options["present"] = [bind(each) for each in present]
    return options


def from_plan(plan: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `fit`. Another method starts from its own settings."""
    options = dict(plan)
    if "rounds_prior" in options:
        options["rounds"] = RoundsPrior(**options.pop("rounds_prior"))
    if (settings := options.pop("options", None)) and changes.get("method", plan["method"]) == plan["method"]:
        options["options"] = OPTIONS[plan["method"]](**settings)
    if (prior := options.pop("own_prior", None)) is not None and "prior" not in changes:
        if not isinstance(prior, Unsaved):
            raise FormulaError("This fit had a NumPyro prior, which no file keeps. Give it again, as prior=.")
        options["prior"] = prior.value
    return options | dict(changes)


def recovered_plan(title: str) -> dict[str, Any]:
    """What a result that was saved without a plan still shows of it."""
    text = "This fit was saved without its prior and options, so a refit takes the defaults unless you give them."
    warn(text, "plan-recovered")
    return {"method": _METHODS[title.split(": ")[1].split()[0]], "seed": 0}
