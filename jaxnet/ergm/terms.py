"""The statistics of a whole network, scaled as in R's ergm. Each only declares its tables, and both chains run it."""

import inspect
from collections.abc import Callable

import numpy as np

from jaxnet.ergm.kernels.tables import PARTNER_SIDES, Table
from jaxnet.errors import FormulaError, check_choice
from jaxnet.statistics.base import StatisticCall


def gwesp(directed: bool, decay: float, type: str | None = None) -> list[Table]:
    """Σ e^decay (1 - (1 - e^-decay)^c) over links with c shared partners (Hunter 2007)."""
    return [Table("links", _partners(directed, type), _geometric(decay))]


def gwdsp(directed: bool, decay: float, type: str | None = None) -> list[Table]:
    """The same sum over all pairs, linked or not."""
    return [Table("pairs", _partners(directed, type), _geometric(decay))]


def triangles(directed: bool) -> list[Table]:
    """The triangles. Directed ones are the transitive triples and the cycles."""
    if not directed:
        return [Table("links", "undirected", lambda count: count / 3)]
    return [Table("links", "OTP", lambda count: count), Table("links", "ITP", lambda count: count / 3)]


def reciprocity(directed: bool) -> list[Table]:
    """The pairs that link both ways."""
    if not directed:
        raise FormulaError(
            "reciprocity() needs directed links. Remove it, or read the network with directed=True."
        )
    return [Table("returns", "all", lambda count: count)]


def gwdegree(directed: bool, decay: float, direction: str | None = None) -> list[Table]:
    """The sum of `gwesp` over nodes with c links, which if directed they send ("out") or receive ("in")."""
    if directed and direction not in ("in", "out"):
        raise FormulaError(f"Say which degree counts: gwdegree({decay}, 'in') or gwdegree({decay}, 'out').")
    if direction is not None and not directed:
        raise FormulaError(f"Undirected links have one degree. Write gwdegree({decay}).")
    return [Table("nodes", direction or "all", _geometric(decay))]


def isolates(directed: bool) -> list[Table]:
    """The nodes with no link in either direction."""
    return [Table("nodes", "all", lambda count: count == 0)]


TERMS: dict[str, Callable[..., list[Table]]] = {
    term.__name__: term for term in (gwesp, gwdsp, triangles, reciprocity, gwdegree, isolates)
}


def declared(call: StatisticCall, directed: bool) -> list[Table]:
    """The tables of a statistic that a formula calls."""
    signature = inspect.signature(TERMS[call.name])
    try:
        signature.bind(directed, *call.arguments, **dict(call.options))
    except TypeError as error:
        usage = ", ".join(list(signature.parameters)[1:2])
        raise FormulaError(
            f"In {call.name}(): {error}. Write {call.name}({usage.replace('decay', '0.5')})."
        ) from None
    return TERMS[call.name](directed, *call.arguments, **dict(call.options))


def _geometric(decay: float) -> Callable[[np.ndarray], np.ndarray]:
    if isinstance(decay, str) or not 0 <= decay <= 20:
        raise FormulaError(f"The decay {decay!r} is not available. Give a number from 0 to 20, such as 0.5.")
    return lambda count: np.exp(decay) * (1 - (1 - np.exp(-decay)) ** count)


def _partners(directed: bool, type: str | None) -> str:
    if directed:
        check_choice("type", type or "OTP", PARTNER_SIDES)
    elif type is not None:
        raise FormulaError("Undirected links have one kind of shared partner. Leave type= out.")
    return (type or "OTP") if directed else "undirected"
