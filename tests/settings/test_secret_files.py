"""Secrets from files, and their rotation. tests/interop/test_logins.py rotates Kafka's."""

import logging
import os
import threading
import traceback
import uuid
from base64 import b64encode
from urllib.parse import urlsplit

import pytest
from prometheus_client import CollectorRegistry

from eci_stream.audit.migrate import migrate
from eci_stream.errors import InputError
from eci_stream.formats.registry_client import RegistryAway, fetch_schema
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.environment import environment_for
from eci_stream.settings import Settings, load_settings
from eci_stream.stream.webhook import run_webhook
from tests.audit.filling import sql
from tests.formats.registries import PASSWORD, USER, Door
from tests.stream.receiving import change, receiving
from tests.support.commands import Worker
from tests.support.tls import make_certificate
from tests.support.topics import send
from tests.support.waiting import wait_until
from tests.web.serving import Dashboard

SECRET = "https://127.0.0.1/hush-91f2"
SECRETS = [name for name, field in Settings.model_fields.items() if "SecretStr" in str(field.annotation)]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "secret").write_text(f"{SECRET}\n")
    return tmp_path / "secret"


@pytest.mark.parametrize("name", SECRETS)
def test_every_secret_can_come_from_a_file_named_in_any_layer(name, file, monkeypatch):
    monkeypatch.setattr(Settings, "model_validate", lambda values: Settings.model_construct(**values))  # no companions
    by_keyword = load_settings(**{f"{name}_file": file})
    (file.parent / "eci.toml").write_text(f'{name}_file = "secret"')
    by_file = load_settings()
    (file.parent / "eci.toml").write_text(f'{name} = "overridden"')
    monkeypatch.setenv(f"ECI_{name.upper()}_FILE", str(file))
    for settings in (by_keyword, by_file, load_settings()):
        assert getattr(settings, name).get_secret_value() == SECRET
        assert SECRET not in repr(settings)


def test_a_file_that_is_overridden_is_not_read_and_both_in_one_place_are_refused(file, monkeypatch):
    (file.parent / "eci.toml").write_text('database_url_file = "missing"')
    monkeypatch.setenv("ECI_DATABASE_URL", "given")
    assert load_settings().require_database_url() == "given"
    monkeypatch.setenv("ECI_DATABASE_URL_FILE", str(file))
    with pytest.raises(InputError, match="Both ECI_DATABASE_URL and ECI_DATABASE_URL_FILE are set"):
        load_settings()


def test_only_a_byte_order_mark_and_the_final_line_break_are_dropped(file):
    file.write_bytes("\ufeff pä ss \r\n".encode())
    assert load_settings(ssl_password_file=file).ssl_password.get_secret_value() == " pä ss "


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"\n", "is empty"), (b"hush\nhush", "not one line"), (b"hush\xff", "not UTF-8"), (b"hush" * 20_000, "64 KiB")],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_holds_no_secret_is_refused(file, content, cause):
    file.write_bytes(content)
    with pytest.raises(InputError, match=f"database_url_file names .*{cause}") as refused:
        load_settings(database_url_file=file)
    assert "hush" not in str(refused.value)


@pytest.mark.parametrize(("path", "cause"), [(SECRET, "No such file"), (".", "a directory"), (7, "must be the path")])
def test_a_wrong_path_is_not_repeated_since_it_may_be_the_secret(file, path, cause):
    with pytest.raises(InputError, match=cause) as refused:
        load_settings(database_url_file=path)
    assert "hush" not in str(refused.value)


def test_a_moved_link_is_followed_and_a_gap_in_the_rotation_is_bridged(file, caplog):
    link, later = file.with_name("link"), file.with_name("later")
    link.symlink_to(file)
    settings = load_settings(database_url_file="link")
    link.unlink()
    assert settings.require_database_url() == settings.require_database_url() == SECRET
    assert caplog.text.count("last content stays in use") == 1
    later.write_text("rotated")
    link.symlink_to(later)
    assert settings.require_database_url() == "rotated"
    handed_on = environment_for(settings, file.parent)
    assert handed_on["ECI_DATABASE_URL_FILE"] == str(link) and "ECI_DATABASE_URL" not in handed_on


def test_a_pipe_is_read_once(caplog):
    reading, writing = os.pipe()
    os.write(writing, SECRET.encode())
    os.close(writing)
    settings = load_settings(database_url_file=f"/dev/fd/{reading}")
    os.close(reading)
    assert settings.require_database_url() == SECRET and not caplog.text


@pytest.mark.slow
def test_the_audit_writer_and_the_dashboard_follow_a_rotated_postgres_password(settings, database_url, file):
    role, server = f"rotated_{uuid.uuid4().hex[:12]}", urlsplit(database_url)

    def rotate(password):
        file.write_text(server._replace(netloc=f"{role}:{password}@{server.netloc.rpartition('@')[2]}").geturl())
        sql(database_url, f"ALTER ROLE {role} PASSWORD '{password}'")
        sql(database_url, "SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE usename = %s", role)

    ensure_topics(settings)
    migrate(database_url)
    sql(database_url, f"CREATE ROLE {role} LOGIN SUPERUSER")
    rotate("hush-first")
    from_file = {"ECI_DATABASE_URL": "", "ECI_DATABASE_URL_FILE": file}
    try:
        with Worker(settings, "--only", "audit", env=from_file) as writer, Dashboard("", **from_file) as dashboard:
            writer.wait_until(lambda: "is storing" in writer.log, 120)
            before = dashboard.ask("overview")
            rotate("hush-second")
            writer.wait_until(lambda: sql(database_url, "SELECT 1 FROM pg_stat_activity WHERE usename = %s", role), 60)
            assert dashboard.ask("overview").keys() == before.keys()
    finally:
        sql(database_url, f"DROP OWNED BY {role}")
        sql(database_url, f"DROP ROLE {role}")
    assert "hush" not in writer.log + dashboard.log


def test_a_change_that_the_old_webhook_refuses_reaches_the_new_one(settings, file, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    ensure_topics(settings)
    with receiving() as old, receiving() as new:
        old.answer = lambda _: 503
        file.write_text(old.url)
        settings = load_settings(app=settings.app, brokers=settings.brokers, webhook_url_file=file)
        with run_webhook(settings, CollectorRegistry(), threading.Event()):
            send(settings, settings.topics.health, [change("load", "broken")])
            wait_until(lambda: old.requests)
            file.write_text(new.url)
            wait_until(lambda: new.taken)
    assert new.requests[0].body == old.requests[0].body


def test_the_registry_s_password_is_read_for_each_request_and_is_in_no_log_or_error(file, monkeypatch, caplog):
    monkeypatch.setenv("no_proxy", "*")
    caplog.set_level(logging.DEBUG)
    file.write_text("hush-old")
    with Door("http://127.0.0.1", make_certificate(file.parent)) as door:
        door.answer = 418  # to the right password, with no registry behind
        given = door.settings | {"schema_registry_password": None, "schema_registry_password_file": file}
        settings = load_settings(**given)
        for password, status in (("hush-old", 401), (PASSWORD, 418), ("hush-\u0142", 401)):
            file.write_text(password, encoding="utf-8")
            with pytest.raises(RegistryAway, match=f"HTTP {status}") as failed:
                fetch_schema(settings, 1)
            told = "".join([*traceback.format_exception(failed.value), caplog.text, repr(settings)])
            assert password not in told and b64encode(f"{USER}:{password}".encode()).decode() not in told
