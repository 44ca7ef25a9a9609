"""The calls that users make: specify, solve, find the standard errors, and label."""

from typing import Any

import numpy as np
import pandas as pd

from jaxnet.dyadic.checks import correction_notes, pseudo_likelihood_notes, small_group_notes
from jaxnet.dyadic.effects.maximum import JointMaximum
from jaxnet.dyadic.effects.used_pairs import UsedPairs
from jaxnet.dyadic.listed.maximum import ListedMaximum
from jaxnet.dyadic.options import DyadicOptions, Invalid, PairEffects, Variance
from jaxnet.dyadic.regression.cells import Regression
from jaxnet.dyadic.regression.tiles import StreamedRegression
from jaxnet.dyadic.results import DyadicFit, FixedEffectsFit, TetradFit
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.dyadic.tetrads.maximum import solve_tetrads
from jaxnet.dyadic.variance.choice import PairErrors, choose_errors
from jaxnet.dyadic.variance.inference import Inference, Solved, infer
from jaxnet.errors import FormulaError, check_count
from jaxnet.network import Network
from jaxnet.network.periods import NetworkPanel
from jaxnet.numerics.distributions import BINARY, DISTRIBUTIONS, Link
from jaxnet.results.fit import label, label_df
from jaxnet.results.plan import planned
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key
from jaxnet.statistics.catalogue import Statistics


@planned
@in_float64
def fit(
    formula: str,
    net: Network | NetworkPanel,
    *,
    link: Link = "probit",
    fixed_effects: bool = False,
    group_effects: bool = False,
    pair_effects: PairEffects = False,
    bias_correction: bool = True,
    vcov: Variance | None = None,
    cluster: bool | str = False,
    invalid: Invalid = "error",
    statistics: Statistics = (),
    draws: int = 200,
    seed: Seed = 0,
    progress: bool | None = None,
) -> DyadicFit | FixedEffectsFit:
    """Regress links or amounts on pair covariates: their mean is F(x_ij'β + any effects).

    Args:
        formula: Terms of the pair, which must be symmetric if links are undirected, and network statistics:
            `common_friends()`, `two_paths()` or your own. `"flow ~ ..."` makes a pair column the outcome.
        net: The network, which may have periods. Unobserved pairs stay out of the likelihood.
        link: `"probit"`, `"logit"`, `"linear"` or `"poisson"`. Amounts take the last two.
        fixed_effects: An effect for each node, or for each sender and receiver if links are directed, in each period.
        group_effects: An intercept for each group, in each period.
        pair_effects: With periods, an effect for each pair. With `"symmetric"` its two directions share one.
        bias_correction: Remove the bias of order 1/n that estimating the effects causes. With amounts or periods,
            also correct the errors for each pair's leverage.
        vcov: Which pairs may be correlated: those that share a node (`"dyadic"`), those in a `"group"`, the two
            directions of a `"pair"`, or none (`"independent"`); or `"bootstrap"`. The guide lists the defaults.
        cluster: In place of `vcov`: a node column, or True for the groups. Two links may be correlated if they
            touch the same cluster.
        invalid: `"drop"` leaves out amounts that are missing, or negative in a Poisson model.
        statistics: Your own statistics: JAX functions of the adjacency matrix, which the formula calls by name.
        draws, seed: The size and the seed of the bootstrap.
        progress: Whether to show a bar. By default, in a terminal or notebook once the fit has lasted a while.

    Example:
        >>> data = jn.datasets.degree_heterogeneity(100, seed=0)
        >>> jn.dyadic.fit("same(x)", data.network, fixed_effects=True).summary()
    """
    check_count("draws", draws, least=10)
    options = DyadicOptions(
        link, fixed_effects, group_effects, pair_effects, bias_correction, vcov, cluster, invalid
    )
    key, specification = as_key(seed), DyadicSpecification.of(formula, net, statistics, options)
    errors = choose_errors(specification, options)
    specification = specification.well_conditioned()
    solved = _solve(specification, options, errors, progress)
    found = infer(solved, specification, options, errors, draws, key, progress)
    return _labelled(formula, net, specification, options, solved, found)


def _solve(
    specification: DyadicSpecification, options: DyadicOptions, errors: PairErrors, progress: bool | None
) -> Solved:
    if specification.listed is not None:
        return ListedMaximum.solve(specification, options)
    if options.fixed_effects:
        return JointMaximum.solve(specification, options.link, progress)
    cells = specification.cells([str(errors.clusters.column)] if errors.crossed else [])
    if cells is None:
        return StreamedRegression.solve(specification, options.link, errors.dependence, progress)
    return Regression.solve(specification, options.link, cells)


