"""The classes that a saved file may hold, by the names that files know them by.

A name never changes. It is the class's public name, so the class may move, and may gain a field that has a default.
Files name only these kinds, so nothing that a file says is ever imported.
"""

from importlib import import_module

_PUBLIC = {
    "": ["Fit", "Posterior", "WaldTest"],
    "dyadic.": ["DyadicFit", "FixedEffectsFit", "TetradFit"],
    "ergm.": ["ErgmFit"],
    "games.": ["GameFit", "Smoothing"],
    "meetings.": ["MeetingsFit", "MeetingsPosterior", "Model"],
    "montecarlo.": ["Report", "Run"],
    "peers.": ["BinaryFit", "ExperimentFit", "LinearFit"],
    "stability.": ["StabilityFit"],
}
KINDS = {family + name: f"jaxnet.{family}"[:-1] for family, names in _PUBLIC.items() for name in names}


def class_of(kind: str) -> type:
    """The class of a kind in the table. Its family is imported only now."""
    return getattr(import_module(KINDS[kind]), kind.rpartition(".")[2])


def kind_of(cls: type) -> str | None:
    """The name of exactly this class in files, if it has one."""
    named = (kind for kind in KINDS if kind.rpartition(".")[2] == cls.__name__)
    return next((kind for kind in named if class_of(kind) is cls), None)
