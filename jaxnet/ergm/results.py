"""The result of fitting a one-wave model, and what can be asked of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import special

from jaxnet.ergm.after.scenario import counterfactual, link_index
from jaxnet.ergm.after.sensitivity import Sensitivity, sensitivity
from jaxnet.ergm.host.solving import chain_for
from jaxnet.ergm.simulation import Population
from jaxnet.ergm.specification import INTERCEPT, Sociability, Specification
from jaxnet.errors import FormulaError, check_choice, listing, warn
from jaxnet.formula.coefficients import Coefficients, coefficient_changes, coefficient_vector
from jaxnet.inference.tables import chosen_terms
from jaxnet.links.goodness import GoodnessOfFit, goodness_of_fit
from jaxnet.links.prediction import predict_pairs
from jaxnet.links.scenarios import Counterfactual, scenario_network, unchanged_note
from jaxnet.network import Network
from jaxnet.network.gaps import mark_unobserved
from jaxnet.network.io.tables import Table
from jaxnet.network.measures import degrees, open_four_cycles
from jaxnet.network.pairs import Positions, pair_keys
from jaxnet.results.plan import ModelFit
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ErgmFit(ModelFit):
    """A fitted one-wave model. `sociability` and `max_degree` are those that were used.

    Attributes:
        removed: The terms of the formula that conditioning on the degrees left out.
        observed: The statistic of each term, over the observed links.
        monte_carlo_error: Of each estimate, as a share of its standard error.
        effects: With random sociability, each node's mean effect given the data.
    """

    formula: str
    network: Network
    sociability: Sociability
    max_degree: int | None
    removed: tuple[str, ...]
    observed: pd.Series
    monte_carlo_error: pd.Series
    effects: pd.DataFrame | None = None
    statistics: Mapping[str, Callable[..., Array]] = field(default_factory=dict)
    _memory: float  # the sweeps that make one independent network

    _call: ClassVar[str] = "jaxnet.ergm:fit"

    @in_float64
    def predict(self, pairs: Table | None = None) -> np.ndarray:
        """The probability of each link given the rest of the observed network, at each node's expected sociability.

        It is an n x n matrix in the order of `network.nodes`, with zeros on the diagonal and across groups.
        Given a table of `pairs` with columns `source` and `target`, it is one value for each row.
        """
        model, net = self._population, self.network
        effects, full = (
            None if model.effects is None else model.effects.mean(axis=0),
            degrees(net) >= (self.max_degree or np.inf),
        )
        with chain_for(model.spec, False) as chain:
            state = chain.start(net.present_links, as_generator(0))

            def probability(ego: Positions, alter: Positions) -> np.ndarray:
                no_room = (full[ego] | (full[alter] & (not net.directed))) & (
                    net.sparse_adjacency()[ego, alter] == 0
                )
                return (
                    special.expit(link_index(model, chain.changes(state, ego, alter), ego, alter, effects))
                    * ~no_room
                )

            return predict_pairs(net, pairs, probability, 100 + 16 * len(model.coef))

    @in_float64
    def marginal_effects(self, on: str = "link", *, by: str = "term", level: float = 0.95) -> pd.DataFrame:
        """What one more unit of each term does to the probability of a link, averaged over pairs.

        The rest of the network stays as it is; `counterfactual` lets it answer. Each row is its coefficient's, times
        the mean of p (1 - p), which the density pins down and which is taken as known.
        """
        check_choice("on", on, ["link"])
        check_choice("by", by, ["term"])
        net, links = self.network, self.network.present_links
        slope = np.sum(1 - self.predict(net.pair_ids(links.source, links.target))) / net.n_observed
        table = self.tidy(level).drop(INTERCEPT, errors="ignore")
        return table.assign(**{name: slope * table[name] for name in ("estimate", "se", "lower", "upper")})

    @in_float64
    def simulate(self, *, seed: Seed, progress: bool | None = None) -> Network:
        """A network on the same nodes, drawn from the fit. With fixed sociability it has the observed degrees."""
        return self._as_fitted(self.coef).network(as_generator(seed), progress)

    @in_float64
    def goodness_of_fit(self, draws: int = 100, *, seed: Seed = 0, level: float = 0.95) -> GoodnessOfFit:
        """The observed network against networks drawn from the fit.

        Four-cycles without a chord are among the measures. Unequal sociability and hidden likeness make them, and
        closure does not, so too few in the draws is a sign of those.
        """
        networks = self._as_fitted(self.coef).networks(as_generator(seed), draws, False)
        more = {"four-cycles without a chord": open_four_cycles}
        return goodness_of_fit(
            self.network,
            lambda _: next(networks),
            self._spec.formula.matched_columns,
            draws,
            seed,
            level,
            more,
        )

    @in_float64
    def counterfactual(
        self,
        network: Network | None = None,
        coef: Coefficients | None = None,
        *,
        homophily: Sequence[str] | None = None,
        level: float = 0.95,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> Counterfactual:
        """Compare the networks that the model draws after a change with those that it draws now.

        The `direct` part is each pair's own answer while all other links stay, and the `feedback` is the rest.
        Degrees are free to change. Intervals hold the error of the coefficients and that of the simulation.

        Args:
            network: The same nodes with other attributes or pair covariates, as from `net.assign(...)`.
            coef: New values for some coefficients. They are taken as known; the others keep their variance.
            homophily: Node columns for which to report the share of links within a category. By default those inside
                `same()` in the formula.
        """
        changes, before, notes = coefficient_changes(coef, list(self.coef.index)), self._population, []
        values = np.asarray(coefficient_vector({**self.coef, **changes}, list(self.coef.index)))
        spec = before.spec if network is None else before.spec.under(scenario_network(self.network, network))
        if network is not None:
            same = all(
                np.array_equal(getattr(spec, name), getattr(before.spec, name)) for name in ("raw", "offset")
            )
            if same and np.array_equal(spec.cells.types.flat, before.spec.cells.types.flat) and not spec.own:
                notes.append(unchanged_note([*spec.formula.node_columns, *spec.formula.pair_columns]))
            if removed := [name for name in self.removed if name != INTERCEPT]:
                text = (
                    f"The fit has no coefficient for {listing(removed)}, so what the change does through those is "
                    "left out."
                )
                notes.append(warn(text, "removed-by-conditioning"))
        after = before._replace(
            spec=spec, coef=before.coef + self._spec.by_column(values - self.coef.to_numpy())
        )
        columns = spec.formula.homophily_columns(homophily)
        return counterfactual(
            self, before, after, np.isin(spec.columns, list(changes)), columns, level, seed, progress, notes
        )

    @in_float64
    def sensitivity(
        self, term: str | None = None, *, level: float = 0.95, seed: Seed = 0, progress: bool | None = None
    ) -> Sensitivity:
        """How the estimate of a network term, by default the first of closure, fares under hidden homophily.

        Nodes get random places in a square, and λ times -log(0.05 + their distance), standardised, joins the index. The
        model is fitted again at each strength λ, and without each covariate.
        """
        spec = self._spec
        terms = [
            name for name in (*spec.closure_terms, *spec.names) if spec.structural[spec.columns.index(name)]
        ]
        if not (terms := [name for name in terms if name not in self.unidentified]):
            raise FormulaError(
                "This fit has no network term whose sensitivity could be shown. Add one, such as gwesp(0.5)."
            )
        return sensitivity(
            self, spec, chosen_terms(term or terms[0], terms)[0], level, as_generator(seed), progress
        )

    def _simulator(self, coef: pd.Series) -> Callable[[int], Network]:
        model = in_float64(self._as_fitted)(coef)
        gaps = pair_keys(self.network.unobserved_links.source, self.network.unobserved_links.target)
        return in_float64(lambda seed: mark_unobserved(model.network(as_generator(seed), False), gaps))

    def _as_fitted(self, coef: pd.Series) -> Population:
        """The model that was estimated, at these coefficients."""
        by_column = self._spec.by_column(coef.to_numpy())
        if self.sociability == "random":
            return self._population._replace(coef=by_column)
        return Population(self._spec, by_column, None, self._memory)

    @cached_property
    def _population(self) -> Population:
        """The model with degrees that are free to change."""
        if self.sociability == "none":
            return self._as_fitted(self.coef)
        return Population.with_effects(
            self._spec, self._spec.by_column(self.coef.to_numpy()), as_generator(0), None
        )

    @cached_property
    def _spec(self) -> Specification:
        return Specification.of(
            self.formula, self.network, self.sociability, self.max_degree, self.statistics
        )
