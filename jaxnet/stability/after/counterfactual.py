"""The expected network under other covariates or coefficients, once beliefs agree with it."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import ConvergenceError, FormulaError, warn
from jaxnet.formula.coefficients import Coefficients, coefficient_changes, coefficient_vector
from jaxnet.links.scenarios import Counterfactual, scenario_network, unchanged_note
from jaxnet.network import Network
from jaxnet.numerics.bivariate import LARGEST_CORRELATION
from jaxnet.results.fit import Fit
from jaxnet.runtime.padding import pad
from jaxnet.runtime.progress import progress_bar
from jaxnet.stability.kernels.beliefs import Chances, settle_beliefs
from jaxnet.stability.kernels.second_stage import PairData, mean_over_draws, probability
from jaxnet.stability.specification import StabilitySpecification

_STEP = 0.5  # standard errors: long enough for a difference to stand above the steps of a simulation


class Expectations(NamedTuple):
    """A model on some data. A link of a drawn network is present if its probability exceeds its threshold."""

    spec: StabilitySpecification
    sample: PairData
    thresholds: Float[np.ndarray, "draws pairs"]
    averaged: bool

    def respond(self, coef: np.ndarray, beliefs: Chances) -> Chances:
        """The link probabilities of people who expect independent links with the probabilities `beliefs`."""
        features = self.spec.features(self.thresholds < beliefs)
        features = features.mean(axis=0, keepdims=True) if self.averaged else features
        padded = pad(features, len(features), len(self.sample.mirror))
        return mean_over_draws(probability, padded, coef[None], self.sample)[: len(beliefs)]

    def equilibrium(self, coef: np.ndarray, start: Chances) -> Chances:
        """The beliefs near `start` that agree with the response."""
        beliefs, settled = settle_beliefs(lambda beliefs: self.respond(coef, beliefs), start)
        if not settled:
            raise ConvergenceError(
                "Beliefs did not settle: the externality is too strong, or the drawn networks are too few. Try a "
                "smaller change, or more draws."
            )
        return beliefs

    def outcomes(self, chances: Chances, homophily: Sequence[str]) -> dict[str, float]:
        """What to expect of a network of independent links."""
        net, (ego, alter) = self.spec.net, self.spec.pairs
        degree = np.bincount(ego, chances, net.n_nodes)
        spread = np.sqrt(degree.var() + np.sum(chances * (1 - chances)) / net.n_nodes)
        codes = {column: pd.factorize(net.attribute(column))[0] for column in homophily}
        alike = {
            f"homophily in {c}": chances @ (x[ego] == x[alter]) / chances.sum() for c, x in codes.items()
        }
        return {"density": chances.mean(), "mean degree": degree.mean(), "degree s.d.": spread, **alike}


def counterfactual(
    fit: Fit,
    before: Expectations,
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
    width = len(before.spec.design.names)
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

    def measure(networks: list[Chances]) -> pd.DataFrame:
        bar.update()
        worlds = zip((before, after, after), networks, strict=True)
        return pd.DataFrame([world.outcomes(chances, homophily) for world, chances in worlds])

    # The delta method, by a difference along each independent direction of the estimate's error.
    free = np.isfinite(se := fit.se.to_numpy())
    sizes, directions = np.linalg.eigh(fit.vcov.to_numpy()[np.ix_(free, free)] / np.outer(se[free], se[free]))
    lengths, shifts = _STEP * np.sqrt(np.maximum(sizes, 1e-6)), np.zeros((free.sum(), len(coef)))
    shifts[:, free] = (se[free, None] * directions * lengths).T
    with progress_bar(1 + 2 * len(shifts), progress, desc="Solving for beliefs") as bar:
        levels, slopes = measure(networks := solve(coef, [start] * 3)), []
        for shift in shifts:
            shares = [sign * _room(coef, sign * shift, width) for sign in (1, -1)]
            up, down = (measure(solve(coef + share * shift, networks)) for share in shares)
            slopes.append((up - down) / np.ptp(shares))
    jacobian = np.zeros((*levels.shape, len(coef)))
    jacobian[..., free] = np.stack(slopes, axis=-1) / lengths @ directions.T / se[free]
    jacobian[2, :, ~free] = 1  # the feedback of a term that is not identified could be anything
    observed = np.nanmean(before.spec.links())
    if not 2 / 3 < (density := networks[0].mean()) / observed < 3 / 2:
        text = (
            f"Once beliefs agree with the model, its density is {density:.3g}, where the observed one is "
            f"{observed:.3g}. The baseline does not describe these data: check the fit, or drop a statistic."
        )
        notes.append(warn(text, "baseline-misfit"))
    return Counterfactual.of(
        fit, "a stability model", list(levels), levels.to_numpy(), jacobian, level, notes
    )


def _room(coef: np.ndarray, shift: np.ndarray, width: int) -> float:
    """The share of a shift that keeps a correlation, which follows the `width` coefficients, in its range."""
    if len(coef) == width or shift[-1] == 0:
        return 1.0
    return min(
        1.0, (LARGEST_CORRELATION - np.sign(shift[-1]) * coef[-1]) / abs(shift[-1]), 0.2 / abs(shift[-1])
    )


def _changed(world: Expectations, network: Network, notes: list[str]) -> Expectations:
    spec = world.spec
    changed = spec.on(scenario_network(spec.net, network))
    if eqx.tree_equal((changed.design.matrix, changed.statistics), (spec.design.matrix, spec.statistics)):
        notes.append(unchanged_note([*spec.formula.node_columns, *spec.formula.pair_columns]))
    return world._replace(spec=changed, sample=changed.sample(world.sample.shocks))
