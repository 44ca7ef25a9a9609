"""QAP tests of a dyadic regression: batches of refits with one regressor relabelled."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxnet.dyadic.kernels.refits import RefitData, fit_null, refit_statistics
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.errors import DataError
from jaxnet.inference.permutation import padded_rows, require_shuffled
from jaxnet.inference.relabelling import Permute
from jaxnet.numerics.distributions import Link
from jaxnet.runtime.batching import batched_map
from jaxnet.runtime.chunks import chunk_length
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, pad
from jaxnet.runtime.progress import progress_bar

_TURN = 8


def permuted_statistics(
    specification: DyadicSpecification,
    link: Link,
    coef: Float[np.ndarray, " p"],
    columns: Sequence[int],
    permutations: int,
    permute: Permute,
    key: PRNGKeyArray,
    progress: bool | None = None,
) -> Float[np.ndarray, "rows columns"]:
    """Each column's statistic on the data (row 0) and under each permutation."""
    net = specification.net
    require_memory(
        (100.0 + 64 * len(coef)) * net.n_pairs,
        f"QAP on {net.n_pairs:,} pairs",
        "Use the dyadic-robust standard errors, which need no list of all pairs.",
    )
    (ego, alter), (rows, group) = net.all_pairs(), padded_rows(net)
    if len(net.impossible_links.value):
        raise DataError(
            "QAP shuffles nodes freely, which would mix the pairs that can link with those that cannot. Use the "
            "dyadic-robust standard errors."
        )
    if not (known := specification.has_covariates(ego, alter)).all():
        lacking = net.name_pairs(ego[~known], alter[~known])
        raise DataError(
            f"QAP moves each pair's covariates to other pairs, and the unobserved {lacking} have "
            "none. Fill them in, or use the dyadic-robust standard errors."
        )
    design = specification.regressors(ego, alter)
    require_shuffled([specification.names[k] for k in columns], design[:, columns], net.group_codes[ego])
    links, value = net.links if net.directed else net.links.both_ways(), np.zeros(len(ego))
    value[rows.find(links.source, links.target)] = links.value
    observed = ~np.isnan(value)
    once = observed & (net.directed | (ego < alter))

    size = bucket(int(once.sum()))
    listed = ego.astype(np.int32), alter.astype(np.int32), design, value, np.ones(len(value))
    data = RefitData(*jax.device_put([pad(each[once], size).T for each in listed]))
    design, observed = pad(design, bucket(len(design))), pad(observed, bucket(len(design)))

    # A refit is quick, so each call takes several in turn. Under vmap they would wait for the slowest.
    numbers = np.arange(-(-(permutations + 1) // _TURN) * _TURN, dtype=np.uint32).reshape(-1, _TURN)
    statistics, step = [], max(chunk_length(size * _TURN), 2)
    with progress_bar(numbers.size * len(columns), progress, desc="QAP", unit=" refits") as bar:
        for column in columns:
            start = np.where(np.arange(len(coef)) == column, 0, coef)
            null = fit_null(data, design, observed, start, column, permute, link)
            for some in np.split(numbers, range(step, len(numbers), step)):
                statistics.append(
                    batched_map(refit_statistics, some, key, group, rows, data, null, link, batch_size=1)
                )
                bar.update(some.size)
    return np.concatenate(statistics).reshape(len(columns), -1).T[: permutations + 1]
