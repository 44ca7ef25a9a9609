"""The score of the likelihood and its information, from runs of a chain. Written for NumPy and JAX alike.

The score is the statistics that were seen less those that the model draws. Unobserved links are drawn given the rest,
by a second chain (Handcock and Gile 2010).
"""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxnet.ergm.kernels.chain import Chain, Coef
from jaxnet.numerics.arrays import add_by, collect, dot, fori_loop, library
from jaxnet.numerics.sandwich import inverse, inverse_root

Records = Float[Any, "count groups k"]
_LARGEST_EFFECT = 5.0
_STRIDE = 0.15  # of the way to an effect's most likely value, in one update
_PRIOR_DEGREES, _PRIOR_SQUARES = (
    2,
    0.02,
)  # an inverse Wishart on the effects' variance: two nodes with effects of 0.1


class Scores(NamedTuple):
    """One run at fixed coefficients.

    Attributes:
        score: Of each record and group. Its mean is the likelihood's score.
        information: Of each group.
        gaps: The statistics drawn less those seen, over all groups.
        sampled: The statistics seen and drawn, if the records can be weighted to stand for other coefficients.
    """

    score: Records
    information: Float[Any, "groups k k"]
    gaps: Float[Any, "count k"]
    sampled: tuple[Records, Records] | None = None

    def after(self, step: Coef) -> tuple[Float[Any, "groups k"], Float[Any, "groups k k"]]:
        """The score and the information at coefficients a little way off (Geyer and Thompson 1992)."""
        if self.sampled is None:
            return self.score.mean(axis=0) - dot(self.information, step), self.information
        (seen, unsure), (drawn, spread) = (_tilted(each, step) for each in self.sampled)
        return seen - drawn, spread - unsure


def _tilted(statistics: Records, step: Coef) -> tuple[Float[Any, "groups k"], Float[Any, "groups k k"]]:
    xp, rows = library(statistics), (statistics - statistics[:1]).swapaxes(0, 1)
    index = dot(rows, step)[..., None]
    weight = xp.exp(index - index.max(axis=1, keepdims=True))
    weight /= weight.sum(axis=1, keepdims=True)
    mean = xp.sum(weight * rows, axis=1, keepdims=True)
    return statistics[0] + mean[:, 0], dot((rows - mean).mT, weight * (rows - mean))


def _covariance(first: Records, second: Records) -> Float[Any, "groups k k"]:
    first, second = ((each - each.mean(axis=0, keepdims=True)).swapaxes(0, 1) for each in (first, second))
    product = dot(first.mT, second) / first.shape[1]
    return (product + product.mT) / 2


