"""Designs for the link games."""

from numbers import Real
from typing import Literal

import jax
import numpy as np
import pandas as pd

from jaxnet import games
from jaxnet.datasets.dataset import Dataset
from jaxnet.errors import FormulaError, check_choice, check_count
from jaxnet.games.sociable import draw_sociable
from jaxnet.games.specification import GameLayout
from jaxnet.links.rules import RULES, Rule
from jaxnet.runtime.random import Seed, as_generator

Design = Literal["spillover", "comola-dekel"]

TYPES = ("x1", "x2")
_COVARIATES = ["Intercept", "ego(x1)", "ego(x2)", "same(x1)", "absdiff(x2)"]
_COEFFICIENTS = {
    "spillover": [-1.6, 0.3, 0.1, 0.6, -0.1, 3.0],
    # The paper's eq. 28 lists six values for seven coefficients. These give about its mean degrees.
    "comola-dekel": [-2.8, 1.0, 0.3, 1.0, -0.1, 1.0, 1.0],
}
# Without mutual consent links form more easily, and the same intercept would fill the network.
_EASIER_BY = {"bilateral": 0.0, "directed": 1.0, "unilateral": 1.4}


def link_game(
    n: int = 360,
    *,
    design: Design = "spillover",
    rule: Rule = "bilateral",
    node_sociability: float = 0.0,
    type_sociability: float = 0.0,
    seed: Seed,
) -> Dataset:
    """A network drawn from a link game, with attributes x1 in {0, 1} and x2 in {0, ..., 9}.

    `"spillover"` has a strong taste for partners with many links, and equal numbers of each type.
    `"comola-dekel"` is close to that paper's section 4, with triangles, and draws the attributes uniformly.
    Both are meant for the bilateral rule. The other rules get a lower intercept, and a directed game has
    out-degree and reciprocity in place of degree and triangles.

    The two sociabilities are standard deviations of shifts in the index. A node's is private. That of a type, which
    is a value of (x1, x2), is known to all. In a real village they are about 0.4 and 0.15. The true coefficients are
    those of the index averaged over the nodes' shifts.
    """
    check_sociability(node_sociability, type_sociability)
    rng = as_generator(seed)
    nodes, formula, coef = link_game_design(n, design, rule, rng)
    if node_sociability or type_sociability:
        with jax.enable_x64(True):
            layout = GameLayout.for_equilibrium(formula, nodes, rule, "normal", ())
            net = draw_sociable(rng, layout, coef.to_numpy(), TYPES, node_sociability, type_sociability)
        return Dataset(net, formula, coef)
    return Dataset(games.simulate(formula, nodes, coef, rule=rule, seed=rng.integers(2**32)), formula, coef)


def link_game_design(
    n: int, design: Design, rule: Rule, rng: np.random.Generator
) -> tuple[pd.DataFrame, str, pd.Series]:
    """The nodes, the formula and the true coefficients."""
    check_choice("design", design, _COEFFICIENTS)
    check_choice("rule", rule, RULES)
    check_count("n", n, least=3)
    kind = np.arange(n) % 20 if design == "spillover" else rng.integers(0, 20, n)
    nodes = pd.DataFrame({"id": np.arange(n), "x1": kind % 2, "x2": kind // 2})
    statistics = (
        ["alter_outdegree()", "reciprocity()"]
        if rule == "directed"
        else ["alter_degree()", "alter_triangles()"]
    )
    values = _COEFFICIENTS[design]
    coef = pd.Series(values, index=[*_COVARIATES, *statistics][: len(values)], name="truth")
    coef["Intercept"] -= _EASIER_BY[rule]
    return nodes, " + ".join(coef.index[1:]), coef


def check_sociability(node_sociability: float, type_sociability: float) -> None:
    """Refuse what is not a standard deviation."""
    for name, sd in [("node_sociability", node_sociability), ("type_sociability", type_sociability)]:
        if not (isinstance(sd, Real) and 0 <= sd < np.inf):
            raise FormulaError(f"{name}={sd!r} is not a standard deviation. Give a number, zero or more.")
