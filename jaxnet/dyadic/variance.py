"""Choose a dyadic fit's standard errors, and fall back with a warning where they cannot be had."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxnet.dyadic.bootstrap import bootstrap, can_redraw
from jaxnet.dyadic.checks import drift_notes
from jaxnet.dyadic.clustering import Dependence
from jaxnet.dyadic.heterogeneity import JointMaximum
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.response import Link
from jaxnet.dyadic.regression import Regression
from jaxnet.dyadic.specification import Specification
from jaxnet.dyadic.streaming import StreamedRegression
from jaxnet.errors import ConvergenceError, FormulaError, check_choice, warn
from jaxnet.inference.clusters import Clusters
from jaxnet.network import Network
from jaxnet.runtime.limits import require_memory

_FEW_CROSSED = 50

Solved = Regression | StreamedRegression | JointMaximum
Variance = Literal["independent", "pair", "dyadic", "group", "bootstrap"]
VARIANCES: dict[Variance, str] = {
    "dyadic": "dyadic-robust",
    "group": "clustered by group",
    "pair": "clustered by pair",
    "independent": "independent links",
    "bootstrap": "Gibbs bootstrap",
}


class Errors(NamedTuple):
    """A kind of standard error. Those of a `"group"` have `clusters`, which are `crossed` if pairs span them."""

    kind: Variance
    clusters: Clusters = Clusters()
    crossed: bool = False

    @classmethod
    def clustered(cls, net: Network, cluster: bool | str) -> "Errors":
        """From the option `cluster`. Clusters with no pair in them do not count."""
        clusters, paired = Clusters.of(net, cluster), net.group_sizes[net.group_codes] > 1
        assert clusters.codes is not None
        if (size := len(np.unique(clusters.codes[paired]))) < 2:
            raise FormulaError(f'All pairs are in one cluster of {clusters.column!r}. Use vcov="dyadic".')
        of_group = np.empty(len(net.group_sizes), dtype=int)
        of_group[net.group_codes] = clusters.codes
        if crossed := bool(np.any(of_group[net.group_codes] != clusters.codes)):
            task = f"A table of all pairs of {clusters.size:,} clusters"
            require_memory(200.0 * clusters.size**2, task, 'Use vcov="dyadic", or larger clusters.')
        return cls("group", clusters._replace(size=size), crossed)

    @property
    def dependence(self) -> Dependence:
        """What the sandwich allows for. The bootstrap needs no sandwich, and gets the cheapest."""
        if self.clusters.codes is not None:
            return Dependence("crossed" if self.crossed else "group", self.clusters.codes)
        return Dependence("independent" if self.kind == "bootstrap" else self.kind)

    def scaled(self, estimates: Estimates) -> Estimates:
        """With the factor C / (C - 1) of C clusters."""
        size = self.clusters.size
        return estimates._replace(vcov=estimates.vcov * size / (size - 1)) if size else estimates


class Inference(NamedTuple):
    """Estimates with their variance, the errors that those turned out to be, and the warnings given."""

    estimates: Estimates
    errors: Errors
    notes: list[str]


def choose_errors(
    vcov: Variance | None, cluster: bool | str, specification: Specification, link: Link, effects: bool
) -> Errors:
    """The user's choice once checked, or the default for this model."""
    net, can_bootstrap = specification.net, can_redraw(specification) and link != "linear"
    if vcov is not None:
        check_choice("vcov", vcov, VARIANCES)
    if cluster is not False:
        if vcov not in (None, "group"):
            raise FormulaError(
                f"cluster={cluster!r} and vcov={vcov!r} both choose the standard errors. Give one."
            )
        return Errors.clustered(net, cluster)
    if vcov is None:
        if can_bootstrap:
            return Errors("bootstrap")
        if not effects or (specification.statistics and link != "linear"):
            return Errors("dyadic")
        return Errors("pair" if net.directed or link == "linear" or net.has_half_links else "independent")
    if vcov == "bootstrap" and not can_bootstrap:
        raise FormulaError(
            "The bootstrap is for a probit or logit whose statistics are common_friends() or two_paths(). "
            "Choose another vcov."
        )
    if vcov == "group" and np.count_nonzero(net.group_sizes > 1) < 2:
        raise FormulaError(
            'vcov="group" needs several networks. Name their column with group= when you read the data, or '
            'use vcov="dyadic".'
        )
    return Errors.clustered(net, True) if vcov == "group" else Errors(vcov)


def by_bootstrap(
    solved: Solved,
    specification: Specification,
    draws: int,
    key: PRNGKeyArray,
    progress: bool | None,
    insist: bool,
) -> Inference:
    """The Gibbs bootstrap. If it fails, its error if the user would `insist`, and otherwise a sandwich."""
    effects, value = isinstance(solved, JointMaximum), solved.estimates(Dependence("independent")).value
    try:
        estimates, notes = bootstrap(
            specification, solved.link, effects, solved.parameters, value, draws, key, progress
        )
    except ConvergenceError as error:
        if insist:
            raise
        note = warn(f"{error} The errors shown only describe the association.")
        fallback = _clustered(solved, Errors("dyadic"))
        return fallback._replace(notes=[note, *fallback.notes])
    if not effects:  # with them, the correction takes this gap for bias
        notes += drift_notes(solved.names, specification.coding.feature, estimates)
    return Inference(estimates, Errors("bootstrap"), notes)


def by_sandwich(solved: Solved, specification: Specification, errors: Errors) -> Inference:
    """The variance that allows these clusters of links to be correlated."""
    found = _clustered(solved, errors)
    # Separate networks stay independent, whatever happens inside each. With node effects the bias remains.
    separate = errors.kind == "group" and not errors.crossed and not isinstance(solved, JointMaximum)
    if specification.statistics and not separate:
        found.notes.append(
            warn(
                f"With {specification.statistic_names} links depend on each other, so {errors.kind!r} errors are "
                "not valid. They only describe the association."
            )
        )
    return found


def _clustered(solved: Solved, errors: Errors) -> Inference:
    estimates = errors.scaled(solved.estimates(errors.dependence))
    if not (errors.kind == "dyadic" or errors.crossed) or _is_positive(estimates.vcov[:-1, :-1]):
        notes = errors.clusters.notes
        if errors.crossed and not notes and errors.clusters.size < _FEW_CROSSED:
            notes.append(
                warn(
                    f"Pairs span the {errors.clusters.size} clusters of {errors.clusters.column!r}. With fewer than "
                    f"{_FEW_CROSSED} such clusters the standard errors tend to be too small."
                )
            )
        return Inference(estimates, errors, notes)
    if errors.crossed:
        note = warn(
            f"The variance {errors.clusters.description} is not positive definite, as happens when pairs span "
            "few clusters. The errors are dyadic-robust instead."
        )
        fallback = _clustered(solved, Errors("dyadic"))
        return fallback._replace(notes=[note, *fallback.notes])
    note = warn(
        "The dyadic-robust variance is not positive definite, as happens with few nodes or with little "
        "dependence between pairs. The errors are clustered by pair instead."
    )
    return Inference(solved.estimates(Dependence("pair")), Errors("pair"), [note])


def _is_positive(variance: Float[np.ndarray, "p p"]) -> bool:
    diagonal = variance.diagonal()
    if not np.all(diagonal > 0):
        return False
    return bool(np.all(np.linalg.eigvalsh(variance / np.outer(diagonal, diagonal) ** 0.5) > 0))
