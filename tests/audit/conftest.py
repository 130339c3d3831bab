import pytest

from tests.audit.filling import Filler


@pytest.fixture
def filler(database_url):
    with Filler(database_url) as filler:
        yield filler
