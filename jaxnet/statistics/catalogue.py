"""Find the statistics in this folder, say which a model takes, and build the one that a formula calls."""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module

from jaxtyping import Array

from jaxnet import statistics
from jaxnet.errors import FormulaError
from jaxnet.network import Network
from jaxnet.statistics.base import Statistic, StatisticCall
from jaxnet.statistics.custom import Custom

Functions = Mapping[str, Callable[..., Array]]
Statistics = Sequence[Callable[..., Array]] | Functions

_NOT_SEPARABLE = (
    "it depends on ego's own links, so it is not separable and links cannot be chosen one by one."
)


@functools.cache
def built_in() -> dict[str, type[Statistic]]:
    """Each statistic by its name, which is also that of its file."""
    found = {}
    for module in pkgutil.iter_modules(statistics.__path__):
        for _, cls in inspect.getmembers(
            import_module(f"{statistics.__name__}.{module.name}"), inspect.isclass
        ):
            if issubclass(cls, Statistic) and getattr(cls, "name", None) == module.name:
                found[module.name] = cls
    return found


def offered(*, directed: bool, beliefs: bool) -> tuple[list[str], dict[str, str]]:
    """The statistics that a model takes, and its reason to refuse each of the others.

    A model of `beliefs` takes those that are separable. Models of the observed network take the rest: the
    observed value of a separable one reflects the very links that it would explain.
    """
    suited = {name: cls for name, cls in built_in().items() if cls.separable == beliefs}
    taken = [name for name, cls in suited.items() if cls.directed in (None, directed)]
    instead = f"Use {', '.join(f'{name}()' for name in taken)}{', or another rule' if beliefs else ''}."
    refusals = dict.fromkeys(suited, f"it needs {'un' if directed else ''}directed links. {instead}")
    if beliefs:
        refusals |= {name: f"{_NOT_SEPARABLE} {instead}" for name in built_in() if name not in suited}
    return taken, refusals


def home(name: str) -> str | None:
    """The models that take this statistic, for the message of one that does not."""
    if (cls := built_in().get(name)) is None:
        return None
    kind = {True: "directed ", False: "undirected ", None: ""}[cls.directed]
    if cls.separable:
        return f"{kind}link games (jaxnet.games)"
    return "directed dyadic models" if cls.directed else f"{kind}dyadic and stability models"


def usage(name: str) -> str:
    """The statistic with its arguments, as a formula writes it."""
    _, *arguments = inspect.signature(built_in()[name].of).parameters.values()
    return f"{name}({', '.join(each.name + '=' * (each.default is not each.empty) for each in arguments)})"


def make_statistic(
    call: StatisticCall, net: Network, functions: Functions, coded_like: Network | None = None
) -> Statistic:
    """The statistic that a formula calls. A user's own gets categories with the codes of `coded_like`."""
    if call.name in functions:
        return Custom.calling(functions[call.name], call, net, net if coded_like is None else coded_like)
    build, options = built_in()[call.name].of, dict(call.options)
    try:
        inspect.signature(build).bind(net, *call.arguments, **options)
    except TypeError as error:
        cause = "it takes no arguments" if usage(call.name).endswith("()") else error
        raise FormulaError(f"In {call.name}(): {cause}. Write {usage(call.name)}.") from None
    return build(net, *call.arguments, **options)


def named_functions(given: Statistics) -> dict[str, Callable[..., Array]]:
    """The user's statistics by name."""
    if callable(given):
        given = [given]
    if not isinstance(given, Mapping):
        given = {getattr(function, "__name__", repr(function)): function for function in given}
    for name in given:
        if not name.isidentifier() or name in ("ego", "alter", "same", "absdiff"):
            raise FormulaError(
                f"A statistic cannot be called {name!r}. Give it a name of its own, as in "
                "statistics={'reach': function}."
            )
    return dict(given)


def used_functions(calls: Sequence[StatisticCall], functions: Functions) -> dict[str, Callable[..., Array]]:
    """Those that a formula calls. A fit that was loaded without them has only their names."""
    used = {call.name: functions[call.name] for call in calls if call.name in functions}
    for name, function in used.items():
        if not callable(function):
            raise FormulaError(
                f"The statistic {name}() has no function. Give it to jaxnet.load with statistics=."
            )
    return used
