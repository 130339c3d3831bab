"""`faust -A eci_stream.app`. Its crashes and refusals are in tests/faults."""

import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest
from psycopg.conninfo import conninfo_to_dict

from eci_stream.local.environment import environment_for
from eci_stream.local.ports import free_port
from eci_stream.local.process import Child
from eci_stream.settings import Settings
from eci_stream.stream.app import build_app
from eci_stream.stream.monitor import Monitor
from eci_stream.stream.table import ChangelogStore
from tests.stream.running import forecast, get, label, query, wait_for
from tests.support.topics import send

FAUST = [sys.executable, "-m", "faust"]


@pytest.fixture
def directory(tmp_path):
    (tmp_path / "cwd").mkdir()
    return tmp_path / "cwd"


@pytest.fixture
def silent_broker():
    """A port that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        yield server


def address(server):
    return "{}:{}".format(*server.getsockname())


@pytest.fixture
def faust(directory, silent_broker):
    def run(*args, module="eci_stream.app", **variables):
        environment = os.environ | {"ECI_BROKERS": address(silent_broker)} | variables
        options = {"env": environment, "cwd": directory, "capture_output": True, "text": True, "timeout": 120}
        return subprocess.run([*FAUST, "-A", module, *args], **options)

    yield run
    with pytest.raises(BlockingIOError):
        silent_broker.accept()  # none of these commands may connect


@contextmanager
def running(settings, directory, *args, **variables):
    environment = environment_for(settings, directory) | variables
    command = [*FAUST, "-A", "eci_stream.app", "worker", *args]
    worker = Child("faust worker", command, directory.parent / "log", env=environment, cwd=directory)
    try:
        yield worker
    finally:
        worker.kill()
        print(worker.log)


def test_agents_and_tables_are_listed_from_the_settings_file_with_no_broker(faust, directory):
    (directory / "eci.toml").write_text('app = "prices"\n')
    (agent,) = json.loads(faust("--json", "agents").stdout)
    assert (agent["name"], agent["topic"]) == ("@calibrate", "prices.forecasts, prices.labels, prices.rerouted")
    assert [table["name"] for table in json.loads(faust("--json", "tables").stdout)] == ["series"]
    assert [path.name for path in directory.iterdir()] == ["eci.toml"]


@pytest.mark.parametrize(
    ("args", "variables", "message"),
    [
        (["tables"], {"ECI_LEVELS": "90"}, "A level must be between 0 and 1"),
        (["worker"], {}, "No database is set"),
        (["worker", "--web-port", "6066"], {}, "This worker takes no --web-port"),
        (["worker", "--logfile", "log"], {}, "This worker takes no --logfile"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(faust, args, variables, message):
    result = faust(*args, **variables)
    assert result.returncode == 2
    assert result.stderr.startswith(f"Error: {message}") and len(result.stderr.splitlines()) == 1


def test_neither_faust_s_own_variables_nor_an_odd_host_break_the_app(monkeypatch):
    monkeypatch.setenv("APP_STORE", "memory://")
    app = build_app(Settings(brokers="[::1]:9092,::1:9092"), Monitor(streaming=True, audit=None))
    assert isinstance(app.tables["series"].data, ChangelogStore)
    assert [url.port for url in app.conf.broker] == [9092, 9092]


def test_an_agent_added_to_our_app_is_refused_and_not_silently_left_out(faust, directory):
    (directory / "mine.py").write_text("from eci_stream.app import app\n@app.agent()\nasync def mine(stream): ...\n")
    result = faust("worker", module="mine")
    assert (result.returncode, "a Faust app of your own" in result.stderr) == (2, True)


def test_the_worker_makes_topics_and_audits_with_no_web_server_file_or_password(settings, directory):
    port, url = free_port(), settings.require_database_url()
    if not (password := conninfo_to_dict(url).get("password")):
        password = "unused-s3cret"
        url += f"{'&' if '?' in url else '?'}password={password}"
    variables = {"ECI_METRICS_PORT": str(port), "ECI_DATABASE_URL": url, "ECI_LOG_LEVEL": "error"}
    with running(settings, directory, "-l", "debug", **variables) as worker:
        worker.wait_until(lambda: get(port, "/readyz")[0] == 200, 120)
        send(settings, settings.topics.forecasts, [forecast(0)])
        wait_for(worker, settings, settings.topics.intervals, 1)
        send(settings, settings.topics.labels, [label(0)])
        worker.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(1,)], 60)
        sockets = psutil.Process(worker.pid).net_connections()
        assert [one.laddr.port for one in sockets if one.status == psutil.CONN_LISTEN] == [port]
        assert worker.stop() == 0
        assert worker.log.splitlines()[-1].endswith("Stopped")  # so -l has won over the variable
        assert password not in worker.log
    assert list(directory.iterdir()) == []


def test_the_worker_waits_for_kafka_and_still_stops_cleanly(settings, directory, silent_broker):
    port = free_port()
    login = {"ECI_SASL_USERNAME": "eci", "ECI_SASL_PASSWORD": "s3cret", "ECI_SECURITY_PROTOCOL": "SASL_PLAINTEXT"}
    variables = {"ECI_BROKERS": address(silent_broker), "ECI_METRICS_PORT": str(port), **login}
    with running(settings, directory, **variables) as worker:
        worker.wait_until(lambda: "Waiting for Kafka" in worker.log, 120)
        assert (get(port, "/healthz")[0], get(port, "/readyz")) == (200, (503, "the stream is waiting for Kafka\n"))
        assert worker.stop(60) == 0
        assert "s3cret" not in worker.log
