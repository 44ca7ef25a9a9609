"""Marginal effects by variable: each one is moved through every term that holds it.

| variable | is moved |
|---|---|
| a pair column | for the pair, on both its sides |
| `ego(x)`, `alter(x)` | at that end, through `absdiff(x)` too, and through `same(x)` unless x is a number |
| `same(x)`, `absdiff(x)` | as a trait of the pair, with the terms in one end's x as they are |
| a network statistic | through its functions and interactions: on one side, unless it is symmetric |

An undirected link has no ego and alter, so a node column has one row there: the effect of one end's value.
A binary variable or a category goes from its first level to each other one. A number has a derivative, or
rises by one if some term is a step in it.
"""

import re
from collections.abc import Callable, Iterator
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxnet.errors import FormulaError
from jaxnet.formula.pair_formula import Design, PairFormula
from jaxnet.inference.tables import delta_method, inference_table
from jaxnet.links.moves import DERIVATIVE, Move, Mover
from jaxnet.network import Network
from jaxnet.network.pairs import Positions
from jaxnet.runtime.compiling import compiled
from jaxnet.statistics.base import StatisticCall

By = Literal["term", "variable"]
BY: tuple[By, ...] = ("term", "variable")
Probability = Callable[[Float[Array, "sides rows p"], Float[Array, " k"]], Float[Array, " rows"]]


def variable_effects(
    formula: PairFormula,
    design: Design,
    net: Network,
    pairs: tuple[Positions, Positions],
    weights: Float[np.ndarray, " rows"],
    probability: Probability,
    coef: Float[np.ndarray, "*draws k"],
    vcov: Float[np.ndarray, "k k"],
    *,
    features: Float[np.ndarray, "*draws rows f"] | None = None,
    mirror: Positions | None = None,
    level: float = 0.95,
    df: int | None = None,
) -> pd.DataFrame:
    """Each variable's average effect on a probability, with delta-method errors and the `change` that was made.

    Args:
        formula, design, net, pairs: `design` is `formula.design(net, *pairs)`, with one pair for each cell.
        weights: The number of pairs that each row stands for.
        probability: A JAX function of regressors and parameters, such as `effects.LinkProbability`. Side 0
            holds each row's regressors and, with `mirror`, side 1 holds those of the reversed pair. An Equinox
            module is compiled once.
        coef, vcov: The parameters, which may outnumber the regressors, and their variance.
        features: The value of the formula's features, if it has any. Effects are averaged over leading draws.
        mirror: The row of each reversed pair, for the effect on an undirected link. None for a directed link
            or a proposal.
        df: The fit's `reference_df`.
    """
    if formula.offsets:
        raise FormulaError(
            "A variable is not moved through an offset. Give by='term', or use counterfactual()."
        )
    labels, effects, jacobian = effects_and_jacobian(
        Mover(formula, design, net, *pairs, mirror), weights, probability, coef, features
    )
    table = inference_table(
        pd.Series(effects, labels.index), delta_method(jacobian, np.asarray(vcov)), level, df
    )
    return table.assign(change=labels)


