"""From proposals to links, and the likelihood of links counted in cells.

i proposes to j with probability P_ij = F(index_ij). The link forms with probability P_ij (directed),
P_ij P_ji (bilateral) or 1 - (1 - P_ij)(1 - P_ji) (unilateral): Leung (2013) eq. 10, and Comola and Dekel
(2026) eqs. 17 and 33.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxnet.numerics.arrays import dot, library
from jaxnet.numerics.binary import binomial
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.numerics.shocks import Shocks, cdf, log_pdf, log_tails
from jaxnet.runtime.tiling import sum_over_tiles

Rule = Literal["directed", "bilateral", "unilateral"]
RULES: tuple[Rule, ...] = ("directed", "bilateral", "unilateral")
_TILE = 2**13  # divides every large size that `padding.bucket` returns

PerCell = Float[Array, " cells"]
Mirror = Int[Array, " cells"]


class LinkCounts(NamedTuple):
    """Links and observed pairs in each cell of ordered pairs, so an undirected link counts in two cells."""

    links: PerCell
    observed: PerCell


class LinkOdds(NamedTuple):
    """Each cell's log p and log(1 - p), and the derivative of log(p / (1 - p)) in the cell's own index."""

    log_p: PerCell
    log_q: PerCell
    slope: PerCell


def linear_index(
    design: Float[Array, "cells p"], coef: Float[Array, " p"], offset: PerCell | None
) -> PerCell:
    """z'θ, with the offset if there is one."""
    return dot(design, coef) if offset is None else dot(design, coef) + offset


def link_probability(index: PerCell, mirror: Mirror, rule: Rule, shocks: Shocks) -> PerCell:
    """The probability of a link in each cell. `mirror` is the cell of the reversed pairs."""
    proposal = cdf(index, shocks)
    if rule == "directed":
        return proposal
    both = proposal * proposal[mirror]
    return both if rule == "bilateral" else proposal + proposal[mirror] - both


def link_odds(index: PerCell, mirror: Mirror, rule: Rule, shocks: Shocks) -> LinkOdds:
    """The link probabilities in logs, accurate in both tails."""
    yes, no = log_tails(index, shocks)
    xp, log_density = library(index), log_pdf(index, shocks)
    if rule == "directed":
        return LinkOdds(yes, no, xp.exp(log_density - yes - no))
    if rule == "unilateral":  # no link is the event that both sides decline: the bilateral rule reflected
        yes, no = no, yes
    both = yes + yes[mirror]
    rare = both < -1
    not_both = xp.where(rare, xp.log1p(-xp.exp(xp.where(rare, both, -1))), xp.logaddexp(no, yes + no[mirror]))
    slope = xp.exp(log_density - yes - not_both)
    return LinkOdds(both, not_both, slope) if rule == "bilateral" else LinkOdds(not_both, both, slope)


def both_sides(
    values: Float[Array, "cells *rest"], mirror: Mirror, rule: Rule
) -> Float[Array, "cells *rest"]:
    """Add what the reversed pair contributes to the same link, if links are undirected."""
    return values if rule == "directed" else values + values[mirror]


def share_of_link(rule: Rule) -> float:
    """How much of an independent observation one ordered pair is."""
    return 1.0 if rule == "directed" else 0.5


def link_likelihood(
    index: PerCell,
    gradient: Float[Array, "cells p"],
    counts: LinkCounts,
    mirror: Mirror,
    rule: Rule,
    shocks: Shocks,
) -> Evaluation:
    """The likelihood at `index`, whose gradient in the coefficients is `gradient`."""
    odds, share = link_odds(index, mirror, rule, shocks), share_of_link(rule)

    def of_cells(cells: slice | Int[Array, " tile"]) -> Evaluation:
        slope = odds.slope[cells, None] * gradient[cells]
        if rule != "directed":
            slope += odds.slope[mirror[cells], None] * gradient[mirror[cells]]
        links, observed = share * counts.links[cells], share * counts.observed[cells]
        return binomial(odds.log_p[cells], odds.log_q[cells], slope, links, observed)

    return of_cells(slice(None)) if library(index) is np else sum_over_tiles(of_cells, len(index), _TILE)


def fit_links(
    design: Float[Array, "cells p"],
    counts: LinkCounts,
    mirror: Mirror,
    rule: Rule,
    shocks: Shocks,
    start: Float[Array, " p"] | None = None,
    offset: PerCell | None = None,
) -> Maximum:
    """Maximum likelihood with the regressors taken as given: the second stage. Pad with empty cells."""
    xp = library(design, counts.links)
    first = xp.zeros(design.shape[1], design.dtype) if start is None else xp.asarray(start)
    return maximise(
        lambda coef: link_likelihood(
            linear_index(design, coef, offset), design, counts, mirror, rule, shocks
        ),
        first,
    )


def independent_links(
    chance: Float[Array, "*groups n n"], key: PRNGKeyArray, directed: bool
) -> Bool[Array, "*groups n n"]:
    """An adjacency matrix with these link probabilities."""
    links = jax.random.bernoulli(key, chance) & jnp.broadcast_to(
        ~jnp.eye(chance.shape[-1], dtype=bool), chance.shape
    )
    return links if directed else jnp.triu(links) | jnp.triu(links).mT
