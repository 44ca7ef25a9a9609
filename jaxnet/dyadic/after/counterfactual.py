"""The expected links or amounts of a dyadic model under other attributes, pair covariates or coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.dyadic.after.fitted import FittedPairs, Jacobian
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.errors import Caution, FormulaError
from jaxnet.formula.coefficients import Coefficients, coefficient_changes, coefficient_vector
from jaxnet.links.scenarios import Counterfactual, scenario_network, unchanged_note
from jaxnet.network import Network
from jaxnet.network.periods import NetworkPanel, stack_of
from jaxnet.numerics.distributions import DISTRIBUTIONS


def counterfactual(
    fitted: FittedPairs,
    network: Network | NetworkPanel | None,
    new_values: Coefficients | None,
    homophily: Sequence[str] | None,
    level: float,
    progress: bool | None,
) -> Counterfactual:
    """See `LinkFit.counterfactual`."""
    before, net, names = fitted.specification, fitted.specification.net, list(fitted.fit.coef.index)
    if before.statistics:
        raise FormulaError(
            f"With {before.statistic_names} a change spreads from link to link, and the fit gives only each "
            "link's chance given the others, not the network that results. Use marginal_effects() for the first "
            "round, or a model of the whole process: jaxnet.ergm, jaxnet.games or jaxnet.meetings."
        )
    changes = coefficient_changes(new_values, names)
    values = np.asarray(coefficient_vector(dict(zip(names, fitted.coef, strict=True)) | changes, names))
    after = before if network is None else before.under(scenario_network(net, stack_of(network)))
    columns = before.formula.homophily_columns(homophily)

    totals = [_totals(fitted, *each, columns, progress) for each in [(before, fitted.coef), (after, values)]]
    sums, slopes = map(np.array, zip(*totals, strict=True))
    slopes[1][:, np.flatnonzero(np.isin(names, list(changes)))] = 0
    notes = []
    if network is not None and not changes and np.allclose(sums[0], sums[1], rtol=1e-12, atol=0):
        notes.append(unchanged_note([*before.formula.node_columns, *before.formula.pair_columns]))
    if not before.intercept:
        text = "The effects stay as they are, so what a change would do to them is left out."
        notes.append(Caution(text, "effects-held"))
    if (pairs := before.n_ordered // (1 if net.directed else 2)) < net.n_pairs:
        notes.append(Caution(f"The outcomes count only the {pairs:,} observed pairs.", "observed-pairs"))

    sums = fitted.corrected(sums.ravel(), slopes.reshape(sums.size, -1)).reshape(sums.shape)
    levels, rates = map(np.array, zip(*(_outcomes(before, each) for each in sums), strict=True))
    outcomes = ["density", "mean degree"] if before.amounts is None else ["mean amount", "amount per node"]
    outcomes += [f"homophily in {column}" for column in columns]
    return Counterfactual.of(
        fitted.fit, "a dyadic model", outcomes, levels, rates @ slopes, level, notes, infer=fitted.table
    )


def _totals(
    fitted: FittedPairs,
    specification: DyadicSpecification,
    coef: np.ndarray,
    columns: Sequence[str],
    progress: bool | None,
) -> tuple[Float[np.ndarray, " k"], Jacobian]:
    """The expected sum over ordered pairs: of all, then of those within the categories of each column."""
    codes = [pd.factorize(specification.net.attribute(column))[0] for column in columns]
    sums = jacobian = np.zeros(())
    for ego, alter, count, regressors in fitted.rows(specification, columns, progress):
        settled, outcome = fitted.settled(ego, alter)
        index = specification.index(regressors, coef) + fitted.shift(ego, alter)
        at = DISTRIBUTIONS[fitted.link].response(np.where(settled, 0, index))
        weights = np.array([count, *(count * (code[ego] == code[alter]) for code in codes)])
        slopes = weights * ~settled * at.density
        by_effect = fitted.by_effect(ego, alter, np.stack([slopes, slopes * at.bend], axis=1))
        sums = sums + weights @ np.where(settled, outcome, at.mean)
        jacobian = jacobian + np.hstack([slopes @ regressors[:, : len(coef)], by_effect])
    return sums, jacobian


def _outcomes(
    specification: DyadicSpecification, sums: Float[np.ndarray, " k"]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean by pair and by node, and the shares within categories, with their Jacobian in the sums."""
    total, unit = sums[0], np.eye(len(sums))
    scales = 1 / np.array([specification.n_ordered, specification.net.n_nodes])
    shares = sums[1:] / total
    jacobian = np.vstack([np.outer(scales, unit[0]), (unit[1:] - np.outer(shares, unit[0])) / total])
    return np.append(total * scales, shares), jacobian
