"""The covariates that an instrument comes from, and the terms that none identifies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxnet.errors import FormulaError, listing, suggestion
from jaxnet.games.checks import trait_labels, within_groups
from jaxnet.games.first_stage.observed import ObservedGame
from jaxnet.games.kernels.instruments import (
    Covariates,
    Exclusions,
    PlainModel,
    by_trait,
    instrument_parts,
    log_odds_slopes,
    part_slopes,
    residualise,
)
from jaxnet.games.specification import GameLayout
from jaxnet.links.rules import share_of_link
from jaxnet.numerics.arrays import ratio
from jaxnet.numerics.diagnosis import collinear_columns

_SLIGHT = 0.01  # of the variation that the largest part gives an instrument
_SPANNED = 1e-10  # of a part's own variation


@dataclass(frozen=True, eq=False)
class InstrumentSources:
    """Each covariate term's part in the instruments. Those that are not `chosen`, if any are, become controls."""

    observed: ObservedGame
    plain: PlainModel
    chosen: Sequence[str] | None

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The coefficients of each term that has no statistic in it, but for the intercept."""
        design, found = self.observed.layout.design, {}
        absorbed = len(design.coding.column_names) - len(design.names)
        for term, places in design.coding.term_indices.items():
            columns = [place - absorbed for place in places if place >= absorbed]
            if columns and design.feature[columns[0]] < 0 and design.names[columns[0]] != "Intercept":
                found[design.names[columns[0]] if len(columns) == 1 else str(term)] = columns
        return found

    @cached_property
    def covariates(self) -> Covariates:
        """The terms, as the kernels take them."""
        layout = self.observed.layout
        matrix, back = layout.design.matrix, layout.cells.mirror
        columns = np.array([np.isin(range(len(layout.names)), each) for each in self.terms.values()], bool)
        one_way = [not np.allclose(matrix[:, each], matrix[back][:, each]) for each in self.terms.values()]
        moves = np.array(one_way, bool)[:, None] | ~_returns_link(layout)[None]
        return Covariates(columns.reshape(-1, len(layout.names)), moves, trait_labels(layout))

    @cached_property
    def parts(self) -> Float[np.ndarray, "terms cells features"]:
        """See `instrument_parts`."""
        observed = self.observed
        if not self.terms:
            return np.zeros((0, *self.plain.expected.shape))
        arguments = observed.sample, observed.smoother, self.plain, self.covariates
        return observed.layout.run(instrument_parts, *arguments)

    @cached_property
    def named(self) -> Bool[np.ndarray, " terms"]:
        """Marks the terms that the estimate may rest on."""
        known = ["".join(name.split()) for name in self.terms]
        for name in self.chosen or ():
            if not isinstance(name, str) or "".join(name.split()) not in known:
                raise FormulaError(
                    f"instruments= names {name!r}, which is not a covariate term of the formula. "
                    f"{suggestion(name, self.terms)}"
                )
        return np.isin(
            known, known if self.chosen is None else ["".join(name.split()) for name in self.chosen]
        )

    @property
    def excluded(self) -> Bool[np.ndarray, " terms"]:
        """Marks those of them whose part is more than slight."""
        return self.named & (self.variation > 0).any(axis=1)

    @property
    def controlled(self) -> Bool[np.ndarray, " terms"]:
        """Marks those that may have a direct effect. A slight part is left alone: it would only add noise."""
        return ~self.named & (self.variation > 0).any(axis=1)

    @cached_property
    def exclusions(self) -> Exclusions | None:
        """None if the instruments are the whole expectations."""
        if self.chosen is None:
            return None
        return Exclusions(self.parts[self.excluded].sum(axis=0), self.parts[self.controlled])

    @cached_property
    def slopes(self) -> Float[np.ndarray, "terms cells network"]:
        """See `part_slopes`."""
        game = self.observed.layout.host_game
        if not self.terms:
            return np.zeros((0, len(game.pairs), game.is_network.sum()))
        return part_slopes(game, self.observed.counts, self.plain, self.parts)

    @cached_property
    def variation(self) -> Float[np.ndarray, "terms network"]:
        """The sum of squares that each part adds to each instrument beyond the covariates, or 0 if that is slight."""
        game, counts = self.observed.layout.host_game, self.observed.counts
        noise = counts.observed * self.plain.fitted.noise
        share = share_of_link(game.rule)
        flat = self.slopes.swapaxes(0, 1).reshape(len(noise), -1)
        left = residualise(
            game, noise, flat, log_odds_slopes(game, counts, self.plain, game.covariates * ~game.is_network)
        )
        squares, whole = noise @ left**2 * share, noise @ flat**2 * share
        squares = (squares * (squares > _SPANNED * whole)).reshape(len(self.terms), self.slopes.shape[2])
        return squares * (squares > _SLIGHT * squares.max(axis=0, initial=0))

    def shares(self, free: Bool[np.ndarray, " p"]) -> pd.Series:
        """The named terms that the `free` network terms' instruments come from, with their mean share of them."""
        own = (self.variation * self.named[:, None])[:, free[self.observed.layout.game.is_network]]
        shares = ratio(own, own.sum(axis=0, keepdims=True)).sum(axis=1)
        found = pd.Series(ratio(shares, shares.sum()), pd.Index(list(self.terms), name="term"), name="share")
        return found[found > 0].sort_values(ascending=False, kind="stable")

    @cached_property
    def unidentified(self) -> list[int]:
        """The network terms whose instruments add nothing to the other terms and the controls."""
        layout, game = self.observed.layout, self.observed.layout.host_game
        network, back = np.flatnonzero(game.is_network), layout.cells.mirror
        index, sigma = layout.trimmed(self.plain.utility), layout.trimmed(self.plain.sigma)
        if self.exclusions is None:
            # If a link is as likely both ways, its expected return is only the shape of F at the pair's own index.
            moved = ~_returns_link(layout) | (not np.allclose(sigma, sigma[back], rtol=1e-6, atol=0))
            beliefs = [by_trait(game, trait_labels(layout), self.plain.expected) * moved]
        else:
            beliefs = [self.exclusions.named, *self.exclusions.controls]
        with np.errstate(all="ignore"):
            design, *others = (layout.design.regressors(layout.trimmed(each)) for each in beliefs)
        design = np.nan_to_num(
            np.hstack([design, *(each[:, network] for each in others)]), posinf=0, neginf=0
        )
        if not layout.net.directed and np.allclose(index, index[back]):
            design = design + design[back]  # all that a link shows, if its two sides are alike
        design = within_groups(layout, design)
        gram = design.T @ (layout.trimmed(self.observed.counts.observed)[:, None] * design)
        kept: list[int] = []
        for column in [*np.setdiff1d(range(len(gram)), network), *network]:
            if not collinear_columns(gram[np.ix_([*kept, column], [*kept, column])]):
                kept.append(column)
        return [int(column) for column in network if column not in kept]

    def no_instrument(self) -> str:
        """The terms that no instrument identifies, and what would."""
        layout = self.observed.layout
        terms = listing([layout.names[column] for column in self.unidentified])
        if self.chosen is not None:
            return (
                f"No instrument identifies {terms}: those in instruments= add nothing to the other terms, once the "
                "rest may have effects of their own. Name more, or leave it out."
            )
        reverse = _returns_link(layout)[[layout.game.feature_of[column] for column in self.unidentified]]
        remedies = {
            "a covariate that makes i's link to j likelier than j's to i, such as alter(x)": any(reverse),
            "a covariate, also in types=, that makes some types better connected than others and does not enter as "
            "alter(x), such as same(x) with categories of unequal size": not all(reverse),
        }
        return (
            f"No instrument identifies {terms}: without network effects, its expected value adds nothing to the "
            f"other terms. It would take {', and '.join(text for text, needed in remedies.items() if needed)}."
        )


def _returns_link(layout: GameLayout) -> Bool[np.ndarray, " features"]:
    """Marks the features that depend only on the link from alter to ego."""
    game = layout.game
    return np.array(
        [all(game.statistics[k].end == "reverse" for k in each.inputs) for each in game.features], bool
    )
