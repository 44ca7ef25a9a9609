"""The variance of a sum Σ w_ij (G_ij - p_ij) when people differ in sociability. It has three layers.

*Links* are independent draws. *Nodes* add whatever correlation there is among links that share one. *Types* add a
shift in the index of all their members, which everyone knows. Its variance comes from how far the types' degrees
are from the model's, less what the first two layers explain. Several groups also get a shift for each group, and
one for each type across groups. All of it runs on NumPy's arrays or on JAX's.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import Coef, Game
from jaxnet.games.kernels.groups import by_group
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.kernels.variance import LinkExpansion, Matrix, Slopes, link_sum, through_beliefs
from jaxnet.links.rules import LinkCounts, PerCell, share_of_link
from jaxnet.numerics.arrays import add_by, dot, library, ratio, sparse_dot
from jaxnet.numerics.sandwich import inverse

# Arrays over `types` follow `game.counts.ravel()`. A node has two sides if links are directed: out and in.
BySide = Float[Array, "sides cells *k"]
ByType = Float[Array, "types sides *k"]
Labels = Int[Array, " types"]


class GameDependence(eqx.Module):
    """What the layers need beyond the cells' counts.

    Attributes:
        row, column, entry: A sparse matrix R with R'R = Σ_i a_i a_i', where a_i counts node i's links in each cell,
            on one side and then the other.
        totals: Σ_i a_i.
        degree_squares: The sum of squares of the nodes' degrees about their type's mean, on each side.
        mutual: The pairs in each cell that are linked both ways, if links are directed.
        stage: The first-stage type of each type.
        parts: The sets of types that share a shift: the finest first, then any that are made of those.
        clusters: If given, the cluster of each type. Clusters then take the place of all the layers.
    """

    row: Int[Array, " entries"]
    column: Int[Array, " entries"]
    entry: Float[Array, " entries"]
    totals: BySide
    degree_squares: Float[Array, " sides"]
    mutual: PerCell
    stage: Labels
    parts: Int[Array, "partitions types"]
    clusters: Labels | None = None


class LinkSums(NamedTuple):
    """The sums whose variance is wanted, one for each column of `weights`.

    Attributes:
        fitted: The model at which p is evaluated.
        basis: Directions in the log odds that are taken out of the residuals. If they hold the instruments, a
            false hypothesis does not pass for sociability.
        feedback: The coefficients with which the first stage's error enters p, or None if beliefs are known.
            Unless `direct`, there is a row for each sum.
        direct: False for the variance of the first stage's part alone.
    """

    weights: Slopes
    fitted: LinkExpansion
    basis: Slopes
    feedback: Float[Array, "*k p"] | None
    direct: bool = True


class Layers(NamedTuple):
    """A variance in parts, and the sociability behind it, as standard deviations of the index.

    Attributes:
        links, nodes: The variance if links are independent, and if those that share a node need not be.
        types: What shifts of types add.
        df: The degrees of freedom of each total variance, by Satterthwaite's rule.
        misfit, misfit_df: A chi-squared statistic for the types' degrees being those of the model.
    """

    links: Matrix
    nodes: Matrix
    types: Matrix
    df: Float[Array, " k"]
    node_sd: Float[Array, " sides"]
    type_sd: Float[Array, "partitions sides"]
    misfit: Float[Array, ""]
    misfit_df: Float[Array, ""]

    def variances(self) -> Float[Array, " k"]:
        """Of each sum. The nodes' estimate can be negative, so it counts only where it exceeds the links'."""
        return (
            library(self.links).maximum(self.links.diagonal(), self.nodes.diagonal()) + self.types.diagonal()
        )

    def total(self) -> Matrix:
        """The layers as one matrix. The nodes' estimate is raised to the links' in any direction where it is lower."""
        xp = library(self.links)
        size = xp.where(self.links.diagonal() > 0, self.links.diagonal(), 1)  # a term that is held has none
        units = xp.sqrt(xp.outer(size, size))
        values, vectors = xp.linalg.eigh(self.links / units)
        root = xp.sqrt(xp.maximum(values, xp.finfo(values.dtype).eps))[None]
        ratios, turn = xp.linalg.eigh(dot(dot((vectors / root).T, self.nodes / units), vectors / root))
        directions = dot(vectors * root, turn)
        return dot(directions * xp.maximum(ratios, 1)[None], directions.T) * units + self.types


def root_sums(
    game: Game,
    counts: LinkCounts,
    fitted: LinkExpansion,
    moments: Slopes,
    slope: Slopes,
    feedback: Coef | None,
) -> LinkSums:
    """The sums that are the error of the root of Σ moments (G - p), where `slope` is the gradient of the log odds."""
    jacobian = link_sum(game, counts.observed * fitted.noise, moments, slope)
    return LinkSums(dot(moments, inverse(jacobian).T), fitted, slope, feedback)


def layers(
    game: Game, sample: Sample, smoother: Smoother, dependence: GameDependence | None, sums: LinkSums
) -> Layers:
    """The variance of the sums. Without `dependence` it has the links' layer alone."""
    counts, fitted, xp, k = sample.counts, sums.fitted, library(sums.weights), sums.weights.shape[1]
    noise, residual = counts.observed * fitted.noise, counts.links - counts.observed * fitted.probability

    def total_derivative(weights: Slopes) -> Slopes:
        if not game.features or sums.feedback is None:
            return weights
        feedback = xp.broadcast_to(sums.feedback, (weights.shape[1], sums.feedback.shape[-1]))
        moved = through_beliefs(
            game, smoother, sample, fitted.probability, weights.T * fitted.density[None], feedback
        )
        return sums.direct * weights - moved.T

    if dependence is None:
        psi = total_derivative(sums.weights)
        links, nothing = link_sum(game, noise, psi, psi), xp.zeros((), noise.dtype)
        return Layers(
            links, links, 0 * links, xp.full(k, np.inf), nothing[None], nothing[None, None], nothing, nothing
        )

    absorbing = inverse(link_sum(game, noise, sums.basis, sums.basis))
    spare = residual - noise * dot(
        sums.basis, dot(absorbing, share_of_link(game.rule) * dot(residual, sums.basis))
    )
    own = _by_type(
        game, xp.column_stack([spare, noise, counts.observed * fitted.density, noise[:, None] * sums.basis])
    )
    taken = (
        _taken_by_groups(game, dependence.parts[0], noise, fitted) if game.absorbs_groups else 0 * own[..., 0]
    )
    degrees = [_Degrees.of(game, part, counts, fitted, own, absorbing, taken) for part in dependence.parts]

    if sums.direct:
        # The first stage follows the noise in a type's degree, and so hides some of it. A probe measures how much.
        probes = xp.hstack([_probe(game, *each) for each in zip(dependence.parts, degrees, strict=True)])
        both = total_derivative(xp.hstack([sums.weights, probes]))
        weights, psi = sums.weights, both[:, :k]
        kept = ratio(dot(noise, both[:, k:] ** 2), dot(noise, probes**2))
    else:
        weights = psi = total_derivative(sums.weights)
        kept = xp.ones(len(degrees), noise.dtype)

    node_variance, of_nodes = _node_variance(game, dependence, own)
    loadings, shifts = _by_type(game, (counts.observed * fitted.density)[:, None] * weights), []
    below = 0 * of_nodes
    for part, sets, share in zip(dependence.parts, degrees, kept.reshape(len(degrees), -1), strict=True):
        inside = (
            share[None] * (sets.noise + _add(of_nodes, part) * sets.spread) + _add(below, part) * sets.spread
        )
        shifts.append(_Shift.of(sets, inside, _add(loadings, part)))
        # The finest sets' shifts are noise to the coarser ones. Each type takes its part of its set's.
        below = shifts[0].variance[None] * own[..., 2] * degrees[0].own[dependence.parts[0]]
    found = Layers(
        link_sum(game, noise, psi, psi),
        _shared_nodes(game, dependence, counts, fitted, spare, psi, weights),
        sum(shift.added for shift in shifts),  # type: ignore[arg-type]
        xp.zeros(k, noise.dtype),
        xp.sqrt(node_variance),
        xp.sqrt(xp.stack([shift.variance for shift in shifts])),
        shifts[0].misfit,
        degrees[0].free.sum(),
    )
    if dependence.clusters is None:
        doubt = ratio(sum(shift.doubt for shift in shifts), found.variances() ** 2)
        return found._replace(df=1 / xp.maximum(doubt, 1e-9))
    # Cells never span groups, so a cluster's own sum already holds its first stage's error.
    by_type = _by_type(game, weights * (residual if sums.direct else spare)[:, None])[:, 0]
    totals, present = _add(by_type, dependence.clusters), _add(game.counts.ravel(), dependence.clusters) > 0
    size = present.sum()
    centred = (
        share_of_link(game.rule) * (totals - totals.sum(axis=0, keepdims=True) / size) * present[:, None]
    )
    clustered = dot(centred.T, centred) * size / (size - 1)
    return found._replace(nodes=clustered, types=0 * clustered, df=xp.full(k, size - 1.0))


