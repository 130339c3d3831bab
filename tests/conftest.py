"""Fixtures that give a test real Kafka and Postgres, and the reference data."""

import os
import uuid
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support.services import Services, delete_app, new_database, wait_for_the_group_coordinator  # noqa: E402

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
EXTERNAL_FIXTURES = {"stack", "breakable_servers", "browser", "shared_data"}


def pytest_itemcollected(item):
    """Keeps a test out of `make check` if it uses one of those, however indirectly."""
    if EXTERNAL_FIXTURES.intersection(item.fixturenames):
        item.add_marker(pytest.mark.external)


@pytest.fixture(scope="session", autouse=True)
def without_the_users_settings():
    """A developer's ECI_* variables may name real servers, which no test should reach."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("ECI_") and not name.startswith("ECI_TEST_"):
                patch.delenv(name)
        yield


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"The reference data is not at {SHARED_DATA}.")
    return SHARED_DATA


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    """The servers named by ECI_TEST_BROKERS and ECI_TEST_DATABASE_URL, or else a local stack for this run."""
    given = Services(os.environ.get("ECI_TEST_BROKERS"), os.environ.get("ECI_TEST_DATABASE_URL"))
    if all(given):
        yield given
        return
    if any(given):
        pytest.fail("Set both ECI_TEST_BROKERS and ECI_TEST_DATABASE_URL, or neither.")
    from eci_stream.local.stack import running_stack

    with running_stack(tmp_path_factory.mktemp("stack")) as local:
        wait_for_the_group_coordinator(local.brokers)
        yield Services(local.brokers, local.database_url)


@pytest.fixture
def database_url(stack):
    with new_database(stack.database_url) as url:
        yield url


@pytest.fixture
def settings(stack, database_url):
    from eci_stream.settings import Settings

    app = f"test-{uuid.uuid4().hex[:12]}"
    yield Settings(app=app, brokers=stack.brokers, database_url=database_url, partitions=2)
    delete_app(stack.brokers, app)
