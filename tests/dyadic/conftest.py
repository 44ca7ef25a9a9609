import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These tests run large programs on small data, so optimising the code costs more than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
