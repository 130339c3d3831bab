"""`eci redrive`, with a real worker."""

import json
from datetime import UTC, datetime

import pytest

from eci_stream.errors import EciError
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import ensure_topics
from eci_stream.stream import redriving
from eci_stream.stream.app_topics import with_topics
from tests.audit.filling import rejection
from tests.repairs.operating import dying, intervals_by_engine, run
from tests.stream.running import HOUR, forecast, label, query, wait_for
from tests.support.commands import Worker
from tests.support.topics import read_topic, send

NO_ZONE = "no_time_zone"


def local(event):
    """As a producer in Brisbane writes it."""
    times = {name: event[name] + 10 * HOUR for name in ("time", "issued_at", "observed_at") if name in event}
    return event | {name: datetime.fromtimestamp(ms / 1000, UTC).isoformat()[:19] for name, ms in times.items()}


def redrive(settings, *flags, exits=0):
    return json.loads(run(settings, "redrive", "--json", "--wait", 120, *flags, exits=exits))


@pytest.mark.slow
def test_a_missing_zone_is_mended_and_nothing_is_doubled(settings, tmp_path):
    topics, elsewhere = settings.topics, 1 - home_partition("a", 2)
    ensure_topics(settings)
    send(settings, topics.forecasts, [local(forecast(hour)) for hour in range(40)])
    send(settings, topics.labels, [[local(label(hour)) for hour in range(20)]])
    send(settings, topics.labels, [local(label(hour)) for hour in range(20, 40)], partition=elsewhere)
    send(settings, topics.labels, [b"{oops\x1b[2J"], key="b")
    with Worker(settings, "--only", "stream") as worker:
        wait_for(worker, settings, topics.rejected, 81)
        assert "Would send: 80 no_time_zone." in run(settings, "redrive", "--dry-run")
        too_soon = run(settings, "redrive", "--wait", 120, exits=1)
        assert "Rejected again: 80 no_time_zone" in too_soon and "Cannot be sent: 1 malformed_json" in too_soon

    for flags in (("--reason", "too_late"), ("--until", "1d"), ("--since", "2199-01-01")):
        assert redrive(settings, *flags)["sent"] == {}
    dying(settings, tmp_path, "third-lot", "redrive")
    rest = redrive(settings, "--reason", NO_ZONE, "--since", "1h")
    assert (rest["sent"], rest["applied"], rest["not_chosen"]) == ({NO_ZONE: 60}, False, {"malformed_json": 1})
    assert redrive(settings)["sent"] == {}

    with Worker(settings, env={"ECI_TZ": "Australia/Brisbane"}) as worker:
        worker.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(40,)], 240)
        worker.wait_until(lambda: query(settings, "select state <> 'rejected' from eci.health") == [(True,)], 60)
        assert "Nothing to send." in run(settings, "redrive")
    assert read_topic(settings, topics.intervals) == intervals_by_engine(settings, range(40))
    assert len(read_topic(settings, topics.outcomes)) == 40
    assert len([one for one in read_topic(settings, topics.rerouted) if one.get("after")]) == 2 * 80
    assert run(settings, "verify").startswith("Verified: all 40 rows and their totals follow from 80 stored events")


def test_what_a_limit_refused_goes_through_once_it_is_raised(settings):
    topics = settings.topics
    ensure_topics(settings)
    send(settings, topics.forecasts, [forecast(hour) for hour in range(3)])
    send(settings, topics.forecasts, [[forecast(3), forecast(4), forecast(5, value=None)]])
    limits = {"ECI_LIMITS_WAITING_PER_SERIES": 1, "ECI_LIMITS_EVENTS_PER_RECORD": 2}
    with Worker(settings, "--only", "stream", env=limits) as worker:
        wait_for(worker, settings, topics.rejected, 3)
    with Worker(settings, "--only", "stream") as worker:
        worker.wait_until(lambda: "Ready" in worker.log, 240)
        result = redrive(settings, exits=1)
        assert (result["sent"], result["applied"]) == ({"too_many_waiting": 2, "record_too_large": 3}, True)
        assert result["rejected_again"] == {"missing_field": 1}
        again = redrive(settings)
        assert (again["sent"], [one["reason"] for one in again["cannot_be_sent"]]) == ({}, ["missing_field"])
    assert [one["time"][11:13] for one in read_topic(settings, topics.intervals)] == ["00", "01", "02", "03", "04"]


def test_of_two_at_once_the_later_stops_the_earlier(settings, monkeypatch):
    topics = settings.topics
    ensure_topics(settings)
    mendable = rejection(topic=topics.labels, reason=NO_ZONE, original=json.dumps(local(label(0))))
    hopeless = [mendable | {"truncated": True}, mendable | {"topic": topics.rerouted}, b"not a rejection"]
    hopeless.append(mendable | {"reason": "epoch_seconds", "original": json.dumps(label(0, time=1_767_225_600))})
    send(settings, topics.rejected, [mendable, *hopeless])
    send_planned, later = redriving._Redrive.send, []

    async def overtake(app):
        async def send_after_another(self, transactions):
            monkeypatch.undo()
            later.append(await redriving.redrive(app, redriving.Choice(), dry_run=False, wait_seconds=0))
            return await send_planned(self, transactions)

        monkeypatch.setattr(redriving._Redrive, "send", send_after_another)
        await redriving.redrive(app, redriving.Choice(), dry_run=False, wait_seconds=0)

    with pytest.raises(EciError, match="by another that has taken over"):
        with_topics(settings, overtake)
    assert (later[0].to_send, later[0].hopeless.total()) == ({NO_ZONE: 1}, 3)
    assert len(read_topic(settings, topics.rerouted)) == 1
