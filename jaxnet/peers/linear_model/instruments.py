"""The first stage of the linear-in-means model: instruments from the network, and their strength."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg

from jaxnet.errors import FormulaError, IdentificationError, listing, suggestion
from jaxnet.formula.matrix import factor_tree
from jaxnet.formula.node_expression import columns_in
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.peers.kernels.dependence import Dependence
from jaxnet.peers.kernels.two_stage import net_of
from jaxnet.peers.linear_model.equation import Equation
from jaxnet.peers.specification import System

REFLECTION = (
    "If everyone in a group is linked to everyone else, this is the reflection problem: it takes peers of peers "
    "who are not one's own peers, or groups of different sizes, to tell the effects apart."
)


def instrument_sources(system: System) -> dict[int, frozenset[str]]:
    """For each column of the formula that can make instruments: the attributes in it, or else its own name."""
    design, formula, sources = system.designs[0], system.formulas[0], {}
    for term, columns in zip(formula.terms, design.coding["~"].term_indices.values(), strict=True):
        attributes = frozenset(name for factor in term.factors for name in columns_in(factor_tree(factor)))
        for k in columns:
            if design.roles[k].peers_of < 0 and design.names[k] != "Intercept":
                sources[k] = attributes or frozenset([design.names[k]])
    return sources


def named_sources(system: System, instruments: str | Sequence[str] | None) -> list[str]:
    """The sources that `instruments=` names, by themselves or through a term that holds them; by default all."""
    sources = instrument_sources(system)
    every = list(dict.fromkeys(name for names in sources.values() for name in sorted(names)))
    if instruments is None:
        return every
    known = {system.designs[0].names[k]: names for k, names in sources.items()}
    known |= {name: frozenset([name]) for name in every}
    named = [instruments] if isinstance(instruments, str) else list(instruments)
    if not named or not (system.peers_of >= 0).any():
        raise FormulaError(
            "instruments= needs at least one name, and a peer effect in the formula. Leave it out."
        )
    for name in named:
        if name not in known:
            raise FormulaError(
                f"instruments= names {name!r}, which is no attribute or exogenous term of the formula. Its peers' "
                f"mean can be an instrument only if it explains the outcome. {suggestion(name, every)}"
            )
    return [name for name in every if any(name in known[each] for each in named)]


def instrumented(
    equation: Equation, distance: int, named: Collection[str]
) -> tuple[Equation, Float[np.ndarray, "n k"]]:
    """Powers of W times the formula's exogenous terms, times whatever multiplies the peers' outcome.

    Those of the `named` sources are the instruments, each of length 1. The others join the equation as controls.
    """
    design, sources = equation.system.designs[0], instrument_sources(equation.system)
    usable = list(sources) if equation.endogenous.any() else []
    reach = np.array([design.roles[k].contextual for k in usable], dtype=int)
    excluded = np.array([sources[k] <= set(named) for k in usable], dtype=bool)
    powers = [design.matrix[:, usable]]
    for _ in range(distance):
        powers.append(equation.system.mean @ powers[-1])

    def products(chosen: np.ndarray) -> np.ndarray:
        blocks = [powers[step][:, chosen & (reach + step <= distance)] for step in range(1, distance + 1)]
        every = equation.columns[:, equation.endogenous, None] * np.hstack(blocks)[:, None]
        return unit_length(every.reshape(len(every), -1))

    return equation.with_controls(products(~excluded)), products(excluded)


def unit_length(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """The columns scaled to length 1, or left at 0."""
    size = np.linalg.norm(columns, axis=0)
    return columns / np.where(size > 0, size, 1)


def news(basis: Float[np.ndarray, "n m"], columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n j"]:
    """An orthonormal basis for what columns of length about 1 add to `basis`."""
    vectors, singular, _ = np.linalg.svd(net_of(basis, columns), full_matrices=False)
    return vectors[:, singular > 1e-9]


def orthonormal(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """A basis for columns of full rank."""
    return linalg.qr(columns, mode="economic", check_finite=False)[0]


class InstrumentBases(NamedTuple):
    """Orthonormal bases of the `included` regressors and of the `excluded` instruments net of those.

    `target` is the endogenous regressors net of the first, and `loadings` are its coefficients on the second.
    """

    included: Float[np.ndarray, "n p"]
    excluded: Float[np.ndarray, "n k"]
    target: Float[np.ndarray, "n e"]
    loadings: Float[np.ndarray, "k e"]

    @classmethod
    def of(cls, included: np.ndarray, instruments: np.ndarray, endogenous: np.ndarray) -> "InstrumentBases":
        """From the orthonormal basis of the included regressors."""
        excluded, target = news(included, instruments), net_of(included, endogenous)
        return cls(included, excluded, target, excluded.T @ target)

    @property
    def unexplained(self) -> Float[np.ndarray, "n e"]:
        """The first stage's residuals."""
        return self.target - self.excluded @ self.loadings

    def check(self, names: pd.Index) -> None:
        """Refuse instruments that cannot tell the endogenous terms apart."""
        if self.excluded.shape[1] < len(names) or collinear_columns(self.loadings.T @ self.loadings):
            raise IdentificationError(
                f"The network cannot identify {listing(names)}: the attributes of peers and of their peers add too "
                f"little to the regressors. {REFLECTION} Otherwise, add an attribute that explains the outcome, "
                "leave out a contextual term, or raise distance=."
            )

    def without(self, steps: Float[np.ndarray, "n s"]) -> "InstrumentBases":
        """The first stage that is left once these columns, of length about 1, count as included."""
        if not steps.shape[1]:
            return self
        return self.of(np.hstack([self.included, news(self.included, steps)]), self.excluded, self.target)

    def strength(self, dependence: Dependence) -> dict[str, np.ndarray]:
        """Montiel Olea and Pflueger's effective F, and the partial R²."""
        explained = np.sum(self.loadings**2, axis=0)
        noise = np.array(
            [np.trace(dependence.variance(self.excluded * each[:, None])) for each in self.unexplained.T]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = {"F": explained / noise, "partial_r2": explained / np.sum(self.target**2, axis=0)}
        return {name: np.where(explained > 0, ratio, 0.0) for name, ratio in ratios.items()}
