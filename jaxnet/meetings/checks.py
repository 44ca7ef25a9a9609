"""Checks of the conditions under which preferences can be told from meetings (Proposition 3.6)."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import Caution, listing, warn
from jaxnet.meetings.data import groups
from jaxnet.meetings.kernels.counts import FRIENDS
from jaxnet.meetings.specification import ModelDesign
from jaxnet.numerics.diagnosis import collinear_columns, in_span


def rank_failures(design: ModelDesign) -> list[Caution]:
    """A message for each block whose terms are collinear, so that the likelihood is flat in some direction."""
    messages, rng = [], np.random.default_rng(0)
    for name, block in design.blocks.items():
        # Counts change as the network does, so terms are collinear only if they are so at arbitrary counts.
        read = sorted({count for term in block.counting if term for count in term.reads})
        values = block.at({count: rng.integers(0, 4, block.values.shape[-1]).astype(float) for count in read})
        values = _within_groups(design, values) if name == "meeting" else values
        terms = values.reshape(len(values), int(np.prod(values.shape[1:])))
        if involved := [f"{name}.{block.terms[term]}" for term in collinear_columns(terms @ terms.T)]:
            cause = "does not vary" if len(involved) == 1 else "are collinear"
            text = (
                f"The rank condition of Proposition 3.6 fails: {listing(involved, most=10)} {cause}, so the "
                f"data cannot identify the {name} block. Remove a term."
            )
            messages.append(Caution(text, "rank-condition"))
    return messages


def exclusion_failures(design: ModelDesign) -> list[Caution]:
    """Messages on the meeting terms that preferences could mimic."""
    meeting = design.blocks["meeting"].fixed
    if not meeting.terms:
        return []
    constant = np.ones((1, meeting.values.shape[-1]))
    tastes = np.vstack(
        [constant, *(block.fixed.values for name, block in design.blocks.items() if name != "meeting")]
    )
    unlinked, linked = meeting.values[:, 0], meeting.values[:, 1]
    by_link = np.vstack([unlinked, linked])
    if _explained(_within_groups(design, by_link), _within_groups(design, tastes)).all():
        text = (
            "No covariate of the meeting formula is excluded from preferences, so only functional form tells "
            "meetings from tastes. Add one that affects meetings alone, such as unlinked():absdiff(seat)."
        )
        return [Caution(text, "no-exclusion")]

    # Z is what the link's effect on meetings varies with, and W is every other covariate.
    effect = linked - unlinked
    z, w = np.ptp(effect, axis=1) > 0, np.vstack([tastes, unlinked[~effect.any(axis=1)]])
    repeated = [
        f"meeting.{meeting.terms[term]}"
        for term in np.flatnonzero(z)
        if _explained(effect[[term]], np.vstack([w, effect[:term][z[:term]]]))[0]
    ]
    if not repeated:
        return []
    text = (
        f"The rank condition of Proposition 3.6 fails: the covariates in {listing(repeated)} are collinear with "
        "those that enter the model elsewhere. Interact linked() and unlinked() only with excluded covariates."
    )
    return [Caution(text, "rank-condition")]


def far_from_zero(design: ModelDesign) -> list[Caution]:
    """A message on the terms of preferences that are almost a multiple of their block's intercept."""
    units, far = dict(zip(design.names, design.units, strict=True)), []
    for name, block in design.blocks.items():
        if name != "meeting" and "Intercept" in block.terms:
            means = {
                f"{name}.{term}": mean
                for term, mean in zip(block.fixed.terms, block.fixed.values.mean(axis=1), strict=True)
            }
            far += [term for term, mean in means.items() if abs(mean) > 2 * units[term]]
    if not far:
        return []
    text = (
        f"The values of {listing(far)} lie far from zero, so the intercept's prior holds their coefficients near "
        "zero too. Centre the attribute, as in ego(center(age))."
    )
    return [Caution(text, "uncentred-term")]


def on_closure(design: ModelDesign, limits: pd.DataFrame) -> list[str]:
    """A warning if the model has closure by taste and by opportunity, and the intervals establish neither."""
    meeting = design.blocks["meeting"]
    tastes = [name for name in design.names if name.startswith("closure.")]
    chances = [
        f"meeting.{name}"
        for name, term in zip(meeting.terms, meeting.counting, strict=False)
        if term and term.reads & set(FRIENDS)
    ]
    both = limits.loc[tastes + chances]
    if not (tastes and chances and ((both["lower"] < 0) & (both["upper"] > 0)).all()):
        return []
    text = (
        "The data cannot tell whether friends of friends link because they like to or because they meet: "
        f"the 95% intervals of {listing(both.index, most=10)} all hold zero. Either may still matter, so "
        "fit the model with each alone."
    )
    return [warn(text, "closure-ambiguous")]


def _within_groups(design: ModelDesign, values: Float[np.ndarray, "terms *link pairs"]) -> np.ndarray:
    """Each term less its first value in the group. What is the same throughout a group cancels from meetings."""
    sizes = groups.pair_counts(design.net) * (1 if design.net.directed else 2)
    first = np.repeat(np.cumsum(sizes) - sizes, sizes)
    return values - (values[:, :1, first] if values.ndim == 3 else values[:, first])


def _explained(terms: Float[np.ndarray, "k pairs"], by: Float[np.ndarray, "m pairs"]) -> np.ndarray:
    return in_span(terms.T, by.T)
