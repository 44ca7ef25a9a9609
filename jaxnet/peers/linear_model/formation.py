"""Controls for the sociability that formed the links (Johnsson and Moon 2021)."""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxnet.errors import DataError, FormulaError, listing, warn
from jaxnet.network import Network
from jaxnet.numerics.grouped import sum_by

_NOISY = 0.15


class Formation(Protocol):
    """A fit of the links with an effect for each node, as from `dyadic.fit(..., fixed_effects=True)`."""

    @property
    def effects(self) -> pd.DataFrame:
        """By id, each node's effect, or its effects as a sender and as a receiver."""

    @property
    def network(self) -> Network:
        """The links that were fitted."""

    @property
    def link(self) -> str:
        """`"logit"`, `"probit"` or `"linear"`."""


class SociabilityControls(NamedTuple):
    """The `columns` that stand for sociability on one `network`, and the share of its variance that is `noise`."""

    columns: Float[np.ndarray, "n q"]
    noise: float
    network: Network

    @classmethod
    def of(cls, formation: "Formation | SociabilityControls", net: Network) -> "SociabilityControls":
        """From the option `formation`, or from an earlier fit's controls if the links are the same."""
        if not isinstance(formation, SociabilityControls):
            return cls(_cubic(formation, net), _noise_share(formation), net)
        old = formation.network
        if not (old.nodes.index.equals(net.nodes.index) and old.edges.equals(net.edges)):
            raise DataError(
                "The fit controlled for what formed other links. Give formation= with a fit of these."
            )
        return formation

    @property
    def notes(self) -> list[str]:
        """A warning, if the effects measure sociability poorly."""
        text = (
            f"About {self.noise:.0%} of the variance of the node effects is noise, since nodes have few links. "
            "formation= can leave as large a share of the bias from sociability, and the intervals do not allow "
            "for that."
        )
        return [warn(text, "noisy-sociability")] if self.noise > _NOISY else []


def _cubic(formation: Formation, net: Network) -> Float[np.ndarray, "n q"]:
    """A cubic in each of a node's effects, their product, and indicators of those that are not finite."""
    if not isinstance(getattr(formation, "effects", None), pd.DataFrame):
        raise FormulaError(
            f"formation= needs node effects, and a {type(formation).__name__} has none. Give the result of "
            "jaxnet.dyadic.fit(..., fixed_effects=True)."
        )
    rows = formation.effects.index.get_indexer(net.nodes.index)
    if (rows < 0).any():
        raise DataError(
            f"The fit in formation= has no effects for nodes {listing(net.nodes.index[rows < 0])}. Fit it on this "
            "network."
        )
    effects = _comparable(formation)[rows]
    columns, scaled = [], []
    for values in effects.T:
        finite = np.isfinite(values)
        columns += [values == -np.inf, values == np.inf, np.isnan(values)]
        if finite.any() and (spread := values[finite].std()) > 1e-6:
            scaled.append(np.where(finite, values - values[finite].mean(), 0) / spread)
    columns += [values**power for values in scaled for power in (1, 2, 3)]
    if len(scaled) == 2:
        columns.append(scaled[0] * scaled[1])
    controls = np.column_stack(columns).astype(float)
    return controls[:, np.ptp(controls, axis=0) > 0]


def _noise_share(formation: Formation) -> float:
    """Roughly, the share of the effects' variance that is estimation error; the larger, if nodes have two.

    It takes each node's links as equally likely, which understates the error a little.
    """
    net, shares = formation.network, [0.0]
    partners = np.maximum(net.group_sizes[net.group_codes] - 1, 1)
    for effects, direction in zip(_comparable(formation).T, ("out", "in"), strict=False):
        chance = net.degree(direction).to_numpy() / partners
        used = np.isfinite(effects) & (chance > 0) & (chance < 1)
        if used.any() and (variance := effects[used].var()) > 0:
            chance = chance[used]
            density = np.exp(-(special.ndtri(chance) ** 2) / 2) / np.sqrt(2 * np.pi)
            slope = {"logit": chance * (1 - chance), "probit": density}.get(formation.link, 1.0)
            shares.append(np.mean(chance * (1 - chance) / slope**2 / partners[used]) / variance)
    return float(min(max(shares), 1))


def _comparable(formation: Formation) -> Float[np.ndarray, "n roles"]:
    """The effects, free of their normalisation: a group's senders can all gain what its receivers lose."""
    effects = formation.effects.to_numpy(dtype=float)
    if effects.shape[1] == 1:
        return effects
    group, finite = formation.network.group_codes, np.isfinite(effects)
    sums, counts = (
        sum_by(group, part, group.max() + 1) for part in (np.where(finite, effects, 0), 1.0 * finite)
    )
    return effects + (sums / np.maximum(counts, 1))[group, ::-1]
