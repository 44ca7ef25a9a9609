"""Fit the linear-in-means model by two-stage least squares."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg

from jaxnet.errors import DataError, FormulaError, check_count, listing, warn
from jaxnet.inference.clusters import Clusters
from jaxnet.network import Network
from jaxnet.numerics.grouped import sum_by, within
from jaxnet.peers.checks import WEAK_F
from jaxnet.peers.groups import check_regressors
from jaxnet.peers.instruments import REFLECTION, network_instruments, project
from jaxnet.peers.kernels.game import Game, linear_equilibrium
from jaxnet.peers.policy import Outcomes, Scenario, outcomes_under
from jaxnet.peers.results import PeerFit, solved
from jaxnet.peers.specification import System
from jaxnet.results.fit import label
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearFit(PeerFit):
    """A linear-in-means model. Its expected outcomes are (I - γW)⁻¹ (Xβ + WXδ + group effects).

    Attributes:
        first_stage: For each term in the peers' outcome: Montiel Olea and Pflueger's effective `F`, the
            `partial_r2` of the excluded `instruments`, and their number.
    """

    first_stage: pd.DataFrame

    @in_float64
    def outcomes(
        self,
        scenarios: Scenario | Mapping[str, Scenario],
        *,
        gap: str | None = None,
        group_effects: bool = False,
        estimation_error: bool = True,
        level: float = 0.95,
        seed: Seed = 0,
    ) -> Outcomes:
        """Expected outcomes over simulated networks (Alvarez, Pinto and Ponczek, appendix H).

        Args:
            scenarios: A counterfactual of `jaxnet.meetings` or any iterable of networks, or several by name.
                The attributes come from each network's own nodes. A lone network is repeated for each draw.
            gap: A node column with two values. Adds the distance between their mean outcomes within each group,
                averaged with the groups' sizes as weights.
            group_effects: Add the fitted group effects, which the paper leaves out.
            estimation_error: Pair each network with a draw of this fit's error. Without it, as in the paper,
                the intervals show only how the networks vary.
            level: The intervals' coverage.
            seed: For those draws. Draw k is the same in every scenario.
        """
        return outcomes_under(
            self,
            scenarios,
            gap=gap,
            group_effects=group_effects,
            estimation_error=estimation_error,
            level=level,
            seed=seed,
        )

    def _solve(self, game: Game, net: Network) -> tuple[np.ndarray, np.ndarray]:
        return solved(linear_equilibrium(game)), np.ones(game.base.shape)


@in_float64
def linear(
    formula: str,
    net: Network,
    *,
    group_effects: bool = False,
    by: str | None = None,
    cluster: bool | str | None = None,
    distance: int = 2,
) -> LinearFit:
    """Fit y = γWy + Xβ + WXδ + group effects + ε by 2SLS (Bramoullé, Djebbari and Fortin 2009).

    Args:
        formula: Such as `"score ~ age + peers(age) + peers(score)"`. `peers(x)` is the mean over one's links.
        net: The network, whose nodes hold the outcome.
        group_effects: Give each group an intercept, by the within transformation.
        by: A node column. Each of its communities gets its own coefficients.
        cluster: True to cluster the standard errors by group, a node column, or False for errors that are
            robust to heteroskedasticity alone. By default, by group if there are several.
        distance: The instruments are WX, W²X and so on up to this power, as far as they are not regressors.
    """
    if not isinstance(formula, str):
        raise FormulaError("The linear model has one outcome. Give one formula, as a string.")
    check_count("distance", distance)
    system = System(formula, net, group_effects=group_effects, by=by)
    clusters = Clusters.of(net, len(net.group_sizes) > 1 if cluster is None else cluster)
    outcome, group, endogenous = _read_outcome(system), system.group(net), system.peers_of >= 0
    columns = system.columns(net, system.mean)
    raw = np.where(endogenous, columns * (system.mean @ outcome), columns)
    n, p, groups = *raw.shape, len(system.groups)
    if n <= p + groups:
        raise DataError(f"{n} nodes are too few for {p + groups} coefficients. Remove terms.")
    check_regressors(raw, system.names, group, REFLECTION if net.n_links else "The network has no links.")

    y, x = within(outcome, group)[:, 0], within(raw, group)
    fitted, first_stage = project(system, x, network_instruments(system, columns, distance), clusters)
    scale = np.linalg.norm(fitted, axis=0)
    coef = linalg.lstsq(fitted / scale, y)[0] / scale
    residual = y - x @ coef
    variance = clusters.variance(fitted.T @ x, fitted * residual[:, None]) * clusters.correction(n, p, group)
    estimate, vcov = label(system.names, coef, variance)

    feedback = np.abs(columns[:, endogenous] @ coef[endogenous]).max()
    details: dict[str, str | int | float] = {"Standard errors": clusters.description, **system.details}
    if endogenous.any():
        details["First-stage F"] = float(first_stage["F"].min())
    sizes = net.group_sizes[:groups, None]

    def group_means(values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "groups k"]:
        return values[:0] if group is None else sum_by(group, values, groups) / sizes

    return LinearFit(
        coef=estimate,
        vcov=vcov,
        title="Linear-in-means by two-stage least squares",
        nobs=n,
        details=details,
        notes=(*net.notes, *_cautions(first_stage, feedback), *clusters.notes),
        reference_df=clusters.df,
        formulas=system.texts,
        network=net,
        by=by,
        group_effects=system.effect_table(group_means(outcome - raw @ coef[:, None])),
        first_stage=first_stage,
        _effect_slope=-group_means(raw)[:, None],
        _effect_vcov=(group_means(residual[:, None] ** 2) / np.maximum(sizes - 1, 1))[:, None],
        _newton=bool(feedback > 0.9),  # where plain iteration would be slow, or diverge
    )


def _read_outcome(system: System) -> Float[np.ndarray, "n 1"]:
    values, name = system.formulas[0].response(system.net), system.outcomes[0]
    if not pd.api.types.is_numeric_dtype(values):
        raise DataError(f"The outcome {name!r} holds {listing(values.unique())}. Recode it to numbers.")
    outcome = values.to_numpy(dtype=float)
    if not (finite := np.isfinite(outcome)).all():
        raise DataError(
            f"The outcome {name!r} is not finite for nodes {listing(system.net.nodes.index[~finite])}. Recode it."
        )
    if outcome.min() == outcome.max():
        raise DataError(f"The outcome {name!r} is the same for every node, so there is nothing to explain.")
    return outcome[:, None]


def _cautions(first_stage: pd.DataFrame, feedback: float) -> list[str]:
    notes = [
        warn(
            f"The instruments of {name!r} are weak: the first-stage F is {strength:.1f}, below {WEAK_F}. The "
            "estimates may be biased and the intervals too short."
        )
        for name, strength in first_stage["F"].items()
        if strength < WEAK_F
    ]
    if feedback >= 1:
        notes.append(
            warn(
                f"The estimate lies outside the region where the equilibrium is known to be unique and stable: the "
                f"peer effect reaches {feedback:.2f} in size, and must be below 1. Predictions and effects may mislead."
            )
        )
    return notes
