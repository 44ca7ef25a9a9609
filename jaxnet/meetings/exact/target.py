"""The joint density of the unknowns and the latent paths, in coordinates where the prior has unit scale."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnet.errors import FormulaError
from jaxnet.meetings.data.panel import Panel
from jaxnet.meetings.data.rounds import RoundsPrior, Schedule
from jaxnet.meetings.exact.stretches import Stretches, batch_stretches
from jaxnet.meetings.kernels.paths import Path, Timeline, path_log_density, timeline
from jaxnet.meetings.priors import COEF, EXPECTED_ROUNDS, InferredRounds, JointPrior, Prior, coefficient_prior
from jaxnet.meetings.specification import ModelDesign
from jaxnet.runtime.padding import bucket
from jaxnet.runtime.tiling import tile_size

_PRIOR_DRAWS = 200
_CACHED_CELLS = 20_000


class Target(eqx.Module):
    """A position is the prior's unconstrained sites in one vector, less `centre` and over `spread`."""

    prior: JointPrior
    batches: tuple[Stretches, ...]
    centre: Float[Array, " d"]
    spread: Float[Array, " d"]
    units: Float[Array, " p"]
    layout: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def sites(self, position: Float[ArrayLike, " d"]) -> dict[str, Array]:
        """The value of each site of the prior."""
        from numpyro.infer.util import constrain_fn

        return constrain_fn(self.prior, (), {}, self._unconstrained(position), return_deterministic=True)

    def reported(self, position: Float[ArrayLike, " d"]) -> dict[str, Array]:
        """The sites that belong in a result."""
        return {name: value for name, value in self.sites(position).items() if not name.startswith("_")}

    def timelines(self, paths: tuple[Path, ...]) -> tuple[Timeline, ...]:
        """Each batch's paths in order of time."""

        def of_stretch(stretch: Stretches, path: Path) -> Timeline:
            return timeline(stretch.waves, path, stretch.regressors.indices(self.units).wide)

        return tuple(jax.vmap(of_stretch)(*each) for each in zip(self.batches, paths, strict=True))

    def stretch_log_density(
        self, position: Float[ArrayLike, " d"], stretch: Stretches, line: Timeline
    ) -> Array:
        """The log density of one stretch's path."""
        sites = self.sites(position)
        rounds = sites[EXPECTED_ROUNDS][stretch.group, stretch.periods]
        indices = stretch.regressors.indices(sites[COEF])
        return path_log_density(indices, stretch.waves, line, rounds) * stretch.weight

    def density_and_slope(
        self, position: Float[Array, " d"], lines: tuple[Timeline, ...]
    ) -> tuple[Float[Array, ""], Float[Array, " d"]]:
        """The log prior plus the log density of all paths, and its gradient."""
        from numpyro.infer.util import potential_energy

        def log_prior(point: Array) -> Array:
            return -potential_energy(self.prior, (), {}, self._unconstrained(point))

        @jax.value_and_grad
        def of_tile(point: Array, tile: tuple[Stretches, Timeline]) -> Array:
            return jax.vmap(self.stretch_log_density, (None, 0, 0))(point, *tile).sum()

        density, slope = jax.value_and_grad(log_prior)(position)
        for batch, line in zip(self.batches, lines, strict=True):
            densities, slopes = jax.lax.map(partial(of_tile, position), _in_tiles(batch, line))
            density, slope = density + densities.sum(), slope + slopes.sum(axis=0)
        return density, slope

    def _unconstrained(self, position: ArrayLike) -> dict[str, Array]:
        ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in self.layout])
        parts = jnp.split(self.centre + self.spread * position, ends[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(self.layout, parts, strict=True)}


def _in_tiles(batch: Stretches, line: Timeline) -> tuple[Stretches, Timeline]:
    """A new leading axis of tiles, small enough that a gradient's residuals stay in the cache."""
    count, slots, touched = line.cells.shape
    size = tile_size(count, _CACHED_CELLS // (slots * touched))
    return jax.tree.map(lambda leaf: leaf.reshape(count // size, size, *leaf.shape[1:]), (batch, line))


class PathSetup(NamedTuple):
    """A target, paths to start from, and the prior's standard deviation of each coefficient."""

    target: Target
    paths: tuple[Path, ...]
    prior_sd: Float[np.ndarray, " p"]


def set_up_paths(
    design: ModelDesign,
    panel: Panel,
    rounds: Int[np.ndarray, "groups periods"] | RoundsPrior,
    prior: Prior,
    room: float = 1.0,
) -> PathSetup:
    """Everything that the path sampler needs, on the device and in the caller's precision."""
    rows = bucket(len(panel.links))
    if isinstance(rounds, RoundsPrior):
        table, schedule = (
            None,
            InferredRounds.of(rounds, Schedule(design.net, panel.periods, rounds.by), rows),
        )
    else:
        table, schedule = rounds, np.resize(rounds.astype(float), (rows, panel.periods))  # type: ignore[assignment]
    joint = JointPrior(coefficient_prior(prior, design), schedule, design.names)
    free, coef = jax.device_get(_prior_draws(joint))
    if not np.ptp(coef, axis=0).any():
        raise FormulaError(
            "The prior fixes every coefficient. Draw them with numpyro.sample(), and return them."
        )
    layout = tuple((name, draws.shape[1:]) for name, draws in free.items())
    flat = np.hstack([draws.reshape(_PRIOR_DRAWS, -1) for draws in free.values()])
    batches, paths = batch_stretches(design, panel, table, room)
    centre, spread, units = jax.device_put((np.median(flat, axis=0), _spread(flat), design.units))
    return PathSetup(
        Target(joint, jax.device_put(batches), centre, spread, units, layout),
        jax.device_put(paths),
        _spread(coef),
    )


@eqx.filter_jit
def _prior_draws(prior: JointPrior) -> tuple[dict[str, Array], Array]:
    """Draws of the unconstrained sites and of the coefficients."""
    from numpyro import handlers
    from numpyro.distributions import biject_to

    def one_draw(key: Array) -> tuple[dict[str, Array], Array]:
        trace: dict[str, Any] = handlers.trace(handlers.seed(prior, key)).get_trace()
        free = {
            name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]
        }
        if any(site["fn"].support.is_discrete for site in free.values()):
            raise FormulaError(
                "The prior draws a discrete unknown, which Hamiltonian moves cannot change. Sum it out."
            )
        unconstrained = {
            name: biject_to(site["fn"].support).inv(site["value"]) for name, site in free.items()
        }
        return unconstrained, trace[COEF]["value"]

    return jax.vmap(one_draw)(jax.random.split(jax.random.key(0), _PRIOR_DRAWS))


def _spread(draws: np.ndarray) -> np.ndarray:
    """A standard deviation that heavy tails do not upset."""
    low, high = np.quantile(draws, [0.1587, 0.8413], axis=0)
    return (high - low) / 2
