"""Run the estimator on the host: choose the chain, say where to start, and name what went wrong."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxnet.ergm.host.chain import SparseChain
from jaxnet.ergm.host.dense import HostedChain
from jaxnet.ergm.kernels.chain import Chain
from jaxnet.ergm.kernels.estimator import CONVERGED, RAN_AWAY, Scorer, Search, Solution, estimate
from jaxnet.ergm.kernels.scores import NodeFacts, scorer
from jaxnet.ergm.specification import Specification
from jaxnet.errors import ConvergenceError, IdentificationError, listing
from jaxnet.network.data import Links
from jaxnet.network.pairs import Positions
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.runtime.progress import progress_bar

_SMALL = 100  # links
_MOST_STEPS, _MOST_SWEEPS = 2e9, 1e6
_SAMPLED_LINKS = 2000


class HostChain(Chain, Protocol):
    """A `Chain` that the host can also start and read. See `SparseChain`."""

    @property
    def spec(self) -> Specification: ...

    @property
    def most_links(self) -> int: ...

    def start(self, links: Links, rng: np.random.Generator) -> Any: ...

    def links(self, state: Any) -> tuple[Positions, Positions]: ...

    def changes(self, state: Any, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs k"]: ...


@contextlib.contextmanager
def chain_for(
    spec: Specification, progress: bool | None, most_links: int | None = None
) -> Iterator[HostChain]:
    """The quickest chain that can run the model, with a bar. A degenerate model stops at a few times its links."""
    most_links = most_links or 4 * (spec.net.n_links + len(spec.gaps[0])) + 100
    with progress_bar(0, progress, desc="Drawing networks", unit=" sweeps", unit_scale=True) as bar:
        yield (HostedChain if spec.own else SparseChain)(spec, most_links, bar.update)


def node_facts(spec: Specification) -> NodeFacts | None:
    """Those that random effects need, with the traits standardised."""
    if spec.sociability != "random":
        return None
    parts = spec.node_parts - spec.node_parts.mean(axis=1, keepdims=True)
    parts = parts if spec.net.directed else parts.sum(axis=0, keepdims=True)
    spread = parts.std(axis=(0, 1))
    varies = spread > 1e-7 * np.abs(spec.raw).max(axis=0)
    net = spec.net
    gaps = np.stack([np.bincount(end, minlength=net.n_nodes) for end in spec.gaps])
    others = np.maximum(net.group_sizes[net.group_codes] - 1, 1)
    unobserved = (gaps if net.directed else gaps.sum(axis=0, keepdims=True)) / others
    return NodeFacts(parts[..., varies] / spread[varies], unobserved, net.group_codes)


def search_for(chain: HostChain, observed: Any, held: Float[np.ndarray, " k"] | None = None) -> Search:
    """Start from the right density and no other effect. `held` gives coefficients that stay, and NaN for the others."""
    spec, net, links = chain.spec, chain.spec.net, chain.spec.net.present_links
    free = np.isin(np.arange(len(spec.columns)), spec.places) if held is None else np.isnan(held)
    start, c = np.zeros(len(free)) if held is None else np.nan_to_num(held), spec.raw.shape[1]
    share = spec.possible / spec.possible.sum()
    if free[0]:
        index = spec.offset + spec.covariates @ start[:c]
        start[0] = np.log(net.n_links / net.n_observed / (share @ np.exp(index - index.max()))) - index.max()

    some = slice(None, None, 1 + net.n_links // _SAMPLED_LINKS)
    changes = chain.changes(observed, links.source[some], links.target[some])
    metric = changes.T @ changes / len(changes)
    # A covariate or a statistic that no observed link has must still count.
    metric[:c, :c] += 0.2 * (spec.covariates.T * share) @ spec.covariates
    metric += np.diag(0.25 * spec.structural)
    watched = spec.structural | (np.arange(len(free)) == 0)
    most_sweeps = np.clip(_MOST_STEPS / (net.n_links + net.n_nodes), 2e4, _MOST_SWEEPS)
    # More precision costs next to nothing in a small network.
    tolerance = 0.04 if net.n_links <= _SMALL and spec.sociability != "random" else 0.09
    return Search(start, free, float(net.n_links), metric, watched, tolerance, most_sweeps)


class Solved(NamedTuple):
    """A converged solution, with what found it."""

    scorer: Scorer
    found: Solution
    observed: Float[np.ndarray, " k"]


def solve(
    chain: HostChain,
    rng: np.random.Generator,
    held: Float[np.ndarray, " k"] | None = None,
    tolerance: float | None = None,
) -> Solved:
    """The estimate, or an error that says why there is none."""
    spec = chain.spec
    observed = chain.start(spec.net.present_links, rng)
    search = search_for(chain, observed, held)
    scores = scorer(chain, observed, node_facts(spec))
    with np.errstate(divide="ignore", invalid="ignore"):
        found = estimate(scores, observed, search._replace(tolerance=tolerance or search.tolerance))
    if found.status != CONVERGED:
        raise _failure(spec, found)
    return Solved(scores, found, chain.statistics(observed).sum(axis=0))


def _failure(spec: Specification, found: Solution) -> Exception:
    names = np.array(spec.columns)
    if found.status == RAN_AWAY:
        return degenerate(spec)
    information = found.information.sum(axis=0)[np.ix_(found.free, found.free)]
    if (information.diagonal() >= 0).all() and (flat := collinear_columns(information)):
        return IdentificationError(
            f"The data do not determine {listing(names[found.free][flat], most=10)}: the observed network is as "
            "extreme as any can be in some combination of them, or they repeat each other. Remove one, or merge "
            "rare categories."
        )
    return ConvergenceError(
        f"After {found.sweeps:,.0f} sweeps the Monte Carlo error of {spec.columns[np.argmax(found.error)]!r} is still "
        f"{found.error.max():.2g} of its standard error, or the estimate has not settled. The model is probably near "
        f"degeneracy, or the data say little about that term. {_remedy(spec)}"
    )


def degenerate(
    spec: Specification, where: str = "At the coefficients that match the observed statistics"
) -> Exception:
    """The error for a model whose networks are nothing like the observed one."""
    return ConvergenceError(
        f"The model is degenerate. {where}, its networks do not stay near the observed one: they collapse, fill up or "
        f"form cliques. {_remedy(spec)}"
    )


def _remedy(spec: Specification) -> str:
    given = (
        "" if spec.sociability == "fixed" else "Give sociability='fixed', which keeps each degree as it is. "
    )
    return (
        given
        + "Use gwesp() for triangles(), try a smaller decay, or add covariates that explain the clusters."
    )
