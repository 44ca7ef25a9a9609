"""The calls that users make: validate, solve, choose the standard errors, and label."""

from typing import Any

import numpy as np
import pandas as pd

from jaxnet.dyadic.checks import correction_notes
from jaxnet.dyadic.heterogeneity import JointMaximum
from jaxnet.dyadic.kernels.response import LINKS, Link
from jaxnet.dyadic.regression import Regression
from jaxnet.dyadic.results import DyadicFit, FixedEffectsFit, TetradFit
from jaxnet.dyadic.specification import Specification
from jaxnet.dyadic.streaming import StreamedRegression
from jaxnet.dyadic.tetrads import solve_tetrads
from jaxnet.dyadic.used_pairs import UsedPairs
from jaxnet.dyadic.variance import (
    VARIANCES,
    Errors,
    Solved,
    Variance,
    by_bootstrap,
    by_sandwich,
    choose_errors,
)
from jaxnet.errors import FormulaError, check_choice, check_count
from jaxnet.network import Network
from jaxnet.results.fit import label
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key
from jaxnet.statistics.catalogue import Statistics


@in_float64
def fit(
    formula: str,
    net: Network,
    *,
    link: Link = "probit",
    fixed_effects: bool = False,
    bias_correction: bool = True,
    vcov: Variance | None = None,
    cluster: bool | str = False,
    statistics: Statistics = (),
    draws: int = 200,
    seed: Seed = 0,
    progress: bool | None = None,
) -> DyadicFit | FixedEffectsFit:
    """Regress links on pair covariates: P(G_ij = 1) = F(x_ij'β), plus a_i + b_j with fixed effects.

    Args:
        formula: Terms of the pair, which must be symmetric if links are undirected, and network statistics:
            `common_friends()`, `two_paths()` or your own.
        net: The network. Unobserved links stay out of the likelihood.
        link: `"probit"`, `"logit"` or `"linear"`.
        fixed_effects: An effect for each node, or for each sender and receiver if links are directed.
        bias_correction: With fixed effects, remove the bias of order 1/n that estimating them causes.
        vcov: Which links may be correlated: those that share a node (`"dyadic"`, the default without fixed
            effects), those in a `"group"`, the two of a `"pair"` (the default with them), or none
            (`"independent"`, the default for an undirected probit or logit with them). A formula with
            `common_friends()` or `two_paths()` defaults to `"bootstrap"`.
        cluster: In place of `vcov`: a node column, or True for the groups. Two links may be correlated if they
            touch the same cluster.
        statistics: Your own statistics: JAX functions of the adjacency matrix, which the formula calls by name.
        draws, seed: The size and the seed of that bootstrap.
        progress: Whether to show a bar. By default, in a terminal or notebook once the fit has lasted a while.

    Example:
        >>> data = jn.datasets.degree_heterogeneity(100, seed=0)
        >>> jn.dyadic.fit("same(x)", data.network, fixed_effects=True).summary()
    """
    check_choice("link", link, LINKS)
    check_choice("fixed_effects", fixed_effects, (False, True))
    check_choice("bias_correction", bias_correction, (False, True))
    check_count("draws", draws, least=10)
    key, specification = as_key(seed), Specification.read(formula, net, statistics, not fixed_effects)
    errors = choose_errors(vcov, cluster, specification, link, fixed_effects)
    specification = specification.well_conditioned()
    solved = _solve(specification, link, fixed_effects, errors, progress)
    if errors.kind == "bootstrap":
        estimates, errors, notes = by_bootstrap(solved, specification, draws, key, progress, vcov is not None)
    else:
        estimates, errors, notes = by_sandwich(solved, specification, errors)
    if specification.basis is not None:
        estimates = estimates.out_of(specification.basis)
    kind, clusters = errors.kind, errors.clusters
    notes = [*net.left_out, *notes]

    # The analytic correction assumes regressors that do not depend on the links.
    correctable = link != "linear" and (kind == "bootstrap" or not specification.statistics)
    corrected = bool(fixed_effects and bias_correction and correctable)
    shown = estimates.corrected() if corrected else estimates
    coef, variance = label(solved.names, shown.value[:-1], shown.vcov[:-1, :-1])
    ordered_pairs = (net.n_observed) * (1 if net.directed else 2)
    slopes = pd.DataFrame(
        np.column_stack(shown.marginal_effects(ordered_pairs)), coef.index, ["estimate", "se"]
    )
    details = net.sizes | {
        "Standard errors": clusters.description if cluster and clusters.size else VARIANCES[kind]
    }
    fields: dict[str, Any] = {
        "coef": coef,
        "vcov": variance,
        "nobs": solved.nobs,
        "loglik": solved.loglik,
        "formula": formula,
        "network": net,
        "link": link,
        "reference_df": clusters.df,
        "cluster": clusters.column,
        "statistics": dict(specification.functions),
        "_slopes": slopes.drop("Intercept", errors="ignore"),
    }
    title = f"Dyadic {'linear regression' if link == 'linear' else link}"
    if not isinstance(solved, JointMaximum):
        return DyadicFit(title=title, details=details, notes=tuple(notes), **fields)
    dropped = solved.sample.dropped()
    notes += solved.sample.notes(dropped) + (correction_notes(solved.names, estimates) if corrected else [])
    correction = "none" if not corrected else "bootstrap" if kind == "bootstrap" else "analytic"
    return FixedEffectsFit(
        title=f"{title} with {'sender and receiver' if net.directed else 'node'} effects",
        details=details | {"Bias correction": correction},
        notes=tuple(notes),
        uncorrected=pd.Series(estimates.value[:-1], coef.index, name="estimate"),
        effects=solved.effects(dropped),
        dropped=dropped,
        bias_correction=corrected,
        **fields,
    )