def effects_and_jacobian(
    mover: Mover,
    weights: Float[np.ndarray, " rows"],
    probability: Probability,
    coef: Float[np.ndarray, "*draws k"],
    features: Float[np.ndarray, "*draws rows f"] | None = None,
) -> tuple[pd.Series, Float[np.ndarray, " m"], Float[np.ndarray, "m k"]]:
    """The change in each variable, its effect, and the effect's gradient in the parameters."""
    coefs, matrix = np.atleast_2d(coef), mover.design.matrix
    values = np.empty((len(matrix), 0)) if features is None else np.asarray(features)
    values = np.broadcast_to(values, (len(coefs), *values.shape[-2:]))
    shares = np.asarray(weights) / np.sum(weights)
    kernel: Callable = compiled(_mean, quick=True)

    def sides(rows: np.ndarray) -> np.ndarray:
        return rows[None] if mover.mirror is None else np.stack([rows, rows[mover.mirror]])

    def factors(draw: np.ndarray, constant: float = 1) -> np.ndarray:
        return sides(np.column_stack([draw, np.full(len(draw), constant)])[:, mover.design.feature])

    def mean(regressors: np.ndarray, rate: np.ndarray | None, coef: np.ndarray) -> np.ndarray:
        """The mean probability, or its derivative along `rate`, and then the gradient of that."""
        both = kernel(probability, regressors, regressors if rate is None else rate, coef, shares)
        return np.asarray(both)[int(rate is not None)]

    def of_covariate(move: Move, draw: np.ndarray, coef: np.ndarray) -> np.ndarray:
        before, after = (np.stack(each) * factors(draw) for each in (move.before, move.after))
        if move.change == DERIVATIVE:
            return mean(before, after, coef)
        return mean(after, None, coef) - mean(before, None, coef)

    def of_statistic(number: int, draw: np.ndarray, coef: np.ndarray) -> np.ndarray:
        rate = sides(matrix) * factors(_feature_rates(mover.formula, number, draw), 0)
        if not np.allclose(draw[:, number], sides(draw[:, number])[-1], rtol=1e-9, atol=0):
            rate[1:] = 0
        return mean(sides(matrix) * factors(draw), rate, coef)

    def averaged(function: Callable, which: Move | int) -> np.ndarray:
        return np.mean([function(which, *each) for each in zip(values, coefs, strict=True)], axis=0)

    rows = [(move.variable, move.change, averaged(of_covariate, move)) for move in mover.moves()]
    rows += [(name, DERIVATIVE, averaged(of_statistic, f)) for f, name in _free_features(mover.formula)]
    if not rows:
        raise FormulaError("The formula has no variable to move. Add a term.")
    names, changes, found = zip(*rows, strict=True)
    return pd.Series(changes, pd.Index(names, name="variable")), np.array(found)[:, 0], np.array(found)[:, 1:]


def _mean(probability: Probability, regressors: Array, rate: Array, coef: Array, shares: Array) -> Array:
    def level_and_slope(coef: Array) -> tuple[Array, Array]:
        found = jnp.stack(jax.jvp(lambda x: jnp.sum(shares * probability(x, coef)), (regressors,), (rate,)))
        return found, found

    jacobian, found = jax.jacrev(level_and_slope, has_aux=True)(coef)
    return jnp.column_stack([found, jacobian])


def _bare(formula: PairFormula) -> dict[int, int]:
    """For each statistic that is a feature as it stands, the number of that feature."""
    return {each.statistic: f for f, each in enumerate(formula.features) if each.statistic is not None}


def _free_features(formula: PairFormula) -> Iterator[tuple[int, str]]:
    """The features that count as variables, by name: all but the functions of other features."""
    bare = _bare(formula)
    for number, feature in enumerate(formula.features):
        if feature.statistic is not None or not bare.keys() >= set(feature.inputs):
            yield number, feature_name(formula, number)


def feature_name(formula: PairFormula, number: int) -> str:
    """A feature with its statistics written out."""
    expression = formula.features[number].expression
    return re.sub(r"\b_(\d+)", lambda found: _call(formula.statistics[int(found[1])]), expression)


def _feature_rates(formula: PairFormula, number: int, values: np.ndarray) -> np.ndarray:
    """The derivative of every feature in one of them, by a complex step, which has no rounding error."""
    rates, bare, step = np.zeros_like(values), _bare(formula), 1e-30
    moved = {k: values[:, f] + 1j * step * (f == number) for k, f in bare.items()}
    for f, feature in enumerate(formula.features):
        if bare.keys() >= set(feature.inputs):
            rates[:, f] = np.imag(feature.evaluate(moved, np)) / step
    rates[:, number] = 1
    return rates


def _call(call: StatisticCall) -> str:
    arguments = [*map(str, call.arguments), *(f"{key}={value}" for key, value in call.options)]
    return f"{call.name}({', '.join(arguments)})"
