"""The results of the meetings model: a posterior, or a point estimate with its variance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxnet.errors import FormulaError, check_count
from jaxnet.formula.coefficients import Coefficients
from jaxnet.meetings.after.predictive import replicate_waves
from jaxnet.meetings.after.process import FittedProcess
from jaxnet.network import Network
from jaxnet.network.selection import side_by_side
from jaxnet.results.plan import ModelFit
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

    _diverging: Bool[np.ndarray, "chains draws"] | None = None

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

    def power(self, coef: Coefficients | None = None, copies: int = 1, **options: Any) -> pd.DataFrame:
        """As `MeetingsFit.power`, around the posterior mean. Each survey takes as long as this posterior did."""
        shared = {each.name: getattr(self, each.name) for each in fields(FittedProcess)}
        unknowns = pd.DataFrame(self._draw(self.samples[..., 0].size, 0, uncertain=True))
        mean = MeetingsFit(
            coef=self.coef,
            vcov=self.vcov,
            title=self.title,
            nobs=self.nobs,
            method="",
            unknowns=unknowns.mean(),
            unknowns_vcov=unknowns.cov(),
            **shared,
        )
        return mean.power(coef, copies, **options)

    def _sample_stats(self) -> dict[str, np.ndarray]:
        return {} if self._diverging is None else {"diverging": self._diverging}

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
class MeetingsFit(FittedProcess, ModelFit):  # type: ignore[misc]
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

    @property
    def network(self) -> Network:
        """The first wave, which supplies the groups and the covariates."""
        return self.waves[0]

    def power(self, coef: Coefficients | None = None, copies: int = 1, **options: Any) -> pd.DataFrame:
        """How often `copies` such panels would find these coefficients, with the first wave and the gaps as they are.

        `options` are `draws`, `level`, `seed` and `progress`. The table is that of every fit's `power`.
        """
        check_count("copies", copies)
        # Copies have new ids and labels, so the rounds and the people present are read from the fields.
        given = ("present", "rounds") if self.rounds is not None else ("present",)
        copied = replace(
            self,
            waves=tuple(side_by_side([wave] * copies) for wave in self._panel.aligned),
            rounds=None if self.rounds is None else np.tile(self.rounds, (copies, 1)),
            present=None if self.present is None else np.tile(self.present, copies),
            _plan={name: value for name, value in self._options.items() if name not in given},
        )
        return ModelFit.power(copied, coef, **options)

    def _surveys(self, coef: pd.Series, copies: int, count: int, rng: np.random.Generator) -> Iterator[Any]:
        for seed in rng.integers(2**62, size=count):
            yield replicate_waves(self._panel, coef.to_numpy()[None], *self._replay(1, seed)[1:])

    def _redrawn(
        self, column: str, donors: np.ndarray, progress: bool | None
    ) -> Float[np.ndarray, "draws p"]:
        first, *later = self.waves
        redrawn: Any = (
            [first.assign(**{column: first.nodes[column].array[each]}), *later] for each in donors
        )
        return np.divide(
            *self._refits(redrawn, len(donors), ["estimate", "se"], 0.95, progress).transpose(2, 0, 1)
        )

    def _draw(self, draws: int, seed: Seed, *, uncertain: bool) -> Float[np.ndarray, "draws d"]:
        if not uncertain:
            return np.tile(self.unknowns.to_numpy(), (draws, 1))
        noise = _other_stream(seed).standard_normal((draws, len(self.unknowns)))
        return self.unknowns.to_numpy() + noise @ np.linalg.cholesky(self.unknowns_vcov).T


def _other_stream(seed: Seed) -> np.random.Generator:
    """A generator apart from the one that draws the rounds."""
    return as_generator(jax.random.fold_in(as_key(seed), 2**31 - 1))
