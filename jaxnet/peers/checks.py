"""Whether the reduced form determines the structural coefficients (Centeno, Assumption 5)."""

import numpy as np
from jaxtyping import Float

from jaxnet.errors import IdentificationError, listing, warn
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.peers.specification import System

WEAK_F = 10  # Staiger and Stock's rule of thumb


def check_order_and_rank(system: System) -> None:
    """Refuse an equation that no data could identify."""
    structure = system.structure()
    # The rank at coefficients of no special pattern is the largest that any can give.
    generic = np.random.default_rng(0).uniform(0.1, 0.9, len(system.structural)) / len(system.outcomes)
    regressors = np.asarray(structure.regressors(structure.reduced(generic)))
    for m, outcome in enumerate(system.outcomes):
        own = [k for k, regressor in enumerate(system.structural) if regressor.equation == m]
        intentions = [system.names[k] for k in own if system.role(system.structural[k]).own >= 0]
        excluded = np.sum(system.equations == m) - len(own) + len(intentions)
        if excluded < len(intentions):
            raise IdentificationError(
                f"The equation of {outcome!r} is not identified: it fails the order condition. It holds the "
                f"intentions {listing(intentions)}, and leaves out {excluded} of the terms that move them. Leave out "
                "at least one for each intention, or add to their equations terms that this one lacks."
            )
        if collinear_columns(regressors[:, own].T @ regressors[:, own]):
            raise IdentificationError(
                f"The equation of {outcome!r} is not identified: it fails the rank condition. The terms that it "
                f"leaves out do not move each of {listing(intentions)} in a way of its own. Give each of their "
                "equations a term that the others lack."
            )


def weak_exclusions(
    system: System, reduced: Float[np.ndarray, " c"], vcov: Float[np.ndarray, "c c"]
) -> list[str]:
    """Warn of each intention that the terms left out of its equation hardly move."""
    structure, notes = system.structure(), []
    included = np.asarray(structure.selection).sum(axis=1) > 0
    target, source, intention = map(np.asarray, (structure.target, structure.source, structure.intention))
    for number in np.unique(intention):
        movers = source[(intention == number) & ~included[target]]
        z = reduced[movers] / np.sqrt(vcov[movers, movers])
        correlation = vcov[np.ix_(movers, movers)] * np.outer(z / reduced[movers], z / reduced[movers])
        if (strength := z @ np.linalg.solve(correlation, z) / len(movers)) < WEAK_F:
            names = [system.name(system.reduced[k]) for k in movers]
            notes.append(
                warn(
                    f"{system.names[number]!r} is weakly identified: it rests on {listing(names)}, whose F is "
                    f"{strength:.1f}, below {WEAK_F}. The intervals of that equation may mislead.",
                    "weak-exclusion",
                )
            )
    return notes
