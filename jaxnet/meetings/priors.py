"""Priors for the coefficients and the rounds, as NumPyro models."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxnet.errors import FormulaError, listing, suggestion
from jaxnet.formula.coefficients import Coefficients, coefficient_vector
from jaxnet.meetings.rounds import RoundsPrior, rounds_names
from jaxnet.meetings.specification import ModelDesign

Prior: TypeAlias = float | Mapping[str, tuple[float, float]] | Callable[[], Coefficients] | None

COEF, EXPECTED_ROUNDS, ELASTICITY = "coefficients", "_expected_rounds", "rounds.elasticity"
_DEFAULT_SD = 2.0


class NormalPrior(eqx.Module):
    """Independent normal coefficients. Sites that start with an underscore stay out of the results."""

    mean: Float[np.ndarray, " p"]
    sd: Float[np.ndarray, " p"]

    def __call__(self) -> Float[Array, " p"]:
        return self.mean + self.sd * _standard_normal("_coefficients", len(self.sd))


class InferredRounds(eqx.Module):
    """The model of `RoundsPrior`. `relative_size` is the log of each group's pairs over their mean."""

    median: Float[ArrayLike, ""]
    spread: Float[ArrayLike, ""]
    relative_size: Float[ArrayLike, " groups"] | None
    periods: int
    groups: int

    @classmethod
    def of(cls, prior: RoundsPrior, pairs: np.ndarray, periods: int, groups: int) -> "InferredRounds":
        """The model for groups with these numbers of pairs, padded to `groups` rows."""
        relative = np.resize(np.log(pairs / pairs.mean()), groups) if np.ptp(pairs) else None
        median, spread = np.array(prior.per_pair * pairs.mean(), float), np.array(prior.spread, float)
        return cls(median, spread, relative, periods, groups)

    def __call__(self) -> Float[Array, "groups periods"]:
        import numpyro

        typical = jnp.exp(_standard_normal("_rounds", self.periods) * self.spread) * self.median
        for name, value in zip(rounds_names(self.periods), typical, strict=True):
            numpyro.deterministic(name, value)
        if self.relative_size is None:
            return jnp.tile(typical, (self.groups, 1))
        elasticity = numpyro.deterministic(ELASTICITY, (1 + _standard_normal("_elasticity", 1)[0]) / 2)
        return jnp.outer(jnp.exp(elasticity * self.relative_size), typical)


class JointPrior(eqx.Module):
    """The NumPyro model of every unknown but the paths. `rounds` is a table of them, or their prior."""

    coefficients: Callable[[], Coefficients]
    rounds: Float[np.ndarray, "groups periods"] | InferredRounds
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self) -> None:
        import numpyro

        with numpyro.handlers.trace() as sites:
            coef = self.coefficients()
        if COEF in sites:
            raise FormulaError(f"The prior has a site {COEF!r}, which is the name of its result. Rename it.")
        numpyro.deterministic(COEF, coefficient_vector(coef, self.names))
        inferred = isinstance(self.rounds, InferredRounds)
        numpyro.deterministic(EXPECTED_ROUNDS, self.rounds() if inferred else jnp.asarray(self.rounds))  # type: ignore[operator]


def coefficient_prior(prior: Prior, design: ModelDesign) -> Callable[[], Coefficients]:
    """The user's prior as a NumPyro model that returns the coefficients."""
    if hasattr(prior, "log_prob"):
        return jax.tree_util.Partial(_sample_each, prior, len(design.names))
    return prior if callable(prior) else normal_prior(prior, design)


def normal_prior(prior: Prior, design: ModelDesign) -> NormalPrior:
    """By default N(0, 2²) for the effect of a large change in each term, so that units do not matter."""
    mean, sd = np.zeros(len(design.names)), _DEFAULT_SD / design.units
    if isinstance(prior, Mapping):
        for name, moments in prior.items():
            if name not in design.names:
                raise FormulaError(
                    f"prior= names {name!r}, not a coefficient. {suggestion(name, design.names)}"
                )
            if np.shape(moments) != (2,):
                raise FormulaError(f"The prior of {name!r} is {moments!r}. Give (mean, standard deviation).")
            mean[design.names.index(name)], sd[design.names.index(name)] = moments
    elif isinstance(prior, int | float | np.number):
        sd[:] = prior
    elif prior is not None:
        raise FormulaError(
            "This method needs a normal prior. Give prior= a standard deviation, or a mapping from names to "
            "(mean, standard deviation); method='exact' also takes a NumPyro model."
        )
    if (wrong := ~(np.isfinite(mean) & np.isfinite(sd) & (sd > 0))).any():
        raise FormulaError(
            f"The prior of {listing(np.array(design.names)[wrong])} is not a distribution. Give a finite mean "
            "and a positive, finite standard deviation."
        )
    return NormalPrior(mean, sd)


def _standard_normal(name: str, count: int) -> Float[Array, " count"]:
    import numpyro

    return numpyro.sample(name, numpyro.distributions.Normal(jnp.zeros(count), jnp.ones(count)))


def _sample_each(distribution: Any, count: int) -> Float[Array, " p"]:
    import numpyro

    return numpyro.sample(
        "_coefficients", distribution if distribution.shape() else distribution.expand([count])
    )
