"""From formulas and a network to named coefficients and the kernels' arrays."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.formula.matrix import model_column
from jaxnet.formula.node_expression import Columns
from jaxnet.formula.node_formula import NodeDesign, Role, parse_node_formulas
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.peers.kernels.likelihood import activity_pairs
from jaxnet.peers.kernels.means import padded_length
from jaxnet.peers.kernels.sample import Parameters, Sample
from jaxnet.peers.kernels.structure import Structure
from jaxnet.peers.survey.gaps import check_gaps, sampled_notes
from jaxnet.peers.survey.weights import weights_of
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, pad


class Regressor(NamedTuple):
    """Column number `column` of formula number `formula`, in one community and in one equation."""

    equation: int
    formula: int
    column: int
    community: int


class System:
    """Equations for one or several outcomes, with their categories fixed by the network that they were read on.

    `structural` lists the coefficients as written. `reduced` lists those of the reduced form, where each
    equation has its own regressors and those of every equation whose intention reaches it. A fit gives its
    options `missing` and `cluster`, so that all gaps in the data are reported together.
    """

    def __init__(
        self,
        formulas: str | Sequence[str],
        net: Network,
        *,
        group_effects: bool,
        by: str | None,
        missing: str | None = None,
        cluster: object = None,
    ):
        self.texts = tuple(formulas) if isinstance(formulas, list | tuple) else (formulas,)
        if not self.texts:
            raise FormulaError("There is no formula. Give one for each outcome.")
        require_network(net)
        if group_effects and net.group is None:
            raise FormulaError("group_effects=True needs groups. Read the network with group=.")
        self.formulas = parse_node_formulas(self.texts, net)
        if missing is not None:
            check_gaps(self.formulas, net, missing, [by, cluster])
        self.net, self.by, self.mean = net, by, weights_of(net).matrix
        self.outcomes = [formula.outcome.expr for formula in self.formulas]
        self.groups = net.group_labels if group_effects else net.group_labels[:0]
        self.communities = pd.Index([0]) if by is None else pd.factorize(net.attribute(by), sort=True)[1]
        attributes = self.attributes(net)
        self.designs = [formula.design(attributes, attributes, net, self.mean) for formula in self.formulas]
        absorbed = self._absorbed_intercepts()
        self.structural = [
            Regressor(m, m, k, c)
            for m, design in enumerate(self.designs)
            for k, name in enumerate(design.names)
            for c in range(len(self.communities))
            if not (name == "Intercept" and c in absorbed)
        ]
        self._reduced = self._reduce()
        self.reduced = list(self._reduced.values())
        if empty := [name for m, name in enumerate(self.outcomes) if m not in self.equations]:
            raise FormulaError(f"The equation of {listing(empty)} has no regressor of its own. Add one.")
        self.names = [self.name(regressor) for regressor in self.structural]
        self.correlation_names = [
            f"corr({self.outcomes[a]}, {self.outcomes[b]})" for a, b in activity_pairs(len(self.outcomes))
        ]

    def role(self, regressor: Regressor) -> Role:
        """How the regressor involves the outcomes."""
        return self.designs[regressor.formula].roles[regressor.column]

    def name(self, regressor: Regressor) -> str:
        """Its text, after its outcome if there are several, and before its community."""
        outcome = f"{self.outcomes[regressor.equation]}." if len(self.outcomes) > 1 else ""
        community = "" if self.by is None else f"[{self.by}={self.communities[regressor.community]}]"
        return outcome + self.designs[regressor.formula].names[regressor.column] + community

    @cached_property
    def equations(self) -> Int[np.ndarray, " p"]:
        """The equation of each regressor of the reduced form."""
        return np.array([regressor.equation for regressor in self.reduced], dtype=int)

    @cached_property
    def peers_of(self) -> Int[np.ndarray, " p"]:
        """The outcome whose peers' mean multiplies each, or -1."""
        return np.array([self.role(regressor).peers_of for regressor in self.reduced], dtype=int)

    def intercepts(self, regressors: Sequence[Regressor], others: int = 0) -> Bool[np.ndarray, " p"]:
        """Marks the intercepts, and the `others` that follow: neither alone is cause to allow for groups."""
        names = [self.designs[each.formula].names[each.column] for each in regressors]
        return np.array([name == "Intercept" for name in names] + [True] * others)

    @property
    def simultaneous(self) -> bool:
        """Whether an intention stands on the right of some formula."""
        return any(role.own >= 0 for design in self.designs for role in design.roles)

    def structure(self, correlations: int = 0) -> Structure:
        """The link between both lists of coefficients, each followed by this many correlations."""
        position = {key: k for k, key in enumerate(self._reduced)}
        selection = np.zeros((len(self.reduced) + correlations, len(self.structural) + correlations))
        selection[len(self.reduced) :, len(self.structural) :] = np.eye(correlations)
        links = []
        for number, regressor in enumerate(self.structural):
            if (other := self.role(regressor).own) < 0:
                selection[position[self._key(regressor)], number] = 1
                continue
            for source, theirs in enumerate(self.reduced):
                if (theirs.equation, theirs.community) == (other, regressor.community):
                    links.append(
                        (position[self._key(theirs._replace(equation=regressor.equation))], source, number)
                    )
        return Structure(*jax.device_put((selection, *np.array(links, dtype=np.int32).reshape(-1, 3).T)))

    def attributes(self, net: Network) -> dict[str, pd.Series]:
        """The node columns that the right-hand sides read."""
        names = dict.fromkeys(name for formula in self.formulas for name in formula.attributes)
        return {name: model_column(net.attribute(name)) for name in names}

    def columns(
        self, net: Network, mean: sparse.csr_array, own: Columns | None = None, peers: Columns | None = None
    ) -> Float[np.ndarray, "n p"]:
        """The reduced form's columns. `own` and `peers` replace attributes, outside and inside peers()."""
        designs = (
            self._designs(net, mean, own, peers) if net is not self.net or own or peers else self.designs
        )
        require_memory(
            16.0 * net.n_nodes * len(self.reduced), "The regressors", "Use fewer terms or communities."
        )
        columns = np.stack([designs[each.formula].matrix[:, each.column] for each in self.reduced]).T
        if not (finite := np.isfinite(columns)).all():
            column = np.argmin(finite.all(axis=0))
            raise DataError(
                f"The term {self.name(self.reduced[column])!r} is not finite for nodes "
                f"{listing(net.nodes.index[~finite[:, column]])}. Change the term or the data, as with log(1 + x) "
                "for log(x); peers() is 0 for a node without links."
            )
        if self.by is None:
            return columns
        return columns * (self.community(net)[:, None] == [each.community for each in self.reduced])

    def reading(self, changes: Columns) -> "System":
        """The same equations on the same links, with other values of some attributes."""
        other = copy.copy(self)
        other.designs = self._designs(self.net, self.mean, changes, changes)
        return other

    def community(self, net: Network) -> Int[np.ndarray, " n"]:
        """Each node's community."""
        return np.zeros(net.n_nodes, int) if self.by is None else _codes(net, self.by, self.communities)

    def group(self, net: Network) -> Int[np.ndarray, " n"] | None:
        """Each node's group, if groups have effects."""
        if self.groups.empty:
            return None
        if net.group is None or net.group != self.net.group:
            raise DataError(f"The model has effects of {self.net.group!r}. Give a network with that group=.")
        return net.group_codes if net is self.net else _codes(net, net.group, self.groups)

    def sample(self, net: Network, *, newton: bool = False, with_effects: bool = True) -> Sample:
        """The kernels' view of a network, padded. Pad an array of effects to `padded_groups` rows."""
        weights = weights_of(net)
        n, marks, group = (
            padded_length(net.n_nodes),
            np.arange(len(self.outcomes)),
            self.group(net) if with_effects else None,
        )
        arrays = (
            pad(self.columns(net, weights.matrix), n),
            (self.equations[:, None] == marks).astype(float),
            (self.peers_of[:, None] == marks).astype(float),
            pad(np.ones(net.n_nodes), n),
            None if group is None else pad(group.astype(np.int32), n),
        )
        columns, equation, peers_of, counted, group = jax.device_put(arrays)
        return Sample(weights.means(), columns, equation, peers_of, counted, group, newton)

    @property
    def padded_groups(self) -> int:
        """The number of rows that the kernels' effects have."""
        return 0 if self.groups.empty else bucket(len(self.groups))

    def details(self, outcomes: Float[np.ndarray, "n r"]) -> dict[str, str | int | float]:
        """For a summary, given the outcomes with NaN where they are missing."""
        details, known = self.net.sizes, ~np.isnan(outcomes)
        if len(self.outcomes) == 1:
            details["Outcome mean"] = float(outcomes[known].mean())
        if not self.groups.empty:
            details["Absorbed effects"] = str(self.net.group)
            details["Group effects"] = f"{len(self.groups):,} groups of {self.net.group!r}"
        if not known.all():
            counts = zip(self.outcomes, (~known).sum(axis=0), strict=True)
            details["Kept as peers"] = ", ".join(
                f"{count:,} without {name}" for name, count in counts if count
            )
        return details

    @property
    def notes(self) -> list[str]:
        """The network's own. Reading them warns if it is what is left of a sample, so a fit reads them once."""
        return [*self.net.notes, *sampled_notes(self.net)]

    def parameters(self, coef: Float[ArrayLike, " p"], effects: Float[np.ndarray, "groups r"]) -> Parameters:
        """The kernels' view of the reduced form, as far as the equilibrium depends on it."""
        return Parameters(*jax.device_put((coef, np.zeros(0), pad(effects, self.padded_groups))))

    def effect_table(self, effects: Float[np.ndarray, "groups r"]) -> pd.DataFrame | None:
        """Group effects with their labels, if the model has them."""
        if self.groups.empty:
            return None
        return pd.DataFrame(effects, index=self.groups.rename(self.net.group), columns=self.outcomes)

    def _designs(
        self, net: Network, mean: sparse.csr_array, own: Columns | None, peers: Columns | None
    ) -> list[NodeDesign]:
        data = self.attributes(net)
        return [
            formula.design({**data, **(own or {})}, {**data, **(peers or {})}, net, mean, like)
            for formula, like in zip(self.formulas, self.designs, strict=True)
        ]

    def _key(self, regressor: Regressor) -> tuple[int, str, int]:
        """What makes two regressors the same, whichever formula they come from and however it is spaced."""
        text = self.designs[regressor.formula].coding["~"].column_names[regressor.column]
        return regressor.equation, text, regressor.community

    def _reduce(self) -> dict[tuple[int, str, int], Regressor]:
        reduced: dict[tuple[int, str, int], Regressor] = {}
        for m in range(len(self.designs)):
            reached = [m]
            for formula in reached:  # grows as intentions are followed
                reached += [
                    role.own for role in self.designs[formula].roles if role.own not in (-1, *reached)
                ]
                for regressor in self.structural:
                    if regressor.formula == formula and self.role(regressor).own < 0:
                        reduced.setdefault(self._key(moved := regressor._replace(equation=m)), moved)
        return reduced

    def _absorbed_intercepts(self) -> list[int]:
        """Among communities that share groups, the first one's intercept gives way to the group effects."""
        if (group := self.group(self.net)) is None:
            return []
        shared = sparse.csr_array((np.ones(len(group)), (group, self.community(self.net))))
        return np.unique(connected_components(shared.T @ shared)[1], return_index=True)[1].tolist()


def _codes(net: Network, column: str, known: pd.Index) -> Int[np.ndarray, " n"]:
    values = net.attribute(column)
    codes = known.get_indexer(values)
    if (codes < 0).any():
        raise DataError(
            f"{column!r} has the values {listing(values[codes < 0].unique())}, for which the model has no "
            "coefficients. Recode them, or leave those nodes out."
        )
    return codes
