import warnings

import pytest

import jaxnet as jn


@pytest.fixture(scope="session")
def example():
    """Centeno's Example 1, small enough for dense references."""
    return jn.datasets.activities(500, groups=3, seed=2)


@pytest.fixture(scope="session")
def fit_quietly():
    """`peers.binary`, for samples so small that an exclusion is weak."""

    def fit(*arguments, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*weakly identified")
            return jn.peers.binary(*arguments, **options)

    return fit


@pytest.fixture(scope="session")
def example_fit(example, fit_quietly):
    return fit_quietly(example.formula, example.network, group_effects=True)
