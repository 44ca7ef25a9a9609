"""The expected network of a dyadic model under other attributes, pair covariates or coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.dyadic.fitted import Fitted, Linearised
from jaxnet.dyadic.regression import padded_response
from jaxnet.dyadic.specification import Specification
from jaxnet.errors import DataError, FormulaError, listing, warn
from jaxnet.formula.coefficients import Coefficients, coefficient_changes, coefficient_vector
from jaxnet.inference.tables import delta_method, inference_table
from jaxnet.links.scenarios import Counterfactual
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.results.fit import Fit

_QUANTITIES = ("baseline", "scenario", "effect")
_CONTRASTS = np.array([[1, 0], [0, 1], [-1, 1]])


def counterfactual(
    fitted: Fitted,
    fit: Fit,
    network: Network | None,
    new_values: Coefficients | None,
    homophily: Sequence[str] | None,
    level: float,
    progress: bool | None,
) -> Counterfactual:
    """See `LinkFit.counterfactual`."""
    before, net, names = fitted.specification, fitted.specification.net, list(fit.coef.index)
    if before.statistics:
        raise FormulaError(
            f"With {before.statistic_names} a change spreads from link to link, and the fit gives only each "
            "link's chance given the others, not the network that results. Use marginal_effects() for the first "
            "round, or a model of the whole process: jaxnet.games or jaxnet.meetings."
        )
    changes = coefficient_changes(new_values, names)
    values = np.asarray(coefficient_vector(dict(zip(names, fitted.coef, strict=True)) | changes, names))
    after = before if network is None else before.under(_with_links_of(net, network))
    columns = before.formula.matched_columns if homophily is None else np.atleast_1d(homophily).tolist()

    old, new = (_links(fitted, *each, columns, progress) for each in [(before, fitted.coef), (after, values)])
    new.gradient[:, fit.coef.index.isin(list(changes))] = 0
    sums, vcov = fitted.infer(Linearised(*map(np.concatenate, zip(old, new, strict=True))))
    (first, first_slope), (second, second_slope) = (_outcomes(net, each) for each in np.split(sums, 2))
    estimates = _CONTRASTS @ np.stack([first, second])
    jacobian = np.vstack([np.hstack([a * first_slope, b * second_slope]) for a, b in _CONTRASTS])

    outcomes = ["density", "mean degree", *(f"homophily in {column}" for column in columns)]
    index = pd.MultiIndex.from_product([_QUANTITIES, outcomes], names=["quantity", "outcome"])
    rows = inference_table(
        pd.Series(estimates.ravel(), index), delta_method(jacobian, vcov), level, fit.reference_df
    )
    notes = []
    if network is not None and not changes and np.allclose(old.value, new.value, rtol=1e-12, atol=0):
        read = listing([*before.formula.node_columns, *before.formula.pair_columns], most=20)
        notes.append(
            warn(f"The scenario's network changes no outcome. The model reads {read or 'no column'}.")
        )
    if fitted.effects is not None:
        notes.append("Each node keeps its effect, so what a change would do to its sociability is left out.")
    if net.n_observed < net.n_pairs:
        notes.append(f"The outcomes count only the {net.n_observed:,} observed pairs.")
    return Counterfactual(rows, "", tuple(notes), _model="a dyadic model")


def _with_links_of(net: Network, scenario: Network) -> Network:
    """The scenario's covariates, on the pairs that the fit observed."""
    require_network(scenario, "The scenario")
    same_nodes = scenario.nodes.index.equals(net.nodes.index) and scenario.directed == net.directed
    if not (same_nodes and np.array_equal(scenario.group_codes, net.group_codes)):
        raise DataError(
            "The scenario must have the fit's nodes, in the same order and groups, and its kind of link. Make it "
            "with net.assign() or net.assign_pairs()."
        )
    return scenario.with_links(net.links.source, net.links.target, net.links.value)


def _links(
    fitted: Fitted,
    specification: Specification,
    coef: np.ndarray,
    columns: Sequence[str],
    progress: bool | None,
) -> Linearised:
    """The expected number of ordered links: in all, then within the categories of each column."""
    codes = [pd.factorize(specification.net.attribute(column))[0] for column in columns]
    total: tuple = (0, 0, 0)
    for ego, alter, count, regressors in fitted.rows(specification, columns, progress):
        settled, links = fitted.settled(ego, alter)
        index = specification.index(regressors, coef) + fitted.shift(ego, alter)
        at = padded_response(np.where(settled, 0, index), fitted.link)
        weights = np.array([count, *(count * (code[ego] == code[alter]) for code in codes)])
        slopes = weights * ~settled * at.density
        part = (
            weights @ np.where(settled, links, at.mean),
            slopes @ regressors[:, : len(coef)],
            fitted.by_effect(ego, alter, np.stack([slopes, slopes * at.bend], axis=1)),
        )
        total = tuple(map(np.add, total, part))
    return Linearised(*total)


def _outcomes(net: Network, links: Float[np.ndarray, " k"]) -> tuple[np.ndarray, np.ndarray]:
    """Density, mean degree and the shares within categories, with their Jacobian in the counts of links."""
    total, unit = links[0], np.eye(len(links))
    scales = 1 / np.array([net.n_observed * (1 if net.directed else 2), net.n_nodes])
    shares = links[1:] / total
    jacobian = np.vstack([np.outer(scales, unit[0]), (unit[1:] - np.outer(shares, unit[0])) / total])
    return np.append(total * scales, shares), jacobian
