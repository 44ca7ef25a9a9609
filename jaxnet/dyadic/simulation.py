"""Networks drawn from a fitted dyadic model."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxnet.dyadic.after.fitted import FittedNodeEffects, FittedPairs
from jaxnet.dyadic.kernels.redraw import DRIFT, GibbsReplicate
from jaxnet.dyadic.variance.bootstrap import can_redraw, chains
from jaxnet.errors import FormulaError, warn
from jaxnet.links.draws import draw_network
from jaxnet.network import Network
from jaxnet.network.pairs import Positions, find_keys, pair_keys
from jaxnet.numerics.distributions import DISTRIBUTIONS
from jaxnet.runtime.compiling import compiled
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import as_key

Draw = Callable[[np.random.Generator], Network]
_MOST_KEPT = 2**24  # pairs whose probabilities are kept from draw to draw


def sampler(fitted: FittedPairs) -> Draw:
    """A function that draws a network from the fit. Pairs that were unobserved stay so."""
    specification, net = fitted.specification, fitted.specification.net
    if specification.listed is not None and (specification.amounts or specification.listed.panel is not None):
        raise FormulaError(
            "A model of amounts or of periods gives only each pair's mean, and not its spread or how it depends on "
            "its past, so nothing can be drawn from it. Use predict() or counterfactual()."
        )
    if specification.statistics:
        return _by_chain(fitted)
    if (cells := specification.cells()) is None:
        return _by_pair(fitted)
    trials, design = specification.on_cells(cells)
    probability = (trials > 0) * DISTRIBUTIONS[fitted.link].response(
        specification.index(design, fitted.coef)
    ).mean
    _within_bounds(probability)

    def draw(rng: np.random.Generator) -> Network:
        links = draw_network(rng, net, cells, probability, net.directed).links
        missing = pair_keys(net.unobserved_links.source, net.unobserved_links.target)
        links = links.where(find_keys(missing, pair_keys(links.source, links.target)) < 0)
        return _with_gaps(net, links.source, links.target)

    return draw


def _by_pair(fitted: FittedPairs) -> Draw:
    pairs, fine = fitted.specification.pairs, True

    def tiles() -> Iterator[tuple[Positions, Positions, np.ndarray]]:
        nonlocal fine
        with progress_bar(pairs.n_tiles, None, desc="Link probabilities", unit=" tiles") as bar:
            for ego, alter in pairs.observed():
                probability = fitted.probability(ego, alter)
                fine = fine and _within_bounds(probability)
                yield ego, alter, probability
                bar.update()

    kept = list(tiles()) if pairs.net.n_pairs <= _MOST_KEPT else None

    def draw(rng: np.random.Generator) -> Network:
        ends = []
        for ego, alter, probability in kept or tiles():
            linked = rng.random(len(ego)) < probability
            ends.append((ego[linked], alter[linked]))
        return _with_gaps(pairs.net, *np.hstack(ends))

    return draw


def _by_chain(fitted: FittedPairs) -> Draw:
    specification, net, effects = (
        fitted.specification,
        fitted.specification.net,
        not fitted.specification.intercept,
    )
    if not can_redraw(specification, fitted.link):
        raise FormulaError(
            f"With {specification.statistic_names} networks are drawn link by link, which needs a probit or logit "
            "whose statistics are common_friends() or two_paths(). Fit such a model, or one with no statistic."
        )
    parameters = np.asarray(fitted.parameters) if isinstance(fitted, FittedNodeEffects) else fitted.coef
    (blocks, replicate), warned = chains(specification, fitted.link, effects, parameters), False

    def draw(rng: np.random.Generator) -> Network:
        nonlocal warned
        links = jax.device_get(
            compiled(GibbsReplicate.simulate, quick=False)(replicate, as_key(rng.integers(2**63)))
        )
        block, ego, alter = np.nonzero(links if net.directed else np.triu(links))
        ratios = np.array([len(ego) / net.n_links, (net.n_pairs - len(ego)) / (net.n_pairs - net.n_links)])
        if not warned and np.any((ratios >= DRIFT) | (ratios <= 1 / DRIFT)):
            warned = True
            warn(
                f"The fitted model is degenerate: a Gibbs chain left the observed network for one with "
                f"{ratios[0]:.2g} times its links. Try a taste that levels off, as with tanh().",
                "degenerate",
            )
        return net.with_links(blocks.node[block, ego], blocks.node[block, alter])

    return draw


def _with_gaps(net: Network, source: Positions, target: Positions) -> Network:
    """These links, and the unobserved pairs of `net`."""
    missing = net.unobserved_links
    value = np.append(np.ones(len(source)), missing.value)
    return net.with_links(np.append(source, missing.source), np.append(target, missing.target), value)


def _within_bounds(probability: np.ndarray) -> bool:
    """Whether these are probabilities, with a warning if not."""
    if outside := bool(probability.min() < 0 or probability.max() > 1):
        warn(
            'The linear model predicts values outside [0, 1], which are drawn as 0 or 1. Try link="probit".',
            "outside-bounds",
        )
    return not outside
