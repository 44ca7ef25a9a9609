"""The calls that fit the two models, or prepare them as arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxnet.errors import FormulaError
from jaxnet.network import Network
from jaxnet.numerics.arrays import on_host
from jaxnet.peers.binary_model.labelling import label_binary
from jaxnet.peers.binary_model.model import BinaryModel
from jaxnet.peers.binary_model.reduced_form import fit_reduced_form
from jaxnet.peers.binary_model.result import BinaryFit
from jaxnet.peers.linear_model.formation import Formation
from jaxnet.peers.linear_model.labelling import label_linear
from jaxnet.peers.linear_model.model import LinearModel
from jaxnet.peers.linear_model.result import LinearFit
from jaxnet.peers.problem import BinaryProblem, LinearProblem
from jaxnet.results.plan import planned
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.progress import progress_bar


@planned
@in_float64
def binary(
    formulas: str | Sequence[str],
    net: Network,
    *,
    group_effects: bool = False,
    by: str | None = None,
    method: str = "npl",
    cluster: bool | str = False,
    missing: str = "error",
    bias_correction: bool = False,
    progress: bool | None = None,
) -> BinaryFit:
    """Fit Y* = Y*Φ + WΨΛ + Xα + group effects - ε, where Ψ is everyone's probability of acting in equilibrium.

    This is Centeno's equation 15. The reduced form comes first, and then Φ, Λ and α by Amemiya's GLS.
    Standard errors allow for the equilibrium, for correlated shocks and for the first step.

    Args:
        formulas: Such as `"loan ~ leader + peers(1) + peers(loan)"`, or a list with one for each activity.
            `peers(x)` is the mean over one's links and `peers_sum(x)` the sum; `peers(1)` marks those who have
            any, and `degree()` counts them. Another activity's bare outcome stands for its latent intention.
        net: The network, whose nodes hold the outcomes as 0 and 1.
        group_effects: Give each group an intercept in each activity.
        by: A node column. Each of its communities gets its own coefficients.
        method: `"npl"`, or `"mle"` for full maximum likelihood through the fixed point.
        cluster: True to cluster the standard errors by group, or a node column.
        missing: `"keep"` lets a node without an outcome stay as a peer, outside the likelihood. Whether a node
            answers must be unrelated to the shocks.
        bias_correction: Remove the bias that the effects of small groups cause, for one or two activities.
        progress: Show a bar always, never, or by default once the fit has lasted two seconds.

    Example:
        >>> data = jn.datasets.activities(seed=0)
        >>> jn.peers.binary("y2 ~ x1 + x2 + peers(y2)", data.network, group_effects=True).summary()
    """
    model = BinaryModel.of(formulas, net, group_effects, by, method, cluster, missing)
    if bias_correction and (not group_effects or len(model.system.outcomes) > 2):
        raise FormulaError(
            "bias_correction=True corrects for group effects in one or two activities. Give group_effects=True and "
            "at most two formulas, or leave it out."
        )
    with progress_bar(3, progress, desc="Peer effects", unit="stage") as bar:
        return label_binary(model, fit_reduced_form(model, bar.update, bias_correction=bias_correction))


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
    instruments: str | Sequence[str] | None = None,
    vcov: str | None = None,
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
        missing: `"keep"` lets a node without an outcome stay as a peer, outside the estimating sample, or else
            one whose links were not all observed. Whether a node answers must be unrelated to the shocks.
        formation: A `dyadic.fit(..., fixed_effects=True)` of the links. A cubic in each node's effects is netted
            out of the outcome, the regressors and the instruments (Johnsson and Moon 2021).
        jackknife: Take the errors from leaving out one cluster at a time: safer if they are few or unequal.
        instruments: The attributes or terms on which the peer effect may rest; by default all. What the others would
            have added to the instruments is controlled for instead.
        vcov: `"network"`, in place of clusters, lets the shocks of nodes up to two links apart be correlated.
        progress: Show a bar always, never, or by default once the fit has lasted two seconds.

    Example:
        >>> data = jn.datasets.activities(seed=0)
        >>> jn.peers.linear("y2 ~ x1 + x2 + peers(y2)", data.network, cluster=False).summary()
    """
    # The plan leaves out `formation`, which need not be plain data. The fit keeps its controls instead.
    plan: dict[str, Any] = {
        "group_effects": group_effects,
        "by": by,
        "cluster": cluster,
        "distance": distance,
    }
    plan |= {"missing": missing, "jackknife": jackknife, "instruments": instruments, "vcov": vcov}
    with progress_bar(3, progress, desc="Peer effects", unit="stage") as bar:
        model = LinearModel.of(formula, net, formation=formation, **plan)
        bar.update()
        solution = model.solve(lambda: bar.update(0))
        bar.update()
        return label_linear(model, solution, plan)


@in_float64
def prepare_binary(
    formulas: str | Sequence[str],
    net: Network,
    *,
    group_effects: bool = False,
    by: str | None = None,
    method: str = "npl",
    cluster: bool | str = False,
    missing: str = "error",
) -> BinaryProblem:
    """The model of `binary` as arrays, to estimate, draw and score under `jit` and `vmap`.

    Group effects are not among its coefficients. It draws and scores at those that fit the observed actions.

    Example:
        >>> data = jn.datasets.activities(seed=0)
        >>> problem = jn.peers.prepare_binary("y2 ~ x2 + peers(y2)", data.network)
        >>> problem.estimate(problem.data).coef
    """
    model = BinaryModel.of(formulas, net, group_effects, by, method, cluster, missing)
    if not group_effects:
        return on_host(model.problem)
    first = fit_reduced_form(model)
    return on_host(replace(first.problem, effects=first.parameters.effects))


@in_float64
def prepare_linear(
    formula: str,
    net: Network,
    *,
    group_effects: bool = False,
    by: str | None = None,
    cluster: bool | str | None = None,
    distance: int = 2,
    missing: str = "error",
    formation: Formation | None = None,
    instruments: str | Sequence[str] | None = None,
    vcov: str | None = None,
) -> LinearProblem:
    """The model of `linear` as arrays, to estimate, draw and score under `jit` and `vmap`. It needs every outcome.

    Group effects, controls and the shocks' spread are not among its coefficients. It draws and scores at those that
    fit the observed outcomes.
    """
    return LinearModel.of(
        formula, net, group_effects, by, cluster, distance, missing, formation, False, instruments, vcov
    ).problem()
