"""The classes that a saved file may hold, by the names that files know them by.

A name never changes. A class may move or be renamed if its line here follows it, and may gain a field that
has a default. Files name only these kinds, so nothing that a file says is ever imported.
"""

from importlib import import_module

KINDS = {
    "Fit": "jaxnet.results.fit:Fit",
    "Posterior": "jaxnet.results.posterior:Posterior",
    "WaldTest": "jaxnet.inference.wald:WaldTest",
    "dyadic.DyadicFit": "jaxnet.dyadic.results:DyadicFit",
    "dyadic.FixedEffectsFit": "jaxnet.dyadic.results:FixedEffectsFit",
    "dyadic.TetradFit": "jaxnet.dyadic.results:TetradFit",
    "games.GameFit": "jaxnet.games.results:GameFit",
    "games.Smoothing": "jaxnet.games.smoothing:Smoothing",
    "meetings.MeetingsFit": "jaxnet.meetings.results:MeetingsFit",
    "meetings.MeetingsPosterior": "jaxnet.meetings.results:MeetingsPosterior",
    "meetings.Model": "jaxnet.meetings.model:Model",
    "montecarlo.Report": "jaxnet.montecarlo.reporting:Report",
    "montecarlo.Run": "jaxnet.montecarlo.runner:Run",
    "peers.BinaryFit": "jaxnet.peers.results:BinaryFit",
    "peers.LinearFit": "jaxnet.peers.linear_fit:LinearFit",
    "stability.StabilityFit": "jaxnet.stability.results:StabilityFit",
}


def class_of(kind: str) -> type:
    """The class of a kind in the table. Its module is imported only now."""
    module, name = KINDS[kind].split(":")
    return getattr(import_module(module), name)


def kind_of(cls: type) -> str | None:
    """The name of exactly this class in files, if it has one."""
    home = f"{cls.__module__}:{cls.__qualname__}"
    return next((kind for kind, place in KINDS.items() if place == home), None)
