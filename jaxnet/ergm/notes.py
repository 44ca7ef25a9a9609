"""What a one-wave fit says beside its table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxnet.ergm.host.solving import Solved
from jaxnet.ergm.specification import INTERCEPT, Specification
from jaxnet.errors import Caution, listing, warn

_SATURATED = 0.95  # of the most that the links could be worth


def data_notes(spec: Specification) -> list[str]:
    """The network's own notes, with its gaps and what conditioning removed."""
    net, notes = spec.net, list(spec.net.notes)
    if gaps := len(spec.gaps[0]):
        text = (
            f"{gaps:,} pairs are unobserved. The fit sums over their links, taking them as missing at random."
        )
        notes.append(Caution(text, "unobserved-pairs"))
    if len(net.impossible_keys):
        notes.append(f"Left out {len(net.impossible_keys):,} pairs that cannot link.")
    if removed := [name for name in spec.removed if name != INTERCEPT]:
        text = (
            f"Left out {listing(removed, most=10)}. Such a term only says who has how many links, and the fit takes "
            "each node's degree as given, which already allows for it. To estimate it, give sociability='random'."
        )
        notes.append(warn(text, "removed-by-conditioning"))
    return notes


def term_notes(spec: Specification, solved: Solved, held: Sequence[str]) -> list[str]:
    """Statistics that cannot move, that are at a bound, or that have nearly stopped counting."""
    names, found, tables, notes = np.array(spec.columns), solved.found, spec.tables, []
    if held:
        text = (
            f"Every network that the model drew has the same value of {listing(held)}, so the data cannot identify "
            "it. It is held at zero. Remove it."
        )
        notes.append(warn(text, "not-identified"))
    if len(bounded := names[found.free & (found.reach.bound != 0)]):
        text = (
            f"The observed network is at a bound of {listing(bounded)}: no other has less, or none has more. The "
            "most likely coefficient is then infinite, and the one shown is for half a step inside. Read the "
            "one-sided interval."
        )
        notes.append(warn(text, "at-bound"))
    for over, column, worth in zip(tables.over, tables.column, tables.worth, strict=True):
        if over == "links" and solved.observed[column] > _SATURATED * worth[-1] * spec.net.n_links:
            text = (
                f"Nearly every link has so many friends in common that one more adds almost nothing to "
                f"{spec.columns[column]}, which therefore says little. Try a larger decay, such as 1.5."
            )
            notes.append(Caution(text, "saturated"))
    return notes


def claim(spec: Specification, limits: pd.DataFrame) -> list[str]:
    """In a sentence, what may and may not be said of closure."""
    if not spec.closure_terms:
        return []
    term = spec.closure_terms[0]
    if spec.sociability == "none":
        text = (
            f"Do not read {term} as a taste for common friends: sociable people close triangles by chance, and this "
            "model counts that too. Leave sociability= at its default."
        )
        return [Caution(text, "sociability-ignored")]
    lower, upper = limits.loc[term]
    given = f"the covariates and {'the degrees' if spec.sociability == 'fixed' else 'normal sociability'}"
    if lower <= 0 <= upper:
        text = (
            f"You may not claim closure: {given} could explain the common friends seen, though a taste within the "
            f"interval of {term} could too."
        )
        return [Caution(text, "closure-not-shown")]
    text = (
        f"You may claim that people with friends in common link {'more' if lower > 0 else 'less'} often than "
        f"{given} explain, but not that the common friend is the cause: a likeness that the formula lacks would "
        "look the same. sensitivity() says how strong it would have to be."
    )
    return [Caution(text, "hidden-homophily")]
