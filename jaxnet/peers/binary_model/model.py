"""A game of binary activities ready to be estimated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnet.errors import check_choice
from jaxnet.inference.clusters import Clusters
from jaxnet.network import Network
from jaxnet.numerics.arrays import on_host
from jaxnet.peers.binary_model.actions import read_actions, settled_groups
from jaxnet.peers.checks import check_order_and_rank
from jaxnet.peers.problem import BinaryProblem
from jaxnet.peers.specification import System
from jaxnet.peers.survey.neighbours import clustered
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, pad

METHODS = {"npl": "nested pseudo likelihood", "mle": "full maximum likelihood"}


class BinaryModel(NamedTuple):
    """The `problem`, and what is needed to check and to label its estimate. `settled` marks the infinite effects."""

    system: System
    problem: BinaryProblem
    clusters: Clusters
    settled: Float[np.ndarray, "groups r"]

    @classmethod
    def of(
        cls,
        formulas: str | Sequence[str],
        net: Network,
        group_effects: bool,
        by: str | None,
        method: str,
        cluster: bool | str,
        missing: str,
    ) -> "BinaryModel":
        """From the arguments of `binary`."""
        check_choice("method", method, METHODS)
        system = System(formulas, net, group_effects=group_effects, by=by, missing=missing, cluster=cluster)
        clusters, pairs = Clusters.of(net, cluster), len(system.correlation_names)
        indices = len(system.outcomes) + pairs
        needed = 64.0 * net.n_nodes * indices * (len(system.reduced) + indices)
        require_memory(needed, "The derivative of the equilibrium", "Use fewer terms or communities.")
        actions = read_actions(system)
        clusters = clusters.among(known := ~np.isnan(actions).all(axis=1))
        if system.simultaneous:
            check_order_and_rank(system)
        settled = settled_groups(system, actions)

        sample, codes = system.sample(net), None
        if clusters.codes is not None:  # a node without an outcome has no score, and may join any cluster
            codes = np.zeros(len(sample.counted), np.int32)
            codes[np.flatnonzero(known)] = clusters.codes
        units = 0 if group_effects else clusters.size or len(net.group_sizes)
        compared = pad(net.group_codes.astype(np.int32), len(sample.counted)) if codes is None else codes
        problem = BinaryProblem(
            names=(*system.names, *system.correlation_names),
            data=actions,
            sample=sample,
            effects=pad(settled, system.padded_groups, fill=-np.inf),
            structure=on_host(system.structure(pairs)) if system.simultaneous else None,
            dependence=clustered(clusters._replace(codes=codes)),
            compared=compared if units > 1 else None,
            intercepts=(
                system.intercepts(system.reduced, pairs),
                system.intercepts(system.structural, pairs),
            ),
            units=bucket(units) if units > 1 else 0,
            full=method == "mle",
        )
        return cls(system, problem, clusters, settled)
