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
from jaxnet.dyadic.tetrads import solve_tetrads
from jaxnet.dyadic.used_pairs import UsedPairs
from jaxnet.dyadic.variance import VARIANCES, Variance, by_bootstrap, by_sandwich, choose_variance
from jaxnet.errors import FormulaError, check_choice, check_count
from jaxnet.network import Network
from jaxnet.results.fit import label
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key


@in_float64
def fit(
    formula: str,
    net: Network,
    *,
    link: Link = "probit",
    fixed_effects: bool = False,
    bias_correction: bool = True,
    vcov: Variance | None = None,
    draws: int = 200,
    seed: Seed = 0,
    progress: bool | None = None,
) -> DyadicFit | FixedEffectsFit:
    """Regress links on pair covariates: P(G_ij = 1) = F(x_ij'β), plus a_i + b_j with fixed effects.

    Args:
        formula: Terms of the pair, which must be symmetric if links are undirected, and `common_friends()`.
        net: The network. Unobserved links stay out of the likelihood.
        link: `"probit"`, `"logit"` or `"linear"`.
        fixed_effects: An effect for each node, or for each sender and receiver if links are directed.
        bias_correction: With fixed effects, remove the bias of order 1/n that estimating them causes.
        vcov: Which links may be correlated: those that share a node (`"dyadic"`, the default without fixed
            effects), those in a `"group"`, the two of a `"pair"` (the default with them), or none
            (`"independent"`, the default for an undirected probit or logit with them). A formula with
            `common_friends()` defaults to `"bootstrap"`.
        draws, seed: The size and the seed of that bootstrap.
        progress: Whether to show a bar. By default, in a terminal or notebook once the fit has lasted a while.
    """
    check_choice("link", link, LINKS)
    check_choice("fixed_effects", fixed_effects, (False, True))
    check_choice("bias_correction", bias_correction, (False, True))
    check_count("draws", draws, least=10)
    key, specification = as_key(seed), Specification.read(formula, net)
    kind = choose_variance(vcov, specification, link, fixed_effects)
    solved = (
        JointMaximum.solve(specification, link, progress)
        if fixed_effects
        else Regression.solve(specification, link)
    )
    if kind == "bootstrap":
        estimates, kind, notes = by_bootstrap(solved, specification, draws, key, insist=vcov is not None)
    else:
        estimates, kind, notes = by_sandwich(solved, specification, kind)
    notes = [*net.left_out, *notes]

    # The analytic correction assumes regressors that do not depend on the links.
    correctable = link != "linear" and (kind == "bootstrap" or not specification.has_common_friends)
    corrected = bool(fixed_effects and bias_correction and correctable)
    shown = estimates.corrected() if corrected else estimates
    coef, variance = label(solved.names, shown.value[:-1], shown.vcov[:-1, :-1])
    ordered_pairs = (net.n_observed) * (1 if net.directed else 2)
    slopes = pd.DataFrame(
        np.column_stack(shown.marginal_effects(ordered_pairs)), coef.index, ["estimate", "se"]
    )
    details = net.sizes | {"Standard errors": VARIANCES[kind]}
    fields: dict[str, Any] = {
        "coef": coef,
        "vcov": variance,
        "nobs": solved.nobs,
        "loglik": solved.loglik,
        "formula": formula,
        "network": net,
        "link": link,
        "_slopes": slopes.drop("Intercept", errors="ignore"),
    }
    title = f"Dyadic {'linear regression' if link == 'linear' else link}"
    if isinstance(solved, Regression):
        return DyadicFit(title=title, details=details, notes=tuple(notes), **fields)
    dropped = solved.sample.dropped()
    notes += solved.sample.notes(dropped) + (
        correction_notes(solved.names, estimates, net) if corrected else []
    )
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


@in_float64
def tetrad_logit(
    formula: str, net: Network, *, sample: int | None = None, seed: Seed = 0, progress: bool | None = None
) -> TetradFit:
    """The logit with node effects, by conditioning on the degrees within sets of four nodes (Graham 2017).

    It needs no bias correction. It visits only the informative tetrads, in which two links could be rewired
    into two gaps, so it is quickest where links, or gaps, are few.

    Args:
        formula: Terms of the pair, which must be symmetric if links are undirected.
        net: The network. Tetrads that need an unobserved pair stay out.
        sample: Draw this many rewirings at random, if there are more. The standard errors include the noise.
        seed: Of that sample.
        progress: Whether to show a bar. By default, in a terminal or notebook once the fit has lasted a while.

    Example:
        >>> data = jn.datasets.degree_heterogeneity(300, directed=False, link="logit", seed=0)
        >>> jn.dyadic.tetrad_logit(data.formula, data.network, sample=500_000)
    """
    if sample is not None:
        check_count("sample", sample, least=1000)
    key, specification = as_key(seed), Specification.read(formula, net)
    if specification.has_common_friends:
        raise FormulaError(
            "common_friends() cannot enter the tetrad logit: rewiring a tetrad changes it. Use "
            "jaxnet.dyadic.fit with fixed_effects=True."
        )
    net.require_whole_links("The tetrad logit")
    used = UsedPairs.of(specification, "logit")
    if not used.names:
        raise FormulaError("The tetrad logit conditions the intercept away, which leaves no term. Add one.")
    used.blocks.require_memory(4 * len(used.names) + 2, "The tetrad logit")
    used.check_identified()
    found, dropped = solve_tetrads(used, sample, key, progress), used.dropped()
    coef, variance = label(used.names, found.coef, found.vcov)
    return TetradFit(
        coef=coef,
        vcov=variance,
        title="Tetrad logit",
        nobs=used.nobs,
        details=net.sizes | found.details,
        notes=(*net.left_out, *used.notes(dropped), *found.notes),
        dropped=dropped,
    )
