"""The results of the meetings model: a posterior, or a point estimate with its variance."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import FormulaError, check_count
from jaxnet.meetings.process import FittedProcess
from jaxnet.results.fit import Fit
from jaxnet.results.posterior import Posterior
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator, as_key

# How to take each posterior's chains further. Their paths and prior are not plain data, so no result holds them.
CONTINUATIONS: WeakKeyDictionary["MeetingsPosterior", Callable[..., "MeetingsPosterior"]] = (
    WeakKeyDictionary()
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeetingsPosterior(FittedProcess, Posterior):
    """A `Posterior` that keeps its `model`, its `waves` and their `rounds`, and so can simulate.

    If the rounds were inferred, `rounds` is None. Then `auxiliary` has the expected `rounds` of a group with the
    mean number of pairs, and their `rounds.elasticity` to pairs.
    """

    @in_float64
    def extend(
        self, draws: int = 1000, *, ess: int | None = None, progress: bool | None = None
    ) -> "MeetingsPosterior":
        """A posterior whose chains each have `draws` more draws. They go on where they stopped.

        With `ess` they go further if need be, as under `Sampling(ess=)`.
        """
        check_count("draws", draws)
        if ess is not None:
            check_count("ess", ess)
        if self not in CONTINUATIONS:
            raise FormulaError(
                "Only a posterior from fit(method='exact') in this process has chains to extend: a saved one "
                "does not keep their paths. Fit again, with options=Sampling(ess=...)."
            )
        return CONTINUATIONS[self](draws, ess, progress)

    def _draw(self, draws: int, seed: Seed, *, uncertain: bool) -> Float[np.ndarray, "draws d"]:
        total = self.samples[..., 0].size
        chosen = np.linspace(0, total, draws, endpoint=False).astype(int)
        if draws == 1:
            chosen = _other_stream(seed).integers(total, size=1)
        columns = (
            [self.samples]
            if self.rounds is not None
            else [self.samples, self._schedule.unknowns(self.auxiliary)]
        )
        return np.concatenate(columns, axis=-1).reshape(total, -1)[chosen]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeetingsFit(FittedProcess, Fit):
    """A `Fit` that keeps its `model`, its `waves` and their `rounds`, and so can simulate.

    Attributes:
        method: "moments" or "mle".
        unknowns: The coefficients, and if the rounds were inferred, their logs and their elasticity.
        unknowns_vcov: The variance of those.
        convergence: For "moments", how far a further step would move each unknown, in standard errors.
    """

    method: str
    unknowns: pd.Series
    unknowns_vcov: pd.DataFrame
    convergence: pd.Series | None = None

    def _draw(self, draws: int, seed: Seed, *, uncertain: bool) -> Float[np.ndarray, "draws d"]:
        noise = _other_stream(seed).standard_normal((draws, len(self.unknowns)))
        return self.unknowns.to_numpy() + uncertain * noise @ np.linalg.cholesky(self.unknowns_vcov).T


def _other_stream(seed: Seed) -> np.random.Generator:
    """A generator apart from the one that draws the rounds."""
    return as_generator(jax.random.fold_in(as_key(seed), 2**31 - 1))
