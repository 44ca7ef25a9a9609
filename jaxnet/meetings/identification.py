"""Checks of the conditions under which preferences can be told from meetings (Proposition 3.6)."""

import numpy as np
from jaxtyping import Float

from jaxnet.errors import listing
from jaxnet.meetings.design import ModelDesign
from jaxnet.numerics.diagnosis import collinear_columns


def rank_failures(design: ModelDesign) -> list[str]:
    """A message for each block whose terms are collinear, so that the likelihood is flat in some direction."""
    messages = []
    for name, block in design.blocks.items():
        terms = _rows(block.values)
        if name == "meeting":  # a constant cancels from the meeting chances
            terms = terms - terms.mean(axis=1, keepdims=True)
            terms[np.ptp(terms, axis=1) == 0] = 0
        if involved := [f"{name}.{block.terms[term]}" for term in collinear_columns(terms @ terms.T)]:
            cause = "does not vary" if len(involved) == 1 else "are collinear"
            messages.append(
                f"The rank condition of Proposition 3.6 fails: {listing(involved, most=10)} {cause}, so the "
                f"data cannot identify the {name} block. Remove a term."
            )
    return messages


def exclusion_failures(design: ModelDesign) -> list[str]:
    """Messages on the meeting terms that preferences could mimic."""
    meeting = design.blocks["meeting"]
    if not meeting.terms:
        return []
    constant = np.ones((1, meeting.values.shape[-1]))
    tastes = np.vstack(
        [constant, *(block.values for name, block in design.blocks.items() if name != "meeting")]
    )
    unlinked, linked = meeting.values[:, 0], meeting.values[:, 1]
    if _explained(np.vstack([unlinked, linked]), tastes).all():
        return [
            "No covariate of the meeting formula is excluded from preferences, so only functional form tells "
            "meetings from tastes. Add one that affects meetings alone, such as unlinked():absdiff(seat)."
        ]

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
    return [
        f"The rank condition of Proposition 3.6 fails: the covariates in {listing(repeated)} are collinear with "
        "those that enter the model elsewhere. Interact linked() and unlinked() only with excluded covariates."
    ]


def _rows(values: Float[np.ndarray, "terms *link pairs"]) -> Float[np.ndarray, "terms rows"]:
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def _explained(terms: Float[np.ndarray, "k pairs"], by: Float[np.ndarray, "m pairs"]) -> np.ndarray:
    """Which rows of `terms` are linear combinations of the rows of `by`."""

    def unit_columns(rows: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(rows, axis=1)
        return rows.T / np.where(length > 0, length, 1)

    target, basis = unit_columns(terms), unit_columns(by)
    return np.linalg.norm(target - basis @ np.linalg.lstsq(basis, target, rcond=1e-10)[0], axis=0) < 1e-7