def _labelled(
    formula: str,
    data: Network | NetworkPanel,
    specification: DyadicSpecification,
    options: DyadicOptions,
    solved: Solved,
    found: Inference,
) -> DyadicFit | FixedEffectsFit:
    net, names, listed = specification.net, solved.names, specification.listed
    method = _correction(specification, options, found.errors)
    shown = found.estimates if method == "none" else found.estimates.corrected()
    held = np.array(names)[solved.held].tolist() if isinstance(solved, ListedMaximum) else []
    coef, vcov = label(names, shown.value[:-1], shown.vcov[:-1, :-1], held)
    df, df_notes = label_df(names, found.df)
    slopes = np.column_stack(shown.marginal_effects(specification.n_ordered))
    slopes[coef.index.isin(held)] = 0, np.inf
    mean = net.present_links.value.sum() / net.n_observed if listed is None else listed.outcome.mean()
    details: dict[str, Any] = data.sizes | {
        "Outcome mean": float(mean),
        "Standard errors": found.errors.description,
    }
    notes = [*net.left_out, *found.notes, *df_notes, *pseudo_likelihood_notes(specification.formula)]
    title = f"Dyadic {DISTRIBUTIONS[options.link].title}"
    if listed is not None and listed.amounts is not None:
        title += f" of {listed.amounts}"
        del details["Links"]
    fields: dict[str, Any] = {
        "coef": coef,
        "vcov": vcov,
        "nobs": solved.nobs,
        "loglik": solved.loglik,
        "formula": formula,
        "network": data,
        "link": options.link,
        "reference_df": found.errors.clusters.df,
        "cluster": found.errors.clusters.column,
        "statistics": dict(specification.functions),
        "_slopes": pd.DataFrame(slopes, coef.index, ["estimate", "se"]).drop("Intercept", errors="ignore"),
        "_variance": found.errors.kind,
        "_df": df,
    }
    if isinstance(solved, ListedMaximum):
        fields["separated"] = solved.separated()
        details["Standard errors"] = solved.describe(found.errors.kind, found.errors.description)
        notes += solved.notes()
    if not (options.absorbs and isinstance(solved, JointMaximum | ListedMaximum)):
        return DyadicFit(title=title, details=details, notes=tuple(notes), **fields)
    effects, dropped = solved.effects()
    notes += solved.sample.notes(dropped) if isinstance(solved, JointMaximum) else []
    notes += [] if method == "none" else correction_notes(names, found.estimates, options)
    if options.absorbed == "group" and options.link in BINARY:
        notes += small_group_notes(shown, net.group_sizes)
    absorbed = options.absorbed
    if net.directed:
        absorbed = absorbed.replace("node and", "sender, receiver and").replace("node", "sender and receiver")
    return FixedEffectsFit(
        title=f"{title} with {absorbed} effects",
        details=details | {"Absorbed effects": absorbed, "Bias correction": method},
        notes=tuple(notes),
        uncorrected=pd.Series(found.estimates.value[:-1], coef.index, name="estimate").mask(
            coef.index.isin(held), 0
        ),
        effects=effects,
        dropped=dropped,
        bias_correction=method != "none",
        **fields,
    )


def _correction(specification: DyadicSpecification, options: DyadicOptions, errors: PairErrors) -> str:
    """How the coefficients are corrected. Of the other models, only Poisson's with both kinds of effect has a bias."""
    biased = options.link in BINARY or (
        options.link == "poisson" and options.pair_effects and options.fixed_effects
    )
    if not (options.absorbs and options.bias_correction and biased):
        return "none"
    if errors.kind == "bootstrap":
        return "bootstrap"
    return "none" if specification.statistics else "analytic"  # which assumes regressors free of the links


@planned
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
    key, specification = as_key(seed), DyadicSpecification.read(formula, net, intercept=False)
    if specification.statistics:
        raise FormulaError(
            f"{specification.statistic_names} cannot enter the tetrad logit: rewiring a tetrad changes it. Use "
            "jaxnet.dyadic.fit with fixed_effects=True."
        )
    net.require_whole_links("The tetrad logit")
    errors = PairErrors("pair") if cluster is False else PairErrors.clustered(net, cluster)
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
        formula=formula,
        network=net,
    )
