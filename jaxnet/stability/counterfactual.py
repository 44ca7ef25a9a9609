"""The expected network under other covariates or coefficients, once beliefs agree with it."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import ConvergenceError, DataError, FormulaError, listing, warn
from jaxnet.formula.coefficients import Coefficients, coefficient_changes, coefficient_vector
from jaxnet.inference.tables import inference_table
from jaxnet.links.scenarios import Counterfactual
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.numerics.bivariate import LARGEST_CORRELATION
from jaxnet.results.fit import Fit
from jaxnet.runtime.padding import bucket, pad
from jaxnet.runtime.progress import progress_bar
from jaxnet.stability.kernels import second_stage
from jaxnet.stability.procedure import Procedure

Chances = Float[np.ndarray, " pairs"]

_QUANTITIES = ("baseline", "scenario", "effect", "direct", "feedback")
# Each quantity in terms of three networks: the baseline, the scenario at the old beliefs, and the scenario.
_CONTRASTS = np.array([[1, 0, 0], [0, 0, 1], [-1, 0, 1], [-1, 1, 0], [0, -1, 1]])
_STEP = 0.5  # standard errors: long enough for a difference to stand above the steps of a simulation
_CLOSE, _SAME = 2e-2, 1e-3  # relative gaps between beliefs and the response: pair by pair, and in density
_WINDOW, _ROUNDS = 12, 200

_probability: Callable = eqx.filter_jit(second_stage.probability)


class World(NamedTuple):
    """A model on some data. A link of a drawn network is present if its probability exceeds its `threshold`."""

    procedure: Procedure
    thresholds: Float[np.ndarray, "draws pairs"]
    averaged: bool

    def respond(self, coef: np.ndarray, beliefs: Chances) -> Chances:
        """The link probabilities of people who expect independent links with the probabilities `beliefs`."""
        procedure = self.procedure
        features = procedure.spec.features(self.thresholds < beliefs)
        features = features.mean(axis=0, keepdims=True) if self.averaged else features
        rows = bucket(len(beliefs))
        total = sum(
            np.asarray(_probability(pad(f, rows), coef, procedure.sample, procedure.shocks)) for f in features
        )
        return np.asarray(total)[: len(beliefs)] / len(features)

    def equilibrium(self, coef: np.ndarray, beliefs: Chances) -> Chances:
        """Move beliefs towards the response, by steps that halve when they overshoot, until the two agree."""
        step, before, recent = 1.0, beliefs, deque([beliefs], _WINDOW + 1)
        for done in range(_ROUNDS):
            gap, total = self.respond(coef, beliefs) - beliefs, beliefs.sum()
            step = step / 2 if done and gap @ before < 0 else min(1.25 * step, 1)
            beliefs = beliefs + step * gap
            if (
                np.abs(gap).sum() <= _CLOSE * total
                and max(abs(gap.sum()), abs(before.sum())) <= _SAME * total
            ):
                return beliefs
            # Finitely many draws make the response a step function, so beliefs may wander about its fixed point.
            recent.append(beliefs)
            before, wandered = gap, np.abs(np.diff(recent, axis=0)).sum()
            stays = np.abs(beliefs - recent[0]).sum() < wandered / 3
            if done >= _WINDOW and stays and np.abs(gap).sum() <= 5 * _CLOSE * total:
                return np.mean(recent, axis=0)
        raise ConvergenceError(
            "Beliefs did not settle: the externality is too strong, or the drawn networks are too few. Try a "
            "smaller change, or more draws."
        )

    def outcomes(self, chances: Chances, homophily: Sequence[str]) -> dict[str, float]:
        """What to expect of a network of independent links."""
        net, (ego, alter) = self.procedure.spec.net, self.procedure.spec.pairs
        degree = np.bincount(ego, chances, net.n_nodes)
        spread = np.sqrt(degree.var() + np.sum(chances * (1 - chances)) / net.n_nodes)
        codes = {column: pd.factorize(net.attribute(column))[0] for column in homophily}
        alike = {
            f"homophily in {c}": chances @ (x[ego] == x[alter]) / chances.sum() for c, x in codes.items()
        }
        return {"density": chances.mean(), "mean degree": degree.mean(), "degree s.d.": spread, **alike}


def counterfactual(
    fit: Fit,
    before: World,
    start: Chances,
    network: Network | None,
    new_values: Coefficients | None,
    homophily: Sequence[str],
    level: float,
    notes: list[str],
    progress: bool | None,
) -> Counterfactual:
    """See `StabilityFit.counterfactual`."""
    names, coef = list(fit.coef.index), fit.coef.to_numpy()
    width = len(before.procedure.spec.design.names)
    changes = coefficient_changes(new_values, names)
    values, given = (
        np.asarray(coefficient_vector({**fit.coef, **changes}, names)),
        np.isin(names, list(changes)),
    )
    if len(names) > width and not abs(values[-1]) <= LARGEST_CORRELATION:
        raise FormulaError(
            f"rho={values[-1]:g} is not available. Give a value within ±{LARGEST_CORRELATION}."
        )
    after = before if network is None else _changed(before, network, notes)

    def solve(coef: np.ndarray, starts: list[Chances]) -> list[Chances]:
        changed = np.where(given, values, coef)
        baseline = before.equilibrium(coef, starts[0])
        if network is None and not changes:
            return [baseline] * 3
        direct = after.respond(changed, baseline)
        guess = np.clip(direct + starts[2] - starts[1], 0, 1)
        return [baseline, direct, after.equilibrium(changed, guess)]

    def measure(networks: list[Chances]) -> pd.Series:
        worlds = zip((before, after, after), networks, strict=True)
        levels = pd.DataFrame([world.outcomes(chances, homophily) for world, chances in worlds])
        bar.update()
        return pd.DataFrame(_CONTRASTS @ levels.to_numpy(), _QUANTITIES, levels.columns).stack()

    # The delta method, by a difference along each independent direction of the estimate's error.
    se = fit.se.to_numpy()
    sizes, directions = np.linalg.eigh(fit.vcov.to_numpy() / np.outer(se, se))
    shifts = _STEP * (se[:, None] * directions * np.sqrt(np.maximum(sizes, 0))).T
    with progress_bar(1 + 2 * len(coef), progress, desc="Solving for beliefs") as bar:
        networks = solve(coef, [start] * 3)
        estimate = measure(networks).rename_axis(["quantity", "outcome"])
        slopes = []
        for shift in shifts:
            shares = [sign * _room(coef, sign * shift, width) for sign in (1, -1)]
            up, down = (measure(solve(coef + share * shift, networks)) for share in shares)
            slopes.append((up - down) / (_STEP * np.ptp(shares)))
    observed = np.nanmean(before.procedure.spec.links())
    if not 2 / 3 < (density := networks[0].mean()) / observed < 3 / 2:
        notes.append(
            warn(
                f"Once beliefs agree with the model, its density is {density:.3g}, where the observed one is "
                f"{observed:.3g}. The baseline does not describe these data: check the fit, or drop a statistic."
            )
        )
    rows = inference_table(estimate, np.linalg.norm(slopes, axis=0), level, fit.reference_df)
    return Counterfactual(rows, "", tuple(notes), _model="a stability model")


def _room(coef: np.ndarray, shift: np.ndarray, width: int) -> float:
    """The share of a shift that keeps a correlation, which follows the `width` coefficients, in its range."""
    if len(coef) == width or shift[-1] == 0:
        return 1.0
    return min(
        1.0, (LARGEST_CORRELATION - np.sign(shift[-1]) * coef[-1]) / abs(shift[-1]), 0.2 / abs(shift[-1])
    )


def _changed(world: World, network: Network, notes: list[str]) -> World:
    require_network(network, "The scenario")
    spec = world.procedure.spec
    if not (
        network.nodes.index.equals(spec.net.nodes.index)
        and np.array_equal(network.group_codes, spec.net.group_codes)
    ):
        raise DataError(
            "The scenario must have the fit's nodes, in the same order and groups. Make it with net.assign() or "
            "net.assign_pairs(); for other nodes, use jaxnet.stability.simulate."
        )
    changed = spec.on(network)
    if eqx.tree_equal((changed.design.matrix, changed.statistics), (spec.design.matrix, spec.statistics)):
        read = listing([*spec.formula.node_columns, *spec.formula.pair_columns], most=20) or "no column"
        notes.append(warn(f"The scenario's network changes nothing that the model reads, which is {read}."))
    return world._replace(procedure=replace(world.procedure, spec=changed))
