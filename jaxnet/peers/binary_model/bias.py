"""The bias that noisy group effects give the coefficients of a binary model."""

import itertools

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxnet.errors import ConvergenceError
from jaxnet.numerics.arrays import on_host
from jaxnet.numerics.bivariate import LARGEST_CORRELATION
from jaxnet.numerics.grouped import sum_by
from jaxnet.peers.kernels.equations import Linearisation, linearise
from jaxnet.peers.kernels.game import equilibrium
from jaxnet.peers.kernels.likelihood import action_probability
from jaxnet.peers.kernels.sample import Parameters, Sample
from jaxnet.peers.matrices import matrix_root

_STEP = 0.05  # of a group effect's standard error


def corrected(
    sample: Sample,
    actions: Float[np.ndarray, "n r"],
    parameters: Parameters,
    index: Float[np.ndarray, "n r"],
    linear: Linearisation,
    free: Bool[np.ndarray, " c"],
    *,
    full: bool,
) -> tuple[Parameters, Float[np.ndarray, "n r"]]:
    """The estimate less the bias of its `free` parameters, with the group effects following, and its indices."""
    bias, p = np.zeros(len(free)), len(parameters.coef)
    drift = _score_bias(sample, actions, parameters, index, full=full)
    bias[free] = np.linalg.solve(linear.bread[np.ix_(free, free)], drift[free])
    correlation = np.clip(parameters.correlation - bias[p:], -LARGEST_CORRELATION, LARGEST_CORRELATION)
    effects = parameters.effects - np.asarray(linear.effect_slope)[:, :, free] @ bias[free]
    moved = Parameters(*jax.device_put((parameters.coef - bias[:p], correlation, effects)))
    return moved, _index_at(sample, moved, index)


def _score_bias(
    sample: Sample,
    actions: Float[np.ndarray, "n r"],
    parameters: Parameters,
    index: Float[np.ndarray, "n r"],
    *,
    full: bool,
) -> Float[np.ndarray, " c"]:
    """The mean of the common parameters' estimating equations at the truth, to order one over the group size.

    A group's effects err by Σ_i e_i. With U_i the partialled scores, its equations then have the mean
    Σ_i E[U_i' e_i] + ½ Σ_i E[U_i''] Var(Σ e), where primes are derivatives in the effects (Hahn and Newey 2004).
    The expectations run over the 2^r actions under the fit, as in Fernández-Val (2009), and the derivatives run
    through the equilibrium. No link leaves a group, so one difference serves all groups.
    """
    assert sample.group is not None
    group, (groups, r) = np.asarray(sample.group), parameters.effects.shape
    patterns = [np.broadcast_to(each, actions.shape) for each in itertools.product([0.0, 1.0], repeat=r)]
    chances = [on_host(action_probability(index, parameters.correlation, each))[:, None] for each in patterns]
    patterns = [np.where(np.isnan(actions), np.nan, each) for each in patterns]

    def at(shift: Float[np.ndarray, "groups r"]) -> list[Linearisation]:
        moved = parameters._replace(effects=parameters.effects + shift)
        there = _index_at(sample, moved, index)
        return [on_host(linearise(sample, each, moved, there, full=full)) for each in patterns]

    centre = at(np.zeros((groups, r)))
    squares = sum(
        chance[:, :, None] * each.effect_errors[:, None] * each.effect_errors[:, :, None]
        for chance, each in zip(chances, centre, strict=True)
    )
    root = matrix_root(sum_by(group, np.asarray(squares), groups))
    root = np.where(np.isinf(parameters.effects)[:, :, None], 0, root)
    to_units, bias = np.linalg.pinv(root, rcond=1e-6)[group], np.zeros(centre[0].scores.shape[1])
    for k in range(r):
        above, below = at(_STEP * root[:, :, k]), at(-_STEP * root[:, :, k])
        for chance, up, still, down in zip(chances, above, centre, below, strict=True):
            error = np.sum(to_units[:, k] * still.effect_errors, axis=1, keepdims=True)
            slope = (up.scores - down.scores) / (2 * _STEP)
            bend = (up.scores - 2 * still.scores + down.scores) / _STEP**2
            bias += np.sum(chance * (slope * error + bend / 2), axis=0)
    return bias


def _index_at(sample: Sample, parameters: Parameters, near: Float[np.ndarray, "n r"]) -> np.ndarray:
    game = sample.game(parameters)
    solution = on_host(equilibrium(game, special.ndtr(near)))
    if not solution.converged:
        raise ConvergenceError(
            "The equilibrium does not survive a small change in the parameters, so their bias cannot be removed. "
            "Give bias_correction=False, or fewer peer effects."
        )
    return np.asarray(game.index(solution.value))