class _Degrees(NamedTuple):
    """The total degree of each set of types, on each side.

    Attributes:
        residual: Its distance from the model.
        noise: Its variance, if links were independent.
        own: Its derivative in the index of the set's members, by way of their own side of each link.
        reach: That derivative in all: two members of an undirected set both move their link.
        free: The share of its variance that fitting the coefficients leaves.
    """

    residual: ByType
    noise: ByType
    own: ByType
    reach: ByType
    free: ByType

    @classmethod
    def of(
        cls,
        game: Game,
        part: Labels,
        counts: LinkCounts,
        fitted: LinkExpansion,
        own: ByType,
        absorbing: Matrix,
        taken: ByType,
    ) -> "_Degrees":
        xp, sums, home = library(own), _add(own, part), part[_ego_type(game)]
        noise, reach = sums[..., 1], sums[..., 2]
        if game.rule != "directed":
            inside = (counts.observed * (home == home[game.mirror]))[:, None] * xp.column_stack(
                [fitted.noise, fitted.density]
            )
            again = add_by(inside, home, len(part))
            noise, reach = noise + again[:, :1], reach + again[:, 1:]
        absorbed = ratio(
            (dot(sums[..., 3:], absorbing) * sums[..., 3:]).sum(axis=-1) + _add(taken, part), noise
        )
        return cls(
            sums[..., 0],
            noise,
            sums[..., 2],
            reach,
            xp.where((noise > 0) & (absorbed < 0.99), 1 - absorbed, 0),
        )

    @property
    def spread(self) -> ByType:
        """What a variance in the members' own sides is multiplied by."""
        return ratio(self.reach, self.own) ** 2


