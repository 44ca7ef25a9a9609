"""The exact sampler as a NumPyro kernel."""

import dataclasses
from collections import namedtuple
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from jaxnet.errors import FormulaError
from jaxnet.meetings.after.plan import as_plan
from jaxnet.meetings.data.panel import LaterWaves
from jaxnet.meetings.data.rounds import Rounds, RoundsPrior
from jaxnet.meetings.exact import sampler
from jaxnet.meetings.exact.chains import Draws
from jaxnet.meetings.exact.posterior import exact_posterior
from jaxnet.meetings.exact.target import set_up_paths
from jaxnet.meetings.model import Model
from jaxnet.meetings.priors import Prior
from jaxnet.meetings.results import MeetingsPosterior
from jaxnet.meetings.task import checked_task
from jaxnet.network import Network
from jaxnet.runtime.random import quick_key

PathState = namedtuple("PathState", ["z", "diverging", "crowding", "warmup", "chain", "rng_key"])


class PathKernel(MCMCKernel):
    """The exact posterior's sampler, for `numpyro.infer.MCMC`. It runs in the caller's precision.

    The arguments are those of `fit`. `prior` may be any NumPyro model without arguments that draws from
    continuous distributions and returns the coefficients, by name or in order. The samples hold its sites,
    `coefficients`, and the rounds if they are inferred.

    Under NumPyro's loop the latent paths cannot grow, so they get `room` times the usual number of slots for
    their flips. `posterior` warns if that was too few.
    """

    model = None  # ArviZ asks a kernel for its NumPyro model, and the paths' density is none

    def __init__(
        self,
        model: Model,
        before: Network,
        after: LaterWaves,
        *,
        rounds: Rounds | RoundsPrior | None = None,
        prior: Prior = None,
        present: Sequence[Any] | None = None,
        room: float = 1.5,
    ) -> None:
        if not 1 <= room < np.inf:
            raise FormulaError(f"room={room!r} would not hold the paths. Give a factor of at least 1.")
        self._task = checked_task(model, before, after, rounds, "exact", present)
        plan = as_plan(method="exact", rounds=rounds, prior=prior, present=present, options=None, seed=0)
        self._task = dataclasses.replace(self._task, plan=plan)
        self._setup = set_up_paths(self._task.design, self._task.panel, self._task.rounds, prior, room)

    @property
    def sample_field(self) -> str:
        """The field of the state that holds the draws."""
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        """The fields that NumPyro collects."""
        return "z", "diverging", "crowding"

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        """The first state of a chain, or of one for each key."""
        if init_params is not None:
            raise FormulaError("A PathKernel finds its own starting point. Leave out init_params.")

        def first(key: Any) -> PathState:
            chain = sampler.start(self._setup.target, self._setup.paths, key)
            return self._state(chain, np.int32(num_warmup), key)

        keys = _typed(rng_key)
        return (jax.vmap(first)(keys) if keys.ndim else first(keys))._replace(rng_key=rng_key)

    def sample(self, state: PathState, model_args: Any, model_kwargs: Any) -> PathState:
        """Move the paths, then the unknowns."""

        def advance(state: PathState) -> PathState:
            # NumPyro resumes a chain by replacing `rng_key`, so every step draws from that.
            key, used = jax.random.split(_typed(state.rng_key))
            chain = _step(self._setup.target, state.chain._replace(key=quick_key(used)), state.warmup)
            return self._state(
                chain, state.warmup, key if _is_typed(state.rng_key) else jax.random.key_data(key)
            )

        # Under vmap every step would pay for the tuning of warm-up, so chains take turns.
        return jax.lax.map(advance, state) if np.ndim(state.warmup) else advance(state)

    def posterior(self, mcmc: Any) -> MeetingsPosterior:
        """A finished `MCMC` of this kernel as a labelled result, with its warnings and counterfactuals."""
        flags = mcmc.get_extra_fields(group_by_chain=True)
        draws = Draws(mcmc.get_samples(group_by_chain=True), flags["diverging"], flags["crowding"])
        return exact_posterior(self._task, jax.device_get(draws), self._setup.prior_sd)

    def _state(self, chain: sampler.State, warmup: Any, key: Any) -> PathState:
        sites = self._setup.target.reported(chain.position)
        return PathState(sites, chain.diverging, chain.crowding.max(), warmup, chain, key)


def _is_typed(key: Any) -> bool:
    return jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)


def _typed(key: Any) -> Any:
    return key if _is_typed(key) else jax.random.wrap_key_data(key)


_step = eqx.filter_jit(sampler.step)
