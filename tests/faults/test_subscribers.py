"""Kafka goes away under the Python helpers' subscriptions."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from eci_stream import EciError, subscribe_intervals
from eci_stream.kafka.topics import ensure_topics
from tests.support.topics import send

pytestmark = [pytest.mark.external, pytest.mark.long]


def test_a_subscription_outlasts_an_outage_and_never_takes_it_for_an_idle_topic(own_servers):
    settings, (broker,) = own_servers.new_settings(), own_servers.kafka.nodes
    ensure_topics(settings)

    def publish(name):
        send(settings, settings.topics.intervals, [{"series": name}], partition=0)

    def subscribe(group, idle_seconds):
        where = {"brokers": settings.brokers, "app": settings.app}
        return subscribe_intervals(group=group and f"{settings.app}.{group}", idle_seconds=idle_seconds, **where)

    with ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(5))
        alone, member = (stack.enter_context(subscribe(group, 120)) for group in (None, "readers"))
        impatient = [stack.enter_context(subscribe(group, 3)) for group in (None, "impatient")]
        publish("before")
        assert [next(one)["series"] for one in (alone, member, *impatient)] == ["before"] * 4
        unjoined = stack.enter_context(subscribe("unjoined", 3))

        broker.kill()
        waiting = [pool.submit(next, one) for one in (alone, member)]
        for ended in [pool.submit(next, one) for one in (*impatient, unjoined)]:
            with pytest.raises(EciError, match=f"Could not read .* Kafka at {settings.brokers} does not answer"):
                ended.result(120)
        assert [one.exception() for one in waiting if one.done()] == []

        broker.start()
        publish("after")
        assert [one.result(120)["series"] for one in waiting] == ["after"] * 2

    # The place that could not be saved during the outage was saved after it.
    with subscribe("readers", 120) as resumed:
        assert next(resumed)["series"] == "after"
