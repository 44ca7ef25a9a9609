"""Choose a dyadic fit's standard errors, and fall back with a warning where they cannot be had."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxnet.dyadic.bootstrap import bootstrap
from jaxnet.dyadic.heterogeneity import JointMaximum
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.expansion import Clusters
from jaxnet.dyadic.kernels.response import Link
from jaxnet.dyadic.regression import Regression
from jaxnet.dyadic.specification import Specification
from jaxnet.errors import ConvergenceError, FormulaError, check_choice, warn
from jaxnet.inference.clusters import FEW_CLUSTERS
from jaxnet.network import Network

Variance = Clusters | Literal["bootstrap"]
VARIANCES = {
    "dyadic": "dyadic-robust",
    "group": "clustered by group",
    "pair": "clustered by pair",
    "independent": "independent links",
    "bootstrap": "Gibbs bootstrap",
}


class Inference(NamedTuple):
    """Estimates with their variance, the kind that it turned out to be, and the warnings given."""

    estimates: Estimates
    kind: Variance
    notes: list[str]


def choose_variance(
    vcov: Variance | None, specification: Specification, link: Link, effects: bool
) -> Variance:
    """The user's choice once checked, or the default for this model."""
    net, can_bootstrap = (
        specification.net,
        [call.name for call in specification.formula.statistics] == ["common_friends"] and link != "linear",
    )
    if vcov is None:
        if can_bootstrap:
            return "bootstrap"
        if not effects:
            return "dyadic"
        return "pair" if net.directed or link == "linear" or net.has_half_links else "independent"
    check_choice("vcov", vcov, VARIANCES)
    if vcov == "bootstrap" and not can_bootstrap:
        raise FormulaError(
            "The bootstrap is for a probit or logit with common_friends(). Choose another vcov."
        )
    if vcov == "group" and _groups(net) < 2:
        raise FormulaError(
            'vcov="group" needs several networks. Name their column with group= when you read the data, or '
            'use vcov="dyadic".'
        )
    return vcov


def by_bootstrap(
    solved: Regression | JointMaximum,
    specification: Specification,
    draws: int,
    key: PRNGKeyArray,
    insist: bool,
) -> Inference:
    """The Gibbs bootstrap. If it fails, its error if the user would `insist`, and otherwise a sandwich."""
    effects, value = isinstance(solved, JointMaximum), solved.estimates("independent").value
    try:
        estimates, notes = bootstrap(
            specification, solved.link, effects, solved.parameters, value, draws, key
        )
    except ConvergenceError as error:
        if insist:
            raise
        note = warn(f"{error} The errors shown only describe the association.")
        fallback = _clustered(solved, specification.net, "dyadic")
        return fallback._replace(notes=[note, *fallback.notes])
    return Inference(estimates, "bootstrap", notes)


def by_sandwich(
    solved: Regression | JointMaximum, specification: Specification, clusters: Clusters
) -> Inference:
    """The variance that allows these clusters of links to be correlated."""
    found = _clustered(solved, specification.net, clusters)
    if specification.has_common_friends:
        found.notes.append(
            warn(f"common_friends() ties links together, so {clusters!r} errors are not valid.")
        )
    return found


def _clustered(solved: Regression | JointMaximum, net: Network, clusters: Clusters) -> Inference:
    estimates, notes = solved.estimates(clusters), []
    if clusters == "group":
        groups = _groups(net)
        estimates = estimates._replace(vcov=estimates.vcov * groups / (groups - 1))
        if groups < FEW_CLUSTERS:
            notes.append(
                warn(f'Errors clustered on only {groups} groups tend to be too small. Try vcov="dyadic".')
            )
    if clusters == "dyadic" and not _is_positive(estimates.vcov[:-1, :-1]):
        note = warn(
            "The dyadic-robust variance is not positive definite, as happens with few nodes or with little "
            "dependence between pairs. The errors are clustered by pair instead."
        )
        return Inference(solved.estimates("pair"), "pair", [note])
    return Inference(estimates, clusters, notes)


def _groups(net: Network) -> int:
    return int(np.count_nonzero(net.group_sizes > 1))


def _is_positive(variance: Float[np.ndarray, "p p"]) -> bool:
    diagonal = variance.diagonal()
    if not np.all(diagonal > 0):
        return False
    return bool(np.all(np.linalg.eigvalsh(variance / np.outer(diagonal, diagonal) ** 0.5) > 0))
