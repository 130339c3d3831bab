"""The worker says when a feed needs a setting, and works with that setting across a restart."""

from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.ports import free_port
from tests.stream.running import HOUR, START, as_rows, forecast, label, metrics, query, replayed, wait_for
from tests.support.commands import Worker, eci
from tests.support.topics import send

HOURS, LEADS = 120, (24, 6, 1)


def publish(settings, since, until, series=("a",)):
    """What a rolling feed with provisional labels sends in those hours."""
    forecasts = [
        forecast(now + lead, name, issued_at=START + now * HOUR, value=100.0 + lead)
        for now in range(since, until)
        for name in series
        for lead in LEADS[::-1]
    ]
    labels = []
    for now in range(since, until):
        for name in series:
            labels += [label(now - 2, name, observed_at=START + now * HOUR)] if now > 2 else []
            labels += [label(now, name, value=0.0)] if now else []
    send(settings, settings.topics.forecasts, forecasts)
    send(settings, settings.topics.labels, labels)
    return forecasts, labels


def test_each_fault_is_logged_with_its_fix_and_counted_and_a_fleet_does_not_flood_the_log(settings):
    port, names = free_port(), [f"meter/{number}" for number in range(50)]
    ensure_topics(settings)
    publish(settings, 0, 60, names)
    with Worker(settings, "--only", "stream", "--method", "ogd", "--metrics-port", port) as worker:
        counted = ["eci_feed_warnings_total", "rolling"], ["eci_feed_warnings_total", "corrections"]
        worker.wait_until(lambda: [metrics(port).get(tuple(key)) for key in counted] == [50, 50], 120)
        assert metrics(port)["eci_feed_warnings_total", "two_models"] == 0
    for setting in ("lead_horizons", "correction_wait_hours"):
        named = [line for line in worker.log.splitlines() if setting in line]
        assert 20 <= len(named) <= 40 and all("WARNING Series 'meter/" in line for line in named)


def test_with_the_settings_it_equals_replay_across_a_restart_and_verifies(settings, tmp_path):
    settings = settings.model_copy(update={"correction_wait_hours": 3.0, "quantiles": (0.1, 0.5, 0.9)})
    ensure_topics(settings)
    rows = ["series,time,issued_at,observed_at,forecast,actual"]
    for since, until in ((0, HOURS // 2), (HOURS // 2, HOURS)):
        forecasts, labels = publish(settings, since, until)
        rows += [f"a,{one['time']},{one['issued_at']},,{one['value']}," for one in forecasts]
        rows += [f"a,{one['time']},,{one['observed_at']},,{one['value']}" for one in labels]
        with Worker(settings) as worker:
            intervals = wait_for(worker, settings, settings.topics.intervals, until * len(LEADS))
            count = "select count(*) from eci.revisions"
            worker.wait_until(lambda: query(settings, count) == [(until - 3,)], 120)  # noqa: B023
        assert "WARNING Series" not in worker.log

    (tmp_path / "feed.csv").write_text("\n".join(rows))
    (tmp_path / "eci.toml").write_text("correction_wait_hours = 3")
    assert (
        as_rows(intervals)
        == replayed(tmp_path / "feed.csv", tmp_path / "out.csv", "--config", tmp_path / "eci.toml")[0]
    )
    low, middle, high = intervals[-1]["quantiles"]
    assert (low["p"], middle["p"], high["p"]) == (0.1, 0.5, 0.9) and 90 < low["value"] <= middle["value"] <= high[
        "value"
    ]
    assert "P50" in eci("tail", "--from-start", "--idle", 2, settings=settings).stdout
    eci("verify", settings=settings)
