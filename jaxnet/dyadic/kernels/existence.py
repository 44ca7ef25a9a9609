"""The pairs that node effects cannot predict perfectly, on which the effects have finite estimates."""

import jax
from jaxtyping import Array, Int

from jaxnet.dyadic.kernels.effects import Mask, Matrix
from jaxnet.numerics.arrays import library, while_loop

Labels = Int[Array, "2 *blocks n"]


@jax.jit
def informative_pairs(links: Matrix, observed: Mask) -> Mask:
    """Drop, repeatedly, the pairs of nodes with no links or with all, and any others that degrees decide.

    Draw an arrow from sender i to receiver j where there is a link, and from j to i where there is none.
    Along a cycle of arrows, links and gaps can trade places with every degree unchanged. A pair on no cycle
    is fixed by the degrees, and infinite effects fit it exactly. So this keeps the pairs inside strongly
    connected components, whose nodes share the least label that reaches them and the least that they reach.
    """

    def prune(state: tuple[Mask, Array]) -> tuple[Mask, Array]:
        used = state[0]
        present, absent = used & (links > 0), used & (links < 1)
        kept = used
        for sender, receiver in (_least_labels(present, absent), _least_labels(absent, present)):
            kept = kept & (sender[..., :, None] == receiver[..., None, :])
        return kept, (kept != used).any()

    return while_loop(lambda state: state[1], prune, (observed, library(links).array(True)))[0]


def _least_labels(to_receiver: Mask, to_sender: Mask) -> Labels:
    """For each sender and receiver, the least label among those with a path to it."""
    xp, n = library(to_receiver), to_receiver.shape[-1]
    own = xp.broadcast_to(xp.arange(n, dtype=xp.int32), to_receiver.shape[:-1])

    def pass_on(state: tuple[Labels, Array]) -> tuple[Labels, Array]:
        sender, receiver = state[0]
        receiver = xp.minimum(receiver, xp.where(to_receiver, sender[..., :, None], 2 * n).min(axis=-2))
        sender = xp.minimum(sender, xp.where(to_sender, receiver[..., None, :], 2 * n).min(axis=-1))
        labels = xp.stack([sender, receiver])
        return labels, xp.any(labels != state[0])

    return while_loop(lambda state: state[1], pass_on, (xp.stack([own, own + n]), xp.array(True)))[0]
