"""A link game as arrays: beliefs, best responses and equilibrium."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.formula.expression import Feature
from jaxnet.links.rules import Mirror, PerCell, Rule, linear_index, link_probability
from jaxnet.numerics.arrays import dot, library, needs_jax
from jaxnet.numerics.fixed_point import FixedPoint, fixed_point, magnification
from jaxnet.numerics.shocks import Shocks
from jaxnet.statistics.base import Statistic
from jaxnet.statistics.forms.tables import PerType, Table

Coef = Float[Array, " p"]
Beliefs = Float[Array, "cells features"]


class Game(eqx.Module):
    """Everything about a game but its coefficients. Its size depends on the types, not on the nodes.

    Ordered pairs are grouped in cells, and `sigma` always means one link probability for each cell. A feature
    is a network statistic or a function of some, and beliefs are expected features. Cells with no pairs
    are padding.

    Attributes:
        counts: The nodes of each type in each group.
        slot: Each cell's position in the flattened table of groups x ego types x alter types.
        mirror: The cell of the reversed pairs.
        pairs: The ordered pairs in each cell.
        covariates: What multiplies each coefficient, apart from its feature.
        feature_of: The feature that multiplies each coefficient, or -1.
        share: Each cell's share of the pairs between its two types, if pair covariates split them. Beliefs are
            then those of types with these mean link probabilities, which is close but not exact.
        offset: What enters the index with a coefficient of one.
        absorbs_groups: Whether an estimator gives each group an intercept of its own. See `groups`.
    """

    counts: PerType
    slot: Int[Array, " cells"]
    mirror: Mirror
    pairs: PerCell
    covariates: Float[Array, "cells p"]
    statistics: tuple[Statistic, ...]
    features: tuple[Feature, ...] = eqx.field(static=True)
    feature_of: tuple[int, ...] = eqx.field(static=True)
    rule: Rule = eqx.field(static=True)
    shocks: Shocks = eqx.field(static=True)
    share: PerCell | None = None
    offset: PerCell | None = None
    absorbs_groups: bool = eqx.field(static=True, default=False)

    @property
    def group(self) -> Int[Array, " cells"]:
        """The group of each cell."""
        return self.slot // self.counts.shape[1] ** 2

    @property
    def is_network(self) -> Bool[np.ndarray, " p"]:
        """Marks the coefficients of network terms."""
        return np.array(self.feature_of) >= 0

    @property
    def is_linear(self) -> bool:
        """Whether every feature is linear in the links, so that the cells' link counts determine the sample."""
        plain = all(feature.statistic is not None for feature in self.features)
        return plain and all(statistic.linear for statistic in self.statistics)

    def shifted(self, offset: PerCell) -> "Game":
        """The same game with this added to its index."""
        return replace(self, offset=offset if self.offset is None else self.offset + offset)

    def table(self, values: PerCell) -> Table:
        """Values of cells as a table of types, with zeros where there are no pairs."""
        groups, types = self.counts.shape
        weighted = values * (self.pairs > 0 if self.share is None else self.share)
        flat = jnp.zeros(groups * types * types, values.dtype).at[self.slot].add(weighted)
        return flat.reshape(groups, types, types)

    def beliefs(self, sigma: PerCell | np.ndarray, *, realised: bool = False) -> Beliefs:
        """The expected features when links form independently with probabilities `sigma`.

        A polynomial gets the term ½ f'' Var γ for each statistic, which makes the mean of a square exact.
        With `realised`, `sigma` holds the links themselves, of a game in which each pair is a cell.
        """
        # Only a polynomial tells the two apart, so other games need one program for both.
        return (_features if realised or not any(map(_is_curved, self.features)) else _expected_features)(
            self, sigma
        )

    def push_forward(self, sigma: PerCell) -> Callable[[PerCell], Beliefs]:
        """The derivative of `beliefs` at `sigma`, as a linear function."""
        if library(self.pairs, sigma) is np:
            return partial(_pushed, self, sigma)
        return jax.linearize(self.beliefs, sigma)[1]

    def pull_back(self, sigma: PerCell) -> Callable[[Beliefs], PerCell]:
        """The transpose of that function."""
        if library(self.pairs, sigma) is np:
            return partial(_pulled, self, sigma)
        transpose = jax.vjp(self.beliefs, sigma)[1]
        return lambda weights: transpose(weights)[0]

    def design(self, beliefs: Beliefs) -> Float[Array, "cells p"]:
        """The regressors z_ij."""
        xp = library(self.pairs, beliefs)
        ones = xp.ones_like(self.pairs)
        return self.covariates * xp.stack(
            [beliefs[:, k] if k >= 0 else ones for k in self.feature_of], axis=1
        )

    def index(self, coef: Coef, beliefs: Beliefs) -> PerCell:
        """z_ij'θ: what i expects to gain from a link with j, before the shock."""
        return self.direct_index(coef) + (self.sensitivity(coef) * beliefs).sum(axis=1)

    def direct_index(self, coef: Coef) -> PerCell:
        """The part of the index that does not depend on the network."""
        plain = library(coef).where(self.is_network, 0, coef)
        return linear_index(self.covariates, plain, self.offset)

    def sensitivity(self, coef: Coef) -> Beliefs:
        """The derivative of the index in each belief."""
        uses = np.array(self.feature_of)[:, None] == np.arange(len(self.features))[None, :]
        return dot(self.covariates, library(coef).where(uses, coef[:, None], 0))

    def link_probability(self, index: PerCell) -> PerCell:
        """The probability of a link, given each side's index."""
        return link_probability(index, self.mirror, self.rule, self.shocks)

    def respond(self, coef: Coef, sigma: PerCell) -> PerCell:
        """Γ(σ; θ): the link probabilities when everyone best responds to `sigma`."""
        return self.link_probability(self.index(coef, self.beliefs(sigma))) * (self.pairs > 0)


