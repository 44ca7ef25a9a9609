"""Marginal effects by variable in a dyadic model, with or without node effects."""

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxnet.dyadic.after.fitted import FittedPairs
from jaxnet.errors import FormulaError
from jaxnet.links.moves import Mover
from jaxnet.links.variables import effects_and_jacobian
from jaxnet.network.pairs import Positions
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import matmul

_MOST_PAIRS = 2**19  # past which a regression averages over a sample of its pairs


class _Probability(eqx.Module):
    """F(x'β + shift) on the `live` rows. After β come three parameters for each row, all 0.

    The derivatives of an effect in them are that row's part of it, and the part's first and second derivatives
    in the row's index.
    """

    shift: Float[Array, " rows"]
    live: Bool[Array, " rows"]
    link: Link = eqx.field(static=True)

    def __call__(self, regressors: Float[Array, "sides rows p"], coef: Float[Array, " k"]) -> Array:
        p = regressors.shape[-1]
        part, first, second = coef[p:].reshape(3, -1)
        at = DISTRIBUTIONS[self.link].response(matmul(regressors[0], coef[:p]) + self.shift)
        return self.live * ((1 + part) * at.mean + at.density * (first + second * at.bend))


def variable_effects(fitted: FittedPairs, level: float) -> pd.DataFrame:
    """Each variable's effect on the link probability, averaged over the observed pairs."""
    specification, net, p = fitted.specification, fitted.specification.net, len(fitted.coef)
    if specification.formula.offsets:
        raise FormulaError(
            "A variable is not moved through an offset. Give by='term', or use counterfactual()."
        )
    ego, alter, weights, mirror, sampled = _rows(fitted)
    live = ~fitted.settled(ego, alter)[0]
    # The moves need the whole design, so the intercept that node effects replace gets a coefficient of 0.
    design = specification.formula.design(net, ego, alter, like=specification.coding)
    skipped = len(design.names) - p
    labels, effects, jacobian = effects_and_jacobian(
        Mover(specification.formula, design, net, ego, alter, mirror),
        weights,
        _Probability(np.where(live, fitted.shift(ego, alter), 0), live, fitted.link),  # type: ignore[arg-type]
        np.pad(fitted.coef, (skipped, 3 * len(ego))),
        specification.features(ego, alter) if specification.statistics else None,
    )
    by_row, own = jacobian[:, skipped + p :].reshape(len(effects), 3, -1), jacobian[:, skipped : skipped + p]
    jacobian = np.hstack([own, fitted.by_effect(ego, alter, by_row[:, 1:])])
    estimate = pd.Series(fitted.corrected(effects, jacobian), labels.index)
    if sampled:  # a steeper gradient stands in for the sample's noise
        draws = by_row[:, 0].reshape(len(effects), 1 if mirror is None else 2, -1).sum(axis=1)
        variance = fitted.table(estimate, jacobian, level)["se"].to_numpy() ** 2
        jacobian *= np.sqrt(1 + draws.shape[1] * draws.var(axis=1) / variance)[:, None]
    return fitted.table(estimate, jacobian, level).assign(change=labels)


def _rows(fitted: FittedPairs) -> tuple[Positions, Positions, np.ndarray, Positions | None, bool]:
    """Ordered pairs, their weights, the reverse of each if links are undirected, and whether they are a sample."""
    specification, net, pairs = fitted.specification, fitted.specification.net, fitted.specification.pairs
    if (cells := specification.cells()) is not None:
        weights = cells.observed(net)
        seen = weights > 0
        mirror = None if net.directed else (np.cumsum(seen) - 1)[cells.mirror[seen]]
        return cells.ego[seen], cells.alter[seen], weights[seen], mirror, False
    if sampled := specification.intercept and specification.listed is None and net.n_observed > _MOST_PAIRS:
        ego, alter = pairs.draw(_MOST_PAIRS * net.n_pairs // net.n_observed, np.random.default_rng(0))
        seen = ~np.isnan(pairs.value(ego, alter))
        ego, alter = ego[seen], alter[seen]
    else:
        needed = (600.0 + 400 * len(fitted.coef)) * specification.n_ordered / 2
        require_memory(needed, f"Effects by variable on {net.n_observed:,} pairs", "Give by='term'.")
        ego, alter = np.hstack(list(specification.observed()))
    if net.directed:
        return ego, alter, np.ones(len(ego)), None, sampled
    mirror = np.roll(np.arange(2 * len(ego)), len(ego))
    return np.append(ego, alter), np.append(alter, ego), np.ones(len(mirror)), mirror, sampled
