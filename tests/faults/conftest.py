import pytest

pytest.register_assert_rewrite("tests.faults.deployment", "tests.faults.injections")

from tests.faults.deployment import Deployment  # noqa: E402
from tests.faults.servers import servers  # noqa: E402


@pytest.fixture
def deploy(tmp_path):
    """Makes a deployment that ends with the test. Its workers' logs are printed for a failed test."""
    made = []

    def make(settings, **options):
        made.append(Deployment(settings, tmp_path / settings.app, **options))
        return made[-1]

    yield make
    for deployment in made:
        deployment.close()
        for worker in deployment.started:
            print(f"--- {worker.name}\n{worker.log[-6000:]}")


@pytest.fixture
def deployment(settings, deploy):
    """On the common servers, which no test may break."""
    return deploy(settings)


@pytest.fixture(scope="module")
def breakable_servers(tmp_path_factory):
    with servers(tmp_path_factory.mktemp("breakable")) as running:
        yield running


@pytest.fixture
def own_servers(breakable_servers):
    """One broker and a Postgres that a test may stop. Whatever it left stopped is started for the next."""
    for server in (*breakable_servers.kafka.nodes, breakable_servers.postgres):
        if not server.is_running:
            server.start()
    return breakable_servers
