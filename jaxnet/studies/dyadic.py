"""The study behind Centeno's Table 1: the joint maximum likelihood with node effects."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnet.datasets.dyadic import HOMOPHILY, draw, node_design
from jaxnet.dyadic.kernels.effects import Pairs, fit_effects
from jaxnet.dyadic.kernels.existence import informative_pairs
from jaxnet.dyadic.kernels.expansion import bias_and_variance
from jaxnet.dyadic.kernels.reciprocity import fit_reciprocity
from jaxnet.dyadic.kernels.transitivity import excess_transitivity
from jaxnet.montecarlo import Report, report, run
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed


@in_float64
def degree_heterogeneity(
    n: int = 200,
    *,
    sparsity: float | None = None,
    rho: float = 0.0,
    common_friends: float = 0.0,
    directed: bool = True,
    link: Link = "probit",
    replications: int,
    seed: Seed,
    **run_options: Any,
) -> Report:
    """Fit the dyadic model with node effects to networks from `datasets.degree_heterogeneity`.

    The report is on the corrected homophily coefficient and, in the directed probit, on `rho`. Its draws
    also hold the `uncorrected` estimates, the z statistic of `transitivity`, and the `marginal_effect` with
    its standard error and its true value. The fitted model never has a taste for `common_friends`, so that
    option gives the power of the transitivity test. Other options are those of `montecarlo.run`.
    """
    x, effect = node_design(n, sparsity, rho, directed, link)
    taste = np.float64(common_friends) if common_friends else None
    replicate = Partial(_replicate, x, effect, np.asarray(rho, dtype=float), taste, directed, link)
    truth = pd.Series({HOMOPHILY: 1.0} | ({"rho": rho} if directed and link == "probit" else {}))
    title = f"Degree heterogeneity, {'' if directed else 'un'}directed {link}, n = {n:,}"
    return report(run(replicate, replications, seed=seed, **run_options), truth, title=title)


def _replicate(
    x: Float[Array, " n"],
    effect: Float[Array, " n"],
    rho: Float[Array, ""],
    taste: Float[Array, ""] | None,
    directed: bool,
    link: Link,
    key: PRNGKeyArray,
) -> dict[str, Array]:
    links = draw(key, x, effect, rho, taste, directed, link).astype(x.dtype)
    observed = ~jnp.eye(len(x), dtype=bool)
    pairs = Pairs(jnp.outer(x, x)[None], links, informative_pairs(links, observed))
    maximum = fit_effects(pairs, link)
    found = bias_and_variance(pairs, maximum.coef, link, directed, "pair" if directed else "independent")
    coef, bias, se = found.value[:1], found.bias[:1], jnp.sqrt(found.vcov[0, :1])
    # With no link across the two types, the information vanishes on the way to an infinite estimate.
    converged = maximum.converged & is_identified(maximum.information, jnp.full((1, 1), 4.0))
    if directed and link == "probit":
        mutual = fit_reciprocity(pairs, maximum.coef)
        coef, bias, se = (
            jnp.append(coef, mutual.rho),
            jnp.append(bias, mutual.bias),
            jnp.append(se, mutual.se),
        )
        converged &= mutual.converged
    triples = excess_transitivity(pairs, observed, maximum.coef, link, directed)
    marginal, marginal_se = found.corrected().marginal_effects(observed.sum())
    true_index = pairs.predictor(jnp.concatenate([jnp.ones(1), effect, effect]))
    return {
        "coef": coef - bias,
        "se": se,
        "converged": converged,
        "uncorrected": coef,
        "transitivity": (triples.observed - triples.fitted - triples.bias) / triples.se,
        "marginal_effect": marginal[0],
        "marginal_effect_se": marginal_se[0],
        "marginal_effect_truth": jnp.mean(DISTRIBUTIONS[link].response(true_index).density, where=observed),
    }
