import os
import signal
import socket
import stat

import psutil
import psycopg
import pytest

from eci_stream.local.ports import HOST, free_port, is_listening
from eci_stream.settings import Settings
from tests.support.commands import Background, eci
from tests.support.processes import descendants, survivors
from tests.support.topics import read_topic, send
from tests.support.waiting import wait_until

pytestmark = pytest.mark.external

FORECAST = {"series": "load", "time": "2026-03-01T12:30:00Z", "value": 7312.5}


def once_ready(up, directory):
    up.wait_until(lambda: "set -a" in up.log, 180)
    variables = dict(line.split("=", 1) for line in (directory / "env").read_text().splitlines())
    assert list(variables) == ["ECI_BROKERS", "ECI_DATABASE_URL"]
    return Settings(brokers=variables["ECI_BROKERS"], database_url=variables["ECI_DATABASE_URL"])


def query(settings, statement):
    with psycopg.connect(settings.require_database_url()) as connection:
        return connection.execute(statement).fetchall()


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_data_and_addresses_survive_a_restart_in_a_private_home(tmp_path):
    home = tmp_path / "home"
    home.mkdir(mode=0o700)
    directory = home / "my stack"
    with Background("up", "--dir", directory) as up:
        settings = once_ready(up, directory)
        assert (mode(home), mode(directory / "env")) == (0o700, 0o600)
        assert query(settings, "SELECT count(*) FROM eci.coverage") == [(0,)]
        query(settings, "SELECT lo_from_bytea(4242, 'kept')")
        send(settings, "eci.forecasts", [FORECAST])

        second = eci("up", "--dir", directory, check=False)
        assert (second.returncode, "already running" in second.stderr) == (1, True)
        assert (directory / "env").exists()

        family = descendants(up.pid)
        sockets = [link for process in descendants(up.pid) if process.ppid() == up.pid for link in links(process)]
        assert {link.laddr.ip for link in sockets if link.status == psutil.CONN_LISTEN} == {HOST}
        os.kill(up.pid, signal.SIGINT)
        assert up.wait() == 0
        assert not survivors(family)
        assert not (directory / "env").exists()

    with Background("up", "--dir", directory) as up:
        assert once_ready(up, directory) == settings
        assert query(settings, "SELECT lo_get(4242)") == [(b"kept",)]
        assert read_topic(settings, "eci.forecasts") == [FORECAST]
        family = descendants(up.pid)
        up.stop()
        assert (up.exit_code, survivors(family)) == (0, [])


def links(process):
    """Its sockets. Root in a container may not look into another user's process."""
    try:
        return process.net_connections()
    except psutil.AccessDenied:
        return []


def test_the_servers_stop_when_it_is_killed_outright(tmp_path):
    kafka_port, postgres_port = free_port(), free_port()
    with Background("up", "--dir", tmp_path, "--kafka-port", kafka_port, "--postgres-port", postgres_port) as up:
        assert once_ready(up, tmp_path).brokers == f"{HOST}:{kafka_port}"
        assert is_listening(postgres_port)
        family = descendants(up.pid)
        os.kill(up.pid, signal.SIGKILL)
        wait_until(lambda: not survivors(family))


def test_a_signal_during_the_first_start_leaves_a_folder_that_works(tmp_path):
    with Background("up", "--dir", tmp_path) as up:
        up.wait_until((tmp_path / "kafka" / "node-1" / "kafka.log").exists, 180)
        family = descendants(up.pid)
        assert (up.stop(), survivors(family)) == (0, [])
    with Background("up", "--dir", tmp_path) as up:
        once_ready(up, tmp_path)
        family = descendants(up.pid)
        next(process for process in survivors(family) if process.name() == "java").kill()
        assert up.wait() == 1
        assert "Kafka stopped with exit code -9" in up.log
        assert not survivors(family)


def test_a_taken_port_is_named_and_postgres_is_stopped_again(tmp_path):
    postgres_port = free_port()
    with socket.create_server((HOST, 0)) as taken:
        port = taken.getsockname()[1]
        result = eci("up", "--dir", tmp_path, "--kafka-port", port, "--postgres-port", postgres_port, check=False)
    assert result.returncode == 1
    assert f"Kafka cannot listen on {HOST}:{port}" in result.stderr
    assert not is_listening(postgres_port)


@pytest.mark.parametrize(
    ("name", "content", "code", "message"),
    [
        ("env", "MY=secret", 2, "already holds `env`"),
        ("stack.json", "[1]", 2, "does not describe a stack"),
        ("stack.json", '{"v": 2}', 1, "newer eci-stream"),
    ],
)
def test_someone_elses_files_are_left_alone(name, content, code, message, tmp_path):
    (tmp_path / name).write_text(content)
    result = eci("up", "--dir", tmp_path, check=False)
    assert (result.returncode, message in result.stderr) == (code, True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: content}
