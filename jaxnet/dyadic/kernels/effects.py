"""Joint maximum likelihood with an effect for each sender and receiver, and no dummy columns.

The index of a pair is x_ij'β + a_i + b_j (Dzemski 2019). The information of the effects is two diagonals and
one matrix of weights, so conjugate gradients solve it in O(n²). An undirected network (Graham 2017) is the
same problem with symmetric data: then a = b, and every pair counts twice.

The steps take NumPy's arrays too, for a small network is fitted long before XLA would have compiled them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnet.dyadic.kernels.conjugate import conjugate_gradients
from jaxnet.numerics.arrays import dot, library, map_rows, ratio
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link
from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.runtime.precision import einsum
from jaxnet.runtime.tiling import in_tiles

Matrix = Float[Array, "*blocks n n"]
Mask = Bool[Array, "*blocks n n"]
Effects = Float[Array, "2 *blocks n"]
Parameters = Float[Array, " parameters"]

_FIRST_MOVE = 2.0


class Pairs(NamedTuple):
    """A network as matrices, or a stack of separate networks along leading axes.

    `used` marks the pairs in the likelihood. A vector of parameters holds the p coefficients, then all
    sender effects, then all receiver effects. An `offset` is added to the index.
    """

    regressors: Float[Array, "p *blocks n n"]
    links: Matrix
    used: Mask
    offset: Matrix | None = None

    def split(self, parameters: Parameters) -> tuple[Float[Array, " p"], Effects]:
        """The coefficients, and the effects of senders and of receivers."""
        p = len(self.regressors)
        return parameters[:p], parameters[p:].reshape(2, *self.links.shape[:-1])

    def predictor(self, parameters: Parameters) -> Matrix:
        """x_ij'β + a_i + b_j: the design matrix, dummies included, times a vector."""
        coef, effects = self.split(parameters)
        return sum((coef[k] * self.regressors[k] for k in range(len(coef))), start=spread(effects))

    def fitted(self, parameters: Parameters) -> Matrix:
        """The index: the predictor, plus any offset."""
        return self.predictor(parameters) if self.offset is None else self.predictor(parameters) + self.offset

    def totals(self, values: Matrix) -> Parameters:
        """The transposed design matrix times a value for each pair."""
        weighted = dot(self.regressors.reshape(len(self.regressors), values.size), values.ravel())
        return library(values).concatenate([weighted, margins(values).ravel()])


def pairwise(function: Callable, *matrices: Matrix) -> Any:
    """A function that works pair by pair: in tiles, if XLA runs it."""
    return in_tiles(function, *matrices) if library(*matrices) is jnp else function(*matrices)


def spread(effects: Effects) -> Matrix:
    """a_i + b_j."""
    return effects[0][..., :, None] + effects[1][..., None, :]


def margins(values: Matrix, by: Effects | None = None) -> Effects:
    """Row sums weighted by `by[1]` and column sums weighted by `by[0]`; plain sums by default."""
    xp = library(values, by)
    by = xp.ones((2, *values.shape[:-1]), values.dtype) if by is None else by
    product = einsum if xp is jnp else xp.einsum
    return xp.stack([product("...ij,...j->...i", values, by[1]), product("...ij,...i->...j", values, by[0])])


class Information(NamedTuple):
    """The information of all parameters, with the effects eliminated.

    Attributes:
        weight: Each pair's information about its index.
        noise: The variance of each effect, to first order: one over its total weight, or 0 if it has none.
        loadings: The effects that fit each regressor best.
        profile: The information of the coefficients, Σ weight x̃ x̃', with x̃ net of those effects.
    """

    weight: Matrix
    noise: Effects
    loadings: Float[Array, "p effects"]
    profile: Float[Array, "p p"]

    @classmethod
    def of(cls, pairs: Pairs, weight: Matrix) -> "Information":
        """The information at these weights, which are 0 on pairs not used."""
        p, total = len(pairs.regressors), margins(weight)
        noise = ratio(1.0, total)

        def eliminate(regressor: Matrix) -> Array:
            column = pairs.totals(weight * regressor)
            loading = _solve_effects(weight, noise, column[p:])
            fitted = loading.reshape(total.shape)
            return library(weight).concatenate(
                [column, loading, (total * fitted + margins(weight, fitted)).ravel()]
            )

        found = map_rows(eliminate, pairs.regressors)
        columns, loadings, reproduced = library(found).split(
            found, [p + total.size, p + 2 * total.size], axis=1
        )
        # In this form the solver's error enters squared, so a regressor that the effects absorb gives zero.
        cross = dot(loadings, (columns[:, p:] - reproduced / 2).T)
        return cls(weight, noise, loadings, columns[:, :p] - cross - cross.T)

    def solve(self, right: Parameters) -> Parameters:
        """information⁻¹ right. A constant may pass from senders to receivers, which moves no index."""
        p = len(self.profile)
        coef = solve_information(self.profile, right[:p] - dot(self.loadings, right[p:]))
        effects = _solve_effects(self.weight, self.noise, right[p:]) - dot(coef, self.loadings)
        return library(effects).concatenate([coef, effects])


