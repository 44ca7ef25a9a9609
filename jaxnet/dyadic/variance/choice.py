"""Which kind of standard error a dyadic fit gets."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.options import VARIANCES, DyadicOptions, Variance
from jaxnet.dyadic.regression.scores import PairDependence
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.dyadic.variance.bootstrap import can_redraw
from jaxnet.errors import FormulaError
from jaxnet.inference.clusters import Clusters
from jaxnet.network import Network
from jaxnet.numerics.distributions import BINARY
from jaxnet.runtime.limits import require_memory

_MANY_GROUPS = 50


class PairErrors(NamedTuple):
    """A kind of standard error. Those of a `"group"` have `clusters`, which are `crossed` if pairs span them."""

    kind: Variance
    clusters: Clusters = Clusters()
    crossed: bool = False

    @classmethod
    def clustered(cls, net: Network, cluster: bool | str) -> "PairErrors":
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
    def dependence(self) -> PairDependence:
        """What the sandwich allows for. The bootstrap needs no sandwich, and gets the cheapest."""
        if self.clusters.codes is not None:
            return PairDependence("crossed" if self.crossed else "group", self.clusters.codes)
        return PairDependence("independent" if self.kind == "bootstrap" else self.kind)

    @property
    def description(self) -> str:
        """For a summary."""
        return self.clusters.description if self.clusters.size else VARIANCES[self.kind]

    @property
    def separate(self) -> bool:
        """Whether the clusters are whole networks."""
        return self.kind == "group" and not self.crossed

    @property
    def fallback(self) -> "PairErrors | None":
        """The errors to use if these can fail to be positive definite, and do."""
        return PairErrors("dyadic") if self.crossed else PairErrors("pair") if self.kind == "dyadic" else None

    @property
    def factor(self) -> float:
        """C / (C - 1) for C clusters."""
        return self.clusters.size / (self.clusters.size - 1) if self.clusters.size else 1.0

    def scaled(self, estimates: Estimates) -> Estimates:
        """With that factor."""
        return estimates._replace(vcov=estimates.vcov * self.factor)


def choose_errors(specification: DyadicSpecification, options: DyadicOptions) -> PairErrors:
    """The user's choice once checked, or the default for this model."""
    net, group = specification.net, _group_column(specification)
    if isinstance(options.cluster, str) or (options.cluster is not False and net.group is None):
        return PairErrors.clustered(net, options.cluster)
    groups = 1 if group is None else net.nodes[group][net.group_sizes[net.group_codes] > 1].nunique()
    kind = "group" if options.cluster else options.vcov or _default(specification, options, groups)
    if kind == "bootstrap" and not can_redraw(specification, options.link):
        raise FormulaError(
            "The bootstrap is for a probit or logit of one period, without group effects, whose statistics are "
            "common_friends() or two_paths(). Choose another vcov."
        )
    if kind != "group":
        return PairErrors(kind)
    if group is None or groups < 2:
        raise FormulaError(
            "Clustering by group needs several networks. Name their column with group= when you read the data, or "
            'use vcov="dyadic".'
        )
    return PairErrors.clustered(net, group)


def _default(specification: DyadicSpecification, options: DyadicOptions, groups: int) -> Variance:
    net, binary = specification.net, options.link in BINARY
    if can_redraw(specification, options.link):
        return "bootstrap"
    if not options.fixed_effects:
        # Dyadic errors run small net of small groups' effects, and miss a group's shocks beside pair effects.
        least = _MANY_GROUPS if options.group_effects else 2 if options.pair_effects else np.inf
        return "group" if groups >= least else "dyadic"
    if specification.listed is not None or (specification.statistics and binary):
        return "dyadic"
    return "independent" if binary and not (net.directed or net.has_half_links) else "pair"


def compared_groups(
    specification: DyadicSpecification, options: DyadicOptions, errors: PairErrors
) -> Int[np.ndarray, " groups"] | None:
    """The unit of each group, if the errors allow for traits of whole units: the clusters, or groups over time."""
    net, column = (
        specification.net,
        errors.clusters.column if errors.separate else _group_column(specification),
    )
    if options.absorbs or column is None or options.vcov in ("independent", "pair", "bootstrap"):
        return None
    unit = np.empty(len(net.group_sizes), int)
    unit[net.group_codes] = net.attribute(column).factorize()[0]
    return unit if len(np.unique(unit[net.group_sizes > 1])) > 1 else None


def _group_column(specification: DyadicSpecification) -> str | None:
    """The user's own groups. Those of a panel's stack also tell periods apart."""
    return (specification.net if specification.listed is None else specification.listed.data).group
