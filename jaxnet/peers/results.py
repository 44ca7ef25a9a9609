"""What a fitted model of peer effects says about outcomes in equilibrium."""

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    IdentificationError,
    check_choice,
    check_count,
    warn,
)
from jaxnet.formula.coefficients import Coefficients, coefficient_changes, coefficient_vector
from jaxnet.inference.tables import inference_table
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.numerics.grouped import sum_by
from jaxnet.peers.after.attributes import attribute_changes
from jaxnet.peers.after.goodness import OutcomeGoodness, goodness_of_fit
from jaxnet.peers.after.scenario import MeanOutcomes
from jaxnet.peers.kernels.game import Game
from jaxnet.peers.kernels.sample import Parameters, Sample
from jaxnet.peers.kernels.sensitivity import Derivatives, colour_probes, sensitivity
from jaxnet.peers.kernels.structure import Structure
from jaxnet.peers.matrices import matrix_root, solved
from jaxnet.peers.simulation import require_columns
from jaxnet.peers.specification import System
from jaxnet.peers.survey.weights import feedback_bound
from jaxnet.results.plan import ModelFit
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import pad
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator

# The delta method's differences are this share of a standard error.
STEP = 1e-3
# A direct effect's error falls with the root of nodes times probes.
_NODES_TIMES_PROBES = 2**18


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PeerFit(ModelFit):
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

    def simulate(self, *, seed: Seed) -> Network:
        """The fitted network with its outcomes drawn afresh in equilibrium. Those that were missing stay so.

        Binary actions get normal shocks with the fitted correlations, and a linear outcome gets resampled residuals.
        """
        return self._simulator(self.coef)(seed)

    @in_float64
    def goodness_of_fit(
        self, *, draws: int = 200, seed: Seed, level: float = 0.95, progress: bool | None = None
    ) -> OutcomeGoodness:
        """Compare the outcomes with `draws` from the fit: their level, and how they go with peers, degree and group.

        If peers are more alike than in the draws, they share something that the model lacks.
        """
        return goodness_of_fit(
            self._system, self._observed, self._sampler(self.coef), draws, seed, level, progress
        )

    @in_float64
    def counterfactual(
        self,
        network: Network | None = None,
        *,
        coef: Coefficients | None = None,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> MeanOutcomes:
        """The mean outcome as fitted (`baseline`) and in a `scenario`, and the `effect`, each in equilibrium.

        With several outcomes, the rows are indexed by outcome first. `difference` compares two such tables.

        Args:
            network: Other attributes, as from `fit.network.assign(...)`, or other links.
            coef: Other values of some coefficients, such as `{"peers(y)": 0}`. They carry no error.
            level: The intervals' coverage.
            progress: Show a bar always, never, or by default after two seconds.
        """
        if network is None and coef is None:
            raise FormulaError("The scenario changes nothing. Give network=, coef= or both.")
        net, fixed = self._network_or_fitted(network), self._fixed(coef)
        before, after = self._sample(self.network), self._sample(net)
        if fixed:
            bound = self._bound(after.game(self._moved(np.zeros(len(self._coef_root)), 0.0, fixed)), net)
            if bound >= 1:
                warn(
                    f"With these coefficients the feedback among peers reaches {bound:.2f}. Unless it is below 1, the "
                    "equilibrium may be neither unique nor stable.",
                    "unstable-scenario",
                )
            after = replace(after, newton=after.newton or 0.9 < bound < 1)

        def means(change: np.ndarray, own_change: np.ndarray | float) -> np.ndarray:
            old = self._mean(before, self._moved(change, own_change), self.network)
            new = self._mean(after, self._moved(change, own_change, fixed), net)
            return np.stack([old, new, new - old], axis=-1)

        estimate, jacobian = self._delta(means, progress)
        rows = self._labelled(estimate, quantity=["baseline", "scenario", "effect"])
        result = MeanOutcomes(self._inferred(rows, jacobian, level))
        result._source = self._inferred, pd.DataFrame(jacobian, rows.index)
        return result

    @in_float64
    def marginal_effects(
        self,
        attributes: str | Sequence[str] | None = None,
        *,
        by: str = "term",
        level: float = 0.95,
        probes: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Average effects in equilibrium, indexed by attribute and effect (and first by outcome, if several).

        `direct` is the mean of ∂y_i/∂x_i, with what comes back through peers; `indirect` is the mean of
        Σ_{j≠i} ∂y_i/∂x_j; `total` is their sum. An attribute acts through every term that holds it, in every
        equation.

        Args:
            attributes: Node columns; by default all those in the formulas.
            by: With `"term"`, a category or an attribute of 0 and 1 gets the derivative in its indicator. With
                `"variable"`, a category or an attribute with two values moves from its first level: for all
                nodes at once in `total`, and for one at a time in `direct`, whose echo is taken to first order.
            level: The intervals' coverage.
            probes: The direct effect is exact if this reaches the size of the largest connected component. The
                default is exact up to 512 nodes, and beyond that errs by about 0.1% of the indirect effect.
            progress: Show a bar always, never, or by default after two seconds.
        """
        system, net, n = self._system, self.network, self.network.n_nodes
        check_choice("by", by, ("term", "variable"))
        if probes is not None:
            check_count("probes", probes)
        changes = attribute_changes(system, attributes, discrete=by == "variable")
        sample = self._sample(net)
        rows, r = len(sample.counted), len(system.outcomes)
        most = min(probes or max(_NODES_TIMES_PROBES // rows, 1), rows)
        require_memory(64.0 * rows * r**2 * (most + 1), "Marginal effects", "Give fewer probes.")
        signs = pad(colour_probes(system.mean, most), rows)
        columns, equation = np.asarray(sample.columns)[:n], np.asarray(sample.equation)

        def effects(moved: np.ndarray, own_moved: np.ndarray | float) -> np.ndarray:
            game = sample.game(point := self._moved(moved, own_moved))
            values, _, response = self._respond(game, signs)
            factors = np.column_stack([system.mean @ values[:n], np.ones(n)])[:, system.peers_of]
            factors *= np.asarray(point.coef)
            total, own, peers = (np.asarray(part)[:n] for part in response)

            def index(change: np.ndarray) -> np.ndarray:
                return (change * factors) @ equation

            def mean_of(response: np.ndarray, impulse: np.ndarray) -> np.ndarray:
                return self._shares(net, np.einsum("nl,nlm->nm", impulse, response))

            table = []
            for change in changes.values():
                if change.ends is None:
                    impulse, everyone = index(change.own), mean_of(total, index(change.own + change.peers))
                else:
                    impulse = self._impulse(game, values, index(change.ends[0] - columns), index(change.own))
                    low, high = (
                        self._mean(replace(sample, columns=jax.device_put(pad(end, rows))), point, net)
                        for end in change.ends[1:]
                    )
                    everyone = high - low
                direct = mean_of(own, impulse) + mean_of(peers, index(change.peers))
                table.append(np.stack([direct, everyone - direct, everyone], axis=-1))
            return np.stack(table, axis=2)

        estimate, jacobian = self._delta(effects, progress)
        rows = self._labelled(estimate, term=list(changes), effect=["direct", "indirect", "total"])
        return self._inferred(rows, jacobian, level)

    @in_float64
    def social_multiplier(self, *, level: float = 0.95, progress: bool | None = None) -> pd.DataFrame:
        """For each outcome, how much peers magnify a common rise in its index; 1 without peer effects.

        It is the response of the mean outcome in equilibrium, over the response with peers' behaviour fixed.
        """
        sample = self._sample(self.network)

        def responses(change: np.ndarray, own_change: np.ndarray | float) -> np.ndarray:
            game = sample.game(self._moved(change, own_change))
            _, slope, response = self._respond(game, np.zeros((len(sample.counted), 0)))
            return self._shares(self.network, np.stack([np.einsum("nmm->nm", response.total), slope], axis=1))

        (full, fixed), jacobian = self._delta(responses, progress)
        quotient = np.hstack([np.eye(len(full)), -np.diag(full / fixed)]) / fixed[:, None]
        multiplier = pd.Series(full / fixed, index=pd.Index(self._system.outcomes, name="outcome"))
        return self._inferred(multiplier, quotient @ jacobian, level).drop(columns=["z", "p_value"])

    def _solve(self, game: Game, net: Network) -> tuple[np.ndarray, np.ndarray]:
        """The expected outcomes on `net`, padded, and their slopes in the index."""
        raise NotImplementedError

    def _impulse(self, game: Game, values: np.ndarray, start: np.ndarray, rise: np.ndarray) -> np.ndarray:
        """The change of index that, at the fitted slope, moves each outcome as a `rise` from index + `start` does."""
        raise NotImplementedError

    def _bound(self, game: Game, net: Network) -> float:
        """The feedback among peers. Below one, the equilibrium is unique."""
        raise NotImplementedError

    def _sampler(self, coef: pd.Series) -> Callable[[np.random.Generator], Float[np.ndarray, "n r"]]:
        """A function that draws every node's outcomes at these coefficients."""
        raise NotImplementedError

    def _studentiser(self) -> Callable[[System], Float[np.ndarray, " p"]] | None:
        """From a system that reads other attributes to the estimates over their errors, if that spares a whole fit."""
        raise NotImplementedError

    @property
    def _observed(self) -> Float[np.ndarray, "n r"]:
        """The outcomes, with NaN where they are missing."""
        raise NotImplementedError

    @in_float64
    def _simulator(self, coef: pd.Series) -> Callable[[Seed], Network]:
        require_columns(self._system)
        draw, unanswered = in_float64(self._sampler(coef)), np.isnan(self._observed)

        def survey(seed: Seed) -> Network:
            drawn = np.where(unanswered, np.nan, draw(as_generator(seed)))
            return self.network.assign(**dict(zip(self._system.outcomes, drawn.T, strict=True)))

        return survey

    @in_float64
    def _redrawn(
        self, column: str, donors: Int[np.ndarray, "draws n"], progress: bool | None
    ) -> Float[np.ndarray, "draws p"]:
        """Only the regressors change, so the links, the outcomes and the errors' units are read once."""
        system, net, found = self._system, self.network, np.full((len(donors), len(self.coef)), np.nan)
        read = {
            name: each for name, each in system.attributes(net).items() if net.node_column(name) == column
        }
        others = [
            self.by,
            self._options["cluster"],
            net.group,
            *(name for each in system.formulas for name in each.outcome_columns),
        ]
        if column in others or not read or (studentised := self._studentiser()) is None:
            return super()._redrawn(column, donors, progress)
        for row, each in zip(
            found, progress_bar(len(donors), progress, iterable=donors, desc="Redrawing"), strict=True
        ):
            with contextlib.suppress(ConvergenceError, DataError, IdentificationError):
                row[:] = studentised(
                    system.reading({name: old.iloc[each].set_axis(old.index) for name, old in read.items()})
                )
        return found

    def _game_at(self, coef: pd.Series) -> Game:
        """On the fitted network, with the group effects as they were fitted."""
        values = coef.to_numpy()[: len(self._system.names)]
        return self._sample(self.network).game(self._moved(0 * values, 0.0, dict(enumerate(values))))

    def _mean(self, sample: Sample, point: Parameters, net: Network) -> np.ndarray:
        return self._shares(net, self._solve(sample.game(point), net)[0])

    def _fixed(self, coef: Coefficients | None) -> dict[int, float]:
        """A scenario's coefficients by position. Correlations move no mean, and are passed over."""
        system, names = self._system, list(self.coef.index)
        values = np.asarray(
            coefficient_vector(dict(self.coef) | (given := coefficient_changes(coef, names)), names)
        )
        fixed = {k: float(values[k]) for k, name in enumerate(system.names) if name in given}
        for k, value in fixed.items():
            if system.role(system.structural[k]).own >= 0 and value != self.coef.iloc[k]:
                raise FormulaError(
                    f"{names[k]!r} is the effect of an intention. Another value would also change the scale of the "
                    "shocks, in which all coefficients are measured. Change other coefficients."
                )
        return fixed

    @cached_property
    def _system(self) -> System:
        return System(self.formulas, self.network, group_effects=self.group_effects is not None, by=self.by)

    @cached_property
    def _point(self) -> Parameters:
        return self._moved(np.zeros(len(self._system.names)), 0.0)

    def _moved(
        self,
        change: Float[np.ndarray, " s"],
        own_change: np.ndarray | float,
        fixed: Mapping[int, float] | None = None,
    ) -> Parameters:
        """The reduced form after a change in the coefficients, which the group effects follow, and in those.

        The `fixed` coefficients then take their values, and the group effects stay.
        """
        system = self._system
        coef = self.coef.to_numpy()[: len(change)] + change
        if fixed:
            coef[list(fixed)] = list(fixed.values())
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

    def _delta(
        self, shares: Callable[[np.ndarray, np.ndarray | float], np.ndarray], progress: bool | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum of `shares` over its first axis, the groups, and its Jacobian when flattened, for `_inferred`.

        `shares` takes the changes of `_moved`. A group's share depends on no other group's effects, so one
        difference serves all groups at once.
        """
        still = np.zeros(len(self._coef_root))
        moves: list[tuple[np.ndarray, np.ndarray | float]] = [(still, 0.0)]
        moves += [(STEP * error, 0.0) for error in self._coef_root.T]
        if self.group_effects is not None:
            moves += [(still, STEP * error) for error in np.moveaxis(matrix_root(self._effect_vcov), -1, 0)]
        centre, *moved = (shares(*move) for move in progress_bar(len(moves), progress, iterable=moves))
        changes = (np.array(moved) - centre).reshape(len(moved), len(centre), -1) / STEP
        se, along = np.linalg.norm(self._coef_root, axis=1), changes[: len(still)].sum(axis=1).T
        jacobian = along @ np.linalg.pinv(self._coef_root / se[:, None], rcond=1e-6) / se
        return centre.sum(axis=0), np.hstack([jacobian, changes[len(still) :].reshape(-1, len(along)).T])

    def _inferred(
        self, estimate: pd.Series, jacobian: Float[np.ndarray, "m k"], level: float
    ) -> pd.DataFrame:
        """`_derived`, for a Jacobian in the structural coefficients and then in the group effects' own errors."""
        slopes, own = np.split(jacobian, [len(self._system.names)], axis=1)
        slopes = pad(slopes, len(slopes), len(self.coef))
        se = np.hypot(self._derived(estimate, slopes, level)["se"], np.linalg.norm(own, axis=1))
        se = se if self._stays_stable(level) else np.full(len(se), np.inf)
        return inference_table(estimate, se, level, self._df_of(slopes, self.vcov.to_numpy()))

    def _stays_stable(self, level: float) -> bool:
        """False if an inverted interval reaches the edge of stability, where every effect is unbounded."""
        system = self._system
        for term, test in self._tests.items():
            column = system.columns(self.network, system.mean)[:, system.names.index(term)]
            if np.abs(test.interval(level)).max() * feedback_bound(system.mean, column) >= 1:
                return False
        return True

    def _labelled(self, estimate: np.ndarray, **axes: list[str]) -> pd.Series:
        outcomes = self._system.outcomes
        index = pd.MultiIndex.from_product([outcomes, *axes.values()], names=["outcome", *axes])
        return pd.Series(estimate.ravel(), index=index if len(outcomes) > 1 else index.droplevel(0))

    def _shares(self, net: Network, values: np.ndarray) -> np.ndarray:
        """Each group's part of the mean over the nodes; one row if groups have no effects."""
        group, values = self._system.group(net), values[: net.n_nodes] / net.n_nodes
        return values.sum(axis=0)[None] if group is None else sum_by(group, values, len(self._system.groups))

    def _sample(self, net: Network) -> Sample:
        return self._system.sample(net, newton=self._newton)

    def _respond(self, game: Game, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray, Derivatives]:
        values, slope = self._solve(game, self.network)
        return values, slope, jax.tree.map(solved, sensitivity(game, slope, probes))

    def _recovered_plan(self) -> Mapping[str, Any]:
        clustered = re.match("clustered by '(.*)' ", str(self.details["Standard errors"]))
        options = {"group_effects": self.group_effects is not None, "by": self.by, "missing": "keep"}
        return options | {"cluster": clustered[1] if clustered else False}

    def _network_or_fitted(self, net: Network | None) -> Network:
        if net is not None:
            require_network(net, "The scenario")
        return self.network if net is None else net
