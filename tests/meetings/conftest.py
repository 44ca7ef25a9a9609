import pytest

from tests.meetings.triples import make_triples


@pytest.fixture(scope="session")
def triples():
    return make_triples(40, rounds=5)
