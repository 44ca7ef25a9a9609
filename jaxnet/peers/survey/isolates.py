"""Terms whose coefficients depend on where a variable has its zero.

A node without peers gets peers(y) = 0. Adding a constant to y moves peers(y) for everyone else, so unless the
formula can absorb that step, the contrast between isolates and the rest passes for a peer effect. A sum over peers
moves by the degree, with the same result.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxnet.errors import listing
from jaxnet.numerics.grouped import within
from jaxnet.peers.matrices import submatrix
from jaxnet.peers.specification import System


def loose_steps(
    system: System,
    columns: Float[np.ndarray, "n p"],
    used: Bool[np.ndarray, "n r"],
    controls: Float[np.ndarray, "n q"] | None = None,
) -> tuple[Float[np.ndarray, "n k"], list[str]]:
    """What a constant would add to the terms in peers, as far as nothing absorbs it, and the warnings to give."""
    linked, group = np.diff(system.mean.indptr) > 0, system.group(system.net)
    steps = [np.zeros((len(linked), 0))]
    loose: dict[bool, list[str]] = {False: [], True: []}  # means, and sums
    for m, rows in enumerate(used.T):
        everyone, candidates = linked[rows].all(), {}
        for k in np.flatnonzero(system.equations == m):
            role = system.role(system.reduced[k])
            if role.peers_of >= 0 and (role.summed or not everyone):
                candidates[k] = columns[:, k] * linked
            elif role.contextual and (role.summed or not everyone):
                candidates[k] = system.net.degree().to_numpy() if role.summed else 1.0 * linked
        if not candidates:
            continue
        found = np.column_stack(list(candidates.values()))
        basis = submatrix(columns, rows, np.flatnonzero((system.equations == m) & (system.peers_of < 0)))
        basis = basis if controls is None else np.hstack([basis, controls[rows]])
        codes = None if group is None else group[rows]
        absorbed = _absorbed(within(found[rows], codes), within(basis, codes))
        steps.append(found[:, ~absorbed])
        for k in np.array(list(candidates))[~absorbed]:
            loose[system.role(system.reduced[k]).summed].append(system.name(system.reduced[k]))
    notes = []
    if loose[False]:
        notes.append(
            f"Some nodes have no peers ({np.sum(~linked & used.any(axis=1)):,} of them), and peers() is 0 for those. "
            f"The estimates of {listing(loose[False])} then rest on how they differ from the rest, and change if a "
            "variable is recoded or shifted. Add peers(1) to the formula, and x:peers(1) beside x:peers(y)."
        )
    if loose[True]:
        notes.append(
            f"A sum over peers grows with their number, so the estimates of {listing(loose[True])} include the "
            "effect of having more, and change if a variable is recoded or shifted. Add degree() to the formula, "
            "and x:degree() beside x:peers_sum(y)."
        )
    return np.hstack(steps), notes


def _absorbed(steps: Float[np.ndarray, "n k"], basis: Float[np.ndarray, "n p"]) -> Bool[np.ndarray, " k"]:
    """Which steps the basis spans. It has passed the check of rank, so its normal equations will do."""
    gram = basis.T @ basis
    scale = np.sqrt(np.diagonal(gram))[:, None]
    left = steps - basis @ (np.linalg.solve(gram / scale / scale.T, basis.T @ steps / scale) / scale)
    return np.einsum("nk,nk->k", left, left) <= 1e-10 * np.einsum("nk,nk->k", steps, steps)
