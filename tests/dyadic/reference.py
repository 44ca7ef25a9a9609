"""Dyadic data as literal tables, for statsmodels and NumPy. One shape serves most tests, to compile little."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxnet as jn
from jaxnet.dyadic.regression.scores import PairDependence
from tests.helpers import pair_matrix, random_tables

SIZES = (22, 14, 1, 9)
FORMULA = "kin + absdiff(age)"


def tables(directed, *, gaps=False, seed=0):
    edges, nodes, dyads = random_tables(SIZES, directed=directed, density=0.4, seed=seed)
    edges["link"] = np.where(gaps & (np.arange(len(edges)) % 17 == 0), np.nan, 1)
    return edges, nodes, dyads


def read(edges, nodes, dyads, directed):
    return jn.read_network(edges, nodes, dyads, directed=directed, group="village", unlisted=0, link="link")


def network(directed, **options):
    return read(*tables(directed, **options), directed)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jn.JaxnetWarning)
        return function(*arguments, **options)


def long(net):
    """One row for each observed pair: its ends, link, group and covariates."""
    village, links = net.nodes["village"].to_numpy(), net.adjacency()
    keep = (village[:, None] == village) & ~np.eye(net.n_nodes, dtype=bool) & ~np.isnan(links)
    i, j = np.nonzero(keep if net.directed else np.triu(keep))
    age, x = net.nodes["age"].to_numpy(), net.nodes["x"].to_numpy()
    columns = {
        "kin": pair_matrix(net, "kin")[i, j],
        "absdiff(age)": abs(age[i] - age[j]),
        "same(x)": x[i] == x[j],
    }
    covariates = pd.DataFrame(columns, dtype=float).assign(Intercept=1.0)
    caste = pd.factorize(net.nodes["caste"])[0]
    pair = np.minimum(i, j) * net.n_nodes + np.maximum(i, j)
    return SimpleNamespace(
        i=i, j=j, y=links[i, j], x=covariates, village=village[i], pair=pair, castes=(caste[i], caste[j])
    )


def dummies(net, rows):
    """A basis of the node dummies."""
    senders, receivers = np.eye(net.n_nodes)[rows.i], np.eye(net.n_nodes)[rows.j]
    basis, size, _ = np.linalg.svd(
        np.hstack([senders, receivers]) if net.directed else senders + receivers, False
    )
    return basis[:, size > 1e-8]


def glm(y, design, link, **options):
    if link == "linear":
        return sm.OLS(y, design).fit(**options)
    function = {"probit": sm.families.links.Probit, "logit": sm.families.links.Logit}[link]
    return sm.GLM(y, design, sm.families.Binomial(function())).fit(tol=1e-13, **options)


def literal_variance(model, related):
    """The sandwich on the expected information, over the pairs of rows that `related` marks."""
    design, mean = model.model.exog, np.asarray(model.fittedvalues)
    density = spread = np.ones(len(mean))
    if hasattr(model, "family"):
        density, spread = 1 / model.family.link.deriv(mean), mean * (1 - mean)
    bread = np.linalg.inv(design.T @ (design * (density**2 / spread)[:, None]))
    scores = design * (density / spread * (model.model.endog - mean))[:, None]
    return bread @ scores.T @ related @ scores @ bread


def relations(rows):
    ends = [rows.i, rows.j]
    return {
        "pair": np.equal.outer(rows.pair, rows.pair),
        "dyadic": np.any([np.equal.outer(a, b) for a in ends for b in ends], axis=0),
        "group": np.equal.outer(rows.village, rows.village) * 3 / 2,
        "crossed": np.any([np.equal.outer(a, b) for a in rows.castes for b in rows.castes], axis=0),
    }


def dependence(kind, net):
    column = {"group": "village", "crossed": "caste"}.get(kind)
    return (
        PairDependence(kind) if column is None else PairDependence(kind, pd.factorize(net.nodes[column])[0])
    )