@eqx.filter_jit
def solve(
    game: Game, coef: Coef, start: PerCell | None = None, *, nearest: bool = False, newton_steps: int = 30
) -> FixedPoint:
    """An equilibrium σ = Γ(σ; θ), differentiable in `coef` and in the game's arrays.

    Best responses are iterated from `start`, by default the link probabilities without network effects
    (Algorithm 1 of Comola and Dekel), and Newton's method takes over if they cycle. With `nearest`, Newton's
    method goes first, and may return an unstable equilibrium.
    """
    first = (game.link_probability(game.direct_index(coef)) if start is None else start) * (game.pairs > 0)
    return fixed_point(
        lambda sigma: game.respond(coef, sigma), first, newton_steps=newton_steps, nearest=nearest
    )


@eqx.filter_jit
def spectral_radius(game: Game, coef: Coef, sigma: PerCell) -> Float[Array, ""]:
    """The spectral radius of ∂Γ/∂σ. Below one, best responses return to the equilibrium: it is stable."""
    return magnification(jax.linearize(partial(game.respond, coef), sigma)[1], sigma)


def _beliefs(game: Game, sigma: PerCell, curved: bool) -> Beliefs:
    table = game.table(sigma)
    means = [
        sigma[game.mirror] if each.end == "reverse" else each.mean(table, game.counts).ravel()[game.slot]
        for each in game.statistics
    ]
    columns = []
    for feature in game.features:
        value = feature.evaluate(means, jnp)
        if curved and _is_curved(feature):
            for number in feature.inputs:
                variance = game.statistics[number].variance(table, game.counts).ravel()[game.slot]
                value += _curvature(feature, means, number) * variance / 2
        columns.append(value)
    return jnp.stack(columns, axis=1) if columns else jnp.zeros((len(sigma), 0), sigma.dtype)


_features, _expected_features = (needs_jax(partial(_beliefs, curved=curved)) for curved in (False, True))


@needs_jax
def _pushed(game: Game, sigma: PerCell, change: PerCell) -> Beliefs:
    return jax.jvp(game.beliefs, (sigma,), (change,))[1]


@needs_jax
def _pulled(game: Game, sigma: PerCell, weights: Beliefs) -> PerCell:
    return game.pull_back(sigma)(weights)


def _is_curved(feature: Feature) -> bool:
    return feature.statistic is None and feature.is_polynomial


def _curvature(feature: Feature, means: list[PerCell], number: int) -> PerCell:
    """The feature's second derivative in one statistic."""
    ones = jnp.ones_like(means[number])

    def value(x: PerCell) -> PerCell:
        return feature.evaluate([*means[:number], x, *means[number + 1 :]], jnp)

    return jax.jvp(lambda x: jax.jvp(value, (x,), (ones,))[1], (means[number],), (ones,))[1]