class NoEffects(NamedTuple):
    """The model given the degrees, or with no sociability at all. Its state is a drawn network and the seen one."""

    chain: Chain

    def start(self, observed: Any, stream: Any) -> Any:
        """Both at the observed network."""
        return self.chain.fork(observed, 2 * stream), self.chain.fork(observed, 2 * stream + 1)

    def work(self, state: Any) -> Any:
        """The sweeps in one step."""
        return 1

    def drawn(self, state: Any) -> Any:
        """The network that the model has drawn."""
        return state[0]

    def fork(self, state: Any, stream: Any) -> Any:
        """See `Chain.fork`."""
        return tuple(self.chain.fork(each, stream) for each in state)

    def tuned(self, state: Any, coef: Coef, adapt: bool) -> Any:
        """See `Chain.tuned`."""
        return self.chain.tuned(state[0], coef, None, adapt), state[1]

    def gap(self, state: Any, coef: Coef, thin: Any) -> tuple[Any, Coef]:
        """The statistics drawn less those seen, after a few sweeps."""
        state, drawn, seen = self._run(state, coef, 1, thin)
        return state, (drawn - seen)[0].sum(axis=0)

    def scores(self, state: Any, coef: Coef, count: int, thin: Any) -> tuple[Any, Scores]:
        """A run of `count` records."""
        state, drawn, seen = self._run(state, coef, count, thin)
        information = _covariance(drawn, drawn) - _covariance(seen, seen)
        return state, Scores(seen - drawn, information, (drawn - seen).sum(axis=1), (seen, drawn))

    def _run(self, state: Any, coef: Coef, count: int, thin: Any) -> tuple[Any, Records, Records]:
        (first, drawn), second = self.chain.run(state[0], coef, None, count, thin), state[1]
        if self.chain.has_gaps:
            second, seen = self.chain.run(second, coef, None, count, (thin + 3) // 4, gaps=True)
            return (first, second), drawn, seen
        return (first, second), drawn, self.chain.statistics(second)[None]


class Latent(NamedTuple):
    """Two drawn networks and the seen one, with the node effects and their precision.

    `lag` sums the products of the two networks' gap in degrees with its last value and with itself. It sets `pace`,
    the sweeps between updates of the effects.
    """

    networks: tuple[Any, ...]
    effects: Float[Any, "sides n"]
    precision: Float[Any, "sides sides"]
    pace: Any
    apart: Float[Any, "sides n"]
    lag: Float[Any, " 2"]


class NormalEffects(NamedTuple):
    """Each node adds a normal effect to the index of its links, which the likelihood integrates out.

    The effects follow their posterior by Langevin steps, in which drawn degrees stand in for expected ones, with that
    noise taken off what a step adds. Their variance is drawn given them. The information is by Louis (1982): two
    networks that share the effects tell the variance given those from the variance through them.

    Attributes:
        typical, unseen: Given its effect A, a degree's variance is about typical + unseen e^A. The second part is
            from the unobserved pairs, where nothing holds the effect to a known degree.
        traits: Of nodes. Their scores have mean zero, and are netted out of the others', which spares most of the
            noise.
        group: Marks each node's group.
    """

    chain: Chain
    typical: Float[Any, "sides n"]
    unseen: Float[Any, "sides n"]
    traits: Float[Any, "sides n q"]
    group: Any

    def start(self, observed: Any, stream: Any) -> Latent:
        """All at the observed network, with effects from its degrees."""
        xp, networks = (
            library(self.typical),
            tuple(self.chain.fork(observed, 3 * stream + k) for k in range(3)),
        )
        logs = xp.log(self.typical + self.unseen)
        effects, one = 0.5 * (logs - logs.mean(axis=1, keepdims=True)), xp.ones((), logs.dtype)
        return Latent(
            networks, effects, 4 * one * xp.eye(len(logs)), xp.asarray(4), 0 * logs, 0 * one * xp.ones(2)
        )

    def work(self, state: Latent) -> Any:
        """See `NoEffects.work`."""
        return 2 * state.pace

    def drawn(self, state: Latent) -> Any:
        """See `NoEffects.drawn`."""
        return state.networks[0]

    def fork(self, state: Latent, stream: Any) -> Latent:
        """See `Chain.fork`."""
        return state._replace(networks=tuple(self.chain.fork(each, stream) for each in state.networks))

    def tuned(self, state: Latent, coef: Coef, adapt: bool) -> Latent:
        """Also lengthen the pace until the degrees have mostly forgotten the last update."""
        xp, (first, second, seen) = library(state.lag), state.networks
        networks = (*(self.chain.tuned(each, coef, state.effects, adapt) for each in (first, second)), seen)
        slow = (state.lag[0] > 0.4 * state.lag[1]) & (state.pace < 128)
        return state._replace(
            networks=networks, pace=xp.where(slow, (3 * state.pace + 1) // 2, state.pace), lag=0 * state.lag
        )

    def gap(self, state: Latent, coef: Coef, thin: Any) -> tuple[Latent, Coef]:
        """See `NoEffects.gap`."""
        state = fori_loop((thin + 1) // 2, lambda _, state: self._swept(self._updated(state), coef), state)
        first, second, seen = map(self.chain.statistics, state.networks)
        return state, ((first + second) / 2 - seen).sum(axis=0)

    def scores(self, state: Latent, coef: Coef, count: int, thin: Any) -> tuple[Latent, Scores]:
        """See `NoEffects.scores`. The information is a difference, and so takes every update, not only the records."""
        xp, k = library(coef), len(coef)

        def update(_: Any, carry: tuple) -> tuple:
            state, products, precision, total, _ = carry
            both = self._both_scores(state := self._swept(self._updated(state), coef))
            products = products + both[:, :, None] * both[:, None, :]
            return state, products, precision + state.precision, total + both, both

        def record(carry: tuple) -> tuple[tuple, tuple]:
            *carry, total, last = fori_loop(thin, update, (*carry, zero, zero))  # type: ignore[assignment]
            return tuple(carry), (total / thin, -last[:, :k].sum(axis=0))

        zero = 0 * self._both_scores(state)
        sums = (state, zero[:, :, None] * zero[:, None, :], 0 * state.precision)
        (state, products, precision), (means, gaps) = collect(count, record, sums)
        mean, width = means.mean(axis=0), zero.shape[1] // 2
        spread = products / (count * thin) - mean[:, :, None] * mean[:, None, :]
        own = (spread[:, :width, :width] + spread[:, width:, width:]) / 2
        shared = (spread[:, :width, width:] + spread[:, width:, :width]) / 2
        joint = (own + shared).sum(axis=0)
        slopes = dot(inverse(joint[k:, k:] * (1 + 1e-6 * xp.eye(width - k))), joint[k:, :k])
        netting, shifts = xp.concatenate([xp.eye(k), -slopes]), dot(self.traits, slopes)
        weighted = dot(shifts.transpose(1, 2, 0), precision / (count * thin))
        prior = add_by(dot(weighted, shifts.swapaxes(0, 1)), self.group, len(zero))
        information = dot(netting.T, dot(own - 2 * shared, netting)) + prior
        return state, Scores(dot(means[..., :width] + means[..., width:], netting) / 2, information, gaps)

    def _both_scores(self, state: Latent) -> Float[Any, "groups width"]:
        """Against one drawn network, the scores of the statistics and then of the traits; and against the other."""
        xp, chain = library(state.effects), self.chain
        *drawn, seen = map(chain.statistics, state.networks)
        *degrees, held = map(chain.degrees, state.networks)
        slopes = (held - dot(state.precision, state.effects))[None] - xp.stack(degrees)
        nulls = add_by(dot(slopes.transpose(2, 0, 1), self.traits.swapaxes(0, 1)), self.group, len(seen))
        return xp.concatenate([seen - drawn[0], nulls[:, 0], seen - drawn[1], nulls[:, 1]], axis=1)

    def _swept(self, state: Latent, coef: Coef) -> Latent:
        chain, (first, second, seen) = self.chain, state.networks
        first, second = (chain.run(each, coef, state.effects, 1, state.pace)[0] for each in (first, second))
        if chain.has_gaps:
            seen = chain.run(seen, coef, state.effects, 1, (state.pace + 3) // 4, gaps=True)[0]
        return state._replace(networks=(first, second, seen))

    def _updated(self, state: Latent) -> Latent:
        xp, (sides, n) = library(state.effects), state.effects.shape
        first, second, seen = map(self.chain.degrees, state.networks)
        network, noise = self.chain.normal(state.networks[0], (sides, 2 * n + _PRIOR_DEGREES + 1))
        effects, surplus, precision = state.effects, seen - (first + second) / 2, state.precision.diagonal()
        unseen = self.unseen * xp.exp(xp.minimum(effects, _LARGEST_EFFECT))
        variance = self.typical + unseen
        # All effects also grow or shrink together. Their variance would otherwise creep, where it is small.
        spread, prior = xp.sum(variance * effects**2, axis=1), _PRIOR_SQUARES * precision
        slope = xp.sum(effects * surplus, axis=1) + prior - _PRIOR_DEGREES
        slope -= (
            2 * (spread - 2 * prior) / (spread + 2 * prior + 1)
        )  # since this step's length varies with them
        growth = xp.exp(_langevin(slope, spread, 2 * prior + 1, noise[:, -1]))[:, None]
        slope = surplus - dot(state.precision, effects) - unseen / (variance + precision[:, None])  # likewise
        effects = growth * (effects + _langevin(slope, variance, precision[:, None], noise[:, :n]))
        squares = dot(effects, effects.T) + _PRIOR_SQUARES * xp.eye(sides)
        root, apart = dot(inverse_root(squares), noise[:, n:-1]), first - second
        lag = state.lag + xp.stack([xp.sum(apart * state.apart), xp.sum(apart**2)])
        return Latent((network, *state.networks[1:]), effects, dot(root, root.T), state.pace, apart, lag)


def _langevin(slope: Any, information: Any, prior: Any, noise: Any) -> Any:
    """A step that keeps a normal posterior as it is, when the slope already holds the noise of two drawn networks."""
    length = _STRIDE / (information + prior)
    return length * slope + noise * (length * (2 - _STRIDE) - length**2 * information / 2) ** 0.5


class NodeFacts(NamedTuple):
    """What random effects need of each node.

    Attributes:
        traits: The part of each covariate that belongs to it.
        unobserved: The share of its pairs that is unobserved.
    """

    traits: Float[Any, "sides n q"]
    unobserved: Float[Any, "sides n"]
    group: Any


def scorer(chain: Chain, observed: Any, nodes: NodeFacts | None) -> NoEffects | NormalEffects:
    """`NormalEffects` if there are facts about the `nodes`, to whose traits it adds a constant and the degree."""
    if nodes is None:
        return NoEffects(chain)
    degrees = chain.degrees(observed)
    xp, typical = library(degrees), 1 + degrees
    unseen = nodes.unobserved * degrees.mean() / (1 - nodes.unobserved.mean())
    each_side = xp.eye(len(degrees))[:, None, :] + 0 * typical[..., None]
    whole = typical + unseen
    more = [each_side * each[..., None] for each in (xp.log(whole), whole / whole.mean(), nodes.unobserved)]
    traits = xp.concatenate([nodes.traits, each_side, *more], axis=-1)
    return NormalEffects(chain, typical, unseen, traits * (whole / (whole + 3))[..., None], nodes.group)
