"""The chance of each link that is unobserved in a wave from which the chain must start.

The model says nothing of how such a wave came about. So a logit is fitted to its observed links, pooled over
groups, on what is also known of the unobserved ones: the covariates, the link in return, and other people's links.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxnet.meetings.specification import ModelDesign

Matrices = Sequence[Float[np.ndarray, "n n"]]

_RIDGE = 1.0  # the prior precision of the effect of one standard deviation
_NEAREST = 1e-4  # to 0 or 1


def fill_gaps(
    design: ModelDesign,
    links: Matrices,
    possible: Sequence[Bool[np.ndarray, "n n"]] | None = None,
    earlier: Matrices | None = None,
) -> list[Float[np.ndarray, "n n"]]:
    """Each group's links, with a chance in place of NaN. `earlier` is the wave before, already filled."""
    if not any(np.isnan(each).any() for each in links):
        return list(links)
    possible = possible or [~np.eye(len(each), dtype=bool) for each in links]
    tables = []
    for group, (wave, pairs) in enumerate(zip(links, possible, strict=True)):
        known = [each[group] for each in design.covariates.values()]
        known += [] if earlier is None else [earlier[group], earlier[group].T]
        always, answered = _predictors(wave, pairs, design.net.directed)
        tables.append(np.array([wave, wave.T, *answered, *always, *known])[:, pairs])
    table = np.hstack(tables).T
    link, returned = table[:, :2].T
    seen, filled = ~np.isnan(link), link.copy()
    for rows, columns, wanted in [
        (seen, table[:, 2 + len(answered) :], ~seen & np.isnan(returned)),
        (seen & ~np.isnan(returned), table[:, 1:], ~seen & ~np.isnan(returned)),
    ]:
        if wanted.any():
            filled[wanted] = _logit_chances(columns[rows], link[rows], columns[wanted])

    result = [np.zeros_like(each) for each in links]
    parts = np.split(filled, np.cumsum([pairs.sum() for pairs in possible])[:-1])
    for matrix, pairs, part in zip(result, possible, parts, strict=True):
        matrix[pairs] = part
    return result if design.net.directed else [(each + each.T) / 2 for each in result]


def _predictors(wave: np.ndarray, possible: np.ndarray, directed: bool) -> tuple[list, list]:
    """Those that third parties report, and those that alter does. In a directed wave, none is ego's report."""
    g, seen = np.nan_to_num(wave), (possible & ~np.isnan(wave)).astype(float)

    def log_odds(linked: np.ndarray, asked: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.log((linked + 0.5) / (asked - linked + 0.5)), g.shape)

    sent, asked = g.sum(axis=1, keepdims=True), seen.sum(axis=1, keepdims=True)
    shared = np.log1p(g.T @ g)
    if not directed:
        return [log_odds(g.sum() - 2 * g, seen.sum() - 2 * seen), shared], []
    received = g.sum(axis=0, keepdims=True)
    always = [log_odds(g.sum() - sent, seen.sum() - asked), shared, np.log1p(received - g)]
    return [*always, np.log1p(received.T - g.T)], [np.log1p(g @ g).T, np.log1p(sent.T - g.T)]


def _logit_chances(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Predictions of a ridge logit, which exists however few the links."""
    if not len(y):
        return np.full(len(new), 0.5)
    centre, scale = x.mean(axis=0), x.std(axis=0)
    scale = np.where(scale > 1e-9 * np.abs(centre), scale, np.inf)
    x, new = (np.column_stack([np.ones(len(each)), (each - centre) / scale]) for each in (x, new))
    offset, coef = special.logit((y.sum() + 0.5) / (len(y) + 1)), np.zeros(x.shape[1])
    for _ in range(100):
        chance = special.expit(offset + x @ coef)
        information = (x.T * (chance * (1 - chance))) @ x + _RIDGE * np.eye(len(coef))
        step = np.linalg.solve(information, x.T @ (y - chance) - _RIDGE * coef)
        coef += step / max(np.abs(x @ step).max() / 2, 1)
        if np.abs(step).max() < 1e-8:
            break
    return np.clip(special.expit(offset + new @ coef), _NEAREST, 1 - _NEAREST)
