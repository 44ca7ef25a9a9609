"""What a fitted model of peer effects says about outcomes in equilibrium."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import check_count
from jaxnet.inference.tables import delta_method, inference_table
from jaxnet.inference.wald import WaldTest
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.numerics.grouped import sum_by
from jaxnet.peers.attributes import attribute_changes
from jaxnet.peers.host import matrix_root, solved
from jaxnet.peers.kernels.game import Game, probability_and_slope
from jaxnet.peers.kernels.sample import Parameters, Sample
from jaxnet.peers.kernels.sensitivity import Sensitivity, colour_probes, sensitivity
from jaxnet.peers.kernels.structure import Structure
from jaxnet.peers.specification import System
from jaxnet.results.fit import Fit
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import pad
from jaxnet.runtime.precision import in_float64

# The delta method's differences are this share of a standard error.
STEP = 1e-3
# A direct effect's error falls with the root of nodes times probes.
_NODES_TIMES_PROBES = 2**18


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PeerFit(Fit):
    """The part that `BinaryFit` and `LinearFit` share.

    Attributes:
        formulas: One for each outcome.
        network: The data.
        by: The node column whose communities have coefficients of their own, if any.
        group_effects: A row for each group and a column for each outcome, if they were fitted.
    """

    formulas: tuple[str, ...]
    network: Network
    by: str | None
    group_effects: pd.DataFrame | None
    # The effects' error is `_effect_slope` times that of the coefficients, plus one with `_effect_vcov`.
    _effect_slope: Float[np.ndarray, "groups r s"]
    _effect_vcov: Float[np.ndarray, "groups r r"]
    _newton: bool

    @in_float64
    def predict(self, network: Network | None = None) -> pd.Series | pd.DataFrame:
        """Expected outcomes in equilibrium by id, on the fitted network or another; several make a data frame."""
        net = self._network_or_fitted(network)
        values = self._solve(self._sample(net).game(self._point), net)[0]
        frame = pd.DataFrame(values[: net.n_nodes], index=net.nodes.index, columns=self._system.outcomes)
        return frame if frame.shape[1] > 1 else frame.iloc[:, 0]

    @in_float64
    def counterfactual(self, network: Network, *, level: float = 0.95) -> pd.DataFrame:
        """The mean outcome on the fitted network (`baseline`) and on `network` (`scenario`), and the `effect`.

        Change attributes with `fit.network.assign(...)`, or read other links. Everyone then adjusts to a new
        equilibrium. With several outcomes, the rows are indexed by outcome first.
        """
        nets = self.network, self._network_or_fitted(network)
        samples = [self._sample(each) for each in nets]

        def means(point: Parameters) -> np.ndarray:
            before, after = (
                self._shares(each, self._solve(sample.game(point), each)[0])
                for each, sample in zip(nets, samples, strict=True)
            )
            return np.stack([before, after, after - before], axis=-1)

        return self._table(*self._delta(means), level, quantity=["baseline", "scenario", "effect"])

    @in_float64
    def marginal_effects(
        self, attributes: str | Sequence[str] | None = None, *, level: float = 0.95, probes: int | None = None
    ) -> pd.DataFrame:
        """Average derivatives of the equilibrium, indexed by attribute and effect (and first by outcome, if several).

        `direct` is the mean of ∂y_i/∂x_i, with what comes back through peers; `indirect` is the mean of
        Σ_{j≠i} ∂y_i/∂x_j; `total` is their sum. An attribute acts through every term that holds it, in every
        equation. A category's row is the derivative in its indicator.

        Args:
            attributes: Node columns; by default all those in the formulas.
            level: The intervals' coverage.
            probes: The direct effect is exact if this reaches the size of the largest connected component. The
                default is exact up to 512 nodes, and beyond that errs by about 0.1% of the indirect effect.
        """
        system, net, n = self._system, self.network, self.network.n_nodes
        if probes is not None:
            check_count("probes", probes)
        changes = attribute_changes(system, attributes)
        sample = self._sample(net)
        rows, r = len(sample.counted), len(system.outcomes)
        most = min(probes or max(_NODES_TIMES_PROBES // rows, 1), rows)
        require_memory(64.0 * rows * r**2 * (most + 1), "Marginal effects", "Give fewer probes.")
        signs = pad(colour_probes(system.mean, most), rows)

        def effects(point: Parameters) -> np.ndarray:
            values, _, response = self._respond(sample.game(point), signs)
            factors = np.column_stack([system.mean @ values[:n], np.ones(n)])[:, system.peers_of]
            factors *= np.asarray(point.coef)
            total, own, peers = (part[:n, system.equations] * factors[:, :, None] for part in response)
            table = []
            for change in changes.values():
                direct = np.einsum("np,npm->nm", change.own, own) + np.einsum(
                    "np,npm->nm", change.peers, peers
                )
                everyone = np.einsum("np,npm->nm", change.own + change.peers, total)
                table.append(self._shares(net, np.stack([direct, everyone - direct, everyone], axis=-1)))
            return np.stack(table, axis=2)

        return self._table(
            *self._delta(effects), level, term=list(changes), effect=["direct", "indirect", "total"]
        )

    @in_float64
    def social_multiplier(self, *, level: float = 0.95) -> pd.DataFrame:
        """For each outcome, how much peers magnify a common rise in its index; 1 without peer effects.

        It is the response of the mean outcome in equilibrium, over the response with peers' behaviour fixed.
        """
        sample = self._sample(self.network)

        def responses(point: Parameters) -> np.ndarray:
            _, slope, response = self._respond(sample.game(point), np.zeros((len(sample.counted), 0)))
            return self._shares(self.network, np.stack([np.einsum("nmm->nm", response.total), slope], axis=1))

        estimate, loadings = self._delta(responses)
        (full, fixed), r = estimate, estimate.shape[1]
        jacobian = np.hstack([np.eye(r), -np.diag(full / fixed)]) / fixed[:, None]
        multiplier = pd.Series(full / fixed, index=pd.Index(self._system.outcomes, name="outcome"))
        table = inference_table(
            multiplier, delta_method(jacobian, loadings.T @ loadings), level, self.reference_df
        )
        return table.drop(columns=["z", "p_value"])

    def _solve(self, game: Game, net: Network) -> tuple[np.ndarray, np.ndarray]:
        """The expected outcomes on `net`, padded, and their slopes in the index."""
        raise NotImplementedError

    @cached_property
    def _system(self) -> System:
        return System(self.formulas, self.network, group_effects=self.group_effects is not None, by=self.by)

    @cached_property
    def _point(self) -> Parameters:
        return self._moved(np.zeros(len(self._system.names)), 0.0)

    def _moved(self, change: Float[np.ndarray, " s"], own_change: np.ndarray | float) -> Parameters:
        """The reduced form after a change in the coefficients, which the group effects follow, and in those."""
        system = self._system
        coef = self.coef.to_numpy()[: len(change)] + change
        effects = (
            np.zeros((0, len(system.outcomes)))
            if self.group_effects is None
            else self.group_effects.to_numpy()
        )
        reduced = self._structure.reduced(coef) if system.simultaneous else coef
        return system.parameters(reduced, effects + self._effect_slope @ change + own_change)

    @cached_property
    def _structure(self) -> Structure:
        return self._system.structure()

    @cached_property
    def _coef_root(self) -> Float[np.ndarray, "s s"]:
        """Independent errors of the coefficients, one standard error long, in columns."""
        size = len(self._system.names)
        return matrix_root(self.vcov.to_numpy()[:size, :size])

    def _delta(self, shares: Callable[[Parameters], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The sum of `shares` over its first axis, the groups, and loadings L with variance L'L when flattened.

        A group's share depends on no other group's effects, so one difference serves all groups at once.
        """
        centre, still = shares(self._point), np.zeros(len(self._coef_root))
        loadings = [
            (shares(self._moved(STEP * error, 0.0)) - centre).sum(axis=0)[None] for error in self._coef_root.T
        ]
        if self.group_effects is not None:
            errors = np.moveaxis(matrix_root(self._effect_vcov), -1, 0)
            loadings += [shares(self._moved(still, STEP * error)) - centre for error in errors]
        return centre.sum(axis=0), np.concatenate(loadings).reshape(-1, centre[0].size) / STEP

    def _table(
        self, estimate: np.ndarray, loadings: np.ndarray, level: float, **axes: list[str]
    ) -> pd.DataFrame:
        outcomes = self._system.outcomes
        index = pd.MultiIndex.from_product([outcomes, *axes.values()], names=["outcome", *axes])
        rows = pd.Series(estimate.ravel(), index=index if len(outcomes) > 1 else index.droplevel(0))
        return inference_table(rows, np.linalg.norm(loadings, axis=0), level, self.reference_df)

    def _shares(self, net: Network, values: np.ndarray) -> np.ndarray:
        """Each group's part of the mean over the nodes; one row if groups have no effects."""
        group, values = self._system.group(net), values[: net.n_nodes] / net.n_nodes
        return values.sum(axis=0)[None] if group is None else sum_by(group, values, len(self._system.groups))

    def _sample(self, net: Network) -> Sample:
        return self._system.sample(net, newton=self._newton)

    def _respond(self, game: Game, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray, Sensitivity]:
        values, slope = self._solve(game, self.network)
        return values, slope, jax.tree.map(solved, sensitivity(game, slope, probes))

    def _network_or_fitted(self, net: Network | None) -> Network:
        if net is not None:
            require_network(net, "The scenario")
        return self.network if net is None else net


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BinaryFit(PeerFit):
    """A game of binary activities. Its expected outcomes are probabilities, and their mean is the take-up.

    Attributes:
        coef: The structural coefficients, then the correlations of the reduced form's shocks.
        group_effects: Those of the reduced form; infinite where nobody or everybody acts.
        loglik: Of the reduced form, for one or two activities.
        reduced_form: The first step, if some equation holds an intention.
        overidentification: The test of the exclusion restrictions, if there are more than needed.
        contraction: The bound on the feedback among peers. Below one, the equilibrium is `unique`.
    """

    reduced_form: Fit | None
    overidentification: WaldTest | None
    contraction: float
    _beliefs: pd.DataFrame

    @property
    def unique(self) -> bool:
        """Whether the estimate meets the sufficient condition for a unique equilibrium."""
        return self.contraction < 1

    def _solve(self, game: Game, net: Network) -> tuple[np.ndarray, np.ndarray]:
        # Where there are several equilibria, this start picks the one that the data are in.
        start = pad(self._beliefs.reindex(net.nodes.index, fill_value=0.5).to_numpy(), len(game.base))
        probability, slope = probability_and_slope(game, start)
        return solved(probability), np.asarray(slope)
