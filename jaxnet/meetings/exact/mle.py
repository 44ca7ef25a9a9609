"""Maximum likelihood by Monte Carlo Newton steps on latent paths.

The score is the mean score of the paths given the waves (Fisher's identity). The information is the paths'
mean information less the variance of their score (Louis, 1982).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy import linalg
from tqdm import tqdm

from jaxnet.errors import ConvergenceError, IdentificationError, listing, warn
from jaxnet.meetings.data.rounds import ELASTICITY, RoundsPrior
from jaxnet.meetings.exact import sampler
from jaxnet.meetings.exact.chains import Chain
from jaxnet.meetings.exact.target import Target, set_up_paths
from jaxnet.meetings.kernels.paths import Path
from jaxnet.meetings.options import Sampling
from jaxnet.meetings.priors import COEF
from jaxnet.meetings.results import MeetingsFit
from jaxnet.meetings.task import Task
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import short_key

_MOST_STAGES = 12
_BLOCKS = 10  # of each stage's paths, for Monte Carlo errors
_LEAST_SHARE = 0.02  # of the paths' information that a step assumes the waves to hold
_CLOSE = 0.5  # standard errors, within which one more step is accurate
# In the default prior's standard deviations, each an effect of 2 on the log odds.
_SHORT_STEP, _VAGUE, _ENDLESS = 0.2, 2.0, 6.0


class _Stage(NamedTuple):
    """Averages over each block of paths drawn at one position."""

    scores: Float[np.ndarray, "blocks d"]
    complete: Float[np.ndarray, "blocks d d"]
    missing: Float[np.ndarray, "blocks d d"]


def maximum_likelihood(
    task: Task, sampling: Sampling, key: PRNGKeyArray, progress: bool | None
) -> MeetingsFit:
    """Start from the posterior's mean under the default prior, and climb until a step is small."""
    # A prior on the rounds only gives their start. Its spread would set the units of the steps.
    rounds = (
        RoundsPrior(task.rounds.per_pair, by=task.rounds.by)
        if isinstance(task.rounds, RoundsPrior)
        else task.rounds
    )
    chain = Chain(set_up_paths(task.design, task.panel, rounds, None), key)
    full, warmup = max(sampling.chains * sampling.draws, 10 * _BLOCKS), max(sampling.warmup, 40)
    with progress_bar(warmup, progress, desc="Maximising") as bar:
        visited = []
        for _ in range(warmup):
            chain.advance(warmup)
            visited.append(np.asarray(chain.state.position))
            bar.update()
        position, sweeps = np.mean(visited[warmup // 2 :], axis=0), max(full // 8, 10 * _BLOCKS)
        for _ in range(_MOST_STAGES):
            stage = _run_stage(chain, position, sweeps, bar)
            shares, directions = _shares(chain.target, position, stage)
            variance = (directions / np.maximum(shares, _LEAST_SHARE)) @ directions.T
            change = variance @ stage.scores.mean(axis=0)
            se = np.sqrt(np.diagonal(variance))
            distance, length = np.max(np.abs(change) / se), np.abs(change).max()
            position = position + change / max(distance / 1.5, 2 * length, 1)
            if np.abs(position).max() > _ENDLESS:
                raise IdentificationError(_flat(chain.target, position, position, "keeps rising"))
            # On the way to infinity a step is small in standard errors, but never short.
            settled = distance < _CLOSE and length < _SHORT_STEP and se.max() < _VAGUE
            if settled and sweeps == full:
                return _result(task, chain.target, position, stage, full)
            sweeps = full if settled else min(full, int(1.3 * sweeps))
    if shares[0] < _LEAST_SHARE or se.max() > _VAGUE / 2:
        raise IdentificationError(_flat(chain.target, position, variance[np.argmax(se)], "is almost flat"))
    raise ConvergenceError(
        f"The likelihood did not converge in {_MOST_STAGES} steps. Take more draws, or use method='exact'."
    )


def _run_stage(chain: Chain, position: np.ndarray, sweeps: int, bar: tqdm) -> _Stage:
    chain.state = chain.state._replace(position=jax.device_put(position))
    length, size = sweeps // _BLOCKS, len(position)
    bar.total += (_BLOCKS + 1) * length
    offsets, every = 1e-6 * np.eye(size), max(length // 4, 1)
    blocks = []
    for _ in range(_BLOCKS + 1):
        scores, curvatures = [], []
        for number in range(length):
            chain.state = _sweep(chain.target, chain.state)
            chain.make_room(np.asarray(chain.state.crowding))
            scores.append(np.asarray(_scores(chain.target, position, chain.state.paths)))
            if number % every == 0:
                moved = [_scores(chain.target, position + offset, chain.state.paths) for offset in offsets]
                curvatures.append((scores[-1] - np.array(moved)).sum(axis=1) / 1e-6)
            bar.update()
        each = np.array(scores)
        blocks.append(
            (each.mean(axis=0), np.mean(curvatures, axis=0), np.einsum("tsi,tsj->ij", each, each) / length)
        )
    # The first block lets the paths settle. Stretches are independent, so only their own variances count.
    means, complete, squares = map(np.array, zip(*blocks[1:], strict=True))
    cross = np.einsum("bsi,sj->bij", means, means.mean(axis=0))
    missing = squares - cross - cross.mT + cross.mean(axis=0)
    return _Stage(means.sum(axis=1), (complete + complete.mT) / 2, missing)


def _shares(target: Target, position: np.ndarray, stage: _Stage) -> tuple[np.ndarray, np.ndarray]:
    """Directions of unit information given the paths, and the share of it that the waves hold, least first."""
    complete = stage.complete.mean(axis=0)
    values, vectors = np.linalg.eigh(complete)
    if np.abs(values).min() < 1e-6:
        raise IdentificationError(_flat(target, position, vectors[:, np.argmin(np.abs(values))], "is flat"))
    return linalg.eigh(complete - stage.missing.mean(axis=0), (vectors * np.abs(values)) @ vectors.T)


def _result(task: Task, target: Target, position: np.ndarray, stage: _Stage, sweeps: int) -> MeetingsFit:
    shares, directions = _shares(target, position, stage)
    by_block = np.einsum("id,bij,jd->bd", directions, stage.complete - stage.missing, directions)
    noise = by_block.std(axis=0, ddof=1) / np.sqrt(_BLOCKS)
    if (unsure := shares < 2 * noise).any():
        raise IdentificationError(_flat(target, position, directions[:, np.argmax(unsure)], "is almost flat"))
    sites, slopes = jax.device_get(_sites_and_slopes(target, position))
    loadings = slopes[COEF] @ directions / shares
    se = np.sqrt(loadings**2 @ shares)
    of_estimates = (stage.scores @ directions @ loadings.T).std(axis=0, ddof=1) / np.sqrt(_BLOCKS) / se
    of_errors = np.sqrt(loadings**4 @ noise**2) / (2 * se**2)
    notes = []
    if len(rough := np.array(task.design.names)[np.maximum(of_estimates, of_errors) > 0.2]):
        text = (
            f"Monte Carlo error is over a fifth of the standard error for {listing(rough)}. Take more draws."
        )
        notes.append(warn(text, "monte-carlo-error"))
    details: dict = {
        "Paths": sweeps,
        "Monte Carlo error": f"at most {of_estimates.max():.2f} standard errors",
    }
    estimate, rows = list(sites[COEF]), list(slopes[COEF])
    for name in task.schedule.names if isinstance(task.rounds, RoundsPrior) else []:
        estimate.append(sites[name] if name == ELASTICITY else np.log(sites[name]))
        rows.append(slopes[name] / (1 if name == ELASTICITY else sites[name]))
    root = np.array(rows) @ directions / np.sqrt(shares)
    return task.fit("mle", np.array(estimate), root @ root.T, details, notes)


def _flat(target: Target, position: np.ndarray, direction: np.ndarray, fault: str) -> str:
    """A message that names the unknowns that move most in this direction."""
    _, slopes = jax.device_get(_sites_and_slopes(target, position))
    rows = dict(zip(target.prior.names, slopes.pop(COEF), strict=True)) | slopes
    moves = {name: abs(row @ direction) / np.linalg.norm(row) for name, row in rows.items()}
    involved = [name for name, move in moves.items() if move > max(moves.values()) / 3]
    return (
        f"The likelihood {fault} along a combination of {listing(involved, most=10)}. Simplify the model, give "
        "the rounds, take more draws, or use method='exact', where the prior bounds them."
    )


@eqx.filter_jit
def _sweep(target: Target, state: sampler.State) -> sampler.State:
    key, used = jax.random.split(state.key)
    paths, _, crowding = sampler.sweep(target, state, short_key(used))
    return state._replace(paths=paths, crowding=crowding, key=key)


@eqx.filter_jit
def _scores(target: Target, position: ArrayLike, paths: tuple[Path, ...]) -> Float[Array, "stretches d"]:
    score = jax.vmap(jax.grad(target.stretch_log_density), (None, 0, 0))
    return jnp.vstack(
        [score(position, *each) for each in zip(target.batches, target.timelines(paths), strict=True)]
    )


@eqx.filter_jit
def _sites_and_slopes(target: Target, position: ArrayLike) -> tuple[dict, dict]:
    return target.reported(position), jax.jacfwd(target.reported)(position)
