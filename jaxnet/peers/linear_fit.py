"""Fit the linear-in-means model by two-stage least squares."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import linalg

from jaxnet.errors import DataError, FormulaError, IdentificationError, check_count, listing, warn
from jaxnet.network import Network
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.numerics.precision import in_float64
from jaxnet.numerics.random import Seed
from jaxnet.peers.game import Game, propagate
from jaxnet.peers.groups import Clusters, check_regressors, group_sums, within
from jaxnet.peers.identification import WEAK_F
from jaxnet.peers.policy import Outcomes, Scenario, outcomes_under
from jaxnet.peers.result import PeerFit, solved
from jaxnet.peers.system import System
from jaxnet.results.fit import label

_REFLECTION = (
    "If everyone in a group is linked to everyone else, this is the reflection problem: it takes peers of peers "
    "who are not one's own peers, or groups of different sizes, to tell the effects apart."
)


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
                The attributes come from each network's own nodes.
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


@jax.jit
def linear_equilibrium(game: Game) -> Float[Array, "n r"]:
    """Solve y = base + (W y) peer. NaN if that fails."""
    return propagate(game.influence, game.base[:, :, None], game.newton)[:, :, 0]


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
    clusters = Clusters.of(net, len(net._group_sizes) > 1 if cluster is None else cluster)
    outcome, group, endogenous = _read_outcome(system), system.group(net), system.peers_of >= 0
    columns = system.columns(net, system.mean)
    raw = np.where(endogenous, columns * (system.mean @ outcome), columns)
    n, p, groups = *raw.shape, len(system.groups)
    if n <= p + groups:
        raise DataError(f"{n} nodes are too few for {p + groups} coefficients. Remove terms.")
    check_regressors(raw, system.names, group, _REFLECTION if net.n_links else "The network has no links.")

    y, x = within(outcome, group)[:, 0], within(raw, group)
    fitted, first_stage = _first_stage(system, x, _instruments(system, columns, distance), clusters)
    scale = np.linalg.norm(fitted, axis=0)
    coef = linalg.lstsq(fitted / scale, y)[0] / scale
    residual = y - x @ coef
    # Effects of groups that lie within clusters cost no degrees of freedom beyond the intercept's.
    nested = (
        group is not None
        and clusters.codes is not None
        and not within(1.0 + clusters.codes[:, None], group).any()
    )
    correction = (n if clusters.codes is None else n - 1) / (n - p - (1 if nested else groups))
    estimate, vcov = label(
        system.names, coef, correction * clusters.variance(fitted.T @ x, fitted * residual[:, None])
    )

    feedback = np.abs(columns[:, endogenous] @ coef[endogenous]).max()
    notes = _cautions(first_stage, feedback)
    details: dict[str, str | int | float] = {"Standard errors": clusters.description}
    if endogenous.any():
        details["First-stage F"] = float(first_stage["F"].min())
    means = np.zeros((0, p + 2))
    if group is not None:
        details["Group effects"] = f"{groups:,} groups of {net.group!r}"
        sizes = net._group_sizes[:, None]
        means = (
            group_sums(
                group,
                np.column_stack([outcome, raw, residual**2 / np.maximum(sizes[group, 0] - 1, 1)]),
                groups,
            )
            / sizes
        )
    return LinearFit(
        coef=estimate,
        vcov=vcov,
        title="Linear-in-means by two-stage least squares",
        nobs=n,
        details=details,
        notes=(*net.notes, *notes, *clusters.notes),
        formulas=system.texts,
        network=net,
        by=by,
        group_effects=system.effect_table(means[:, :1] - means[:, 1:-1] @ coef[:, None]),
        first_stage=first_stage,
        _effect_slope=-means[:, None, 1:-1],
        _effect_vcov=means[:, None, -1:],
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


def _instruments(
    system: System, columns: Float[np.ndarray, "n p"], distance: int
) -> Float[np.ndarray, "n k"]:
    """Powers of W times the attributes' terms, times whatever multiplies the peers' outcome."""
    design = system.designs[0]
    usable = [
        k for k, role in enumerate(design.roles) if role.peers_of < 0 and design.names[k] != "Intercept"
    ]
    reach = np.array([design.roles[k].contextual for k in usable], dtype=int)
    power, blocks = design.matrix[:, usable], []
    for step in range(1, distance + 1):
        power = system.mean @ power
        blocks.append(power[:, reach + step <= distance])
    return (columns[:, system.peers_of >= 0, None] * np.hstack(blocks)[:, None]).reshape(len(columns), -1)


def _first_stage(
    system: System, x: Float[np.ndarray, "n p"], instruments: Float[np.ndarray, "n k"], clusters: Clusters
) -> tuple[Float[np.ndarray, "n p"], pd.DataFrame]:
    """The regressors' projection on the instruments, and the strength of those that are excluded."""
    endogenous = system.peers_of >= 0
    names = pd.Index(system.names, name="term")[endogenous]
    included = linalg.qr(x[:, ~endogenous], mode="economic")[0]

    def net_of_included(values: np.ndarray) -> np.ndarray:
        return values - included @ (included.T @ values)

    size = np.linalg.norm(instruments, axis=0)
    news = net_of_included(within(instruments, system.group(system.net))) / np.where(size > 0, size, 1)
    basis, singular, _ = np.linalg.svd(news, full_matrices=False)
    basis, target = basis[:, singular > 1e-9], net_of_included(x[:, endogenous])
    loadings = basis.T @ target
    if basis.shape[1] < len(names) or collinear_columns(loadings.T @ loadings):
        raise IdentificationError(
            f"The network cannot identify {listing(names)}: the attributes of peers and of their peers add too "
            f"little to the regressors. {_REFLECTION} Otherwise, add an attribute that explains the outcome, "
            "leave out a contextual term, or raise distance=."
        )
    unexplained, explained = target - basis @ loadings, np.sum(loadings**2, axis=0)
    noise = np.array([np.trace(clusters.meat(basis * column[:, None])) for column in unexplained.T])
    strength = {
        "F": explained / noise,
        "partial_r2": explained / np.sum(target**2, axis=0),
        "instruments": basis.shape[1],
    }
    fitted = x.copy()
    fitted[:, endogenous] -= unexplained
    return fitted, pd.DataFrame(strength, index=names)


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
