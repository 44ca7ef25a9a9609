"""The statistic `common_friends()`, which dyadic and stability models share."""

from typing import TypeVar

from jaxtyping import Array
from scipy import sparse

from jaxnet.errors import FormulaError
from jaxnet.numerics.precision import matmul
from jaxnet.terms.expression import StatisticCall

Adjacency = TypeVar("Adjacency", Array, sparse.csr_array)


def common_friends(adjacency: Adjacency) -> Adjacency:
    """Σ_k G_ik G_jk for every pair: the nodes that both i and j link to. The diagonal is not a pair's.

    Takes one n x n matrix with a zero diagonal: dense (traceable), or SciPy sparse, which stays sparse.
    """
    return adjacency @ adjacency.T if sparse.issparse(adjacency) else matmul(adjacency, adjacency.T)


def check_common_friends(call: StatisticCall) -> None:
    """Refuse arguments, since the statistic has none."""
    if call.arguments or call.options:
        raise FormulaError("common_friends() takes no arguments. Leave its brackets empty.")
