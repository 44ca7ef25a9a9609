"""A formula's statistics in the forms that a link game needs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnet.errors import FormulaError
from jaxnet.formula.expression import Feature
from jaxnet.games.kernels.dense import AtProbabilities
from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.statistics.base import Statistic
from jaxnet.statistics.custom import Custom, random_probabilities
from jaxnet.statistics.forms.field import Field


def with_mean(statistic: Statistic, name: str, net: Network) -> Statistic:
    """The statistic if it has a mean, and otherwise its value at probabilities. A user's must pass some trials."""
    if statistic.has("mean"):
        return statistic
    if not isinstance(statistic, Custom):
        return AtProbabilities(statistic, tuple(net.group_sizes.tolist()), flat=False)
    members = max(net.group_members, key=len)

    def on_largest_group(adjacency: Any) -> Array:
        return statistic.among(members)(jnp.asarray(adjacency))

    sigma, direction = (random_probabilities(len(members), net.directed, seed) for seed in (0, 1))
    with jax.ensure_compile_time_eval():
        _check_separable(on_largest_group, sigma, net.directed, name)
        flat = not np.any(jax.jvp(on_largest_group, (sigma,), (direction,))[1])
    return AtProbabilities(statistic, tuple(net.group_sizes.tolist()), flat)


def is_sparse(feature: Feature, kinds: Sequence[type[Statistic]]) -> bool:
    """Whether `realised_features` can hold this feature. A function of a trait of ego needs every pair."""
    inputs = [kinds[number] for number in feature.inputs]
    return all(kind.has("sparse") and (feature.statistic is not None or kind.end != "ego") for kind in inputs)


def realised_features(
    features: Sequence[Feature], statistics: Sequence[Statistic], net: Network, cells: Cells
) -> list[Field]:
    """Each feature's value on every pair, in O(links + triangle work)."""
    fields = [statistic.sparse(net, cells) for statistic in statistics]

    def transformed(feature: Feature) -> Field:
        def function(*values: np.ndarray) -> np.ndarray:
            return feature.evaluate(dict(zip(feature.inputs, values, strict=True)), np)

        return Field.map(function, [fields[number] for number in feature.inputs])

    return [transformed(each) if each.statistic is None else fields[each.statistic] for each in features]


def _check_separable(statistic: Callable[[Any], Array], sigma: np.ndarray, directed: bool, name: str) -> None:
    """Refuse a function whose value for (i, j) moves with i's own links (Assumption 3 of Comola and Dekel).

    Thresholds saturate on a full matrix, so each trial gives ego no links, and then all.
    """
    size = len(sigma)
    links = (sigma > 0.5).astype(float)
    for ego in np.linspace(0, size - 1, 6).astype(int):
        others, rows = np.arange(size) != ego, []
        for own in (0.0, 1.0):
            links[ego, others] = own
            if not directed:
                links[others, ego] = own
            rows.append(np.asarray(statistic(links.copy()))[ego, others])
        finite = np.isfinite(rows).all(axis=0)
        before, after = rows[0][finite], rows[1][finite]
        if np.any(
            np.abs(before - after) > 1e3 * np.finfo(before.dtype).eps * np.abs(before).max(initial=1e-30)
        ):
            raise FormulaError(
                f"The statistic {name}() is not separable: its value for (i, j) depends on i's own links, so i's "
                "choices cannot be taken one at a time. Compute it on the network without i."
            )