@functools.partial(jax.jit, static_argnames="link")
def fit_effects(pairs: Pairs, link: Link, max_steps: int | Array = 100) -> Maximum:
    """Maximise the likelihood over coefficients and effects together, by Newton's method.

    For a probit or logit, first narrow `pairs.used` with `informative_pairs`. In the result `coef` holds all
    parameters, and `information` is the p x p observed information of the coefficients.
    """
    evaluate = functools.partial(newton_step, pairs, link=link)
    maximum = maximise(evaluate, start(pairs, link), solve=step_taken, max_steps=max_steps)
    return maximum._replace(information=maximum.information[1])


def newton_step(pairs: Pairs, parameters: Parameters, link: Link) -> Evaluation:
    """The likelihood and its score. In place of the information: Newton's step, and that of the coefficients."""
    terms = DISTRIBUTIONS[link].newton_terms
    loglik, residual, curvature = pairwise(terms, pairs.fitted(parameters), pairs.links, pairs.used)
    score, information = pairs.totals(residual), Information.of(pairs, curvature)
    # Taking the step here keeps n x n arrays out of the state that the search copies.
    return Evaluation(loglik, score, (information.solve(score), information.profile))


def step_taken(found: tuple[Array, ...], _: Parameters) -> Parameters:
    """The `solve` of a search whose evaluations come from `newton_step`."""
    return found[0]


def start(pairs: Pairs, link: Link) -> Parameters:
    """The slopes of a linear model over the mean density, and effects that then roughly match the degrees."""
    xp, p, used = library(pairs.links), len(pairs.regressors), pairs.used.astype(pairs.regressors.dtype)
    links, trials = used * pairs.links, margins(used)

    def effects_for(means: Effects, to_index: Callable[[Array], Array] = xp.asarray) -> Effects:
        """A node's mean holds its partners' mean effect too."""
        of_partners = xp.where(trials > 0, ratio(margins(used, means), trials), means)
        return to_index(means) - to_index(of_partners) / 2

    def additive_part(values: Matrix) -> Effects:
        return effects_for(ratio(margins(used * values), trials))

    def net_of_effects(regressor: Matrix) -> Array:
        loading = additive_part(regressor)
        rest = (used * (regressor - spread(loading))).ravel()
        sums = dot(pairs.regressors.reshape(p, -1), rest), dot(links.ravel(), rest), xp.abs(rest).max()
        return xp.hstack([*sums, loading.ravel()])

    distribution, shares = DISTRIBUTIONS[link], (margins(links) + 0.5) / (trials + 1)
    weight, to_index = trials / trials.sum(), distribution.index_of
    density = xp.sum(weight * distribution.response(to_index(shares)).density)
    effects, coef = effects_for(shares, to_index), xp.zeros(0, used.dtype)
    explained = xp.sum(weight * (effects - xp.sum(weight * effects)) ** 2)
    if p:
        found = map_rows(net_of_effects, pairs.regressors)
        products, with_links, reach, loadings = found[:, :p], found[:, p], found[:, p + 1], found[:, p + 2 :]
        coef = solve_information(products + products.T, 2 * with_links) / density
        # A line overshoots where links are rare, so the slopes may move no index far.
        coef = xp.nan_to_num(coef / xp.maximum(dot(xp.abs(coef), reach) / _FIRST_MOVE, 1))
        explained += 2 * dot(coef, dot(products, coef)) / trials.sum()
        effects -= dot(coef, loadings).reshape(effects.shape)
    # Each part was fitted with the others left in the shock, which shrinks it.
    scale = (1 - xp.clip(explained / distribution.shock_variance, 0, 0.5)) ** -0.5
    effects = scale * effects - (0 if pairs.offset is None else additive_part(pairs.offset))
    return xp.concatenate([scale * coef, effects.ravel()])


def _solve_effects(
    weight: Matrix, noise: Effects, right: Float[Array, " effects"]
) -> Float[Array, " effects"]:
    """Conjugate gradients on the effects' own information."""
    eps, shape, flat = float(jnp.finfo(weight.dtype).eps), noise.shape, noise.ravel()
    # The matrix is singular, and rounding must not grow along its null space.
    diagonal = ratio(1 + eps ** (2 / 3), flat)

    def times(effects: Array) -> Array:
        return diagonal * effects + margins(weight, effects.reshape(shape)).ravel()

    goal = eps * dot(right, flat * right)
    return conjugate_gradients(times, lambda rest: flat * rest, right, goal, shape[-1] + 100)