class _Shift(NamedTuple):
    """For one partition: the variance of a shift, what it adds, the square of that over its d.f., and the test."""

    variance: Float[Array, " sides"]
    added: Matrix
    doubt: Float[Array, " k"]
    misfit: Float[Array, ""]

    @classmethod
    def of(cls, sets: _Degrees, inside: ByType, loadings: ByType) -> "_Shift":
        """`inside` is the variance that the sets' degrees have without a shift."""
        xp = library(inside)
        # In units of the index, each set's squared residual has the mean free x (known + the shift's variance).
        residual, known = ratio(sets.residual, sets.reach) * (sets.free > 0), ratio(inside, sets.reach**2)
        variance = 0 * known[0]
        for _ in range(3):
            weight = ratio(1.0, known + variance[None]) ** 2
            variance = xp.maximum(
                ratio((weight * (residual**2 - sets.free * known)).sum(0), (weight * sets.free).sum(0)), 0
            )
        # The two sides' shifts are as correlated as their residuals.
        scores = residual * xp.sqrt(ratio(1.0, known + variance[None]))
        gram = dot(scores.T, scores)
        sd, flat = xp.sqrt(ratio(variance, gram.diagonal())), (-1, loadings.shape[-1])
        added = dot(loadings.reshape(flat).T, dot((gram * xp.outer(sd, sd))[None], loadings).reshape(flat))
        each_side = variance[:, None] * (loadings**2).sum(axis=0)
        doubt = (each_side**2 / xp.maximum(sets.free.sum(axis=0), 1)[:, None]).sum(axis=0)
        return cls(variance, added, doubt, ratio(residual**2, known).sum())


