"""What a change does to a one-wave model's networks, at once and after others have answered."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jaxnet.ergm.host.solving import chain_for
from jaxnet.ergm.simulation import Population
from jaxnet.errors import Caution, warn
from jaxnet.inference.tables import inference_table
from jaxnet.links.scenarios import Counterfactual
from jaxnet.network.pairs import Positions
from jaxnet.results.fit import Fit
from jaxnet.runtime.random import Seed, as_generator

_RUNS = 20  # whose spread gives the Monte Carlo error
_LINKS_IN_ALL = 1e6


def link_index(
    model: Population, changes: np.ndarray, ego: Positions, alter: Positions, effects: np.ndarray | None
) -> np.ndarray:
    """The log odds of each link given the rest of the network, from what it adds to the statistics."""
    own = 0 if effects is None else effects[0, ego] + effects[-1, alter]
    return changes @ model.coef + model.spec.offset[model.spec.cells.look_up(ego, alter)] + own


def counterfactual(
    fit: Fit,
    before: Population,
    after: Population,
    known: Bool[np.ndarray, " k"],
    homophily: Sequence[str],
    level: float,
    seed: Seed,
    progress: bool | None,
    notes: list[str],
) -> Counterfactual:
    """See `ErgmFit.counterfactual`. `known` marks the coefficients that the scenario sets."""
    net, rng = before.spec.net, as_generator(seed)
    each = int(np.clip(_LINKS_IN_ALL / net.n_links / _RUNS, 10, 60))
    first, own_slope, first_statistics = _sums(before, after, known, homophily, each, rng, progress)
    last, _, last_statistics = _sums(after, None, known, homophily, each, rng, progress)
    sums = np.concatenate([first, last], axis=2)  # by run, draw, network and count
    # A mean's derivative in a coefficient is its covariance with that coefficient's statistic.
    slopes = np.concatenate([_slopes(first, first_statistics), _slopes(last, last_statistics) * ~known])
    slopes[1] += own_slope
    errors = np.moveaxis(sums.mean(axis=1) - sums.mean(axis=(0, 1)), 0, -1) / np.sqrt(_RUNS * (_RUNS - 1))
    if (
        before.effects is not None
    ):  # the effects and the intercept move with the slopes, and keep the observed links
        by_links = slopes[..., :1] / slopes[0, 0, 0]
        errors = np.concatenate([errors, by_links * slopes[0, 0, 0] ** 0.5], axis=-1)
        slopes = slopes - by_links * slopes[0, 0]
        notes.append(
            Caution(
                "Each node keeps its sociability, which is drawn given its observed links.", "effects-kept"
            )
        )
    places = [before.spec.columns.index(name) for name in fit.coef.index]
    jacobian = np.concatenate([slopes[..., places] * np.isfinite(fit.se.to_numpy()), errors], axis=-1)

    means, shares = sums.mean(axis=(0, 1)), slice(1, 1 + len(homophily))
    jacobian[:, shares] = (
        jacobian[:, shares] - (means[:, shares] / means[:, :1])[..., None] * jacobian[:, :1]
    ) / means[:, :1, None]
    cautions = []
    if (
        not 2 / 3
        < means[0, 0]
        / (observed := net.n_links * before.spec.possible.sum() / (2 - net.directed) / net.n_observed)
        < 3 / 2
    ):
        cautions.append("the baseline is far from the data")
        notes.append(
            warn(
                f"The baseline has {means[0, 0]:,.0f} links, and the data suggest {observed:,.0f}. The model is "
                "near degeneracy.",
                "baseline-far",
            )
        )
    means[:, shares] /= means[:, :1]
    rows = [0, *range(means.shape[1])]
    scale = np.append(
        (2 - net.directed) / np.array([before.spec.possible.sum(), net.n_nodes]), np.ones(len(rows) - 2)
    )
    names = [
        "density",
        "mean degree",
        *(f"homophily in {name}" for name in homophily),
        *np.array(before.spec.columns)[before.spec.structural].tolist(),
    ]
    levels, jacobian = means[:, rows] * scale, jacobian[:, rows] * scale[:, None]
    return Counterfactual.of(
        fit,
        "a one-wave model",
        names,
        levels,
        jacobian,
        level,
        notes,
        infer=partial(_infer, fit),
        cautions=cautions,
    )


def _sums(
    model: Population,
    other: Population | None,
    known: np.ndarray,
    homophily: Sequence[str],
    each: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> tuple[Float[np.ndarray, "runs draws networks counts"], np.ndarray, Float[np.ndarray, "runs draws k"]]:
    """For each draw: its links, those within each category, and its network terms; and then its statistics.

    With `other`, also the same counts if each pair alone answered the other's odds, and their own mean derivative. A
    sum over all pairs of a chance is, on average, a sum over the links of that chance over the model's, so it costs
    no n².
    """
    spec, sums, statistics, own_slope = model.spec, [], [], 0.0
    codes = [pd.factorize(spec.net.attribute(name))[0] for name in homophily]
    with chain_for(spec, progress, 20 * (spec.net.n_links + len(spec.gaps[0])) + 1000) as chain:
        for state, effects in model.states(chain, rng, _RUNS, each):
            ego, alter = chain.links(state)
            plain = np.column_stack([np.ones(len(ego)), *(code[ego] == code[alter] for code in codes)])
            statistics.append(chain.statistics(state).sum(axis=0))
            counts = np.append(plain.sum(axis=0), statistics[-1][spec.structural])
            if other is None:
                sums.append([counts])
                continue
            old = chain.changes(state, ego, alter)
            new = np.column_stack(
                [other.spec.covariates[other.spec.cells.look_up(ego, alter)], old[:, spec.structural]]
            )
            was, now = (
                special.expit(link_index(*pair, ego, alter, effects)) for pair in ((model, old), (other, new))
            )
            adds = np.column_stack([plain, old[:, spec.structural]])
            sums.append([counts, counts + (now / was - 1) @ adds])
            own_slope += (adds.T * now / was) @ ((1 - now)[:, None] * new * ~known - (1 - was)[:, None] * old)
    shaped = (np.reshape(found, (_RUNS, each, *np.shape(found)[1:])) for found in (sums, statistics))
    return next(shaped), np.asarray(own_slope) / len(sums), next(shaped)


def _slopes(sums: np.ndarray, statistics: np.ndarray) -> Float[np.ndarray, "networks counts k"]:
    runs, draws = statistics.shape[:2]
    return np.einsum("rdnc,rdk->nck", sums, statistics - statistics.mean(axis=1, keepdims=True)) / (
        runs * (draws - 1)
    )


def _infer(fit: Fit, estimate: pd.Series, jacobian: np.ndarray, level: float) -> pd.DataFrame:
    """The columns beyond the coefficients' are independent errors of variance one, such as the simulation's."""
    p = len(fit.coef)
    se = np.hypot(
        fit._derived(estimate, jacobian[:, :p], level)["se"], np.linalg.norm(jacobian[:, p:], axis=1)
    )
    return inference_table(estimate, se, level, fit.reference_df)
