"""Bounds on the probabilities of subnetworks, as a table by id."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from jaxnet.errors import DataError, FormulaError, check_choice, check_count, listing, warn
from jaxnet.formula.coefficients import Coefficients
from jaxnet.network import Network
from jaxnet.network.blocks import group_rows
from jaxnet.network.network import as_network
from jaxnet.numerics.shocks import SHOCKS, Shocks
from jaxnet.runtime.compiling import interruptible
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed
from jaxnet.stability.checks import not_finite
from jaxnet.stability.kernels.subnetworks import all_networks, outer_bounds, sharp_bounds
from jaxnet.stability.simulation import draw_taste
from jaxnet.stability.specification import StabilitySpecification
from jaxnet.statistics.catalogue import Statistics

_KERNELS = {"outer": outer_bounds, "sharp": sharp_bounds}
# These give 1,024 subnetworks and 32,768 networks. One more node multiplies them by 32 and by 64.
_MOST_MEMBERS, _MOST_ENUMERATED = 5, 6


@in_float64
def subnetwork_bounds(
    formula: str,
    nodes: pd.DataFrame | Network,
    coef: Coefficients,
    members: Sequence[Any],
    *,
    transfers: bool = False,
    method: Literal["outer", "sharp"] = "outer",
    shocks: Shocks = "normal",
    draws: int = 10_000,
    statistics: Statistics = (),
    seed: Seed = 0,
) -> pd.DataFrame:
    """Bounds on the probability of each network among a few nodes, whichever stable network is selected.

    Args:
        formula, nodes, coef, transfers, shocks, statistics: The model, as in `simulate`.
        members: The ids of two to five nodes of one group.
        method: "sharp" is Centeno's Lemma 1, by enumerating the networks of a group of up to six nodes.
            "outer" contains those bounds and serves any size: it takes each link's least and greatest gain
            over the rest of the network, and assumes that a stable network exists.
        draws: The number of simulated shocks. A bound's standard error is at most 0.5 / sqrt(draws).

    Returns:
        A row for each subnetwork: its `links`, as a tuple of pairs of ids, then `lower` and `upper`.
    """
    check_choice("method", method, _KERNELS)
    check_choice("shocks", shocks, SHOCKS)
    check_count("draws", draws)
    spec = StabilitySpecification.of(formula, net := as_network(nodes, directed=False), statistics=statistics)
    chosen = _positions(net, members)
    group, rows = next((group, rows) for group, rows in group_rows(spec.net) if chosen[0] in group)
    _check_method(method, spec, len(group))

    subnetworks = all_networks(len(chosen))
    shocked, padded = (len(group), len(group)) if method == "sharp" else (len(chosen), bucket(len(group)))
    needed = draws * (16.0 * shocked**2 + 10 * len(subnetworks))
    require_memory(needed, f"Simulating bounds with {draws:,} draws", "Give fewer draws.")
    preferences = spec.preferences(spec.coefficients(coef), group, rows, padded)
    taste = draw_taste(seed, shocks, (draws, shocked, shocked))
    places, taste = jax.device_put((np.searchsorted(group, chosen), taste))
    bounds = jax.device_get(interruptible(_KERNELS[method])(preferences, places, taste, bool(transfers)))
    if np.isnan(bounds.none):
        raise not_finite(spec.transformed_terms())
    if bounds.none > 0:
        warn(
            f"No network is pairwise stable under {100 * bounds.none:.3g}% of the shocks. The bounds are on the "
            "probability that a stable network exists and shows the subnetwork.",
            "no-stable-network",
        )
    ids = net.nodes.index[chosen].tolist()
    links = [tuple((ids[i], ids[j]) for i, j in np.argwhere(np.triu(each))) for each in subnetworks]
    return pd.DataFrame({"links": links, "lower": bounds.lower, "upper": bounds.upper})


def _positions(net: Network, members: Sequence[Any]) -> np.ndarray:
    ids = [members] if np.ndim(members) == 0 else list(members)
    if len(set(ids)) != len(ids) or not 2 <= len(ids) <= _MOST_MEMBERS:
        raise FormulaError(
            f"members= holds {listing(ids)}. Give the ids of 2 to {_MOST_MEMBERS} distinct nodes."
        )
    positions = net.nodes.index.get_indexer(ids)
    if unknown := [member for member, position in zip(ids, positions, strict=True) if position < 0]:
        raise DataError(
            f"No node has the id {listing(unknown)}. Give ids such as {listing(net.nodes.index[:3])}."
        )
    if len(set(net.group_codes[positions])) > 1:
        raise DataError(
            f"The nodes {listing(ids)} are in different groups. Choose the members from one group."
        )
    return positions


def _check_method(method: str, spec: StabilitySpecification, size: int) -> None:
    if method == "sharp" and size > _MOST_ENUMERATED:
        raise DataError(
            f"method='sharp' enumerates every network of a group, which is possible up to {_MOST_ENUMERATED} "
            f"nodes, and this group has {size:,}. Use method='outer'."
        )
    if method == "outer" and spec.functions:
        raise FormulaError(
            f"method='outer' needs the range of each statistic, which is not known for {listing(spec.functions)}. "
            f"Use method='sharp' in a group of up to {_MOST_ENUMERATED} nodes."
        )
    if method == "outer" and (terms := spec.transformed_terms()):
        raise FormulaError(
            f"method='outer' needs gains that are linear in the statistics, unlike {listing(terms)}. Write "
            f"the statistic alone, or use method='sharp' in a group of up to {_MOST_ENUMERATED} nodes."
        )