def _taken_by_groups(game: Game, finest: Labels, noise: PerCell, fitted: LinkExpansion) -> ByType:
    """Each type's part of the variance that its group's intercept takes from its set's degree."""
    level = fitted.level(game)
    moved = _by_type(game, (noise * level)[:, None])[..., 0]
    information = share_of_link(game.rule) * by_group(game, noise * level**2)
    return ratio(moved * _add(moved, finest)[finest], information.repeat(game.counts.shape[1])[:, None])


def _probe(game: Game, part: Labels, degrees: _Degrees) -> Float[Array, "cells sides"]:
    """Weights that add up the sets' degrees in the pattern of their residuals."""
    by_cell = ratio(degrees.residual, degrees.noise)[part[_ego_type(game)]]
    if game.rule == "directed":
        return library(by_cell).column_stack([by_cell[:, 0], by_cell[game.mirror, 1]])
    return by_cell + by_cell[game.mirror]


def _node_variance(
    game: Game, dependence: GameDependence, own: ByType
) -> tuple[Float[Array, " sides"], ByType]:
    """The variance of a node's own shift, from degrees within types; and what it adds to each type's degree."""
    xp, nodes, part = library(own), game.counts.ravel(), dependence.parts[0]
    degree, noise, density = own[..., 0], own[..., 1], own[..., 2]
    between = _between(degree, nodes) - _between(_add(degree, part), _add(nodes, part))
    squares = dependence.degree_squares + between.diagonal()
    free, reach = 1 - ratio(1.0, _add(nodes, part))[part, None], ratio(density**2, nodes[:, None])
    variance = xp.maximum(ratio(squares - (free * noise).sum(0), (free * reach).sum(0)), 0)
    return variance, variance[None] * reach


def _shared_nodes(
    game: Game,
    dependence: GameDependence,
    counts: LinkCounts,
    fitted: LinkExpansion,
    residual: PerCell,
    psi: Slopes,
    weights: Slopes,
) -> Matrix:
    """Σ s s' over all two pairs that share a node, with s = ψ (G - p) (Fafchamps and Gubert 2007)."""
    nodes, p, stage = game.counts.ravel(), fitted.probability, dependence.stage
    moved, direct = (_by_type(game, each * residual[:, None]).sum(axis=1) for each in (psi, weights))
    total = _within_types(game, dependence, _sides(game, psi)) + _between(moved, nodes)
    # A first-stage type's mean residual already holds the first stage's error, which ψ would count again.
    total += _between(_add(direct, stage), _add(nodes, stage)) - _between(
        _add(moved, stage), _add(nodes, stage)
    )
    total -= link_sum(game, counts.links * (1 - 2 * p) + counts.observed * p**2, psi, psi)
    if game.rule == "directed":
        back = game.mirror
        both = library(psi).sqrt(counts.observed * counts.observed[back])
        cross = dependence.mutual - counts.links * p[back] - counts.links[back] * p + both * p * p[back]
        total -= link_sum(game, cross, psi, psi[back])
    return total


def _within_types(game: Game, dependence: GameDependence, values: BySide) -> Matrix:
    """The sum of squares, about their type's mean, of the nodes' sums of `values` over their links."""
    sums = sparse_dot(
        dependence.row, dependence.column, dependence.entry, values.reshape(-1, values.shape[-1])
    )
    totals = add_by((dependence.totals[..., None] * values).sum(axis=0), _ego_type(game), game.counts.size)
    return dot(sums.T, sums) - _between(totals, game.counts.ravel())


def _between(totals: Float[Array, "types k"], nodes: Float[Array, " types"]) -> Matrix:
    """The sum of squares over nodes that each have an equal share of their type's total."""
    return dot(totals.T, ratio(totals, nodes[:, None]))


def _ego_type(game: Game) -> Int[Array, " cells"]:
    return game.slot // game.counts.shape[1]


def _sides(game: Game, values: Float[Array, "cells k"]) -> BySide:
    return library(values).stack([values, values[game.mirror]]) if game.rule == "directed" else values[None]


def _by_type(game: Game, values: Float[Array, "cells k"]) -> ByType:
    return add_by(_sides(game, values).swapaxes(0, 1), _ego_type(game), game.counts.size)


def _add(values: Float[Array, "types *rest"], labels: Labels) -> Float[Array, "types *rest"]:
    return add_by(values, labels, len(labels))