def _solve(
    specification: Specification, link: Link, effects: bool, errors: Errors, progress: bool | None
) -> Solved:
    if effects:
        return JointMaximum.solve(specification, link, progress)
    cells = specification.cells([str(errors.clusters.column)] if errors.crossed else [])
    if cells is None:
        return StreamedRegression.solve(specification, link, errors.dependence, progress)
    return Regression.solve(specification, link, cells)


@in_float64
def tetrad_logit(
    formula: str,
    net: Network,
    *,
    cluster: bool | str = False,
    sample: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
) -> TetradFit:
    """The logit with node effects, by conditioning on the degrees within sets of four nodes (Graham 2017).

    It needs no bias correction. It visits only the informative tetrads, in which two links could be rewired
    into two gaps, so it is quickest where links, or gaps, are few.

    Args:
        formula: Terms of the pair, which must be symmetric if links are undirected.
        net: The network. Tetrads that need an unobserved pair stay out.
        cluster: True for the groups, or a node column that joins whole groups. By default only the tetrads that
            share a pair may be correlated.
        sample: Draw this many rewirings at random, if there are more. The standard errors include the noise.
        seed: Of that sample.
        progress: Whether to show a bar. By default, in a terminal or notebook once the fit has lasted a while.

    Example:
        >>> data = jn.datasets.degree_heterogeneity(300, directed=False, link="logit", seed=0)
        >>> jn.dyadic.tetrad_logit(data.formula, data.network, sample=500_000)
    """
    if sample is not None:
        check_count("sample", sample, least=1000)
    key, specification = as_key(seed), Specification.read(formula, net, intercept=False)
    if specification.statistics:
        raise FormulaError(
            f"{specification.statistic_names} cannot enter the tetrad logit: rewiring a tetrad changes it. Use "
            "jaxnet.dyadic.fit with fixed_effects=True."
        )
    net.require_whole_links("The tetrad logit")
    errors = Errors("pair") if cluster is False else Errors.clustered(net, cluster)
    if errors.crossed:
        raise FormulaError(
            f"A tetrad can span four clusters of {cluster!r}, so its score belongs to none. Cluster on whole "
            "groups, or use jaxnet.dyadic.fit with fixed_effects=True."
        )
    used = UsedPairs.of(specification, "logit")
    if not used.names:
        raise FormulaError("The tetrad logit conditions the intercept away, which leaves no term. Add one.")
    used.blocks.require_memory(4 * len(used.names) + 2, "The tetrad logit")
    used.check_identified()
    found, dropped = solve_tetrads(used, errors.clusters, sample, key, progress), used.dropped()
    coef, variance = label(used.names, found.coef, found.vcov)
    return TetradFit(
        coef=coef,
        vcov=variance,
        title="Tetrad logit",
        nobs=used.nobs,
        details=net.sizes | found.details,
        notes=(*net.left_out, *used.notes(dropped), *found.notes, *errors.clusters.notes),
        reference_df=errors.clusters.df,
        dropped=dropped,
    )
