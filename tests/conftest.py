import jax
import pytest

from tests import data

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data_folder():
    return data.folder()


@pytest.fixture(scope="session")
def nyakatoke():
    return data.nyakatoke()


@pytest.fixture(scope="session")
def karnataka():
    return data.karnataka(directed=True)
