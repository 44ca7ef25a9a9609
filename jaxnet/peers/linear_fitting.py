"""Fit the linear-in-means model by two-stage least squares."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import DataError, FormulaError, check_count, warn
from jaxnet.inference.clusters import Clusters
from jaxnet.network import Network
from jaxnet.numerics.diagnosis import in_span
from jaxnet.numerics.grouped import within
from jaxnet.peers import diagnostics
from jaxnet.peers.checks import WEAK_F
from jaxnet.peers.equation import Equation
from jaxnet.peers.formation import Formation, noise_share, noisy_effects, sociability_controls
from jaxnet.peers.groups import check_regressors
from jaxnet.peers.instruments import REFLECTION, network_instruments, unit_length
from jaxnet.peers.isolates import loose_steps
from jaxnet.peers.linear_fit import LinearFit
from jaxnet.peers.specification import System
from jaxnet.peers.two_stage import TwoStage, first_guess, two_stage
from jaxnet.peers.weights import feedback_bound
from jaxnet.results.fit import label
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.progress import progress_bar


@in_float64
def linear(
    formula: str,
    net: Network,
    *,
    group_effects: bool = False,
    by: str | None = None,
    cluster: bool | str | None = None,
    distance: int = 2,
    missing: str = "error",
    formation: Formation | None = None,
    jackknife: bool = False,
    progress: bool | None = None,
) -> LinearFit:
    """Fit y = γWy + Xβ + WXδ + group effects + ε by 2SLS (Bramoullé, Djebbari and Fortin 2009).

    Args:
        formula: Such as `"score ~ age + peers(age) + peers(1) + peers(score)"`. `peers(x)` is the mean over one's
            links and `peers_sum(x)` the sum; `peers(1)` marks those who have any, and `degree()` counts them.
        net: The network, whose nodes hold the outcome.
        group_effects: Give each group an intercept, by the within transformation.
        by: A node column. Each of its communities gets its own coefficients.
        cluster: True to cluster the standard errors by group, a node column, or False for errors that are
            robust to heteroskedasticity alone. By default, by group if there are several.
        distance: The instruments are WX, W²X and so on up to this power, as far as they are not regressors.
        missing: `"keep"` lets a node without an outcome stay as a peer, outside the estimating sample. Whether
            a node answers must be unrelated to the shocks.
        formation: A `dyadic.fit(..., fixed_effects=True)` of the links. A cubic in each node's effects is netted
            out of the outcome, the regressors and the instruments (Johnsson and Moon 2021).
        jackknife: Take the errors from leaving out one cluster at a time: safer if they are few or unequal.
        progress: Show a bar always, never, or by default once the fit has lasted two seconds.

    Example:
        >>> data = jn.datasets.activities(seed=0)
        >>> jn.peers.linear("y2 ~ x1 + x2 + peers(y2)", data.network, cluster=False).summary()
    """
    if not isinstance(formula, str):
        raise FormulaError("The linear model has one outcome. Give one formula, as a string.")
    check_count("distance", distance)
    with progress_bar(4, progress, desc="Peer effects", unit="stage") as bar:
        system = System(formula, net, group_effects=group_effects, by=by, missing=missing, cluster=cluster)
        clusters = Clusters.of(net, len(net.group_sizes) > 1 if cluster is None else cluster)
        if jackknife and not clusters.size:
            raise FormulaError(
                "jackknife=True leaves out one cluster at a time. Name the clusters with cluster=."
            )
        equation, controls = Equation(system, clusters), None
        if formation is not None:
            controls = _new_controls(equation, sociability_controls(formation, net))
            equation = Equation(system, clusters, controls)
        p, clusters, known = len(system.names), equation.clusters, equation.known
        bar.update()

        instruments = network_instruments(equation, distance)
        guess = first_guess(equation, instruments)
        _check_design(equation, guess)
        bar.update()
        solution = two_stage(equation, instruments, guess, lambda: bar.update(0))
        variance = solution.jackknife() if jackknife else solution.variance()
        coef, vcov = label(system.names, solution.coef[:p], variance[:p, :p])
        bar.update()

        steps, loose = loose_steps(system, equation.columns[:, :p], known[:, None], controls)
        first = solution.first.without(solution.rows(unit_length(steps)))
        first_stage = pd.DataFrame(first.strength(clusters), index=coef.index[system.peers_of >= 0])
        first_stage["instruments"] = solution.first.excluded.shape[1]
        first_stage["network_F"] = (
            first_stage["F"] if clusters.size else diagnostics.network_strength(solution, first)
        )
        hansen, sargan = diagnostics.overidentification(solution)
        endogeneity, wu_hausman = diagnostics.endogeneity(solution)
        sociable = None if controls is None else diagnostics.controls_matter(solution, p)
        bar.update()

    details: dict[str, str | int | float] = {
        "Standard errors": clusters.description + ", by the jackknife" * jackknife,
        **system.details(known[:, None]),
    }
    if len(first_stage):
        details["First-stage F"] = float(first_stage["F"].min())
        if not clusters.size:
            details["The same, allowing for shared peers"] = float(first_stage["network_F"].min())
    tests = {"Over-identification": hansen, "Endogeneity": endogeneity, "Sociability": sociable}
    details |= {name: test.description for name, test in tests.items() if test is not None}
    notes = []
    if formation is not None:
        details.setdefault("Sociability", "controlled for; these data cannot test it")
        details["Noise in the node effects"] = f"{(share := noise_share(formation)):.0%} of their variance"
        notes += noisy_effects(share)
    feedback = equation.feedback(solution.coef)
    notes += [*map(warn, loose), *_cautions(first_stage, feedback_bound(system.mean, feedback), bool(loose))]
    return LinearFit(
        coef=coef,
        vcov=vcov,
        title="Linear-in-means by two-stage least squares",
        nobs=int(known.sum()),
        details=details,
        notes=(*net.notes, *notes, *clusters.notes),
        reference_df=clusters.df,
        formulas=system.texts,
        network=net,
        by=by,
        group_effects=system.effect_table(solution.effects[:, None]),
        first_stage=first_stage,
        overidentification=hansen,
        endogeneity=endogeneity,
        sargan=sargan,
        wu_hausman=wu_hausman,
        formation_test=sociable,
        sociability=None
        if controls is None
        else pd.Series(controls @ solution.coef[p:], net.nodes.index, name="sociability"),
        _controls=controls,
        _cluster=clusters.column,
        _distance=distance,
        _effect_slope=-solution.group_means[:, None, :p],
        _effect_vcov=_effect_variance(solution),
        _newton=bool(np.abs(feedback).max() > 0.9),  # where plain iteration may be slow, or diverge
    )


def _new_controls(equation: Equation, controls: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "n k"]:
    """Those that add something to the formula, centred so that the intercept keeps its meaning."""
    controls = controls - controls.mean(axis=0)
    basis, candidates = (
        within(part[equation.known], equation.group)
        for part in (equation.columns[:, ~equation.endogenous], controls)
    )
    kept: list[int] = []
    for k in range(controls.shape[1]):
        if not in_span(candidates[:, [k]], np.hstack([basis, candidates[:, kept]]))[0]:
            kept.append(k)
    return controls[:, kept]


def _check_design(equation: Equation, outcome: Float[np.ndarray, " n"]) -> None:
    system, n = equation.system, int(equation.known.sum())
    if n <= (count := equation.columns.shape[1] + len(system.groups)):
        raise DataError(f"{n} nodes are too few for {count} coefficients. Remove terms.")
    regressors = equation.regressors(outcome)[equation.known, : len(system.names)]
    remedy = REFLECTION if system.net.n_links else "The network has no links."
    check_regressors(regressors, system.names, equation.group, remedy)


def _effect_variance(solution: TwoStage) -> Float[np.ndarray, "groups 1 1"]:
    """Of each group's effect, at given coefficients."""
    if (group := solution.rows.equation.group) is None:
        return np.zeros((0, 1, 1))
    sizes = np.bincount(group)
    mean_square = solution.rows.by_group(solution.residual[:, None] ** 2)[:, 0]
    return (mean_square / np.maximum(sizes - 1, 1))[:, None, None]


def _cautions(first_stage: pd.DataFrame, feedback: float, loose: bool) -> list[str]:
    net_of = ", net of the nodes' having peers," if loose else ""
    remedy = " Report fit.weak_instrument_interval()." if len(first_stage) == 1 else ""
    notes = [
        warn(
            f"The instruments of {name!r} are weak: the first-stage F{net_of} is {strength:.1f}, below {WEAK_F}. The "
            f"estimates may be biased and the intervals too short.{remedy}"
        )
        for name, strength in first_stage[["F", "network_F"]].min(axis=1).items()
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
