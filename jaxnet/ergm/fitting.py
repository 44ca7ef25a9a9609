"""`fit`: from a formula and one wave of a network to an `ErgmFit`."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from jaxnet.ergm.host.rare import rare_columns, simulated_test
from jaxnet.ergm.host.solving import chain_for, solve
from jaxnet.ergm.kernels.variance import variance
from jaxnet.ergm.notes import claim, data_notes, term_notes
from jaxnet.ergm.results import ErgmFit
from jaxnet.ergm.simulation import draw_effects
from jaxnet.ergm.specification import Sociability, Specification
from jaxnet.inference.clusters import Clusters
from jaxnet.inference.inversion import stack_curves
from jaxnet.network import Network
from jaxnet.results.fit import label, label_df
from jaxnet.results.plan import planned
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator
from jaxnet.statistics.catalogue import Statistics

_TITLES = {
    "fixed": "One-wave model, given each node's degree",
    "random": "One-wave model, with random sociability",
    "none": "One-wave model, with no allowance for sociability",
}


@planned
@in_float64
def fit(
    formula: str,
    net: Network,
    sociability: Sociability | Literal["auto"] = "auto",
    max_degree: int | None = None,
    *,
    cluster: bool | str = False,
    statistics: Statistics = (),
    seed: Seed = 0,
    progress: bool | None = None,
) -> ErgmFit:
    """Estimate the model in which a network has probability proportional to exp(Σ_links x_ij'β + θ't(g) + Σ_i A_i d_i).

    That is the long run of random meetings (Mele 2017), and an exponential random graph model. t holds statistics of
    the whole network, d_i is a degree and A_i a node's sociability. A coefficient is what its term adds to the log
    odds of a link, given the rest of the network. The fit is by maximum likelihood, and simulates until the Monte
    Carlo error is under a tenth of each standard error.

    Args:
        formula: Pair covariates, offsets, and the terms `gwesp(decay)`, `triangles()`, `reciprocity()`, `gwdsp(decay)`,
            `gwdegree(decay)` and `isolates()`, as in `"same(caste) + gwesp(0.5)"`.
        net: One network or many groups, directed or not. Unobserved links are taken as missing at random.
        sociability: `"fixed"` conditions on the degrees, which removes the A_i whatever they are, with the intercept
            and all terms of one node. `"random"` makes the A_i normal. `"none"` is the classical model, which
            mistakes sociability for closure. `"auto"` is fixed, or random if links are unobserved.
        max_degree: The most links that a node can send. By default the `cap` of a directed network.
        cluster: True to cluster the errors by group, or a node column that joins whole groups.
        statistics: Your own, as functions of a group's adjacency matrix that return a number, or a worth for each link.
            They are written in `jax.numpy`, and are far slower than the built-in terms.
        seed: Of the simulation.
        progress: Whether to show a bar. By default, once the work has lasted a while.

    Example:
        >>> data = jn.datasets.closure(100, seed=0)
        >>> lower, upper = jn.ergm.fit(data.formula, data.network).confint().loc["gwesp(0.5)"]
    """
    spec, rng = Specification.of(formula, net, sociability, max_degree, statistics), as_generator(seed)
    spec.check_terms()
    clusters = Clusters.of(net, cluster)
    cluster_of = clusters.of_groups(net)
    with chain_for(spec, progress) as chain:
        solved = solve(chain, rng)
        found, names, places = solved.found, list(spec.names), spec.places
        curves = {spec.columns[k]: simulated_test(solved, k) for k in rare_columns(solved, clusters.size > 0)}
        effects = draw_effects(solved, 200) if spec.sociability == "random" else None
    vcov, df = variance(found, cluster_of, clusters.size, spec.sociability == "fixed")
    held = [name for name, free in zip(names, found.free[places], strict=True) if not free]
    coef, covariance = label(names, found.coef[places], vcov[np.ix_(places, places)], held)
    own_df, group_notes = label_df(names, df[places])
    details = {
        **net.sizes,
        **({"Most links sent": spec.cap} if spec.cap else {}),
        **({"Absorbed effects": "nodes"} if spec.sociability == "fixed" else {}),
        **(
            {}
            if effects is None
            else {"Sociability s.d.": " and ".join(f"{x:.2f}" for x in effects.std(axis=(0, 2)))}
        ),
        "Standard errors": clusters.description if clusters.size else "from the information",
        "Monte Carlo error": f"at most {found.error.max():.2f} of a standard error",
    }
    sides = ["sender", "receiver"] if net.directed else ["effect"]
    result = ErgmFit(
        coef=coef,
        vcov=covariance,
        title=_TITLES[spec.sociability],
        nobs=net.n_observed,
        details=details,
        notes=(*data_notes(spec), *term_notes(spec, solved, held), *group_notes, *clusters.notes),
        reference_df=clusters.df,
        formula=formula,
        network=net,
        sociability=spec.sociability,
        max_degree=spec.cap,
        statistics=dict(spec.functions),
        removed=spec.removed,
        observed=pd.Series(spec.with_node_parts(solved.observed)[places], coef.index, name="observed"),
        monte_carlo_error=pd.Series(found.error[places], coef.index, name="monte_carlo_error"),
        effects=None if effects is None else pd.DataFrame(effects.mean(axis=0).T, net.nodes.index, sides),
        _df=own_df,
        _curves=stack_curves(curves),
        _memory=float(found.memory),
    )
    return replace(result, notes=(*result.notes, *claim(spec, result.confint())))
