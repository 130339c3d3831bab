"""The command, its guards and its health routes."""

import hashlib
import json
import signal
import socket
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest

import eci_stream.web
from eci_stream.audit.migrate import migrate
from tests.support.commands import eci
from tests.web.serving import Dashboard, closed

pytestmark = pytest.mark.external


def test_it_listens_on_loopback_only(dashboard):
    port = urlsplit(dashboard.url).port
    sockets = psutil.Process(dashboard.pid).net_connections()
    assert [tuple(one.laddr) for one in sockets if one.status == "LISTEN"] == [("127.0.0.1", port)]


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:9999", 200), ("LOCALHOST.", 200), ("[::1]:80", 200), ("127.0.0.1.example", 421), ("example", 421)],
)
def test_a_foreign_host_name_is_refused(dashboard, host, status):
    assert [dashboard.get(path, Host=host)[0] for path in ("", "api/overview")] == [status, status]


def test_a_proxys_name_can_be_allowed(sample_database):
    with Dashboard(sample_database, "--allow-host", "Audit.example") as dashboard:
        assert [dashboard.get("", Host=host)[0] for host in ("audit.example:443", "other.example")] == [200, 421]


@pytest.mark.parametrize("path", ["", "api/overview", "api/tracks", "static/js/main.js", "nowhere"])
def test_every_answer_carries_the_policy(dashboard, path):
    _, headers, _ = dashboard.get(path)
    policy = dict(rule.split(" ", 1) for rule in headers["Content-Security-Policy"].split("; "))
    assert (policy["default-src"], policy["frame-ancestors"]) == ("'none'", "'none'")
    assert set(policy.values()) == {"'none'", "'self'", "'script'"}
    assert headers["X-Content-Type-Options"] == "nosniff"


def test_it_serves_only_the_page_and_takes_no_writes(dashboard):
    assert [dashboard.get(path)[0] for path in ("static/", "static/../server.py")] == [404, 404]
    assert dashboard.get("api/overview", method="POST")[0] == 405


def test_readiness_follows_the_database_and_health_does_not(stack, database_url):
    with Dashboard(database_url) as dashboard:

        def probes():
            return [dashboard.get(path)[0] for path in ("healthz", "readyz")]

        assert probes() == [200, 503]
        assert "holds no audit" in dashboard.get("readyz")[2]
        migrate(database_url)
        assert probes() == [200, 200]
        with closed(stack.database_url, database_url):
            assert probes() == [200, 503]
        assert probes() == [200, 200]


def test_it_starts_without_postgres_keeps_the_password_and_stops_cleanly():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{silent.getsockname()[1]}"
        with Dashboard(f"postgresql://eci:hunter2@{place}/eci") as dashboard:
            answer = dashboard.ask("overview", 503)
            psutil.Process(dashboard.pid).send_signal(signal.SIGINT)
            assert dashboard.wait() == 0
    assert answer["problem"] == "database_down"
    assert place in answer["message"]
    assert "hunter2" not in answer["message"] + dashboard.log
    assert "Traceback" not in dashboard.log


def test_a_taken_port_is_a_sentence(dashboard, sample_database):
    port = urlsplit(dashboard.url).port
    result = eci("dashboard", "--port", port, "--database-url", sample_database, check=False)
    assert result.returncode == 1
    assert result.stderr.startswith(f"Error: The dashboard cannot listen on 127.0.0.1:{port}: Address already in use.")


def test_no_database_url_is_bad_usage(tmp_path):
    result = eci("dashboard", "--port", 0, check=False, cwd=tmp_path)
    assert (result.returncode, "ECI_DATABASE_URL" in result.stderr) == (2, True)


def test_the_vendored_library_is_unchanged():
    folder = Path(eci_stream.web.__file__).parent / "static/vendor/uplot"
    origin = json.loads((folder / "origin.json").read_text())
    files = [path for path in folder.iterdir() if path.name != "origin.json"]
    assert {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files} == origin["sha256"]
    assert f"(v{origin['version']})" in (folder / "uPlot.iife.min.js").read_text()[:100]
