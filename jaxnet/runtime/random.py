"""One meaning of `seed` for JAX and for NumPy."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnet.errors import FormulaError

Seed = int | np.integer | PRNGKeyArray
_GENERATOR = "threefry2x32"  # whatever JAX's default is, so that a seed means one thing


def as_key(seed: Seed) -> PRNGKeyArray:
    """A typed JAX key from an integer, a key or a raw `PRNGKey`, the same in either precision."""
    if isinstance(seed, int | np.integer) and 0 <= seed < 2**64:
        words = jax.device_put(np.array(divmod(int(seed), 2**32), dtype=np.uint32))
        return jax.random.wrap_key_data(words, impl=_GENERATOR)
    if isinstance(seed, jax.Array):
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
            return seed
        if seed.shape == (2,) and seed.dtype == np.uint32:
            return jax.random.wrap_key_data(seed, impl=_GENERATOR)
    raise FormulaError(
        f"seed={seed!r} cannot start a random stream. Give a non-negative integer or a JAX key."
    )


def as_generator(seed: Seed) -> np.random.Generator:
    """A NumPy generator for draws on the host, fixed by the same seed."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(seed))))


def quick_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A Philox key derived from `key`, for bulk draws. On a CPU it compiles and runs far faster than Threefry."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="philox4x32")


def short_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A 32-bit Philox key derived from `key`. On a CPU its stream costs a third of `quick_key`'s.

    Two uses share a stream once in 2^32 pairs, which no average can show. Never iterate it: it soon cycles.
    """
    return jax.random.wrap_key_data(jax.random.bits(key, (1,), np.uint32), impl="philox2x32")
