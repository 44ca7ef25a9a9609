"""The matrix W of a network."""

from weakref import WeakKeyDictionary

import jax
import numpy as np
from scipy import sparse

from jaxnet.errors import DataError
from jaxnet.network import Network
from jaxnet.peers.kernels.means import PeerMeans
from jaxnet.peers.survey.gaps import unseen_links


def row_normalised(net: Network) -> sparse.csr_array:
    """W: row i averages over the nodes that i names, and is zero if there are none. Half a link weighs half."""
    weights = Weights(net)
    weights.require_whole()
    return weights.matrix


def _normalised(matrix: sparse.csr_array) -> sparse.csr_array:
    weights = matrix.data / np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    return sparse.csr_array((weights, matrix.indices, matrix.indptr), shape=matrix.shape)


class Weights:
    """W as a `matrix`, and for the kernels. Get it by `weights_of`, and never change it.

    In a sampled network the matrix holds the links that were seen, and no equilibrium can be solved on it.
    """

    def __init__(self, net: Network):
        net.require_possible("A model of peer effects")
        self.matrix = _normalised(net.sparse_matrix(net.present_links))
        self._refusal = unseen_links(net) if len(net.unobserved_links.value) else None
        self._means: dict[object, PeerMeans] = {}

    def require_whole(self) -> None:
        """Refuse a sampled network."""
        if self._refusal is not None:
            raise DataError(self._refusal)

    def means(self) -> PeerMeans:
        """The kernels' form, in the present precision."""
        self.require_whole()
        key = jax.dtypes.canonicalize_dtype(float)
        if key not in self._means:
            with jax.ensure_compile_time_eval():  # a tracer must not outlive its trace
                self._means[key] = PeerMeans.from_sparse(self.matrix)
        return self._means[key]


_KEPT: WeakKeyDictionary[Network, Weights] = WeakKeyDictionary()


def weights_of(net: Network) -> Weights:
    """W, kept for the network that was last used: most work fits several models to one."""
    if (weights := _KEPT.get(net)) is None:
        _KEPT.clear()
        weights = _KEPT[net] = Weights(net)
    return weights


def feedback_bound(mean: sparse.csr_array, feedback: np.ndarray, steps: int = 64) -> float:
    """A bound on the spectral radius of diag(feedback) W. Below one, the linear model has a stable equilibrium.

    With one coefficient for all it is |γ|. Otherwise, as for sums, the largest row sum of a power is far tighter
    than that of the matrix itself.
    """
    size = np.abs(feedback)
    if size.max() - size.min() <= 1e-12 * size.max():
        return float(size.max())
    reach, log_growth = np.ones(len(size)), 0.0
    for _ in range(steps):
        reach = size * (mean @ reach)
        if (largest := reach.max()) == 0:
            return 0.0
        reach, log_growth = reach / largest, log_growth + np.log(largest)
    return float(np.exp(log_growth / steps))
