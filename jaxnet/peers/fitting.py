"""Fit a game of binary activities."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxnet.errors import FormulaError, IdentificationError, check_choice, warn
from jaxnet.inference.clusters import Clusters
from jaxnet.inference.wald import WaldTest
from jaxnet.network import Network
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.peers.actions import read_actions, settled_groups, small_groups
from jaxnet.peers.checks import check_order_and_rank, weak_exclusions
from jaxnet.peers.kernels.structure import Structural, amemiya_gls
from jaxnet.peers.reduced_form import ReducedForm, fit_reduced_form
from jaxnet.peers.results import BinaryFit
from jaxnet.peers.simulation import contraction
from jaxnet.peers.specification import System
from jaxnet.results.fit import Fit, label
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.progress import progress_bar

_METHODS = {"npl": "nested pseudo likelihood", "mle": "full maximum likelihood"}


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
    check_choice("method", method, _METHODS)
    system = System(formulas, net, group_effects=group_effects, by=by, missing=missing, cluster=cluster)
    if bias_correction and (not group_effects or len(system.outcomes) > 2):
        raise FormulaError(
            "bias_correction=True corrects for group effects in one or two activities. Give group_effects=True and "
            "at most two formulas, or leave it out."
        )
    clusters, r = Clusters.of(net, cluster), len(system.outcomes)
    indices = r + len(system.correlation_names)
    needed = 64.0 * net.n_nodes * indices * (len(system.reduced) + indices)
    require_memory(needed, "The derivative of the equilibrium", "Use fewer terms or communities.")
    actions = read_actions(system)
    known = ~np.isnan(actions)
    nobs, clusters = int(known.any(axis=1).sum()), clusters.among(known.any(axis=1))
    if system.simultaneous:
        check_order_and_rank(system)
    settled, notes = settled_groups(system, actions)
    with progress_bar(3, progress, desc="Peer effects", unit="stage") as bar:
        first = fit_reduced_form(
            system,
            actions,
            settled,
            clusters,
            bar.update,
            full=method == "mle",
            bias_correction=bias_correction,
        )
    notes += first.notes if bias_correction else small_groups(system, actions) + first.notes

    title, p, s = f"Binary peer effects by {_METHODS[method]}", len(system.reduced), len(system.names)
    coef, vcov = label([*map(system.name, system.reduced), *first.correlations], first.estimate, first.vcov)
    reduced_form, test, implied, jacobian = None, None, first.estimate, np.eye(len(coef))
    if system.simultaneous:
        reduced_form = Fit(
            coef=coef,
            vcov=vcov,
            title=f"{title}: reduced form",
            nobs=nobs,
            loglik=first.loglik,
            reference_df=clusters.df,
        )
        second = _structural(system, first)
        notes += weak_exclusions(system, first.estimate, first.vcov)
        coef, vcov = label([*system.names, *first.correlations], second.coef, second.vcov)
        implied, jacobian, title = (
            np.asarray(second.reduced),
            np.asarray(second.jacobian),
            f"{title} and Amemiya's GLS",
        )
        if p > s:
            test = WaldTest.of(float(second.distance), p - s, clusters.df)

    effects = first.effects + first.effect_slope @ (implied - first.estimate)
    places = np.asarray(first.sample.peers_of)[:, :, None] * np.asarray(first.sample.equation)[:, None]
    peer = np.asarray(first.sample.columns) @ (implied[:p, None] * places.reshape(p, -1))
    bound = contraction(system, peer.reshape(-1, r, r), system.mean)
    if bound >= 1:
        notes.append(warn(_not_unique(bound, first.sample.newton)))
    details: dict[str, str | int | float] = {
        "Standard errors": clusters.description,
        "Contraction bound": bound,
        **system.details(known),
    }
    if bias_correction:
        details["Bias correction"] = "analytic, for the group effects"
    if test is not None:
        details["Exclusion restrictions"] = test.description
    return BinaryFit(
        coef=coef,
        vcov=vcov,
        title=title,
        nobs=nobs,
        loglik=first.loglik,
        details=details,
        notes=(*net.notes, *notes, *clusters.notes),
        reference_df=clusters.df,
        formulas=system.texts,
        network=net,
        by=by,
        group_effects=system.effect_table(effects),
        reduced_form=reduced_form,
        overidentification=test,
        contraction=bound,
        _effect_slope=(first.effect_slope @ jacobian)[:, :, :s],
        _effect_vcov=first.effect_vcov,
        _newton=first.sample.newton,
        _beliefs=pd.DataFrame(first.beliefs, index=net.nodes.index, columns=system.outcomes),
    )


def _structural(system: System, first: ReducedForm) -> Structural:
    if collinear_columns(first.vcov):
        raise IdentificationError(
            f"The variance of the reduced form's {len(first.estimate)} coefficients is singular, so it cannot weight "
            "Amemiya's GLS. Use more clusters than that, or cluster=False."
        )
    return amemiya_gls(system.structure(len(first.correlations)), first.estimate, first.vcov)


def _not_unique(contraction: float, unstable: bool) -> str:
    return (
        f"The estimate lies outside the region where the equilibrium is known to be unique: the contraction bound "
        f"is {contraction:.2f}, and must be below 1. There may be other equilibria; predictions and effects follow "
        f"the one that the data are in{', which best responses do not return to' if unstable else ''}."
    )
