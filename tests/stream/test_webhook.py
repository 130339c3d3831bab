"""The webhook, against a receiver on loopback."""

import asyncio
import base64
import json
import logging
import socket
import threading
from contextlib import contextmanager

import msgspec
import pytest
from kafka import KafkaProducer
from prometheus_client import CollectorRegistry
from pydantic import SecretStr

from eci_stream.engine.published import HealthChange
from eci_stream.errors import InputError
from eci_stream.kafka.topics import ensure_topics
from eci_stream.settings import Settings, load_settings
from eci_stream.stream import webhook_receiver
from eci_stream.stream.webhook import run_webhook
from eci_stream.stream.webhook_receiver import Receiver, WebhookMetrics
from tests.stream.receiving import SECRET, change, receiving
from tests.support.topics import send
from tests.support.waiting import wait_until


@pytest.fixture
def receiver(monkeypatch, caplog):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(webhook_receiver, "_FIRST_PAUSE_SECONDS", 0.005)
    monkeypatch.setattr(webhook_receiver, "_LONGEST_PAUSE_SECONDS", 0.05)
    monkeypatch.setattr(webhook_receiver, "_REPEAT_WARNING_SECONDS", 0)
    caplog.set_level(logging.DEBUG, "eci_stream")
    with receiving() as receiver:
        yield receiver
    assert SECRET not in "".join(map(logging.Formatter().format, caplog.get_records("call")))


def deliver(url, event, until_failures=None):
    """Returns how many changes were delivered and refused, and how many attempts failed."""
    registry = CollectorRegistry()

    def failures():
        return registry.get_sample_value("eci_webhook_failures_total")

    async def run():
        receiver = Receiver(SecretStr(url), WebhookMetrics(registry))
        task = asyncio.create_task(receiver.deliver(msgspec.convert(event, HealthChange), json.dumps(event).encode()))
        while not task.done() and failures() < (until_failures or 100):
            await asyncio.sleep(0.005)
        task.cancel()
        await receiver.close()

    asyncio.run(run())
    done = (registry.get_sample_value("eci_webhook_changes_total", {"result": r}) for r in ("delivered", "refused"))
    return *done, failures()


@contextmanager
def webhook(settings, receiver, **more):
    with run_webhook(
        Settings(**dict(settings) | {"webhook_url": receiver.url} | more), CollectorRegistry(), threading.Event()
    ):
        yield
    wait_until(lambda: "webhook" not in [thread.name for thread in threading.enumerate()])


def test_a_change_is_tried_until_it_is_taken_and_keeps_its_id_and_text(receiver, caplog):
    event = change('"}\r\nX-Injected: <b>\x1b[2J é', "broken", detail="{{7*7}} %s")
    statuses = [500, 503, 429, 401, 404, 302, 500, 200]
    answers = iter(statuses)
    receiver.answer = lambda _: next(answers)
    assert deliver(receiver.url, event) == (1, 0, 7)
    assert [(r.body, r.headers["Idempotency-Key"]) for r in receiver.requests] == [(event, event["id"])] * 8
    request = receiver.requests[0]
    assert request.path == f"/hooks/{SECRET}?token={SECRET}" and "X-Injected" not in request.headers
    assert request.headers["Authorization"] == "Basic " + base64.b64encode(f"me:{SECRET}".encode()).decode()
    assert "no redirect is followed" in caplog.text and "delivering again" in caplog.text


def test_a_change_that_the_receiver_finds_fault_with_is_given_up_on_aloud(receiver, caplog):
    receiver.answer = lambda _: 422
    assert deliver(receiver.url, change("a\nb", "broken")) == (0, 1, 5)
    assert caplog.records[-1].levelname == "ERROR" and "series 'a\\nb'" in caplog.text


def test_a_silent_an_absent_and_a_mistaken_receiver_are_told_apart(receiver, caplog, monkeypatch):
    assert deliver(receiver.url.replace("http:", "https:"), change("a", "ok"), until_failures=1)[:2] == (0, 0)
    assert "TLS handshake" in caplog.text
    with socket.create_server(("127.0.0.1", 0)) as taken:
        taken.shutdown(socket.SHUT_RDWR)  # the port stays ours, and refuses
        url = f"http://127.0.0.1:{taken.getsockname()[1]}/{SECRET}"
        assert deliver(url, change("a", "ok"), until_failures=1)[:2] == (0, 0)
    assert "cannot be reached (Connection refused)" in caplog.text
    monkeypatch.setattr(webhook_receiver, "_TIMEOUT_SECONDS", 0.1)
    receiver.answer = lambda _: None
    assert deliver(receiver.url, change("a", "ok"), until_failures=2)[:2] == (0, 0)
    assert "did not answer in 0.1 s" in caplog.text


@pytest.mark.parametrize("url", ["{}", "ftp://h/{}", "http:///{}", "http://h:{}/", "http://[{}", "http://h/{} x"])
def test_a_bad_url_is_refused_without_being_shown(url):
    with pytest.raises(InputError, match="webhook_url must be like") as refusal:
        load_settings(webhook_url=url.format(SECRET))
    assert SECRET not in str(refusal.value)


def test_the_states_are_checked():
    assert load_settings(webhook_states="broken, silent").webhook_states == ("broken", "silent")
    with pytest.raises(InputError, match=r"webhook_states should be .*'broken'"):
        load_settings(webhook_states="red")


def test_no_change_is_lost_to_a_dead_receiver_and_a_restart(settings, receiver, caplog):
    ensure_topics(settings)
    topic = settings.topics.health
    with KafkaProducer(bootstrap_servers=settings.brokers, transactional_id=settings.app) as producer:
        producer.init_transactions()
        for end, stamp in ((producer.commit_transaction, 1_700_000_000_000), (producer.abort_transaction, None)):
            producer.begin_transaction()
            producer.send(topic, json.dumps(change("never", "broken")).encode(), b"never", timestamp_ms=stamp)
            producer.flush()
            end()
    first, second = (
        [change(f"s{n}", *states) for states in (("broken", "ok"), ("ok", "broken")) for n in range(6)] for _ in "12"
    )
    send(settings, topic, [b"{oops", None, change("a", "broken") | {"id": "\r\n" * 16}], key="odd")
    send(settings, topic, [change("unwanted", "ok", "warming"), *first])
    with webhook(settings, receiver, webhook_states=["broken"]):
        wait_until(lambda: len(receiver.taken) >= len(first))
        receiver.answer = lambda _: None
        send(settings, topic, second)
        wait_until(lambda: len(receiver.requests) >= len(first) + 2)  # one hangs for each partition
    receiver.answer = lambda _: 200
    with webhook(settings, receiver, webhook_states=["broken"]):
        wait_until(lambda: second[-1] in receiver.taken and len(receiver.taken) >= len(first + second))

    def by_series(changes):
        return sorted(changes, key=lambda each: each["series"])

    assert by_series(receiver.taken) == by_series(first + second)
    assert caplog.text.count("passes over") == 2
