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
from jaxnet.meetings.data.rounds import ELASTICITY, RoundsPrior, Schedule
from jaxnet.meetings.specification import ModelDesign
from jaxnet.runtime.precision import matmul

Prior: TypeAlias = float | Mapping[str, tuple[float, float]] | Callable[[], Coefficients] | None

COEF, EXPECTED_ROUNDS = "coefficients", "_expected_rounds"
_DEFAULT_SD = 2.0


class NormalPrior(eqx.Module):
    """Independent normal coefficients. Sites that start with an underscore stay out of the results."""

    mean: Float[np.ndarray, " p"]
    sd: Float[np.ndarray, " p"]

    def __call__(self) -> Float[Array, " p"]:
        return self.mean + self.sd * _standard_normal("_coefficients", len(self.sd))


class InferredRounds(eqx.Module):
    """The model of a `RoundsPrior`, on the unknowns of a `Schedule`."""

    mean: Float[ArrayLike, " r"]
    sd: Float[ArrayLike, " r"]
    loadings: Float[ArrayLike, "groups periods r"]
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, prior: RoundsPrior, schedule: Schedule, groups: int) -> "InferredRounds":
        """The model, padded to `groups` rows."""
        loadings = schedule.loadings(schedule.first)
        return cls(
            *schedule.prior(prior), np.resize(loadings, (groups, *loadings.shape[1:])), tuple(schedule.names)
        )

    def __call__(self) -> Float[Array, "groups periods"]:
        import numpyro

        unknowns = self.mean + self.sd * _standard_normal("_rounds", len(self.names))
        for name, value in zip(self.names, unknowns, strict=True):
            numpyro.deterministic(name, value if name == ELASTICITY else jnp.exp(value))
        return jnp.exp(matmul(self.loadings, unknowns))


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
